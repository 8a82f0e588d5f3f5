"""The shape of each kind's probability as a function of n, far past any cap.

Most likelihoods rise to one peak and never rise again, so one that falls at a cap goes on falling.
That is tested, at many θ, and not assumed. A program that ever does otherwise is *irregular*, and
its kinds are followed count by count at every θ.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints, inline_kernel, kernel
from abmda._problem.arrays import Kinds, Tables, Tape
from abmda._problem.limits import MOST_AGENTS
from abmda._problem.problem import Problem
from abmda._problem.tables import run_term
from abmda._samplers.components.nodes import MOST_NODES

_REAL_RISE = 0.01  # in the log probability
_TESTS = 128  # of one program: pairs of a kind and a θ


class Tails(NamedTuple):
    """At one θ. A kind's are worked out when they are first wanted."""

    tape: Tape
    kinds: Kinds
    tables: Tables  # θ, and scratch
    irregular: Flags  # [program]
    peak: Floats  # [kind]: the greatest log probability, or NaN if it is not known yet
    last_rise: Ints  # [kind]: the greatest n that is likelier than the n before


def new_tails(problem: Problem, tables: Tables, irregular: Flags) -> Tails:
    count = len(problem.kinds.program)
    known = np.full(count, np.nan), np.zeros(count, np.int64)
    return Tails(problem.tape, problem.kinds, tables, irregular, *known)


def irregular_programs(problem: Problem, thetas: Floats, most: int = _TESTS) -> Flags:
    """From at most so many tests of each program, spread over its kinds and the rows of θ."""
    kinds, found = problem.kinds, np.zeros(len(problem.tape.entry), bool)
    tails = new_tails(problem, problem.tables(thetas[0]), found)
    for program in np.unique(kinds.program):
        own = np.flatnonzero(kinds.program == program)
        tried = thetas if kinds.reads_parameters[own[0]] else thetas[:1]
        count = min(len(own) * len(tried), most)
        for test in range(count):
            tails.tables.theta[:] = tried[test % len(tried)]
            if follow(tails, int(own[test * len(own) // count]), True):
                found[program] = True
                break
    return found


@inline_kernel
def is_irregular(tails: Tails, kind: int) -> bool:
    return tails.irregular[tails.kinds.program[kind]]


@inline_kernel
def work_out(tails: Tails, kind: int) -> None:
    if math.isnan(tails.peak[kind]):
        follow(tails, kind, is_irregular(tails, kind))


@kernel
def follow(tails: Tails, kind: int, thoroughly: bool) -> bool:
    """Fill in a kind's peak and last rise. If `thoroughly`, also says whether it is irregular."""
    low, end = int(tails.kinds.low[kind]), min(tails.kinds.high[kind], MOST_AGENTS)
    n, before, previous, peak, trough = low, low, -math.inf, -math.inf, math.inf
    left, right, last_rise, irregular = low, low, low, False  # the peak is from left to right
    while n <= end:
        here = _log_term(tails, kind, n)
        right = n if previous == peak and last_rise == before else right
        if here > peak:
            irregular |= peak == -math.inf and n > low
            peak, left, right = here, before, n
        if here - previous > 1e-9 * (1 + abs(here)) + 1e-13 * n:  # more than rounding
            last_rise = n
        elif not thoroughly and peak > -math.inf:
            break
        if here <= previous and peak > -math.inf:
            trough = min(trough, here)
        irregular |= here > trough + _REAL_RISE
        stride = 1 if thoroughly and n < MOST_NODES else 1 + n // 4
        before, previous, n = n, here, n + 1 if n == end else min(n + stride, end)
    while left < right:
        middle = (left + right) // 2
        here, after = _log_term(tails, kind, middle), _log_term(tails, kind, middle + 1)
        peak = max(peak, here, after)
        left, right = (middle + 1, right) if after > here else (left, middle)
    tails.peak[kind], tails.last_rise[kind] = peak, last_rise
    return irregular


@inline_kernel
def _log_term(tails: Tails, kind: int, n: int) -> float:
    found = run_term(tails.tape, tails.kinds, tails.tables, kind, n, tails.tables.theta)
    return -math.inf if math.isnan(found) else found
