"""A Mesa model as an `abmda.Simulator`."""

import copy
import inspect
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from numbers import Real
from typing import Any

import numpy as np

from abmda import InputError, Simulator
from abmda_mesa.loading import model_class
from abmda_mesa.measures import Counts, Reporters

_SEEDS = ("seed", "rng")
_EVENTS = "simulator"  # the argument by which a model takes a queue of events


class Mesa(Simulator):
    """A Mesa model, unchanged. Each number that its constructor takes is a parameter.

    `model` is its class, or the class's name within `file`, or its full name if it is installed.
    `arguments` are given to the constructor. Those in `whole`, or annotated as int, are rounded.

    It measures `reporters`, which default to the DataCollector's that give a number. With `by`,
    which gives the labels of some attributes, or with `cells`, it counts the agents instead.
    `cells` is true for each square of the space, or two numbers for that many blocks.
    """

    def __init__(
        self,
        model: type | str,
        *,
        file: str | os.PathLike[str] | None = None,
        arguments: Mapping[str, Any] | None = None,
        whole: Sequence[str] = (),
        reporters: Sequence[str] | None = None,
        by: Mapping[str, Sequence[Any]] | None = None,
        cells: bool | Sequence[int] = False,
    ) -> None:
        if reporters is not None and (by or cells):
            raise InputError("measure either reporters, or counts of agents with by and cells")
        self._class = model_class(model, file)
        accepted = inspect.signature(self._class).parameters
        self._seed = next((name for name in _SEEDS if name in accepted), None)
        self._arguments = _checked(self._class.__name__, accepted, arguments or {})
        self._takes_events = _EVENTS in accepted and _EVENTS not in self._arguments

        named = {k: x.default for k, x in accepted.items() if k not in _SEEDS} | self._arguments
        self._defaults = {
            k: x for k, x in named.items() if isinstance(x, Real) and not isinstance(x, bool)
        }
        self.parameters = {k: float(x) for k, x in self._defaults.items() if math.isfinite(x)}
        for name in set(whole) - set(self.parameters):
            raise InputError(
                f"whole names {name!r}, but the numbers are {', '.join(self.parameters)}"
            )
        self._whole = {*whole, *(k for k, x in accepted.items() if x.annotation in (int, "int"))}

        example = self._made({}, 0)
        self._measure = (
            Counts(example, by or {}, cells) if by or cells else Reporters(example, reporters)
        )
        self.axes = self._measure.axes

    def start(self, p: Any, rng: np.random.Generator) -> Any:
        values = {name: self._typed(name, getattr(p, name)) for name in self.parameters}
        return self._made(values, int(rng.integers(2**63)))

    def step(self, model: Any, t: int, p: Any, rng: np.random.Generator) -> Any:
        if not model.running:  # as in Mesa's own runs, it stays as it stopped
            return model
        events: Any = getattr(model, _EVENTS, None)
        if hasattr(events, "run_for"):
            events.run_for(1)
        else:
            model.step()
        return model

    def measure(self, model: Any) -> Any:
        return self._measure(model)

    def _typed(self, name: str, value: float) -> float:
        is_as_written = type(self._defaults[name]) is int and value.is_integer()
        return round(value) if is_as_written or name in self._whole else value

    def _made(self, values: dict[str, float], seed: int) -> Any:
        given = (
            copy.deepcopy(self._arguments) | values
        )  # a model may change a list that it is given
        if self._takes_events:
            from mesa.experimental.devs import ABMSimulator

            given[_EVENTS] = ABMSimulator()
        if self._seed:
            given[self._seed] = seed
        with nullcontext() if self._seed else _seeding(seed):
            return self._class(**given)


def _checked(name: str, accepted: Mapping[str, inspect.Parameter], given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"arguments must be a table of names and values, not {given!r}")
    named = [k for k, x in accepted.items() if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
    takes_any = any(x.kind is x.VAR_KEYWORD for x in accepted.values())
    for key in given:
        if key in _SEEDS:
            raise InputError(f"abmda seeds each simulation itself, so leave out {key}")
        if key not in named and not takes_any:
            raise InputError(f"{name} takes no argument {key!r}. It takes {', '.join(named)}")
    for key in named:
        if accepted[key].default is inspect.Parameter.empty and key not in (
            *given,
            *_SEEDS,
            _EVENTS,
        ):
            raise InputError(
                f"{name} needs {key!r}: give it in arguments. If it is to have a prior, any valid "
                "value will do there"
            )
    return dict(given)


@contextmanager
def _seeding(seed: int) -> Iterator[None]:
    """For a model whose constructor takes no seed, and so would seed itself from the system."""
    import mesa

    original = mesa.Model.__init__

    def seeded(model: Any, *args: Any, **options: Any) -> None:
        original(model, *args, **{k: x for k, x in options.items() if k != "seed"} | {"rng": seed})

    mesa.Model.__init__ = seeded  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        mesa.Model.__init__ = original  # type: ignore[method-assign]
