"""What fixes a filter's draws, checked before any work is done."""

from dataclasses import asdict, dataclass
from typing import Any

from numba.extending import is_jitted

from abmda._errors import InputError, unknown
from abmda._model.simulator import Simulator
from abmda._running.settings import new_seed, whole
from abmda._samplers.choose import FOR_WINDOWS

METHODS = ("resample-move", "cycle", "particle", "importance")
FAMILIES = ("poisson", "grouped")
_BASELINES = ("particle", "importance")
_RANGES = {"window": (1, 10**6), "lag": (0, 10**6), "particles": (16, 10**7), "seed": (0, 2**128)}


@dataclass(frozen=True)
class FilterSettings:
    method: str
    window: int
    particles: int
    seed: int
    lag: int | None = None  # None lets resample-move choose
    sampler: str | None = None
    family: str | None = None

    def check_same(self, given: dict[str, Any]) -> None:
        """Refuse to go on under other settings. One that is not given stays as it was."""
        for name, value in checked(given).items():
            if value != (was := asdict(self)[name]):
                had = f"{name} = {was}" if was is not None else f"no {name} given"
                raise InputError(f"the filter began with {had}, so it cannot go on with {value}")


def settle(given: dict[str, Any], model: object = None) -> FilterSettings:
    """The given settings, with a default for each that is None. Some depend on the `model`."""
    given = checked(given)
    method = given.get("method", "particle" if isinstance(model, Simulator) else METHODS[0])
    defaults: dict[str, Any] = {"method": method, "window": 1, "seed": new_seed()}
    if method in _BASELINES:
        is_slow = isinstance(model, Simulator) and not is_jitted(model.step)
        defaults |= {"particles": 1000 if is_slow else 10_000}
    elif method == "cycle":
        defaults |= {"particles": 1000, "sampler": "auto", "lag": 0, "family": FAMILIES[0]}
    else:
        defaults |= {"particles": 1000, "sampler": "auto", "lag": None}
    for name in given.keys() - defaults.keys():
        raise InputError(f"the method {method} has no {name}")
    return FilterSettings(**defaults | given)


def checked(given: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in given.items() if value is not None}
    for name, valid in (("method", METHODS), ("family", FAMILIES), ("sampler", FOR_WINDOWS)):
        if name in given and given[name] not in valid:
            raise InputError(unknown(name, given[name], valid))
    for name in given.keys() & _RANGES.keys():
        given[name] = whole(name, given[name], *_RANGES[name])
    return given
