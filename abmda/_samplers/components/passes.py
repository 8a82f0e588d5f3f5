"""The passes over the stages that sum forward and draw backward."""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints, inline_kernel, kernel
from abmda._problem.arrays import Trajectory
from abmda._samplers.components.components import ComponentLaws, Components
from abmda._samplers.components.nodes import Nodes
from abmda._samplers.components.terms import Terms
from abmda._samplers.components.transitions import Transitions, draw_events
from abmda._samplers.stream import uniform

_RESOLVED = 1e-13  # a smaller probability of passing a cap is lost in rounding
_SMALL = 1e-50
_LEAST_EVIDENCE = 1e-250  # dividing by less could overflow


class Messages(NamedTuple):
    caps: Ints  # [stage]
    stepped: Floats  # [stage, node]: P(node before injections | earlier observations)
    filtered: Floats  # [stage, node]: P(node | observations so far)
    surprise: Floats  # [stage, node]: filtered over predicted, even where predicted is zero
    spilt: Floats  # [stage]: P(past the cap | earlier observations)
    log_scale: Floats  # [stage]: the log of the likelihood over `surprise`
    failed: Flags  # [component]: nothing within its caps fits
    loss: Floats  # [stage]: the posterior weight past the cap, over that within
    cut: Floats  # [stage]: the posterior weight of the nodes whose probabilities are not valid
    scratch: Floats  # [row, node]


class ForwardPass(NamedTuple):
    """All that a pass backward reads."""

    laws: ComponentLaws
    components: Components
    nodes: Nodes
    transitions: Transitions
    terms: Terms
    messages: Messages


def new_messages(components: Components, nodes: Nodes, caps: Ints) -> Messages:
    size, rows = nodes.within[caps.max()], np.diff(components.site_start).max() + 3
    stepped, filtered, surprise = np.zeros((3, len(caps), size))
    spilt, log_scale, loss, cut = np.zeros((4, len(caps)))
    failed, scratch = np.zeros(len(components.state), bool), np.zeros((rows, size))
    return Messages(caps, stepped, filtered, surprise, spilt, log_scale, failed, loss, cut, scratch)


@kernel
def sum_forward(
    components: Components, nodes: Nodes, transitions: Transitions, terms: Terms, messages: Messages
) -> float:
    """The sum of `log_scale`: log P(observations, every stage within its cap), unless one failed.

    A component that fails goes on from all nodes alike, so that what passed its caps can be judged.
    """
    times, total = len(messages.caps) // len(components.state), 0.0
    for component in range(len(components.state)):
        first, failed = component * times, False
        for stage in range(first, first + times):
            size = nodes.within[messages.caps[stage]]
            alive = _step(components, nodes, transitions, messages, stage, stage == first)
            sites = components.site_start[stage + 1] - components.site_start[stage]
            _inject(components, nodes, terms, messages, stage, sites)
            predicted = messages.scratch[sites]
            filtered, surprise = messages.filtered[stage], messages.surprise[stage]
            shift, evidence = _observe(components, terms, stage, surprise, size), 0.0
            for node in range(size):
                alive -= predicted[node]
                evidence += predicted[node] * surprise[node]
            if alive < _RESOLVED:  # so far out in a tail, less lies beyond the cap than at it
                alive = 0.0
                for node in range(nodes.within[max(messages.caps[stage] - 2, 0)], size):
                    alive = min(alive + predicted[node], _RESOLVED)
            for i in range(components.site_start[stage], components.site_start[stage + 1]):
                alive *= terms.valid[components.site_kind[i]]
            messages.spilt[stage] = 0.0 if failed else alive
            if not evidence > _LEAST_EVIDENCE:
                failed, evidence = True, 0.0
                for node in range(size):
                    predicted[node] = 1 / size
                    evidence += surprise[node] / size
                evidence = evidence if evidence > _LEAST_EVIDENCE else 1.0
            scale = 1 / evidence
            for node in range(size):
                surprise[node] *= scale
                filtered[node] = predicted[node] * surprise[node]
            messages.log_scale[stage] = shift + math.log(evidence)
            total += messages.log_scale[stage]
        messages.failed[component] = failed
    return total


@inline_kernel
def _step(
    components: Components,
    nodes: Nodes,
    transitions: Transitions,
    messages: Messages,
    stage: int,
    is_first: bool,
) -> float:
    """Fill `stepped`. Returns the probability that the step was valid."""
    size, stepped = nodes.within[messages.caps[stage]], messages.stepped[stage]
    for node in range(size):
        stepped[node] = 0.0
    if is_first:
        stepped[0] = 1.0
        return 1.0
    law, valid = components.law[stage - 1], 0.0
    for node in range(nodes.within[messages.caps[stage - 1]]):
        weight = messages.filtered[stage - 1, node]
        if weight > 0:
            valid += weight * transitions.valid[law, node]
            row = transitions.matrix[law, node]
            for after in range(size):
                stepped[after] += weight * row[after]
    return valid


@inline_kernel
def _inject(
    components: Components, nodes: Nodes, terms: Terms, messages: Messages, stage: int, sites: int
) -> None:
    """Put in `scratch[k]` the law of the node after k of the stage's injections, up to `sites`."""
    size = nodes.within[messages.caps[stage]]
    for node in range(size):
        messages.scratch[0, node] = messages.stepped[stage, node]
    for k in range(sites):
        i, before, after = (
            components.site_start[stage] + k,
            messages.scratch[k],
            messages.scratch[k + 1],
        )
        kind, more = components.site_kind[i], nodes.more[components.site_state[i]]
        chance = terms.weight[kind]
        scale = math.exp(terms.shift[kind]) if terms.shift[kind] else 1.0
        for node in range(size):
            after[node] = 0.0
        for node in range(size):
            weight = before[node] * scale
            if len(nodes.more) == 1:  # the node is the count
                rest = after[node:size]
                for n in range(len(rest)):
                    rest[n] += weight * chance[n]
                continue
            to, n = node, 0
            while to < size:
                after[to] += weight * chance[n]
                to, n = more[to], n + 1


@inline_kernel
def _observe(components: Components, terms: Terms, stage: int, result: Floats, size: int) -> float:
    """The likelihood of each node is `result` times the exponential of what is returned."""
    shift = 0.0
    for node in range(size):
        result[node] = 1.0
    for i in range(components.term_start[stage], components.term_start[stage + 1]):
        kind, value, total = components.term_kind[i], components.sums[components.term_sum[i]], 0.0
        for node in range(size):
            result[node] *= terms.weight[kind, np.uint32(value[node])]
            total += result[node]
        shift += terms.shift[kind]
        if total > 0 and not _SMALL < total < 1 / _SMALL:
            shift += math.log(total)
            for node in range(size):
                result[node] /= total
    return shift


@kernel
def draw_backward(done: ForwardPass, trajectory: Trajectory, occupancy: Ints, stream: Ints) -> None:
    """The trajectory's events must be zero."""
    components, nodes, transitions = done.components, done.nodes, done.transitions
    terms, messages = done.terms, done.messages
    times, odds = len(occupancy), messages.scratch[len(messages.scratch) - 1]
    for component, states in enumerate(components.state):
        stage = (component + 1) * times - 1
        node = _pick(messages.filtered[stage], nodes.within[messages.caps[stage]], stream)
        for t in range(times - 1, -1, -1):
            for local, state in enumerate(states):
                if state >= 0:
                    occupancy[t, state] = nodes.agents[node, local]
            first = components.site_start[stage]
            for i in range(components.site_start[stage + 1] - 1, first - 1, -1):
                _inject(components, nodes, terms, messages, stage, i - first)
                before = messages.scratch[i - first]
                fewer, rest, n = nodes.fewer[components.site_state[i]], node, 0
                while rest >= 0:
                    odds[n] = before[rest] * terms.weight[components.site_kind[i], n]
                    rest, n = fewer[rest], n + 1
                trajectory.injected[components.site[i]] = arrivals = _pick(odds, n, stream)
                for _ in range(arrivals):
                    node = fewer[node]
            if t > 0:
                stage, after = stage - 1, node
                law, size = components.law[stage], nodes.within[messages.caps[stage]]
                for node in range(size):
                    odds[node] = (
                        messages.filtered[stage, node] * transitions.matrix[law, node, after]
                    )
                node, events = _pick(odds, size, stream), trajectory.events[t - 1]
                draw_events(
                    done.laws, nodes, transitions, (law, node, after), states, events, stream
                )


@inline_kernel
def _pick(odds: Floats, size: int, stream: Ints) -> int:
    total, chosen = 0.0, 0
    for i in range(size):
        total += odds[i]
    left = uniform(stream) * total
    for i in range(size):
        if odds[i] > 0:
            chosen, left = i, left - odds[i]
            if left < 0:
                break
    return chosen
