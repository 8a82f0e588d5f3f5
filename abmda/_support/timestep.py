"""Tracing a model: each state's program and features, and the results of its actions."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np

from abmda._errors import InputError, unknown
from abmda._model.axes import Axes
from abmda._model.model import Model, Namespace
from abmda._support.counts import Features, TracedWorld
from abmda._support.expression import ZERO, Node, apply, linear
from abmda._support.inequality import Inequality
from abmda._support.instructions import ROUNDING, SUM_TOLERANCE, Op
from abmda._support.paths import Outputs, Path, explore
from abmda._support.region import COUNT, Domain, Region, hull
from abmda._support.sandbox import check_repeatable, traced
from abmda._support.symbol import node_of

Program = tuple[Path, ...]
Support = tuple[Inequality, ...]
_LARGEST_COEFFICIENT = 10**6  # beyond this a constraint harms the solver more than it helps


@dataclass
class TracedModel:
    features: Features
    programs: list[Program] = field(default_factory=list)
    supports: list[list[Support | None]] = field(default_factory=list)  # None: never taken
    program_of: list[list[int]] = field(default_factory=list)  # [state][t], or one for all t
    slots: list[list[int]] = field(default_factory=list)  # [state]
    results: list[list[int]] = field(default_factory=list)  # [state * A + action]
    only_for_steps: int | None = None  # set if the timestep reads the time


def trace_model(
    model: Model, axes: Axes, steps: int, p: Namespace, domain: Callable[[Node], Domain]
) -> TracedModel:
    tracer = _ModelTracer(model, axes, steps, p, domain)
    return traced(tracer.trace, tracer.subject)


def source_of(function: Any) -> str:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(function)


class _ModelTracer:
    def __init__(
        self, model: Model, axes: Axes, steps: int, p: Namespace, domain: Callable[[Node], Domain]
    ) -> None:
        self._model, self._axes, self._steps, self._p = model, axes, steps, p
        self._root = Region(lambda node: COUNT if node.op == Op.INPUT else domain(node))
        self._actions = {name: i for i, name in enumerate(axes.actions)}
        self._states = {agent: state for state, agent in enumerate(axes.agents())}
        self._doing: tuple[Any, int | None] = model.timestep, None

    def subject(self) -> str:
        method, state = self._doing
        agent = "" if state is None else f", for an agent with {self._axes.describe(state)}"
        return f"in the {getattr(method, '__name__', 'model')} at {source_of(method)}{agent}"

    def trace(self) -> TracedModel:
        found = TracedModel(Features(self._axes))
        known: dict[Program, int] = {}
        for agent, state in self._states.items():
            self._doing = self._model.timestep, state
            world = TracedWorld(self._axes, found.features, state)
            by_time: list[int] = []
            while world.time == 0 or (world.reads_time and world.time < self._steps):
                program = self._paths(agent, world)
                if program not in known:
                    for path in program:
                        self._check_probabilities(path)
                    check_repeatable(program, partial(self._paths, agent, world))
                    known[program] = len(found.programs)
                    found.programs.append(program)
                    found.supports.append([_support(program, a) for a in self._actions.values()])
                by_time.append(known[program])
                world.time += 1
            if world.reads_time:
                found.only_for_steps = self._steps
            found.program_of.append(by_time)
            found.slots.append(list(world.slots))
            self._doing = self._model.effect, state
            for name, action in self._actions.items():
                taken = any(found.supports[each][action] is not None for each in by_time)
                found.results.append(self._results(agent, name) if taken else [])
        self._doing = self._model.timestep, None
        return found

    def _paths(self, agent: Any, world: TracedWorld) -> Program:
        def call() -> Outputs:
            return self._outputs(self._model.timestep(agent, world, self._p))

        return tuple(explore(call, self._root, world.facts))

    def _outputs(self, returned: Any) -> Outputs:
        if isinstance(returned, str):
            returned = {returned: 1.0}
        if not isinstance(returned, Mapping):
            raise InputError(
                f"it must return {{action: probability}} or an action, not {returned!r}"
            )
        for name in returned:
            if name not in self._actions:
                raise InputError(unknown("action", name, self._actions))
        nodes = {self._actions[name]: node_of(value) for name, value in returned.items()}
        return tuple((action, nodes[action]) for action in sorted(nodes))

    def _check_probabilities(self, path: Path) -> None:
        """Refuse what is wrong whatever the counts and θ. The rest is checked when it is run."""
        if path.fault:
            return
        for action, node in path.outputs:
            if node.op == Op.CONSTANT and not -ROUNDING <= node.value <= 1 + SUM_TOLERANCE:
                name = self._axes.actions[action]
                raise InputError(
                    f"the probability of {name!r} is {node.value:.6g}, which is not between 0 and "
                    "1. Check the parameters' values"
                )
        total = linear(reduce(lambda a, b: apply(Op.ADD, a, b[1]), path.outputs, ZERO))
        if not total.weights and abs(total.offset - 1) > SUM_TOLERANCE:
            raise InputError(f"the probabilities sum to {float(total.offset):.10g}, not 1")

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


def _support(program: Program, action: int) -> Support | None:
    """The hull, over the slots, of the paths on which the action can be taken."""
    regions = []
    for path in program:
        probability = apply(Op.MULTIPLY, path.chance, dict(path.outputs).get(action, ZERO))
        if not path.fault and (
            region := path.region.given(apply(Op.LESS, ZERO, probability), True)
        ):
            regions.append(region)
    slots = {atom for region in regions for atom in region.atoms if atom.op == Op.INPUT}
    halves = hull(regions, sorted(slots, key=lambda slot: slot.value))
    if halves is None:
        return None
    width = max((slot.value + 1 for slot in slots), default=0)
    support = []
    for half in halves:
        coefficients = np.zeros(width, object)
        for slot, weight in half.weights.items():
            coefficients[slot.value] = -weight
        is_obvious = half.offset >= 0 and all(coefficients <= 0)
        if not is_obvious and max(*abs(coefficients), abs(half.offset)) <= _LARGEST_COEFFICIENT:
            support.append(Inequality(tuple(coefficients), half.offset))
    return tuple(sorted(support))
