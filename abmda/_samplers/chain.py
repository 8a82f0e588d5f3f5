"""One Markov chain on trajectories and θ: its start, its warm-up and its draws.

Runs and filters drive samplers through this alone. A run calls `advance`, which does a bounded
piece of whichever phase the chain is in, and may store the chain between any two calls. A filter
has a new problem for each window, so it calls `start_at` where the last window ended, then
`retune` and `draw`.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from abmda._errors import ImpossibleError, InputError, SearchError
from abmda._jit import Floats, Ints
from abmda._problem.arrays import Sums, Trajectory
from abmda._problem.chances import equal_sites
from abmda._problem.problem import Problem
from abmda._problem.simulators.weighing import Weigher
from abmda._problem.sums import owners, summed
from abmda._problem.trajectories import statistics_of
from abmda._samplers.cut_off import CutOff
from abmda._samplers.interface import Sampler, State, Walker
from abmda._samplers.invalid import each_once
from abmda._samplers.simulator import PriorSimulator, watched_in
from abmda._samplers.start import Start
from abmda._samplers.start_search import StartSearch
from abmda._samplers.states import generator_state, nested, part, restore_generator
from abmda._samplers.survey import Survey
from abmda._samplers.theta.prior import Gaussian, ThetaPrior
from abmda._samplers.theta.scale import Scale
from abmda._samplers.theta.tally import Tallier, Tally, log_tally
from abmda._samplers.theta.updates import ThetaMoves
from abmda._samplers.theta.with_traits import TraitTallier
from abmda._samplers.tries import Tries
from abmda._samplers.warm_up import WarmUp
from abmda._samplers.whole import WholeMoves

_CALL_WORK, _PARAMETER_WORK, _CELL_WORK = 150_000, 50_000, 10  # of `advance`, besides its parts'
_RETUNING = (3, 2, 3)  # draws' worth of sweeps before each tuning


class Phase(IntEnum):
    START = 0
    WARM_UP = 1
    SAMPLING = 2


def evenly_thinned(states: Sequence[State]) -> list[State]:
    """The states of chains that have warmed up, each with the mean of their sweeps between draws.

    Each chain's own estimate is noisy. Those that thin least would limit the effective draws, and
    the one that thins most would keep the others waiting.
    """
    thinning = round(np.mean([each["counters"][-1] for each in states]))
    return [{**each, "counters": np.append(each["counters"][:-1], thinning)} for each in states]


class Chain:
    """Cheap to make: the work is done in `advance`. A seed fixes every draw; no clock is read.

    `past` and `gaussian` are for a window of a longer history, as in `ThetaPrior`.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        seed: int | Sequence[int] | np.random.SeedSequence,
        *,
        past: Tally | None = None,
        gaussian: Gaussian | None = None,
    ) -> None:
        self.problem, self.sampler = problem, sampler
        self._past, self._gaussian = past, gaussian
        self.phase = Phase.START
        self.theta: Floats = np.zeros(len(problem.parameters))
        self.sweeps = self._work = 0
        cells, size = (problem.steps + 1) * problem.states, len(problem.parameters)
        self._call_work = _CALL_WORK + _PARAMETER_WORK * size + _CELL_WORK * cells
        self._rng, self._scale = np.random.default_rng(seed), Scale(problem.parameters)
        self._moves: ThetaMoves | None = None
        self._warm_up = WarmUp()
        self._walker: Walker | None = None
        self.search = StartSearch(problem, sampler, self._rng)
        self._thinning, self._unsettled = 1, False
        self._found = False  # is the walker's trajectory feasible?
        self._adopted: State = {}  # another chain's tuning
        self._has_adopted = False
        self._nearer = self.theta  # how far `ThetaMoves.approach` has come
        self._survey, self._whole = Survey(problem), WholeMoves(problem)

    def start_at(self, theta: Floats, trajectory: Trajectory, tuning: State | None = None) -> None:
        """Have a new chain start at this θ, and at this trajectory or a feasible one near it.

        If there is none, the search raises SearchError and tries no other θ. `tuning` is what
        another chain's `tuning` gave; that of another kind of walker is passed over.
        """
        self._adopted = tuning or {}
        self.search.place(np.array(theta, np.float64), trajectory)
        while self._walker is None:
            self._search()

    def advance(self) -> bool:
        """Do a bounded piece of work. True if it ends in a new draw."""
        self._work += self._call_work
        if self.phase == Phase.START:
            self._search()
            return False
        if not self._step():
            return False
        if self.phase == Phase.WARM_UP:
            self._learn()
            return False
        if self.sweeps % self._thinning:
            return False
        if self._survey.is_open:
            self._survey.visit(self.watched(), self._log_weight)
        return True

    def draw(self) -> None:
        """Do all the work up to the next draw."""
        while not self.advance():
            pass

    def warm_up(self, most_sweeps: int) -> None:
        """Find a start, and go on until the chain has settled or has made that many sweeps."""
        while self.phase == Phase.START or (
            self.phase == Phase.WARM_UP and self.sweeps < most_sweeps
        ):
            self.advance()

    def retune(self, thinning: int) -> None:
        """A short warm-up, for a chain that is near its target. Then draws are `thinning` apart."""
        self.warm_up(0)
        self.phase = Phase.WARM_UP
        for turn, draws in enumerate(_RETUNING):
            end = self.sweeps + draws * thinning
            while self.sweeps < end:
                self._step()
            # Tuning that was adopted is near right, and the guides are dear.
            self._tune(self.theta, walker_too=turn == 0 or not self._has_adopted)
        self._freeze(thinning, settled=True)
        self.sweeps = 0

    def end_warm_up(self) -> None:
        """Freeze the tuning as it stands, settled or not. The search for a start goes on."""
        if self.phase == Phase.WARM_UP:
            self._freeze(1, settled=False)

    @property
    def doing(self) -> str:
        """What the next `advance` works on, for an error about time."""
        if self.phase != Phase.START:
            return "warming up" if self.phase == Phase.WARM_UP else "drawing"
        if self._walker is None and self.search.is_choosing_theta:
            return "choosing where to start"
        if self._found:
            return "climbing to the parameters' mode"
        return "searching for a trajectory that fits the observations"

    @property
    def needs_spare(self) -> bool:
        return self._walker is None and self.search.needs_spare

    @property
    def work_done(self) -> int:
        """In about nanoseconds. It is not state, so only its differences mean anything."""
        densities = self._moves.densities if self._moves else []
        walking = self._walker.work_done if self._walker else 0
        return self._work + walking + sum(each.work for each in densities)

    @property
    def walker(self) -> Walker:
        assert self._walker is not None, "the chain has not begun"
        return self._walker

    def trajectory(self) -> Trajectory:
        """The last draw's. It holds, as all that follows from it does, until the next `advance`."""
        return self.walker.trajectory()

    def occupancy(self) -> Ints:
        return self.walker.occupancy()

    def totals(self, sums: Sums) -> Ints:
        return summed(sums, self.occupancy(), self.trajectory().events)

    def statistics(self) -> Ints | Floats:
        return statistics_of(self.problem, self.trajectory(), self.occupancy())

    def log_density(self) -> float:
        """Equal to `density.log_density`, and much faster. Of a simulator, the readings' part."""
        if self.problem.simulator:
            sums = self.totals(self.problem.observations.sums)
            return float(self._weigher(sums[None], self.theta[None], np.arange(len(sums))).sum())
        trajectory, occupancy = self.trajectory(), self.occupancy()
        tally = self._full_tallier.count(trajectory, occupancy)
        total = self._scale.log_prior(self.theta) + log_tally(self.problem, tally, self.theta)
        crowded = np.flatnonzero(occupancy[:-1] > 1)
        total += gammaln(occupancy.ravel()[crowded] + 1).sum()
        chosen = trajectory.events.reshape(-1, self.problem.actions)[crowded, : self.problem.acts]
        total -= gammaln(chosen + 1).sum()
        start = self.problem.injections.sums.member_start
        if len(start) - 1 < start[-1]:  # some agents are placed at random
            arrived = np.bincount(owners(start), trajectory.injected, len(start) - 1)
            sites = equal_sites(self.problem.injections)  # the tally holds any other chances
            total += (gammaln(arrived + 1) - xlogy(arrived, sites)).sum()
            total -= gammaln(trajectory.injected + 1).sum()
        return float(total)

    def tries(self) -> Tries:
        """What each move has tried since the chain was made or restored."""
        movers = (self._walker, self._moves, self._whole)
        return Tries.total(each.tries() for each in movers if each)

    def warnings(self) -> list[str]:
        found = self._walker.warnings() if self._walker else []
        if self._unsettled:
            found = [*found, "warm-up ended before a chain had settled, so early draws may be off"]
        found = [*found, *(self._moves.warnings() if self._moves else []), *self._whole.warnings()]
        return each_once(found)

    def tuning(self) -> State:
        """For `start_at` of a chain on a problem of about the same size."""
        of_theta = nested("theta", self._moves.tuning() if self._moves else {})
        return nested(type(self.walker).__name__, self.walker.tuning()) | of_theta

    def state(self) -> dict[str, np.ndarray]:
        """Plain arrays from which `restore` goes on exactly as this chain would."""
        counters = (self.phase, self.sweeps, self._thinning)
        flags = (self._unsettled, self._found)
        state = {
            "counters": np.array(counters, np.int64),
            "flags": np.array(flags),
            "is_cut_off": np.array(any(isinstance(each, CutOff) for each in self.warnings())),
            "theta": self.theta.copy(),
            "nearer": self._nearer.copy(),
            "rng": generator_state(self._rng),
            **nested("search", self.search.state()),
            **nested("warm_up", self._warm_up.state()),
            **nested("survey", self._survey.state()),
            **nested("whole", self._whole.state()),
        }
        if self._walker:
            state |= nested("walker", {k: np.array(v) for k, v in self._walker.state().items()})
            state |= nested("moves", self._moves.state() if self._moves else {})
        return state

    def restore(self, state: State) -> None:
        phase, self.sweeps, self._thinning = state["counters"].tolist()
        self._unsettled, self._found = state["flags"].tolist()
        self.phase, self.theta = Phase(phase), np.array(state["theta"])
        self.search.restore(part("search", state))
        self._warm_up.restore(part("warm_up", state))
        self._survey.restore(part("survey", state))
        self._whole.restore(part("whole", state))
        self._walker = None
        if walker_state := part("walker", state):
            self._make_walker().restore(walker_state)
            if self._moves:
                self._moves.restore(part("moves", state))
        self._nearer = np.array(state["nearer"])
        restore_generator(self._rng, state["rng"])

    @cached_property
    def _weigher(self) -> Weigher:
        return Weigher(self.problem, self.problem.observations)

    @cached_property
    def _full_tallier(self) -> Tallier | TraitTallier:
        return (TraitTallier if self.problem.traits else Tallier)(self.problem, everything=True)

    @cached_property
    def _simulator(self) -> PriorSimulator:
        return PriorSimulator(self.problem, self._rng)

    def _make_walker(self) -> Walker:
        self._walker = self.sampler.walker(self.theta.copy(), self._rng)
        self._nearer = self.theta
        if tuned := part(type(self._walker).__name__, self._adopted):
            self._walker.adopt(tuned)
            self._has_adopted = True
        if self.problem.parameters:
            prior = ThetaPrior(self.problem, self._past, self._gaussian)
            densities = self._walker.densities(prior, self._rng)
            self._moves = ThetaMoves(densities, self._rng, self.sampler.switches)
            if tuned := part("theta", self._adopted):
                self._moves.adopt(tuned)
                self._has_adopted = True
        return self._walker

    def _search(self) -> None:
        offer = None
        if self._walker is None:
            offer = self.search.next_offer(lambda: self._simulator, self._use_simulations)
            if offer is None:
                return
        try:
            if offer:
                self._stand_at(*offer)
            elif not self._found:
                before = self.walker.work_done
                self._found = self.walker.find_start()
                if not self._found:
                    self.search.note_mending(self.walker.work_done - before + self._call_work)
            else:
                self._approach()
        except ImpossibleError as error:
            if self.search.is_placed:  # a filter's fixed past may be to blame
                raise SearchError(str(error)) from None
            raise
        except SearchError as error:
            self.search.note_failure(error)
            self._drop_walker()

    def _drop_walker(self) -> None:
        self._work = self.work_done
        self._walker, self._moves, self._found = None, None, False

    def _use_simulations(self, start: Start) -> None:
        self._work += start.simulations.work
        self._survey.adopt(start.simulations)
        self._whole.plan(start.tries * self.sampler.switches.allows(WholeMoves.name))

    def _stand_at(self, theta: Floats, trajectory: Trajectory | None) -> None:
        self.theta = theta
        walker = self._make_walker()
        try:
            if trajectory is not None:
                walker.load(trajectory)
        except InputError:
            if not self.search.may_pass_over():
                raise
            self._drop_walker()

    def _approach(self) -> None:
        is_placed, moves = self.search.is_placed, self._moves
        theta = moves.approach(self._nearer, widely=not is_placed) if moves else None
        if theta is not None:
            self._nearer = theta
            return
        self.phase = Phase.WARM_UP
        # For a chain that was placed, the search only shapes the proposals. So it does for one that
        # began at a draw: chains that all went on from the mode that they found would not be apart.
        if own := self.search.finish():
            self._return_to(*own)
        elif not is_placed and self._nearer.tobytes() != self.theta.tobytes():
            self.theta = self._nearer
            self.walker.set_theta(self.theta)

    def _return_to(self, theta: Floats, trajectory: Trajectory) -> None:
        self.theta = theta
        self.walker.set_theta(theta)
        if not all(map(np.array_equal, trajectory, self.trajectory())):
            self.walker.load(trajectory)
            self._found = False

    def _step(self) -> bool:
        """Do some of a sweep and of the moves that follow it. True once all are done."""
        if not self._found:  # a move has loaded a whole trajectory
            self._found = self.walker.find_start()
        elif not self.walker.advance():
            return False
        else:
            self._move()
        self.sweeps += self._found
        return self._found

    def _move(self) -> None:
        """Move θ, and then propose whole trajectories."""
        theta, trajectory, learn = self.theta, None, self.phase == Phase.WARM_UP
        if self._moves:
            theta, trajectory = self._moves.move(theta, learn)
        if self._whole.is_due(self.sweeps):
            occupancy = self.problem.occupancy(trajectory) if trajectory else self.occupancy()
            state = (theta, trajectory or self.trajectory(), occupancy)
            moved = self._whole.move(self._simulator, *state, learn=learn)
            theta, trajectory = moved or (theta, trajectory)
        if self._moves:
            self.theta = theta
            self.walker.set_theta(theta)
        if trajectory:
            self.walker.load(trajectory)
            self._found = False

    def _log_weight(self) -> float:
        return self._simulator.log_weight(self.theta, self.trajectory(), self.occupancy())

    def watched(self) -> Floats:
        """The numbers by which warm-up judges a sweep: θ, some totals, and the statistics."""
        numbers = watched_in(self.problem, self.trajectory(), self.occupancy())
        return (
            np.concatenate([self._scale.to_free(self.theta), numbers]) if self._moves else numbers
        )

    def _learn(self) -> None:
        if not self._warm_up.note(self.watched().tolist()):
            return
        recent = self._warm_up.close_window()[:, : len(self.theta)]
        # The guides are frozen in the end, so they are made for a typical θ, not the last.
        typical = recent[len(recent) // 3 :].mean(axis=0)
        self._tune(self._scale.to_theta(typical) if self._moves else self.theta, walker_too=True)
        if self._warm_up.settled():
            self._freeze(self._warm_up.thinning(), settled=True)
        elif self._warm_up.exhausted():
            self._freeze(1, settled=False)

    def _tune(self, typical: Floats, *, walker_too: bool) -> None:
        if self._moves:
            typical = self._moves.tune(self.theta, typical)
        if not walker_too:
            return
        if self._moves:
            self.walker.set_theta(typical)
        self.walker.tune()
        if self._moves:
            self.walker.set_theta(self.theta)

    def _freeze(self, thinning: int, *, settled: bool) -> None:
        self._thinning, self._unsettled = thinning, not settled
        self.phase, self._warm_up = Phase.SAMPLING, WarmUp()
        self._whole.freeze()
