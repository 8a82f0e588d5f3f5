"""What the user asks of a run, checked before any work is done."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real

from abmda._errors import InputError
from abmda._samplers.switches import MOVES, Propose

DEFAULT_CHAINS = 4
DEFAULT_ESS = 400.0
_RANGES = (("seed", 0, 2**128), ("chains", 1, 1024), ("trajectories", 0, 2**31))


@dataclass(frozen=True)
class Settings:
    """What fixes the draws. None stands for the default or, on resuming, for the checkpoint's."""

    sampler: str | None = None
    seed: int | None = None
    chains: int | None = None
    trajectories: int | None = None
    moves: Mapping[str, bool | Propose] | None = None

    def __post_init__(self) -> None:
        for name, least, most in _RANGES:
            object.__setattr__(self, name, whole(name, getattr(self, name), least, most))
        if self.moves is not None and not (
            isinstance(self.moves, Mapping)
            and all(isinstance(name, str) and name for name in self.moves)
            and all(isinstance(each, bool) or callable(each) for each in self.moves.values())
        ):
            raise InputError(
                "moves must map names to False, True or a function, as in {'relay': False}, not "
                f"{self.moves!r}"
            )

    @property
    def switched(self) -> dict[str, bool] | None:
        """Whether each move is on, for those that are not as they would be by default."""
        if self.moves is None:
            return None
        is_on = {name: wish is not False for name, wish in sorted(self.moves.items())}
        return {name: each for name, each in is_on.items() if each != (name in MOVES)}


@dataclass(frozen=True)
class Limits:
    """What ends a run. These may change when it is resumed."""

    ess: float | None = None
    seconds: float | None = None
    draws: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", whole("draws", self.draws, 1, 2**62))
        for name in ("ess", "seconds"):
            value = getattr(self, name)
            if value is None:
                continue
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not is_number or not 0 < value < math.inf:
                raise InputError(f"{name} must be a number above 0, not {value!r}")
            object.__setattr__(self, name, float(value))

    @property
    def target_ess(self) -> float:
        return self.ess or DEFAULT_ESS

    @property
    def ends_on_convergence(self) -> bool:
        """Only `draws` alone goes on regardless."""
        return self.draws is None or self.ess is not None or self.seconds is not None


def new_seed() -> int:
    return secrets.randbelow(2**31)


def whole(name: str, value: object, least: int, most: int) -> int | None:
    """An option that is a whole number in this range, or is not given."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {int(value):,}")
    return int(value)
