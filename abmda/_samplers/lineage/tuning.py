"""The settings that warm-up adapts. Work is counted in agents handled, never in time.

Each setting is roughly proportional to something that the log counts: δ to the odds of ending a
round in a violation, ε to the odds that a worm's step has an orphan, and the free share to the work
of regrowing. So each is multiplied by (what is wanted / what was seen) to the power 0.7, which is a
damped step to the value that would be right if the proportion were exact.

Detaching is tried with the chance p (`opening`), so its Metropolis ratio is proportional to
ε (1 - p) / p. So the odds of p take the same step as ε, and a further one that brings the mean log
ratio of attaching to 0.
"""

import math

import numpy as np

from abmda._jit import Ints
from abmda._samplers.adapting import adapted, adapted_count
from abmda._samplers.lineage import records
from abmda._samplers.lineage.layout import Blank
from abmda._samplers.lineage.records import Forest, ForestLayout, TuningRecord
from abmda._samplers.lineage.trait_storage import forget_probabilities
from abmda._samplers.lineage.worm import DIRECTED

_PATIENCE = 200  # infeasible rounds in a row, after which the chain is lost
_ROUND_OF_PATIENCE = 2500  # the least work that counts as one of those
_DETACHINGS = 0.3  # tried in a round, for each held node
_WORM_WORK = 1.5  # at most, over the rest of a round's work
_FREE_WORK = 0.1  # the share of a round's work that regrows free nodes
_PASSES = 2  # over a window, while it is in the cache
_UNWINDOWED = 0.1  # the share of the worms that may go anywhere
_SHIFTS = 0.2  # in a round, for each held node
_SWEEP_WORK = 1500  # at least; a shorter sweep would be mostly Python's overhead
_DELTA, _EPSILON = (1e-200, 0.2), (1e-200, 1e200)
_OPENING, _FREE_SHARE = (1e-4, 0.5), (1e-3, 1.0)
_ANEW = (0.03, 0.6)
_SPLICES, _RELAYS = 1.5, 0.2  # in a round, for each node, if all are held
# With traits, a worm is less often accepted, and a unit of work takes longer.
_TRAIT_DETACHINGS, _TRAIT_ORPHANS, _TRAIT_WORK = 3.0, 0.6, 4.0
_WORK_A_TALLIED_NODE = 30  # in a sweep, so that moving θ, agent by agent, is a tenth of the time
_CHANGE = (0.25, 3.0)  # of a setting, at one tuning


def first_tuning(blank: Blank, has_traits: bool) -> TuningRecord:
    """From a guess at the forest's size. It rests on no trajectory, so untuned moves are exact."""
    layout = blank.layout
    seen, injections = np.split(blank.factors["low"], [layout.observation_count])
    nodes = _guess_spine(layout, seen) + injections.sum() * layout.steps + len(blank.sites) / 4
    tuning = records.TuningRecord.one()
    tuning.opening, tuning.free_share, tuning.rounds, tuning.patience = 0.1, 0.1, 1, _PATIENCE
    if has_traits:
        _plan_trait_moves(tuning, 0.5)
    tuning.delta = 0.3 * _violated_share(nodes) / nodes
    tuning.log_delta = math.log(tuning.delta)
    return tuning


def plan_spine_moves(forest: Forest) -> None:
    """The rest of the first tuning, once the messages have said how many pins there will be."""
    tuning, spine = forest.tuning, _guess_spine(forest.layout, forest.factors["most_pins"])
    tuning.epsilon = _odds(tuning.opening) / DIRECTED / spine * caution(forest)
    _share_worm_steps(tuning, forest.layout, _DETACHINGS * spine / tuning.opening)
    tuning.shifts = _shifts(forest, spine)


def caution(forest: Forest) -> float:
    """On the first ε. An orphan with traits can take very long to find a place."""
    return 0.03 if forest.traits else 1.0


def _guess_spine(layout: ForestLayout, pins: Ints) -> float:
    return float(1 + pins.sum() * min(layout.steps + 1, 5))


def set_epsilon(tuning: TuningRecord, epsilon: float) -> None:
    tuning.epsilon = adapted(tuning.epsilon, epsilon, _EPSILON)


def set_delta(forest: Forest, delta: float) -> None:
    forest.tuning.delta = adapted(forest.tuning.delta, delta, _DELTA)
    forest.tuning.log_delta = math.log(forest.tuning.delta)
    forget_probabilities(forest)  # the soft probabilities hold δ


def is_lost(forest: Forest) -> bool:
    """Has the chain been infeasible for so long that it may never return?"""
    now, patience = forest.now, forest.tuning.patience
    return bool(
        now.infeasible_rounds >= patience and now.infeasible_work >= _ROUND_OF_PATIENCE * patience
    )


def cool(forest: Forest, times: int) -> None:
    """After the chain was lost so many times in one sweep. Patience grows, so that this ends."""
    cut = 0.5 ** (2 ** min(times - 1, 8))
    if forest.now.orphans:
        set_epsilon(forest.tuning, forest.tuning.epsilon * cut)
    if forest.now.violations:
        set_delta(forest, forest.tuning.delta * cut)
    forest.tuning.patience += forest.tuning.patience // 8


def adapt(forest: Forest) -> None:
    """Move each setting toward its aim, on the evidence of the log."""
    tuning, log = forest.tuning, forest.log
    if not log.rounds:
        return
    nodes, spine = 1 + log.nodes / log.rounds, 1 + log.spine / log.rounds
    aim = _violated_share(nodes)
    feasible = log.whole_rounds - log.violated_rounds
    too_few = (_odds(aim) * feasible + 1) / (log.violated_rounds + 1)
    set_delta(forest, tuning.delta * _step(too_few))
    if log.spine:
        _adapt_worms(forest, spine, spine / nodes)
    too_little = (_FREE_WORK * log.work + 1) / (log.free_work + 1)
    tuning.free_share = adapted(
        tuning.free_share, tuning.free_share * _step(too_little), _FREE_SHARE
    )
    tuning.shifts = _shifts(forest, spine)
    if forest.traits:
        _plan_trait_moves(tuning, spine / nodes)
    least_work = max(_SWEEP_WORK, len(forest.cells) / 4 / (_TRAIT_WORK if forest.traits else 1))
    if forest.traits and len(forest.tables.theta):
        least_work = max(least_work, _WORK_A_TALLIED_NODE * nodes)
    tuning.rounds = adapted_count(tuning.rounds, least_work * (feasible + 1) / (log.work + 1))
    tuning.patience = _PATIENCE


def _plan_trait_moves(tuning: TuningRecord, held: float) -> None:
    """By the share of the nodes that are `held`. To act anew does little for those."""
    tuning.anew = min(max(0.8 * (1 - held), _ANEW[0]), _ANEW[1])
    tuning.redraws = 0.5 + 2.5 * held**2
    tuning.splices, tuning.relays = _SPLICES * held**2, _RELAYS * held**4


def _adapt_worms(forest: Forest, spine: float, held: float) -> None:
    """ε follows the odds of trying to detach, so that orphans come and go with ratios near 1."""
    tuning, log, layout = forest.tuning, forest.log, forest.layout
    more, fewer = (_TRAIT_DETACHINGS, _TRAIT_ORPHANS) if forest.traits else (1, 1)
    opening = float(tuning.opening)
    work_of_detaching = (log.worm_work + 1) / (log.worm_steps * opening + 1)
    too_few = (
        _odds(fewer * _orphaned_share(spine)) * (log.closed_steps + 1) / (log.orphan_steps + 1)
    )
    balance = math.exp(adapted(0, log.log_closing / (log.closings + 2), (-10, 10)))
    odds = _odds(opening) * _step(too_few) / _step(balance)
    tuning.opening = adapted(opening, odds / (1 + odds), _OPENING)
    set_epsilon(tuning, tuning.epsilon * _step(too_few) / max(odds, 1))
    affordable = _WORM_WORK * (log.work - log.worm_work) / log.rounds / work_of_detaching
    if forest.traits:  # where all is held, exchanging and crossing do most of the good
        affordable *= 1 - 0.75 * held**2
        affordable *= max(1 - forest.factors["pins"].sum() / spine * held, 0.1)  # a pin stops worms
    detachings = min(more * _DETACHINGS * spine, affordable / tuning.passes)
    _share_worm_steps(tuning, layout, detachings / tuning.opening)


def _share_worm_steps(tuning: TuningRecord, layout: ForestLayout, steps: float) -> None:
    """`steps` go with each pass over the trees. Windows, which overlap, take most of them."""
    if layout.window_count == 1:
        tuning.passes, tuning.worm_steps = 1, adapted_count(tuning.worm_steps, steps)
        return
    overlap = 1 + 2 * layout.margin * layout.window_count / layout.state_count
    tuning.passes = _PASSES
    tuning.worm_steps = adapted_count(tuning.worm_steps, steps * _PASSES * _UNWINDOWED)
    tuning.window_steps = adapted_count(tuning.window_steps, steps * (1 - _UNWINDOWED) / overlap)


def _shifts(forest: Forest, spine: float) -> int:
    """Shifts and crossings are slow beside worms, but they alone move wide pins and tight lines."""
    wide, pins = np.diff(forest.factors["first_member"]) > 1, forest.factors["most_pins"][:-1]
    tight = min(3 * forest.tuning.tight / (1 + pins.sum()), 1.0)
    shifts = min(4 * pins[wide].sum(), spine) + (_SHIFTS + tight) * spine
    return adapted_count(forest.tuning.shifts, shifts)


def _orphaned_share(spine: float) -> float:
    """The share of the worms' steps that should have an orphan.

    The others cost nothing, so it need only be large where two orphans must often help each other.
    """
    return min(max(60 / spine, 0.08), 0.3)


def _violated_share(nodes: float) -> float:
    """The share of rounds that should end in a violation.

    Passing through one changes a few agents and takes a few rounds. In a small forest that is worth
    half the time, and in a large one hardly any.
    """
    return min(max(40 / nodes, 0.02), 0.5)


def _odds(share: float) -> float:
    return share / (1 - share)


def _step(ratio: float) -> float:
    return adapted(1.0, ratio**0.7 if ratio >= 0 else math.nan, _CHANGE)
