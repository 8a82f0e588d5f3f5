"""The one way in which a tuning rule changes a setting.

A rule divides counts and takes powers of them. Whatever it makes of an odd stretch of warm-up, the
setting must stay a number that the moves can use.
"""

import math


def adapted(old: float, new: float, bounds: tuple[float, float]) -> float:
    """`new`, brought within finite bounds; or `old`, if `new` is not a number."""
    return float(min(max(old if math.isnan(new) else new, bounds[0]), bounds[1]))


def adapted_count(old: int, new: float, least: int = 1) -> int:
    """Likewise for a number of moves, which is rounded up."""
    return math.ceil(adapted(old, new, (least, 2**31)))
