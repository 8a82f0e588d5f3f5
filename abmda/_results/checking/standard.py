"""The groups that ArviZ expects beside `posterior`."""

import numpy as np
import xarray as xr

from abmda._jit import Floats, Ints
from abmda._problem.priors import priors_of
from abmda._results.checking.fresh import fresh_groups
from abmda._results.checking.likelihood import components_group, readings_group
from abmda._results.checking.observed import CountDraws
from abmda._results.checking.predictive import Predictor
from abmda._results.checking.prior import prior_groups, simulate_prior
from abmda._results.checking.recorder import Recorder
from abmda._results.groups import DRAW_DIMENSIONS

_PRIOR_DRAWS, _PRIOR_WORK = 400, 6e7


def standard_groups(
    recorder: Recorder, draws: Ints, records: Floats, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """`records` is [chain, draw, width], of the draws with these numbers."""
    predictor, has_rows = Predictor(recorder.rows), len(recorder.rows.row) > 0
    simulations, notes = simulate_prior(recorder.rows, _PRIOR_DRAWS, rng, _PRIOR_WORK)
    groups = prior_groups(predictor, simulations, notes, rng).groups
    if has_rows:
        groups["observed_data"] = predictor.observed_group()
    if not len(draws):  # all were taken by a release that recorded none
        return groups
    sweeps, theta, counts, evidence = recorder.parts(records)
    labels = {"chain": np.arange(len(records)), "draw": draws}
    sweeps = sweeps[..., 0].astype(np.int64)
    groups["sample_stats"] = xr.Dataset({"sweeps": (DRAW_DIMENSIONS, sweeps)}, labels)
    if theta.size:
        logs = np.apply_along_axis(priors_of(recorder.rows.problem).log_density, 2, theta)
        groups["log_prior"] = xr.Dataset({"parameters": (DRAW_DIMENSIONS, logs)}, labels)
    if has_rows:
        given = CountDraws(draws, theta, counts.astype(kind := recorder.rows.problem.sum_type))
        groups["posterior_predictive"] = predictor.predictive_group(given, rng)
        if evidence.size and np.isfinite(evidence).all():
            groups["log_likelihood"] = components_group(recorder.components, draws, evidence)
        else:
            simulated = np.array([each.counts for each in simulations], kind)
            groups["log_likelihood"] = readings_group(predictor, given, simulated)
        groups |= fresh_groups(predictor, given.pooled()[0], rng)
    return groups
