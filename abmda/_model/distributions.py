"""Distributions of one number. Each scores and simulates, and its score is traced like any code."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from abmda._errors import InputError, InvalidArgumentError
from abmda._model.model import draw_source
from abmda._model.questions import Tails, is_whole

NOT_CONTINUOUS = (
    "a parameter's prior must be continuous: for a whole number, give a continuous prior and use "
    "math.floor of the parameter"
)


def _require(holds: Any, rule: str) -> None:
    if not holds:
        raise InvalidArgumentError(rule)


class Distribution(ABC):
    """Subclass this for a distribution of your own.

    Besides `log_prob` and `sample`, a distribution of one number may say what it is, and all of
    abmda's do. `is_whole` is True if it gives whole numbers, and False if it is continuous.
    `support()` is a tuple of its least and greatest values. `cdf(value)` is the probability of
    `value` or less, and `sf(value)` is that of more, without the rounding of `1 - cdf(value)`.

    A continuous one needs `cdf` to be a stage's law, to be censored or to be truncated.
    """

    # None of those four is defined here, since a subclass may have a field of the same name.

    @abstractmethod
    def log_prob(self, value: Any) -> Any:
        """The log of the probability or density of `value`; `-math.inf` outside the support."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> float:
        """One draw."""

    def describe(self) -> str:
        """Its name and arguments, as shown in reports and compared on resuming."""
        if is_dataclass(self):
            return repr(self)
        plain = (f"{k}={v!r}" for k, v in vars(self).items() if " at 0x" not in repr(v))
        return f"{type(self).__name__}({', '.join(plain)})"


class Family(Distribution):
    """One of abmda's own. As a prior, an argument may be a formula, or a list for a vector."""

    # No value lies outside these, whatever the arguments are. A continuous family's natural scale
    # is a logit between them, a logarithm from one, or else its own.
    _bounds: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def __post_init__(self) -> None:
        try:
            if not self._is_open():
                self._check()
        except (TypeError, ValueError):
            raise InputError(f"the arguments of {self!r} must be numbers") from None

    def support(self) -> tuple[Any, Any]:
        return self._bounds

    def cdf(self, value: Any) -> Any:
        return self._tails_anywhere(value)[0]

    def sf(self, value: Any) -> Any:
        return self._tails_anywhere(value)[1]

    def _tails_anywhere(self, value: Any) -> Tails:
        (least, most), is_counted = self._bounds, isinstance(self, Whole)
        if value < least if is_counted else value <= least:
            return 0.0, 1.0
        if value >= most:
            return 1.0, 0.0
        return self._tails(math.floor(value) if is_counted else value)

    @abstractmethod
    def _check(self) -> None:
        """Refuse arguments that are out of range."""

    @abstractmethod
    def _tails(self, value: Any) -> Tails:
        """P(X <= value) and P(X > value), for a value within the bounds."""

    def _is_open(self) -> bool:
        is_ours = type(self).__module__.startswith("abmda.")  # a subclass may hold text of its own
        return is_ours and any(map(is_open, vars(self).values()))


def is_open(argument: Any) -> bool:
    """Is it a formula, a list, or a distribution that has one among its arguments?"""
    kind = type(argument)  # asking a traced number for its class would change the trace
    if issubclass(kind, Family):
        return bool(argument._is_open())
    is_array = issubclass(kind, np.ndarray) and argument.size > 1
    return is_array or issubclass(kind, str | list | tuple)


class Whole(Family):
    """A family of whole numbers from 0."""

    is_whole = True


class Continuous(Family):
    """A family with a density, whose draws can follow a change in its arguments."""

    is_whole = False

    @abstractmethod
    def _place(self) -> tuple[Any, Any, Any]:
        """Its location on the natural scale, and its spreads below and above. All may be rough."""


@dataclass(frozen=True)
class Binomial(Whole):
    """The number of successes in `n` trials, each of which succeeds with probability `p`."""

    n: Any
    p: Any

    def _check(self) -> None:
        _require(0 <= self.p <= 1, "a probability p must lie between 0 and 1")
        _require(self.n >= 0, "a binomial's n must not be negative")

    def log_prob(self, value: Any) -> Any:
        if value < 0 or value > self.n:
            return -math.inf
        if self.p <= 0 or self.p >= 1:
            return 0.0 if value == (0 if self.p <= 0 else self.n) else -math.inf
        misses = self.n - value
        ways = math.lgamma(self.n + 1) - math.lgamma(value + 1) - math.lgamma(misses + 1)
        return ways + value * math.log(self.p) + misses * math.log1p(-self.p)

    def sample(self, rng: np.random.Generator) -> float:
        return rng.binomial(int(self.n), self.p)

    def support(self) -> tuple[Any, Any]:
        return 0.0, self.n

    def _tails(self, value: Any) -> Tails:
        if value >= self.n:
            return 1.0, 0.0
        return _beta_tails(self.n - value, value + 1, 1 - self.p, self.p)


@dataclass(frozen=True)
class Bernoulli(Whole):
    """1 with probability `p`, and otherwise 0."""

    p: Any
    _bounds = (0.0, 1.0)

    def _check(self) -> None:
        _require(0 <= self.p <= 1, "a probability p must lie between 0 and 1")

    def log_prob(self, value: Any) -> Any:
        return log_prob({0: 1 - self.p, 1: self.p}, value)

    def sample(self, rng: np.random.Generator) -> float:
        return int(rng.random() < self.p)

    def _tails(self, value: Any) -> Tails:
        return 1 - self.p, self.p


@dataclass(frozen=True)
class Poisson(Whole):
    """Counts of independent events. Their variance equals their `mean`."""

    mean: Any

    def _check(self) -> None:
        _require(self.mean >= 0, "a Poisson mean must not be negative")

    def log_prob(self, value: Any) -> Any:
        if value <= 0:
            return -math.inf if value < 0 else -self.mean
        if self.mean <= 0:
            return -math.inf
        return value * math.log(self.mean) - self.mean - math.lgamma(value + 1)

    def sample(self, rng: np.random.Generator) -> float:
        return rng.poisson(self.mean)

    def _tails(self, value: Any) -> Tails:
        return special.gammaincc(value + 1, self.mean), special.gammainc(value + 1, self.mean)


@dataclass(frozen=True)
class NegativeBinomial(Whole):
    """Counts that vary more than a Poisson's: their variance is `mean + mean**2 / dispersion`."""

    mean: Any
    dispersion: Any

    def _check(self) -> None:
        _require(self.mean >= 0, "a negative binomial's mean must not be negative")
        _require(self.dispersion > 0, "a negative binomial's dispersion must be positive")

    def log_prob(self, value: Any) -> Any:
        size = self.dispersion
        of_zero = -size * math.log1p(self.mean / size)
        if value <= 0:
            return -math.inf if value < 0 else of_zero
        if self.mean <= 0:
            return -math.inf
        ways = math.lgamma(value + size) - math.lgamma(size) - math.lgamma(value + 1)
        return of_zero + ways + value * math.log(self.mean / (self.mean + size))

    def sample(self, rng: np.random.Generator) -> float:
        return rng.poisson(rng.gamma(self.dispersion, self.mean / self.dispersion))

    def _tails(self, value: Any) -> Tails:
        size, total = self.dispersion, self.mean + self.dispersion
        return _beta_tails(size, value + 1, size / total, self.mean / total)


@dataclass(frozen=True)
class DiscreteUniform(Whole):
    """Any whole number from `low` to `high`, both included, all equally likely."""

    low: Any
    high: Any

    def _check(self) -> None:
        _require(0 <= self.low <= self.high < math.inf, "it needs 0 <= low <= high")
        _require(self.low % 1 == 0 and self.high % 1 == 0, "low and high must be whole numbers")

    def log_prob(self, value: Any) -> Any:
        return -math.log(self.high - self.low + 1) if self.low <= value <= self.high else -math.inf

    def sample(self, rng: np.random.Generator) -> float:
        return int(rng.integers(int(self.low), int(self.high) + 1))

    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _tails(self, value: Any) -> Tails:
        below = np.minimum(
            np.maximum((value - self.low + 1) / (self.high - self.low + 1), 0.0), 1.0
        )
        return below, 1 - below


@dataclass(frozen=True)
class Normal(Continuous):
    """The normal distribution. `sd` is its standard deviation, not its variance."""

    mean: Any
    sd: Any
    _bounds = (-math.inf, math.inf)

    def _check(self) -> None:
        _require(self.sd > 0, "a normal's sd must be positive")

    def log_prob(self, value: Any) -> Any:
        z = (value - self.mean) / self.sd
        return -0.5 * z * z - math.log(self.sd * math.sqrt(2 * math.pi))

    def sample(self, rng: np.random.Generator) -> float:
        return rng.normal(self.mean, self.sd)

    def _tails(self, value: Any) -> Tails:
        z = (value - self.mean) / self.sd
        return special.ndtr(z), special.ndtr(-z)

    def _place(self) -> tuple[Any, Any, Any]:
        return self.mean, self.sd, self.sd


@dataclass(frozen=True)
class HalfNormal(Continuous):
    """The size of a normal whose mean is zero: the usual prior for a standard deviation."""

    sd: Any

    def _check(self) -> None:
        _require(self.sd > 0, "a half-normal's sd must be positive")

    def log_prob(self, value: Any) -> Any:
        return -math.inf if value < 0 else math.log(2) + Normal(0, self.sd).log_prob(value)

    def sample(self, rng: np.random.Generator) -> float:
        return abs(rng.normal(0, self.sd))

    def _tails(self, value: Any) -> Tails:
        z = value / (self.sd * math.sqrt(2))
        return math.erf(z), math.erfc(z)

    def _place(self) -> tuple[Any, Any, Any]:
        return math.log(self.sd), 1.0, 1.0


@dataclass(frozen=True)
class Exponential(Continuous):
    """The wait for an event that happens at a constant `rate`. Its mean is `1 / rate`."""

    rate: Any

    def _check(self) -> None:
        _require(self.rate > 0, "an exponential's rate must be positive")

    def log_prob(self, value: Any) -> Any:
        return -math.inf if value < 0 else math.log(self.rate) - self.rate * value

    def sample(self, rng: np.random.Generator) -> float:
        return rng.exponential(1 / self.rate)

    def _tails(self, value: Any) -> Tails:
        return -math.expm1(-self.rate * value), math.exp(-self.rate * value)

    def _place(self) -> tuple[Any, Any, Any]:
        return -math.log(self.rate), 1.0, 1.0


@dataclass(frozen=True)
class LogNormal(Continuous):
    """A positive number whose logarithm is normal with mean `mu` and sd `sigma`."""

    mu: Any
    sigma: Any

    def _check(self) -> None:
        _require(self.sigma > 0, "a log-normal's sigma must be positive")

    def log_prob(self, value: Any) -> Any:
        if value <= 0:
            return -math.inf
        return Normal(self.mu, self.sigma).log_prob(math.log(value)) - math.log(value)

    def sample(self, rng: np.random.Generator) -> float:
        return rng.lognormal(self.mu, self.sigma)

    def _tails(self, value: Any) -> Tails:
        return Normal(self.mu, self.sigma)._tails(math.log(value))

    def _place(self) -> tuple[Any, Any, Any]:
        return self.mu, self.sigma, self.sigma


@dataclass(frozen=True)
class Uniform(Continuous):
    """Any real number from `low` to `high`, all equally likely."""

    low: Any
    high: Any
    _bounds = (-math.inf, math.inf)

    def _check(self) -> None:
        _require(-math.inf < self.low < self.high < math.inf, "a uniform needs finite low < high")

    def log_prob(self, value: Any) -> Any:
        return -math.log(self.high - self.low) if self.low <= value <= self.high else -math.inf

    def sample(self, rng: np.random.Generator) -> float:
        return rng.uniform(self.low, self.high)

    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _tails(self, value: Any) -> Tails:
        below = np.minimum(np.maximum((value - self.low) / (self.high - self.low), 0.0), 1.0)
        return below, 1 - below

    def _place(self) -> tuple[Any, Any, Any]:
        return self.low, self.high - self.low, self.high - self.low


@dataclass(frozen=True)
class Beta(Continuous):
    """A number between 0 and 1, such as a probability. Its mean is `alpha / (alpha + beta)`."""

    alpha: Any
    beta: Any
    _bounds = (0.0, 1.0)

    def _check(self) -> None:
        _require(self.alpha > 0 and self.beta > 0, "a beta's alpha and beta must be positive")

    def log_prob(self, value: Any) -> Any:
        if not 0 < value < 1:
            return -math.inf
        a, b = self.alpha, self.beta
        area = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
        return (a - 1) * math.log(value) + (b - 1) * math.log1p(-value) - area

    def sample(self, rng: np.random.Generator) -> float:
        return rng.beta(self.alpha, self.beta)

    def _tails(self, value: Any) -> Tails:
        return _beta_tails(self.alpha, self.beta, value, 1 - value)

    def _place(self) -> tuple[Any, Any, Any]:
        a, b = self.alpha, self.beta
        middle = (1 / (a + 1) + 1 / (b + 1)) / 2
        return math.log((a + 1) / (b + 1)), _spread(a, middle), _spread(b, middle)


@dataclass(frozen=True)
class Gamma(Continuous):
    """A positive number with mean `shape / rate` and variance `shape / rate**2`."""

    shape: Any
    rate: Any

    def _check(self) -> None:
        _require(self.shape > 0 and self.rate > 0, "a gamma's shape and rate must be positive")

    def log_prob(self, value: Any) -> Any:
        if value <= 0:
            return -math.inf
        area = math.lgamma(self.shape) - self.shape * math.log(self.rate)
        return (self.shape - 1) * math.log(value) - self.rate * value - area

    def sample(self, rng: np.random.Generator) -> float:
        return rng.gamma(self.shape, 1 / self.rate)

    def _tails(self, value: Any) -> Tails:
        scaled = self.rate * value
        return special.gammainc(self.shape, scaled), special.gammaincc(self.shape, scaled)

    def _place(self) -> tuple[Any, Any, Any]:
        middle = 1 / (self.shape + 1) / 2
        return math.log((self.shape + 1) / self.rate), _spread(self.shape, middle), middle**0.5


def _spread(shape: Any, variance: Any) -> Any:
    """Of a logarithm whose tail falls as exp(-shape × distance), beyond a middle part."""
    return math.sqrt(1 + variance * shape * shape) / shape


def _beta_tails(a: Any, b: Any, x: Any, complement: Any) -> Tails:
    return special.betainc(a, b, x), special.betainc(b, a, complement)


class SciPyPrior(Distribution):
    """A continuous scipy.stats distribution, frozen or of the newer classes. It is not traced."""

    is_whole = False

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen

    def log_prob(self, value: Any) -> Any:
        return float(self.frozen.logpdf(value))

    def sample(self, rng: np.random.Generator) -> float:
        if hasattr(self.frozen, "rvs"):
            return float(self.frozen.rvs(random_state=rng))
        return float(self.frozen.sample(rng=rng))

    def describe(self) -> str:
        if not hasattr(self.frozen, "dist"):
            return str(self.frozen)
        named = (f"{name}={value}" for name, value in self.frozen.kwds.items())
        return f"{self.frozen.dist.name}({', '.join([*map(str, self.frozen.args), *named])})"


def as_prior(prior: Any) -> Distribution:
    """Check that `prior` can be a parameter's prior, and wrap it if it is SciPy's."""
    if is_whole(prior):
        raise InputError(NOT_CONTINUOUS)
    if isinstance(prior, Distribution):
        return prior
    if not (hasattr(prior, "logpdf") and hasattr(prior, "support")):
        raise InputError(
            f"{prior!r} is not a number, an abmda.Distribution or a scipy.stats distribution of "
            "one variable"
        )
    try:
        low, high = map(float, prior.support())
    except TypeError:
        low = high = math.nan
    if not low < high:
        raise InputError("the scipy.stats distribution needs valid arguments, as in gamma(2.0)")
    return SciPyPrior(prior)


def _closed(distribution: Distribution) -> Distribution:
    if is_open(distribution):
        raise InputError(
            f"the arguments of {distribution!r} must be numbers: only a parameter's prior takes a "
            "formula or a list"
        )
    return distribution


def log_prob(outcome: Any, value: Any) -> Any:
    """Score `value` under a Distribution, a `{value: probability}` or one certain value."""
    if isinstance(outcome, Distribution):
        return _closed(outcome).log_prob(value)
    if not isinstance(outcome, Mapping):
        return 0.0 if value == outcome else -math.inf
    total = sum(outcome.values())
    _require(1 - 1e-9 < total < 1 + 1e-9, "the probabilities must sum to 1")
    _require(all(p >= 0 for p in outcome.values()), "a probability must not be negative")
    for each, p in outcome.items():
        if value == each and p > 0:
            return math.log(p)
    return -math.inf


def draw(make_outcome: Callable[[], Any], rng: np.random.Generator) -> Any:
    """Call `make_outcome` with `random()` drawing from `rng`, and draw from what it gives."""
    token = draw_source.set(rng.random)
    try:
        outcome = make_outcome()
    finally:
        draw_source.reset(token)
    if isinstance(outcome, Distribution):
        return _closed(outcome).sample(rng)
    if isinstance(outcome, Mapping):
        cumulative = np.cumsum(list(outcome.values()))
        return list(outcome)[np.searchsorted(cumulative, rng.random() * cumulative[-1], "right")]
    return outcome
