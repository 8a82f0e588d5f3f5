"""One chain of the basis sampler on a crowd: guided moves, mixed with the local ones."""

import math

import numpy as np

from abmda._errors import SearchError
from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.basis.walker import BasisWalker
from abmda._samplers.guided.fitting import Anchor
from abmda._samplers.guided.moves import GuidedMoves
from abmda._samplers.guided.stages import GuideLayout
from abmda._samplers.guided.theta import GivenCrowd, GuidedMarginal
from abmda._samplers.guided.tuning import SWEEP_NAMES, Sweep, SweepSchedule
from abmda._samplers.invalid import InvalidProbabilities
from abmda._samplers.states import (
    State,
    as_arrays,
    from_arrays,
    generator_state,
    nested,
    part,
    restore_generator,
)
from abmda._samplers.switches import Switches
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.forward import log_likelihood
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.scale import Scale
from abmda._samplers.tries import Tries

_STARTING_PARTICLES = (16, 64, 256, 256)
_MOST_FILTER_WORK, _MOST_PARTICLES = 200_000_000, 512
_FILTERS = 6  # from which each tuning judges their noise
_INNOVATION_STEPS, _LONG_STRIDE = 2, 0.9  # after each proposal of θ; one will do if they are long
_IMPLAUSIBLE = 5.0  # a draw's likelihood is below evidence × exp(-x) with chance under exp(-x)
_JUDGED_CELLS = 500


class GuidedWalker:
    def __init__(
        self,
        problem: Problem,
        layout: GuideLayout,
        local: BasisWalker,
        theta: Floats,
        rng: np.random.Generator,
        switches: Switches,
    ) -> None:
        self._problem, self._layout, self._local = problem, layout, local
        self._theta, self._scale = np.array(theta, np.float64), Scale(problem.parameters)
        self._rng = np.random.default_rng(rng.integers(2**63))
        self.guided = GuidedMoves(problem, layout, self._rng)
        self.guided.guards_extinction = switches.allows("extinction-guard")
        stages = layout.stages
        cells = stages.time.repeat(np.diff(stages.layer_start)) * problem.states + stages.state
        cells = cells[stages.state >= 0]
        self._cells = cells[:: len(cells) // _JUDGED_CELLS + 1]
        self._schedule = SweepSchedule(
            len(theta), len(self._cells), len(stages.stage_start) - 1, switches
        )
        self._most_particles = min(_MOST_FILTER_WORK // layout.draw_work + 1, _MOST_PARTICLES)
        self._invalid = InvalidProbabilities(problem)
        self._trajectory = problem.empty_trajectory()
        self._occupancy = problem.occupancy(self._trajectory)
        self.sweep = Sweep.LOCAL  # of the last sweep
        self._is_loaded = self._has_tried_guide = False
        self._is_local = False  # does the local walker stand at the trajectory?
        self._is_sweeping = self._has_swept_locally = False
        self._before, self._work_before = np.zeros(0), 0  # the sweep that is yet to be judged

    @property
    def work_done(self) -> int:
        return self._local.work_done + self.guided.work

    @property
    def is_guided(self) -> bool:
        """Has warm-up kept a guided move?"""
        return bool(self._schedule.chances[Sweep.LOCAL] < 1)

    def find_start(self) -> bool:
        if not self._has_tried_guide:
            self._has_tried_guide = True
            self.guided.settle(self._theta)
            if self.redraw(self._theta, self._loaded_log_likelihood() + _IMPLAUSIBLE):
                return True
        if not self._is_loaded:
            raise SearchError("the guide found no trajectory that fits the observations")
        if not self._is_local:
            return True
        self._local.set_theta(self._theta)
        if found := self._local.find_start():
            self._take_local()
        return found

    def redraw(self, theta: Floats, floor: float = -math.inf) -> bool:
        """Start afresh from the guide at θ, if that finds a log evidence above `floor`."""
        for particles in _STARTING_PARTICLES:
            evidence = self.guided.draw_afresh(theta, min(particles, self._most_particles)).sum()
            if evidence > floor:
                self._is_loaded, self._theta = True, np.array(theta)
                self.take_guided()
            if evidence > -math.inf:
                break
        return bool(evidence > floor)

    def load(self, trajectory: Trajectory) -> None:
        self._local.load(trajectory)
        self._take_local()
        self._is_loaded, self._before = True, np.zeros(0)  # the jump is no merit of the last sweep

    def advance(self) -> bool:
        if not self._is_sweeping:
            self._judge()
            self._before, self._work_before = self._numbers(), self.work_done
            self.sweep = self._schedule.choose(self._rng)
        if self.sweep == Sweep.LOCAL:
            return self._advance_locally()
        particles = min(self._schedule.particles, max(self._most_particles, 2))
        self.guided.begin(
            self._theta, self._trajectory, particles * (self.sweep == Sweep.PARTICLES)
        )
        self.move_innovations()
        if found := self.guided.invalid_counts():
            self._invalid.look(found[1][None], self._theta, found[0])
        self.take_guided()
        return True

    def move_innovations(self) -> None:
        schedule, strides = self._schedule, self._schedule.strides.values
        steps = 1 if strides.min() > _LONG_STRIDE else _INNOVATION_STEPS
        for _ in range(steps if self.sweep == Sweep.TRANSPORT else 0):
            schedule.stepped[0] += 1
            schedule.stepped[1] += self.guided.move_innovations(strides)

    def take_guided(self) -> None:
        self.guided.write(self._trajectory)
        self._occupancy, self._is_local = self._problem.occupancy(self._trajectory), False

    def set_theta(self, theta: Floats) -> None:
        self._theta = np.array(theta, np.float64)

    def densities(self, prior: ThetaPrior, rng: np.random.Generator) -> list[ThetaDensity]:
        given = GivenCrowd(prior, self, rng)
        return [GuidedMarginal(prior, self, given, rng), given]

    def tune(self) -> None:
        schedule, guided, layout = self._schedule, self.guided, self._layout
        if self._has_swept_locally:
            self._stand_locally()
            self._local.tune()
        schedule.adapt()
        if len(self._theta):
            guided.settle(self._theta)
        if schedule.chances[Sweep.PARTICLES] > 0 or schedule.chances[Sweep.TRANSPORT] == 0:
            particles = min(schedule.particles, self._most_particles)
            found = np.array([guided.draw_afresh(self._theta, particles) for _ in range(_FILTERS)])
            fit_work = guided.usual_fit_work / layout.draw_work * bool(len(self._theta))
            parts = found.sum(axis=1, keepdims=True) if len(self._theta) else found
            schedule.adapt_particles(parts, fit_work, self._most_particles)
        self._invalid.clear()
        self._has_swept_locally, self._before = False, np.zeros(0)

    def tuning(self) -> State:
        return nested("local", self._local.tuning()) | nested("guided", self._schedule.settings())

    def adopt(self, tuned: State) -> None:
        self._local.adopt(part("local", tuned))
        self._schedule.adopt(part("guided", tuned))

    def trajectory(self) -> Trajectory:
        return self._trajectory

    def occupancy(self) -> Ints:
        return self._occupancy

    def tries(self) -> Tries:
        return Tries.total([self._local.tries(), self.guided.tries])

    def is_cut_short(self) -> bool:
        return False

    def warnings(self) -> list[str]:
        return self._invalid.warnings() + self._local.warnings()

    def state(self) -> State:
        flags = (self._is_loaded, self._has_tried_guide, self._is_local, self._is_sweeping)
        counters = (self.sweep, self._has_swept_locally, self.work_done - self._work_before)
        return {
            "theta": self._theta.copy(),
            "flags": np.array(flags),
            "counters": np.array(counters, np.int64),
            "before": self._before.copy(),
            "vital": self.guided.vital.copy(),
            "rng": generator_state(self._rng),
            **{name: each.copy() for name, each in self._trajectory._asdict().items()},
            **as_arrays("anchor", self.guided.anchor),
            **nested("schedule", self._schedule.state()),
            **nested("local", self._local.state()),
            **self._invalid.state(),
        }

    def restore(self, state: State) -> None:
        flags = state["flags"].tolist()
        self._is_loaded, self._has_tried_guide, self._is_local, self._is_sweeping = flags
        move, has_swept, work = state["counters"].tolist()
        self.sweep, self._has_swept_locally = Sweep(move), bool(has_swept)
        self._theta, self._before = np.array(state["theta"]), np.array(state["before"])
        restore_generator(self._rng, state["rng"])
        self._trajectory = Trajectory(*(np.array(state[name]) for name in Trajectory._fields))
        self._occupancy = self._problem.occupancy(self._trajectory)
        self.guided.anchor = from_arrays(Anchor | None, "anchor", state)
        self.guided.vital[:] = state["vital"]
        self._schedule.restore(part("schedule", state))
        self._local.restore(part("local", state))
        self._invalid.restore(state)
        self._work_before = self.work_done - work

    def _advance_locally(self) -> bool:
        if not self._is_sweeping:
            self._stand_locally()
        self._is_sweeping = not self._local.advance()
        if not self._is_sweeping:
            self._take_local()
            self._has_swept_locally = True
            self.guided.tries.note(SWEEP_NAMES[Sweep.LOCAL], True)
        return not self._is_sweeping

    def _stand_locally(self) -> None:
        self._local.set_theta(self._theta)
        if not self._is_local:
            self._local.load(self._trajectory)
            self._local.guide_once()
            self._is_local = True

    def _take_local(self) -> None:
        self._trajectory = Trajectory(*map(np.array, self._local.trajectory()))
        self._occupancy, self._is_local = self._local.occupancy().copy(), True

    def _loaded_log_likelihood(self) -> float:
        """The log likelihood of a trajectory that was loaded, which may miss observations."""
        if not self._is_loaded:
            return -math.inf
        tables = self._problem.tables(self._theta)
        return log_likelihood(self._problem, tables, self._trajectory, self._occupancy)

    def _numbers(self) -> Floats:
        return np.concatenate([self._scale.to_free(self._theta), self._occupancy.flat[self._cells]])

    def _judge(self) -> None:
        """A sweep is judged as the next begins, so that its moves of θ count too."""
        if len(self._before):
            work = self.work_done - self._work_before
            self._schedule.note(self.sweep, work, self._before, self._numbers())
