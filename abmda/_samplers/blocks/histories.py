"""One chain's blocks at one θ: the kernels' arrays, and all that Python asks of them."""

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from abmda._jit import Floats, Ints
from abmda._jit.pinned import Pinned
from abmda._problem.arrays import Trajectory
from abmda._problem.sums import owners
from abmda._problem.tables import theta_is_valid
from abmda._samplers.blocks import gibbs, loading, score, trades
from abmda._samplers.blocks.ragged import matrix
from abmda._samplers.blocks.running import Gibbs, new_gibbs, place
from abmda._samplers.blocks.structure import Structure
from abmda._samplers.theta.tally import Tally


class Scanned(NamedTuple):
    stalled: int  # blocks that had no history with any weight
    invalid_block: int  # one that could make some timestep's probabilities invalid, or -1
    invalid_time: int


class Blocks:
    """They begin absent. What depends on θ is worked out when it is first needed."""

    def __init__(self, structure: Structure, theta: Floats, stream: Ints) -> None:
        problem, layout = structure.problem, structure.layout
        self.structure, self.theta = structure, theta
        self.arrays = new_gibbs(problem, layout, theta, stream)
        self.paths = self.arrays.now.edge
        self._pinned = cast("Gibbs", Pinned(self.arrays))  # which kernels see as the arrays
        self._partners = cast(
            "trades.Partners", Pinned(trades.with_own_scratch(structure.partners))
        )
        self._by_block = np.zeros(len(self.paths))  # from the last `log_summed`, before shifts
        self._formulas, self._values = structure.formulas, structure.formulas.new_values()
        self._softness, self._is_new, self._has_drifted = 0.0, True, False
        self._has_weights = self._is_valid = True  # are they all finite? Is this θ allowed?
        self._log_readers: dict[float, float] = {}  # by softness, until it changes
        self._shown = self.paths.copy(), problem.empty_trajectory()
        self._occupancy = np.zeros((problem.steps + 1, problem.states), np.int32)
        self._is_shown = True

    def scan(
        self,
        order: Ints,
        softness: float = 0.0,
        eagerness: float = 1.0,
        *,
        is_near: bool = False,
        mirrors: bool = False,
        counts: Ints | None = None,
    ) -> Scanned:
        """Redraw these blocks in turn, as `gibbs.scan` does."""
        counts = np.zeros(3, np.int64) if counts is None else counts
        if not self._refresh(softness):
            return Scanned(len(order), -1, -1)
        self._note_change()
        self.arrays.scratch.eagerness[0] = eagerness
        found = gibbs.scan(self._pinned, order, softness, is_near, mirrors, counts)
        self.arrays.scratch.eagerness[0] = 1.0
        return Scanned(*found)

    def trade(self, tries: int) -> int:
        self._note_change()
        return trades.trade(self._pinned, self._partners, tries)

    def detour(self, tries: int) -> int:
        self._note_change()
        return trades.detour(self._pinned, self._partners, tries)

    def place(self, paths: Ints) -> None:
        self._note_change()
        self._is_new = True
        place(self._pinned, paths)

    def paths_of(self, trajectory: Trajectory) -> Ints:
        problem, block = self.structure.problem, self.structure.block
        sizes, paths = np.zeros(self.paths.shape, np.int64), np.empty_like(self.paths)
        t, state, action = np.nonzero(trajectory.events)
        np.add.at(sizes, (block[state], t + 1), trajectory.events[t, state, action])
        t, state = np.divmod(problem.sites, problem.states)
        np.add.at(sizes, (block[state], t), trajectory.injected)
        whole = Trajectory(*(np.ascontiguousarray(each, np.int32) for each in trajectory))
        loading.find_paths(self.arrays.graph, whole, sizes, paths)
        return paths

    def shown(self) -> tuple[Trajectory, Ints]:
        """The trajectory and its occupancy."""
        problem, graph = self.structure.problem, self.arrays.graph
        if not self._is_shown:
            results = problem.dynamics.result_start, problem.dynamics.result
            given = (graph, results, problem.sites, self.paths)
            loading.show(*given, *self._shown, self._occupancy)
            self._is_shown = True
        return self._shown[1], self._occupancy

    def tally(self) -> Tally:
        """Only if every reader's law has a table."""
        return self.structure.tallier.count(self._pinned)

    def log_held(self, softness: float = 0.0) -> float:
        """log P(histories, observations | θ). Absent blocks count for nothing."""
        if not self._refresh(self._softness):
            return -math.inf
        if softness not in self._log_readers:
            self._log_readers[softness] = score.log_readers(self._pinned, _log(softness))
        return self._log_readers[softness] + score.log_unread(self._pinned, _log(softness))

    def log_summed(self) -> float:
        """log P(observations | θ), for blocks that are independent, as in `score.log_summed`."""
        return score.log_summed(self._pinned, self._by_block) if self._refresh(0.0) else -math.inf

    def log_summed_by_block(self) -> Floats:
        """Each block's term of that sum. NaN if they are not independent."""
        if not (self.structure.is_independent and self.log_summed() > -math.inf):
            return np.full(len(self.paths), np.nan)
        return self._by_block + self._sensor_uses @ self.arrays.at.shift

    @cached_property
    def _sensor_uses(self) -> sparse.csr_array:
        """[block, sensor]. Any history of a block passes each of its readings once."""
        private, items = self.arrays.private, self.arrays.private.items
        block, product = np.indices(self.paths.shape)[0], self.arrays.graph.private[self.paths]
        shape = (len(private.log_ways), len(self.arrays.at.log_item))
        of_product = sparse.csr_array((items.number, items.item, items.start), shape)
        uses = matrix(block.ravel(), product.ravel(), 1, (len(block), shape[0])) @ of_product
        sensor = owners(private.reading_start)
        item = self.arrays.at.scale.size + np.arange(len(sensor))
        return uses @ matrix(item, sensor, 1, (shape[1], len(private.sensor_uses)))

    def _note_change(self) -> None:
        # Whole numbers add exactly, and independent blocks send the same signals whatever happens.
        self._has_drifted = bool(self._formulas.parameters) and not self.structure.is_independent
        self._is_shown = False
        self._log_readers.clear()

    def _refresh(self, softness: float) -> bool:
        """Work out again what has changed. False if θ is not valid, or a weight not finite."""
        arrays, structure, at = self.arrays, self.structure, self.arrays.at
        moved = frozenset(np.flatnonzero(self.theta != arrays.tables.theta).tolist())
        is_new = self._is_new or softness != self._softness
        if not (moved or is_new or self._has_drifted):
            return self._has_weights and self._is_valid
        arrays.tables.theta[:] = self.theta
        if is_new or moved & structure.read_by_checks:
            self._is_valid = theta_is_valid(arrays.tape, arrays.tables, self.theta)
        if weights := is_new or bool(moved & structure.read_by_weights):
            is_new |= self._formulas.fill(self.theta, moved, self._values, at.weight[1:], at.signs)
            self._has_weights = math.isfinite(at.weight.sum())
        if laws := is_new or bool(moved & structure.read_by_laws):
            at.is_stale[:] = is_new or structure.law_reads[list(moved)].any(axis=0)
        if laws or weights:
            self._log_readers.clear()
        terms = is_new or bool(moved & structure.read_by_terms)
        score.refresh(self._pinned, weights or self._has_drifted, laws, terms, _log(softness))
        self._softness, self._is_new, self._has_drifted = softness, False, False
        return self._has_weights and self._is_valid


def _log(softness: float) -> float:
    return math.log(softness) if softness else -math.inf
