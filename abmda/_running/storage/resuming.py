"""Taking up a checkpoint, of this release or another, if it is one of the same study."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from abmda._problem.problem import Problem
from abmda._problem.trajectories import from_nonzeros
from abmda._running.convergence.variables import Functions, Variables
from abmda._running.settings import Settings
from abmda._running.storage.archive import RELEASE
from abmda._running.storage.checkpoint import DRAWS_FILE, FILE, Checkpoint, changed, refusal
from abmda._running.storage.draws import DrawFile
from abmda._running.storage.folder import Folder
from abmda._samplers.chain import Phase

_REWRITTEN = (
    "The study was written differently when the earlier draws were taken. It computes the same at "
    "every point that was tried, so they are kept. If it was meant to differ, start again."
)


def resumed(
    folder: Folder, problem: Problem, settings: Settings, functions: Functions, run_file_text: str
) -> Checkpoint:
    """If the chains' states are of no use here, each is set to go on from its point."""
    stored = Checkpoint.read(folder.checkpoint / FILE)
    if stored.format == 1:
        from abmda._running.storage.format_1 import upgraded  # which is slow to import

        stored = upgraded(stored, folder.path, problem, run_file_text)
    now = Checkpoint.of(stored)
    assert now.signature
    with stored.reading():
        if what := now.signature.change(problem):
            raise changed(folder.path, what)
        now.identity.check(folder.path, settings, list(functions))
        if now.extent.draws:
            _check_last_draws(folder, Variables(problem, functions, now.cells), now)
    if (now.release, now.fingerprint) == (RELEASE, problem.fingerprint):
        return now
    earlier = list(now.earlier_warnings)
    if now.extent.draws:
        earlier += [text for each in now.warnings for text in each]
        earlier += [_REWRITTEN] * (now.release == RELEASE)
    chains = now.identity.chains
    return replace(
        now,
        release=RELEASE,
        fingerprint=problem.fingerprint,
        states=[{}] * chains,
        phases=[Phase.START] * chains,
        warnings=[[]] * chains,
        earlier_warnings=earlier,
    )


def _check_last_draws(folder: Folder, variables: Variables, now: Checkpoint) -> None:
    """The user's statistics are known only by what they make of each chain's last draw."""
    path, problem = folder.checkpoint / DRAWS_FILE, variables.problem
    with closing(DrawFile(path, len(now.points), len(variables.names), now.extent)) as file:
        last = file.last(now.extent)
    for point, before in zip(now.points, last, strict=True):
        if point is None or not point.trajectory.size:  # format 1 may not have given one
            continue
        trajectory = from_nonzeros(problem, point.trajectory)
        again = variables.declared_values(point.theta, trajectory, problem.occupancy(trajectory))
        for i in np.flatnonzero(~np.isclose(again, before[: len(again)], rtol=1e-9, atol=0)):
            raise refusal(folder.path, f"the statistic {variables.names[i]!r} has changed")
