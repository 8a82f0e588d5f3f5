"""Expressions in counts, parameters and draws. Equal expressions are one object."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

from abmda._tracing.instructions import LINEAR, Op

CALCULATE: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: lambda a, b: np.where(b == 0, np.nan, np.divide(a, b)),
    Op.POWER: np.power,
    Op.MODULO: np.mod,
    Op.LESS: lambda a, b: np.less(a, b) * 1.0,
    Op.EQUAL: lambda a, b: np.equal(a, b) * 1.0,
    Op.ONLY_IF: lambda a, b: np.where(b == 0, 0.0, np.where(np.isnan(b), np.nan, a)),
    Op.GAMMAINC: special.gammainc,
    Op.GAMMAINCC: special.gammaincc,
    Op.BETAINC: special.betainc,
    Op.LOG2: np.log2,
    Op.LOG10: np.log10,
    Op.ERFC: special.erfc,
    Op.MINIMUM: np.minimum,
    Op.MAXIMUM: np.maximum,
    Op.EXP: np.exp,
    Op.EXPM1: np.expm1,
    Op.LOG: np.log,
    Op.LOG1P: np.log1p,
    Op.LGAMMA: special.gammaln,
    Op.SQRT: np.sqrt,
    Op.FLOOR: np.floor,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.ARCTAN: np.arctan,
    Op.TANH: np.tanh,
    Op.ERF: special.erf,
}


class Node:
    """A constant, a variable (such as an input or a parameter), or an operation on nodes."""

    __slots__ = ("__weakref__", "args", "op", "value", "variables")

    def __init__(self, op: Op, args: tuple["Node", ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        own: tuple[Node, ...] = () if args or op == Op.CONSTANT else (self,)
        if op is Op.WEIGHTED_SUM:  # it reads the parameters that its weights do
            own = (self, *(each for each in value.formula.variables if each.op is Op.PARAMETER))
        self.variables: frozenset[Node] = frozenset(own).union(*(arg.variables for arg in args))

    def reads(self, op: Op) -> bool:
        return any(variable.op == op for variable in self.variables)


_NODES: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def _node(op: Op, args: tuple[Node, ...], value: Any = None) -> Node:
    key = (op, args, value)
    if (node := _NODES.get(key)) is None:
        node = _NODES[key] = Node(op, args, value)
    return node


def constant(value: float) -> Node:
    return _node(Op.CONSTANT, (), math.nan if math.isnan(value) else float(value) + 0.0)


def variable(op: Op, index: Any) -> Node:
    return _node(op, (), index)


ZERO, ONE, NEVER, INVALID = map(constant, (0.0, 1.0, -math.inf, math.nan))
_INFINITY = constant(math.inf)


def apply(op: Op, *args: Node) -> Node:
    """An operation on nodes, simplified only in ways that leave its rounding as Python's."""
    a, b = args[0], args[-1]
    if a.op == b.op == args[len(args) // 2].op == Op.CONSTANT:
        with np.errstate(all="ignore"):
            return constant(CALCULATE[op](*(arg.value for arg in args)))
    if (op in (Op.ADD, Op.SUBTRACT) and b is ZERO) or (op in (Op.MULTIPLY, Op.DIVIDE) and b is ONE):
        return a
    if (op == Op.ADD and a is ZERO) or (op == Op.MULTIPLY and a is ONE):
        return b
    if op == Op.MULTIPLY and ZERO in args:
        return ZERO
    if op == Op.ONLY_IF and b.op == Op.CONSTANT and b is not INVALID:
        return ZERO if b is ZERO else a
    if op == Op.POWER and b is ZERO:
        return ONE
    if op == Op.LESS and (a is b or a is _INFINITY or b is NEVER):
        return ZERO
    return _node(op, args)


def total(nodes: Iterable[Node]) -> Node:
    return reduce(lambda a, b: apply(Op.ADD, a, b), nodes, ZERO)


def upwards(
    node: Node, done: Mapping[Node, Any], through: Container[Op] = frozenset(Op)
) -> Iterator[Node]:
    """The parts of `node`, operands first. The caller adds each to `done` before the next."""
    stack = [node]
    while stack:
        top = stack[-1]
        is_open = top not in done and top.op in through
        waiting = [arg for arg in top.args if arg not in done] if is_open else []
        if waiting:
            stack += reversed(waiting)
        elif stack.pop() not in done:
            yield top


def with_zero(node: Node, zeroed: frozenset[Node]) -> Node:
    return substituted(node, dict.fromkeys(zeroed, ZERO))


def substituted(node: Node, values: Mapping[Node, Node]) -> Node:
    """The expression with these values for its variables, taking 0 / x as 0."""
    done = dict(values)
    for part in upwards(node, done):
        args = [done[arg] for arg in part.args]
        if part.op in (Op.DIVIDE, Op.ONLY_IF) and args[0] is ZERO:
            done[part] = ZERO
        else:
            done[part] = apply(part.op, *args) if args else part
    return done[node]


def evaluate(node: Node, values: Mapping[Node, Any]) -> Any:
    """The expression's value, given numbers or arrays for its variables."""
    return evaluate_all([node], values)[node]


def evaluate_all(nodes: Iterable[Node], values: Mapping[Node, Any]) -> dict[Node, Any]:
    """The values of the expressions and of all their parts, operands first."""
    done = dict(values)
    with np.errstate(all="ignore"):
        for node in nodes:
            for part in upwards(node, done):
                args = [done[arg] for arg in part.args]
                done[part] = CALCULATE[part.op](*args) if args else part.value
    return done


class Linear(NamedTuple):
    """`sum(weight * atom) + offset`, where an atom is a variable or a part that is not linear."""

    weights: dict[Node, Fraction]
    offset: Fraction
    exact: bool  # false if floating point may round it, so that a tie can fall either way


def linear(node: Node) -> Linear:
    done: dict[Node, Linear] = {}
    for part in upwards(node, done, LINEAR):
        done[part] = _linear_step(part, [done[arg] for arg in part.args if part.op in LINEAR])
    return done[node]


@lru_cache(4096)
def _linear_constant(number: float) -> Linear:
    value = Fraction(number)
    simple = value.limit_denominator(10**6)
    meant = simple if abs(simple - value) <= abs(value) / 10**13 else value
    return Linear({}, meant, _is_short(value))


def _linear_step(node: Node, args: list[Linear]) -> Linear:
    if node.op == Op.CONSTANT and math.isfinite(node.value):
        return _linear_constant(node.value)
    if node.op in (Op.ADD, Op.SUBTRACT):
        a, b = args[0], _scaled(args[1], Fraction(1 if node.op == Op.ADD else -1), True)
        weights = {k: a.weights.get(k, 0) + b.weights.get(k, 0) for k in a.weights | b.weights}
        kept = {atom: Fraction(weight) for atom, weight in weights.items() if weight}
        return Linear(kept, a.offset + b.offset, a.exact and b.exact)
    if node.op == Op.MULTIPLY and not (args[0].weights and args[1].weights):
        factor, form = reversed(args) if args[0].weights else args
        return _scaled(form, factor.offset, factor.exact)
    if node.op == Op.DIVIDE and not args[1].weights and args[1].offset:
        return _scaled(args[0], 1 / args[1].offset, args[1].exact and _is_short(1 / args[1].offset))
    return Linear({node: Fraction(1)}, Fraction(0), True)


def _scaled(form: Linear, by: Fraction, exact: bool) -> Linear:
    weights = {atom: weight * by for atom, weight in form.weights.items() if by}
    return Linear(weights, form.offset * by, form.exact and exact)


def _is_short(value: Fraction) -> bool:
    """Has it so few binary digits that its sums and products with counts are not rounded?"""
    return 1024 % value.denominator == 0 and abs(value) < 2**31
