"""The lineage sampler and its walker: the Python around the kernels."""

import numpy as np

from abmda._errors import SearchError
from abmda._jit import Floats, Ints, compile_side_by_side, is_unloaded
from abmda._problem.arrays import Trajectory
from abmda._problem.births import refuse_births
from abmda._problem.problem import Problem
from abmda._problem.tables import set_theta
from abmda._problem.trait_programs import describe_invalid, without_traits
from abmda._problem.traits import Agents, agents_of
from abmda._samplers.cut_off import CutOff
from abmda._samplers.interface import Sampler, State
from abmda._samplers.invalid import InvalidProbabilities
from abmda._samplers.lineage import loading, records, storage, trait_storage, tuning
from abmda._samplers.lineage.layout import lay_out
from abmda._samplers.lineage.messages import pass_messages
from abmda._samplers.lineage.records import ALL_MOVES, NONE
from abmda._samplers.lineage.rounds import HEADROOM, recount_violations, run_rounds
from abmda._samplers.lineage.search import CoolingSearch
from abmda._samplers.lineage.snapshot import Snapshot
from abmda._samplers.stream import new_stream
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.with_traits import given_agents
from abmda._samplers.tries import Tries
from abmda._samplers.work import KERNEL_UNIT

_CALL_WORK = 500_000  # about a twentieth of a second
_SEARCH_WORK = 10_000
_RESTART_WORK = 3_000_000  # a search that fails sooner than this begins again
_QUICKLY_SOLVED = 5000  # cells
_FEW_LOST = 0.01  # of the sweeps


class LineageSampler(Sampler):
    name = "lineage"
    has_slow_cells = True  # a line of descent can hold one shape for hundreds of sweeps

    def __init__(self, problem: Problem, *, moves: int = ALL_MOVES) -> None:
        refuse_births(problem, "lineage")
        self.problem, self.blank = problem, lay_out(problem, moves)
        self.first_tuning = tuning.first_tuning(self.blank, bool(problem.traits))
        # Where most cells demand agents the search stalls, and with traits it is slow to do so.
        cells, pins = (problem.steps + 1) * problem.states, problem.observations.low.sum()
        self.starts_by_solver = bool(problem.traits and cells <= min(pins, _QUICKLY_SOLVED))

    def walker(self, theta: Floats, rng: np.random.Generator) -> "LineageWalker":
        return LineageWalker(self, theta, rng)

    def compile_ahead(self) -> None:
        if is_unloaded(run_rounds):
            walker = self.walker(np.zeros(len(self.problem.parameters)), np.random.default_rng(0))
            compile_side_by_side((run_rounds, walker.forest, 0, 0))


class LineageWalker:
    def __init__(self, sampler: LineageSampler, theta: Floats, rng: np.random.Generator) -> None:
        self._problem = problem = sampler.problem
        first_tuning, stream = sampler.first_tuning, new_stream(rng)
        off = sum(
            1 << i for i, name in enumerate(records.MOVE_NAMES) if name in sampler.switches.off
        )
        layout = sampler.blank.layout
        blank = sampler.blank._replace(layout=layout._replace(moves=layout.moves & ~off))
        self.forest = storage.new_forest(problem, blank, theta, first_tuning, stream)
        self._search, self._last = CoolingSearch(), Snapshot(problem)
        self._progress = records.ProgressRecord.one()
        self._invalid = InvalidProbabilities(without_traits(problem))
        self.work_done = 0

    def find_start(self) -> bool:
        if not self._progress.is_filled:
            self._progress.restart_work = _RESTART_WORK
            self._fill(self._problem.empty_trajectory(), 0, eager=True)
        if self.forest.now.orphans or self.forest.now.violations:
            self._search.begin(self.forest)
            if not self._run(1, _SEARCH_WORK):
                self._watch_search()
                return False
        self._search.end(self.forest)
        return True

    def load(self, trajectory: Trajectory) -> None:
        self._search.end(self.forest)
        self._progress.restart_work = 0
        listed = agents_of(trajectory)
        trajectory = Trajectory(*(np.array(each, np.int32, order="C") for each in trajectory))
        agents = storage.count_agents(self._problem, trajectory)
        counts = self._problem.empty_trajectory() if listed else trajectory
        self._fill(counts, agents, listed, eager=False)

    def advance(self) -> bool:
        progress = self._progress
        if self._run(int(self.forest.tuning.rounds), _CALL_WORK):
            progress.sweeps, progress.lost_in_sweep = progress.sweeps + 1, 0
            return True
        if tuning.is_lost(self.forest):
            progress.lost, progress.lost_in_sweep = progress.lost + 1, progress.lost_in_sweep + 1
            tuning.cool(self.forest, int(progress.lost_in_sweep))
            self.load(self._last.trajectory)
        return False

    def set_theta(self, theta: Floats) -> None:
        problem, forest = self._problem, self.forest
        set_theta(problem.dynamics, problem.kinds, forest.tables, np.array(theta, np.float64))
        if forest.traits:
            trait_storage.follow_theta(problem, forest)
        if forest.now.violations or forest.now.orphans:
            recount_violations(forest)

    def densities(self, prior: ThetaPrior, rng: np.random.Generator) -> list[ThetaDensity]:
        return [(given_agents if self._problem.traits else GivenTrajectory)(prior, self, rng)]

    def tune(self) -> None:
        if self.forest.traits:
            listed = agents_of(self._last.trajectory)
            self.forest = trait_storage.with_guides(self._problem, self.forest, listed)
            self.forest.traits.witness[0] = NONE
        forest, self._progress.sweeps, self._progress.lost = self.forest, 0, 0
        tuning.adapt(forest)
        most_pins = forest.factors["most_pins"].copy()
        pass_messages(forest)
        storage.clear_log(forest)
        self._invalid.clear()
        forest.witness[0] = NONE
        if (most_pins != forest.factors["most_pins"]).any():
            self.load(self._last.trajectory)

    def tuning(self) -> State:
        return {"tuning": storage.as_numbers(self.forest.tuning)}

    def adopt(self, tuned: State) -> None:
        storage.from_numbers(tuned["tuning"], self.forest.tuning)
        tuning.set_delta(self.forest, self.forest.tuning.delta)

    def trajectory(self) -> Trajectory:
        return self._last.trajectory

    def occupancy(self) -> Ints:
        return self._last.occupancy

    def tries(self) -> Tries:
        return Tries.of(records.MOVE_NAMES, self.forest.tries)

    def is_cut_short(self) -> bool:
        return False

    def warnings(self) -> list[str]:
        if self._progress.lost <= 2 + _FEW_LOST * self._progress.sweeps:
            return self._invalid.warnings()
        advice = "use noisier operators" if self._problem.traits else "use --sampler basis"
        lost = CutOff(
            "the lineage sampler often lost its way among infeasible trajectories and began a "
            f"sweep again, which may bias the draws: {advice}"
        )
        return [*self._invalid.warnings(), lost]

    def state(self) -> State:
        return {
            "progress": storage.as_numbers(self._progress),
            **storage.save(self.forest),
            **self._search.state(),
            **self._last.state(),
            **self._invalid.state(),
        }

    def restore(self, state: State) -> None:
        storage.from_numbers(state["progress"], self._progress)
        self.forest = forest = storage.restore(self.forest, state)
        self._search.restore(state)
        self._last.restore(state)
        self._invalid.restore(state)
        set_theta(
            self._problem.dynamics, self._problem.kinds, forest.tables, np.array(state["theta"])
        )
        trait_storage.forget_probabilities(forest)

    def _fill(
        self, trajectory: Trajectory, agents: int, listed: Agents | None = None, *, eager: bool
    ) -> None:
        progress, factors = self._progress, self.forest.factors
        flat = (trajectory.events.ravel(), trajectory.injected)
        if not progress.is_filled:
            if self.forest.traits:
                self.forest = trait_storage.with_guides(self._problem, self.forest, None)
            compile_side_by_side(
                (loading.fill_forest, self.forest, *flat, eager),
                (pass_messages, self.forest),
            )
            pass_messages(self.forest)
            if not self.forest.tuning.worm_steps:
                tuning.plan_spine_moves(self.forest)
        room, outcome = HEADROOM * (agents + int(factors["low"].sum())), loading.NO_ROOM
        while outcome == loading.NO_ROOM:
            self.forest = storage.emptied(self.forest, room)
            loaded = trait_storage.with_listed(self.forest, listed)
            outcome = loading.fill_forest(loaded, *flat, eager)
            room = 2 * self.forest.capacity
        progress.is_filled = outcome == loading.DONE
        progress.eager = eager and (factors["most_pins"] > factors["low"]).any()
        if progress.is_filled:
            self._last.take(self.forest)
        elif progress.eager:
            self._fill(trajectory, agents, eager=False)
        else:
            raise SearchError("an observation counts only actions that no agent can take")

    def _watch_search(self) -> None:
        try:
            self._search.watch(self.forest)
        except SearchError:
            self._progress.restart_work -= self.forest.now.work
            if self._progress.restart_work <= 0 and not self._progress.eager:
                raise
            self._fill(self._problem.empty_trajectory(), 0, eager=False)

    def _run(self, rounds: int, work: int) -> bool:
        self.forest = storage.with_room(self.forest, HEADROOM * int(self.forest.now.nodes))
        before = int(self.forest.now.work)
        done = run_rounds(self.forest, rounds, work)
        self.work_done += KERNEL_UNIT * (int(self.forest.now.work) - before)
        self._invalid.read(self.forest.witness, self.forest.tables.theta)
        if (traits := self.forest.traits) and traits.witness[0] != NONE:
            found = int(traits.witness[0]), traits.witness[1:], self.forest.tables.theta
            self._invalid.message = self._invalid.message or describe_invalid(self._problem, *found)
        if done:
            self._last.take(self.forest)
        return done
