"""The likelihood of many particles' observed sums, which need not be whole or positive."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, kernel
from abmda._model.distributions import Binomial
from abmda._model.model import Namespace
from abmda._problem.arrays import Factors, Kinds, Tables, Tape
from abmda._problem.joint import Joint
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._problem.tape import run_program


class Weigher:
    """For some observation factors, among which each joint reading has all of its own."""

    def __init__(self, problem: Problem, factors: Factors) -> None:
        self._problem, self._factors, joint = problem, factors, problem.joint_among(factors)
        tables = problem.tables(np.zeros(len(problem.parameters)))
        factor_of = owners(factors.term_start)[joint.term]
        self._arrays = _Readings(problem.tape, problem.kinds, factors, joint, factor_of, tables)
        self._is_checked = np.full(len(factors.low), not problem.is_real)

    def __call__(
        self, sums: np.ndarray, theta: Floats, chosen: Ints, price: float = math.inf
    ) -> Floats:
        """Log likelihoods [particle, chosen factor], from `sums` [particle, factor] and each θ.

        With a finite `price`, a count that is out of its bounds loses that much for each agent.
        """
        sums, theta = (np.require(each, float, ["C", "W"]) for each in (sums, theta))
        if not self._is_checked[chosen].all():
            check_whole_sums(self._problem, self._factors, sums, theta[0], chosen)
            self._is_checked[chosen] = True
        found = np.zeros((len(sums), len(chosen)))
        _weigh(
            self._arrays, chosen, sums, theta, math.inf if self._problem.is_real else price, found
        )
        return found


class _Readings(NamedTuple):
    tape: Tape
    kinds: Kinds
    factors: Factors
    joint: Joint
    factor_of: Ints  # [joint reading]: the one of its factors that its likelihood is put down to
    tables: Tables  # for scratch


@kernel
def _weigh(
    readings: _Readings, chosen: Ints, sums: Floats, theta: Floats, price: float, found: Floats
) -> None:
    tape, kinds, factors, joint = readings.tape, readings.kinds, readings.factors, readings.joint
    tables, inputs = readings.tables, readings.tables.inputs
    for i in range(len(sums)):
        for k in range(len(chosen)):
            factor = chosen[k]
            n = _softened(factors, factor, sums[i, factor], price)
            total = -price * abs(n - sums[i, factor]) if price < math.inf else 0.0
            for term in range(factors.term_start[factor], factors.term_start[factor + 1]):
                kind, inputs[0] = factors.term_kind[term], n
                for column in range(kinds.data.shape[1]):
                    inputs[column + 1] = kinds.data[kind, column]
                total += _log_term(tape, tables, kinds.program[kind], theta[i])
            if len(joint.program):
                for reading in joint.reader[
                    joint.reader_start[factor] : joint.reader_start[factor + 1]
                ]:
                    if readings.factor_of[reading] == factor:
                        _put_inputs(readings, reading, sums[i], price)
                        total += _log_term(tape, tables, joint.program[reading], theta[i])
            found[i, k] = total


@kernel
def _softened(factors: Factors, factor: int, n: float, price: float) -> float:
    if price == math.inf:
        return n
    return max(min(n, float(factors.high[factor])), float(factors.low[factor]))


@kernel
def _put_inputs(readings: _Readings, reading: int, sums: Floats, price: float) -> None:
    joint, inputs = readings.joint, readings.tables.inputs
    first = joint.input_start[reading]
    size = joint.input_start[reading + 1] - first
    for k in range(size):
        factor = joint.input_factor[first + k]
        inputs[k] = _softened(readings.factors, factor, sums[factor], price) if factor >= 0 else 0.0
    for column in range(joint.data.shape[1]):
        inputs[size + column] = joint.data[reading, column]


@kernel
def _log_term(tape: Tape, tables: Tables, program: int, theta: Floats) -> float:
    """As everywhere, arguments that are not valid give a reading probability zero."""
    tables.outputs[0] = -math.inf
    run_program(tape, program, tables.inputs, theta, tables.registers, tables.outputs)
    return tables.outputs[0] if tables.outputs[0] > -math.inf else -math.inf


def check_whole_sums(
    problem: Problem, factors: Factors, sums: Floats, theta: Floats, chosen: Ints
) -> None:
    """Refuse a binomial reading of a fraction, which its formula would score without complaint."""
    fractions = chosen[(sums[:, chosen] % 1).any(axis=0)]
    terms = np.flatnonzero(np.isin(owners(factors.term_start), fractions))
    for term in terms[np.unique(factors.term_entry[terms], return_index=True)[1]].tolist():
        entry, row = problem.observation_entries[factors.term_entry[term]], factors.term_row[term]
        column, law = sums[:, owners(factors.term_start)[term]], None
        n, p = float(column[(column % 1).argmax()]), Namespace("parameter", problem.named(theta))
        with suppress(Exception):  # a joint reading takes other sums
            law = entry.outcome(n, entry.cells(row), p, entry.columns_as_arguments())
        if isinstance(law, Binomial) and law.n % 1:
            raise InputError(
                f"{entry.where(row)}: {entry.name} needs a count, but the simulator measures "
                f"{n:.6g} there. Use an operator for real numbers, such as gaussian"
            )
