"""Observation operators. In each, n is the sum that the row selects."""

import math

from abmda._model.distributions import (
    Bernoulli,
    Binomial,
    Distribution,
    NegativeBinomial,
    Normal,
    Poisson,
)
from abmda._model.operator import operator


def exact_count(n: int) -> int:
    """The count is n."""
    return n


def binomial_count(n: int, p: float) -> Distribution:
    """Each of the n is seen with probability `p`."""
    return Binomial(n, p)


def poisson_count(n: int, rate: float = 1.0, background: float = 0.0) -> Distribution:
    """A Poisson count with mean `background + rate * n`."""
    return Poisson(background + rate * n)


def negative_binomial_count(
    n: int, dispersion: float, rate: float = 1.0, background: float = 0.0
) -> Distribution:
    """An overdispersed count with mean `background + rate * n`."""
    return NegativeBinomial(background + rate * n, dispersion)


@operator(column="value", reading="real")
def gaussian(n: int, sd: float, scale: float = 1.0, offset: float = 0.0) -> Distribution:
    """A measurement of `offset + scale * n` with normal noise."""
    return Normal(offset + scale * n, sd)


@operator(column="present", reading="flag")
def presence(n: int, miss: float = 0.0, false_alarm: float = 0.0) -> Distribution:
    """Whether n > 0, reported wrongly with probability `miss` if so and `false_alarm` if not."""
    if_any, if_none = Bernoulli(1 - miss), Bernoulli(false_alarm)
    return if_any if n > 0 else if_none


@operator(column="within", reading="flag", default=1)
def interval(n: int, low: float = 0, high: float = math.inf) -> bool:
    """Whether n lies from `low` to `high`: a censored count."""
    return bool(low <= n <= high)
