"""The moves that only traits call for, and what the other moves must say when a node changes hands.

New values may not suit the actions below them: a wolf with less energy must starve sooner. So a
move that gives a held node new values does one of two things, by a toss. It passes them down and
keeps the actions, or it has the whole subtree act *anew*, each held node still seating its held
children.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage import forest, growth, values
from abmda._samplers.lineage.draws import below, uniform
from abmda._samplers.lineage.records import EXCHANGE, NONE, REDRAW, ROOT, Forest
from abmda._samplers.lineage.starts import draw_start, law_of, log_law, log_proposal, log_surprise
from abmda._samplers.lineage.values import place_of
from abmda._samplers.lineage.variants import only_with_traits


@only_with_traits
def will_seat(f: Forest, v: int, state: int) -> None:
    """The first head of the new piece is to have v, which does not hang from it, in this state."""
    f.traits.now.guest, f.traits.now.guest_state = v, state


@only_with_traits
def will_root(f: Forest, v: int) -> None:
    f.traits.now.rooted = v


@only_with_traits
def will_orphan(f: Forest, v: int, parent: int) -> None:
    f.traits.now.orphaned = v
    if parent == ROOT:
        f.now.log_ratio -= log_surprise(f, f.nodes[v].state, place_of(f, v))


@only_with_traits
def may_act_anew(f: Forest, v: int, site: int) -> None:
    """Call it last, since a piece grows in order of time.

    At a fixed `site` another tree comes or goes, which may be of another time, so nothing is done.
    """
    if (site == NONE or not forest.is_fixed(f, site)) and uniform(f) < f.tuning.anew:
        f.traits.now.anew_from = f.nodes[v].t
        growth.mark_action(f, v)


@only_with_traits
def may_go_deep(f: Forest, t: int) -> None:
    """The same toss, for the subtrees of the heads of time t."""
    if uniform(f) < f.tuning.anew:
        f.traits.now.anew_from = t


@only_with_traits
def redraw_roots(f: Forest) -> None:
    """Offer held roots another value of one trait. Free ones get theirs by being planted."""
    last = f.groups[f.layout.group_count - 1]
    roots = last.first_root + last.roots
    for _ in range(math.ceil(f.tuning.redraws * roots)):
        v = f.roots[below(f, roots)].node + 0
        if f.nodes[v].held:
            _redraw(f, v)


@inline_kernel
def _redraw(f: Forest, v: int) -> None:
    """From the law's histogram, with p / q in the ratio, or by a step of a random walk."""
    traits, state, k, seen = f.traits, f.nodes[v].state, 0, 0
    for j in range(traits.size):
        if traits.laws[law_of(f, state, j)].program >= 0:
            seen += 1
            k = j if below(f, seen) == 0 else k
    if seen == 0:
        return
    law, old = traits.laws[law_of(f, state, k)], traits.values[place_of(f, v) + k]
    growth.begin_move(f, REDRAW)
    f.now.work += 1
    if law.step > 0 and uniform(f) < 0.4:
        step = law.step * (2 * uniform(f) - 1) * math.exp(-4 * uniform(f))
        new = old + (math.copysign(1 + int(abs(step)), step) if law.is_whole else step)
    else:
        new = draw_start(f, state, k)
        f.now.log_ratio = log_proposal(f, state, k, old) - log_proposal(f, state, k, new)
    f.now.log_ratio += log_law(f, state, k, new) - log_law(f, state, k, old)
    if new == old or not f.now.log_ratio > -math.inf:
        return
    values.copy(f, v, traits.spare)
    traits.values[place_of(f, traits.spare) + k] = new
    may_act_anew(f, v, NONE)
    growth.take_out(f, NONE)
    values.pass_down(f, v, traits.spare)
    growth.settle(f, growth.grow(f, NONE, NONE), 1.0)


@kernel
def exchange(f: Forest, v: int, w: int) -> None:
    """Let two agents of one cell trade parents, and so what they inherit.

    Half the time their roots trade values too, so that a lasting trait stays with the future of
    each and the pasts take the change.
    """
    growth.begin_move(f, EXCHANGE)
    f.now.work += 1
    _trade_values(f, v, w)
    forest.trade_parents(f, v, w)
    first, second = _root_of(f, v), _root_of(f, w)
    if first != second and uniform(f) < 0.5:
        for k in range(f.traits.size):
            f.now.log_ratio += _log_trade(f, first, second, k)
        if f.now.log_ratio > -math.inf:
            _trade_values(f, first, second)
    if not growth.settle(f, True, 1.0):
        forest.trade_parents(f, v, w)


@inline_kernel
def _log_trade(f: Forest, v: int, w: int, k: int) -> float:
    """What the laws gain if two roots trade their values of one trait."""
    mine, theirs = f.traits.values[place_of(f, v) + k], f.traits.values[place_of(f, w) + k]
    here, there = f.nodes[v].state, f.nodes[w].state
    if mine == theirs or law_of(f, here, k) == law_of(f, there, k):
        return 0.0
    one, other = f.traits.laws[law_of(f, here, k)], f.traits.laws[law_of(f, there, k)]
    if min(one.program, other.program) < 0 or one.is_whole != other.is_whole:
        return -math.inf
    after = log_law(f, here, k, theirs) + log_law(f, there, k, mine)
    return after - log_law(f, here, k, mine) - log_law(f, there, k, theirs)


@kernel
def _trade_values(f: Forest, v: int, w: int) -> None:
    values.copy(f, v, f.traits.spare)
    values.pass_down(f, v, w)
    values.pass_down(f, w, f.traits.spare)


@inline_kernel
def _root_of(f: Forest, v: int) -> int:
    while f.nodes[v].parent != ROOT:
        v = f.nodes[v].parent + 0
    return v
