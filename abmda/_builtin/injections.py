"""Priors on how many agents arrive."""

from abmda._model.distributions import Bernoulli, Distribution, Poisson


def fixed(count: int) -> int:
    """Exactly `count` agents."""
    return count


def bernoulli(p: float) -> Distribution:
    """One agent with probability `p`, or none."""
    return Bernoulli(p)


def poisson(rate: float) -> Distribution:
    """A Poisson number of agents, `rate` on average."""
    return Poisson(rate)
