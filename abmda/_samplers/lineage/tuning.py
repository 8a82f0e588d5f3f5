"""The settings that warm-up adapts. Work is counted in agents handled, never in time."""

import math

import numpy as np

from abmda._samplers.lineage import records
from abmda._samplers.lineage.layout import Blank
from abmda._samplers.lineage.records import Forest, Records
from abmda._samplers.lineage.worm import DIRECTED

PATIENCE = 100  # infeasible rounds in a row, after which ε or δ is cut
_ORPHANED = 0.3  # the share of the worms' steps that should have an orphan
_CLOSING = 1.0  # the typical ratio for giving an orphan a place
_DETACHINGS = 1.0  # tried in a round, for each held node
_WORM_WORK = 1.5  # at most, over the rest of a round's work
_FREE_WORK = 0.1  # the share of a round's work that regrows free nodes
_SHIFTS = 0.0
_SWEEP_WORK = 1500  # at least; a shorter sweep would be mostly Python's overhead
_MOST_DELTA = 0.2


def first_tuning(blank: Blank) -> Records:
    """From a guess at the forest's size. It rests on no trajectory, so untuned moves are exact."""
    layout, factors = blank.layout, blank.factors[:-1]
    seen, injections = np.split(factors, [layout.observation_count])
    spine = 1 + seen["low"].sum() * min(layout.steps + 1, 5)
    nodes = spine + injections["low"].sum() * layout.steps + len(blank.sites) / 4
    tuning = records.one(records.TUNING)
    tuning.opening, tuning.free_share, tuning.rounds, tuning.patience = 0.1, 0.1, 1, PATIENCE
    tuning.epsilon = _odds(tuning.opening) / DIRECTED / spine
    tuning.worm_steps = math.ceil(_DETACHINGS * spine / tuning.opening)
    tuning.shifts = _shifts(factors, blank.factors["first_member"], spine)
    set_delta(tuning, 0.3 * _violated_share(nodes) / nodes)
    return tuning


def set_delta(tuning: Records, delta: float) -> None:
    tuning.delta = min(max(delta, 1e-12), _MOST_DELTA)
    tuning.log_delta = math.log(tuning.delta)


def adapt(forest: Forest) -> None:
    """Move each setting toward its aim, on the evidence of the log."""
    tuning, log = forest.tuning, forest.log
    if not log.rounds:
        return
    nodes, spine = 1 + log.nodes / log.rounds, 1 + log.spine / log.rounds
    aim = _violated_share(nodes)
    feasible = log.whole_rounds - log.violated_rounds
    too_few = (_odds(aim) * feasible + 1) / (log.violated_rounds + 1)
    set_delta(tuning, tuning.delta * _step(too_few))
    if log.spine:
        _adapt_worms(tuning, log, spine)
    too_little = (_FREE_WORK * log.work + 1) / (log.free_work + 1)
    tuning.free_share = min(max(tuning.free_share * _step(too_little), 1e-3), 1.0)
    tuning.shifts = _shifts(forest.factors[:-1], forest.factors["first_member"], spine)
    least_work = max(_SWEEP_WORK, len(forest.cells) / 16)
    tuning.rounds = math.ceil(least_work * (feasible + 1) / (log.work + 1))
    tuning.patience = PATIENCE * max(1, min(tuning.rounds, 100))


def _adapt_worms(tuning: Records, log: Records, spine: float) -> None:
    """ε follows the odds of trying to detach, so that orphans come and go with ratios near 1."""
    opening = float(tuning.opening)
    work_of_detaching = (log.worm_work + 1) / (log.worm_steps * opening + 1)
    too_few = _odds(_ORPHANED) * (log.worm_steps - log.orphan_steps + 1) / (log.orphan_steps + 1)
    balance = math.exp((log.log_closing - log.closings * math.log(_CLOSING)) / (log.closings + 2))
    tuning.epsilon *= _step(too_few)
    odds = _odds(opening) * _step(too_few) / _step(balance)
    tuning.opening = min(max(odds / (1 + odds), 1e-4), 0.5)
    if odds > 1:
        tuning.epsilon /= odds
    affordable = _WORM_WORK * (log.work - log.worm_work) / log.rounds / work_of_detaching
    tuning.worm_steps = math.ceil(min(_DETACHINGS * spine, affordable) / tuning.opening)


def _shifts(factors: Records, first_member: Records, spine: float) -> int:
    """Only a shift moves a pin to another cell, unless a free agent is there to take it."""
    wide = np.diff(first_member) > 1
    pins = np.maximum(factors["low"], factors["most_pins"])[wide].sum()
    return math.ceil(min(4 * pins, 2 * spine) + _SHIFTS * spine)


def _violated_share(nodes: float) -> float:
    """The share of rounds that should end in a violation.

    Passing through one changes a few agents and takes a few rounds. In a small forest that is worth
    half the time, and in a large one hardly any.
    """
    return min(max(40 / nodes, 0.02), 0.5)


def _odds(share: float) -> float:
    return share / (1 - share)


def _step(ratio: float) -> float:
    return min(max(ratio**0.7, 0.25), 3.0)
