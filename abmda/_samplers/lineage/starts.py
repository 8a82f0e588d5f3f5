"""Proposing a root's traits. A law can be any Python, so a kernel draws from a histogram of it.

The histogram q has bins where draws from the law p fell, and ever wider ones out to its bounds.
It follows θ. A move that draws from it has p / q in its ratio, so it need only be near.
"""

import math

import numpy as np

from abmda._jit import Floats, inline_kernel, kernel
from abmda._jit.records import Records
from abmda._jit.unchecked import checked
from abmda._problem.arrays import Tables, Tape
from abmda._problem.tape import run_program
from abmda._problem.traits import Law
from abmda._samplers.lineage.draws import uniform
from abmda._samplers.lineage.records import BinRecord, Forest, LawRecord

_QUANTILES = 32
_EACH_VALUE = 2048  # so many whole numbers have a bin each
_TAIL = np.cumsum(1.5 ** np.arange(40) * 2.0 ** np.arange(-20, 20).clip(0))  # in widths of a bin
_SPREAD = 0.01  # of the proposals, evenly over the bins
_LARGEST = 2.0**52  # of the whole numbers


def has_a_bin_for_each_value(law: Law) -> bool:
    return law.is_whole and law.high - law.low < _EACH_VALUE


def edges_of(law: Law, draws: Floats) -> Floats:
    """A whole number n stands for the interval from n to n + 1."""
    low, high = law.low, law.high + law.is_whole
    if law.program < 0:
        return np.zeros(0)
    if has_a_bin_for_each_value(law):
        return np.arange(low, high + 1)
    most = _LARGEST if law.is_whole else 1e150
    low, high = max(low, -most), min(high, most)
    middle = np.quantile(draws.clip(low, high), np.linspace(0, 1, _QUANTILES + 1))
    width = max(np.ptp(middle) / _QUANTILES, law.is_whole, 1e-12 * abs(middle).max(), 1e-150)
    edges = np.concatenate([middle[0] - width * _TAIL, middle, middle[-1] + width * _TAIL])
    if law.is_whole:
        edges = np.append(np.floor(edges), np.floor(middle) + 1)
    return np.unique(edges.clip(low, high))


@kernel
def weigh_bins(
    tape: Tape, tables: Tables, laws: Records[LawRecord], bins: Records[BinRecord]
) -> None:
    """By the density in the middle of each, at the tables' θ. A law's last bin only ends it."""
    for i in range(len(laws) - 1):
        first, last, total = laws[i].first_bin, laws[i + 1].first_bin - 1, 0.0
        for j in range(first, last):
            middle = (bins[j].low + bins[j + 1].low) / 2
            middle = math.floor(middle) if laws[i].is_whole else middle
            density = math.exp(_log_density(tape, tables, laws[i].program + 0, middle))
            bins[j].density = min(density, 1e150) * (bins[j + 1].low - bins[j].low)
            total += bins[j].density
        before = 0.0
        for j in range(first, last):
            even = 1 / (last - first)
            mass = (1 - _SPREAD) * bins[j].density / total + _SPREAD * even if total > 0 else even
            bins[j].before, bins[j].density = before, mass / (bins[j + 1].low - bins[j].low)
            before += mass


@kernel
def _log_density(tape: Tape, tables: Tables, program: int, x: float) -> float:
    tables.inputs[1], tables.outputs[0] = x, -math.inf
    run_program(tape, program, tables.inputs, tables.theta, tables.registers, tables.outputs)
    return tables.outputs[0] if tables.outputs[0] < math.inf else -math.inf


@inline_kernel
def law_of(f: Forest, state: int, k: int) -> int:
    return f.traits.law_of[state * f.traits.size + k]


@kernel
def draw_start(f: Forest, state: int, k: int) -> float:
    i, bins = law_of(f, state, k), f.traits.bins
    law = f.traits.laws[i]
    if law.program < 0:
        return law.value
    first, last, threshold = law.first_bin + 0, f.traits.laws[i + 1].first_bin - 2, uniform(f)
    while first < last:
        middle = (first + last + 1) // 2
        first, last = (middle, last) if bins[middle].before <= threshold else (first, middle - 1)
    offset = uniform(f) * (bins[first + 1].low - bins[first].low)
    return bins[first].low + (int(offset) if law.is_whole else offset)


@kernel
def log_law(f: Forest, state: int, k: int, x: float) -> float:
    """log p."""
    program = f.traits.laws[law_of(f, state, k)].program + 0
    return (
        _log_density(checked(f.layout.tape), checked(f.tables), program, x) if program >= 0 else 0.0
    )


@kernel
def log_proposal(f: Forest, state: int, k: int, x: float) -> float:
    """log q."""
    i, bins = law_of(f, state, k), f.traits.bins
    if f.traits.laws[i].program < 0:
        return 0.0
    first, last = f.traits.laws[i].first_bin + 0, f.traits.laws[i + 1].first_bin - 2
    if not bins[first].low <= x <= bins[last + 1].low:
        return -math.inf
    while first < last:
        middle = (first + last + 1) // 2
        first, last = (middle, last) if bins[middle].low <= x else (first, middle - 1)
    return math.log(bins[first].density)


@kernel
def log_surprise(f: Forest, state: int, place: int) -> float:
    """log (p / q) of the values that begin at this place, for a root in this state."""
    total = 0.0
    for k in range(f.traits.size):
        x = f.traits.values[place + k]
        total += log_law(f, state, k, x) - log_proposal(f, state, k, x)
    return total
