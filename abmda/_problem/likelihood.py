"""The likelihood of the readings, which a search may soften so that none is impossible."""

import math

from abmda._jit import inline_kernel
from abmda._problem.arrays import Factors, Kinds, Tables, Tape
from abmda._problem.tables import log_factor

_ZERO_AS_MISSES = 30


@inline_kernel
def log_softened(
    tape: Tape, kinds: Kinds, tables: Tables, factors: Factors, factor: int, n: int, price: float
) -> float:
    """`log_factor` at the nearest count within its bounds, less `price` for each agent between."""
    nearest = min(max(n, factors.low[factor]), factors.high[factor])
    found = log_factor(tape, kinds, tables, factors, factor, nearest)
    found = found if found > -math.inf else -_ZERO_AS_MISSES * price
    return found - price * abs(n - nearest) if n != nearest else found
