"""Every datum's weight at one θ, by numpy. Only what reads a parameter that moved is redone."""

from typing import Any, NamedTuple

import numpy as np

from abmda._jit import Flags, Floats
from abmda._problem.arrays import Tape
from abmda._problem.sums import owners
from abmda._tracing.expression import CALCULATE
from abmda._tracing.instructions import Op


class _FormulaStep(NamedTuple):
    op: Op
    operands: tuple[int, ...]  # earlier steps, or the index of a parameter
    parameters: frozenset[int]


class _WeightFormula:
    def __init__(self, tape: Tape, entry: int, rows: slice) -> None:
        self.entry, self.rows = entry, rows
        self._steps: list[_FormulaStep] = []
        self.given: list[Any] = []  # the value of each constant and column of data, or None
        holder: dict[int, int] = {}  # the step whose value each register holds
        for op, target, first, second in tape.code[entry:].tolist():
            if op == Op.ADD_OUTPUT:
                self._result = holder[first]
                break
            step, given = _FormulaStep(Op(op), (), frozenset()), None
            if op == Op.PARAMETER:
                step = _FormulaStep(Op.PARAMETER, (first,), frozenset([first]))
            elif op == Op.CONSTANT:
                given = tape.constants[first]
            elif op == Op.INPUT:
                given = tape.weights.data[rows, first].copy()
            else:
                registers = (first, second, target)[: 3 if op == Op.BETAINC else 1 + (op < Op.EXP)]
                operands = tuple(holder[each] for each in registers)
                read = frozenset().union(*(self._steps[each].parameters for each in operands))
                step = _FormulaStep(Op(op), operands, read)
            holder[target] = len(self._steps)
            self._steps.append(step)
            self.given.append(given)
        self.parameters = self._steps[self._result].parameters

    def weights(self, theta: Floats, moved: frozenset[int], values: list[Any]) -> Any:
        for i, (op, operands, parameters) in enumerate(self._steps):
            if values[i] is None or parameters & moved:
                if op == Op.PARAMETER:
                    values[i] = theta[operands[0]]
                else:
                    values[i] = CALCULATE[op](*[values[each] for each in operands])
        return values[self._result]


class Formulas:
    """All chains share them. Each has its own `values`, of every step at its last θ."""

    def __init__(self, tape: Tape) -> None:
        weights = tape.weights
        formula = weights.formula[owners(weights.start)]
        self._formulas = []
        for entry in np.unique(formula).tolist():
            data = weights.datum[formula == entry]
            self._formulas.append(_WeightFormula(tape, entry, slice(data.min(), data.max() + 1)))
        self.parameters = {each.entry: each.parameters for each in self._formulas}

    def new_values(self) -> list[list[Any]]:
        return [each.given.copy() for each in self._formulas]

    def fill(
        self,
        theta: Floats,
        moved: frozenset[int],
        values: list[list[Any]],
        weights: Floats,
        signs: Flags,
    ) -> bool:
        """`moved` holds the parameters that differ from the last call's. True if a sign is new."""
        changed = False
        with np.errstate(all="ignore"):
            for each, steps in zip(self._formulas, values, strict=True):
                own = weights[each.rows]
                own[:] = each.weights(theta, moved, steps)
                found = [own.min() < 0, own.max() > 0]
                changed |= found != signs[each.entry].tolist()
                signs[each.entry] = found
        return changed
