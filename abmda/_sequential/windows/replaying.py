"""Moving a simulator's draws on. A draw holds its seeds, from which its state can be replayed.

Live states are kept in the process that made them, to spare the next step that replay. Whether
they are found there changes no draw.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from abmda._jit import Floats, Ints
from abmda._problem.problem import Problem
from abmda._problem.simulators.streams import new_seeds
from abmda._sequential.methods.interface import Draws
from abmda._sequential.windows.ensemble import Step


def with_seeds(draws: Draws, end: int, rng: np.random.Generator) -> Draws:
    """With a seed of its own for each draw at each time up to `end` that has none yet."""
    known = np.zeros((len(draws.theta), 0), np.int64) if draws.seeds is None else draws.seeds
    more = new_seeds(rng, len(known), max(end + 1 - known.shape[1], 0))
    return draws._replace(seeds=np.hstack([known, more]))


def simulated_step(problem: Problem, t: int, draws: Draws) -> Step:
    """The draws must have their seeds for t."""
    runner, seeds = problem.simulator, draws.seeds
    assert runner and seeds is not None
    values, ensemble, rows = runner.values(problem.reported(draws.theta)), runner.ensemble(), {}
    with suppress(IndexError):
        ensemble, rows = runner.kept.pop()
    parents = np.array([rows.get(each, -1) for each in _names(values, seeds[:, :t])])
    expected = draws.occupancy.toarray() if t and parents.min() < 0 else None
    measures = runner.advance(ensemble, t, parents, values, seeds, expected)
    rows = {name: row for row, name in enumerate(_names(values, seeds[:, : t + 1]))}
    runner.kept[:] = [(ensemble, rows)]
    return _step(problem, t, sparse.csr_array(runner.typed(measures)))


def simulated_futures(
    problem: Problem, draws: Draws, later: Sequence[Floats], seeds: Ints
) -> list[Step]:
    """Replay each draw, and take a step with each of the `later` values and each column of `seeds`.

    Each future is run to its end before the next begins, so that few states are alive at once.
    """
    runner, known = problem.simulator, draws.seeds
    assert runner and known is not None
    start, done, parts = known.shape[1] - 1, 0, []
    values = [*[runner.values(problem.reported(draws.theta))] * (start + 1), *later]
    for measures in runner.simulations(values, np.hstack([known, seeds])):
        expected = draws.occupancy[done : (done := done + len(measures))].toarray()
        runner.check_repeats(measures[:, start], expected, start)
        ahead = runner.typed(measures[:, start + 1 :]).swapaxes(0, 1)
        parts.append(list(map(sparse.csr_array, ahead)))
    by_time = enumerate(zip(*parts, strict=True), start + 1)
    return [_step(problem, t, sparse.vstack(each, "csr")) for t, each in by_time]


def _names(values: Floats, seeds: Ints) -> list[bytes]:
    return [row.tobytes() for row in np.hstack([values, seeds])]


def _step(problem: Problem, t: int, measures: sparse.csr_array) -> Step:
    size = measures.shape[0]
    no_moves = sparse.csr_array((size, problem.states * problem.actions), dtype=np.int32)
    return Step(t, no_moves, measures, np.zeros(size, np.int64))
