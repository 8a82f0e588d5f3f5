"""Scenarios and outcomes, as their author writes them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, NamedTuple

from pydantic import model_validator

from abmda._errors import InputError, unknown
from abmda._inputs.declarations import Selector
from abmda._inputs.places import Key, Places, Section

BASELINE = "baseline"
_OF_AGENTS, _OF_VALUES = ("add", "remove", "move"), ("set", "scale", "model")


@dataclass(frozen=True, kw_only=True)
class Change:
    """One thing that a scenario does, in the steps from the time `start` to the time `until`.

    `set` gives parameters new values: numbers, formulas in the old values, or priors. `scale`
    multiplies them. Both also take a column of a table, in the rows that `where` selects. `model`
    is another model on the same axes. These last to the end, unless `until` is given.

    `add` puts so many agents, in all, at random among the states that `where` selects. `remove`
    takes away each agent there with that chance, and `move` gives it the labels `to`. These happen
    once, or with `until` before every step.

    `start` defaults to that of the forecast. A time is a t or a date.
    """

    start: Any = None
    until: Any = None
    set: Mapping[str, Any] | None = None
    scale: Mapping[str, Any] | None = None
    model: Any = None
    add: int | None = None
    remove: float | None = None
    move: float | None = None
    where: Selector | None = None
    to: Mapping[str, Any] | None = None


class DeclaredOutcome(Section):
    """One number for each future. Its first three keys are methods of a Forecast."""

    total: str | None = None
    peak: str | None = None
    peak_time: str | None = None
    t: Any = None
    above: float | None = None

    @model_validator(mode="after")
    def _has_one_kind(self) -> "DeclaredOutcome":
        if sum(each is not None for each in (self.total, self.peak, self.peak_time)) != 1:
            raise ValueError("give it just one of total, peak and peak_time")
        return self


# For each scenario, its changes and where each is written.
Scenarios = Mapping[str, list[tuple[tuple[Key, ...], Change]]]


class Plans(NamedTuple):
    scenarios: Scenarios
    outcomes: Mapping[str, DeclaredOutcome]
    places: Places
    model_of: Callable[[Any], Any] | None = None  # builds a change's model, in a run file


def read_scenarios(given: Any, places: Places) -> Scenarios:
    """Each scenario is a Change, a table of its keys, or a list of either."""
    if not isinstance(given, Mapping):
        raise InputError("scenarios must be a dict from each name to a Change or a list of them")
    found: dict[str, list[tuple[tuple[Key, ...], Change]]] = {}
    for name, written in given.items():
        with places.at("scenarios", name):
            if not (isinstance(name, str) and name.isprintable() and name.strip()):
                raise InputError(f"a scenario's name must be plain text, not {name!r}")
            if name == BASELINE:
                raise InputError(f"{name!r} names the forecast without changes: choose another")
        is_list, found[name] = isinstance(written, list | tuple), []
        for i, each in enumerate(written if is_list else [written]):
            path: tuple[Key, ...] = ("scenarios", name, i) if is_list else ("scenarios", name)
            with places.at(*path, keys=each):
                found[name].append((path, _checked(each)))
    return found


def _checked(change: Any) -> Change:
    keys = [each.name for each in fields(Change)]
    if isinstance(change, Mapping):
        for key in change.keys() - set(keys):
            hint = ". A change's times are start and until" * (key == "t")
            raise InputError(unknown("key", key, keys) + hint)
        change = Change(**change)
    if not isinstance(change, Change):
        raise InputError(f"a scenario is an abmda.Change or a list of them, not {change!r:.80}")
    given = {key: value for key in keys if (value := getattr(change, key)) is not None}
    does = [key for key in (*_OF_AGENTS, *_OF_VALUES) if key in given]
    if len(does) > 1 and does[0] in _OF_AGENTS:
        raise InputError(f"{does[0]} and {does[1]} must be separate changes of the scenario")
    if ("move" in given) != bool(given.get("to")):
        raise InputError('move and to go together, as in move = 0.5 and to = { health = "R" }')
    for key, value in given.items():
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if key in ("set", "scale", "where", "to") and not isinstance(value, Mapping):
            raise InputError(f"{key} = {value!r:.80} must be a table of names and their values")
        if key in ("remove", "move") and not (is_number and 0 <= value <= 1):
            raise InputError(f"{key} = {value!r:.80} must be a share from 0 to 1")
        if key == "add" and not (is_number and isinstance(value, Integral) and int(value) >= 0):
            raise InputError(f"add = {value!r:.80} must be a whole number of agents")
    for key in {"t", "action"} & {*given.get("where", ()), *given.get("to", ())}:
        raise InputError(f"a change selects by labels, not {key}. Its times are start and until")
    if "where" in given and (not does or "model" in does):
        raise InputError("where selects agents or a table's rows, but this change is to neither")
    return change
