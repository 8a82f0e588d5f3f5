"""The weight of a prior that lies nearer to a bound than floating-point numbers can go.

Half of Gamma(0.001, 0.001) lies below the least positive float, and a third of Beta(0.01, 0.01)
rounds to 1. No likelihood tells such values apart, but their weight counts. So all the weight
beyond a point near the bound is spread over an *edge* just past that point, evenly in the logarithm
of the distance from the bound. A prior with one bound has an edge towards infinity too.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx

from abmda._model.distributions import Continuous, Distribution
from abmda._model.questions import has_cdf, support, tails
from abmda._model.truncated import Truncated

# Each edge's distances from the bound, from where it begins to where it ends.
_AT_ZERO = (1e-75, 1e-150)  # so that θ can still be squared
_AT_A_NUMBER = (1e-10, 1e-14)  # as shares of the bound
_AT_INFINITY = (1e75, 1e150)
_STEEPEST = 0.4  # a weight that falls faster than this power of the distance needs no edge
_SLIVER = 1e-5  # the largest share of a parameter's range that an edge may take


class PriorEdge(NamedTuple):
    """The methods that take a value also take a traced number."""

    bound: float
    sign: int  # θ is bound + sign * distance
    inner: float
    outer: float

    @property
    def is_upper(self) -> bool:
        return (self.outer > self.inner) == (self.sign > 0)

    @property
    def end(self) -> float:
        """Of the parameter's range, on this side."""
        return self.sign * math.inf if self.outer > self.inner else self.bound

    def at(self, distance: float) -> float:
        return self.bound + self.sign * distance

    def takes(self, value: Any) -> bool:
        return self._is_past(value, self.inner)

    def is_beyond(self, value: Any) -> bool:
        return self._is_past(value, self.outer)

    def log_density(self, value: Any, log_weight: Any) -> Any:
        if self.is_beyond(value):
            return -math.inf
        width = abs(math.log(self.outer / self.inner))
        return log_weight - math.log(width) - math.log(self.sign * (value - self.bound))

    def draw(self, rng: np.random.Generator) -> float:
        return self.at(self.inner * (self.outer / self.inner) ** rng.uniform(0, 0.999))

    def log_weight(self, log_density: Callable[[float], float]) -> float | None:
        """From a parabola through the log density. None if the weight is too little to matter.

        In the logarithm of the distance, that is exact for a power law and for a log-normal.
        """
        steps = np.exp(np.sign(self.outer - self.inner) * np.array([0.0, 2.0, 4.0]))
        values = self.bound + self.sign * self.inner * steps
        logs = np.log(self.sign * (values - self.bound))
        with np.errstate(all="ignore"):
            heights = logs + [log_density(value) for value in values.tolist()]
        if not np.isfinite(heights).all() or heights[0] < -50:
            return None
        outward = abs(logs - logs[0])
        first, second = np.diff(heights) / np.diff(outward)
        bend = 2 * (first - second) / outward[2]
        bend = bend if bend > 1e-9 else 0.0
        fall = -first - bend * outward[1] / 2
        if bend:
            reach = math.sqrt(math.pi / 2 / bend) * erfcx(fall / math.sqrt(2 * bend))
        else:
            reach = 1 / fall if fall > 0 else math.inf
        return float(heights[0] + math.log(reach)) if 1 / _STEEPEST < reach < math.inf else None

    def _is_past(self, value: Any, distance: float) -> bool:
        # The tracer reasons about linear comparisons, with 1 - 1e-14 taken as 1, and would narrow
        # the parameter's bounds by them. Roots hide these from it.
        root, limit = abs(value - self.bound) ** 0.5, distance**0.5
        return root > limit if self.outer > self.inner else root < limit


def edges_between(low: float, high: float) -> list[PriorEdge]:
    width, found = high - low, []
    for bound, sign in ((low, 1), (high, -1)):
        if math.isfinite(bound):
            inner, outer = [abs(bound) * each for each in _AT_A_NUMBER] if bound else _AT_ZERO
            if inner < _SLIVER * width:
                found.append(PriorEdge(bound, sign, inner, outer))
            if width == math.inf:
                found.append(PriorEdge(bound, sign, *_AT_INFINITY))
    return found


def on_natural_scale(low: float, high: float) -> list[list[float]]:
    """Where the lower and the upper edge begin and end, as logarithms or logits."""
    found = [[-math.inf] * 2, [math.inf] * 2]
    for edge in edges_between(low, high):
        ends = np.array([edge.at(edge.inner), edge.at(edge.outer)])
        found[edge.is_upper] = list(np.log((ends - low) / (high - ends if high < math.inf else 1)))
    return found


def _natural_bounds(prior: Distribution) -> tuple[float, float]:
    """Those that hold whatever the prior's arguments are, as far as it says."""
    family: Any = prior.prior if isinstance(prior, Truncated) else prior
    if isinstance(family, Continuous):
        return family._bounds
    low, high = (x if type(x) in (int, float) else None for x in support(family) or (None, None))
    return -math.inf if low is None else low, math.inf if high is None else high


def log_prob_with_edges(prior: Distribution, value: Any) -> Any:
    """For a prior that reads other parameters. Its edges' weights vary, and come from its cdf."""
    plain = prior.log_prob(value)
    if has_cdf(prior) and not _is_plainly(plain, -math.inf):
        for edge in edges_between(*_natural_bounds(prior)):
            if edge.takes(value):
                weight = tails(prior, edge.at(edge.inner))[edge.is_upper]
                if _is_plainly(weight, 0.0):
                    return -math.inf
                return edge.log_density(value, math.log(weight))
    return plain


def _is_plainly(number: Any, value: float) -> bool:
    """A traced number is not asked, which would add a branch."""
    return issubclass(type(number), float) and number == value


def within_edges(value: float, low: float, high: float, rng: np.random.Generator) -> float:
    """A draw from a prior with these bounds, moved onto any edge that takes it."""
    edge = next((each for each in edges_between(low, high) if each.takes(value)), None)
    return edge.draw(rng) if edge and low <= value <= high else value
