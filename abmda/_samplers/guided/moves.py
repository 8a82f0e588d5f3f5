"""The guided moves of one trajectory. Each begins given θ, and may go on to propose other θ.

*Transport* holds the innovations while θ moves, and accepts on the ratio of the weights. The
innovations themselves move by a step that leaves the standard normal invariant (preconditioned
Crank-Nicolson). *Particles* run a conditional filter, and accept θ on a fresh filter's evidence.
"""

import math
from functools import cached_property

import numpy as np

from abmda._jit import Flags, Floats, Ints, compile_side_by_side
from abmda._jit.pinned import Pinned
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._samplers.guided.backward import look_back
from abmda._samplers.guided.expectations import blank_tally, fill_expected
from abmda._samplers.guided.extinction import find_vital_cells
from abmda._samplers.guided.fitting import Anchor, FittedGuide
from abmda._samplers.guided.forward import follow, transport
from abmda._samplers.guided.guide import Witness
from abmda._samplers.guided.particles import Cloud, new_cloud, run_particles
from abmda._samplers.guided.stages import GuideLayout
from abmda._samplers.theta.tally import Tally
from abmda._samplers.tries import Tries
from abmda._samplers.work import CALL_WORK

_PASSES_A_FIT = 3
_TRIES_TO_RECOVER = 3


class GuidedMoves:
    """Only the anchor and `vital` outlast a sweep. The rest follows, or is drawn anew."""

    def __init__(self, problem: Problem, layout: GuideLayout, rng: np.random.Generator) -> None:
        self._problem, self._layout, self._rng = problem, layout, rng
        stages = layout.stages
        self.guards_extinction = True
        self.vital = np.zeros(len(stages.state), bool)
        self._now, self._spare = (FittedGuide(problem, stages, self.vital) for _ in range(2))
        self._anchor: Anchor | None = None
        self._is_fitted = False
        by_stage = np.diff(stages.edge_start[stages.source_start])
        component = owners(stages.stage_start)
        self._of_edge = component.repeat(by_stage)
        self._of_choice = component.repeat(by_stage - np.diff(stages.source_start))
        self._layers = np.zeros(len(stages.state))
        self._flows, self._innovations = np.zeros(len(self._of_edge)), np.zeros(0)
        self._weights = np.zeros(len(stages.stage_start) - 1)
        self._proposal = (self._flows, self._weights)
        self._cloud: tuple[Cloud, Cloud] | None = None
        self.particles = 0  # of the move under way; 0 if it is by transport
        self.work, self.tries = 0, Tries()
        self.usual_fit_work = _PASSES_A_FIT * layout.pass_work
        guide, floats = self._now.guide, self._flows
        compile_side_by_side((transport, guide, *[floats] * 4, True), (look_back, guide, 1.0))

    @property
    def anchor(self) -> Anchor | None:
        return self._anchor

    @anchor.setter
    def anchor(self, anchor: Anchor | None) -> None:
        self._anchor, self._is_fitted = anchor, False

    @property
    def log_weight(self) -> float:
        """An estimate of the log evidence; -inf if the guide cannot reach the trajectory."""
        return float(self._weights.sum())

    @property
    def evidence(self) -> float:
        """Laplace's estimate of its log at the present θ."""
        return self._now.evidence

    def move_anchor(self, theta: Floats, floor: float) -> float:
        """Returns Laplace's log evidence at θ. The anchor stays unless that is above `floor`."""
        if (evidence := self.laplace(theta)) > floor:
            self.anchor = self._spare.anchor()
        return evidence

    def settle(self, theta: Floats, *others: Anchor | None) -> None:
        """Move the anchor to a θ that the chain will stay near, by the best of several fits."""
        kept, best = self._anchor, -math.inf
        for self.anchor in (kept, *others):
            if (evidence := self.laplace(theta)) > best:
                kept, best = self._spare.anchor(), evidence
        self.anchor = kept
        if kept and best > -math.inf:
            self._spare.fit(kept, theta)
            tries = self._rng.standard_normal((_TRIES_TO_RECOVER, len(self._of_choice)))
            if self.guards_extinction:
                find_vital_cells(self._spare.guide, tries, np.zeros(len(self._flows)), self._layers)
            self.anchor, passes = self._spare.with_slopes(kept)
            self.work += passes * self._layout.pass_work

    def laplace(self, theta: Floats) -> float:
        self._spare.fit(self._anchor, theta, closely=True)
        self.work += self._fit_work(self._spare)
        return self._spare.evidence

    def expected_tally(self, theta: Floats) -> tuple[Tally, Flags] | None:
        """With the injections that it leaves out. None if θ is too far from the anchor."""
        fit, problem = self._spare, self._problem
        has_fitted = fit.fit_nearby(self._anchor, theta)
        self.work += self._fit_work(fit) + self._layout.pass_work
        if not has_fitted:
            return None
        follow(fit.guide, 1.0)
        is_untallied = np.zeros(len(problem.injections.low), bool)
        rows = fill_expected(
            fit.guide, problem.dynamics.reads_parameters, self._tally, is_untallied
        )
        return Tally._make(each[:rows] for each in self._tally), is_untallied

    def begin(self, theta: Floats, trajectory: Trajectory, particles: int) -> None:
        """With particles this is a move in itself. Without, it finds the innovations."""
        self._fit(theta)
        layout, injections = self._layout, self._problem.injections
        arrived = np.bincount(owners(injections.sums.member_start), trajectory.injected)
        self._flows = np.zeros(len(self._flows))
        counts = (trajectory.events.reshape(-1), trajectory.injected, arrived)
        for (edges, items), count in zip(layout[1:4], counts, strict=True):
            self._flows[edges] = count[items]
        self.particles = particles
        if particles:
            self._weights = self._filter(self._now, self._flows, particles, held=True)
            is_reached = self._weights > -math.inf
            self.tries.note("guided-particles", is_reached.sum(), len(is_reached))
        else:
            self._innovations = self._rng.standard_normal(len(self._of_choice))
            self._weights = self._transport(self._now, self._innovations, self._flows, back=True)

    def draw_afresh(self, theta: Floats, particles: int) -> Floats:
        """From a filter that holds no particle. Returns each component's log evidence."""
        self._fit(theta)
        self._weights = self._filter(self._now, self._flows, particles, held=False)
        return self._weights

    def move_innovations(self, strides: Floats) -> Floats:
        """Move each component's innovations by its stride. Returns the chances of acceptance."""
        stride, flows = strides[self._of_choice], np.zeros(len(self._flows))
        noise = self._rng.standard_normal(len(stride))
        proposed = np.sqrt(1 - stride**2) * self._innovations + stride * noise
        weights = self._transport(self._now, proposed, flows, back=False)
        is_reached = self._weights > -math.inf
        chances = is_reached * np.exp(
            (weights - np.where(is_reached, self._weights, 0)).clip(max=0)
        )
        accepted = self._rng.random(len(chances)) < chances
        self.tries.note("guided-transport", accepted.sum(), len(accepted))
        np.copyto(self._innovations, proposed, where=accepted[self._of_choice])
        np.copyto(self._flows, flows, where=accepted[self._of_edge])
        np.copyto(self._weights, weights, where=accepted)
        return chances

    def propose(self, theta: Floats) -> tuple[float, float]:
        """At another θ: the log weight, and Laplace's log evidence if it was fitted."""
        fit, flows = self._spare, np.zeros(len(self._flows))
        fit.fit(self._anchor, theta)
        self.work += self._fit_work(fit)
        if self.particles:
            weights = self._filter(fit, flows, self.particles, held=False)
        else:
            weights = self._transport(fit, self._innovations, flows, back=False)
        self._proposal = flows, weights
        return float(weights.sum()), fit.evidence

    def accept(self) -> None:
        self._now, self._spare = self._spare, self._now
        self._flows, self._weights = self._proposal

    def write(self, trajectory: Trajectory) -> None:
        """Components that the guide could not reach are left as they were."""
        is_reached = (self._weights > -math.inf)[self._of_edge]
        counts = (trajectory.events.reshape(-1), trajectory.injected)
        for (edges, items), count in zip(self._layout[1:3], counts, strict=True):
            kept = is_reached[edges]
            count[items[kept]] = self._flows[edges[kept]]

    def invalid_counts(self) -> tuple[int, Ints] | None:
        """A time and its occupancy, if a draw at the present θ has met invalid probabilities."""
        stages, witness = self._layout.stages, self._now.arrays.witness
        if (stage := int(witness[Witness.STAGE]) - 1) < 0:
            return None
        states = stages.state[stages.layer_start[stage] : stages.layer_start[stage + 1]]
        occupancy = np.zeros(self._problem.states + 1, np.int32)  # the last is for other counts
        occupancy[states] = witness[Witness.LAYER :][: len(states)] * (states >= 0)
        return int(stages.time[stage]), occupancy[:-1]

    @cached_property
    def _tally(self) -> Tally:
        return blank_tally(self._problem, self._layout.stages)

    def _fit(self, theta: Floats) -> None:
        """Its work is not counted, since a restored chain has more of it to do."""
        if not (self._is_fitted and self._now.theta.tobytes() == theta.tobytes()):
            self._now.fit(self._anchor, theta)
            self._is_fitted = True
        self._now.arrays.witness[Witness.STAGE] = -1

    def _fit_work(self, fit: FittedGuide) -> int:
        return fit.passes * (self._layout.pass_work + CALL_WORK)

    def _transport(
        self, fit: FittedGuide, innovations: Floats, flows: Floats, *, back: bool
    ) -> Floats:
        weights = np.empty(len(self._weights))
        transport(fit.guide, innovations, flows, self._layers, weights, back)
        self.work += self._layout.draw_work + CALL_WORK
        return weights

    def _filter(self, fit: FittedGuide, flows: Floats, particles: int, *, held: bool) -> Floats:
        if self._cloud is None or len(self._cloud[0].weight) != particles:
            cloud = new_cloud(self._layout.stages, particles)
            self._cloud = cloud, Pinned(cloud)  # type: ignore[assignment]
        assert self._cloud
        self._rng.standard_normal(out=self._cloud[0].innovations)
        self._rng.random(out=self._cloud[0].offsets)
        evidence = np.empty(len(self._weights))
        run_particles(fit.guide, self._cloud[1], flows, evidence, held)
        self.work += particles * self._layout.draw_work + CALL_WORK
        return evidence
