"""Priors on how many agents arrive."""

from abmda._model.distributions import (
    Bernoulli,
    Binomial,
    DiscreteUniform,
    Distribution,
    NegativeBinomial,
    Poisson,
    _require,
)


def fixed(count: int) -> int:
    """Exactly `count` agents."""
    return count


def bernoulli(p: float) -> Distribution:
    """One agent with probability `p`, or none."""
    return Bernoulli(p)


def poisson(rate: float) -> Distribution:
    """A Poisson number of agents, `rate` on average."""
    return Poisson(rate)


def binomial(n: int, p: float) -> Distribution:
    """Each of `n` agents arrives with probability `p`."""
    _require(n % 1 == 0, "a binomial's n must be a whole number")
    return Binomial(n, p)


def negative_binomial(rate: float, dispersion: float) -> Distribution:
    """`rate` agents on average, with the variance `rate + rate**2 / dispersion`."""
    return NegativeBinomial(rate, dispersion)


def discrete_uniform(low: int, high: int) -> Distribution:
    """Any number of agents from `low` to `high`, both included, all equally likely."""
    return DiscreteUniform(low, high)
