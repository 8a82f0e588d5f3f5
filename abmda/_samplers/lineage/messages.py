"""The guides of the proposals. They are never zero, and never change the target.

h(cell), passed backward, is the weight of one more agent there with all its descendants. α(cell),
passed forward, is the weight of a line that arrives there from an injection or from a pin. Both
assume that π is its average over the agents, and that each factor is at its usual count.

Let g be what one more agent in a cell c, or on its action a, gains from the observations: the ratio
L(n + 1) / L(n) of each that counts it. An action's weight, and the backward message, are

    w(c, a) = π(c, a) g(c, a) ∏ h(r) over the action's results r,
    h(c) = g(c) Σ w(c, a),    with h(c) = g(c) at the last time.

α starts at each site from the gain of one more injected agent. A pin demands a line whatever that
weighs, so m pins in a cell start m lines, which share out their actions by w. Each result r gains

    α(r) += (w(c, a) (α(c) g(c) + m(c) / Σ w(c, ·)) + m(c, a)) / h(r).

Dividing by h(r) takes r's own future out of w, and leaves that of its siblings in.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._jit.unchecked import refer_unchecked
from abmda._samplers.lineage.cells import guide_of, has_bit, program_of
from abmda._samplers.lineage.forest import is_fixed
from abmda._samplers.lineage.records import NONE, Forest
from abmda._samplers.lineage.rows import row_of
from abmda._samplers.lineage.weights import log_preference, log_terms, one_more

_LEAST, _MOST = 1e-30, 1e30
_MOST_PULL = 20.0  # a larger h would grow trees without end toward an observation that wants one
_LEAST_LOOSE_GUIDE = 0.3  # a pin that is left off must be able to get its agent back
# An agent that must exist, but whose line can hardly avoid the observations, would make α huge, and
# orphans would then outweigh the feasible forests. Such a line is *tight*, and α is held down.
_TIGHT = 0.02
_STEEP = math.log(8)  # an observation that gains this much from one more agent pins that agent
_MOST_EXTRA_PINS = 64
_LEAST_PREFERENCE = 0.05  # of a site, since its chance may rise when θ moves


@kernel
def pass_messages(forest: Forest) -> None:
    """From θ, the present forest and the log. Also says how many pins each observation wants."""
    f = refer_unchecked(forest)
    f.tuning.tight = 0
    _average_timesteps(f)
    for factor in range(f.layout.observation_count):
        _guide_observation(f, factor)
    for factor in range(f.layout.observation_count, f.layout.factor_count):
        record = f.factors[factor]
        n = max(min(record.n, record.high) - 1, record.low)
        log_ratio = max(one_more(f, factor, n, 0)[0], math.log(_LEAST))
        record.guide = min(math.exp(log_ratio), 4 * record.high / record.sites)
    _pass_backward(f)
    _weigh_sites(f)
    _pass_forward(f)


@kernel
def _average_timesteps(f: Forest) -> None:
    layout, actions = f.layout, f.layout.action_count
    for program in range(layout.program_count):
        cell = layout.examples[program]
        if cell == NONE:
            continue
        t, state = divmod(cell, layout.state_count)
        row = row_of(f, t, state, 1)
        reads = layout.states[state].first_slot < layout.states[state + 1].first_slot
        for action in range(actions):
            doubt = 0.3 / actions if reads else f.tuning.delta
            doubt *= layout.possible[program * actions + action]
            f.typical[program * actions + action] = f.probability[row + action] + doubt
    for v in range(f.now.used):
        node = f.nodes[v]
        if node.cell != NONE and node.t < layout.steps:
            row, program = row_of(f, node.t, node.state, 0), program_of(f, node.t, node.state)
            for action in range(actions):
                f.typical[program * actions + action] += f.probability[row + action]
    for program in range(layout.program_count):
        total = _LEAST
        for i in range(program * actions, (program + 1) * actions):
            total += f.typical[i]
        for i in range(program * actions, (program + 1) * actions):
            f.typical[i] = max(f.typical[i] / total, f.tuning.delta * layout.possible[i])


@kernel
def _guide_observation(f: Forest, factor: int) -> None:
    record = f.factors[factor]
    most = record.low
    while most < min(record.high, record.low + _MOST_EXTRA_PINS) and not (
        log_terms(f, factor, most + 1) - log_terms(f, factor, most) < _STEEP
    ):
        most += 1
    record.most_pins = most
    usual = max(record.sum_of_n / f.log.rounds if f.log.rounds else most, record.low)
    fewer, guide = int(usual), 0.0
    for n in range(fewer, math.ceil(usual) + 1):
        ratio = math.exp(one_more(f, factor, n, min(n, most))[0])
        guide += (1 - abs(n - usual)) * min(ratio, _MOST)
    record.guide = min(max(guide, _LEAST_LOOSE_GUIDE if most > record.low else _LEAST), _MOST_PULL)


@inline_kernel
def _weigh_typical_actions(f: Forest, t: int, state: int) -> float:
    """As `growth.weigh_actions` for a free agent, but with the average π."""
    layout, actions, total = f.layout, f.layout.action_count, 0.0
    for action in range(actions):
        weight, event = (
            f.typical[program_of(f, t, state) * actions + action],
            state * actions + action,
        )
        for i in range(layout.first_result[event], layout.first_result[event + 1]):
            weight *= f.cells[(t + 1) * layout.state_count + layout.results[i].state].h
        f.weights[action] = weight = weight * guide_of(f, t * layout.state_count + state, action)
        total += weight
    return max(total, _LEAST)


@kernel
def _pass_backward(f: Forest) -> None:
    layout = f.layout
    for t in range(layout.steps, -1, -1):
        for state in range(layout.state_count):
            cell = t * layout.state_count + state
            h = _weigh_typical_actions(f, t, state) if t < layout.steps else 1.0
            f.cells[cell].h = min(max(h * guide_of(f, cell, NONE), _LEAST), _MOST_PULL)
            f.alpha[cell] = 0.0


@kernel
def _weigh_sites(f: Forest) -> None:
    """Give the sites their masses, and start α from them."""
    for index in range(f.layout.group_count):
        group, total = f.groups[index], 0.0
        first, end = group.first_site, f.groups[index + 1].first_site
        fixed = first < end and is_fixed(f, first)
        for i in range(first, end):
            site = f.sites[i]
            site.mass = f.cells[site.cell].h * (1.0 if fixed else f.factors[site.factor].guide)
            site.mass *= max(math.exp(log_preference(f, i)), _LEAST_PREFERENCE)
            total += site.mass
        scale = 1.0 if fixed or total < f.capacity else f.capacity / total
        group.mass = 0.0
        for i in range(first, end):
            site, factor = f.sites[i], f.factors[f.sites[i].factor]
            site.mass *= scale
            site.mass_before = group.mass
            group.mass += site.mass
            free = min(group.free_roots + 1, factor.low) if group.roots else factor.low
            least = _TIGHT * (end - first)
            f.alpha[site.cell] += free / max(total, least) if fixed else factor.guide
            f.tuning.tight += fixed and i == first and free > 0 and total < least


@kernel
def _pass_forward(f: Forest) -> None:
    layout = f.layout
    for t in range(layout.steps + 1):
        for state in range(layout.state_count):
            cell = t * layout.state_count + state
            alpha = f.alpha[cell] = min(max(f.alpha[cell], _LEAST), _MOST)
            if t == layout.steps:
                continue
            total = _weigh_typical_actions(f, t, state)
            pinned = _pinned(f, cell, NONE)
            passing = alpha * guide_of(f, cell, NONE) + pinned / max(total, _TIGHT)
            f.tuning.tight += pinned > 0 and total < _TIGHT
            for action in range(layout.action_count):
                agents, pinned = f.weights[action] * passing, _pinned(f, cell, action)
                event = state * layout.action_count + action
                for i in range(layout.first_result[event], layout.first_result[event + 1]):
                    following = (t + 1) * layout.state_count + layout.results[i].state
                    h = f.cells[following].h
                    f.alpha[following] += agents / h + pinned / max(h, _TIGHT)


@inline_kernel
def _pinned(f: Forest, cell: int, action: int) -> float:
    """The pins to expect on an event, or with NONE in a cell, if they are spread evenly."""
    pins = 0.0
    if not has_bit(f.layout.agents_observed if action == NONE else f.layout.events_observed, cell):
        return pins
    for i in range(f.layout.first_link[cell], f.layout.first_link[cell + 1]):
        factor = f.layout.links[i].factor
        if f.layout.links[i].action == action:
            cells = f.factors[factor + 1].first_member - f.factors[factor].first_member
            pins = max(pins, f.factors[factor].most_pins / cells)
    return pins
