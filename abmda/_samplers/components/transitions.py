"""One step of a component: from each node, the probability of each next one before injections."""

from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints, inline_kernel, kernel
from abmda._problem.arrays import Tape
from abmda._problem.tables import run_timestep
from abmda._samplers.components.components import ComponentLaws
from abmda._samplers.components.nodes import Nodes
from abmda._samplers.stream import uniform


class Transitions(NamedTuple):
    needed: Ints  # [law]: the nodes that are filled in
    is_plain: Flags  # [law]: agents act alone, and none leaves more than two
    matrix: Floats  # [law, node, next node]
    valid: Floats  # [law, node]: 1, or 0 if some agent's probabilities are not valid
    probability: Floats  # [law, node, state, action]
    partial: Floats  # [agent, node]. These last three are scratch
    inputs: Floats
    registers: Floats


def new_transitions(tape: Tape, laws: ComponentLaws, needed: Ints, cap: int) -> Transitions:
    count, states, actions, _ = laws.results.shape
    size = needed.max()
    others = np.hstack(
        [laws.reads.reshape(count, -1), laws.results[..., 2:].reshape(count, -1) + 1]
    )
    return Transitions(
        needed=needed,
        is_plain=np.count_nonzero(others, axis=1) == 0,
        matrix=np.zeros((count, size, size)),
        valid=np.zeros((count, size)),
        probability=np.zeros((count, size, states, actions)),
        partial=np.zeros((cap + 1, size)),
        inputs=np.zeros(laws.reads.shape[2]),
        registers=np.zeros(tape.registers),
    )


@kernel
def fill_transitions(
    tape: Tape, laws: ComponentLaws, nodes: Nodes, transitions: Transitions, theta: Floats
) -> None:
    for law, size in enumerate(transitions.needed):
        matrix, interacts = transitions.matrix[law], False
        for weight in laws.reads[law].flat:
            interacts |= weight != 0
        matrix[0, 0] = transitions.valid[law, 0] = 1.0
        for node in range(1, size):
            last = _fill_probabilities(tape, laws, nodes, transitions, theta, law, node)
            if interacts:
                agents = _add_agents(laws, nodes, transitions, law, node, size)
                for after in range(size):
                    matrix[node, after] = transitions.partial[agents, after]
            else:  # the others act as they would without this agent
                chances, others = transitions.probability[law, node, last], nodes.fewer[last, node]
                _add_agent(
                    laws.results[law, last], nodes, chances, matrix[others], matrix[node], size
                )


@inline_kernel
def _fill_probabilities(
    tape: Tape,
    laws: ComponentLaws,
    nodes: Nodes,
    transitions: Transitions,
    theta: Floats,
    law: int,
    node: int,
) -> int:
    """Returns the node's last occupied state."""
    inputs, agents, last = transitions.inputs, nodes.agents[node], 0
    transitions.valid[law, node] = 1.0
    for state, program in enumerate(laws.program[law]):
        if agents[state] == 0:
            continue
        last = state
        for slot in range(len(inputs)):
            inputs[slot] = 0
            for other, n in enumerate(agents):
                inputs[slot] += laws.reads[law, state, slot, other] * n
        chances = transitions.probability[law, node, state]
        if program < 0 or not run_timestep(
            tape, program, inputs, theta, transitions.registers, chances
        ):
            transitions.valid[law, node] = 0.0
    return last


@kernel
def _add_agent(
    results: Ints, nodes: Nodes, chances: Floats, before: Floats, after: Floats, size: int
) -> None:
    """From the law of what some agents leave behind, that with one more agent's results."""
    for node in range(size):
        after[node] = 0.0
    for action, chance in enumerate(chances):
        for node in range(size if chance else 0):
            to = node
            for result in results[action]:
                to = nodes.more[result, to] if result >= 0 else to
            if to < size:
                after[to] += chance * before[node]


@kernel
def _add_agents(
    laws: ComponentLaws, nodes: Nodes, transitions: Transitions, law: int, node: int, size: int
) -> int:
    """Put in `partial[k]` the law of what the node's first k agents leave. Returns their number."""
    partial, k = transitions.partial, 0
    for after in range(size):
        partial[0, after] = after == 0
    for state, n in enumerate(nodes.agents[node]):
        chances = transitions.probability[law, node, state]
        for _ in range(n):
            _add_agent(laws.results[law, state], nodes, chances, partial[k], partial[k + 1], size)
            k += 1
    return k


@kernel
def draw_events(
    laws: ComponentLaws,
    nodes: Nodes,
    transitions: Transitions,
    transition: tuple[int, int, int],
    states: Ints,
    events: Ints,
    stream: Ints,
) -> None:
    """Add to `events` [S, A] the actions of the agents of `node`, given that they leave `after`."""
    law, node, after = transition
    k = _add_agents(laws, nodes, transitions, law, node, after + 1)
    for state in range(len(states) - 1, -1, -1):
        for _ in range(nodes.agents[node, state]):
            left = uniform(stream) * transitions.partial[k, after]
            k, chosen, chosen_rest = k - 1, 0, after
            for action, chance in enumerate(transitions.probability[law, node, state]):
                rest = after
                for result in laws.results[law, state, action]:
                    rest = nodes.fewer[result, rest] if result >= 0 and rest >= 0 else rest
                if left >= 0 and rest >= 0 and chance * transitions.partial[k, rest] > 0:
                    chosen, chosen_rest = action, rest
                    left -= chance * transitions.partial[k, rest]
            events[states[state], chosen] += 1
            after = chosen_rest
