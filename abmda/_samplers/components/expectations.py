"""The mean of the tally given θ and the observations, by a backward pass.

Each *adjoint* is the derivative of the log evidence by a probability of the forward pass. Their
product is the posterior mean of how often that probability is used.
"""

import math

import numpy as np

from abmda._jit import Floats, kernel
from abmda._problem.problem import Problem
from abmda._samplers.components.components import ComponentLaws
from abmda._samplers.components.nodes import Nodes
from abmda._samplers.components.passes import ForwardPass, _inject
from abmda._samplers.components.transitions import Transitions, _add_agents
from abmda._samplers.theta.tally import Tally, join_tallies

_RARE = 1e-5  # a row with a smaller mean count is left out


def expected_tally(problem: Problem, done: ForwardPass) -> Tally:
    """After a forward pass in which nothing failed."""
    laws, _, nodes, transitions, terms, messages = done
    seen, of_matrix = np.zeros_like(terms.weight), np.zeros_like(transitions.matrix)
    acted, scratch = np.zeros_like(transitions.probability), np.zeros((2, of_matrix.shape[-1]))
    adjoints = np.zeros((2, messages.filtered.shape[1]))
    _pass_back(done, adjoints, seen, of_matrix)
    _count_actions(laws, nodes, transitions, of_matrix, scratch, acted)

    reads = problem.dynamics.reads_parameters[laws.program] & (laws.program >= 0)
    law, node, state = np.nonzero((acted.sum(axis=3) > _RARE) & reads[:, None])
    features = np.einsum("rso,ro->rs", laws.reads[law, state], nodes.agents[node], dtype=float)
    of_events = Tally(laws.program[law, state], features, acted[law, node, state])
    kind, n = np.nonzero((seen > _RARE) & problem.kinds.reads_parameters[:, None])
    counts = np.zeros((len(kind), problem.actions))
    counts[:, 0], inputs = seen[kind, n], np.column_stack([n, problem.kinds.data[kind]])
    return join_tallies(of_events, Tally(problem.kinds.program[kind], inputs, counts))


@kernel
def _pass_back(done: ForwardPass, adjoints: Floats, seen: Floats, of_matrix: Floats) -> None:
    """Fill the mean count of each kind at each n, and the adjoint of each transition."""
    components, nodes, transitions = done.components, done.nodes, done.transitions
    terms, messages = done.terms, done.messages
    times = len(messages.caps) // len(components.state)
    later, earlier = adjoints[0], adjoints[1]
    for stage in range(len(messages.caps) - 1, -1, -1):
        size = nodes.within[messages.caps[stage]]
        for node in range(size):
            later[node] = 1.0 if stage % times == times - 1 else later[node]
            chance = messages.filtered[stage, node] * later[node]
            for i in range(components.term_start[stage], components.term_start[stage + 1]):
                seen[components.term_kind[i], components.sums[components.term_sum[i], node]] += (
                    chance
                )
            later[node] *= messages.surprise[stage, node]

        first = components.site_start[stage]
        sites = components.site_start[stage + 1] - first
        _inject(components, nodes, terms, messages, stage, sites)
        for k in range(sites - 1, -1, -1):
            kind, more = (
                components.site_kind[first + k],
                nodes.more[components.site_state[first + k]],
            )
            scale = math.exp(terms.shift[kind])
            for node in range(size):
                earlier[node], to, n = 0.0, node, 0
                while to < size:
                    onward = scale * terms.weight[kind, n] * later[to]
                    earlier[node] += onward
                    seen[kind, n] += messages.scratch[k, node] * onward
                    to, n = more[to], n + 1
            later, earlier = earlier, later

        if stage % times:
            law = components.law[stage - 1]
            for node in range(nodes.within[messages.caps[stage - 1]]):
                earlier[node] = 0.0
                for after in range(size):
                    earlier[node] += transitions.matrix[law, node, after] * later[after]
                    of_matrix[law, node, after] += messages.filtered[stage - 1, node] * later[after]
            later, earlier = earlier, later


@kernel
def _count_actions(
    laws: ComponentLaws,
    nodes: Nodes,
    transitions: Transitions,
    of_matrix: Floats,
    scratch: Floats,
    acted: Floats,
) -> None:
    """Fill `acted` [law, node, state, action], by going back over each node's agents in turn."""
    later, earlier = scratch[0], scratch[1]
    for law, size in enumerate(transitions.needed):
        for node in range(1, size):
            visits = 0.0
            for after in range(size):
                later[after] = of_matrix[law, node, after]
                visits += later[after] * transitions.matrix[law, node, after]
            if not visits > _RARE:
                continue
            k = _add_agents(laws, nodes, transitions, law, node, size)
            for state in range(nodes.agents.shape[1] - 1, -1, -1):
                for _ in range(nodes.agents[node, state]):
                    k -= 1
                    for rest in range(size):
                        earlier[rest] = 0.0
                        for action, chance in enumerate(transitions.probability[law, node, state]):
                            to = rest
                            for result in laws.results[law, state, action]:
                                to = nodes.more[result, to] if result >= 0 else to
                            if to < size:
                                earlier[rest] += chance * later[to]
                                mean = transitions.partial[k, rest] * chance * later[to]
                                acted[law, node, state, action] += mean
                    later, earlier = earlier, later
