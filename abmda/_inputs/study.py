"""`Study`: a model, its priors and its observations. It is what a run file describes."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs import limits
from abmda._inputs.dates import Calendar
from abmda._inputs.declarations import Declaration, Inject, Observe, Selector
from abmda._inputs.entry import EntryReader
from abmda._inputs.places import Places, Section
from abmda._inputs.priors import read_parameter
from abmda._inputs.selection import Selection
from abmda._model.axes import Axes
from abmda._model.births import birth_methods
from abmda._model.derived import ArrayFormula
from abmda._model.entries import Entry, Specification
from abmda._model.model import Model
from abmda._model.roster import rosters
from abmda._model.simulator import Simulator, actions_of
from abmda._plugin.catalogue import Catalogue, catalogue
from abmda._portable import Portable

if TYPE_CHECKING:
    from pathlib import Path

    from abmda._problem.problem import Problem
    from abmda._results.truth import TwinTruth

__all__ = ["Inject", "Observe", "RunFile", "Study"]


class RunFile(NamedTuple):
    path: "Path"
    text: str
    places: Places
    catalogue: Catalogue


class _Dates(Section):
    origin: Any
    step: Any
    format: str | None = None
    zone: str | None = None
    floor: bool = False
    week_starts: str | None = None


class Study(Portable):
    """A model over the times 0..`steps`, with what is known of it and what was observed.

    `parameters` maps a name to a number, which fixes it, or to a prior: an `abmda.Distribution`
    or a continuous `scipy.stats` distribution, or for a vector a `ForEach`, a `RandomWalk` or a
    `Dirichlet`. The arguments of abmda's priors may be formulas in other parameters, and a prior
    may be a function of `p` that returns a distribution.

    `statistics` maps a name to a selector, whose sum is kept for every draw. `derived` maps a name
    to a formula in the parameters and the statistics, such as `{"R0": "infection / recovery"}`.
    `dates`, such as `{"origin": "2024-03-01", "step": "1 day"}`, lets
    tables and selectors give dates for t. With `fermionic`, at most one agent takes each action
    in each state at each time.

    Tables are read and checked here, once. The model, the operators and the priors are traced by
    each call that is given the study, so it sees them as they are then. A study can be pickled.
    """

    _run_file: RunFile | None = None
    _truth: "TwinTruth | None" = None  # of the twin experiment that drew its readings

    def __init__(
        self,
        model: Model | Simulator,
        steps: int,
        *,
        fermionic: bool = False,
        parameters: Mapping[str, Any] | None = None,
        inject: Iterable[Inject] = (),
        observe: Iterable[Observe] = (),
        statistics: Mapping[str, Selector] | None = None,
        derived: Mapping[str, str] | None = None,
        dates: Mapping[str, Any] | None = None,
    ) -> None:
        known, places = self._surroundings()
        needed = _check_size(model, steps, places)
        with places.at("model"):
            axes = Axes(model.axes, actions_of(model), birth_methods(model))
        with places.at("fermionic"):
            if not isinstance(fermionic, bool | np.bool_):
                raise InputError(f"fermionic must be True or False, not {fermionic!r}")
        self._calendar = _calendar(dates, steps, places)
        self._selection = selection = Selection(axes, int(steps), self._calendar)

        values, boxes, trait_sums = {}, {}, dict[str, str]()
        self._written_parameters = dict(_named(parameters, "parameters", places))
        for name, value in self._written_parameters.items():
            with places.at("parameters", name, keys=value):
                values[name] = read_parameter(name, value, known)
        for name, selector in _named(statistics, "statistics", places).items():
            with places.at("statistics", name, keys=selector):
                boxes[name], summed = selection.statistic(selector)
                trait_sums |= {name: summed} if summed else {}
        formulas = {}
        for name, text in _named(derived, "derived", places).items():
            with places.at("derived", name):
                if not isinstance(text, str):
                    raise InputError(f'{name} must be a formula in quotes, such as "a / b"')
                formulas[name] = places.of("derived", name), ArrayFormula(text)

        self._readers: dict[str, list[EntryReader]] = {}
        self._settings: dict[str, Any] = {
            "model": model,
            "steps": steps,
            "fermionic": fermionic,
            "parameters": values,
            "statistics": copy.deepcopy(dict(statistics or {})),
            "derived": dict(derived or {}),
            "dates": dates,
        }
        for key, kind, given in (("inject", Inject, inject), ("observe", Observe, observe)):
            listed = _declarations(given, kind, key, places)
            self._readers[key] = [
                EntryReader(each, (key, i), selection, known, places)
                for i, each in enumerate(listed)
            ]
            pairs = zip(listed, self._readers[key], strict=True)
            self._settings[key] = [each._with_table(reader.sheet) for each, reader in pairs]

        self._specified = Specification(
            model=model,
            axes=axes,
            steps=int(steps),
            fermionic=bool(fermionic),
            parameters=values,
            injections=[reader.entry() for reader in self._readers["inject"]],
            observations=[reader.entry() for reader in self._readers["observe"]],
            statistics=boxes,
            trait_sums=trait_sums,
            derived=formulas,
            places={key: places.of(key) for key in ("model", "parameters")}
            | {f"parameters.{name}": places.of("parameters", name) for name in values},
        )
        _check_entries(self._specified, needed, places)
        if isinstance(model, Simulator):
            _check_for_a_simulator(self._specified, places)

    @property
    def model(self) -> Any:
        """As it was given."""
        return self._specified.model

    @property
    def steps(self) -> int:
        """The last time."""
        return self._specified.steps

    def __repr__(self) -> str:
        given = self._specified
        tables = (entry.readings for entry in given.observations if entry.readings is not None)
        readings = sum(np.count_nonzero(~np.isnan(each)) for each in tables)
        return (
            f"<Study of {type(self.model).__name__}: {self.steps} steps, "
            f"{given.axes.size:,} states, {readings:,} observations>"
        )

    def _repr_html_(self) -> str:
        from abmda._results import notebook
        from abmda._results.groups import names_of_dates

        parts = notebook.of_study(self._specified, names_of_dates(self._dates()))
        return notebook.html(repr(self)[1:-1], *parts)

    def _known_truth(self) -> "TwinTruth | None":
        """`abmda simulate` leaves it beside the run file."""
        from abmda._results.truth import TwinTruth

        return self._truth or (self._run_file and TwinTruth.read(self._run_file.path.parent))

    def replace(self, **changes: Any) -> "Study":
        """A study like this one but for the given arguments. No table is read again."""
        for name in changes.keys() - self._settings.keys():
            raise InputError(unknown("argument of Study", name, self._settings))
        return self._changed(changes, same_lines=set(changes) <= {"steps", "fermionic"})

    def _changed(self, changes: dict[str, Any], *, same_lines: bool) -> "Study":
        self._refresh()
        run_file = self._run_file
        if run_file:  # its text no longer describes the study, but its plugins are still needed
            run_file = run_file._replace(
                text="", places=run_file.places if same_lines else Places()
            )
        study = Study._written_in(run_file, **self._settings | changes)
        study._truth = self._truth
        if "parameters" not in changes:
            study._written_parameters = self._written_parameters
        return study

    def _refresh(self) -> None:
        """Make it again if a plugin file has been edited, or the model has other axes now."""
        run_file, model = self._run_file, self.model
        if run_file and run_file.catalogue.is_outdated():
            with run_file.places.at("plugins"):
                known, model = run_file.catalogue.renewed(model)
            run_file = run_file._replace(catalogue=known)
        elif _has_axes(model, self._specified.axes):
            return
        changes = {"model": model, "parameters": self._written_parameters}
        vars(self).update(vars(Study._written_in(run_file, **self._settings | changes)))

    @classmethod
    def _written_in(cls, run_file: RunFile | None, **arguments: Any) -> "Study":
        study = cls.__new__(cls)
        study._run_file = run_file
        cls.__init__(study, **arguments)
        return study

    def _with_tables(self, tables: Sequence[Any]) -> "Study":
        """This study with a tidy table, whose last columns are the readings, for each `Observe`."""
        observe = []
        for reader, table in zip(self._readers["observe"], tables, strict=True):
            each = reader.declaration
            arguments = {k: v for k, v in each._arguments.items() if k not in reader.table_keys}
            observe.append(Observe(each._name, table, where=each._where, **arguments))
        return self._changed({"observe": observe}, same_lines=True)

    def _entry(self, index: int, table: Any) -> Entry:
        """Further rows for one of its `Observe`s, read as that entry's own table is."""
        declaration = self._settings["observe"][index]._with_table(table)
        known, places = self._surroundings()
        reader = EntryReader(declaration, ("observe", index), self._selection, known, places)
        if reader.line_list:
            raise InputError(
                f"{places.of('observe', index)}: a line list already speaks for its whole period, "
                "so it takes no further table. Give the filter counted rows, under an entry "
                "without line_list"
            )
        if reader.is_cumulative:
            raise InputError(
                f"{places.of('observe', index)}: a cumulative table is read as a whole, so it "
                "takes no further table. Give the filter new counts, under another entry"
            )
        return reader.entry()

    def _surroundings(self) -> tuple[Catalogue, Places]:
        if self._run_file:
            return self._run_file.catalogue, self._run_file.places
        return catalogue(), Places()

    @property
    def _text(self) -> str | None:
        """The run file's text, if the study is just what that describes."""
        return (self._run_file.text or None) if self._run_file else None

    def _dates(self, steps: int | None = None) -> NDArray[np.datetime64] | None:
        """The dates of t = 0..steps, if it has dates."""
        last = self.steps if steps is None else steps
        return self._calendar.dates(last) if self._calendar else None

    def _specification(self) -> Specification:
        self._refresh()
        return self._specified

    def _compile(self) -> "Problem":
        """No trace is kept, since nothing can tell for sure that all it read is still the same."""
        from abmda._problem.compile import compile_problem

        return compile_problem(self._with_readings())

    def _reach(self) -> bytes:
        """A digest of all that its code can read. While that is the same, so is its trace."""
        from abmda._tracing.reach import digest_of_reach

        given = self._specification()
        entries = (*given.injections, *given.observations)
        code = [(each.function, each.arguments, each.chances) for each in entries]
        return digest_of_reach([given.model, given.parameters, code])

    def _with_readings(self) -> Specification:
        """Its specification, unless a table is still to be simulated."""
        self._refresh()
        pairs = zip(self._readers["observe"], self._specified.observations, strict=True)
        for reader, entry in pairs:
            if reader.is_unread:
                raise InputError(
                    f"{entry.place}: {entry.name} has no readings: give it a table, or let "
                    "`abmda simulate` draw one"
                )
        return self._specified


def _has_axes(model: Model | Simulator, axes: Axes) -> bool:
    if any(isinstance(each, Iterator) for each in (actions_of(model), *model.axes.values())):
        return True  # they can be read only once
    try:
        now = Axes(model.axes, actions_of(model), birth_methods(model))
    except InputError:  # making the study again will say where
        return False
    was, is_now = ((x.names, x.labels, x.traits, x.actions) for x in (axes, now))
    own = rosters(axes.labels)
    return was == is_now and all(own.get(k) is each for k, each in rosters(now.labels).items())


def _check_size(model: Any, steps: Any, places: Places) -> float:
    with places.at("model"):
        if not isinstance(model, Model | Simulator):
            example = repr(model) if isinstance(model, str) else '"cat-mouse"'
            raise InputError(
                f"the model must be an instance of a subclass of abmda.Model or abmda.Simulator, "
                f"such as abmda.load_model({example}), not {model!r}"
            )
        has_axes = isinstance(getattr(model, "axes", None), Mapping)
        if isinstance(model, Simulator) and not has_axes:
            raise InputError("the simulator must set `axes`, a dict of the labels of its measures")
        if isinstance(model, Model) and not (has_axes and hasattr(model, "actions")):
            raise InputError("the model must set `axes`, a dict of labels, and `actions`, a list")
        if not isinstance(model.parameters, Mapping):
            raise InputError(
                "the model's `parameters` must be a dict from each name to its default, or to None"
            )
    with places.at("steps"):
        if isinstance(steps, bool) or not isinstance(steps, Integral) or int(steps) < 0:
            raise InputError(f"steps must be a whole number from 0, not {steps!r}")
    with places.at("steps" if int(steps) > limits.MOST_STEPS else "model"):
        return limits.check_model(model.axes, actions_of(model), int(steps))


def _check_entries(given: Specification, needed: float, places: Places) -> None:
    selectors = [(entry.source, entry.boxes) for entry in (*given.injections, *given.observations)]
    selectors += [(places.of("statistics", name), box) for name, box in given.statistics.items()]
    limits.check_selectors(selectors, needed)
    values = {**given.model.parameters, **given.parameters}
    fixed = {name: value for name, value in values.items() if isinstance(value, int | float)}
    for entry in given.injections:
        limits.check_arrivals(entry, given.axes.names, fixed)


def _check_for_a_simulator(given: Specification, places: Places) -> None:
    """Refuse what only agents on counts have."""
    selectors = [(entry.source, entry.boxes) for entry in given.observations]
    selectors += [(places.of("statistics", name), box) for name, box in given.statistics.items()]
    faults = [
        (x.place, "takes no injections. Make its agents in `start`") for x in given.injections
    ]
    faults += [
        (place, "has no actions to select. Count them in its state, and measure that")
        for place, boxes in selectors
        if boxes.of_events.any()
    ]
    if given.axes.traits:
        faults.append((places.of("model"), "has no traits among its axes. Keep them in its state"))
    if given.fermionic:
        faults.append((places.of("fermionic"), "cannot be Fermionic"))
    for place, cause in faults[:1]:
        raise InputError(f"{place}: a simulator {cause}")


def _calendar(dates: Any, steps: int, places: Places) -> Calendar | None:
    if dates is None:
        return None
    settings = dict(places.read(_Dates, dates, "dates"))
    with places.at("dates", keys=settings):
        calendar = Calendar(**settings)
        calendar.at(int(steps))
    return calendar


def _named(given: Any, key: str, places: Places) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{places.of(key)}: {key} must be a dict, not {given!r}")
    for name in given or ():
        if not (isinstance(name, str) and name.isprintable() and name.strip()):
            raise InputError(f"{places.of(key, name)}: a name must be plain text, not {name!r}")
    return given or {}


def _declarations(given: Any, kind: type, key: str, places: Places) -> Sequence[Declaration]:
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, kind) for each in listed):
        raise InputError(f"{places.of(key)}: {key} must be a list of abmda.{kind.__name__}")
    return listed
