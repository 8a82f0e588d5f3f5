"""Predictions that have not seen the readings, but for what those say of the parameters.

The posterior's trajectory bends to fit every reading, so even a wrong model seems to predict them.
Here the model is run afresh from t = 0 with the posterior's θ, and those runs are read. This is
Marshall and Spiegelhalter's mixed predictive check.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from abmda._jit import Floats
from abmda._results.checking.fits import PredictiveFit, fits
from abmda._results.checking.observed import CountDraws
from abmda._results.checking.predictive import Predictor
from abmda._results.checking.prior import run_simulations, work_of_simulation

GROUP = "fresh_predictive"
_RUNS, _FEWEST_RUNS, _WORK = 200, 50, 1.5e8
_PERIODS = 10
_LEVEL = 1e-3


def fresh_groups(
    predictor: Predictor, theta: Floats, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """`theta` holds posterior draws. There is no group where simulations are slow or often fail."""
    problem = predictor.rows.problem
    # Rejecting the runs that are not Fermionic would weigh θ a second time.
    if problem.fermionic or work_of_simulation(problem) * _FEWEST_RUNS > _WORK:
        return {}
    found, faults = run_simulations(
        predictor.rows, False, _RUNS, rng, _WORK, lambda: theta[rng.integers(len(theta))]
    )
    if len(found) < max(_FEWEST_RUNS, 10 * faults.total()):
        return {}
    used, counts = np.array([x.theta for x in found]), np.array([x.counts for x in found])
    given = CountDraws(np.arange(len(found)), used[None], counts[None])
    return {GROUP: predictor.predictive_group(given, rng)}


def fresh_fits(groups: Mapping[str, xr.Dataset]) -> list[PredictiveFit]:
    own = {name: groups[name] for name in (GROUP, "observed_data") if name in groups}
    return [fit for fit in fits(own, GROUP) if fit.predicted.size]


def judged(groups: Mapping[str, xr.Dataset]) -> Iterator[dict[str, Any]]:
    """The `fresh_fit` of summary.json."""
    found = fresh_fits(groups)
    for fit in found:
        facts = {"entry": fit.entry, "rows": len(fit.t), "inside": fit.inside()}
        yield facts | {"unlike": _is_unlike(fit, _LEVEL / len(found))}


def _is_unlike(fit: PredictiveFit, level: float) -> bool:
    """Is the readings' course over time stranger than that of every run, and by a wide margin?

    A run's readings rise and fall together, so the totals of a few periods are judged jointly, by
    their Mahalanobis distance. The readings count as one of the runs, so their rank is fair
    whatever the distribution.
    """
    _, times, observed, predicted = fit.by_time()
    first = np.arange(periods := min(_PERIODS, len(times))) * len(times) // periods
    sums = np.add.reduceat(np.column_stack([observed, predicted]), first)
    roots = np.sign(sums) * np.sqrt(abs(sums))
    roots = roots[np.ptp(roots, axis=1) > 1e-9 * abs(roots).max(axis=1)]
    if not len(roots) or roots.shape[1] < _FEWEST_RUNS:
        return False
    scores = (roots.T - roots.mean(axis=1)) / roots.std(axis=1)
    precision = np.linalg.pinv(scores.T @ scores / len(scores), 1e-9, hermitian=True)
    distance = np.einsum("ij,jk,ik->i", scores, precision, scores)
    is_strangest = distance[0] > distance[1:].max() * (1 + 1e-6)
    return bool(is_strangest and special.chdtrc(len(roots), distance[0]) < level)
