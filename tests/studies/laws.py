"""Every distribution, as abmda's and as the oracle's, with a mean that grows with one number m."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

import abmda
from tests.studies import exact
from tests.studies.exact import Cut, Exact, Finite


class Law(NamedTuple):
    make: Callable  # abmda's, from m. Its own classes also take a function that writes formulas
    exact: Callable  # the oracle's, from m
    support: str = "whole"  # or "unit", "positive" or "real"


@dataclass(frozen=True)
class Rayleigh(abmda.Distribution):
    scale: float

    def log_prob(self, value):
        if value <= 0:
            return -math.inf
        return math.log(value / self.scale**2) - 0.5 * (value / self.scale) ** 2

    def cdf(self, value):
        return 1 - math.exp(-0.5 * (max(value, 0) / self.scale) ** 2)

    def sample(self, rng):
        return rng.rayleigh(self.scale)


@dataclass(frozen=True)
class Geometric(abmda.Distribution):
    mean: float

    def log_prob(self, value):
        if value < 0:
            return -math.inf
        return value * math.log(self.mean) - (value + 1) * math.log(1 + self.mean)

    def sample(self, rng):
        return int(rng.geometric(1 / (1 + self.mean))) - 1


def _law(name, arguments, oracle, support="whole"):
    """One of abmda's classes. `oracle` takes the arguments that the docs give that class."""
    return Law(
        lambda m, write=lambda x: x: getattr(abmda, name)(*map(write, arguments(m))),
        lambda m: oracle(*arguments(m)),
        support,
    )


def _gamma(arguments):
    return _law("Gamma", arguments, lambda a, b: Exact(stats.gamma, a, scale=1 / b), "positive")


def _beta(arguments):
    return _law("Beta", arguments, lambda a, b: Exact(stats.beta, a, b), "unit")


def _log_normal(arguments):
    def oracle(mu, sigma):
        return Exact(stats.lognorm, sigma, scale=np.exp(mu))

    return _law("LogNormal", arguments, oracle, "positive")


def _truncated(law, low, high):
    return Law(
        lambda m, *write: abmda.Truncated(law.make(m, *write), low, high),
        lambda m: Cut(law.exact(m), low, high),
        "positive",
    )


def _three(m):
    return [1 / (1 + m), 0.6 * m / (1 + m), 0.4 * m / (1 + m)]


def _drawn(m):
    if abmda.random() < 1 / (1 + m):
        return 0
    return 1 if abmda.random() < 0.6 else 2


def _placed(family):
    return lambda loc, scale: Exact(family, loc=loc, scale=scale)


_NORMAL = _law("Normal", lambda m: (m, 0.9), _placed(stats.norm), "real")
_GAMMA = _gamma(lambda m: (3, 3 / m))

CONTINUOUS = {
    "Uniform": _law(
        "Uniform",
        lambda m: (0.1, 0.3 + 2 * m),
        lambda low, high: Exact(stats.uniform, loc=low, scale=high - low),
        "positive",
    ),
    "Beta": _beta(lambda m: (1 + 2 * m, 3)),
    "Gamma": _GAMMA,
    "Exponential": _law(
        "Exponential", lambda m: (1 / m,), lambda b: Exact(stats.expon, scale=1 / b), "positive"
    ),
    "Normal": _NORMAL,
    "HalfNormal": _law(
        "HalfNormal", lambda m: (1.2 * m,), lambda s: Exact(stats.halfnorm, scale=s), "positive"
    ),
    "LogNormal": _log_normal(lambda m: (2 * m / (1 + m) - 1, 0.6)),
    "truncated Normal": _truncated(_law("Normal", lambda m: (m, 1 + m), _placed(stats.norm)), 0, 7),
    "truncated Gamma": _truncated(_GAMMA, 0.4, math.inf),
    "own density": Law(Rayleigh, lambda m: Exact(stats.rayleigh, scale=m), "positive"),
}
WHOLE = {
    "Bernoulli": _law("Bernoulli", lambda m: (m / (1 + m),), lambda p: exact.binomial(1, p)),
    "Binomial": _law("Binomial", lambda m: (4, m / (3 + m)), exact.binomial),
    "Poisson": _law("Poisson", lambda m: (m,), exact.poisson),
    "NegativeBinomial": _law("NegativeBinomial", lambda m: (m, 2.5), exact.negative_binomial),
    "Categorical": _law("Categorical", lambda m: (_three(m),), Finite),
    "own masses": Law(Geometric, lambda m: Exact(stats.geom, 1 / (1 + m), loc=-1)),
}
# What a function may return in place of a distribution.
RETURNED = {
    "dict": Law(lambda m: dict(enumerate(_three(m))), lambda m: Finite(_three(m))),
    "random()": Law(_drawn, lambda m: Finite(_three(m))),
}
# The vague ones have much of their weight where floats cannot tell one value from the next.
ONLY_PRIORS = {
    "SciPy": Law(
        lambda m: stats.weibull_min(1.5, scale=m),
        lambda m: Exact(stats.weibull_min, 1.5, scale=m),
        "positive",
    ),
    "vague Beta": _beta(lambda m: (0.04 * m, 0.02)),
    "vague Gamma": _gamma(lambda m: (0.005 * m, 0.005)),
    "vague LogNormal": _log_normal(lambda m: (m, 25)),
}
LAWS = CONTINUOUS | WHOLE | RETURNED | ONLY_PRIORS
