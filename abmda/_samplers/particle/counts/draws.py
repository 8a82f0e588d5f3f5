"""Random numbers that are functions of a key and of a particle's column, and draws from them.

A key has 64 well-mixed bits. So one column's numbers are uniform, and independent from key to key,
which is all that an unbiased estimate of the evidence needs.
"""

import math

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._samplers.particle.counts.rows import Rows, row_range

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEW = 24  # agents, who are quicker to try one by one along the row than to count at once
_INVERTED = 20.0  # the mean up to which a binomial or a Poisson is drawn by inversion
_BINOMIAL_WORK = 35


@inline_kernel
def subkey(key: int, index: int) -> int:
    """SplitMix64's output number `index`."""
    z = np.uint64(key) + np.uint64(index + 1) * _GOLDEN
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ z >> np.uint64(31))  # type: ignore[return-value]


@inline_kernel
def stage_key(r: Rows, purpose: int) -> int:
    return subkey(subkey(r.now[0].seed, r.now[0].stage), purpose)


@inline_kernel
def uniform_at(key: int, index: int) -> float:
    """In [0, 1)."""
    return (subkey(key, index) & 2**53 - 1) * 2.0**-53


@kernel
def draw_binomials(r: Rows, key: int, trials: Ints, most: int, chances: Floats, left: Ints) -> None:
    """Share each particle's `trials`, of which there are at `most` so many, between
    `scratch.taken` and `left`.

    If there are several `chances`, `scratch.law` says which each particle has. A particle's draw
    does not depend on what the others hold.
    """
    law, threshold, taken, now = r.scratch.law, r.scratch.threshold, r.scratch.taken, r.now[0]
    least, most = row_range(trials) if most > 1 else (0, 1)
    passes = min(most, _FEW) if least <= _FEW else 0
    if passes:
        _set_thresholds(r, chances)
    mark, trial_key = r.scratch.mark, subkey(key, -2)
    for i in range(len(taken)):
        is_taken = _is_below(trial_key, mark[i], threshold[i]) & (trials[i] > 0)
        taken[i], left[i] = is_taken, trials[i] - is_taken
    now.work += 2 * r.row_work
    if most <= 1:
        return
    for trial in range(1, passes):
        trial_key = subkey(key, -2 - trial)
        for i in range(len(taken)):
            taken[i] += _is_below(trial_key, mark[i], threshold[i]) & (trials[i] > np.int32(trial))
    for i in range(len(taken) if most > _FEW else 0):
        if trials[i] > _FEW:
            chance = chances[law[i] if len(chances) > 1 else 0]
            taken[i] = binomial(subkey(key, now.column + i), trials[i], chance)
            now.work += _BINOMIAL_WORK
    for i in range(len(taken)):
        left[i] = trials[i] - taken[i]
    now.work += (2 + 2 * passes) * r.row_work


@inline_kernel
def _set_thresholds(r: Rows, chances: Floats) -> None:
    """Each particle's chance, in units of 2⁻³¹."""
    law, threshold, by_law = r.scratch.law, r.scratch.threshold, r.scratch.law_threshold
    for k in range(len(chances)):
        by_law[k] = np.uint32(chances[k] * 2.0**31)
    if len(chances) == 1:
        only = by_law[0]
        for i in range(len(threshold)):
            threshold[i] = only
    else:
        for i in range(len(threshold)):
            threshold[i] = by_law[law[i]]
    r.now[0].work += r.row_work * min(len(chances), 3)


@inline_kernel
def take_columns(r: Rows, first: int) -> None:
    """Have the particles take the random numbers of the columns from `first` on."""
    r.now[0].column = first
    for i in range(len(r.scratch.mark)):
        r.scratch.mark[i] = subkey(0, first + i) & 2**32 - 1


@inline_kernel
def _is_below(key: int, mark: int, threshold: int) -> bool:
    """A Bernoulli trial. Its 31 bits are a random linear function of the column's `mark`."""
    u32 = np.uint32
    return bool(u32(u32(mark * (key >> 32 | 1) + key) >> u32(1)) < u32(threshold))


@kernel
def binomial(key: int, n: int, chance: float) -> int:
    p = min(chance, 1 - chance)
    if p <= 0:
        k = 0
    elif n * p < _INVERTED:
        k, mass, odds = 0, math.exp(n * math.log1p(-p)), p / (1 - p)
        left = uniform_at(key, 0) - mass
        while left >= 0 and k < n and mass > 0:
            mass *= odds * (n - k) / (k + 1)
            k, left = k + 1, left - mass
    else:
        k = _by_rejection(key, n, p)
    return k if chance <= 0.5 else n - k


@kernel
def _by_rejection(key: int, n: int, p: float) -> int:
    """Hörmann's transformed rejection with a squeeze (BTRS), for p ≤ 1/2 and a mean over 10."""
    sd = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a, used = -0.0873 + 0.0248 * b + 0.01 * p, 0
    while True:
        u, v, used = uniform_at(key, used) - 0.5, uniform_at(key, used + 1), used + 2
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if not 0 <= k <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return int(k)
        mode = np.floor((n + 1) * p)
        ratio = math.lgamma(mode + 1) + math.lgamma(n - mode + 1) - math.lgamma(k + 1)
        ratio += (k - mode) * math.log(p / (1 - p)) - math.lgamma(n - k + 1)
        if math.log(v * (2.83 + 5.1 / b) * sd / (a / edge**2 + b)) <= ratio:
            return int(k)


@kernel
def poisson(key: int, mean: float) -> int:
    """By inversion, or for a large mean by Hörmann's transformed rejection (PTRS)."""
    if mean < _INVERTED:
        n, mass = 0, math.exp(-mean)
        left = uniform_at(key, 0) - mass
        while left >= 0 and mass > 0:
            mass *= mean / (n + 1)
            n, left = n + 1, left - mass
        return n
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, used = -0.059 + 0.02483 * b, 0
    while True:
        u, v, used = uniform_at(key, used) - 0.5, uniform_at(key, used + 1), used + 2
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(k)
        if k < 0 or (edge < 0.013 and v > edge):
            continue
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
        if math.log(hat) <= k * math.log(mean) - mean - math.lgamma(k + 1):
            return int(k)
