"""Tracing a model: each state's program and features, and the results of its actions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Ints
from abmda._model.axes import Axes
from abmda._model.model import Model, Namespace
from abmda._support.clock import PlainTimeWantedError
from abmda._support.counts import Features
from abmda._support.expression import ZERO, Node, apply, evaluate, linear
from abmda._support.instructions import ROUNDING, SUM_TOLERANCE, Op
from abmda._support.paths import explore, refuse_draws
from abmda._support.programs import Families, Family, Kin, Outcome, Trace, expressions
from abmda._support.region import COUNT, Domain, Region
from abmda._support.sandbox import check_repeatable, traced
from abmda._support.shapes import datum, split
from abmda._support.supports import Support, at_least_one, needs_one_of, support_of
from abmda._support.symbol import DRAWS, number_of
from abmda._support.weighted import WeightedSum, Weighting, Weightings
from abmda._support.world import TracedWorld


class SlotSum(NamedTuple):
    """A weighted sum of a program's inputs."""

    weighting: Weighting
    slots: Ints


@dataclass
class TracedModel:
    features: Features
    families: list[Family] = field(default_factory=list)
    programs: list[Trace] = field(default_factory=list)
    kin: list[tuple[Kin, list[int]]] = field(default_factory=list)  # each with its programs
    sums: list[SlotSum] = field(default_factory=list)
    supports: list[list[Support | None]] = field(default_factory=list)  # None: never taken
    program_of: list[list[int]] = field(default_factory=list)  # [state][t], or one for all t
    slots: list[Any] = field(default_factory=list)  # [state]: its features
    results: list[list[int]] = field(default_factory=list)  # [state * A + action]
    only_for_steps: int | None = None  # set if the timestep reads the time


def trace_model(
    model: Model,
    axes: Axes,
    steps: int,
    p: Namespace,
    domain: Callable[[Node], Domain],
    thetas: Sequence[Mapping[Node, float]],
) -> TracedModel:
    """`thetas` are some likely values of the free parameters."""
    tracer = _ModelTracer(model, axes, steps, p, domain, thetas)
    return traced(tracer.trace, tracer.subject)


def source_of(function: Any) -> str:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(function)


class _ModelTracer:
    def __init__(
        self,
        model: Model,
        axes: Axes,
        steps: int,
        p: Namespace,
        domain: Callable[[Node], Domain],
        thetas: Sequence[Mapping[Node, float]],
    ) -> None:
        self._model, self._axes, self._steps, self._p = model, axes, steps, p
        self._root = Region(lambda node: COUNT if node.op == Op.INPUT else domain(node))
        self._weightings = Weightings(domain, thetas)
        self._actions = {name: i for i, name in enumerate(axes.actions)}
        self._states = {agent: state for state, agent in enumerate(axes.agents())}
        self._doing: tuple[Any, int | None] = model.timestep, None

    def subject(self) -> str:
        method, state = self._doing
        agent = "" if state is None else f", for an agent with {self._axes.describe(state)}"
        return f"in the {getattr(method, '__name__', 'model')} at {source_of(method)}{agent}"

    def trace(self) -> TracedModel:
        self._found = found = TracedModel(Features(self._axes))
        self._families = Families()
        self._traces: dict[Trace, int] = {}
        self._first_state: dict[Trace, int] = {}
        self._sums: dict[tuple[Weighting, bytes], int] = {}
        self._slot_of = np.zeros(0, np.int32)
        for agent, state in self._states.items():
            self._doing = self._model.timestep, state
            self._trace_state(agent, state)
        self._number_programs()
        for agent, state in self._states.items():
            self._doing = self._model.effect, state
            supports = [found.supports[program] for program in set(found.program_of[state])]
            for name, action in self._actions.items():
                taken = any(each[action] is not None for each in supports)
                found.results.append(self._results(agent, name) if taken else [])
        self._doing = self._model.timestep, None
        return found

    def _trace_state(self, agent: Any, state: int) -> None:
        found = self._found
        world = TracedWorld(self._axes, found.features, self._weightings, state)
        traces: list[tuple[Trace, list[WeightedSum]]] = []
        trace_at, steps = [-1], self._steps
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

        def call() -> Outcome:
            return self._outcome(self._model.timestep(agent, world, self._p))

        world.start(t, steps)
        try:
            paths = explore(call, self._root, world.facts)
        except (PlainTimeWantedError, Exception):
            if world.clock is None:
                raise
            return None
        if world.clock and world.clock.is_spoilt:
            return None
        trace = self._families.trace(paths)
        if not trace.family.members:
            trace.family.members.append(trace)
            check_repeatable(paths, lambda: explore(call, self._root, world.facts))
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
            for kin in family.kin():
                members = [family.members[i] for i in kin.members]
                programs = [number[self._traces[member]] for member in members]
                self._check_probabilities(kin, members)
                self._find_supports(kin, programs)
                found.kin.append((kin, programs))

    def _find_supports(self, kin: Kin, programs: list[int]) -> None:
        found, actions = self._found, self._actions.values()
        shared = [support_of(kin.paths, action) for action in actions]
        for program in programs:
            found.supports[program] = list(shared)
        read = frozenset().union(*(node.variables for node in expressions(kin.paths)))
        sums = frozenset(each for each in read if each.op is Op.WEIGHTED_SUM)
        inputs = frozenset(each for each in read if each.op is Op.INPUT)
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

    def _outcome(self, returned: Any) -> Outcome:
        if isinstance(returned, str):
            returned = {returned: 1.0}
        if not isinstance(returned, Mapping):
            raise InputError(
                f"it must return {{action: probability}} or an action, not {returned!r}"
            )
        for name in returned:
            if name not in self._actions:
                raise InputError(unknown("action", name, self._actions))
        values = {self._actions[name]: number_of(value) for name, value in returned.items()}
        for action, value in values.items():
            if type(value) is not float and value.holds & DRAWS:
                refuse_draws([value.node])
                values[action] = value.node
        actions = tuple(sorted(values))
        shape, numbers = split([values[action] for action in actions])
        return Outcome(actions, shape, tuple(numbers))

    def _check_probabilities(self, kin: Kin, members: list[Trace]) -> None:
        """Refuse what is wrong whatever the counts and θ. The rest is checked when it is run."""
        data = {datum(k): column for k, column in enumerate(kin.numbers.T)}

        def first_outside(value: Any, low: float, high: float) -> float | None:
            values = np.broadcast_to(value, len(members))
            for member in np.flatnonzero(~((low <= values) & (values <= high)))[:1]:
                self._doing = self._model.timestep, self._first_state[members[member]]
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

    def _results(self, agent: Any, action: str) -> list[int]:
        results: Any = self._model.effect(agent, action)
        if results is None or isinstance(results, type(agent)):
            raise InputError(f"for {action!r} it must return a list of agents, such as [agent]")
        states = []
        for result in results:
            if not isinstance(result, tuple) or len(result) != len(agent):
                raise InputError(f"for {action!r} it gave {result!r}: use agent.replace(...)")
            state = self._states.get(result)
            states.append(self._axes.state(result) if state is None else state)
        return states
