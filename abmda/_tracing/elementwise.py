"""The terms that vectors are made of, and their sums.

A *term* is a float, a symbol, a plain array, an `Each` or a `Lookup`. None is ever changed, and
none is worked out element by element unless that is asked for.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._tracing.instructions import Op
from abmda._tracing.symbol import COUNTS, DRAWS, Symbol, Truth, calculate

LOOKUPS = 8  # a bit beside those of symbols


class ArraySource(Protocol):
    def at(self, position: int) -> Any: ...


class Lookup:
    """Elements of a source: of `world.counts`, or of a matrix times a vector."""

    holds = COUNTS | LOOKUPS

    def __init__(self, source: ArraySource, positions: Ints) -> None:
        self.source, self.positions, self.shape = source, positions, positions.shape


class Each:
    """An operation on each element."""

    def __init__(self, op: Op, args: Sequence[Any]) -> None:
        self.op, self.args, self.holds = op, tuple(args), 0
        for arg in args:
            self.holds |= holds(arg)
        shapes = set(map(shape_of, args)) - {()}
        try:
            self.shape = np.broadcast_shapes(*shapes) if len(shapes) != 1 else shapes.pop()
        except ValueError:
            raise mismatch(*map(shape_of, args)) from None


@lru_cache(16)
def positions(size: int) -> Ints:
    """Shared, so that a long vector of which little is read costs little."""
    return np.arange(size)


def mismatch(*shapes: tuple[int, ...]) -> InputError:
    sizes = " and ".join(" × ".join(f"{n:,}" for n in shape) for shape in shapes if shape)
    return InputError(
        f"the lengths of these arrays do not match: {sizes}. world.counts has one count for each "
        "label of its axis, and needs a weight for each"
    )


def is_scalar(term: Any) -> bool:
    return type(term) is float or isinstance(term, Symbol)


def shape_of(term: Any) -> tuple[int, ...]:
    return () if is_scalar(term) else term.shape


def holds(term: Any) -> int:
    return 0 if type(term) in (float, np.ndarray) else term.holds


def each(op: Op, *terms: Any) -> Any:
    return calculate(op, *terms) if all(map(is_scalar, terms)) else Each(op, terms)


def _folded(term: Any, leaf: Callable[[Any], Any], combine: Callable[..., Any]) -> Any:
    done: dict[int, Any] = {}

    def fold(part: Any) -> Any:
        if id(part) not in done:
            is_leaf = type(part) is not Each
            done[id(part)] = leaf(part) if is_leaf else combine(part.op, *map(fold, part.args))
        return done[id(part)]

    return fold(term)


def _element(op: Op, *args: Any) -> Any:
    result = calculate(op, *args)
    return Truth(result, False) if op in (Op.LESS, Op.EQUAL) else result


def rearranged(term: Any, how: Callable[[Any], Any], shape: tuple[int, ...] | None = None) -> Any:
    """The term after `how` has picked or moved the elements of an array of this shape."""
    whole = term.shape if shape is None else shape

    def leaf(part: Any) -> Any:
        if is_scalar(part):
            return part
        array = part.positions if type(part) is Lookup else part
        picked = how(array if array.shape == whole else np.broadcast_to(array, whole))
        if type(part) is Lookup:
            return Lookup(part.source, picked) if picked.ndim else part.source.at(int(picked))
        return picked if picked.ndim else float(picked)

    def combine(op: Op, *args: Any) -> Any:
        return _element(op, *args) if all(map(is_scalar, args)) else Each(op, args)

    return _folded(term, leaf, combine)


def objects(term: Any) -> Any:
    """The term as an array of symbols."""

    def leaf(part: Any) -> Any:
        if type(part) is Lookup:
            return np.frompyfunc(part.source.at, 1, 1)(part.positions)
        boxed = np.empty(shape_of(part), object)
        boxed[()] = part
        return boxed

    def combine(op: Op, *args: Any) -> Any:
        return np.frompyfunc(lambda *values: _element(op, *values), len(args), 1)(*args)

    with np.errstate(all="ignore"):
        return _folded(term, leaf, combine)


def reduced(op: Op, values: Sequence[Any]) -> Any:
    """In pairs, so that no chain of operations is long."""
    while len(values) > 1:
        pairs = [calculate(op, a, b) for a, b in zip(values[::2], values[1::2], strict=False)]
        values = [*pairs, *values[2 * len(pairs) :]]
    return values[0]


def total(term: Any) -> Any:
    """The sum of a term's elements. What is linear in a vector of counts is a weighted sum."""
    shape = term.shape
    if 0 in shape:
        return 0.0
    if len(shape) != 1:
        term = rearranged(term, np.ravel)
    size = term.shape[0]
    parts = []
    for weight, counts in _linear_parts(term):
        factor, weight = _factored(weight)
        if counts and not holds(weight) & (COUNTS | DRAWS):
            part = counts.source.weighted(weight, np.broadcast_to(counts.positions, size))
        else:
            part = _one_by_one(Each(Op.MULTIPLY, (weight, counts)) if counts else weight, size)
        parts.append(_times(factor, part))
    return reduced(Op.ADD, parts)


def _is_one(term: Any) -> bool:
    return term is _ONE


_ONE = float("1")  # told apart from an author's 1.0, which may be another agent's 0.9


def _times(a: Any, b: Any) -> Any:
    return b if _is_one(a) else a if _is_one(b) else each(Op.MULTIPLY, a, b)


def _over(a: Any, b: Any) -> Any:
    return a if _is_one(b) else each(Op.DIVIDE, a, b)


def _linear_parts(term: Any) -> list[tuple[Any, Any]]:
    """The term as a sum of weights times counts. A part that is not so has None for its counts."""
    if type(term) is Lookup and hasattr(term.source, "weighted"):
        return [(_ONE, term)]
    if type(term) is Each and term.holds & LOOKUPS and len(term.args) == 2:
        a, b = term.args
        if term.op is Op.ADD:
            return _linear_parts(a) + _linear_parts(b)
        if term.op is Op.SUBTRACT:
            return _linear_parts(a) + [(_times(-1.0, w), n) for w, n in _linear_parts(b)]
        if term.op is Op.MULTIPLY and not holds(a) & holds(b) & LOOKUPS:
            a, b = (a, b) if holds(a) & LOOKUPS else (b, a)
            return [(_times(b, w), n) for w, n in _linear_parts(a)]
        if term.op in (Op.DIVIDE, Op.ONLY_IF) and not holds(b) & LOOKUPS:
            return [(each(term.op, w, b), n) for w, n in _linear_parts(a)]
    return [(term, None)]


def _factored(term: Any) -> tuple[Any, Any]:
    """A scalar and a term whose product it is. The fewer numbers weights hold, the more agree."""
    if is_scalar(term):
        return term, _ONE
    if type(term) is Each and term.op in (Op.MULTIPLY, Op.DIVIDE):
        (a, rest_a), (b, rest_b) = map(_factored, term.args)
        combine = _times if term.op is Op.MULTIPLY else _over
        return combine(a, b), combine(rest_a, rest_b)
    return _ONE, term


def _one_by_one(term: Any, size: int) -> Any:
    if is_scalar(term):
        return term * size
    kept = np.broadcast_to(_may_matter(term), size)
    elements = objects(rearranged(term, lambda array: array[kept], (size,)))
    return reduced(Op.ADD, elements.tolist() or [0.0])


def _may_matter(term: Any) -> Any:
    """False for the elements that a plain zero multiplies."""
    if type(term) is Each and term.op in (Op.MULTIPLY, Op.ONLY_IF):
        return _may_matter(term.args[0]) & _may_matter(term.args[1])
    return term != 0 if type(term) is np.ndarray else True
