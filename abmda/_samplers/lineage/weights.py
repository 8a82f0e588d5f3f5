"""The factors of the forest's weight, softened so that none is zero.

A *violation* is an action of probability zero, a second agent on one event of a Fermionic problem,
or one agent too many or too few for a factor. Each weighs δ, so that the chain can pass through it.
"""

import math

from abmda._jit import kernel
from abmda._jit.unchecked import checked
from abmda._problem.tables import log_term
from abmda._samplers.lineage.records import Forest

# The chance that each pin which an observation only favours is left off.
LOOSENESS = 0.25
_REACH = 200  # how far to look for a count that a factor allows


@kernel
def violate(f: Forest, row: int, agents: int) -> None:
    """So many more agents take an action that has probability zero in this row of the tables."""
    f.now.violations += agents
    for action in range(f.layout.action_count):
        if f.probability[row + action] > 0:
            return
    f.now.invalid += agents


@kernel
def log_terms(f: Forest, factor: int, n: int) -> float:
    """log L(n), or log P(n) of an injection."""
    tape, kinds, tables, total = (
        checked(f.layout.tape),
        checked(f.layout.kinds),
        checked(f.tables),
        0.0,
    )
    for term in range(f.factors[factor].first_term, f.factors[factor + 1].first_term):
        total += log_term(tape, kinds, tables, f.layout.term_kinds[term], n)
    return total


@kernel
def log_preference(f: Forest, site: int) -> float:
    """The log of a site's chance, over the equal share that `one_more` gives it."""
    record = f.sites[site]
    if record.kind < 0:
        return 0.0
    chance = log_term(
        checked(f.layout.tape), checked(f.layout.kinds), checked(f.tables), record.kind, 1
    )
    return chance + math.log(f.factors[record.factor].sites)


@kernel
def nearest_allowed(f: Forest, factor: int, n: int) -> tuple[float, int]:
    """`log_terms` at the nearest count that the factor allows, and the distance to that count."""
    low, high = f.factors[factor].low, f.factors[factor].high
    inside = max(min(n, high), low)
    for step in range(2 * _REACH):
        tried = inside + (step // 2 if step % 2 == 0 else -(step + 1) // 2)
        if low <= tried <= high:
            total = log_terms(f, factor, tried)
            if total > -math.inf:
                return total, abs(n - tried)
    return 0.0, abs(n - inside) + _REACH


@kernel
def one_more(f: Forest, factor: int, n: int, pins: int) -> tuple[float, int]:
    """What the log weight and the violations gain when a factor's count goes from n to n + 1.

    An observation weighs L(n) P(pins | n) / C(n, pins), which sums over the pins to L(n).
    An injection weighs P(n) n! / sites**n, since its roots are in no order.
    """
    record = f.factors[factor]
    before, violations_before = nearest_allowed(f, factor, n)
    after, violations = nearest_allowed(f, factor, n + 1)
    violations -= violations_before
    ratio = (n + 1) / record.sites if record.sites else 1.0
    if pins and n >= pins:
        ratio *= (n + 1 - pins) / (n + 1)
    if record.low <= n < record.most_pins:
        ratio *= LOOSENESS
    log_ratio = after - before + violations * f.tuning.log_delta
    return log_ratio if ratio == 1 else log_ratio + math.log(ratio), violations
