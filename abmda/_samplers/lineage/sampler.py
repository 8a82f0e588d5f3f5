"""The lineage sampler's walker: the Python around the kernels."""

import numpy as np

from abmda._errors import SearchError
from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.tables import set_theta
from abmda._samplers.interface import State
from abmda._samplers.lineage import loading, records, storage, tuning
from abmda._samplers.lineage.layout import lay_out
from abmda._samplers.lineage.messages import pass_messages
from abmda._samplers.lineage.records import ALL_MOVES, Forest
from abmda._samplers.lineage.rounds import HEADROOM, recount_violations, run_rounds
from abmda._samplers.stream import new_stream

_CALL_WORK = 2_000_000  # a few tenths of a second
_SEARCH_WORK = 20_000
# A search has stalled once it has done this many rounds, and this much work, and come no nearer.
_STALLED_ROUNDS, _STALLED_WORK = 150, 200_000
_REHEATINGS = (1, 10, 100)  # what ε and δ are multiplied by, at first and after each stall
_SEARCH_PATIENCE = 10


class LineageSampler:
    name = "lineage"

    def __init__(self, problem: Problem, *, moves: int = ALL_MOVES) -> None:
        self.problem, self.blank = problem, lay_out(problem, moves)
        self.first_tuning = tuning.first_tuning(self.blank)

    def walker(self, theta: Floats, rng: np.random.Generator) -> "LineageWalker":
        return LineageWalker(self, theta, rng)


class LineageWalker:
    def __init__(self, sampler: LineageSampler, theta: Floats, rng: np.random.Generator) -> None:
        self._problem, self._blank = sampler.problem, sampler.blank
        tables, stream = self._problem.tables(theta), new_stream(rng)
        self.forest: Forest = storage.new_forest(self._blank, tables, sampler.first_tuning, stream)
        self._progress = records.one(records.SEARCH)
        self._settled_tuning = sampler.first_tuning.copy()  # a search has its own for a while
        self._occupancy: Ints | None = None

    def find_start(self) -> bool:
        progress = self._progress
        if not progress.filled:
            self._fill(self._problem.empty_trajectory(), 0)
        if not progress.searching:
            if self._distance() == 0:
                return True
            self._settled_tuning = self.forest.tuning.copy()
            progress.searching, progress.stalls = 1, 0
            self._heat()
        if self._run(1, _SEARCH_WORK):
            self._end_search()
            return True
        self._watch_search()
        return False

    def load(self, trajectory: Trajectory) -> None:
        if self._progress.searching:
            self._end_search()
        arrays = (np.ascontiguousarray(each, np.int32) for each in trajectory)
        trajectory = Trajectory(*(each.copy() for each in arrays))  # they may be our own views
        self._fill(trajectory, storage.count_agents(self._problem, trajectory))

    def advance(self) -> bool:
        return self._run(int(self.forest.tuning.rounds), _CALL_WORK)

    def set_theta(self, theta: Floats) -> None:
        problem, forest = self._problem, self.forest
        set_theta(problem.dynamics, problem.kinds, forest.tables, np.array(theta, np.float64))
        if forest.now.violations or forest.now.orphans:
            recount_violations(forest)

    def tune(self) -> None:
        forest = self.forest
        tuning.adapt(forest)
        most_pins = forest.factors["most_pins"].copy()
        pass_messages(forest)
        storage.clear_log(forest)
        if (most_pins != forest.factors["most_pins"]).any():
            self.load(self.trajectory())

    def tuning(self) -> State:
        """The tuned settings, for `adopt` by a walker on a problem of about the same size."""
        return {"tuning": storage.as_numbers(self.forest.tuning)}

    def adopt(self, state: State) -> None:
        storage.from_numbers(state["tuning"], self.forest.tuning)

    def trajectory(self) -> Trajectory:
        shape = (self._problem.steps, self._problem.states, self._problem.actions)
        return Trajectory(self.forest.events.reshape(shape), self.forest.injected)

    def occupancy(self) -> Ints:
        if self._occupancy is None:
            occupancy = np.array(self.forest.cells["occupancy"][:-1])
            self._occupancy = occupancy.reshape(-1, self._problem.states)
        return self._occupancy

    def warnings(self) -> list[str]:
        return []

    def state(self) -> State:
        return storage.save(self.forest) | {
            "progress": storage.as_numbers(self._progress),
            "settled_tuning": storage.as_numbers(self._settled_tuning),
        }

    def restore(self, state: State) -> None:
        self.forest, self._occupancy = storage.restore(self.forest, state), None
        storage.from_numbers(state["progress"], self._progress)
        storage.from_numbers(state["settled_tuning"], self._settled_tuning)
        set_theta(self._problem.dynamics, self._problem.kinds, self.forest.tables, state["theta"])

    def _fill(self, trajectory: Trajectory, agents: int) -> None:
        if not self._progress.filled:
            pass_messages(self.forest)
        self._progress.filled, self._occupancy = 1, None
        needed = agents + int(self.forest.factors["low"].sum())
        while True:
            self.forest = storage.emptied(self.forest, HEADROOM * needed)
            outcome = loading.fill_forest(
                self.forest, trajectory.events.ravel(), trajectory.injected
            )
            if outcome == loading.DONE:
                return
            if outcome == loading.NO_PLACE:
                self._progress.filled = 0
                raise SearchError("an observation counts only actions that no agent can take")
            needed = self.forest.capacity

    def _run(self, rounds: int, work: int) -> bool:
        self._occupancy = None
        self.forest = storage.with_room(self.forest, HEADROOM * int(self.forest.now.nodes))
        return run_rounds(self.forest, rounds, work)

    def _distance(self) -> int:
        return int(self.forest.now.orphans + self.forest.now.violations)

    def _heat(self) -> None:
        """Start a stretch of the search. As it stays infeasible, the kernel cools ε and δ."""
        forest, heat = self.forest, _REHEATINGS[self._progress.stalls]
        forest.tuning.epsilon = self._settled_tuning.epsilon * heat
        tuning.set_delta(forest.tuning, self._settled_tuning.delta * heat)
        forest.tuning.patience, forest.now.rounds_astray = _SEARCH_PATIENCE, 0
        self._note_nearest()

    def _note_nearest(self) -> None:
        self._progress.nearest = self._distance()
        self._progress.rounds, self._progress.work = self.forest.log.rounds, self.forest.log.work

    def _watch_search(self) -> None:
        progress, log = self._progress, self.forest.log
        if self._distance() < progress.nearest:
            self._note_nearest()
        stalled = log.rounds - progress.rounds >= _STALLED_ROUNDS
        if stalled and log.work - progress.work >= _STALLED_WORK:
            progress.stalls += 1
            if progress.stalls == len(_REHEATINGS):
                now = self.forest.now
                self._end_search()
                raise SearchError(
                    f"the lineage sampler found no start: {now.orphans} observed agents still had "
                    f"no line of descent, and {now.violations} other constraints were broken"
                )
            self._heat()

    def _end_search(self) -> None:
        self.forest = self.forest._replace(tuning=self._settled_tuning.copy())
        self._progress.searching = 0
        storage.clear_log(self.forest)
