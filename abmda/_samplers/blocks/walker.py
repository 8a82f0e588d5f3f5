"""One chain's sweeps of the blocks."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from abmda._errors import ImpossibleError, SearchError
from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._samplers.blocks.approach import nearer_theta
from abmda._samplers.blocks.caps import Structures
from abmda._samplers.blocks.histories import Blocks, Scanned
from abmda._samplers.blocks.running import ABSENT
from abmda._samplers.blocks.schedule import ScanSchedule
from abmda._samplers.blocks.search import SCANS, target_at
from abmda._samplers.blocks.theta import BlockDensity
from abmda._samplers.blocks.trellis import TooLargeError
from abmda._samplers.cut_off import CutOff
from abmda._samplers.interface import State
from abmda._samplers.invalid import InvalidProbabilities
from abmda._samplers.states import nested, part
from abmda._samplers.stream import new_stream
from abmda._samplers.switches import Switches
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.tries import Tries

_LEAST_WORK = 100_000  # of a sweep, which would otherwise be lost in Python's overhead
_DETOURS = 0.005, 0.25  # for each block in a scan: if they have not been needed, and if they have
_MOST_APPROACHES = 12


class BlockWalker:
    """A sweep redraws each block in turn, and then tries the moves of several blocks."""

    def __init__(
        self, structures: Structures, theta: Floats, rng: np.random.Generator, switches: Switches
    ) -> None:
        self._structures, self._problem, self._allows = (
            structures,
            structures.problem,
            switches.allows,
        )
        self._stream = new_stream(rng)
        self._blocks = Blocks(structures.first, np.array(theta, np.float64), self._stream)
        self._invalid = InvalidProbabilities(self._problem)
        self.work_done, self._tries = 0, Tries()
        self._searched = 0  # scans of the search for a start
        self._approaches = _MOST_APPROACHES  # that are left
        self._crossed = self._stalled = 0  # since the last tuning
        self._needs_detours = self._is_cut_short = False
        self._schedule = ScanSchedule(len(structures.first.movable) * (self._problem.steps + 1))

    def find_start(self) -> bool:
        blocks, structure = self._blocks, self._blocks.structure
        absent = np.flatnonzero(blocks.paths[:, 0] == ABSENT)
        if not len(absent) and blocks.log_held() > -math.inf:
            self._searched = 0
            return True
        if why := self._structures.refutation():
            raise ImpossibleError(why)
        if self._searched == SCANS:
            self._searched = 0
            if structure.layout.is_cut.any() and self._widen():
                return False
            raise SearchError("redrawing each block in turn found no trajectory that fits")
        order = np.random.default_rng(self._stream).permutation(
            absent if len(absent) else structure.movable
        )
        blocks.scan(order, *target_at(self._searched))
        self._searched += 1
        self.work_done += structure.work
        return False

    def load(self, trajectory: Trajectory) -> None:
        occupancy = self._problem.occupancy(trajectory)
        t, state = np.nonzero(occupancy)
        cells = self._blocks.structure.block[state] * len(occupancy) + t
        most = np.bincount(cells, occupancy[t, state]).max(initial=0)
        while most > self._blocks.structure.cap and self._widen():
            pass
        self._is_cut_short |= most > self._blocks.structure.cap
        self._blocks.place(self._blocks.paths_of(trajectory))
        self._searched = 0

    def advance(self) -> bool:
        blocks, structure = self._blocks, self._blocks.structure
        if structure.presses_on_cap(blocks.paths, blocks.theta):
            if self._widen():
                return False
            self._is_cut_short = True
        is_whole, near_scans = self._schedule.next_sweep()
        if is_whole:
            self._scan_whole()
        for _ in range(near_scans):
            scanned = blocks.scan(
                structure.movable, is_near=True, mirrors=self._allows("mirroring")
            )
            self._note("near-scan", len(structure.movable), scanned)
            self.work_done += structure.work // self._schedule.period
        return True

    def set_theta(self, theta: Floats) -> None:
        self._blocks.theta = np.array(theta, np.float64)

    def densities(self, prior: ThetaPrior, rng: np.random.Generator) -> list[ThetaDensity]:
        """A tally of a few rows is the quickest to score, where there is one."""
        structure = self._blocks.structure
        may_sum = structure.is_independent and not prior.is_dozens  # the sum has no gradient
        if may_sum or len(self._problem.tape.weights.formula):
            density: ThetaDensity = BlockDensity(prior, lambda: self._blocks, rng)
        else:
            count = self._blocks.tally if structure.is_tabled else None
            density = GivenTrajectory(prior, self, rng, count)
        density.search = partial(self._approach, rng=rng)
        return [density]

    def _approach(self, theta: Floats, rng: np.random.Generator) -> Floats | None:
        """A small problem's warm-up is quick enough without it."""
        structure = self._blocks.structure
        if structure.is_independent or structure.work < _LEAST_WORK or not self._approaches:
            return None
        self._approaches -= 1
        return nearer_theta(self._blocks, theta, rng)

    def tune(self) -> None:
        blocks = self._blocks
        is_dear = blocks.structure.work > _LEAST_WORK and not blocks.structure.is_independent
        if is_dear and self._allows("near-scan"):
            self._schedule.tune()
        # A rare crossing may not have shown yet, and a small problem has the time to try.
        self._needs_detours = self._crossed > 0 or 4 * blocks.structure.work < _LEAST_WORK
        self._crossed = self._stalled = 0
        self._is_cut_short = False
        self._invalid.clear()

    def tuning(self) -> State:
        return {}

    def adopt(self, tuned: State) -> None:
        pass

    def trajectory(self) -> Trajectory:
        return self._blocks.shown()[0]

    def occupancy(self) -> Ints:
        return self._blocks.shown()[1]

    def log_evidence_by_component(self) -> Floats:
        return self._blocks.log_summed_by_block()

    def tries(self) -> Tries:
        return self._tries

    def is_cut_short(self) -> bool:
        return self._is_cut_short

    def warnings(self) -> list[str]:
        found = self._invalid.warnings()
        if self._is_cut_short:
            found.append(
                CutOff(
                    "the forward-backward sampler has no room for more agents in a block, and the "
                    "posterior comes near its limit, so the results may be cut short: use "
                    "--sampler basis"
                )
            )
        if self._stalled:
            found.append(
                CutOff(
                    "at times every history of some block had too small a weight for floating "
                    "point, so it was not redrawn. Check for readings that the model can hardly "
                    "give"
                )
            )
        return found

    def state(self) -> State:
        blocks = self._blocks
        counters = (blocks.structure.cap, self._searched, self._crossed, self._stalled)
        return {
            "theta": blocks.theta.copy(),
            "stream": self._stream.copy(),
            "paths": blocks.paths.copy(),
            "counters": np.array(counters),
            "approaches": np.array(self._approaches),
            "flags": np.array([self._needs_detours, self._is_cut_short]),
            **nested("schedule", self._schedule.state()),
            **self._invalid.state(),
        }

    def restore(self, state: State) -> None:
        cap, self._searched, self._crossed, self._stalled = state["counters"].tolist()
        self._needs_detours, self._is_cut_short = state["flags"].tolist()
        self._stream[:], self._approaches = state["stream"], int(state["approaches"])
        self._schedule.restore(part("schedule", state))
        self._invalid.restore(state)
        self.set_theta(state["theta"])
        if cap != self._blocks.structure.cap:
            self._blocks = Blocks(self._structures.under(cap), self._blocks.theta, self._stream)
        self._blocks.place(np.array(state["paths"]))

    def _scan_whole(self) -> None:
        """Several times over if that is quick, and then the moves of several blocks."""
        blocks, structure = self._blocks, self._blocks.structure
        order = structure.movable
        work = structure.work * (1 + 3 * structure.has_bounded_sums + 3 * self._needs_detours)
        if 0 < work < _LEAST_WORK and not structure.is_independent:
            order, work = np.tile(order, _LEAST_WORK // work), _LEAST_WORK // work * work
        self._note("block-scan", len(order), blocks.scan(order, counts=self._schedule.counts))
        self.work_done += work
        if len(order) and not structure.is_independent:
            if structure.has_bounded_sums and self._allows("trade"):
                self._tries.note("trade", blocks.trade(len(order)), len(order))
            if self._allows("detour"):
                detours = math.ceil(len(order) * _DETOURS[self._needs_detours])
                self._crossed += (crossed := blocks.detour(detours))
                self._tries.note("detour", crossed, detours)

    def _note(self, move: str, blocks: int, scanned: Scanned) -> None:
        stalled, block, t = scanned
        self._stalled += stalled
        self._tries.note(move, blocks - stalled, blocks)
        if block >= 0 and not self._invalid.message:
            for occupancy in self._blocks.structure.variants(self.occupancy()[t], block, t):
                self._invalid.look(occupancy[None], self._blocks.theta, t)

    def _widen(self) -> bool:
        with suppress(TooLargeError):
            old = self._blocks
            self._blocks = Blocks(self._structures.wider(old.structure), old.theta, self._stream)
            self._blocks.place(self._blocks.paths_of(old.shown()[0]))
            return True
        return False
