"""How far an answer of abmda's lies from the oracle's, in units of their Monte Carlo errors."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Score(NamedTuple):
    z: float
    found: float
    right: float


def normalised(log_weight):
    return special.softmax(log_weight)


def effective_size(log_weight):
    return 1 / (normalised(log_weight) ** 2).sum() if log_weight.max() > -np.inf else 0.0


def score_mean(found, effective, values, weights, unseen=1.0):
    """Of the mean of so many effective draws, against the oracle's weighed `values`.

    The oracle may have missed something rare, so it allows for one more world, `unseen` away.
    """
    right, one_world = weights @ values, weights @ weights
    gaps = values - right
    variance = weights @ gaps**2 + one_world * unseen**2
    error = np.sqrt(variance / effective + weights**2 @ gaps**2)
    # The mean of what is skewed or rare is far from normal. This is Cornish and Fisher's term for
    # that at z ≈ 5.
    jump = (abs(weights @ gaps**3) + one_world * unseen**3) / variance
    error += 0.8 * jump * (1 / effective + one_world)
    return Score(float(np.nan_to_num((found - right) / error, nan=np.inf)), found, float(right))


def score_draws(name, draws, effective, values, weights):
    """Of the centre and the spread of some draws. Ranks make these safe for any tails."""
    draws, values = _blurred(np.ravel(draws)), _blurred(values)
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    below, least = np.concatenate([[0], np.cumsum(weights)]), weights @ weights / 2

    def normal_scores(x):
        level = (below[values.searchsorted(x)] + below[values.searchsorted(x, "right")]) / 2
        return special.ndtri(np.clip(level, least, 1 - least))

    ours, theirs = normal_scores(values), normal_scores(draws)
    furthest = -special.ndtri(least)
    centre = score_mean(theirs.mean(), effective, ours, weights, furthest)
    spread = score_mean(abs(theirs).mean(), effective, abs(ours), weights, furthest)
    if draws.min() > values[-1] or draws.max() < values[0]:  # which even one draw can show
        centre = centre._replace(z=np.inf)
    mean = weights @ values
    return {
        f"mean of {name}": Score(centre.z, draws.mean(), mean),
        f"sd of {name}": Score(spread.z, draws.std(), np.sqrt(weights @ (values - mean) ** 2)),
    }


def _blurred(values):
    """The docs let a vague prior's weight move among values that a model cannot tell apart."""
    return np.clip(values, -1e12, 1e12).round(7).astype(float)
