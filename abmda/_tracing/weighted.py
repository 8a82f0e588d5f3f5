"""Weighted sums of features: their weights as a formula in θ and columns of numbers."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._model.blame import Line
from abmda._tracing.expression import Node, apply, constant, evaluate, upwards, variable
from abmda._tracing.instructions import Op
from abmda._tracing.region import Domain
from abmda._tracing.shapes import Shape, datum, join

_ZERO_AT_ZERO = {Op.EXPM1, Op.LOG1P, Op.SQRT, Op.FLOOR, Op.SIN, Op.ARCTAN, Op.TANH, Op.ERF}
NEVER_NEGATIVE = {Op.EXP, Op.SQRT, Op.LESS, Op.EQUAL, Op.ERFC, Op.GAMMAINC, Op.GAMMAINCC}
KEEPING_SIGNS = {Op.ADD, Op.MULTIPLY, Op.DIVIDE, Op.ONLY_IF, Op.MINIMUM, Op.MAXIMUM}


def parameter_values(theta: Floats) -> dict[Node, Any]:
    return {variable(Op.PARAMETER, k): value for k, value in enumerate(theta)}


class Weighting:
    """Some weights. Equal ones are one object, whichever features they weigh."""

    def __init__(self, formula: Node, numbers: list[Any], domain: Domain, line: Line) -> None:
        self.formula = formula  # in θ, and a datum for each of the numbers
        self.numbers = numbers  # each is one float for all weights, or an array
        self.domain = domain  # of the sum
        self.line = line
        self.is_one = False
        if not formula.reads(Op.PARAMETER):
            values = self.values({})
            self.is_one = bool(np.all(values == 1))
            self.domain = domain._replace(whole=bool(np.all(values % 1 == 0)))

    def values(self, theta: Mapping[Node, Any], which: Any = ...) -> Any:
        numbers = [each if type(each) is float else each[which] for each in self.numbers]
        return _values(self.formula, numbers, theta)


class WeightedSum(NamedTuple):
    weighting: Weighting
    features: Ints


class SumVariable(NamedTuple):
    """The value of the node that stands for a program's weighted sum, whatever its numbers."""

    position: int  # among the program's sums
    formula: Node
    domain: Domain


class NotFiniteError(InputError):
    def __init__(self, position: int, value: float) -> None:
        self.position, self.value = position, value


class Weightings:
    """The distinct weightings of a model."""

    def __init__(self, domain: Callable[[Node], Domain], thetas: Floats) -> None:
        """A weight is refused if it is not finite at any of `thetas`."""
        self._domain, self._thetas = domain, list(map(parameter_values, thetas))
        self._formulas: dict[tuple[Shape, bool], Node] = {}
        self._known: dict[tuple[Shape, bytes], tuple[Weighting, Ints]] = {}

    def weighting(
        self, shape: Shape, numbers: list[Any], size: int, line: Line
    ) -> tuple[Weighting, Ints]:
        """The weights that are not always zero, and their positions."""
        numbers = [x if type(x) is float else _column(x, size) for x in numbers]
        digest = hashlib.blake2b(str(size).encode())
        for number in numbers:
            digest.update(number.hex().encode() if type(number) is float else number.data)
        key = shape, digest.digest()
        if key not in self._known:
            formula = self.finite_formula(shape, numbers)
            kept = np.flatnonzero(~np.broadcast_to(self._is_zero(formula, numbers), size))
            numbers = [x if type(x) is float else x[kept] for x in numbers]
            domain = Domain(0) if self._is_never_negative(formula, numbers) else Domain()
            self._known[key] = Weighting(formula, numbers, domain, line), kept
        return self._known[key]

    def finite_formula(self, shape: Shape, numbers: list[Any]) -> Node:
        for theta in self._thetas:
            # On the tape x / 0 is undefined, as in Python. In an array it is infinite.
            for infinite in (False, True):
                formula = self._formula(shape, len(numbers), infinite)
                values = np.ravel(_values(formula, numbers, theta))
                if np.isfinite(values).all():
                    return formula
        first = int(np.isfinite(values).argmin())
        raise NotFiniteError(first, values[first])

    def _formula(self, shape: Shape, numbers: int, infinite: bool) -> Node:
        if (shape, infinite) not in self._formulas:
            (formula,) = join(shape, [datum(k) for k in range(numbers)])
            self._formulas[shape, infinite] = _with_reciprocals(formula) if infinite else formula
        return self._formulas[shape, infinite]

    def _is_zero(self, formula: Node, numbers: list[Any]) -> Any:
        """Which weights are zero whatever θ is."""
        zero: dict[Node, Any] = {}
        data = {x: numbers[x.value] for x in formula.variables if x.op is Op.DATUM}
        for part in upwards(formula, zero):
            args = [zero[arg] for arg in part.args]
            if not part.reads(Op.PARAMETER):
                zero[part] = np.equal(data[part] if part in data else evaluate(part, data), 0)
            elif part.op in (Op.MULTIPLY, Op.ONLY_IF):
                zero[part] = args[0] | args[1]
            elif part.op in (Op.ADD, Op.SUBTRACT, Op.MINIMUM, Op.MAXIMUM):
                zero[part] = args[0] & args[1]
            elif part.op is Op.DIVIDE or part.op in _ZERO_AT_ZERO:
                zero[part] = args[0]
            elif part.op is Op.POWER and part.args[1].op is Op.PARAMETER:
                zero[part] = args[0] & (self._domain(part.args[1]).low >= 0)
            else:
                zero[part] = np.False_
        return zero[formula]

    def _is_never_negative(self, formula: Node, numbers: list[Any]) -> bool:
        known: dict[Node, bool] = {}
        for part in upwards(formula, known):
            args = [known[arg] for arg in part.args]
            if part.op is Op.DATUM:
                known[part] = bool(np.all(numbers[part.value] >= 0))
            elif part.op is Op.PARAMETER:
                known[part] = self._domain(part).low >= 0
            elif part.op is Op.POWER:
                known[part] = args[0]
            else:
                known[part] = part.op in NEVER_NEGATIVE or (part.op in KEEPING_SIGNS and all(args))
        return known[formula]


def _with_reciprocals(formula: Node) -> Node:
    done: dict[Node, Node] = {}
    for part in upwards(formula, done):
        args = [done[arg] for arg in part.args]
        if part.op is Op.DIVIDE:
            done[part] = apply(Op.MULTIPLY, args[0], apply(Op.POWER, args[1], constant(-1)))
        else:
            done[part] = apply(part.op, *args) if args else part
    return done[formula]


def _column(array: np.ndarray, size: int) -> Floats:
    return np.array(array if array.shape == (size,) else np.broadcast_to(array, size), np.float64)


def _values(formula: Node, numbers: list[Any], theta: Mapping[Node, Any]) -> Any:
    data = {each: numbers[each.value] for each in formula.variables if each.op is Op.DATUM}
    return evaluate(formula, {**theta, **data})
