"""Tracing a model: each state's program and features, and the results of its actions."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._tracing.counts import Features
from abmda._tracing.effects import Effects
from abmda._tracing.expression import ZERO, apply, evaluate, linear
from abmda._tracing.instructions import ROUNDING, SUM_TOLERANCE, Op
from abmda._tracing.paths import Explorer
from abmda._tracing.programs import Families, Kin, ProgramFamily, Trace, expressions
from abmda._tracing.purity import Watch
from abmda._tracing.sandbox import traced
from abmda._tracing.shapes import datum
from abmda._tracing.supports import Support, at_least_one, needs_one_of, support_of
from abmda._tracing.tracer import Tracer
from abmda._tracing.traits import TracedTraits, trace_traits
from abmda._tracing.weighted import WeightedSum, Weighting
from abmda._tracing.world import TracedWorld


class SlotSum(NamedTuple):
    """A weighted sum of a program's inputs."""

    weighting: Weighting
    slots: Ints


class Manner(NamedTuple):
    """How a timestep went about its work. The tape does not show the first two."""

    was_inspected: bool
    undecided: int  # comparisons that no fork came of
    family: ProgramFamily


@dataclass
class TracedModel:
    tracer: Tracer
    features: Features
    families: list[ProgramFamily] = field(default_factory=list)
    programs: list[Trace] = field(default_factory=list)
    kin: list[tuple[Kin, list[int]]] = field(default_factory=list)  # each with its programs
    sums: list[SlotSum] = field(default_factory=list)
    supports: list[list[Support | None]] = field(default_factory=list)  # None: never taken
    program_of: list[list[int]] = field(default_factory=list)  # [state][t], or one for all t
    slots: list[Any] = field(default_factory=list)  # [state]: its features
    results: list[list[int]] = field(default_factory=list)  # [state * A + action]
    examples: dict[Manner, tuple[int, int]] = field(default_factory=dict)  # a time and a state
    only_for_steps: int | None = None  # set if the timestep reads the time
    traits: TracedTraits | None = None


def trace_model(tracer: Tracer, steps: int) -> TracedModel:
    return _ModelTracer(tracer, steps).trace()


def trace_method(tracer: Tracer, steps: int, features: Features) -> TracedModel:
    """Each state's traces of another method than the timestep, with no supports or results."""
    return _ModelTracer(tracer, steps, features).trace_states()


class _ModelTracer:
    def __init__(self, tracer: Tracer, steps: int, features: Features | None = None) -> None:
        self._known_features = features
        self._tracer, self._axes, self._steps = tracer, tracer.axes, steps
        self._watch = Watch([tracer.model])
        self._state: int | None = None

    def trace(self) -> TracedModel:
        tracer = self._tracer
        traits = trace_traits(tracer) if tracer.axes.traits else None
        found = self.trace_states()
        possible = np.array([[each is not None for each in row] for row in found.supports])
        taken = possible[[by_time[0] for by_time in found.program_of]]
        for state, by_time in enumerate(found.program_of):
            if len(by_time) > 1:
                taken[state] = possible[by_time].any(axis=0)
        found.traits = traits
        found.results = (traits.effects if traits else Effects(tracer)).table(taken)
        return found

    def trace_states(self) -> TracedModel:
        traced(
            lambda: self._watch.over(self._trace_states),
            lambda: self._tracer.subject(self._tracer.method, self._state),
            self._tracer.literal,
        )
        return self._found

    def _trace_states(self) -> None:
        self._found = TracedModel(self._tracer, self._known_features or Features(self._axes))
        self._families = Families()
        self._traces: dict[Trace, int] = {}
        self._first_state: dict[Trace, int] = {}
        self._sums: dict[tuple[Weighting, bytes], int] = {}
        self._slot_of = np.zeros(0, np.int32)
        for state, agent in enumerate(self._tracer.agents):
            self._state = state
            self._trace_state(agent, state)
        if self._known_features:
            self._found.programs = list(self._traces)
        else:
            self._number_programs()

    def _trace_state(self, agent: Any, state: int) -> None:
        found = self._found
        world = TracedWorld(self._axes, found.features, self._tracer.weightings, state)
        traces: list[tuple[Trace, list[WeightedSum]]] = []
        trace_at, steps = [-1], 0 if self._tracer.literal else self._steps
        for t in range(max(self._steps, 1)):
            if t == len(trace_at):
                break
            if trace_at[t] >= 0:
                continue
            trace = self._trace_time(agent, world, t, steps) if steps else None
            if trace is None:
                steps = 0
                trace = self._trace_time(agent, world, t, steps)
            assert trace is not None
            if t == 0 and world.reads_time:
                trace_at, found.only_for_steps = [-1] * max(self._steps, 1), self._steps
            for time in np.flatnonzero(world.clock.alike).tolist() if world.clock else [t]:
                trace_at[time] = len(traces)
            traces.append((trace, world.sums))
        slots = self._slots(world, [each for _, sums in traces for each in sums])
        numbered = []
        for trace, sums in traces:
            if sums:
                trace = trace._replace(sums=tuple(map(self._sum_number, sums)))
            numbered.append(self._traces.setdefault(trace, len(self._traces)))
            self._first_state.setdefault(trace, state)
        found.program_of.append([numbered[k] for k in trace_at])
        found.slots.append(slots)

    def _trace_time(self, agent: Any, world: TracedWorld, t: int, steps: int) -> Trace | None:
        """With `steps`, it serves other times too. None if the time must be a plain int."""

        world.start(t, steps)
        runs: list[Explorer] = []
        try:
            paths = self._tracer.paths(agent, world, runs, self._watch)
        except Exception:
            if world.clock is None:
                raise
            return None
        if world.clock and world.clock.is_spoilt:
            return None
        trace = self._families.trace(paths)
        undecided = sum(not truth.was_decided for run in runs for _, truth in run.comparisons)
        manner = Manner(any(run.was_inspected for run in runs), undecided, trace.family)
        self._found.examples.setdefault(manner, (t, world.state))
        return trace

    def _slots(self, world: TracedWorld, sums: list[WeightedSum]) -> Any:
        """The state's features: first those that are read one by one, then the rest."""
        if not sums:
            return list(world.slots)
        features = np.concatenate(
            [np.array([*world.slots], int), *(each.features for each in sums)]
        )
        slots = features[np.sort(np.unique(features, return_index=True)[1])]
        if len(self._slot_of) < len(self._found.features.weights):
            self._slot_of = np.zeros(2 * len(self._found.features.weights), np.int32)
        self._slot_of[slots] = np.arange(len(slots))
        return slots

    def _sum_number(self, weighted: WeightedSum) -> int:
        slots, sums = self._slot_of[weighted.features], self._found.sums
        number = self._sums.setdefault((weighted.weighting, slots.tobytes()), len(sums))
        if number == len(sums):
            sums.append(SlotSum(weighted.weighting, slots))
        return number

    def _number_programs(self) -> None:
        """Make one program of the traces that do the same, and find its supports."""
        found, traces = self._found, list(self._traces)
        for family in self._families:
            family.members = []
        for trace in traces:
            trace.family.members.append(trace)
        found.families = [family for family in self._families if family.members]
        first_alike = np.arange(len(traces))
        for family in found.families:
            if len(family.members) > 1:
                alike = [[self._traces[family.members[i]] for i in each] for each in family.alike()]
                for each in alike:
                    first_alike[each] = each[0]
                family.members = [traces[each[0]] for each in alike]
        kept, program = np.unique(first_alike, return_inverse=True)
        number = program.tolist()
        found.programs = [traces[k] for k in kept]
        found.program_of = [[number[k] for k in by_time] for by_time in found.program_of]
        found.supports = [[] for _ in kept]
        for family in found.families:
            for kin in family.kin(self._tracer.root):
                members = [family.members[i] for i in kin.members]
                programs = [number[self._traces[member]] for member in members]
                self._check_probabilities(kin, members)
                self._find_supports(kin, programs)
                found.kin.append((kin, programs))

    def _find_supports(self, kin: Kin, programs: list[int]) -> None:
        found, actions = self._found, range(len(self._axes.actions))
        shared = [support_of(kin.paths, action) for action in actions]
        for program in programs:
            found.supports[program] = list(shared)
        read = frozenset().union(*(node.variables for node in expressions(kin.paths)))
        sums = frozenset(each for each in read if each.op is Op.WEIGHTED_SUM)
        inputs = frozenset(each for each in read if each.op is Op.INPUT and each.value >= 0)
        for action in actions if sums else ():
            support = shared[action]
            needed = (x for x in (sums, sums | inputs) if needs_one_of(kin.paths, action, x))
            if support is None or (counts := next(needed, None)) is None:
                continue
            for program in programs:
                numbers = found.programs[program].sums
                slots = np.concatenate(
                    [[each.value] for each in counts - sums]
                    + [found.sums[numbers[each.value.position]].slots for each in sums]
                )
                found.supports[program][action] = support + at_least_one(slots)

    def _check_probabilities(self, kin: Kin, members: list[Trace]) -> None:
        """Refuse what is wrong whatever the counts and θ. The rest is checked when it is run."""
        data = {datum(k): column for k, column in enumerate(kin.numbers.T)}

        def first_outside(value: Any, low: float, high: float) -> float | None:
            values = np.broadcast_to(value, len(members))
            for member in np.flatnonzero(~((low <= values) & (values <= high)))[:1]:
                self._state = self._first_state[members[member]]
                return values[member]
            return None

        for path in (path for path in kin.paths if not path.fault):
            for action, node in path.outputs:
                if node.variables <= data.keys():
                    wrong = first_outside(evaluate(node, data), -ROUNDING, 1 + SUM_TOLERANCE)
                    if wrong is not None:
                        raise InputError(
                            f"the probability of {self._axes.actions[action]!r} is {wrong:.6g}, "
                            "which is not between 0 and 1. Check the parameters' values"
                        )
            total = linear(reduce(lambda a, b: apply(Op.ADD, a, b[1]), path.outputs, ZERO))
            if total.weights.keys() <= data.keys():
                value = float(total.offset) + sum(
                    float(w) * data[x] for x, w in total.weights.items()
                )
                wrong = first_outside(value, 1 - SUM_TOLERANCE, 1 + SUM_TOLERANCE)
                if wrong is not None:
                    raise InputError(f"the probabilities sum to {wrong:.10g}, not 1")
