"""The world that a traced timestep sees: its counts become the state's slots and weighted sums."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Ints
from abmda._model.axes import Axes
from abmda._model.blame import BlamedError, Line, authors_line
from abmda._model.traits import is_private
from abmda._tracing import elementwise
from abmda._tracing.clock import Clock, Time
from abmda._tracing.counts import Features, Selection, selections
from abmda._tracing.expression import ZERO, Node, apply, constant, variable
from abmda._tracing.instructions import LINEAR, Op
from abmda._tracing.paths import Fork
from abmda._tracing.shapes import Shape, split
from abmda._tracing.symbol import COUNTS, DRAWS, Operation, Symbol, operation
from abmda._tracing.vector import Vector
from abmda._tracing.weighted import NotFiniteError, SumVariable, WeightedSum, Weightings

_MOST_RELATED_SLOTS = 6
_HANDFUL = 10  # so many counts, added up with weights, keep a dimension each in the supports
_ORDER = itertools.count()
_MOST_MERGED = 512  # states, when counts whose weights are all 1 are made one feature


class TracedWorld:
    """The world of one state, over all its paths and times.

    An author sees `t`, `count` and `counts`.
    """

    def __init__(self, axes: Axes, features: Features, weightings: Weightings, state: int) -> None:
        self.axes, self.features, self.weightings, self.state = axes, features, weightings, state
        self.slots: dict[int, Node] = {}  # by feature: those that are read one by one
        self.facts: list[Fork] = []
        self.start(0, 0)

    def start(self, time: int, steps: int) -> None:
        """Begin the trace of a time. Without `steps`, the time is a plain int."""
        self._time, self._steps = time, steps
        self.reads_time = False
        self.clock: Clock | None = None
        self.sums: list[WeightedSum] = []
        self.sum_nodes: dict[Any, Node] = {}

    def __deepcopy__(self, _: Any = None) -> "TracedWorld":
        return self

    __copy__ = __deepcopy__

    @property
    def t(self) -> Any:
        self.reads_time = True
        if not self._steps:
            return self._time
        self.clock = self.clock or Clock(self._time, self._steps)
        return Time(self.clock, elementwise.positions(self._steps))

    def count(self, places: Any = None, /, **labels: Any) -> Any:
        self._refuse_traits(labels)
        parts = selections(places, labels)
        for part in parts:  # so that a wrong label is blamed on this call's line
            self.features.check(part)
        return Count(self, tuple(parts)) if parts else 0

    def counts(self, axis: str, /, **labels: Any) -> Vector:
        self._refuse_traits([str(axis), *labels])
        if not isinstance(axis, str) or axis not in self.axes.labels:
            raise InputError(unknown("axis", axis, self.axes.names))
        if axis in labels:
            raise InputError(f"world.counts gives every {axis}: index the result to choose some")
        (selection,) = selections(None, labels)
        self.features.check(selection)
        positions = elementwise.positions(len(self.axes.labels[axis]))
        return Vector(elementwise.Lookup(_Counts(self, axis, selection), positions))

    def _refuse_traits(self, names: Iterable[str]) -> None:
        for name in self.axes.traits:
            if name in names:
                raise is_private(name, "world.count cannot select by it")

    def slot(self, feature: int) -> Node:
        if not self.features.weights[feature]:
            return ZERO
        if feature not in self.slots:
            node = variable(Op.INPUT, len(self.slots))
            if own := self.features.weights[feature][self.state]:
                self.facts.append((apply(Op.LESS, node, constant(own)), False))
            for _, (other, known) in zip(
                range(_MOST_RELATED_SLOTS), self.slots.items(), strict=False
            ):
                if self.features.is_within(other, feature):
                    self.facts.append((apply(Op.LESS, node, known), False))
                elif self.features.is_within(feature, other):
                    self.facts.append((apply(Op.LESS, known, node), False))
            self.slots[feature] = node
        return self.slots[feature]

    def weighted_sum(
        self,
        shape: Shape,
        numbers: list[Any],
        size: int,
        features_at: Callable[[Ints], Ints],
        line: Line,
    ) -> Node:
        """The node of a sum of `size` features. Only those whose weights matter are asked for."""
        try:
            weighting, kept = self.weightings.weighting(shape, numbers, size, line)
        except NotFiniteError as error:
            (feature,) = features_at(np.array([error.position]))
            agent = self.axes.describe(min(self.features.weights[feature], default=0))
            cause = (
                f"the weight of the count that includes {agent} is {error.value}, and a weight "
                "must be finite. Leave such counts out, as in np.where(distance > 0, weights, 0)"
            )
            raise BlamedError(line.says(cause)) from None
        if not len(kept):
            return ZERO
        features = features_at(kept)
        if weighting.is_one:
            states = len(features) * len(self.features.weights[features[0]])
            if states <= _MOST_MERGED or not any(type(x) is np.ndarray for x in numbers):
                return self.slot(self.features.total(features))
        if (key := (weighting, features.tobytes())) not in self.sum_nodes:
            value = SumVariable(len(self.sums), weighting.formula, weighting.domain)
            self.sum_nodes[key] = variable(Op.WEIGHTED_SUM, value)
            self.sums.append(WeightedSum(weighting, features))
        return self.sum_nodes[key]


class _Counts:
    """The source of a vector of counts."""

    def __init__(self, world: TracedWorld, axis: str, selection: Selection) -> None:
        self._world, self._axis, self._selection = world, axis, selection

    def at(self, position: int) -> "Count":
        label = self._world.axes.labels[self._axis][position]
        return Count(self._world, (((self._axis, label), *self._selection),))

    def weighted(self, weights: Any, positions: Ints) -> Symbol:
        world, line = self._world, authors_line()

        def features_at(kept: Ints) -> Ints:
            return world.features.along(self._axis, self._selection, positions[kept])

        return _Deferred(
            lambda: world.weighted_sum(*split([weights]), len(positions), features_at, line)
        )

    def is_finite(self, weights: Any) -> bool:
        try:
            self._world.weightings.finite_formula(*split([weights]))
        except NotFiniteError:
            return False
        return True


class _Deferred(Symbol):
    """It is worked out only if it is used, so that what a branch ignores takes no slots."""

    holds = COUNTS

    def __init__(self, work_out: Callable[[], Any]) -> None:
        self._work_out = work_out

    @cached_property
    def form(self) -> Any:
        return self._work_out()


class _WeightedCounts(Symbol):
    """Counts with weights, kept as they were added up until it is known how many there are."""

    world: TracedWorld

    made = math.inf  # when, among combinations

    def combined(self, op: Op, args: tuple[Any, ...]) -> Symbol:
        if op not in LINEAR:
            return _using(op, args)
        a, b = args
        terms = [0 if type(x) is float else x.terms for x in (a, b)]
        if op is Op.ADD and type(a) is type(b) is Count:
            return Count(self.world, a.parts + b.parts)
        if op is Op.MULTIPLY or op is Op.DIVIDE:
            weight = a if op is Op.MULTIPLY and terms[1] else b
            if sum(terms) > _HANDFUL or elementwise.holds(weight) & (COUNTS | DRAWS):
                return _using(op, args)
        return _Combination(self.world, op, (a, b), sum(terms))


def _using(op: Op, args: tuple[Any, ...]) -> Symbol:
    """An operation, whose counts take their slots in the order in which the author used them."""
    few = [x for x in args if isinstance(x, _WeightedCounts) and x.terms <= _HANDFUL]
    for each in sorted(few, key=lambda each: each.made):
        each.form  # noqa: B018
    return operation(op, args)


class Count(_WeightedCounts):
    """A sum of counts. It takes a slot only when used, so that adding counts makes one feature."""

    terms, holds = 1, COUNTS

    def __init__(self, world: TracedWorld, parts: tuple[Selection, ...]) -> None:
        self.world, self.parts = world, parts

    @cached_property
    def form(self) -> Node:
        return self.world.slot(self.world.features.index(self.parts))

    def __add__(self, other: Any) -> Any:  # type: ignore[override]
        return self if type(other) is int and other == 0 else Symbol.__add__(self, other)

    __radd__ = __add__  # type: ignore[assignment]


class _Combination(_WeightedCounts):
    def __init__(self, world: TracedWorld, op: Op, args: tuple[Any, Any], terms: int) -> None:
        self.world, self.op, self.args, self.terms = world, op, args, terms
        self.holds = elementwise.holds(args[0]) | elementwise.holds(args[1])
        self.made = next(_ORDER)
        first = next((x for x in args if type(x) is _Combination), None)
        self._line: Line = authors_line() if first is None else first._line

    @cached_property
    def form(self) -> Any:
        if self.terms <= _HANDFUL:
            return _using(self.op, self.args).form
        weighted, parts = self._taken_apart()
        by_shape: dict[Shape, list[Any]] = defaultdict(list)
        for weight, count in weighted:
            shape, numbers = split([weight])
            by_shape[shape].append((self.world.features.index(count.parts), *numbers))
        if 2 * len(by_shape) > self.terms:  # as when each weight is a parameter of its own
            parts += [operation(Op.MULTIPLY, pair) for pair in weighted]
        else:
            for shape, rows in by_shape.items():
                features, *numbers = map(np.array, zip(*rows, strict=True))
                node = self.world.weighted_sum(shape, numbers, len(rows), features.take, self._line)
                parts.append(Symbol(node))
        return elementwise.reduced(Op.ADD, parts).form

    def _taken_apart(self) -> tuple[list[tuple[Any, Count]], list[Any]]:
        """Each count with its weight, and the parts that hold no such count."""
        weighted, rest = [], []
        stack: list[tuple[Any, tuple[tuple[Op, Any], ...]]] = [(self, ())]
        while stack:
            part, factors = stack.pop()
            if type(part) is _Combination:
                a, b = part.args
                if part.op is Op.ADD:
                    stack += [(b, factors), (a, factors)]
                elif part.op is Op.SUBTRACT:
                    stack += [(b, ((Op.MULTIPLY, -1.0), *factors)), (a, factors)]
                else:
                    a, b = (a, b) if isinstance(a, _WeightedCounts) else (b, a)
                    stack.append((a, ((part.op, b), *factors)))
                continue
            value = part
            if type(part) is Count:
                has_first = bool(factors) and factors[0][0] is Op.MULTIPLY
                value, factors = (factors[0][1], factors[1:]) if has_first else (1.0, factors)
            for op, factor in factors:
                value = Operation(op, (value, factor))
            if type(part) is Count:
                weighted.append((value, part))
            else:
                rest.append(value)
        return weighted, rest
