"""One chain of the basis sampler: its search for a start, its sweeps and its stored state."""

import math
from dataclasses import dataclass

import numpy as np

from abmda._errors import SearchError
from abmda._jit import Floats, Ints, compile_side_by_side
from abmda._problem.arrays import Trajectory
from abmda._problem.limits import MOST_SUMMED, too_large_a_sum
from abmda._problem.problem import Problem
from abmda._problem.tables import set_theta
from abmda._samplers.basis.guides import Rates, refresh_guides
from abmda._samplers.basis.informed import expand, walk_informed
from abmda._samplers.basis.long_steps import LongSteps
from abmda._samplers.basis.scan import scan
from abmda._samplers.basis.tuning import first_tuning, setting_up, squared_jump
from abmda._samplers.basis.walk import CROWD_ROUTE, MOVE_NAMES, ROUTE, Counter, Walk
from abmda._samplers.interface import State
from abmda._samplers.invalid import InvalidProbabilities
from abmda._samplers.states import Stateful, nested, part
from abmda._samplers.stream import below
from abmda._samplers.switches import Switches
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.forward import try_simulating
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.tries import Tries
from abmda._samplers.work import KERNEL_UNIT

_WORK_A_CALL = 500_000
_SIMULATED_CELLS, _MOST_SIMULATIONS = 50_000, 8
# Informed steps that stay infeasible for longer than this are all taken back. The limit is the
# same for a path and its reverse, so the posterior stays invariant.
_LEAST_PATIENCE, _PATIENCE_A_STEP = 20_000, 12
_SEARCH_COLDNESS = (2.0, 1.5, 1.0, 0.5)  # in turn, as multiples of the pull
_IDLE_ROUNDS = 16


@dataclass
class _SweepState(Stateful):
    placed: bool = False  # the counts are a trajectory's, feasible or not
    guided: bool = False
    sweeps: int = 0  # since the last tuning
    feasible_steps: int = 0  # within this sweep
    informed_steps: int = 0
    place: int = 0
    rounds: int = 0  # of the search, since the least infeasibility so far
    least: int = -1
    afresh: bool = False  # the search has begun again from nothing


class BasisWalker:
    def __init__(
        self,
        problem: Problem,
        walk: Walk,
        events: Ints,
        sites: Ints,
        rates: Rates,
        switches: Switches,
    ) -> None:
        self._problem, self._walk, self._rates = problem, walk, rates
        self._events, self._sites, self._allows = events, sites, switches.allows
        self._tuning, self._progress = first_tuning(walk), _SweepState()
        self._edges = walk.counts[: walk.network.edges]
        self._anchor = self._edges.copy()  # the edges before the moves that are under way
        self._trajectory, self._is_written = problem.empty_trajectory(), False
        self._invalid = InvalidProbabilities(problem)
        self._long_steps = LongSteps(walk)
        self.work_done = 0
        self._routes = sum(self._allows(MOVE_NAMES[each]) << each for each in (ROUTE, CROWD_ROUTE))
        compile_side_by_side(
            (walk_informed, walk, 0.0, 0.0, 0, 0, 0), (scan, walk, 0, 0, 0.0, 0.0, 0, 0)
        )

    def find_start(self) -> bool:
        walk, progress = self._walk, self._progress
        if not progress.placed:
            simulated = self._simulate(1)
            self.load(simulated[0][0] if simulated else self._problem.empty_trajectory())
        if not progress.guided and progress.least < 0:
            self._estimate_rates([])
        self._is_written, counters = False, walk.counters.copy()
        pull = math.log(len(walk.moves.free) + 2)
        coldness = pull * _SEARCH_COLDNESS[progress.rounds % len(_SEARCH_COLDNESS)]
        work = min(20 * setting_up(walk) + 20_000, _WORK_A_CALL)
        _, infeasibility = walk_informed(walk, coldness, pull, 1, work, work)
        walk.counters[:] = counters
        self.work_done += KERNEL_UNIT * work
        if infeasibility:
            self._review_search(infeasibility)
        else:
            self.guide_once()
        return not infeasibility

    def guide_once(self) -> None:
        """The first guides are made at the first feasible trajectory."""
        if not self._progress.guided:
            self._refresh_guides()

    def load(self, trajectory: Trajectory) -> None:
        """The non-basic counts are the trajectory's, within their bounds, and the rest follow."""
        edges = np.concatenate(
            [trajectory.events.ravel()[self._events], trajectory.injected[self._sites]]
        )
        network = self._walk.network
        self._stand_at(edges.clip(network.low[: network.edges], network.high[: network.edges]))
        self._progress = _SweepState(True, self._progress.guided, self._progress.sweeps)

    def advance(self) -> bool:
        if not len(self._walk.moves.free):  # the readings leave only this trajectory
            return True
        tuning, progress = self._tuning, self._progress
        self._is_written, informed = False, tuning.steps_after(progress.sweeps)
        informed *= self._allows("informed-step")
        if progress.feasible_steps < informed and not self._step(informed):
            return False
        walk, end = self._walk, tuning.scans * self._walk.network.nodes
        work = walk.counters[Counter.ROUTE_WORK]
        long_steps = tuning.scans * self._long_steps_in_a_scan  # their places follow the scans'
        if progress.place < end:
            progress.place = scan(
                walk,
                progress.place,
                end,
                tuning.scale.value,
                tuning.usual_length,
                _WORK_A_CALL,
                self._routes,
            )
        end += long_steps
        if 0 < end - progress.place <= long_steps:
            progress.place += self._long_steps.take(end - progress.place, _WORK_A_CALL)
        self._check_counts()
        self._invalid.read(walk.witness, walk.tables.theta)
        work = int(walk.counters[Counter.ROUTE_WORK] - work)
        self.work_done += KERNEL_UNIT * work
        if informed:
            tuning.route_work += work
        if progress.place < end:
            return False
        if informed:
            tuning.route_jumps += squared_jump(self._anchor, self._edges)
        self._progress = _SweepState(True, True, progress.sweeps + 1)
        return True

    def set_theta(self, theta: Floats) -> None:
        set_theta(self._problem.dynamics, self._problem.kinds, self._walk.tables, theta)

    def densities(self, prior: ThetaPrior, rng: np.random.Generator) -> list[ThetaDensity]:
        return [GivenTrajectory(prior, self, rng)]

    def tune(self) -> None:
        self._refresh_guides()
        self._tuning.adapt(self._walk, self._progress.sweeps, self._long_steps_in_a_scan > 0)
        self._walk.counters[:], self._progress.sweeps = 0, 0
        self._invalid.clear()
        self._walk.witness[0] = -1

    def tuning(self) -> State:
        return nested("tuning", self._tuning.state())

    def adopt(self, tuned: State) -> None:
        self._tuning.restore(part("tuning", tuned))

    def trajectory(self) -> Trajectory:
        if not self._is_written:
            self._trajectory.events.reshape(-1)[self._events] = self._edges[: len(self._events)]
            self._trajectory.injected[self._sites] = self._edges[len(self._events) :]
            self._is_written = True
        return self._trajectory

    def occupancy(self) -> Ints:
        return self._walk.occupancy.reshape(-1, self._problem.states)

    def tries(self) -> Tries:
        return Tries.of(MOVE_NAMES, self._walk.tries)

    def is_cut_short(self) -> bool:
        return False

    def warnings(self) -> list[str]:
        return self._invalid.warnings()

    def state(self) -> State:
        walk = self._walk
        return {
            "edges": self._edges.copy(),
            "theta": walk.tables.theta.copy(),
            **self.tuning(),
            **self._invalid.state(),
            **nested("progress", self._progress.state()),
            **{name: array.copy() for name, array in self._stored().items()},
        }

    def restore(self, state: State) -> None:
        for name, array in self._stored().items():
            array[:] = state[name]
        self.adopt(state)
        self._invalid.restore(state)
        self._progress.restore(part("progress", state))
        self.set_theta(np.array(state["theta"]))
        self._stand_at(state["edges"])
        self._long_steps = LongSteps(self._walk)

    @property
    def _long_steps_in_a_scan(self) -> int:
        return self._long_steps.in_a_scan * self._allows("long-step")

    def _stored(self) -> dict[str, np.ndarray]:
        walk = self._walk
        own = {"stream": walk.stream, "counters": walk.counters, "witness": walk.witness}
        return own | {"anchor": self._anchor} | nested("guides", walk.guides._asdict())

    def _stand_at(self, edges: Ints) -> None:
        self._edges[:], self._is_written = edges, False
        expand(self._walk)
        self._check_counts()

    def _check_counts(self) -> None:
        """No move is large enough to take a count from below this limit to past 32 bits."""
        if self._walk.counts.max() > MOST_SUMMED:
            raise too_large_a_sum("a sum that is observed or that the timestep reads")

    def _step(self, feasible_steps: int) -> bool:
        """Go on with the sweep's informed steps. True once they are done."""
        walk, tuning, progress = self._walk, self._tuning, self._progress
        if progress.informed_steps == 0:
            self._anchor[:] = self._edges
            expand(walk)  # compound moves do not keep up the rows of the supports
        before = walk.counters.copy()
        patience = _LEAST_PATIENCE + _PATIENCE_A_STEP * feasible_steps
        wanted = feasible_steps - progress.feasible_steps
        steps = patience - progress.informed_steps
        feasible, _ = walk_informed(walk, tuning.coldness, 0.0, wanted, steps, _WORK_A_CALL)
        done = walk.counters - before
        progress.feasible_steps += feasible
        progress.informed_steps += int(done[Counter.INFORMED_STEPS])
        work = int(done[Counter.INFORMED_WORK] + setting_up(walk))
        tuning.informed_work += work
        self.work_done += KERNEL_UNIT * work
        if progress.feasible_steps < feasible_steps:
            if progress.informed_steps < patience:
                return False
            self._stand_at(self._anchor)
            progress.feasible_steps = feasible_steps
        tuning.informed_jumps += squared_jump(self._anchor, self._edges)
        self._anchor[:] = self._edges
        return True

    def _review_search(self, infeasibility: int) -> None:
        progress = self._progress
        progress.rounds += 1
        if not 0 <= progress.least <= infeasibility:
            progress.least, progress.rounds = infeasibility, 0
        if progress.rounds < _IDLE_ROUNDS:
            return
        if progress.afresh:
            raise SearchError(
                "the basis sampler's walk found no trajectory that fits the observations"
            )
        self.load(self._problem.empty_trajectory())
        self._progress.afresh = True

    def _simulate(self, times: int) -> list[tuple[Trajectory, Ints]]:
        tables, rng = self._walk.tables, np.random.default_rng(below(self._walk.stream, 2**53))
        theta = tables.theta.copy()
        tries = (
            try_simulating(self._problem, tables, theta, rng, fermionic=False) for _ in range(times)
        )
        return [each for each in tries if each is not None]

    def _estimate_rates(self, own: list[Ints]) -> Floats:
        """Set π̃ from the prior at the present θ, and from the chain's `own` occupancy."""
        walk = self._walk
        times = min(_SIMULATED_CELLS // walk.network.cells + 1, _MOST_SIMULATIONS)
        occupancies = [occupancy for _, occupancy in self._simulate(times)] + own * times
        rate, walk.guides.slope[: walk.network.edges] = self._rates.estimate(
            walk.tables, occupancies
        )
        return rate

    def _refresh_guides(self) -> None:
        walk, mean = self._walk, self._walk.guides.mean
        expand(walk)
        counts = walk.counts[: len(mean)]
        mean[:] = (mean + counts) / 2 if self._progress.guided else counts
        rate = self._estimate_rates([self.occupancy()])
        refresh_guides(walk, rate, np.zeros_like(walk.guides.message))
        self._progress.guided, self._long_steps = True, LongSteps(walk)
