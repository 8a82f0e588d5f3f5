"""Tracing a model's births, and pooling them by heir.

Each method is traced for each parent, as a timestep is. Independent Poisson numbers add up to a
Poisson number, so all the young that one method leaves in one state are then one *brood*, whose
mean is the sum over the parents' states of (how many parents) × (the mean of one).
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._tracing.expression import (
    INVALID,
    ZERO,
    Node,
    apply,
    constant,
    substituted,
    total,
    upwards,
    variable,
)
from abmda._tracing.inequality import Inequality
from abmda._tracing.instructions import ROUNDING, Op
from abmda._tracing.paths import explorer, only_on
from abmda._tracing.programs import Paths, Trace, expressions
from abmda._tracing.sandbox import MisreadError
from abmda._tracing.supports import Support, support_of
from abmda._tracing.symbol import number_of
from abmda._tracing.timestep import SlotSum, TracedModel, trace_method
from abmda._tracing.tracer import Tracer
from abmda._tracing.weighted import KEEPING_SIGNS, NEVER_NEGATIVE, Weighting

_FORM = "it must return a list of pairs, as in [(agent.replace(stage='young'), mean)], or []"
_RANDOM = (
    "the mean of its young may not depend on random(), since their number would not be Poisson. "
    "Use abmda.Offspring for other laws"
)


class BirthTracer(Tracer):
    """Traces one method of births. An output is the mean of the heirs in one state."""

    def __init__(self, tracer: Tracer, name: str) -> None:
        vars(self).update(vars(tracer))
        self.name, self.method = name, getattr(tracer.model, name)

    def chances(self, returned: Any) -> dict[int, Any]:
        pairs = returned.items() if isinstance(returned, Mapping) else returned
        if not isinstance(pairs, Iterable) or isinstance(pairs, str):
            raise MisreadError(f"{_FORM}, not {returned!r}")
        means: dict[int, Any] = {}
        for pair in pairs:
            is_pair = isinstance(pair, tuple | list) and len(pair) == 2
            if not (
                is_pair and isinstance(pair[0], tuple) and len(pair[0]) == len(self.axes.names)
            ):
                raise MisreadError(f"{_FORM}, not {returned!r}")
            heir, mean = self.axes.state(pair[0]), number_of(pair[1])
            is_traced = explorer.get(None) is not None
            if is_traced and type(mean) is float and not -ROUNDING <= mean < np.inf:
                raise InputError(
                    f"the mean of the young with {self.axes.describe(heir)} is {mean:.6g}, and a "
                    "mean must be a finite number from 0. Check the parameters' values"
                )
            means[heir] = means[heir] + mean if heir in means else mean
        return means


class BroodLaw(NamedTuple):
    """A brood's mean at some times, in its slots and its own weighted sums."""

    mean: Node
    sums: tuple[int, ...]
    support: Support  # what its slots must satisfy for there to be any young


class Brood(NamedTuple):
    heir: int
    column: int  # among the actions
    parents: list[int]
    slots: list[int]  # features
    laws: list[BroodLaw | None]  # [t], or one for all t. None if nobody bears then


@dataclass
class TracedBirths:
    methods: list[TracedModel] = field(default_factory=list)
    broods: list[Brood] = field(default_factory=list)
    sums: list[SlotSum] = field(default_factory=list)  # numbered on from the timestep's
    paths: list[Paths] = field(default_factory=list)  # of each parent's program
    signed: list[Paths] = field(default_factory=list)  # those whose means may be negative


class _Litter(NamedTuple):
    """What one parent leaves of one heir. Its inputs are numbered as features, not as slots."""

    mean: Node
    support: frozenset[tuple[tuple[tuple[int, int], ...], int]]  # (feature, coefficient)s, bound


def trace_births(timestep: TracedModel, steps: int) -> TracedBirths:
    """It adds to the timestep's features, and notes there if the births read the time."""
    pooler = _Pooler(timestep)
    for column, name in enumerate(timestep.tracer.axes.births, timestep.tracer.axes.acts):
        method = trace_method(BirthTracer(timestep.tracer, name), steps, timestep.features)
        pooler.add(method, column)
        if method.only_for_steps is not None:
            timestep.only_for_steps = steps
    return pooler.found


class _Pooler:
    def __init__(self, timestep: TracedModel) -> None:
        self.found, self._features = TracedBirths(), timestep.features
        self._tracer, self._first_sum = timestep.tracer, len(timestep.sums)
        self._sum_numbers: dict[tuple[Weighting, tuple[int, ...]], int] = {}
        self._paths: dict[Trace, Paths] = {}

    def add(self, method: TracedModel, column: int) -> None:
        self.found.methods.append(method)
        # Parents whose litters are the same at all times are counted together, in one slot.
        groups: dict[int, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
        for parent, programs in enumerate(method.program_of):
            litters = {k: self._litters(method, parent, k) for k in dict.fromkeys(programs)}
            for heir in set().union(*litters.values()):
                groups[heir][tuple(litters[k].get(heir) for k in programs)].append(parent)
        self.found.broods += [self._brood(heir, column, groups[heir]) for heir in sorted(groups)]

    def _litters(self, method: TracedModel, parent: int, program: int) -> dict[int, _Litter]:
        trace, slots = method.programs[program], np.array(method.slots[parent], int)
        paths = self._paths_of(trace)
        if any(less.reads(Op.DRAW) for path in paths for less, _ in path.forks):
            raise InputError(f"{method.tracer.subject(method.tracer.method, parent)}: {_RANDOM}")
        renamed = {}
        for each in set().union(*(node.variables for node in expressions(paths))):
            if each.op is Op.INPUT:
                renamed[each] = variable(Op.INPUT, int(slots[each.value]))
            elif each.op is Op.WEIGHTED_SUM:
                weighting, summed = method.sums[trace.sums[each.value.position]]
                key = weighting, tuple(slots[summed].tolist())
                number = self._sum_numbers.setdefault(key, len(self._sum_numbers))
                renamed[each] = variable(Op.WEIGHTED_SUM, each.value._replace(position=number))
        found, outputs = {}, [{} if path.fault else dict(path.outputs) for path in paths]
        for heir in set().union(*outputs):
            pieces = (
                only_on(path, INVALID if path.fault else self._guarded(given.get(heir, ZERO)))
                for path, given in zip(paths, outputs, strict=True)
            )
            if (mean := substituted(total(pieces), renamed)) is not ZERO:
                support = (support_of(paths, heir) or ()) if renamed else ()
                found[heir] = _Litter(mean, frozenset(_in_features(x, slots) for x in support))
        return found

    def _paths_of(self, trace: Trace) -> Paths:
        if trace not in self._paths:
            self._paths[trace] = paths = trace.family.paths(
                np.array([trace.numbers]), trace.regions
            )
            self.found.paths.append(paths)
            if not all(self._is_never_negative(x) for path in paths for _, x in path.outputs):
                self.found.signed.append(paths)
        return self._paths[trace]

    def _guarded(self, mean: Node) -> Node:
        """Undefined where it is negative, so that no other parent's mean can hide that."""
        if self._is_never_negative(mean):
            return mean
        fault = apply(Op.ONLY_IF, INVALID, apply(Op.LESS, mean, constant(-ROUNDING)))
        return apply(Op.ADD, apply(Op.MAXIMUM, mean, ZERO), fault)

    def _is_never_negative(self, node: Node) -> bool:
        known: dict[Node, bool] = {}
        for part in upwards(node, known):
            args = [known[arg] for arg in part.args]
            if part.op is Op.CONSTANT:
                known[part] = part.value >= 0
            elif not args:
                known[part] = self._tracer.root.domain_of(part).low >= 0
            else:
                known[part] = part.op in NEVER_NEGATIVE or (part.op in KEEPING_SIGNS and all(args))
        return known[node]

    def _brood(self, heir: int, column: int, groups: dict[Any, list[int]]) -> Brood:
        counts = [self._features.of_states(parents) for parents in groups.values()]
        slots = {feature: k for k, feature in enumerate(counts)}
        laws: dict[Any, BroodLaw | None] = {}
        by_time = [
            tuple(each[t % len(each)] for each in groups) for t in range(max(map(len, groups)))
        ]
        for litters in dict.fromkeys(by_time):
            bearing = {n: each for n, each in zip(counts, litters, strict=True) if each}
            laws[litters] = self._law(bearing, slots) if bearing else None
        parents = sorted(parent for group in groups.values() for parent in group)
        return Brood(heir, column, parents, list(slots), [laws[each] for each in by_time])

    def _law(self, litters: dict[int, _Litter], slots: dict[int, int]) -> BroodLaw:
        """`litters` are by the feature that counts their parents. It adds to `slots`."""

        def slot(feature: int) -> int:
            return slots.setdefault(feature, len(slots))

        def part(n: Node, mean: Node) -> Node:
            return apply(Op.ONLY_IF, apply(Op.MULTIPLY, n, mean), n)

        mean = total(part(variable(Op.INPUT, n), each.mean) for n, each in litters.items())
        inputs = sorted(each.value for each in mean.variables if each.op is Op.INPUT)
        renamed = {
            variable(Op.INPUT, feature): variable(Op.INPUT, slot(feature)) for feature in inputs
        }
        sums, weighted = (
            list[int](),
            [each for each in mean.variables if each.op is Op.WEIGHTED_SUM],
        )
        keys = list(self._sum_numbers) if weighted else []
        for each in sorted(weighted, key=lambda each: each.value.position):
            weighting, features = keys[each.value.position]
            renamed[each] = variable(Op.WEIGHTED_SUM, each.value._replace(position=len(sums)))
            sums.append(self._first_sum + len(self.found.sums))
            self.found.sums.append(SlotSum(weighting, np.array([*map(slot, features)], np.int32)))

        # There must be a parent, and whatever all the parents need must hold.
        common = frozenset.intersection(*(each.support for each in litters.values()))
        support = []
        for terms, bound in [(tuple((n, -1) for n in litters), -1), *sorted(common)]:
            by_slot = {slot(feature): coefficient for feature, coefficient in terms}
            support.append(Inequality(tuple(by_slot.get(k, 0) for k in range(len(slots))), bound))
        return BroodLaw(substituted(mean, renamed), tuple(sums), tuple(support))


def _in_features(inequality: Inequality, slots: Any) -> tuple[tuple[tuple[int, int], ...], int]:
    terms = ((int(slots[k]), int(x)) for k, x in enumerate(inequality.coefficients) if x)
    return tuple(sorted(terms)), int(inequality.bound)
