"""Tracing the laws from which an injected agent's traits are drawn."""

import math
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._model.distributions import Distribution, InvalidArgumentError
from abmda._model.model import Namespace
from abmda._model.questions import is_whole
from abmda._model.traits import check_start
from abmda._tracing.expression import NEVER, ONE, Node, variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Path, explore
from abmda._tracing.programs import Paths
from abmda._tracing.purity import Watch
from abmda._tracing.region import Domain, Region
from abmda._tracing.sandbox import MisreadError, traced
from abmda._tracing.symbol import Symbol, Traced, node_of
from abmda._tracing.tracer import Tracer
from abmda._tracing.weighted import parameter_values
from abmda._tracing.witnesses import outputs_at

VALUE = variable(Op.INPUT, 1)  # where a term has its first datum
_DRAWS = 48  # at each likely θ


class TraitStart(NamedTuple):
    """One trait's start, in all the states where it is the same."""

    trait: int
    state: int  # the first of them
    domain: Domain
    density: Paths  # the log probability of VALUE. There are none if the start is one number
    validity: Paths  # of θ alone: they give 1 if the law's arguments are valid
    examples: Floats


def trace_starts(tracer: Tracer) -> tuple[list[TraitStart], Ints]:
    """The distinct starts, and which each state has for each trait."""
    starts: list[TraitStart] = []
    which = np.zeros((tracer.axes.size, len(tracer.axes.traits)), np.int32)
    for k, trait in enumerate(tracer.axes.traits.values()):
        reader = _StartReader(tracer, k)
        if callable(trait.start):
            which[:, k] = traced(reader.each_state, reader.subject, tracer.literal)
        else:
            traced(reader.one_state, reader.subject, tracer.literal)
        which[:, k] += len(starts)
        starts += reader.starts
    return starts, which


class _StartReader:
    def __init__(self, tracer: Tracer, k: int) -> None:
        self._tracer, self._k, self._state = tracer, k, 0
        self._name, self._trait = list(tracer.axes.traits.items())[k]
        self._watch = Watch([self._trait.start])
        self._roots = [self._root(whole) for whole in (False, True)]
        self._known: dict[Any, int] = {}
        self.starts: list[TraitStart] = []

    def subject(self) -> str:
        agent = f", for an agent with {self._tracer.axes.describe(self._state)}"
        return f"in the start of the trait {self._name}{agent * callable(self._trait.start)}"

    def each_state(self) -> list[int]:
        states = range(self._tracer.axes.size)
        return self._watch.over(lambda: [self.one_state(state) for state in states])

    def one_state(self, state: int = 0) -> int:
        self._state = state
        paths = explore(self._score, self._roots[0])
        key = tuple((path.forks, path.outputs) for path in paths)
        if key not in self._known:
            self._known[key] = len(self.starts)
            self.starts.append(self._start(paths))
        return self._known[key]

    def _root(self, whole: bool) -> Region:
        domain_of = self._tracer.root.domain_of
        return Region(lambda node: Domain(whole=whole) if node is VALUE else domain_of(node))

    def _law(self, p: Namespace) -> Any:
        law = self._watch.call(lambda: self._trait._law(self._tracer.agents[self._state], p))
        if isinstance(law, Traced):
            raise InputError(
                "a start that depends on a free parameter must be a Distribution. For one exact "
                "value, start the trait at 0 and add the parameter to it in the timestep"
            )
        check_start(law)
        return law

    def _score(self) -> tuple[tuple[int, Node]]:
        """The log probability as output 0, or else the one number as output 1."""
        law = self._law(self._tracer.p)
        if isinstance(law, Distribution):
            return ((0, node_of(law.log_prob(Symbol(VALUE)))),)
        return ((1, node_of(law)),)

    def _is_valid(self) -> tuple[tuple[int, Node]]:
        self._law(self._tracer.p)
        return ((0, ONE),)

    def _start(self, paths: list[Path]) -> TraitStart:
        if any(less.reads(Op.DRAW) for path in paths for less, _ in path.forks):
            raise InputError("it calls abmda.random(): return a Distribution instead")
        if all(path.fault for path in paths):
            raise InputError(str(paths[0].fault))
        if any(path.outputs[0][0] for path in paths):
            if len(paths) > 1:
                raise InputError("a start that depends on a free parameter must be a Distribution")
            value = paths[0].outputs[0][1].value
            domain = Domain(value, value, value.is_integer())
            return TraitStart(self._k, self._state, domain, (), (), np.array([value]))
        examples, whole = self._examples(paths)
        paths = explore(self._score, self._roots[whole])
        held = (path for path in paths if not path.fault and path.outputs[0][1] is not NEVER)
        low, high = np.transpose([path.region.span(VALUE) for path in held])
        domain = Domain(float(low.min()), float(high.max()), whole)
        validity = tuple(explore(self._is_valid, self._roots[0]))
        return TraitStart(self._k, self._state, domain, tuple(paths), validity, examples)

    def _examples(self, paths: list[Path]) -> tuple[Floats, bool]:
        """Some draws, at which the trace is held against Python. And are they whole numbers?"""
        rng, found, has_atoms, said = np.random.default_rng(0), [], False, set()
        for theta in self._tracer.thetas:
            values = parameter_values(theta)
            given = self._tracer.p._values.items()
            plain = {k: float(values[x.node]) if isinstance(x, Symbol) else x for k, x in given}
            try:
                law = self._law(Namespace("parameter", plain))
            except InvalidArgumentError:
                continue
            draws = [law.sample(rng) for _ in range(_DRAWS)]
            found += draws
            scores = np.array([law.log_prob(x) for x in draws], float)
            taped = outputs_at(paths, values | {VALUE: np.array(draws, float)}, _DRAWS, 1)[:, 0]
            if not np.allclose(scores, taped, atol=1e-6):
                raise MisreadError("its law's log_prob differs between plain numbers and its trace")
            said.add(is_whole(law))
            is_ours = type(law).__module__.startswith("abmda._model")
            if not is_ours and (scores == -math.inf).all():
                raise InputError("its law's `sample` draws what its `log_prob` calls impossible")
            has_atoms |= is_whole(law) is None and len(set(draws)) < _DRAWS - 1
        if not found:
            raise InputError("no value tried from the priors keeps its law's arguments valid")
        # A real law at an extreme θ may draw nothing but zeros, so its draws' types count too.
        examples = np.array(found, float)
        seems_whole = all(isinstance(x, int | np.integer) for x in found) or (
            has_atoms and bool((examples % 1 == 0).all())
        )
        whole = False not in said and (None not in said or seems_whole)
        if has_atoms and not whole:
            raise InputError(
                "its law must have a density, or be over whole numbers. For a few real values, let "
                "the trait be an index into a list of them, as abmda.Categorical draws"
            )
        return examples, whole
