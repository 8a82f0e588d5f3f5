"""What is measured of a Mesa model: its reporters, or counts of its agents."""

import math
from collections.abc import Mapping, Sequence
from enum import Enum
from functools import partial
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np

from abmda import InputError

AGENTS = "agents"  # a reporter that every model has
AGENT_CLASS = "agent_class"  # likewise, an attribute of every agent


class Reporters:
    def __init__(self, example: Any, names: Sequence[str] | None) -> None:
        collected = list(_collected(example))
        if names is None:
            names = [each for each in collected if _is_number(_report(example, each))] or [AGENTS]
        if isinstance(names, str) or not isinstance(names, Sequence):
            raise InputError(f"reporters must be a list of names, not {names!r}")
        for name in names:
            if not (name in collected or hasattr(example, str(name))):
                raise InputError(
                    f"{name!r} is neither a reporter nor an attribute of the model. Its reporters "
                    f"are {', '.join([*collected, AGENTS])}"
                )
        self.axes: dict[str, Sequence[Any]] = {"reporter": tuple(names)}

    def __call__(self, model: Any) -> list[Any]:
        found = {name: _report(model, name) for name in self.axes["reporter"]}
        for name in (k for k, x in found.items() if not _is_number(x)):
            raise InputError(
                f"the reporter {name!r} gives {found[name]!r:.60}, which is not a finite number. "
                "List the others in `reporters`"
            )
        return list(found.values())


def _collected(model: Any) -> Mapping[str, Any]:
    """The model reporters of its DataCollector, whatever it calls that."""
    from mesa import DataCollector

    collectors = (each for each in vars(model).values() if isinstance(each, DataCollector))
    return {name: x for each in collectors for name, x in each.model_reporters.items()}


def _report(model: Any, name: str) -> Any:
    """As the DataCollector would call it now, whether or not the model collects at this point."""
    reporters = _collected(model)
    if name == AGENTS and name not in reporters:
        return len(model.agents)
    reporter = reporters.get(name, name)
    if isinstance(reporter, str):
        return getattr(model, reporter)
    if isinstance(reporter, list):
        return reporter[0](*reporter[1])
    return reporter(model) if isinstance(reporter, FunctionType | partial) else reporter()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and math.isfinite(value)


class Counts:
    """Of the agents, by the labels of some attributes and by where they are."""

    def __init__(self, example: Any, by: Any, cells: Any) -> None:
        if not isinstance(by, Mapping) or any(isinstance(x, str) for x in by.values()):
            raise InputError(f"by must give a list of labels for each attribute, not {by!r}")
        self.axes: dict[str, Sequence[Any]] = {
            name: tuple(map(_label, labels)) for name, labels in by.items()
        }
        for name, labels in self.axes.items():
            found = {_label_of(agent, name) for agent in example.agents} - {None}
            if len(example.agents) and not found:
                raise InputError(f"no agent has an attribute {name!r} of text or whole numbers")
            if found and not set(map(type, found)) & set(map(type, labels)):
                shown = ", ".join(sorted(map(repr, found))[:8])
                raise InputError(f"the labels of {name} must be like the agents' own: {shown}")
        self._positions = {k: {x: i for i, x in enumerate(each)} for k, each in self.axes.items()}
        self._bounds = _bounds(example) if cells else None
        if self._bounds is not None:
            sides = (
                np.ceil(np.ptp(self._bounds, axis=1)).astype(int).tolist()
                if cells is True
                else cells
            )
            if not (
                isinstance(sides, Sequence)
                and [type(x) is int and x > 0 for x in sides] == [True] * 2
            ):
                raise InputError(
                    f"cells must be true, or two numbers such as [4, 4], not {cells!r}"
                )
            self.axes |= {"x": range(sides[0]), "y": range(sides[1])}

    def __call__(self, model: Any) -> np.ndarray:
        counts = np.zeros([len(each) for each in self.axes.values()], np.int64)
        if self._bounds is not None and _bounds(model) != self._bounds:
            raise InputError("the size of the space has changed: give it in `arguments`")
        sides = list(zip(self._bounds or (), counts.shape[-2:], strict=False))
        for agent in model.agents:
            index: list[Any] = [x.get(_label_of(agent, k)) for k, x in self._positions.items()]
            if None in index or (sides and (place := _place(agent)) is None):
                continue
            for i, ((low, high), side) in enumerate(sides):
                index.append(min(int((place[i] - low) * side / (high - low)), side - 1))
            counts[tuple(index)] += 1
        return counts


def _label_of(agent: Any, name: str) -> Any:
    return type(agent).__name__ if name == AGENT_CLASS else _label(getattr(agent, name, None))


def _label(value: Any) -> str | int | None:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, Real | np.bool_) and float(value).is_integer():
        return int(float(value))
    return value if isinstance(value, str) else None


def _bounds(model: Any) -> list[tuple[float, float]]:
    """The two ends of x and of y, in the first of the model's attributes that is a plane."""
    for space in vars(model).values():
        if not any(kind.__module__.startswith("mesa.") for kind in type(space).__mro__):
            continue
        if len(sides := getattr(space, "dimensions", ())) == 2:
            return [(x[0], x[1]) if np.ndim(x) else (0, x) for x in sides]
        if hasattr(space, "x_min"):
            return [(space.x_min, space.x_max), (space.y_min, space.y_max)]
        if hasattr(space, "width") and hasattr(space, "height"):
            return [(0, space.width), (0, space.height)]
    raise InputError("cells needs a model with a grid or a continuous space of two dimensions")


def _place(agent: Any) -> Any:
    """None for an agent that is nowhere."""
    if (cell := getattr(agent, "cell", None)) is not None:
        return cell.coordinate
    return getattr(agent, "position", None) if agent.pos is None else agent.pos
