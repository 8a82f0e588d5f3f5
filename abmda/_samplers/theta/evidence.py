"""The model's *evidence*, or marginal likelihood: P(readings), with θ and the agents summed out.

A chain's independence proposals are a sample from the approximation q. So the mean of their
importance weights, prior × P(readings | θ) / q, estimates the evidence. That has no bias, and takes
no more work.
"""

import math
from collections.abc import Sequence

import numpy as np

from abmda._jit import Floats
from abmda._model.distributions import Uniform
from abmda._problem.problem import Problem
from abmda._problem.simulation import share_cut_off
from abmda._samplers.states import State, Stateful

_KEY = "mean_weight.sums"
_FEWEST = 50  # effective weights, below which their error says little
_PRIOR_DRAWS = (100, 2000)  # to see whether any of the priors' weight is cut off, and how much


class MeanWeight(Stateful):
    """Of the proposals since warm-up. Its owner stores it under the name `mean_weight`."""

    sums: Floats  # the logarithms of the sums of the weights to the powers 0, 1 and 2

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.sums = np.full(3, -math.inf)

    def note(self, log_weight: float) -> None:
        self.sums = np.logaddexp(self.sums, [0.0, log_weight, 2 * log_weight])


def evidence_of(problem: Problem, states: Sequence[State]) -> dict[str, float]:
    """Its `log` and that log's standard `error`. It is empty if the chains cannot say.

    A Fermionic prior is conditioned on a chance that no sampler works out, so it has none.
    """
    found = [sums for state in states for key, sums in state.items() if key.endswith(_KEY)]
    count, total, squares = np.logaddexp.reduce([np.full(3, -math.inf), *found]).tolist()
    if problem.fermionic or total == -math.inf or 2 * total - squares < math.log(_FEWEST):
        return {}
    if (prior := _prior_mass(problem)) is None:
        return {}
    variance = max(math.exp(squares - 2 * total) - math.exp(-count), 0.0)
    return {"log": total - count - prior[0], "error": math.sqrt(variance + prior[1])}


def _prior_mass(problem: Problem) -> tuple[float, float] | None:
    """The log of the integral of the chains' prior density, and the variance of that estimate.

    That density is not scaled up for what the bounds and invalid probabilities cut off, and its
    Jacobian leaves out the width between two bounds.
    """
    rng, log_mass = np.random.default_rng(0), 0.0
    for _, prior, low, high in problem.parameters:
        if type(prior) is Uniform:  # which `share_cut_off` draws within the bounds
            log_mass += math.log((high - low) / (prior.high - prior.low))
        if math.isfinite(high - low):
            log_mass -= math.log(high - low)
    if not share_cut_off(problem, rng, _PRIOR_DRAWS[0]):
        return log_mass, 0.0
    kept = round(_PRIOR_DRAWS[1] * (1 - share_cut_off(problem, rng, _PRIOR_DRAWS[1])))
    if kept < _FEWEST:
        return None
    return log_mass + math.log(kept / _PRIOR_DRAWS[1]), 1 / kept - 1 / _PRIOR_DRAWS[1]
