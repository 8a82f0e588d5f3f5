"""The order of the moves.

A *round* is a fixed sequence of moves, each of which leaves the softened weight invariant. The
rounds that end feasible form a chain on the posterior itself, and a sweep is a set number of them.
"""

import math

from abmda._jit import kernel
from abmda._samplers.lineage import genealogy, trees, worm
from abmda._samplers.lineage.counts import count_violations
from abmda._samplers.lineage.draws import below
from abmda._samplers.lineage.records import DETACH, EXCHANGE, REGROW, REPIN, SHIFT, Forest
from abmda._samplers.lineage.reference import inline_part, refer_to

HEADROOM = 4  # the capacity is at least this many times the nodes when a round starts


@kernel
def run_rounds(forest: Forest, feasible_rounds: int, most_work: int) -> bool:
    """True once `now.rounds_done` is `feasible_rounds`. Stops early for more time or capacity."""
    f = refer_to(forest)
    now = f.now
    last_work = now.work + most_work
    while now.rounds_done < feasible_rounds:
        if now.work > last_work or HEADROOM * now.nodes > f.capacity:
            return False
        _round(f)
        if now.orphans or now.violations:
            now.rounds_astray += 1
            if now.rounds_astray >= f.tuning.patience:
                _call_back(f)
        else:
            now.rounds_astray = 0
            now.rounds_done += 1
    now.rounds_done = 0
    return True


@kernel
def recount_violations(forest: Forest) -> None:
    f = refer_to(forest)
    f.now.violations = count_violations(f)


@inline_part
def _round(f: Forest) -> None:
    now, log, moves = f.now, f.log, f.layout.moves
    began = now.work
    trees.renew_free_trees(f)
    if moves & REGROW:
        trees.regrow_all(f)
    if moves & SHIFT and now.spine:
        for _ in range(f.tuning.shifts):
            trees.shift(f, f.spine[below(f, now.spine)])
    if moves & EXCHANGE and not now.orphans:
        genealogy.exchange_all(f)
    for factor in range(f.layout.observation_count):
        record = f.factors[factor]
        record.sum_of_n += record.n
        if record.most_pins and record.n > record.low and moves & REPIN and not now.orphans:
            genealogy.repin(f, factor)
    before_worms = now.work
    if moves & DETACH:
        worm.run_worms(f)
    log.worm_work += now.work - before_worms
    now.work += 5 + f.layout.observation_count // 32
    log.work += now.work - began
    log.rounds += 1
    log.nodes += now.nodes
    log.spine += now.spine
    log.whole_rounds += now.orphans == 0
    log.violated_rounds += now.orphans == 0 and now.violations > 0


@inline_part
def _call_back(f: Forest) -> None:
    """The chain has been infeasible for far too long, so ε or δ is too large.

    Each call needs a longer absence than the last, so the tuning still comes to rest.
    """
    tuning = f.tuning
    if f.now.orphans:
        tuning.epsilon /= 2
    if f.now.violations:
        tuning.delta /= 2
        tuning.log_delta = math.log(tuning.delta)
    tuning.patience += 1 + tuning.patience // 4
    f.now.rounds_astray = 0
