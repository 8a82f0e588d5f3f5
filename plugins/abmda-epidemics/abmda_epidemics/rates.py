"""From rates in continuous time to the probabilities of one step."""

import math
from numbers import Real
from typing import Any

from abmda import InputError


def checked_step(dt: float) -> float:
    if isinstance(dt, bool) or not isinstance(dt, Real) or not 0 < dt < math.inf:
        raise InputError(f"dt must be a positive number, not {dt!r}")
    return float(dt)


def at_rate(action: str, rate: Any, dt: float) -> dict[str, Any]:
    """Take `action` if an event at this rate falls within the step, or else stay."""
    return {action: -math.expm1(-rate * dt), "stay": math.exp(-rate * dt)}
