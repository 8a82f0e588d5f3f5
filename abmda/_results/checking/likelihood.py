"""ArviZ's `log_likelihood`: the log probability of each *unit* that leave-one-out leaves out.

Where a sampler sums out the trajectory of each independent component, such as a site or an
individual, the unit is a component, given θ alone. Otherwise it is a reading, given θ and the
trajectory. That is far less sure, since the trajectory follows each reading closely.
"""

import hashlib

import numpy as np
import xarray as xr

from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Kinds, Tables, Tape
from abmda._problem.joint import log_readings
from abmda._problem.problem import Problem
from abmda._problem.tables import run_term
from abmda._results.checking.components import ObservedComponents
from abmda._results.checking.coverage import Coverage
from abmda._results.checking.observed import CountDraws, ObservedRows
from abmda._results.checking.predictive import Predictor
from abmda._results.groups import DRAW_DIMENSIONS, coordinate

_FAR_FROM_ZERO = 10**6


def components_group(components: ObservedComponents, draws: Ints, evidence: Floats) -> xr.Dataset:
    """`evidence` is [chain, draw, chosen component]."""
    labels = {"chain": np.arange(len(evidence)), "draw": draws}
    labels["component"] = coordinate(components.names())
    digest = _digest(components.problem, components.of_row)
    return xr.Dataset({"components": (tuple(labels), evidence)}, labels).assign_attrs(
        unit="component", left_out=components.left_out, digest=digest
    )


def readings_group(predictor: Predictor, given: CountDraws, simulated: Ints) -> xr.Dataset:
    """One variable, so that ArviZ's `loo` and `compare` need not be told which.

    `simulated` holds counts [simulation, term] from the prior, for the test of coverage.
    """
    rows, problem, (theta, counts) = predictor.rows, predictor.rows.problem, given.pooled()
    by_row = np.argsort(rows.row_of_term, kind="stable")
    start = np.searchsorted(rows.row_of_term[by_row], np.arange(len(rows.row)))

    def score(counts: Ints) -> Floats:
        kind, found = problem.observations.term_kind[rows.terms], np.zeros(counts.shape)
        arrays = np.array(counts, problem.sum_type, order="C"), np.ascontiguousarray(theta), found
        _score(problem.tape, problem.kinds, problem.tables(theta[0]), kind, *arrays)
        found = np.add.reduceat(found[:, by_row], start, axis=1) + _joint(rows, counts, theta)
        return np.where(np.isnan(found), -np.inf, found)

    found = score(counts)
    if problem.is_real:
        # The test moves counts by one agent. A third of a real sum's spread stands for that.
        unit = np.where(np.ptp(counts, axis=0) > 0, counts.std(axis=0) / 3, 1e-9)
        zero = counts.mean(axis=0) - _FAR_FROM_ZERO * unit
        drawn, simulated = ((x.reshape(-1, len(unit)) - zero) / unit for x in (counts, simulated))
        coverage = Coverage(lambda x: score(zero + x * unit), drawn, rows.row_of_term, found)
    else:
        coverage = Coverage(score, counts, rows.row_of_term, found)
    optimism = coverage.optimism(simulated)
    found = found.reshape(*given.counts.shape[:2], -1)
    if len(predictor.variables) == 1:
        group = predictor.labelled(found, given.draws).astype(float)
    else:
        labels = {"chain": np.arange(len(found)), "draw": given.draws}
        labels["reading"] = np.arange(len(rows.row))
        group = xr.Dataset({"readings": ((*DRAW_DIMENSIONS, "reading"), found)}, labels)
    digest = _digest(problem, rows.row)
    return group.assign_attrs(
        unit="reading", left_out=rows.left_out, optimism=optimism, digest=digest
    )


def _joint(rows: ObservedRows, counts: Ints, theta: Floats) -> Floats:
    """[draw, row]: what the readings of several sums add to their terms."""
    problem, found = rows.problem, np.zeros((len(theta), len(rows.row)))
    _, kept, term = np.intersect1d(problem.joint.term, rows.terms, return_indices=True)
    tables, of_factor = (
        problem.tables(theta[0]),
        np.zeros(len(problem.observations.low), problem.sum_type),
    )
    for draw in range(len(theta) if len(kept) else 0):
        tables.theta[:], of_factor[rows.factors] = theta[draw], counts[draw]
        scores = log_readings(problem.tape, problem.joint, tables, of_factor)
        found[draw, rows.row_of_term[term]] = scores[kept]
    return found


def _digest(problem: Problem, units: Ints) -> str:
    """The same for two models if they leave out the same readings in the same units."""
    digest = hashlib.sha256(units.astype(np.int64).tobytes())
    for entry in problem.observation_entries:
        assert entry.readings is not None
        readings = entry.readings if entry.parts is None else entry.parts
        digest.update(readings[~np.isnan(readings)].astype(float).tobytes())
    return digest.hexdigest()[:16]


@kernel
def _score(
    tape: Tape, kinds: Kinds, tables: Tables, kind: Ints, counts: Ints, theta: Floats, found: Floats
) -> None:
    for draw in range(len(theta)):
        for term in range(len(kind)):
            n = counts[draw, term]
            found[draw, term] = run_term(tape, kinds, tables, kind[term], n, theta[draw])
