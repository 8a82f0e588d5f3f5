"""Tracing the timestep of one agent at one time."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from abmda._errors import unknown
from abmda._jit import Floats
from abmda._model.axes import Axes
from abmda._model.model import Model, Namespace
from abmda._tracing.expression import Node
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Explorer, Path, explore, refuse_draws
from abmda._tracing.programs import Outcome
from abmda._tracing.purity import Watch
from abmda._tracing.region import COUNT, Domain, Region
from abmda._tracing.sandbox import MisreadError
from abmda._tracing.shapes import split
from abmda._tracing.symbol import DRAWS, number_of
from abmda._tracing.trait_values import with_symbols
from abmda._tracing.weighted import Weightings
from abmda._tracing.world import TracedWorld


def source_of(function: Any) -> str:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(function)


class Tracer:
    def __init__(
        self,
        model: Model,
        axes: Axes,
        p: Namespace,
        domain: Callable[[Node], Domain],
        thetas: Floats,
        literal: bool,
    ) -> None:
        """`thetas` [draw, θ] are some likely values of the free parameters."""
        self.model, self.axes, self.p, self.literal = model, axes, p, literal
        self.method: Callable[..., Any] = model.timestep
        self.thetas, self._domain = thetas, domain
        self.agents = list(axes.agents())
        self.weightings = Weightings(domain, thetas)
        self._actions = {name: i for i, name in enumerate(axes.actions[: axes.acts])}
        self.set_trait_domains([Domain()] * len(axes.traits))

    def set_trait_domains(self, domains: Sequence[Domain]) -> None:
        def domain(node: Node) -> Domain:
            if node.op != Op.INPUT:
                return self._domain(node)
            return COUNT if node.value >= 0 else domains[node.value]

        self.trait_domains, self.root = list(domains), Region(domain)

    def subject(self, method: Any, state: int | None) -> str:
        agent = "" if state is None else f", for an agent with {self.axes.describe(state)}"
        return f"in the {getattr(method, '__name__', 'model')} at {source_of(method)}{agent}"

    def paths(
        self, agent: Any, world: TracedWorld, runs: list[Explorer], watch: Watch | None = None
    ) -> list[Path]:
        """Their outputs are Outcomes."""

        def call() -> Outcome:
            return self._outcome(self.method(with_symbols(self.axes, agent), world, self.p))

        watched = (lambda: watch.call(call)) if watch else call
        return explore(watched, self.root, world.facts, runs)

    def chances(self, returned: Any) -> dict[int, Any]:
        """What a timestep returned, by the number of each action."""
        if isinstance(returned, str):
            returned = {returned: 1.0}
        if not isinstance(returned, Mapping):
            raise MisreadError(
                f"it must return {{action: probability}} or an action, not {returned!r}"
            )
        for name in returned:
            if name not in self._actions:
                raise MisreadError(unknown("action", name, self._actions))
        return {self._actions[name]: number_of(value) for name, value in returned.items()}

    def _outcome(self, returned: Any) -> Outcome:
        values = self.chances(returned)
        for action, value in values.items():
            if type(value) is not float and value.holds & DRAWS:
                refuse_draws([value.node])
                values[action] = value.node
        actions = tuple(sorted(values))
        shape, numbers = split([values[action] for action in actions])
        return Outcome(actions, shape, tuple(numbers))
