"""The settings of a sweep, and how warm-up chooses them. Work is counted, never timed."""

import math
from dataclasses import dataclass

import numpy as np

from abmda._jit import Ints
from abmda._samplers.adapting import StepSize, adapted, adapted_count
from abmda._samplers.basis.informed import ENTRIES_A_WORK
from abmda._samplers.basis.scan import CROWD
from abmda._samplers.basis.walk import LONGEST_ROUTE, Counter, Walk
from abmda._samplers.states import Stateful

_FEASIBLE = 0.37  # the share of informed steps that should end feasible
_LEAST_STEPS = 100  # in a run of informed steps
_TRIALS, _TRIAL_STEPS = 16, 1500
_COLDNESS = (0.5, 50.0)
_ACCEPTED = 0.4  # the share of routes for crowds to aim at
_SCALE = (0.1, 10.0)
_LEAST_WORK = 1500  # of a sweep, so that Python's part stays small
_SCANS_OF_CROWDS = (30, 10)  # without long steps, and with them
_LENGTH = (12.0, LONGEST_ROUTE)
_INFORMED_SHARE = (0.1, 0.8)  # of the work
_SHARE_OF_SPARE = 0.7
_WORK = (1.0, 1e12)


@dataclass
class Tuning(Stateful):
    """A sweep is `scans` of compound moves. Every `period`-th begins with informed steps."""

    coldness: float  # 1 / τ
    scale: StepSize  # the most agents on a crowd's route, in standard deviations
    usual_length: float = 30.0  # no route for one agent is given up before so many steps
    scans: int = 1
    period: int = 1
    feasible_steps: int = 20
    share: float = 0.3
    tunings: int = 0
    step_work: float = 20.0  # of one informed step
    # Since the last tuning: each kind of move's sum of squared jumps, and the work that it took.
    route_jumps: float = 0.0
    route_work: float = 0.0
    informed_jumps: float = 0.0
    informed_work: float = 0.0

    def steps_after(self, sweeps: int) -> int:
        """The feasible steps of a sweep. Early on, each new τ has a trial long enough to tell."""
        if sweeps % self.period:
            return 0
        is_trial = sweeps == 0 and 0 < self.tunings < _TRIALS
        return max(self.feasible_steps, _TRIAL_STEPS if is_trial else 0)

    def adapt(self, walk: Walk, sweeps: int, has_long_steps: bool) -> None:
        counters = walk.counters
        if steps := counters[Counter.INFORMED_STEPS]:
            # Rare long excursions make most of the cost, so it is not averaged as a logarithm.
            cost = (steps + 1) / (counters[Counter.FEASIBLE_STEPS] + 1)
            change = min((cost - 1 / _FEASIBLE) / (1 / _FEASIBLE - 1), 3.0)
            self.coldness = adapted(
                self.coldness, self.coldness + change * 3 / (3 + self.tunings), _COLDNESS
            )
            self.tunings += 1
            self.step_work = adapted(self.step_work, counters[Counter.INFORMED_WORK] / steps, _WORK)
        self.scale.learn(counters[Counter.CROWD_ACCEPTED], counters[Counter.CROWD_MOVES])
        if steps := counters[Counter.ACCEPTED_STEPS]:
            length = 1.5 * counters[Counter.ACCEPTED_SQUARES] / steps
            self.usual_length = adapted(
                self.usual_length, (self.usual_length + length) / 2, _LENGTH
            )
        # Jumps overrate informed steps, which do more for the counts that mix fast anyway.
        informed = 0.4 * self.informed_jumps / max(self.informed_work, 1)
        routes = self.route_jumps / max(self.route_work, 1)
        if informed + routes:
            share = (self.share + informed / (informed + routes)) / 2
            self.share = adapted(self.share, share, _INFORMED_SHARE)
        self.route_jumps = self.route_work = self.informed_jumps = self.informed_work = 0.0
        if scans := sweeps * self.scans:
            scan_work = adapted(1.0, counters[Counter.ROUTE_WORK] / scans, _WORK)
            self._divide(walk, scan_work, _SCANS_OF_CROWDS[has_long_steps])

    def _divide(self, walk: Walk, scan_work: float, scans_of_crowds: int) -> None:
        network = walk.network
        means = walk.guides.mean[network.edges : network.edges + network.nodes]
        crowded = np.count_nonzero(means > CROWD) / max(means.clip(max=1).sum(), 1)
        # A small problem has work to spare for what only informed steps can move, which jumps
        # cannot show. But ±1 does little for a crowd.
        share = max(self.share, _SHARE_OF_SPARE * (1 - scan_work / _LEAST_WORK))
        share = adapted(self.share, share * (1 - crowded), _INFORMED_SHARE)
        scans = _LEAST_WORK * (1 - share) / scan_work
        self.scans = adapted_count(self.scans, max(scans, scans_of_crowds * crowded))
        budget = self.scans * scan_work * share / (1 - share)
        # The tree is made afresh for each run of informed steps, which must be worth that.
        least = max(setting_up(walk), _LEAST_STEPS * self.step_work)
        self.period = adapted_count(self.period, (setting_up(walk) + least) / budget)
        stepping = self.period * budget - setting_up(walk)
        steps = stepping * _FEASIBLE / self.step_work
        self.feasible_steps = adapted_count(self.feasible_steps, steps)


def first_tuning(walk: Walk) -> Tuning:
    return Tuning(math.log(len(walk.moves.free) + 2), StepSize(3.0, _ACCEPTED, _SCALE))


def setting_up(walk: Walk) -> int:
    """The work of making the tree."""
    return 1 + (len(walk.moves.row_column) + 4 * len(walk.counts)) // (3 * ENTRIES_A_WORK)


def squared_jump(before: Ints, after: Ints) -> float:
    jump = (after - before).astype(float)
    return float(jump @ jump)
