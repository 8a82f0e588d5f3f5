"""Whether simulations from the prior found a region of real weight that no chain has visited.

R̂ compares the chains with each other, so it cannot show a mode that all of them miss. Each chain
keeps the simulations that it drew its start from, and the range of its draws, in θ and in the
numbers that warm-up watches. A *region* is all that lies well outside every chain's range of one
such number.

The sum of the simulations' likelihoods L within a region estimates its share of the evidence, with
no bias. The same sum over where the chains have been is far too small when the observations are
many, so that is bounded from the chains' own draws. For any level l,

    evidence = P(L ≥ l under the prior) / mean over the posterior of [1 / L where L ≥ l],

and the probability is at most the share of the simulations that reach l, had three more done so.
Where rare events are forced, the same holds with the simulations' own law and their weights.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import logsumexp

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.interface import State
from abmda._samplers.simulator import Simulations
from abmda._samplers.states import Stateful, part
from abmda._samplers.theta.scale import Scale
from abmda._samplers.warm_up import WATCHED

_KEPT = 256  # simulations
_FEWEST_DRAWS, _KEPT_DRAWS = 50, 256
_HOPELESS = 10.0  # simulations whose log likelihood is this far below all draws' can show nothing
_MARGIN = 0.25  # of a range, on each side
_UNSEEN = 3
_HEAVIEST = 1e300  # stands for the infinite log weight of what cannot be simulated
_LUCK = 50  # a region's heaviest simulation may be a fluke, so it counts this many times less
_REAL_SHARE = 0.05
_SAVED = ("numbers", "log_weights", "stands_for", "ranges", "drawn")


class Survey(Stateful):
    numbers: Floats  # [simulation, number]
    log_weights: Floats
    stands_for: Floats  # how many simulations each that is kept does
    ranges: Floats  # [least or greatest, number]: of the chain's draws
    drawn: Floats  # the log likelihoods of its first draws

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._close()

    @property
    def is_open(self) -> bool:
        return len(self.log_weights) > 0

    def adopt(self, simulations: Simulations) -> None:
        """Keep a sample of them whose weighted sums have no bias, by systematic resampling."""
        self._close()
        fits = np.flatnonzero(simulations.log_weights > -np.inf)
        if not len(fits):
            return
        logs = simulations.log_weights[fits]
        chance = np.ones(len(fits))
        if len(fits) > _KEPT:
            chance = (_KEPT * np.exp(logs - logsumexp(logs))).clip(max=1)
        # The simulations are in random order already, so any offset will do.
        kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        free = Scale(self._problem.parameters).to_free(simulations.thetas[fits[kept]])
        self.numbers = np.hstack([free, simulations.summaries[fits[kept]]])
        self.log_weights, self.stands_for = logs[kept], 1 / chance[kept]
        self.ranges = np.array([[np.inf], [-np.inf]]).repeat(self.numbers.shape[1], axis=1)

    def visit(self, numbers: Floats, log_weight: Callable[[], float]) -> None:
        np.minimum(self.ranges[0], numbers, out=self.ranges[0])
        np.maximum(self.ranges[1], numbers, out=self.ranges[1])
        if len(self.drawn) < _KEPT_DRAWS:
            self.drawn = np.append(self.drawn, min(log_weight(), _HEAVIEST))
        if len(self.drawn) == _FEWEST_DRAWS:
            total = logsumexp(self.log_weights, b=self.stands_for)
            if total < self.drawn.min() - _HOPELESS:
                self._close()

    def _close(self) -> None:
        self.numbers, self.ranges = np.zeros((0, 0)), np.zeros((2, 0))
        self.log_weights = self.stands_for = self.drawn = np.zeros(0)


def missed_region(problem: Problem, states: Sequence[State]) -> str:
    """From each chain's state: a warning that the run has not converged, or nothing."""
    surveys = [part("survey", each) for each in states]
    surveys = [each for each in surveys if len(each.get("drawn", ())) >= _FEWEST_DRAWS]
    if not surveys:
        return ""
    numbers, logs, stands_for, _, drawn = (np.concatenate([s[k] for s in surveys]) for k in _SAVED)
    low, high = np.stack([each["ranges"] for each in surveys], axis=1)[:, :, None]
    margin = _MARGIN * (high - low)
    outside = ((numbers < low - margin) | (numbers > high + margin)).all(axis=0)

    level, within = np.median(drawn), ~outside.any(axis=1)
    log_each = math.log(len(drawn)) - logsumexp(-drawn[drawn >= level])
    log_bound = log_each + math.log(stands_for[within & (logs >= level)].sum() + _UNSEEN)
    top = max(log_bound, logs.max())
    weights = stands_for * np.exp(logs - top)
    visited = max(math.exp(log_bound - top), weights[within].sum())
    by_number = weights[:, None] * outside
    missed = by_number.sum(axis=0) - by_number.max(axis=0) * (1 - 1 / _LUCK)
    if not missed.max() > _REAL_SHARE * (missed.max() + visited):
        return ""

    # A parameter or a statistic says more than the other numbers, so it is named if it will do.
    count, names = len(problem.parameters), [each.name for each in problem.parameters]
    names += [*WATCHED, *problem.statistic_names]
    favour = np.where(np.isin(np.arange(len(missed)) - count, range(len(WATCHED))), 1, 2)
    column = int(np.argmax(missed * favour))
    values = np.array(
        [
            low[..., column].min(),
            high[..., column].max(),
            numbers[by_number[:, column].argmax(), column],
        ]
    )
    if column < count:
        values = Scale(problem.parameters[column : column + 1]).to_theta(values[:, None]).ravel()
    total = by_number[:, column].sum()
    return (
        f"the chains have missed a part of the posterior. They kept {names[column]} from "
        f"{values[0]:.4g} to {values[1]:.4g}, but simulations from the prior also fit the "
        f"observations at {values[2]:.4g}, and by them about {total / (total + visited):.0%} of "
        "the weight is where no chain has been. Use more --chains"
        + ", or try another --sampler"
        * (not problem.traits)
    )
