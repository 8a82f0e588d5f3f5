"""The order of the moves.

A *round* is a fixed sequence of moves, each of which leaves the softened weight invariant. The
rounds that end feasible form a chain on the posterior itself, and a sweep is a set number of them.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._jit.unchecked import refer_unchecked
from abmda._samplers.lineage import (
    genealogy,
    growth,
    inheritance,
    spine,
    stretches,
    trees,
    windows,
    worm,
)
from abmda._samplers.lineage.counts import count_violations
from abmda._samplers.lineage.draws import below
from abmda._samplers.lineage.records import (
    CROSS,
    DETACH,
    EXCHANGE,
    PLANT,
    REDRAW,
    REGROW,
    RELAY,
    REPIN,
    REPLANT,
    SHIFT,
    SPLICE,
    Forest,
)

HEADROOM = 4  # the capacity is at least this many times the nodes when a round starts


@kernel
def run_rounds(forest: Forest, feasible_rounds: int, most_work: int) -> bool:
    """True once `now.rounds_done` is `feasible_rounds`. Stops early for more time or capacity."""
    f = refer_unchecked(forest)
    now = f.now
    last_work = now.work + most_work
    while now.rounds_done < feasible_rounds:
        if now.work > last_work or HEADROOM * now.nodes > f.capacity:
            return False
        began = now.work
        _round(f)
        if now.orphans or now.violations:
            now.infeasible_rounds += 1
            now.infeasible_work += now.work - began
        else:
            now.infeasible_rounds = now.infeasible_work = 0
            now.rounds_done += 1
    now.rounds_done = 0
    return True


@kernel
def recount_violations(forest: Forest) -> None:
    f = refer_unchecked(forest)
    f.now.violations = count_violations(f)


@inline_kernel
def _round(f: Forest) -> None:
    now, log, moves = f.now, f.log, f.layout.moves
    began = now.work
    if f.layout.window_count == 1:
        _move_trees(f, 0)
    else:
        _move_windows(f)
    if moves & REPLANT:
        trees.replant(f)
    if moves & REDRAW:
        inheritance.redraw_roots(f)
    for _ in range(f.tuning.shifts if now.spine else 0):
        if moves & SHIFT:
            spine.shift(f, f.spine[below(f, now.spine)].node)
        if moves & CROSS:
            spine.cross(f, f.spine[below(f, now.spine)].node)
    for _ in range(int(f.tuning.splices * now.spine) if moves & SPLICE else 0):
        stretches.splice(f, f.spine[below(f, now.spine)].node)
    for _ in range(math.ceil(f.tuning.relays * now.spine) if moves & RELAY else 0):
        stretches.relay(f, f.spine[below(f, now.spine)].node)
    if moves & EXCHANGE and not now.orphans:
        genealogy.exchange_all(f)
    for factor in range(f.layout.observation_count):
        record = f.factors[factor]
        record.sum_of_n += record.n
        if record.most_pins and record.n > record.low and moves & REPIN and not now.orphans:
            genealogy.repin(f, factor)
            growth.note_gibbs_step(f, REPIN)
    _move_worms(f, f.tuning.worm_steps, 0, f.layout.state_count)
    now.work += 5 + f.layout.observation_count // 32
    log.work += now.work - began
    log.rounds += 1
    log.nodes += now.nodes
    log.spine += now.spine
    log.whole_rounds += now.orphans == 0
    log.violated_rounds += now.orphans == 0 and now.violations > 0


@inline_kernel
def _move_windows(f: Forest) -> None:
    layout, fetched = f.layout, 0
    for window in range(layout.window_count):
        first = max(layout.windows[window].first_state - layout.margin, 0)
        end = min(layout.windows[window + 1].first_state + layout.margin, layout.state_count)
        windows.fetch(f, fetched, end)
        fetched = end
        for _ in range(f.tuning.passes):
            _move_trees(f, window)
            _move_worms(f, f.tuning.window_steps, first, end)


@inline_kernel
def _move_trees(f: Forest, window: int) -> None:
    if f.layout.moves & PLANT:
        trees.plant_and_fell(f, window)
    if f.layout.moves & REGROW:
        trees.regrow_all(f, window)


@inline_kernel
def _move_worms(f: Forest, steps: int, first_state: int, end_state: int) -> None:
    if f.layout.moves & DETACH:
        began = f.now.work
        worm.run_worms(f, steps, first_state, end_state)
        f.log.worm_work += f.now.work - began
