"""Which sampler suits a problem. The choice rests on structure and work, never on the clock."""

import math
from collections.abc import Sequence
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Floats
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._samplers.crowding import crowding_at
from abmda._samplers.interface import Sampler
from abmda._samplers.race import DRAWS, Admission, Rival
from abmda._samplers.theta.first import first_theta

if TYPE_CHECKING:
    from abmda._samplers.blocks.partition import Partition
    from abmda._samplers.blocks.sampler import BlockSampler
    from abmda._samplers.blocks.structure import Structure
    from abmda._samplers.components.sampler import ForwardBackwardSampler

# Each is imported only if it is wanted, since importing kernels takes time.
_CLASSES = {
    "basis": ("abmda._samplers.basis.sampler", "BasisSampler"),
    "lineage": ("abmda._samplers.lineage.sampler", "LineageSampler"),
    "forward-backward": ("abmda._samplers.blocks.sampler", "BlockSampler"),
    "particle": ("abmda._samplers.particle.sampler", "ParticleSampler"),
}
SAMPLERS = ("auto", *_CLASSES)
FOR_WINDOWS = SAMPLERS[:-1]  # a particle chain cannot go on from a trajectory that it is given

_CLOSE, _LONG_SHOT = 8e9, 1e11  # a rival's promise, as in `race`
_SET_UP_WORK = {"lineage": 2e3, "basis": 1e5}  # ten times that of building it, for each event
_FEW_READINGS = 12  # at each time
_MOST_FOLLOWED = 1000  # agents in a typical agent's state, for lineage to be a rival
_CROWD = 30  # agents in the same state as a typical agent
_NEAR_CROWD = (8, 100)  # where either lineage or basis may be the better
_MANY_BLOCKS = 50
_SOLVER_CELLS = 50_000  # beyond which the solver takes minutes to explain a contradiction
_FEW_STATES = 6  # of a block, if any number of agents may arrive in it
_FEW_AGENTS = (4, 10)  # of a block: for forward-backward to be the clear choice, and to be tried
_PASS_WORK = 2000  # multiplications that take as long as the other samplers need for each agent
_COUPLING = 20  # and how many times slower they are if θ and the trajectory move in turn
_MOST_PASS_WORK, _MOST_LONE_PASS_WORK = 5e7, 2e8  # if θ is free, and if not
_CHEAP_DRAW = 3e6  # multiplications for an effective draw
_PASSES_A_DRAW = 10  # if θ is free
_SHARE_OF_A_PASS = 0.05  # if not: each chain finds its caps, and then draws from one pass


class Choice(NamedTuple):
    sampler: Sampler
    reason: str  # a clause that follows "because"
    rivals: Sequence[Rival] = ()  # for a whole run to race it against


def choose_sampler(
    problem: Problem,
    name: str = "auto",
    seed: int = 0,
    *,
    theta: Floats | None = None,
    whole_run: bool = False,
) -> Choice:
    """`auto` judges at `theta`, or at a first θ. Asking for its favourite by name gives the same.

    Only a whole run gets rivals. A filter chooses often, and makes a sampler for each chain in each
    window, so there set-up must be cheap.
    """
    if name not in SAMPLERS:
        raise InputError(unknown("sampler", name, SAMPLERS))
    if problem.simulator:
        if name not in ("auto", "particle"):
            raise InputError(f"only the particle sampler can take a simulator, and {name} cannot")
        return Choice(_make(problem, "particle"), "the model is a simulator")
    if problem.traits and name not in ("auto", "lineage", "particle"):
        raise InputError(
            f"the {name} sampler works on counts, so it cannot take a model with traits "
            f"({', '.join(problem.axes.traits)}): use the lineage sampler, which `auto` chooses"
        )
    if name != "auto":
        return Choice(_make(problem, name), "it was asked for")
    sampler, reason, rivals = _by_structure(problem, seed, theta, whole_run)
    return Choice(sampler, reason, [*rivals, _particle_rival(problem, seed)] if whole_run else ())


def _by_structure(problem: Problem, seed: int, theta: Floats | None, whole_run: bool) -> Choice:
    if problem.traits:
        return Choice(_make(problem, "lineage"), "the agents have traits, which it follows")
    if problem.has_births:
        return Choice(_make(problem, "basis"), "the model has births, which suit moves on counts")
    components = _components(problem)
    parts = None if components else _several_blocks(problem)
    acts_alone = not (problem.parameters or len(problem.dynamics.slot_feature))
    if parts and not whole_run and acts_alone and parts.blocks < _MANY_BLOCKS:
        parts = None  # lineage moves these well, and is much the quicker to set up
    blocks = _BlockOption(problem, parts) if parts else None
    if blocks and blocks.is_clear():
        return blocks.choice()._replace(rivals=[_rival(problem, "lineage", is_close=False)])

    rng = np.random.default_rng(seed)
    theta = first_theta(problem, rng) if theta is None else np.array(theta, np.float64)
    crowding, agents = crowding_at(problem, theta, rng)
    is_close = {
        "lineage": crowding <= _NEAR_CROWD[1],
        "basis": crowding >= _NEAR_CROWD[0] or _has_exact_totals(problem),
    }
    summing = _SummingOption(components, theta, rng) if components else None
    if summing and (exact := summing.within(summing.cheap_work(crowding, agents, whole_run))):
        return exact._replace(rivals=[_rival(problem, name, is_close=False) for name in is_close])

    first = blocks.choice() if blocks and blocks.is_whole() else _by_crowding(problem, crowding)
    if crowding > _MOST_FOLLOWED:
        del is_close["lineage"]
    is_close.pop(first.sampler.name, None)
    rivals = [_rival(problem, name, is_close=each) for name, each in is_close.items()]
    if summing and summing.may_fit(crowding):
        rivals.insert(0, Rival("forward-backward", _CLOSE, summing.enter))
    if blocks and not blocks.is_whole() and crowding < _CROWD:
        rivals.insert(0, Rival("forward-backward", _CLOSE, blocks.enter))
    return first._replace(rivals=rivals)


def _rival(problem: Problem, name: str, *, is_close: bool) -> Rival:
    """A close rival enters unless the favourite will soon finish. Others wait much longer."""
    events = problem.steps * problem.states * problem.actions
    promise = (_CLOSE if is_close else _LONG_SHOT) + _SET_UP_WORK[name] * events
    return Rival(name, promise, lambda *_: Admission(_make(problem, name)))


def _particle_rival(problem: Problem, seed: int) -> Rival:
    def enter(theta: Floats, outlook: float) -> Admission:
        from abmda._samplers.particle.heat import first_heat

        return first_heat(problem, seed, theta, outlook)

    has_few = len(problem.observations.low) <= _FEW_READINGS * (problem.steps + 1)
    return Rival("particle", _CLOSE if has_few else _LONG_SHOT, enter)


def _make(problem: Problem, name: str) -> Sampler:
    if name == "forward-backward" and (components := _components(problem)):
        return components
    module, attribute = _CLASSES[name]
    return getattr(import_module(module), attribute)(problem)


def _has_exact_totals(problem: Problem) -> bool:
    """Moves of one line of descent seldom keep several such sums. Long steps on counts do."""
    observations = problem.observations
    is_exact = (observations.low == observations.high) & (observations.low > 1)
    totals = is_exact & (np.diff(observations.sums.member_start) > 1)
    return not problem.fermionic and bool(totals.sum() > 1)


def _components(problem: Problem) -> "ForwardBackwardSampler | None":
    """Forward-backward in its form for independent components of a few states, if it has one."""
    from abmda._samplers.components.sampler import ForwardBackwardSampler

    try:
        return ForwardBackwardSampler(problem)
    except InputError:
        return None


def _by_crowding(problem: Problem, crowding: float) -> Choice:
    """Lineage or basis."""
    company = f"a typical agent's state holds {crowding:.1f} agents"
    if crowding >= _CROWD:
        first, second, reason = "basis", "lineage", f"{company}, which suits moves on counts"
    else:
        first, second, reason = "lineage", "basis", f"{company}, so lines of descent move freely"
    try:
        return Choice(_make(problem, first), reason)
    except InputError as refusal:
        return Choice(_make(problem, second), f"the {first} sampler cannot be used: {refusal}")


def _several_blocks(problem: Problem) -> "Partition | None":
    """The blocks, if there are several and they may be small enough to sum over."""
    from abmda._samplers.blocks.partition import known_agents, partition

    if not (problem.steps and len(problem.sites)) or (parts := partition(problem)).blocks < 2:
        return None
    unbounded = problem.injections.high[owners(problem.injections.sums.member_start)] == UNBOUNDED
    states = np.bincount(parts.block[parts.block >= 0])
    open_blocks = parts.block[problem.sites[unbounded] % problem.states]
    is_small = (states[open_blocks] <= _FEW_STATES).all()
    return parts if is_small and known_agents(problem, parts) <= _FEW_AGENTS[1] else None


class _BlockOption:
    """How forward-backward on blocks suits a problem. It is set up only if that must be known."""

    def __init__(self, problem: Problem, parts: "Partition") -> None:
        self._problem, self._parts = problem, parts
        self._is_open = bool(problem.injections.high.max() == UNBOUNDED)
        self._has_weights = len(problem.tape.weights.formula) > 0  # which others are slow to sum

    @cached_property
    def sampler(self) -> "BlockSampler | None":
        """A block with no history is left to the solver, whose rows are minimal, if it is quick."""
        from abmda._samplers.blocks.sampler import BlockSampler

        try:
            sampler = BlockSampler(self._problem, self._parts)
        except InputError:
            return None
        cells = (self._problem.steps + 1) * self._problem.states
        is_hard = cells > _SOLVER_CELLS or self._has_weights
        return sampler if is_hard or sampler.structures.first.edges.all() else None

    def may_be_cut(self) -> bool:
        """Do arrivals or births call for a cap on a block's agents?"""
        return self._is_open or bool(self.sampler and self._structure().layout.is_cut.any())

    def is_whole(self) -> bool:
        return not self.may_be_cut() and self.sampler is not None

    def is_clear(self) -> bool:
        """A bound on a sum over several blocks may pin each, given the rest."""
        if not self.is_whole() or self._structure().layout.agents.max() > _FEW_AGENTS[0]:
            return False
        return self._has_weights or not self._structure().has_bounded_sums

    def choice(self) -> Choice:
        assert self.sampler
        is_independent, count = self._structure().is_independent, self._parts.blocks
        how = "are independent" if is_independent else "can each be redrawn given the rest"
        return Choice(self.sampler, f"the agents keep to {count:,} blocks, whose histories {how}")

    def enter(self, theta: Floats, outlook: float) -> Admission:
        return Admission(self.sampler, 0.0 if self.sampler else math.inf)

    def _structure(self) -> "Structure":
        assert self.sampler
        return self.sampler.structures.first


class _SummingOption:
    """Looks for caps that hold the posterior of independent components, as far as is worth it."""

    def __init__(
        self, sampler: "ForwardBackwardSampler", theta: Floats, rng: np.random.Generator
    ) -> None:
        self._sampler, self._theta, self._walker = sampler, theta, sampler.walker(theta, rng)
        self._is_free, self._has_room = bool(sampler.problem.parameters), True

    def cheap_work(self, crowding: float, agents: float, may_race: bool) -> float:
        """The work of a pass up to which no other sampler is likely to gain much."""
        if self._is_free and crowding >= _CROWD:  # guided moves are hardly slowed by either
            return self.work_for(_CHEAP_DRAW)
        others = _PASS_WORK * (agents + len(self._walker.caps))
        if may_race:  # the race will show how tightly θ is coupled
            return max(min(others, _MOST_PASS_WORK), self.work_for(_CHEAP_DRAW))
        return min(others * (_COUPLING if self._is_free else 1), _MOST_PASS_WORK)

    def work_for(self, draw_work: float) -> float:
        """The work of a pass at which an effective draw takes this much."""
        if self._is_free:
            return min(draw_work / _PASSES_A_DRAW, _MOST_PASS_WORK)
        return min(draw_work / _SHARE_OF_A_PASS, _MOST_LONE_PASS_WORK)

    def may_fit(self, crowding: float) -> bool:
        return self._has_room and crowding <= self._sampler.limit

    def within(self, work: float) -> Choice | None:
        """Forward-backward, if a pass takes at most `work`. Another call goes on from this one."""
        sampler, walker = self._sampler, self._walker
        while self._has_room and walker.work() <= work:
            if walker.widen(self._theta):
                continue
            self._has_room = self._holds_posterior()
            if self._has_room:
                count = len(sampler.components.state)
                parts = f"{count:,} independent parts, each" if count > 1 else "one part"
                return Choice(sampler, f"the states form {parts} small enough to sum over exactly")
        return None

    def enter(self, theta: Floats, outlook: float) -> Admission:
        """If a pass is cheap enough to beat the leader, or else once that looks worse."""
        work = self.work_for(outlook / DRAWS)
        if exact := self.within(work):
            return Admission(exact.sampler, is_promising=True)
        may_grow = self._has_room and work < self.work_for(math.inf)
        return Admission(None, 3 * outlook if may_grow else math.inf)

    def _holds_posterior(self) -> bool:
        """Where θ is free, another θ may need wider caps, so there must be room to spare."""
        sampler, walker = self._sampler, self._walker
        if ((walker.caps * 2 <= sampler.limit) | (sampler.components.high <= sampler.limit)).all():
            return True
        if self._is_free or walker.log_evidence(self._theta, math.inf) == -math.inf:
            return False
        walker.advance()
        return not walker.is_cut_short()
