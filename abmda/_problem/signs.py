"""Refusing a weight that is negative where it must not be. A trial may never meet it."""

from collections.abc import Sequence

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.tables import timestep_probabilities
from abmda._tracing.instructions import ROUNDING, SUM_TOLERANCE
from abmda._tracing.timestep import TracedModel
from abmda._tracing.weighted import parameter_values

_MOST_TRIED = 40


def are_valid(probabilities: Floats) -> bool:
    return bool(abs(probabilities.sum() - 1) <= SUM_TOLERANCE and probabilities.min() >= -ROUNDING)


def check_signs(problem: Problem, traced: TracedModel, thetas: Sequence[Floats]) -> None:
    """Refuse a negative weight if, at every θ, one agent with it spoils valid probabilities."""
    signed = [k for k, each in enumerate(traced.sums) if each.weighting.domain.low < 0]
    if not signed or problem.traits:  # with traits, a chain reports it where it happens
        return
    first_cells = zip(*np.unique(problem.dynamics.program, return_index=True), strict=True)
    cell_of = {k: cell for program, cell in first_cells for k in traced.programs[program].sums}
    theta = parameter_values(thetas[0])
    suspects = []
    for k in cell_of.keys() & set(signed):
        weighting, slots = traced.sums[k]
        t, state = divmod(int(cell_of[k]), problem.states)
        others = _counted_states(problem, state, slots)
        weights = np.where(others < 0, 0, weighting.values(theta))
        if weights.min() < 0:
            suspects.append((weights.min(), k, t, state, others[weights.argmin()]))
    for weight, k, t, state, other in sorted(suspects)[:_MOST_TRIED]:
        alone, both = (np.bincount(x, minlength=problem.states) for x in ([state], [state, other]))
        arrays = problem.tape, problem.dynamics, t, state
        if are_valid(timestep_probabilities(*arrays, alone, thetas[0])) and not any(
            are_valid(timestep_probabilities(*arrays, both, each)) for each in thetas
        ):
            describe = problem.axes.describe
            cause = (
                f"for an agent with {describe(state)}, the weight of the count that includes "
                f"{describe(other)} is {weight:.6g}. One such agent makes the probabilities "
                "invalid, so the weight must not be negative"
            )
            raise InputError(traced.sums[k].weighting.line.says(cause))


def _counted_states(problem: Problem, state: int, slots: np.ndarray) -> np.ndarray:
    """A state that each slot counts. -1 for the agent's own label, which no other may have."""
    dynamics, shape = problem.dynamics, problem.axes.shape
    features = dynamics.slot_feature[dynamics.slot_start[state] + slots]
    states = dynamics.feature_state[dynamics.feature_start[features]]
    labels, own = np.transpose(np.unravel_index(states, shape)), np.unravel_index(state, shape)
    along = (labels != labels[0]).any(axis=0)
    return np.where((labels == own)[:, along].all(axis=1) & along.any(), -1, states)
