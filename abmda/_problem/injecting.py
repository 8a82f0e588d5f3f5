"""Drawing how many agents each injection brings, and where they arrive.

A kernel knows an injection's law only by its probabilities, so a count is drawn by inversion: the
probabilities are added up, one *step* for each count, until they pass a uniform number. That is
exact in any order of the counts. So the steps begin where the law's lower tail ends, and come back
to that tail last. A Poisson count of a billion then takes about 200,000 steps.
"""

import math

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, allocating_kernel, kernel, shared
from abmda._problem.arrays import Factors, Kinds, Tables, Tape
from abmda._problem.limits import MOST_AGENTS
from abmda._problem.problem import Problem
from abmda._problem.tables import log_term, run_term

_MOST_STEPS = 10**7  # upward, for one count. All together may take twice as many,
_STEPS_A_FACTOR = 1000  # and this many more for each
_TAIL = 25.0  # it begins where the log probability is this far below the mode's
_ABSURD = -1e12  # a log probability at which rounding hides the way to the mode
_SHORT = 200  # a range of counts that is always stepped through from its start
_LONGEST_SCAN = 100_000
_ROUNDING = 1e-5  # by which the probabilities of very large counts may fall short of 1
TOO_WIDE = -1


class TooWideError(InputError):
    """An injection is too large or too uncertain to be simulated at this θ."""


def draw_injections(problem: Problem, tables: Tables, rng: np.random.Generator) -> Ints:
    injected = np.zeros(len(problem.sites), np.int32)
    factor, _ = inject(problem.tape, problem.kinds, tables, problem.injections, injected, rng)
    if factor >= 0:
        raise injection_error(problem, tables, problem.injections, factor)
    return injected


def injection_error(
    problem: Problem, tables: Tables, injections: Factors, factor: int
) -> InputError:
    """Why `inject` failed at this factor. The tables are for `problem.kinds`."""
    entry = problem.injection_entries[injections.term_entry[factor]]
    place, kind = entry.where(injections.term_row[factor]), int(injections.term_kind[factor])
    if _has_ended(problem.tape, problem.kinds, tables, kind):
        return InputError(
            f"{place}: {entry.name} is not a distribution over counts from 0 to {MOST_AGENTS:,}: "
            "its probabilities do not sum to 1"
        )
    return TooWideError(
        f"{place}: {entry.name} brings too many agents to simulate. A count must be below "
        f"{MOST_AGENTS:,}, and the counts of all the injections together must not be uncertain by "
        f"{_MOST_STEPS:,} or more. Lower the rate, or narrow its prior"
    )


@allocating_kernel
@shared
def inject(
    tape: Tape,
    kinds: Kinds,
    tables: Tables,
    injections: Factors,
    injected: Ints,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Fill `injected`. Returns a factor that could not be drawn, or -1, and the steps taken."""
    steps, kind, first = 0, -1, 0
    for factor in range(len(injections.low)):
        if kind != injections.term_kind[factor]:
            kind = int(injections.term_kind[factor])
            first = first_step(tape, kinds, tables, kind)
        if first == TOO_WIDE:
            return factor, steps
        left = rng.random() * (1 - 1e-9)  # the probabilities may sum to a rounding short of 1
        n, more = invert(tape, kinds, tables, kind, first, left, steps_allowed(injections) - steps)
        steps += more
        if n < 0 or not scatter(tape, kinds, tables, injections, factor, n, injected, rng):
            return factor, steps
    return -1, steps


@allocating_kernel
def can_inject(
    tape: Tape, kinds: Kinds, tables: Tables, injections: Factors, injected: Ints
) -> bool:
    """Could `inject` have drawn these numbers, at the tables' θ?"""
    steps, kind, first, start = 0, -1, 0, injections.sums.member_start
    for factor in range(len(injections.low)):
        if kind != injections.term_kind[factor]:
            kind = int(injections.term_kind[factor])
            first = first_step(tape, kinds, tables, kind)
        if first == TOO_WIDE:
            return False
        n = 0
        for site in range(start[factor], start[factor + 1]):
            n += injected[site]
        highest = _highest(kinds, kind, first)
        if n > highest:
            return False
        steps += n - first if n >= first else highest - n
    return steps <= steps_allowed(injections)


@kernel
def invert(
    tape: Tape, kinds: Kinds, tables: Tables, kind: int, first: int, left: float, most_steps: int
) -> tuple[int, int]:
    """The count at which the probabilities, from `first` on, pass `left`, or -1; and the steps."""
    upward, likeliest, peak = _highest(kinds, kind, first) - first, -1, 0.0
    steps = min(upward + first - max(kinds.low[kind], 0), most_steps)
    for step in range(steps + 1):
        n = first + step if step <= upward else first + upward - step
        probability = math.exp(log_count(tape, kinds, tables, kind, n))
        left -= probability
        if left < 0:
            return n, step
        if probability > peak:
            likeliest, peak = n, probability
    return likeliest if left < _ROUNDING else -1, steps


@allocating_kernel
def scatter(
    tape: Tape,
    kinds: Kinds,
    tables: Tables,
    injections: Factors,
    factor: int,
    n: int,
    injected: Ints,
    rng: np.random.Generator,
) -> bool:
    """Share n agents among a factor's sites. False if the chances of those are not valid."""
    first, end = injections.sums.member_start[factor], injections.sums.member_start[factor + 1]
    kind = injections.member_kind
    has_chances = len(kind) > 0 and kind[first] >= 0
    if has_chances and log_count(tape, kinds, tables, injections.term_kind[factor], n) == -math.inf:
        return False  # its term holds the check
    rest = 1.0 if has_chances else float(end - first)
    for site in range(first, end):
        weight = math.exp(log_count(tape, kinds, tables, kind[site], 1)) if has_chances else 1.0
        is_last = site == end - 1 or weight > rest - 1e-12
        injected[site] = n if is_last or n == 0 else rng.binomial(n, weight / rest)
        n -= injected[site]
        rest -= weight
    return True


@kernel
def log_count(tape: Tape, kinds: Kinds, tables: Tables, kind: int, n: int) -> float:
    return log_term(tape, kinds, tables, kind, n) if 0 <= n <= MOST_AGENTS else -math.inf


@kernel
def mode_of(tape: Tape, kinds: Kinds, tables: Tables, kind: int, scratch: Floats) -> int:
    """A count that is at least as likely as those beside it, or -1 if none seems possible.

    `scratch` has room for the tape's registers.
    """
    n, step = _possible_count(tape, kinds, tables, kind, scratch), 1
    while n >= 0 and step:
        here = log_count(tape, kinds, tables, kind, n)
        if not log_count(tape, kinds, tables, kind, n + step) > here:
            step = -step
        if log_count(tape, kinds, tables, kind, n + step) > here:
            n, step = n + step, 2 * step
        else:
            step = int(step / 2)
    return n


@kernel
def _possible_count(tape: Tape, kinds: Kinds, tables: Tables, kind: int, scratch: Floats) -> int:
    """A law that is zero at `low` has compared it with a number that its registers still hold."""
    n = low = max(int(kinds.low[kind]), 0)
    if run_term(tape, kinds, tables, kind, low, tables.theta) > -math.inf:
        return low
    for i in range(len(scratch)):
        scratch[i] = tables.registers[i]
    for candidate in scratch:
        for offset in range(-1, 2 if 0 <= candidate <= MOST_AGENTS else -1):
            if log_count(tape, kinds, tables, kind, math.floor(candidate) - offset) > -math.inf:
                return math.floor(candidate) - offset
    is_undefined = math.isnan(
        run_term(tape, kinds, tables, kind, low + _LONGEST_SCAN, tables.theta)
    )
    while n <= (low + _SHORT if is_undefined else min(kinds.high[kind], MOST_AGENTS)):
        if log_count(tape, kinds, tables, kind, n) > -math.inf:
            return n
        n += 1 + ((n - low) // _LONGEST_SCAN) ** 2
    return -1


@allocating_kernel
def first_step(tape: Tape, kinds: Kinds, tables: Tables, kind: int) -> int:
    """Where a draw begins, or TOO_WIDE if its steps would most likely be in vain."""
    first = low = max(int(kinds.low[kind]), 0)
    if kinds.high[kind] - low <= _SHORT:
        return low
    if log_count(tape, kinds, tables, kind, low) < -_TAIL:
        mode = mode_of(tape, kinds, tables, kind, np.empty(len(tables.registers)))
        if mode < 0:
            far = run_term(tape, kinds, tables, kind, low + _LONGEST_SCAN, tables.theta)
            return TOO_WIDE if math.isnan(far) else low
        peak = log_count(tape, kinds, tables, kind, mode)
        if peak < _ABSURD or (mode == MOST_AGENTS and peak < 0):
            return TOO_WIDE
        while mode - first > 0:
            middle = (first + mode) // 2
            is_in_tail = log_count(tape, kinds, tables, kind, middle) < peak - _TAIL
            first, mode = (middle + 1, mode) if is_in_tail else (first, middle)
    last = log_count(tape, kinds, tables, kind, first + _MOST_STEPS)
    is_rising = last > log_count(tape, kinds, tables, kind, first + _MOST_STEPS // 2)
    return TOO_WIDE if is_rising else first


@allocating_kernel
def _has_ended(tape: Tape, kinds: Kinds, tables: Tables, kind: int) -> bool:
    """Is it the law's own fault that a draw failed, and not that of its size?"""
    low = max(int(kinds.low[kind]), 0)
    if math.isnan(run_term(tape, kinds, tables, kind, low, tables.theta)):
        return True
    first = first_step(tape, kinds, tables, kind)
    if first == TOO_WIDE:
        return False
    last = _highest(kinds, kind, first)
    if last < kinds.high[kind] and log_count(tape, kinds, tables, kind, last) > -2 * _TAIL:
        return False
    return invert(tape, kinds, tables, kind, first, 1 - 1e-9, 2 * _MOST_STEPS)[0] < 0


@kernel
def _highest(kinds: Kinds, kind: int, first: int) -> int:
    """The last count that the steps from `first` reach, before they turn to the lower tail."""
    return min(int(kinds.high[kind]), MOST_AGENTS, first + _MOST_STEPS)


@kernel
def steps_allowed(injections: Factors) -> int:
    return 2 * _MOST_STEPS + _STEPS_A_FACTOR * len(injections.low)
