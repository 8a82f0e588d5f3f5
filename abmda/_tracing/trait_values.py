"""Traits while they are traced. Of K traits, the k-th is input k - K: the inputs end with them."""

from collections.abc import Sequence
from typing import Any

from abmda._model.axes import Axes
from abmda._tracing.expression import Node, variable
from abmda._tracing.instructions import Op
from abmda._tracing.region import Domain
from abmda._tracing.symbol import Symbol


def trait_nodes(axes: Axes) -> list[Node]:
    return [variable(Op.INPUT, k) for k in range(-len(axes.traits), 0)]


def traits_read(node: Node) -> list[int]:
    """As indices from the end."""
    return sorted(x.value for x in node.variables if x.op is Op.INPUT and x.value < 0)


def with_symbols(axes: Axes, agent: Any) -> Any:
    """For one call only, since a symbol that is used as a key keeps that key's value."""
    return axes.with_traits(agent, map(Symbol, trait_nodes(axes))) if axes.traits else agent


def with_numbers(axes: Axes, agent: Any, values: Any, domains: Sequence[Domain]) -> Any:
    if not axes.traits:
        return agent
    pairs = zip(values, domains, strict=True)
    return axes.with_traits(agent, (int(x) if each.whole else float(x) for x, each in pairs))
