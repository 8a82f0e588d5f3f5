"""The ways of finding a chain's first trajectory, which are tried in order until one works.

Each way offers a θ, and usually a trajectory. A new walker loads that, and mends it if it misses
some readings. If the walker fails, the next way is tried. When all have failed, the search begins
again at another θ.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from abmda._errors import CollapseError, ImpossibleError, SearchError, SolverOutOfTimeError
from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.trait_programs import without_traits
from abmda._problem.trajectories import from_nonzeros, is_whole, nonzeros
from abmda._samplers.interface import Sampler, State
from abmda._samplers.simulator import PriorSimulator
from abmda._samplers.start import Start, draw_start
from abmda._samplers.states import nested, part

_FIRST_THETAS = 4  # a start that one θ forbids, another may allow
# The solver knows nothing of traits. With traits and many cells, it waits until this many θ failed.
_THETAS_BEFORE_SOLVING, _QUICKLY_SOLVED = 12, 5000
_FEW_EVENTS = 1000  # with which the solver is quicker than loading a filter's kernels
_MENDING_WORK = 1_000_000_000  # that a walker may spend on a filter's trajectory

Place = tuple[Floats, Trajectory]


def is_quickly_solved(problem: Problem) -> bool:
    return problem.steps * problem.states * problem.actions <= _FEW_EVENTS


class Way(IntEnum):
    PRIOR = 0  # a simulation from the prior that fits the readings
    GIVEN = 1  # the trajectory at which the chain was placed
    WALKER = 2  # the walker's own search, from no trajectory
    SPARE = 3  # a trajectory that fits at another θ, however badly
    FILTER = 4  # a particle filter's trajectory, which may miss a few readings
    SOLVER = 5  # the integer program


_WALKER_FIRST = (Way.PRIOR, Way.WALKER, Way.SPARE, Way.FILTER, Way.SOLVER)
_WALKER_LAST = (Way.PRIOR, Way.SPARE, Way.FILTER, Way.SOLVER, Way.WALKER)
_WHEN_PLACED = (Way.GIVEN, Way.SOLVER)


class Offer(NamedTuple):
    theta: Floats
    trajectory: Trajectory | None = None


class StartSearch:
    def __init__(self, problem: Problem, sampler: Sampler, rng: np.random.Generator) -> None:
        self._problem, self._sampler, self._rng = problem, sampler, rng
        self.solver_seconds: float | None = math.inf  # None leaves the solver out
        self.is_placed = False
        self.spare: Place | None = None
        self.own_draw: Place | None = None  # a start that passes for a draw from the posterior
        self._theta: Floats = np.zeros(len(problem.parameters))
        self._given: Trajectory | None = None
        self._thetas_tried = self._ways_tried = 0
        self._mending = 0  # the work that the walker has spent on the last offer
        self._has_trajectory = False  # was the walker given one by the first way?
        self._failure, self._is_solvers_failure = "", False

    def place(self, theta: Floats, trajectory: Trajectory) -> None:
        """Search near this trajectory, and at no other θ."""
        self._theta, self._given, self.is_placed = theta, trajectory, True

    @property
    def is_choosing_theta(self) -> bool:
        return self._next_way == Way.PRIOR

    @property
    def needs_spare(self) -> bool:
        """Are only the dear ways left to try, unless it is given a `spare`?"""
        return self._next_way == Way.SPARE and self.spare is None

    def next_offer(
        self, simulator: Callable[[], PriorSimulator], use: Callable[[Start], None]
    ) -> Offer | None:
        """Try the next way. Raises SearchError if there is none.

        `use` is handed any simulations from the prior.
        """
        if self._ways_tried == len(self._ways):
            self._begin_again()
        way, self._ways_tried, self._mending = self._next_way, self._ways_tried + 1, 0
        return self._from_prior(simulator, use) if way == Way.PRIOR else self._offer(way)

    def note_mending(self, work: int) -> None:
        """A filter's trajectory is mended quickly or not at all, so the next way gets its turn."""
        self._mending += work
        if self._ways[self._ways_tried - 1] == Way.FILTER and self._mending > _MENDING_WORK:
            raise SearchError("no trajectory that fits the observations was found")

    def note_failure(self, error: SearchError) -> None:
        """The solver's reason says most, so it is the one that is kept."""
        if isinstance(error, CollapseError):  # no other start would mend that
            raise error
        self.own_draw = None
        if not self._is_solvers_failure:
            self._failure = str(error)

    def may_pass_over(self) -> bool:
        """The walker cannot hold the last offer. Was that only a simulation, perhaps a wild one?"""
        self._has_trajectory, self.own_draw = False, None
        return self._ways[self._ways_tried - 1] not in _WHEN_PLACED

    def finish(self) -> Place | None:
        """The walker has a feasible trajectory. Returns `own_draw`, which is then forgotten."""
        own, self.own_draw, self.spare = self.own_draw, None, None
        return own

    def state(self) -> State:
        counters = self._thetas_tried, self._ways_tried, self._mending
        flags = (self.is_placed, self._has_trajectory, self._is_solvers_failure)
        state: dict[str, np.ndarray] = {
            "counters": np.array([*counters, *flags], np.int64),
            "theta": self._theta.copy(),
            "failure": np.array(list(self._failure.encode()), np.uint8),
        }
        for name, place in (("spare", self.spare), ("own_draw", self.own_draw)):
            if place:
                state |= nested(name, {"theta": place[0], "path": nonzeros(place[1])})
        return state

    def restore(self, state: State) -> None:
        self._thetas_tried, self._ways_tried, self._mending, *flags = state["counters"].tolist()
        self.is_placed, self._has_trajectory, self._is_solvers_failure = map(bool, flags)
        self._theta, self._failure = np.array(state["theta"]), state["failure"].tobytes().decode()
        self.spare, self.own_draw = (self._stored(part(k, state)) for k in ("spare", "own_draw"))

    def _stored(self, state: State) -> Place | None:
        if not state:
            return None
        return np.array(state["theta"]), from_nonzeros(self._problem, np.array(state["path"]))

    @property
    def _next_way(self) -> Way:
        return self._ways[self._ways_tried % len(self._ways)]

    @property
    def _ways(self) -> tuple[Way, ...]:
        if self._sampler.finds_own_start:
            return (Way.GIVEN,) if self.is_placed else (Way.WALKER,)
        if self.is_placed:
            return _WHEN_PLACED
        return _WALKER_LAST if self._sampler.starts_by_solver else _WALKER_FIRST

    @property
    def _solver_must_wait(self) -> bool:
        is_large = (self._problem.steps + 1) * self._problem.states > _QUICKLY_SOLVED
        is_early = not self.is_placed and self._thetas_tried < _THETAS_BEFORE_SOLVING
        return bool(self._problem.traits) and is_large and is_early

    def _begin_again(self) -> None:
        may_retry = self._problem.parameters and self._thetas_tried < _FIRST_THETAS
        if self.is_placed or not (may_retry or self._solver_must_wait):
            raise SearchError(self._failure)
        self._ways_tried = 0

    def _offer(self, way: Way) -> Offer | None:
        if way == Way.GIVEN:
            # A forecast breaks off where the timestep's probabilities are not valid.
            is_usable = self._given and is_whole(self._problem, self._given)
            return Offer(self._theta, self._given) if is_usable else None
        if way == Way.WALKER:
            return None if self._has_trajectory else Offer(self._theta)
        if way == Way.FILTER:
            return None if is_quickly_solved(self._problem) else self._filtered()
        if way == Way.SPARE:
            spare, self.spare = self.spare, None
            return Offer(*spare) if spare else None
        if self.solver_seconds is None or self._solver_must_wait:
            return None
        return self._solved(self.solver_seconds)

    def _from_prior(
        self, simulator: Callable[[], PriorSimulator], use: Callable[[Start], None]
    ) -> Offer | None:
        sampler, self._has_trajectory = self._sampler, False
        self._thetas_tried += 1
        sampler.compile_ahead()
        if sampler.draws_afresh and not self._problem.parameters:
            return None
        at_random = self._thetas_tried > 1 and self._thetas_tried % 3 != 0
        start = draw_start(
            simulator(), self._rng, theta_only=sampler.draws_afresh, at_random=at_random
        )
        use(start)
        self._theta, self.spare = start.theta, self.spare or start.any_fit
        if start.trajectory is None:
            self._theta = sampler.suit_theta(start.theta, self._rng)
            return None
        self._has_trajectory = True
        self.own_draw = (start.theta, start.trajectory) if start.is_a_draw else None
        return Offer(start.theta, start.trajectory)

    def _filtered(self) -> Offer | None:
        from abmda._samplers.particle.start import filtered_start

        found = filtered_start(self._problem, self._theta, self._rng)
        return Offer(*found) if found else None

    def _solved(self, most_seconds: float) -> Offer | None:
        from abmda._polyhedron.start import SECONDS, find_start

        counts = without_traits(self._problem)  # the walker's search mends what traits forbid
        seconds = min(SECONDS, most_seconds)
        try:
            found = find_start(
                counts, self._theta, self._rng, seconds=seconds, explain=not self.is_placed
            )
        except SolverOutOfTimeError:
            raise  # another θ would take as long again
        except (ImpossibleError, SearchError) as error:
            # Where a chain was placed, a filter's fixed past may be to blame.
            if isinstance(error, ImpossibleError) and not self.is_placed:
                raise
            self._failure, self._is_solvers_failure = str(error), True
            return None
        return Offer(self._theta, found)
