"""What the cycle's fit loses, of what matters to the window that starts from it.

The model is run through the window twice: from the draws that were fitted, and from draws of the
fit. What the model forgets on the way does no harm, so only the two forecasts are compared.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from abmda._jit import Floats
from abmda._problem.simulation import Fault
from abmda._results.bands import Series
from abmda._samplers.theta.scale import Scale
from abmda._sequential.methods.families import FittedLaw
from abmda._sequential.methods.interface import Draws, Turn
from abmda._sequential.windows.ensemble import advance

COMPARED = 400  # draws
_CHANCE = 3.5  # standard errors that a difference must have, beyond the limits below
_VARIANCE_RATIO = 2.0
_LEAST_VARIANCE = 0.1  # added to both: a small fraction of an agent is no matter
_CORRELATION = 0.15  # small, since the error in θ adds up from window to window
_DISTANCE = 0.1  # between distribution functions
_INSTEAD = "Use resample-move, or a longer --lag"
_SPREAD = (
    "The cycle's fit changes the spread of the counts by enough to show in the next window, so the "
    "means and intervals may be well off. {instead}."
)
_DEPENDENCE = (
    "The cycle's fit loses how {name} goes with the counts, which still shows in the next window, "
    "so its estimate may be well off. {instead}."
)
_SHAPE = "The cycle fits a Gaussian to {name}, which is far from one. Use resample-move."


def losses(turn: Turn, t: int, fitted: FittedLaw, draws: Draws, ess: float) -> list[str]:
    """Warnings about the fit at time t to `draws`, which are worth `ess` independent ones."""
    problem, rng = turn.timeline.problem, np.random.default_rng(turn.seed(3))
    error = _CHANCE / np.sqrt(min(ess, len(draws.theta)))
    of_draws, free = _forecast(turn, t, draws.occupancy, draws.theta, rng)
    theta = rng.permutation(draws.theta)
    of_fit, _ = _forecast(turn, t, fitted.sample(len(theta), rng), theta, rng)
    if min(len(of_draws), len(of_fit)) < 2:
        return []
    series, found = Series(problem.axes), []
    totals = series.totals(of_draws)
    variances = [
        np.append(series.totals(each).var(axis=0), each.var(axis=0).sum()) + _LEAST_VARIANCE
        for each in (of_draws, of_fit)
    ]
    if abs(np.log(variances[0] / variances[1])).max() > np.log(_VARIANCE_RATIO) + error:
        other = ", or --family grouped" * (turn.settings.family != "grouped")
        found.append(_SPREAD.format(instead=_INSTEAD + other))
    for parameter, values in zip(problem.parameters, _standard(free).T, strict=True):
        if abs(values @ _standard(totals)).max() / len(values) > _CORRELATION + error:
            found.append(_DEPENDENCE.format(name=parameter.name, instead=_INSTEAD))
        below = (np.arange(len(values)) + 0.5) / len(values)
        if abs(ndtr(np.sort(values)) - below).max() > _DISTANCE + error / 3:
            found.append(_SHAPE.format(name=parameter.name))
    return found


def _forecast(
    turn: Turn, t: int, occupancy: sparse.csr_array, theta: Floats, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    """The occupancies at the window's end that are possible, and their unconstrained θ."""
    is_possible = np.ones(len(theta), bool)
    for later in range(t + 1, turn.end + 1):
        step = advance(turn.timeline, later, occupancy, theta, rng)
        occupancy, is_possible = step.occupancy, is_possible & (step.faults != Fault.INVALID)
    free = Scale(turn.timeline.problem.parameters).to_free(theta)
    return occupancy.toarray()[is_possible], free[is_possible]


def _standard(columns: np.ndarray) -> Floats:
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-12)
