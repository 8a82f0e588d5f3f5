"""The backward pass that estimates how much posterior weight lies beyond each cap.

The forward pass knows the probability of passing a cap. What is not known is how well the
observations, then and later, would be fitted from there. There are two estimates of that:

- as well as from the best node at the cap. This is too much only if the fit is falling at the cap
  and cannot rise again: agents act alone, and no likelihood or injection to come is irregular;
- otherwise, by the peak of each of the stage's likelihoods, and from the next stage on as well as
  from its best node, within its cap or beyond. Whatever the model does, it can do no better.

For one component, the forward pass gives the chance s(t) of first passing the cap at t (`spilt`),
and each node's likelihood over the evidence of that time, r(t, x) (`surprise`). Going backward,

    a(t, x) = r(t, x) f(t, x),    with f(T, x) = 1                       (`ahead` and `future`)
    f(t - 1, x) = Σ P(x → y) a(t, y) + P(x → past the cap) b(t)

where b(t), `beyond`, stands for a past the cap. The two estimates of it are

    b(t) = max a(t, x) over the nodes at the cap,    or else
    b(t) = the peak of r(t, ·) past the cap × max(a(t + 1, ·), b(t + 1)).

The weight that is left out, over that within the caps, is then Σ s(t) b(t), whose terms are `loss`.
So the log evidence is short by at most the log of 1 plus that sum.
"""

import math

from abmda._jit import Floats, inline_kernel, kernel
from abmda._samplers.components.components import Components
from abmda._samplers.components.nodes import Nodes
from abmda._samplers.components.passes import Messages
from abmda._samplers.components.tails import Tails, is_irregular, work_out
from abmda._samplers.components.terms import Terms
from abmda._samplers.components.transitions import Transitions

_MOST_BEYOND = 1e6  # more would drown what it is subtracted from
_LARGEST = 1e300
_ROUNDING = 1 + 1e-9


@kernel
def check_caps(
    components: Components,
    nodes: Nodes,
    transitions: Transitions,
    terms: Terms,
    messages: Messages,
    tails: Tails,
    trusting: bool,
) -> float:
    """Fill `loss` and `cut`. Returns the log of the whole evidence over the product of the scales.

    If no component has failed, that is how much the log evidence may be short. If `trusting`, it
    uses the first estimate throughout.
    """
    times, doubt = len(messages.caps) // len(components.state), 0.0
    future, ahead = messages.scratch[0], messages.scratch[1]
    for component in range(len(components.state)):
        lost, log_lost, is_plain, best, log_beyond = 0.0, -math.inf, True, 1.0, -math.inf
        for t in range(times - 1, -1, -1):
            stage = component * times + t
            cap, surprise, spilt = (
                messages.caps[stage],
                messages.surprise[stage],
                messages.spilt[stage],
            )
            best_next, log_beyond_next = best, log_beyond
            best, beyond, log_beyond = 0.0, 0.0, -math.inf
            for node in range(nodes.within[cap]):
                ahead[node] = min(surprise[node] * (future[node] if t < times - 1 else 1), _LARGEST)
                best = max(best, ahead[node])
            is_regular, may_rise = _shapes(components, tails, stage, cap)
            if cap < components.high[stage]:
                beyond, falls = _at_cap(nodes, ahead, cap)
                falls &= is_plain and not may_rise and log_beyond_next < math.log(_MOST_BEYOND)
                if falls or trusting:
                    lost += spilt * beyond
                else:
                    now, falls = _at_cap(nodes, surprise, cap)
                    log_beyond = math.log(now)
                    if may_rise or not falls:
                        peaks = _log_peaks(components, tails, stage) - messages.log_scale[stage]
                        log_beyond = max(log_beyond, peaks)
                    log_beyond += max(math.log(best_next), log_beyond_next)
                    log_lost = _log_add(log_lost, math.log(spilt) + log_beyond)
                    beyond = min(math.exp(log_beyond), _LARGEST)
            messages.loss[stage] = math.inf if messages.failed[component] else spilt * beyond
            if t > 0:
                _step_back(components, nodes, transitions, terms, messages, stage, beyond)
                is_plain &= is_regular and transitions.is_plain[components.law[stage - 1]]
        within = math.log(lost) if messages.failed[component] else math.log1p(lost)
        doubt += _log_add(within, log_lost)
    return doubt


@inline_kernel
def _log_add(a: float, b: float) -> float:
    if min(a, b) == -math.inf:
        return max(a, b)
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@inline_kernel
def _at_cap(nodes: Nodes, fit: Floats, cap: int) -> tuple[float, bool]:
    """The best fit of a node at the cap, and whether it has stopped rising by then."""
    at = below = 0.0
    for node in range(nodes.within[cap - 1], nodes.within[cap]):
        at = max(at, fit[node])
    first = nodes.within[cap - 2] if cap > 1 and at > 0 else 0
    for node in range(first, nodes.within[cap - 1]):
        below = max(below, fit[node])
    return at, below > 0 and at <= below * _ROUNDING


@inline_kernel
def _shapes(components: Components, tails: Tails, stage: int, cap: int) -> tuple[bool, bool]:
    """Are all of a stage's kinds regular? Does an irregular likelihood rise past the cap?"""
    is_regular, may_rise = True, False
    for i in range(components.site_start[stage], components.site_start[stage + 1]):
        is_regular &= not is_irregular(tails, components.site_kind[i])
    for i in range(components.term_start[stage], components.term_start[stage + 1]):
        kind = components.term_kind[i]
        if is_irregular(tails, kind):
            work_out(tails, kind)
            is_regular, may_rise = False, may_rise or tails.last_rise[kind] > cap
    return is_regular, may_rise


@inline_kernel
def _log_peaks(components: Components, tails: Tails, stage: int) -> float:
    total = 0.0
    for i in range(components.term_start[stage], components.term_start[stage + 1]):
        work_out(tails, components.term_kind[i])
        total += tails.peak[components.term_kind[i]]
    return total


@inline_kernel
def _step_back(
    components: Components,
    nodes: Nodes,
    transitions: Transitions,
    terms: Terms,
    messages: Messages,
    stage: int,
    beyond: float,
) -> None:
    """From the fit `ahead` of each node of a stage, the `future` of each node of the one before."""
    future, ahead = messages.scratch[0], messages.scratch[1]
    size, beyond = nodes.within[messages.caps[stage]], min(beyond, _MOST_BEYOND)
    for node in range(size):  # with `beyond` taken off, whatever passes the cap counts for zero
        ahead[node] -= beyond
    for i in range(components.site_start[stage], components.site_start[stage + 1]):
        kind, more = components.site_kind[i], nodes.more[components.site_state[i]]
        scale = math.exp(terms.shift[kind]) if terms.shift[kind] else 1.0
        for node in range(size):
            to, n, total = node, 0, 0.0
            while to < size:
                total += terms.weight[kind, n] * ahead[to]
                to, n = to + 1 if len(nodes.more) == 1 else more[to], n + 1
            ahead[node] = total * scale
    law, invalid, best = components.law[stage - 1], 0.0, 1.0
    for node in range(nodes.within[messages.caps[stage - 1]]):
        total, row = beyond * transitions.valid[law, node], transitions.matrix[law, node]
        for after in range(size):
            total += row[after] * ahead[after]
        future[node] = max(total, 0.0)
        invalid += messages.filtered[stage - 1, node] * (1 - transitions.valid[law, node])
        best = max(best, total)
    messages.cut[stage - 1] = invalid * best
