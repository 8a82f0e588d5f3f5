"""The oracle's distributions. An argument is a number, or an array with one for each world."""

from operator import methodcaller

import numpy as np
from scipy import special, stats


class Exact:
    """A family of SciPy's with its arguments. Freezing one would cost more than using it."""

    def __init__(self, family, *shapes, **placing):
        self.family, self.shapes, self.placing = family, shapes, placing
        self.is_whole = isinstance(family, stats.rv_discrete)

    def log_prob(self, value):
        score = self.family.logpmf if self.is_whole else self.family.logpdf
        return score(value, *self.shapes, **self.placing)

    def cdf(self, value):
        return self.family.cdf(value, *self.shapes, **self.placing)

    def sample(self, rng, size):
        # abmda tests a model far longer if it can reach code that names `rvs`, as ours can here.
        return methodcaller("rvs", *self.shapes, **self.placing, size=size, random_state=rng)(
            self.family
        )


def poisson(mean):
    return Exact(stats.poisson, mean)


def binomial(n, chance):
    return Exact(stats.binom, n, chance)


def certain(value):
    return binomial(np.asarray(value).astype(int), 1.0)


def negative_binomial(mean, dispersion):
    return Exact(stats.nbinom, dispersion, dispersion / (dispersion + mean))


class Cut:
    """A continuous law, given that it lies between two ends."""

    is_whole = False

    def __init__(self, law, low, high):
        self.law, self.low, self.high = law, low, high
        self.below, self.within = law.cdf(low), law.cdf(high) - law.cdf(low)

    def log_prob(self, value):
        inside = self.low <= value <= self.high
        return self.law.log_prob(value) - np.log(self.within) + (0 if inside else -np.inf)

    def cdf(self, value):
        return np.clip((self.law.cdf(value) - self.below) / self.within, 0, 1)

    def sample(self, rng, size):
        level = self.below + self.within * rng.random(size)
        return self.law.family.ppf(level, *self.law.shapes, **self.law.placing)


class Finite:
    """One of 0, 1, 2, ..., with the given chances."""

    is_whole = True

    def __init__(self, chances):
        self.chances = chances

    def log_prob(self, value):
        return np.log(sum(chance * (k == value) for k, chance in enumerate(self.chances)))

    def cdf(self, value):
        return sum(chance * (k <= value) for k, chance in enumerate(self.chances))

    def sample(self, rng, size):
        level = rng.random(size)
        return sum(level > self.cdf(k) for k in range(len(self.chances) - 1))


class Independent:
    """A reading in several parts, each with its own law. A part that is None is summed over."""

    def __init__(self, laws):
        self.laws = laws

    def log_prob(self, parts):
        return sum(x.log_prob(k) for x, k in zip(self.laws, parts, strict=True) if k is not None)

    def sample(self, rng, size):
        return np.column_stack([law.sample(rng, size) for law in self.laws])


class Split:
    """How many of n fall into each class, when the rest fall into none."""

    def __init__(self, n, chances):
        self.n, self.chances = n, chances

    def log_prob(self, parts):
        seen = [(k, p) for k, p in zip(parts, self.chances, strict=True) if k is not None]
        rest = self.n - sum(k for k, _ in seen)
        classes = [*seen, (np.maximum(rest, 0), 1 - sum(p for _, p in seen))]
        terms = sum(special.xlogy(k, p) - special.gammaln(k + 1) for k, p in classes)
        return np.where(rest >= 0, special.gammaln(self.n + 1) + terms, -np.inf)

    def sample(self, rng, size):
        chances = [np.broadcast_to(p, size) for p in (*self.chances, 1 - sum(self.chances))]
        return rng.multinomial(self.n, np.column_stack(chances))[:, :-1]
