"""Checkpoints of format 1, as ones of the present format.

They knew a study by a digest of its compiled tape, which cannot be computed again, and held a
chain only as its sampler's own records. So this is the one place outside the samplers that knows
those, as they were then.
"""

import math
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._polyhedron.reachability import reach
from abmda._problem.density import log_density
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._problem.trajectories import flat_size, is_whole, nonzeros, unflattened
from abmda._results.files import read_netcdf
from abmda._running.storage.archive import Arrays, Stored
from abmda._running.storage.checkpoint import changed
from abmda._running.storage.signature import PARAMETERS, Signature, probe_theta
from abmda._samplers.states import nested, part

_UNCHECKED = (
    "The first {draws:,} draws a chain are from a checkpoint of format 1, which says too little to "
    "prove that the study is the same. It agrees in {checked}. If you have changed anything else "
    "in the model or the data since, start again."
)


def upgraded(stored: Stored, folder: Path, problem: Problem, run_file_text: str) -> Stored:
    """Raises InputError if anything that can be checked shows the study to have changed."""
    facts, arrays = dict(stored.facts), nested("tally", part("tally", stored.arrays))
    with stored.reading():
        identity, draws = dict(facts["identity"]), facts["extent"][0]
        checked = ["its shape"]
        checked += _check_results(folder, identity.pop("fingerprint"), problem, run_file_text)
        if arrays["tally.sums"].shape != (2, problem.steps + 1, problem.states):
            raise changed(folder, "the steps or the model's axes")
        for chain in range(identity["chains"]):
            state = part(f"chain{chain}", stored.arrays)
            if len(theta := state["theta"]) != len(problem.parameters):
                raise changed(folder, PARAMETERS)
            row = _trajectory(folder, problem, part("walker", state))
            trajectory = problem.empty_trajectory() if row is None else unflattened(problem, row)
            if draws and row is not None:
                if log_density(problem, trajectory, theta) == -math.inf:
                    raise changed(folder, "a chain's last draw is no longer possible")
                checked.append("the statistics and the feasibility of the last draws")
            arrays |= nested(f"chain{chain}", {"theta": theta, "trajectory": nonzeros(trajectory)})
    warning = _UNCHECKED.format(draws=draws, checked="; ".join(dict.fromkeys(checked)))
    facts |= {
        "identity": identity,
        "signature": Signature.of(problem, probe_theta(problem), may_grow=False).facts(),
        "release": "",
        "fingerprint": "",
        "earlier_warnings": [warning] if draws else [],
    }
    return stored._replace(facts=facts, arrays=arrays)


def _trajectory(folder: Path, problem: Problem, walker: Arrays) -> Ints | None:
    """Flattened. None if it cannot be read, and then the chain keeps only its θ."""
    row = np.zeros(flat_size(problem), np.int32)
    events = len(row) - len(problem.sites)
    if "edges" in walker:
        places = _edges(problem, events)
        if len(places) != len(walker["edges"]):
            return None
        row[places] = walker["edges"]
        return row if is_whole(problem, unflattened(problem, row)) else None
    injected = walker["last_injected" if "agents" in walker else "injected"]
    if len(injected) != len(problem.sites):
        raise changed(folder, "the injections")
    row[events:] = injected
    if "agents" in walker:
        cell, action = walker["agents"][walker["agents"][:, 1] >= 0].T.astype(np.int64)
        if action.max(initial=0) >= problem.actions:
            raise changed(folder, "the model")
        np.add.at(row, cell * problem.actions + action, 1)
    elif walker["events"].size == events:
        row[:events] = walker["events"].ravel()
    else:
        raise changed(folder, "the model")
    return row


def _edges(problem: Problem, events: int) -> Ints:
    """The basis sampler held what could be reached without entering a cell that was seen empty."""
    observations, within = problem.observations, np.ones((problem.steps + 1, problem.states), bool)
    empty = (observations.high == 0) & ~observations.sums.of_events
    within.flat[observations.sums.member[empty[owners(observations.sums.member_start)]]] = False
    bounds = reach(problem, within)
    return np.concatenate([np.flatnonzero(bounds.events), events + np.flatnonzero(bounds.sites)])


def _check_results(folder: Path, fingerprint: str, problem: Problem, text: str) -> list[str]:
    """The results beside a checkpoint, if there are any, say more of the study than it does."""
    try:
        groups, about = read_netcdf(folder / "posterior.nc")
    except InputError:
        return []
    was = about["problem"]
    if was["fingerprint"] != fingerprint:
        return []
    entry = problem.observations.term_entry
    priors = {each.name: each.prior.describe() for each in problem.parameters}
    statistics = list(problem.statistic_names)
    pairs: dict[str, tuple[Any, Any]] = {
        "steps": (was["steps"], problem.steps),
        "fermionic": (was["fermionic"], problem.fermionic),
        "the model": (was["axes"], dict(zip(problem.axes.names, problem.axes.shape, strict=True))),
        PARAMETERS: (
            (was["fixed_parameters"], list(was["priors"].items())),
            (dict(problem.fixed_parameters), list(priors.items())),
        ),
        "the statistics": (list(about["variables"])[: len(statistics)], statistics),
        "the observations": (
            [each["rows"] for each in was["observations"]],
            np.bincount(entry, minlength=len(problem.observation_entries)).tolist(),
        ),
    }
    checked = ["its names, priors and numbers of rows"]
    if text and about["run_file_text"]:
        pairs["the run file"] = tomllib.loads(about["run_file_text"]), tomllib.loads(text)
        checked.append("the run file")
    for name, (before, now) in pairs.items():
        if before != now:
            raise changed(folder, name)
    if "predicted" in groups:
        kept = (groups["predicted"][name].values.tolist() for name in ("entry", "observed", "t"))
        if missing := (seen := Counter(zip(*kept, strict=True))) - _readings(problem):
            raise changed(folder, f"the observations at t = {min(t for *_, t in missing)}")
        checked.append(f"{seen.total():,} of its {len(entry):,} readings")
    return checked


def _readings(problem: Problem) -> Counter[tuple[int, float, int]]:
    found: Counter[tuple[int, float, int]] = Counter()
    for index, entry in enumerate(problem.observation_entries):
        assert entry.readings is not None
        rows = zip(entry.readings.tolist(), entry.boxes.high[:, 0].tolist(), strict=True)
        found.update((index, *row) for row in rows)
    return found
