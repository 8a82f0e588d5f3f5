"""Distributions over an occupancy and θ, fitted to draws by least KL divergence.

A product of Poissons forgets that an agent is in one state or another, but not both. The grouped
family keeps such correlations: the total of a group of states has a Conway-Maxwell-Poisson
distribution, as narrow or wide as the draws', and its agents share the states multinomially. That
is the product of Poissons times `exp(a n + b log n!)` for each group's total n.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import digamma, gammaln, softmax

from abmda._jit import Flags, Floats, Ints
from abmda._model.axes import Axes
from abmda._problem.arrays import UNBOUNDED, Kinds, Sums, Tape
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._results.bands import GRID
from abmda._samplers.theta.scale import Scale
from abmda._sequential.methods.interface import Draws
from abmda._sequential.windows.window import InitialLaw
from abmda._tracing.instructions import Op

_SMOOTHING = 0.01  # the share of a group's fit that is Poisson, so that no total is ruled out
_PENALTY = 3.0  # log likelihood, over the effective draws, that a group must gain
_FEWEST = 0.1  # agents in a group, on average
_WIDEST = 0.9  # b. At 1 the total's tail is geometric
_MOST_LOG_FACTOR = 20.0  # in the far tail of a wide group, so that nothing overflows
_NEWTON_STEPS = 40
_SAMPLED_SDS = 20  # of a Poisson total, on each side of its mean


class FittedLaw(NamedTuple):
    rate: Floats  # [S]
    group: Ints  # [S]: a row of `shape`, or -1
    shape: Floats  # [group, 3]: a, b, and a constant
    centre: Floats  # of θ's Gaussian, on the unconstrained scale
    covariance: Floats

    def start(self, problem: Problem) -> InitialLaw:
        states, groups = np.flatnonzero(self.rate), len(self.shape)
        count = len(states) + groups
        data = np.zeros((count, 5 if groups else 1))
        data[: len(states), 0] = self.rate[states]
        if groups:
            data[len(states) :] = np.hstack([self.shape, [[1, _MOST_LOG_FACTOR]] * groups])
        programs = np.array([problem.poisson, len(problem.tape.entry)], np.int32)
        low, high = np.zeros(count, np.int32), np.full(count, UNBOUNDED, np.int32)
        kinds = Kinds(programs.repeat([len(states), groups]), data, low, high, low > 0)
        members = np.argsort(self.group, kind="stable")[(self.group < 0).sum() :]
        sums = Sums(starts(np.bincount(self.group[members])), members, np.zeros(groups, bool))
        return InitialLaw(_with_group_factor(problem.tape), states, kinds, sums)

    def sample(self, count: int, rng: np.random.Generator) -> sparse.csr_array:
        """[draw, S]: occupancies."""
        found = rng.poisson(self.rate, (count, len(self.rate))).astype(np.int32)
        for group, (a, b, constant) in enumerate(self.shape):
            rates = self.rate[self.group == group]
            mean = rates.sum()
            reach = _SAMPLED_SDS * np.sqrt(mean + 1)
            n = np.arange(int(max(mean - reach, 0)), int(mean + reach))
            factor = np.minimum(a * n + b * gammaln(n + 1) + constant, _MOST_LOG_FACTOR)
            totals = rng.choice(n, count, p=softmax(n * np.log(mean) - gammaln(n + 1) + factor))
            found[:, self.group == group] = rng.multinomial(totals, rates / mean)
        return sparse.csr_array(found)


def fit(
    problem: Problem, draws: Draws, reachable: Flags, ess: float, *, grouped: bool
) -> FittedLaw:
    """One more draw, spread evenly over the `reachable` states, keeps each of them possible."""
    count, sums = len(draws.theta), draws.occupancy.sum(axis=0, dtype=float)
    spread = reachable * max(sums.sum() / count, 1) / max(reachable.sum(), 1)
    rate = (sums + spread) / (count + 1)
    group, shape = np.full(len(rate), -1), np.zeros((0, 3))
    if grouped:
        group, shape = _best_groups(problem.axes, draws.occupancy, rate, _PENALTY / ess)
    free = Scale(problem.parameters).to_free(draws.theta)
    offsets = free - free.mean(axis=0)
    covariance = offsets.T @ offsets / count
    covariance += np.diag(np.diag(covariance) / count + 1e-300)
    return FittedLaw(rate, group, shape, free.mean(axis=0), covariance)


def _best_groups(
    axes: Axes, occupancy: sparse.csr_array, rate: Floats, penalty: float
) -> tuple[Ints, Floats]:
    """The disjoint blocks of states that gain most, from single states up to all of them."""
    group, gain_below = np.full(len(rate), -1), np.zeros(len(rate))
    shapes = np.zeros((0, 3))
    for block in _partitions(axes):
        mean = np.bincount(block, rate).astype(float)
        tried = np.flatnonzero(mean >= _FEWEST)
        members = sparse.csc_array((np.ones(len(block)), (np.arange(len(block)), block)))
        gain, shape = np.zeros(len(mean)), np.zeros((len(mean), 3))
        if len(tried):
            totals = (occupancy @ members[:, tried]).toarray()
            gain[tried], shape[tried] = _fit_totals(totals, mean[tried])
        wins = (gain - penalty > np.bincount(block, gain_below))[block]
        group[wins] = len(shapes) + block[wins]
        gain_below[wins] = ((gain - penalty) / np.bincount(block))[block[wins]]
        shapes = np.vstack([shapes, shape])
    group[rate == 0] = -1
    used = np.unique(group[group >= 0])
    return np.where(group < 0, -1, np.searchsorted(used, group)), shapes[used]


def _partitions(axes: Axes) -> Iterator[Ints]:
    """Each state's block, as blocks double: along a grid's axes in turn, then along the others."""
    lengths, sizes = np.array(axes.shape), np.ones(len(axes.shape), int)
    position = np.indices(axes.shape).reshape(len(sizes), -1)
    on_grid = np.isin(axes.names, GRID)
    while True:
        yield np.ravel_multi_index(tuple(position // sizes[:, None]), -(-lengths // sizes))
        if not len(growing := np.flatnonzero(sizes < lengths)):
            return
        grid = growing[on_grid[growing]]
        sizes[grid[sizes[grid].argmin()] if len(grid) else growing[-1]] *= 2


def _fit_totals(totals: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """For each column of `totals`: its gain in log likelihood over Poisson(mean), and its shape."""
    margin = np.ceil(2 * np.ptp(totals, axis=0) + 5 * np.sqrt(mean) + 5)
    low = (totals.min(axis=0) - margin).clip(0)
    counts = low + np.arange((totals.max(axis=0) + margin - low).max() + 1)[:, None]
    log_poisson = counts * np.log(mean) - mean - gammaln(counts + 1)
    slope, level = digamma(mean + 1), gammaln(mean + 1)

    def features(n: Floats) -> Floats:
        """[n, group, 2]: n and log n!, less their tangents at the mean, or Newton's steps fail."""
        return np.stack([n - mean, gammaln(n + 1) - level - slope * (n - mean)], axis=-1)

    grid, seen = features(counts), features(totals).mean(axis=0)
    wanted = (1 - _SMOOTHING) * seen + _SMOOTHING * (np.exp(log_poisson)[..., None] * grid).sum(0)

    def judged(weights: Floats) -> tuple[Floats, Floats, Floats]:
        logs = log_poisson + grid[..., 0] * weights[:, 0] + grid[..., 1] * weights[:, 1]
        most = logs.max(axis=0)
        log_total = most + np.log(np.exp(logs - most).sum(axis=0))
        return (weights * wanted).sum(axis=1) - log_total, np.exp(logs - log_total), log_total

    weights, size = np.zeros((len(mean), 2)), np.ones((len(mean), 1))
    score, chance, log_total = judged(weights)
    for _ in range(_NEWTON_STEPS):
        expected = np.einsum("ng,ngi->gi", chance, grid)
        curvature = np.einsum("ng,ngi,ngj->gij", chance, grid - expected, grid - expected)
        gradient = wanted - expected
        step = np.linalg.solve(curvature + 1e-12 * np.eye(2), gradient[..., None])[..., 0]
        if ((size * step * gradient).sum(axis=1) < 1e-4).all():
            break
        tried = np.minimum(weights + size * step, [np.inf, _WIDEST])
        better = (judged(tried)[0] > score)[:, None]
        weights, size = np.where(better, tried, weights), np.where(better, 1, size / 4)
        score, chance, log_total = judged(weights)
    linear, b = weights.T
    a = linear - b * slope
    shape = np.column_stack([a, b, -a * mean - b * level - log_total])
    return (weights * seen).sum(axis=1) - log_total, shape


def _with_group_factor(tape: Tape) -> Tape:
    """Add the program of `min(a n + b lgamma(n + one) + constant, most)`, all of them inputs."""
    n, a, b, constant, one, most = range(6)
    code = [(Op.INPUT, register, register, 0) for register in range(6)] + [
        (Op.MULTIPLY, a, a, n),
        (Op.ADD, n, n, one),
        (Op.LGAMMA, n, n, n),
        (Op.MULTIPLY, b, b, n),
        (Op.ADD, a, a, b),
        (Op.ADD, a, a, constant),
        (Op.MINIMUM, a, a, most),
        (Op.LOG_ADD_OUTPUT, 0, a, 0),
        (Op.STOP, 0, 0, 0),
    ]
    return tape._replace(
        code=np.vstack([tape.code, np.array(code, np.int32)]),
        entry=np.append(tape.entry, np.int32(len(tape.code))),
        first_constant=np.append(tape.first_constant, np.int32(0)),
        registers=max(tape.registers, 6),
    )
