"""From the changes that a scenario's author wrote to those that a forecast applies."""

import math
from collections.abc import Callable, Iterator
from datetime import date
from numbers import Integral, Real
from typing import Any

import numpy as np

from abmda._errors import InputError, unknown
from abmda._inputs.cells import Cells
from abmda._inputs.changes import Change, Plans
from abmda._inputs.priors import read_parameter
from abmda._inputs.selection import Selection
from abmda._inputs.study import Study
from abmda._jit import Flags
from abmda._model.entries import Specification
from abmda._model.formula import Formula
from abmda._model.roster import rosters
from abmda._model.simulator import Simulator
from abmda._model.vectors import declared_name
from abmda._sequential.arrivals import Horizon, states_of
from abmda._sequential.future_readings import covariates_of
from abmda._sequential.new_values import Circumstances, NewCovariate, NewModel, NewParameter
from abmda._sequential.scenario import Addition, Timed, Transfer


def time_of(selection: Selection, key: str, given: Any) -> int:
    """A t, or the step that holds a date. It may lie beyond the selection's steps."""
    is_time = isinstance(given, Integral | str | date | np.datetime64) and type(given) is not bool
    if not is_time or ".." in str(given) or given == "*":
        raise InputError(f"{key} = {given!r} must be one time: a whole number or a date")
    return selection.steps_holding(given, Cells(), selection.dates([given]))[0]


class ScenarioReader:
    def __init__(
        self,
        study: Study,
        plans: Plans,
        circumstances: Circumstances,
        horizon: Horizon,
        prolong: Callable[[Study], Specification],
    ) -> None:
        """`prolong` makes a study into the specification of its forecast."""
        self._study, self._plans, self._horizon, self._prolong = study, plans, horizon, prolong
        self._given, self._axes = circumstances.specification, circumstances.specification.axes
        self._selection = Selection(self._axes, self._given.steps, study._calendar)
        self._parameters = [*map(declared_name, circumstances.values), *circumstances.values]

    def read(self, name: str) -> list[Timed]:
        found: list[Timed] = []
        places = self._plans.places
        for path, change in self._plans.scenarios[name]:
            with places.at(*path, keys=vars(change)):
                start, until = self._times(change)
                for subject, each in self._effects(change, found):
                    found.append(Timed(places.of(*path), subject, start, until, each))
        return found

    def _times(self, change: Change) -> tuple[int, int]:
        first, end = self._horizon.start, self._horizon.end
        start = first if change.start is None else time_of(self._selection, "start", change.start)
        if start < first:
            raise InputError(
                f"start = {change.start} is before the forecast's own start, at t = {first}. To "
                f"act in the past, start the forecast then too, with --start or start={start}"
            )
        if start >= end:
            raise InputError(
                f"start = {change.start} leaves no step before the forecast ends, at t = {end}. "
                "Give it more steps"
            )
        if change.until is None:
            is_once = any(each is not None for each in (change.add, change.remove, change.move))
            return start, start + 1 if is_once else end
        if (until := time_of(self._selection, "until", change.until)) <= start:
            raise InputError(f"until = {change.until} must be later than the start, t = {start}")
        return start, min(until, end)

    def _effects(self, change: Change, earlier: list[Timed]) -> Iterator[tuple[str, Any]]:
        others = (change.add, change.remove, change.move, change.model)
        if isinstance(self._given.model, Simulator) and any(x is not None for x in others):
            raise InputError(
                "abmda cannot reach into a simulator's state, so a scenario can only set or scale "
                "its parameters. Give it one that its step reads"
            )
        states = states_of(self._axes, self._selection.box(change.where or {})).member
        where = np.isin(np.arange(self._axes.size), states)
        if change.add is not None:
            yield "add", Addition(int(change.add), states)
        if change.remove is not None:
            yield "remove", Transfer(change.remove, where, None)
        if change.move is not None:
            yield "move", Transfer(change.move, where, self._to(change))
        if change.model is not None:
            yield "the model", self._new_model(change.model)
        # By now `earlier` has this change's model too.
        models = (x.change.specification.model for x in earlier if isinstance(x.change, NewModel))
        added = [name for model in models for name in model.parameters]
        for is_factor, values in ((False, change.set), (True, change.scale)):
            for name, value in (values or {}).items():
                if name not in self._parameters and (is_factor or name not in added):
                    yield name, self._new_covariate(name, value, is_factor, where)
                elif change.where is not None:
                    raise InputError(
                        f"where cannot confine the parameter {name}. To change a part of a vector, "
                        'name its elements, as in "rate[north]"'
                    )
                else:
                    yield name, NewParameter(name, self._value(name, value), is_factor)

    def _value(self, name: str, value: Any) -> Any:
        known, _ = self._study._surroundings()
        return Formula(value) if isinstance(value, str) else read_parameter(name, value, known)

    def _to(self, change: Change) -> np.ndarray:
        """[S]: each state with the new labels."""
        assert change.to is not None
        low, high, _ = self._selection.box(change.to)
        positions = list(np.unravel_index(np.arange(self._axes.size), self._axes.shape))
        for i, axis in enumerate(self._axes.names):
            if axis in change.to:
                if low[0, 1 + i] != high[0, 1 + i]:
                    raise InputError(f"to = {dict(change.to)} must give {axis} one label")
                positions[i][:] = low[0, 1 + i]
        return np.ravel_multi_index(positions, self._axes.shape)

    def _new_model(self, given: Any) -> NewModel:
        model = self._plans.model_of(given) if self._plans.model_of else given
        specification = self._prolong(self._study.replace(model=model))
        old, new = (
            (list(each.labels.items()), each.actions, list(each.traits))
            for each in (self._axes, specification.axes)
        )
        if old != new:
            raise InputError("the new model must have the study's axes, labels, traits and actions")
        return NewModel(specification)

    def _new_covariate(self, name: str, value: Any, is_factor: bool, where: Flags) -> NewCovariate:
        for roster in rosters(self._axes.labels).values():
            if name in roster.covariates:
                raise InputError(
                    f"{name} is a column of {roster.source}, which the model read when it was "
                    "built. Give the change a `model` with another table of individuals"
                )
        entries = [*self._given.injections, *self._given.observations]
        if not (having := [each for each in entries if name in covariates_of(each)]):
            columns = (column for each in entries for column in covariates_of(each))
            valid = dict.fromkeys([*self._parameters, *columns])
            raise InputError(unknown("parameter or column", name, valid))
        for entry in having:
            if entry.columns[name].dtype.kind == "U":
                formulas = (each for each in entry.arguments.values() if isinstance(each, Formula))
                compared = (word for each in formulas for word in each.words.get(name, ()))
                words = sorted({*entry.columns[name].tolist(), *compared})
                if is_factor or value not in words:
                    raise InputError(f"{name} can only be set to one of {', '.join(words)}")
            elif isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"the column {name} takes a number, not {value!r}")
        found = NewCovariate(
            name, value if isinstance(value, str) else float(value), is_factor, where
        )
        if not any(found.rows(each).any() for each in having):
            raise InputError(f"where selects no row that has the column {name}")
        return found
