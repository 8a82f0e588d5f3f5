"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, and when to doubt it.

To leave a unit out, each draw is weighed by the inverse of that unit's likelihood. The largest
weights are replaced by the quantiles of a generalised Pareto distribution fitted to them, whose
shape k says how far the estimate can be trusted. The numbers are those of ArviZ's `loo` with
`reff=1`, since the draws are thinned.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

from abmda._jit import Floats
from abmda._results.text import counted

MOST_K = 0.7
_STRAY = 0.02  # the share of units whose k may pass that by chance
_PLENTY = 200  # effective draws
_FEWEST_DRAWS, _FEWEST_UNITS = 100, 10
_SHORTEST_TAIL = 5
# How much too good a trusted score may be: this much, or about half of a typical standard error.
_SLIGHT, _SLIGHT_A_ROOT_UNIT = 2.0, 1 / 3


class Loo(NamedTuple):
    unit: str  # "component" or "reading"
    elpd: Floats  # [unit]: the log probability of each, given all the others
    effective_parameters: float
    high_k: int  # how many units have k > MOST_K
    optimism: float  # by how much the sum may be too good, as `coverage.py` estimates it
    doubts: list[str]  # clauses: why the estimate cannot be trusted

    def describe(self) -> dict[str, Any]:
        found = {"units": len(self.elpd), "elpd": self.elpd.sum(), "se": standard_error(self.elpd)}
        return self._asdict() | found


def standard_error(by_unit: Floats) -> float:
    """Of their sum."""
    return math.sqrt(len(by_unit) * by_unit.var())


def leave_one_out(group: xr.Dataset) -> Loo:
    """Of a `log_likelihood` group."""
    (variable,), unit = group.data_vars.values(), group.attrs["unit"]
    logs = np.sort(variable.values.reshape(-1, variable.shape[-1]).T, axis=1)[:, ::-1]
    units, draws = logs.shape
    weights = np.exp(logs[:, -1:] - logs)
    effective = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    weights, k = _smoothed(weights)
    with np.errstate(divide="ignore"):
        elpd = logsumexp(logs + np.log(weights / weights.sum(axis=1, keepdims=True)), axis=1)
    fitted = logsumexp(logs, axis=1) - math.log(draws)
    high_k, doubts = int((k > MOST_K).sum()), []
    optimism = float(group.attrs.get("optimism", math.nan if unit == "reading" else 0))
    if math.isnan(optimism):
        doubts.append(
            "an earlier release made it, which did not test whether the draws cover what is likely "
            "without each reading, so the score may be too good (resume the run to test it)"
        )
    elif optimism > max(_SLIGHT, _SLIGHT_A_ROOT_UNIT * math.sqrt(units)):
        amount = f"about {optimism:.0f}" if optimism < math.inf else "any amount"
        doubts.append(
            "some readings are so precise that the draws miss counts that would be likely without "
            f"them, so the score may be too good by {amount}"
        )
    # Small counts give a few tied weights, whose k is erratic. So where the weights are even and
    # their coverage has been tested, k is let off. So is one stray reading, however few there are.
    uneven = int(((k > MOST_K) & ((effective < _PLENTY) | (unit != "reading"))).sum())
    if uneven > max(_STRAY * units, unit == "reading"):
        doubts.append(
            f"for {uneven:,} of {counted(units, unit)} the posterior would be too different "
            f"without it (Pareto k is above {MOST_K})"
        )
    if draws < _FEWEST_DRAWS:
        doubts.append(f"it rests on only {counted(draws, 'draw')}")
    if units < _FEWEST_UNITS:
        doubts.append(f"{counted(units, unit)} cannot give a standard error")
    return Loo(unit, elpd, float((fitted - elpd).sum()), high_k, optimism, doubts)


def _smoothed(weights: Floats) -> tuple[Floats, Floats]:
    """And each unit's k. `weights` [unit, draw] rise to 1 along each row."""
    draws = weights.shape[1]
    length = min(math.ceil(min(draws / 5, 3 * math.sqrt(draws))), draws - 1)
    cutoff = weights[:, draws - length - 1, None]
    excess = weights[:, draws - length :] - cutoff
    excess[excess < 1e-12] = 0  # ties, as when θ is fixed, shorten the tail
    sizes = np.count_nonzero(excess, axis=1)
    # With next to no tail, either the weights are bounded or a few draws have them all.
    k = np.where(weights.sum(axis=1) > _SHORTEST_TAIL, 0.0, np.inf)
    for size in np.unique(sizes[sizes >= _SHORTEST_TAIL]).tolist():
        mine = sizes == size
        shape, scale = _fit_pareto(excess[mine, -size:])
        levels = -np.log1p(-(np.arange(size) + 0.5) / size)
        with np.errstate(over="ignore"):
            quantiles = scale * np.expm1(shape * levels) / shape
        weights[mine, -size:], k[mine] = np.minimum(cutoff[mine] + quantiles, 1), shape[:, 0]
    return weights, k


def _fit_pareto(excess: Floats) -> tuple[Floats, Floats]:
    """The shape and scale [unit, 1] of ascending rows, by Zhang and Stephens's posterior mean."""
    size = excess.shape[1]
    points = 30 + math.isqrt(size)
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = grid / (3 * excess[:, int(size / 4 + 0.5) - 1, None]) + 1 / excess[:, -1:]
    shapes = np.column_stack([np.log1p(-b[:, None] * excess).mean(axis=1) for b in grid.T])
    with np.errstate(all="ignore"):
        profile = np.nan_to_num(size * (np.log(-grid / shapes) - shapes - 1), nan=-np.inf)
    best = (softmax(profile, axis=1) * grid).sum(axis=1, keepdims=True)
    shape = np.log1p(-best * excess).mean(axis=1, keepdims=True)
    return (size * shape + 5) / (size + 10), -shape / best  # the shape is shrunk towards a half
