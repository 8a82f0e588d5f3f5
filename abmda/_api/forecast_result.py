"""`Forecast`: the futures that `forecast` simulated, and what can be asked of them."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from abmda._errors import InputError, unknown
from abmda._inputs.changes import BASELINE, DeclaredOutcome
from abmda._inputs.dates import Calendar
from abmda._inputs.selection import Selection
from abmda._model.axes import Axes
from abmda._results import charts, notebook
from abmda._results.bands import BANDS, bands
from abmda._results.files import as_folder, write_netcdf
from abmda._results.groups import coordinate
from abmda._results.result import Result
from abmda._results.tables import write_csv, write_fields
from abmda._results.text import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPARED = ("mean", "q05", "q50", "q95", "difference", "difference_q05", "difference_q95")


class Setting(NamedTuple):
    """What the scenarios of one forecast share."""

    about: Mapping[str, Any]
    past: xr.Dataset
    calendar: Calendar | None
    outcomes: Mapping[str, tuple[str, DeclaredOutcome]]  # the run file's, each after its place


class Forecast:
    """What `forecast` returns. Intervals are given by the quantiles q05, q25, q50, q75 and q95.

    `occupancy`, `series` and `readings` are the baseline's, in which nothing is changed.
    """

    def __init__(self, groups: Mapping[str, Mapping[str, xr.Dataset]], setting: Setting) -> None:
        self._by_scenario, self._setting = dict(groups), setting
        self._groups = next(iter(groups.values()))

    @property
    def occupancy(self) -> xr.Dataset:
        """`mean`, `sd` and the quantiles over (t, the model's axes)."""
        return self._groups["occupancy"]

    @property
    def series(self) -> xr.Dataset:
        """`mean` and the quantiles over (t, series): totals of agents, the statistics, and
        the readings. What counts events stands at the end of their step."""
        return self._groups["series"]

    @property
    def readings(self) -> xr.Dataset | None:
        """What will be reported, over (t, series): `mean` and the quantiles, after what was
        `observed`. Each stands at the last time that it selects, as in its table."""
        return self._groups.get("readings")

    @property
    def draws(self) -> xr.Dataset:
        """Each series in each simulated future, over (scenario, draw, t). A draw has the same
        start and the same random numbers in every scenario."""
        return self._values().to_dataset("series")

    @property
    def scenarios(self) -> dict[str, "Forecast"]:
        """The baseline and each scenario as a Forecast of its own, by name."""
        return {k: Forecast({k: each}, self._setting) for k, each in self._by_scenario.items()}

    @property
    def notes(self) -> list[str]:
        """What makes the forecast doubtful, and what it assumes."""
        return [*self._setting.about["warnings"], *self._setting.about["notes"]]

    def total(self, series: str, *, t: Any = None) -> xr.DataArray:
        """The sum of a series over the times `t`, such as "21..34", or else over all of them.
        It is over (scenario, draw)."""
        return self._within(series, t).sum("t", skipna=False).rename(f"total of {series}")

    def peak(self, series: str, *, t: Any = None) -> xr.DataArray:
        """The greatest value of a series within the times `t`, over (scenario, draw)."""
        return self._within(series, t).max("t", skipna=False).rename(f"peak of {series}")

    def peak_time(self, series: str, *, t: Any = None) -> xr.DataArray:
        """The first t at which a series reaches its `peak`, over (scenario, draw)."""
        values = self._within(series, t)
        first = values.fillna(-np.inf).idxmax("t").where(values.notnull().all("t"))
        return first.reset_coords(drop=True).rename(f"peak time of {series}")

    def compare(
        self,
        outcomes: xr.DataArray | Mapping[str, xr.DataArray] | None = None,
        *,
        against: str | None = None,
    ) -> pd.DataFrame:
        """A row for each outcome and scenario: its mean and 90% interval, those of its difference
        from the scenario `against` (the baseline), and the chances that it is lower and higher.
        An outcome is an array over (scenario, draw), as `total` gives. The default is the run
        file's outcomes, or else each series at the last time."""
        names = list(self._by_scenario)
        if (against := names[0] if against is None else against) not in names:
            raise InputError(unknown("scenario", against, names))
        if outcomes is None:
            last = self._values().isel(t=-1).dropna("series", how="all")
            outcomes = self._declared() or {str(x["series"].item()): x for x in last.T}
        elif not isinstance(outcomes, Mapping):
            outcomes = {str(getattr(outcomes, "name", None) or "outcome"): outcomes}
        rows = {}
        for label, outcome in outcomes.items():
            if not isinstance(outcome, xr.DataArray) or set(outcome.dims) != {"scenario", "draw"}:
                raise InputError(f"{label} must be an array over (scenario, draw), as total gives")
            values = outcome.astype(float).dropna("draw")
            if not values.size:
                raise InputError(f"{label} has no draw that is a number in every scenario")
            for name in names:
                own = values.sel(scenario=name).values
                gap = own - values.sel(scenario=against).values
                summed = *bands(own)[[0, 1, 3, 5]], *bands(gap)[[0, 1, 5]]
                rows[label, name] = [*summed, np.mean(gap < 0), np.mean(gap > 0)]
        index = pd.MultiIndex.from_tuples(rows, names=["outcome", "scenario"])
        return pd.DataFrame(list(rows.values()), index, [*_COMPARED, "p_lower", "p_higher"])

    def summary(self) -> pd.DataFrame:
        """`series` with a row for each time and series."""
        return self.series.to_dataframe()

    def plot(self) -> "Figure":
        """A fan chart of each series, after its past, with the mean of each scenario as a line."""
        from abmda._results.plots import with_intervals

        hidden, fans = self.series, []
        if self.readings is not None:
            hidden = hidden.drop_sel(series=self.readings["series"].values)
            fans = [self._with_scenarios(x, "readings") for x in charts.reading_fans(self.readings)]
        fans += [self._with_scenarios(x, "series") for x in charts.fans(hidden, self._setting.past)]
        return with_intervals(fans)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write forecast.nc, .csv and .png, and forecast-occupancy.csv. Where there are such
        things, also write forecast-readings.csv, -scenarios.csv and -outcomes.csv.
        If the folder holds the results that it came from, their report gains the forecast."""
        from abmda._results.plots import write_png

        folder = as_folder(folder)
        groups = {**self._groups, "draws": self._values().to_dataset()}
        series = [each["series"] for each in self._by_scenario.values()]
        groups["scenarios"] = xr.concat(series, "scenario", coords="minimal", compat="override")
        groups["scenarios"].coords["scenario"] = coordinate(list(self._by_scenario))
        tables = {"outcomes": self.compare()} if self._has_outcomes else {}
        outcomes = tables["outcomes"].reset_index().to_dict("records") if tables else []
        about = {
            **self._setting.about,
            "outcomes": outcomes,
            "are_declared": bool(self._setting.outcomes),
        }
        write_netcdf(folder / "forecast.nc", groups, about)
        write_csv(folder / "forecast.csv", self.summary().reset_index())
        fields = {str(name): each for name, each in self.occupancy.data_vars.items()}
        write_fields(folder / "forecast-occupancy.csv", fields)
        if self.readings is not None:
            table = self.readings.to_dataframe().dropna(how="all", subset=["mean", "observed"])
            tables["readings"] = table[[*["date"] * ("date" in table), "observed", *BANDS]]
        if len(self._by_scenario) > 1:
            summaries = {name: each.summary() for name, each in self.scenarios.items()}
            tables["scenarios"] = pd.concat(summaries, names=["scenario"])
        for name in ("readings", "scenarios", "outcomes"):
            if name in tables:
                write_csv(folder / f"forecast-{name}.csv", tables[name].reset_index())
            else:
                (folder / f"forecast-{name}.csv").unlink(missing_ok=True)  # an older forecast's
        write_png(folder / "forecast.png", self.plot())
        with suppress(InputError):  # the folder need not hold any results
            Result.load(folder)._write_report(folder)

    def __repr__(self) -> str:
        last, names = self.series["t"].values[-1], list(self._by_scenario)
        table = self.summary().loc[last].to_string()
        if self._has_outcomes:
            table = self.compare().to_string(float_format=number)
        of = f" of {', '.join(names)}" * (names != [BASELINE])
        return "\n".join([f"Forecast{of} for t = {last}", table, *self.notes])

    def _repr_html_(self) -> str:
        last = self.series["t"].values[-1]
        table = self.compare() if self._has_outcomes else self.summary().loc[last]
        return notebook.html(f"Forecast for t = {last}", table, *self.notes, self.plot())

    @property
    def _has_outcomes(self) -> bool:
        return bool(self._setting.outcomes) or len(self._by_scenario) > 1

    def _declared(self) -> dict[str, xr.DataArray]:
        found = {}
        for name, (place, outcome) in self._setting.outcomes.items():
            kind = next(
                x for x in ("total", "peak", "peak_time") if getattr(outcome, x) is not None
            )
            try:
                values = getattr(self, kind)(getattr(outcome, kind), t=outcome.t)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            is_chance = outcome.above is not None
            found[name] = (values > outcome.above).where(values.notnull()) if is_chance else values
        return found

    def _values(self, **chosen: Any) -> xr.DataArray:
        """[scenario, draw, t, series]"""
        parts = [
            each["draws"]["value"].sel(chosen, drop=True) for each in self._by_scenario.values()
        ]
        stacked = np.stack([each.values for each in parts])
        labels = {"scenario": list(self._by_scenario), **parts[0].coords}
        return xr.DataArray(stacked, labels, ("scenario", *parts[0].dims), "value")

    def _within(self, series: str, t: Any) -> xr.DataArray:
        """[scenario, draw, t], at those of the times `t` at which the series has a value."""
        if series not in (names := self.series["series"].values.tolist()):
            raise InputError(unknown("series", series, names))
        values = self._values(series=series)
        first, last = values["t"].values[[0, -1]].tolist()
        if t is not None:
            times = Selection(Axes({"all": [0]}, ["none"]), last, self._setting.calendar)
            low, high = times.span("t", t, False)
            is_open = str(t).strip().startswith(("..", "*"))
            if high < first or (low < first and not is_open):
                raise InputError(
                    f"t = {t!r} begins before the forecast, which is of {first}..{last}"
                )
            values = values.sel(t=slice(low, high))
        if not (values := values.dropna("t", how="all")).size:
            raise InputError(f"{series} has no value at those times")
        return values

    def _with_scenarios(self, chart: charts.Chart, group: str) -> charts.Chart:
        marks, others = list(chart.marks), list(self._by_scenario.items())[1:]
        colours = [each for each in charts.COLOURS if each not in (charts.BLUE, charts.ORANGE)]
        for i, (name, groups) in enumerate(others):
            mean = groups[group]["mean"].sel(series=chart.title).dropna("t")
            kind: Any = "line" if len(mean) > 1 else "dots"
            colour = colours[i % len(colours)]
            marks.append(
                charts.Mark(kind, mean["t"].values, mean.values, colour=colour, label=name)
            )
        return replace(chart, marks=marks)
