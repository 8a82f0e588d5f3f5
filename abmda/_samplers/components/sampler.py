"""The forward-backward sampler and its walker."""

import math

import numpy as np

from abmda._errors import SearchError
from abmda._jit import Flags, Floats, Ints
from abmda._problem.arrays import Tables, Trajectory
from abmda._problem.births import refuse_births
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._samplers.components import passes
from abmda._samplers.components.caps import check_caps
from abmda._samplers.components.components import refusal, split
from abmda._samplers.components.expectations import expected_tally
from abmda._samplers.components.nodes import nodes_of
from abmda._samplers.components.tails import irregular_programs, new_tails
from abmda._samplers.components.terms import fill_terms, new_terms
from abmda._samplers.components.theta import ClimbedMarginal, MarginalWithGradient
from abmda._samplers.components.transitions import fill_transitions, new_transitions
from abmda._samplers.cut_off import CutOff
from abmda._samplers.interface import Sampler, State
from abmda._samplers.invalid import InvalidProbabilities
from abmda._samplers.stream import new_stream
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.first import prior_draws
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.tally import Tally
from abmda._samplers.tries import Tries

NEGLIGIBLE = 1e-5  # the posterior weight of all trajectories that pass a cap
_MARGIN = 3  # a first cap, over what is known to be there
_MOST_NUMBERS = 40_000_000  # in the arrays of one pass
_MOST_WORK, _MOST_GROWTH = 5e7, 30  # of a pass for a proposal of θ, which may exceed one of these
_TESTS_A_TUNING = 4


class ForwardBackwardSampler(Sampler):
    name = "forward-backward"
    draws_afresh = True

    def __init__(self, problem: Problem) -> None:
        refuse_births(problem, "forward-backward")
        self.problem = problem
        self.components, self.laws = components, laws = split(problem)
        self.nodes = nodes = nodes_of(components.state.shape[1])
        sizes = nodes.within.astype(np.int64)
        numbers = len(laws.program) * sizes**2 + 3 * len(components.law) * sizes
        numbers += len(problem.kinds.program) * np.arange(1, len(sizes) + 1)
        self.limit = int((numbers <= _MOST_NUMBERS).sum()) - 1
        if self.limit <= components.low.max():
            raise refusal("its tables would take too much memory")
        self.widest = components.high.clip(max=self.limit)
        self.irregular = irregular_programs(problem, prior_draws(problem))

    def walker(self, theta: Floats, rng: np.random.Generator) -> "ForwardBackwardWalker":
        return ForwardBackwardWalker(self, theta, rng)

    def independent_components(self) -> Ints:
        component, local = np.nonzero(self.components.state >= 0)
        return component[np.argsort(self.components.state[component, local])]


class _Pass:
    """The forward pass at one θ, under fixed caps."""

    def __init__(
        self, sampler: ForwardBackwardSampler, caps: Ints, tables: Tables, irregular: Flags
    ) -> None:
        problem, components, nodes = sampler.problem, sampler.components, sampler.nodes
        by_kind = np.zeros(len(problem.kinds.program), np.int32)
        np.maximum.at(by_kind, components.site_kind, caps[owners(components.site_start)] + 1)
        np.maximum.at(by_kind, components.term_kind, caps[owners(components.term_start)] + 1)
        by_law, steps = np.zeros(len(sampler.laws.program), np.int32), components.law[:-1] >= 0
        either = nodes.within[np.maximum(caps[:-1], caps[1:])]
        np.maximum.at(by_law, components.law[:-1][steps], either[steps])
        self._sampler, self.terms = sampler, new_terms(problem.tape, by_kind)
        self.transitions = new_transitions(problem.tape, sampler.laws, by_law, caps.max())
        self.messages = passes.new_messages(components, nodes, caps)
        self._arrays = (components, nodes, self.transitions, self.terms, self.messages)
        self.whole = passes.ForwardPass(sampler.laws, *self._arrays)
        self._tails = new_tails(problem, tables, irregular)
        self.key: bytes | None = None
        self._log_scale, self._log_rest = -math.inf, math.nan
        self.log_evidence = -math.inf

    def run(self, theta: Floats) -> None:
        sampler, problem = self._sampler, self._sampler.problem
        fill_terms(problem.tape, problem.kinds, self.terms, theta, self.key is None)
        fill_transitions(problem.tape, sampler.laws, sampler.nodes, self.transitions, theta)
        self._tails.peak[problem.kinds.reads_parameters] = math.nan
        self.key, self._log_rest = theta.tobytes(), math.nan
        self._log_scale = passes.sum_forward(*self._arrays)
        self.log_evidence = -math.inf if self.messages.failed.any() else self._log_scale

    def ceiling(self) -> float:
        """What the log evidence may be with no caps. It fills `messages.loss` and `cut`."""
        if math.isnan(self._log_rest):
            self._tails.tables.theta[:] = np.frombuffer(self.key or b"")
            self._log_rest = check_caps(*self._arrays, self._tails, False)
        return self._log_scale + self._log_rest

    def expected_tally(self) -> Tally:
        return expected_tally(self._sampler.problem, self.whole)

    def losses(self) -> Floats:
        """[estimate or bound, stage]. A bound blames caps that are wide enough, so comes second."""
        self.ceiling()
        bounds = self.messages.loss
        messages = self.messages._replace(loss=np.zeros_like(bounds), cut=np.zeros_like(bounds))
        check_caps(*self._arrays[:-1], messages, self._tails, True)
        return np.array([messages.loss, bounds])

    def doubt(self) -> float:
        """By how much the caps may lower the log evidence."""
        self.ceiling()
        return math.inf if self.log_evidence == -math.inf else self._log_rest


class ForwardBackwardWalker:
    """Each sweep is an independent draw given θ. It can also sum the trajectory out."""

    caps: Ints
    _passes: list[_Pass]  # the current θ's and a proposal's, the last used first
    _left_out: float  # the most posterior weight that a draw's caps may have cut
    _undecided: int  # the proposals of θ that no caps could settle,
    _proposals: int  # out of these

    def __init__(
        self, sampler: ForwardBackwardSampler, theta: Floats, rng: np.random.Generator
    ) -> None:
        problem = sampler.problem
        self._sampler, self._stream = sampler, new_stream(rng)
        self._trajectory = problem.empty_trajectory()
        self._occupancy: Ints = np.zeros((problem.steps + 1, problem.states), np.int32)
        self._invalid, self._tables = InvalidProbabilities(problem), problem.tables(theta)
        self._irregular, self.work_done, self._tries = sampler.irregular.copy(), 0, Tries()
        self.set_theta(theta)
        self.narrow()

    def find_start(self) -> bool:
        found = self._pass(self._theta)
        if found.log_evidence > -math.inf:
            self._draw(found)
            return True
        if not self.widen(self._theta):
            raise SearchError(
                f"found no trajectory with at most {self._sampler.limit} agents in a component"
            )
        return False

    def load(self, trajectory: Trajectory) -> None:
        """Only makes room for it, since a sweep forgets the trajectory before."""
        occupancy = np.pad(self._sampler.problem.occupancy(trajectory), ((0, 0), (0, 1)))
        agents = occupancy[:, self._sampler.components.state].sum(axis=2).T.ravel()
        self._set_caps(np.maximum(self.caps, agents))

    def advance(self) -> bool:
        if self.widen(self._theta):
            return False
        found = self._pass(self._theta)
        self._left_out = max(self._left_out, found.doubt())
        if not self._invalid.message and found.messages.cut.sum() > NEGLIGIBLE:
            self._note_invalid(found)
        self._draw(found)
        self._tries.note("exact-draw", True)
        return True

    def set_theta(self, theta: Floats) -> None:
        self._theta = np.array(theta, np.float64)

    def densities(self, prior: ThetaPrior, rng: np.random.Generator) -> list[ThetaDensity]:
        if not prior.is_dozens:
            return [ClimbedMarginal(prior, self, rng)]
        given = GivenTrajectory(prior, self, rng)
        return [MarginalWithGradient(prior, self, given), given]

    def tune(self) -> None:
        self._forget_faults()  # what was left out in warm-up spoils no draw
        if self._sampler.problem.parameters:
            found = irregular_programs(self._sampler.problem, self._theta[None], _TESTS_A_TUNING)
            if (found & ~self._irregular).any():
                self._irregular |= found
                self._set_caps(self.caps)

    def tuning(self) -> State:
        return {}

    def adopt(self, tuned: State) -> None:
        pass

    def trajectory(self) -> Trajectory:
        return self._trajectory

    def occupancy(self) -> Ints:
        return self._occupancy

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float:
        """log P(observations | θ). The caps widen only as far as shows it to be below `floor`."""
        found = self._pass(theta)
        if floor == math.inf:
            return found.log_evidence
        before, work = (self.caps, self._passes), 0
        while found.ceiling() > floor and found.doubt() > NEGLIGIBLE:
            work = work or self.work()
            most = 4 * work if self.is_cut_short() else max(_MOST_GROWTH * work, _MOST_WORK)
            if (floor > -math.inf and self.work() > most) or not self.widen(theta):
                self._undecided += found.log_evidence <= floor and found.doubt() > 100 * NEGLIGIBLE
                break
            found = self._pass(theta)
        if work and found.log_evidence <= floor:
            self.caps, self._passes = before  # one far proposal must not slow all later passes
        self._proposals += floor > -math.inf
        return found.log_evidence

    def log_evidence_by_component(self) -> Floats:
        messages = self._pass(self._theta).messages
        return messages.log_scale.reshape(len(messages.failed), -1).sum(axis=1)

    def expected_tally(self, theta: Floats) -> Tally | None:
        found = self._pass(theta)
        return found.expected_tally() if found.log_evidence > -math.inf else None

    def ceiling(self, theta: Floats) -> float:
        """What the log evidence may be, if the caps were wide enough."""
        return self._pass(theta).ceiling()

    def widen(self, theta: Floats) -> bool:
        """Raise, a little, each cap that cuts the posterior at θ. False if none was raised."""
        found = self._pass(theta)
        if found.doubt() <= NEGLIGIBLE:
            return False
        # Each stage's share leaves room to spare, so few other θ will need more.
        cuts = ~(found.losses() <= NEGLIGIBLE / len(self.caps)) & (self.caps < self._sampler.widest)
        cuts = cuts[0] if cuts[0].any() else cuts[1]
        if not cuts.any():
            return False
        if found.log_evidence == -math.inf:  # any may be to blame, so the low ones catch up first
            caps = np.where(cuts, self.caps, 0).reshape(len(self._sampler.components.state), -1)
            behind = (caps > 0) & (caps < caps.max(axis=1, keepdims=True))
            cuts &= (behind | ~behind.any(axis=1, keepdims=True)).ravel()
        self._set_caps(self.caps + cuts * (1 + self.caps // 8))
        return True

    def narrow(self) -> None:
        """Go back to the first caps."""
        self._set_caps(self._sampler.components.low + _MARGIN)
        self._forget_faults()

    def work(self) -> int:
        """About how many multiplications a pass takes."""
        sampler = self._sampler
        sizes = sampler.nodes.within[self.caps].astype(np.int64)
        agents = self.caps.max() if sampler.laws.reads.any() else 1
        rows = len(sampler.laws.program) * sampler.problem.actions * int(agents)
        return int(sizes @ sizes + rows * sizes.max() ** 2)

    def warnings(self) -> list[str]:
        if not self.is_cut_short():
            return self._invalid.warnings()
        return [
            *self._invalid.warnings(),
            CutOff(
                f"the forward-backward sampler holds at most {self._sampler.limit} agents in a "
                "component, and fewer if they interact. The posterior may go further, so the "
                "results may be cut short: use --sampler basis"
            ),
        ]

    def state(self) -> State:
        return {
            "theta": self._theta.copy(),
            "stream": self._stream.copy(),
            "caps": self.caps.copy(),
            "faults": np.array([self._left_out, self._undecided, self._proposals]),
            "irregular": self._irregular.copy(),
            **self._invalid.state(),
            "events": self._trajectory.events.copy(),
            "injected": self._trajectory.injected.copy(),
        }

    def restore(self, state: State) -> None:
        self.set_theta(state["theta"])
        self._set_caps(state["caps"])
        self._stream = np.array(state["stream"])
        self._left_out, self._undecided, self._proposals = state["faults"].tolist()
        self._irregular = np.array(state["irregular"])
        self._invalid.restore(state)
        self._trajectory = Trajectory(np.array(state["events"]), np.array(state["injected"]))
        self._occupancy = self._sampler.problem.occupancy(self._trajectory)

    def _forget_faults(self) -> None:
        self._left_out, self._undecided, self._proposals = 0.0, 0, 0
        self._invalid.clear()

    def tries(self) -> Tries:
        return self._tries

    def is_cut_short(self) -> bool:
        share = 100 * NEGLIGIBLE
        return self._left_out > share or self._undecided > 1 + share * self._proposals

    def _note_invalid(self, found: _Pass) -> None:
        sampler, stage = self._sampler, int(found.messages.cut.argmax())
        size = sampler.nodes.within[self.caps[stage]]
        valid = found.transitions.valid[sampler.components.law[stage], :size]
        node = np.argmax(found.messages.filtered[stage, :size] * (1 - valid))
        component, t = divmod(stage, sampler.problem.steps + 1)
        occupancy = np.zeros((1, sampler.problem.states + 1), np.int32)  # the last is for padding
        occupancy[0, sampler.components.state[component]] = sampler.nodes.agents[node]
        self._invalid.look(occupancy[:, :-1], self._theta, t)

    def _set_caps(self, caps: Ints) -> None:
        self.caps = np.minimum(caps, self._sampler.widest).astype(np.int32)
        self._passes = []

    def _pass(self, theta: Floats) -> _Pass:
        key = theta.tobytes()
        if not self._passes or self._passes[0].key != key:
            if len(self._passes) == 2:
                spare = self._passes.pop()
            else:
                spare = _Pass(self._sampler, self.caps, self._tables, self._irregular)
            self._passes.insert(0, spare)
            if spare.key != key:
                spare.run(theta)
                self.work_done += self.work()
        return self._passes[0]

    def _draw(self, found: _Pass) -> None:
        self._trajectory.events.fill(0)
        passes.draw_backward(found.whole, self._trajectory, self._occupancy, self._stream)
