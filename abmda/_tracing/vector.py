"""Vectors: what a traced function has in place of arrays that depend on counts or parameters.

They answer to numpy as arrays do. Whatever is not provided for here is left to numpy, on an array
of symbols.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from abmda._errors import InputError
from abmda._tracing import elementwise
from abmda._tracing.elementwise import Each, Lookup, each, is_scalar, rearranged
from abmda._tracing.instructions import Op
from abmda._tracing.paths import UntraceableError
from abmda._tracing.symbol import (
    COUNTS,
    FloatWantedError,
    Symbol,
    Traced,
    calculate,
    scalar_of,
)

_MOST_FORKED = 8  # comparisons, when a vector of them is wanted as a plain mask
MASK_ADVICE = (
    "a mask that depends on counts or parameters cannot be an index: multiply by it, or use "
    "np.where(mask, weights, 0)"
)
SPARSE_ADVICE = (
    "a sparse row can be scaled, added to another, and multiplied by `@`. For anything else use "
    "its entries, as in f(row.data) @ counts[row.indices]"
)


def _moving(name: str) -> Callable[..., Any]:
    """A method of arrays that only picks or moves elements."""
    return lambda self, *args, **options: self.moved(lambda a: getattr(a, name)(*args, **options))


def _in_place(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        result = function(self, other)
        if not isinstance(result, Vector):
            return result
        self.term, self.is_mask = result.term, result.is_mask
        return self

    return method


class Vector(Traced):
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves arithmetic to us
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, term: Any, is_mask: bool = False) -> None:
        self.term, self.is_mask = term, is_mask

    shape: Any = property(lambda self: self.term.shape)
    ndim: Any = property(lambda self: len(self.shape))
    size: Any = property(lambda self: math.prod(self.shape))
    dtype: Any = property(lambda self: np.dtype(bool if self.is_mask else float))
    T: Any = property(lambda self: self.transpose())
    ravel, flatten, reshape, squeeze, transpose, take, repeat, diagonal = map(
        _moving,
        ["ravel", "flatten", "reshape", "squeeze", "transpose", "take", "repeat", "diagonal"],
    )
    __iadd__, __isub__, __imul__, __itruediv__, __ipow__ = map(
        _in_place, [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]
    )

    def takes(self, other: Any) -> bool:
        return True

    def as_truth(self, negated: bool) -> "Vector":
        return Vector(Each(Op.EQUAL, (self.term, 0.0)) if negated else self.term, True)

    def moved(self, how: Callable[[Any], Any]) -> Any:
        term = rearranged(self.term, how)
        return term if is_scalar(term) else Vector(term, self.is_mask)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        if self.ndim == 1:
            return iter(elementwise.objects(self.term))
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        index = _plain_index(index)
        return self.moved(lambda array: array[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, Vector) and scalar_of(value) is not None:
            self.term = where(index, value, self).term
            return
        index, chosen = _plain_index(index), np.zeros(self.shape, bool)
        chosen[index] = True
        if scalar_of(value) is None:
            value = value if isinstance(value, Vector) else np.asarray(value)
            source = np.zeros(self.shape, int)
            source[index] = np.arange(value.size).reshape(value.shape)
            value = value.ravel()[source] if value.size else 0.0
        self.term = _term(where(chosen, value, self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        caller = sys._getframe(1).f_globals
        if caller.get("__name__", "").startswith("scipy.sparse"):
            return np.empty((), object)  # which makes a sparse matrix leave the product to us
        if dtype not in (None, object, bool):
            raise FloatWantedError(caller)
        elements = elementwise.objects(self.term)
        return elements.astype(bool) if self.is_mask and self.size <= _MOST_FORKED else elements

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        if name in ("sort", "fill", "put", "resize", "partition"):
            raise UntraceableError(
                f"{name} cannot change an array of counts or parameters in place"
            )
        return getattr(np.asarray(self), name)

    def __bool__(self) -> bool:
        if self.size != 1:
            raise InputError("an array is neither true nor false: use its any() or all()")
        return bool(self.item())

    def __float__(self) -> float:
        raise FloatWantedError(sys._getframe(1).f_globals)

    def __repr__(self) -> str:
        return "<a traced array>"

    def __matmul__(self, other: Any) -> Any:
        return product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return product(other, self)

    dot = __matmul__

    def __and__(self, other: Any) -> Any:
        return self._masks(other, operator.mul)

    def __or__(self, other: Any) -> Any:
        return self._masks(other, partial(calculate, Op.MAXIMUM))

    def __xor__(self, other: Any) -> Any:
        return self._masks(other, operator.ne)

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__

    def __invert__(self) -> Any:
        return self ^ True

    def _masks(self, other: Any, combine: Callable[[Any, Any], Any]) -> Any:
        if not self.is_mask:
            raise UntraceableError("&, |, ^ and ~ can be traced on arrays of comparisons only")
        return Vector(_term(combine(self, other)), True)

    def copy(self, *_: Any) -> "Vector":
        return Vector(self.term, self.is_mask)

    __copy__ = __deepcopy__ = copy

    def item(self) -> Any:
        return self.moved(lambda array: array.reshape(()))

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self != 0
        if kind in "iu" and not self.is_mask and type(self.term) is not Lookup:
            return np.sign(self) * np.floor(abs(self))
        return Vector(self.term)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        raised = self if min is None else calculate(Op.MAXIMUM, self, min)
        return raised if max is None else calculate(Op.MINIMUM, raised, max)

    def sum(self, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
        return self._along(axis, keepdims, lambda part: elementwise.total(part.term))

    def mean(self, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
        return self._along(axis, keepdims, lambda part: part.sum() / part.size)

    def prod(self, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
        return self._along(axis, keepdims, _multiplied)

    def max(self, axis: Any = None, keepdims: bool = False) -> Any:
        return self._along(axis, keepdims, lambda part: _reduced(Op.MAXIMUM, part))

    def min(self, axis: Any = None, keepdims: bool = False) -> Any:
        return self._along(axis, keepdims, lambda part: _reduced(Op.MINIMUM, part))

    def any(self, axis: Any = None, keepdims: bool = False) -> Any:
        is_counts = type(self.term) is Lookup and not isinstance(self.term.source, _ValuesByRow)
        return (self if is_counts else self != 0).sum(axis, keepdims=keepdims) > 0

    def all(self, axis: Any = None, keepdims: bool = False) -> Any:
        return (self == 0).sum(axis, keepdims=keepdims) == 0

    def _along(self, axis: Any, keepdims: bool, reduce: Callable[["Vector"], Any]) -> Any:
        axes = range(self.ndim) if axis is None else np.atleast_1d(axis) % self.ndim
        if len(axes) == self.ndim and not keepdims:
            return reduce(self)
        kept = [k for k in range(self.ndim) if k not in axes]
        rows, shape = self.transpose(*kept, *axes), [self.shape[k] for k in kept]
        result = _ValuesByRow(lambda row: reduce(rows[np.unravel_index(row, shape)])).vector(shape)
        return result.moved(lambda a: np.expand_dims(a, tuple(axes))) if keepdims else result


class _ValuesByRow:
    """One number for each row of a matrix, worked out only for the rows that are asked for."""

    def __init__(self, at: Callable[[int], Any]) -> None:
        self.at = at

    def vector(self, shape: Sequence[int]) -> Vector:
        return Vector(Lookup(self, elementwise.positions(math.prod(shape)).reshape(shape)))


class Layers(Traced):
    """A sum of sparse matrices, each times a scalar that is traced."""

    __array_ufunc__ = None  # type: ignore[assignment]

    def __init__(self, layers: list[tuple[Any, Any]]) -> None:
        self.layers = layers

    def __getitem__(self, index: Any) -> "Layers":
        return Layers([(factor, matrix[index]) for factor, matrix in self.layers])

    def __matmul__(self, other: Any) -> Any:
        products = [factor * (matrix @ other) for factor, matrix in self.layers]
        return elementwise.reduced(Op.ADD, products)

    dot = __matmul__


def _layers(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, Layers):
        return value.layers
    return [(1.0, value)] if sparse.issparse(value) else []


def _calculate_sparse(op: Op, values: Sequence[Any]) -> Any:
    a, b = values[0], values[-1]
    if op is Op.ADD and _layers(a) and _layers(b):
        return Layers(_layers(a) + _layers(b))
    if op is Op.MULTIPLY and not _layers(a) and not isinstance(a, Vector):
        a, b = b, a
    if op in (Op.MULTIPLY, Op.DIVIDE) and scalar_of(b) is not None:
        return Layers([(calculate(op, factor, b), matrix) for factor, matrix in _layers(a)])
    if op is Op.MULTIPLY and (sparse.isspmatrix(a) or sparse.isspmatrix(b)):
        return product(a, b)
    row, vector = (a, b) if sparse.issparse(a) else (b, a)
    is_row = sparse.issparse(row) and math.prod(row.shape[:-1]) == 1
    if op is Op.MULTIPLY and is_row and isinstance(vector, Vector) and vector.ndim == 1:
        if row.shape[-1] != len(vector):
            raise elementwise.mismatch(row.shape, vector.shape)
        entries = row.tocoo()  # the zeros are left out, which is right for a sum
        return entries.data * vector[entries.coords[-1]]
    raise UntraceableError(SPARSE_ADVICE)


def _term(value: Any) -> Any:
    """The value as a term, or else as an array of objects."""
    if isinstance(value, Vector):
        return value.term
    if (scalar := scalar_of(value)) is not None:
        return scalar
    array = np.asarray(value)
    if array.dtype.kind not in "biufO" or not array.ndim:
        raise InputError(f"{value!r} is not a number or an array of them")
    # The author may reuse a row's memory. To copy a matrix for each agent would cost too much.
    return array.copy() if array.ndim == 1 else array


def _is_objects(term: Any) -> bool:
    return type(term) is np.ndarray and term.dtype == object


def calculate_each(op: Op, values: Sequence[Any]) -> Any:
    if any(map(_layers, values)):
        return _calculate_sparse(op, values)
    terms = list(map(_term, values))
    if any(map(_is_objects, terms)):
        terms = [_boxed(term) if _is_objects(term) else term for term in terms]
    return Vector(Each(op, terms))


def _boxed(array: np.ndarray) -> Lookup:
    """An array of symbols as a term."""
    elements = array.ravel().tolist()
    return _ValuesByRow(lambda position: scalar_of(elements[position])).vector(array.shape).term


def _plain_index(index: Any) -> Any:
    if isinstance(index, tuple):
        return tuple(map(_plain_index, index))
    if not isinstance(index, Vector):
        return int(index) if isinstance(index, Symbol) else index
    if not index.is_mask or index.size > _MOST_FORKED:
        raise UntraceableError(MASK_ADVICE)
    return np.asarray(index)


def where(mask: Any, a: Any, b: Any) -> Any:
    mask = mask if isinstance(mask, Traced) else np.asarray(mask)
    parts = [
        calculate(Op.ONLY_IF, value, chosen)
        for value, chosen in ((a, mask), (b, mask == 0))
        if not (type(scalar_of(value)) is float and value == 0)
    ]
    return elementwise.reduced(Op.ADD, parts or [mask * 0.0])


def product(a: Any, b: Any) -> Any:
    """`a @ b`."""
    if sparse.issparse(b) and np.ndim(a) == 1:
        return product(b.T, a)
    a, b = (x if isinstance(x, Vector) or sparse.issparse(x) else np.asarray(x) for x in (a, b))
    if a.ndim and b.ndim and a.shape[-1] != b.shape[-2 if b.ndim > 1 else 0]:
        raise elementwise.mismatch(a.shape, b.shape)
    if a.ndim == b.ndim == 1:
        if sparse.issparse(a):
            entries = a.tocoo()
            a, b = entries.data, b[entries.coords[-1]]
        return calculate(Op.MULTIPLY, a, b).sum()
    if (a.ndim, b.ndim) == (1, 2):
        return product(b.T, a)
    if (a.ndim, b.ndim) != (2, 1):
        return np.asarray(a) @ np.asarray(b)
    a, b = a.copy() if isinstance(a, Vector) else a, b.copy()
    if not sparse.issparse(a):
        return _ValuesByRow(lambda row: product(a[row], b)).vector(a.shape[:1])
    a = a.tocsr()

    def at(row: int) -> Any:
        span = slice(a.indptr[row], a.indptr[row + 1])
        return product(a.data[span], b[a.indices[span]])

    return _ValuesByRow(at).vector(a.shape[:1])


def _reduced(op: Op, vector: Vector) -> Any:
    if not vector.size:
        raise InputError("an empty array has no least or greatest element")
    return elementwise.reduced(op, list(vector.ravel()))


def _multiplied(vector: Vector) -> Any:
    """A product of chances to the power of counts is the exponential of a weighted sum."""
    term = vector.term
    if type(term) is Each and term.op is Op.POWER and type(term.args[1]) is Lookup:
        base, counts = term.args
        if hasattr(counts.source, "is_finite") and not elementwise.holds(base) & COUNTS:
            logarithm = each(Op.LOG, base)
            if counts.source.is_finite(logarithm):
                exponent = elementwise.total(Each(Op.MULTIPLY, (logarithm, counts)))
                return calculate(Op.EXP, exponent)
    return _reduced(Op.MULTIPLY, vector) if vector.size else 1.0
