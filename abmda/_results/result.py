"""`Result`: the posterior that a run or a filter found."""

import json
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from abmda._errors import InputError
from abmda._results import charts, notebook
from abmda._results.files import FORMAT, as_folder, read_netcdf, to_json, write_file, write_netcdf
from abmda._results.groups import scalars_of, under_true_names
from abmda._results.report.page import render
from abmda._results.report.verdict import judge, unlike_its_runs
from abmda._results.tables import write_csv, write_fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("posterior.nc", "summary.json", "summary.csv", "occupancy.csv", "report.html")
_SPREADSHEET_ROWS = 2**20 - 1


class Result:
    """The posterior that a run or a filter found. Get one from those, or from `Result.load`."""

    def __init__(self, groups: Mapping[str, xr.Dataset], about: Mapping[str, Any]) -> None:
        self._groups = dict(groups)
        self._about = json.loads(to_json(about))  # as it will be when loaded
        # For forecasts, and not saved: the study, a digest of what its code could then read, and
        # the rows that a filter was given.
        self._study: Any = None
        self._reach, self._added = b"", dict[int, Any]()

    def _came_from(self, study: Any, added: Mapping[int, Any] | None = None) -> None:
        self._study, self._reach, self._added = study, study._reach(), dict(added or {})

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Read what `save` or a command wrote to `folder`."""
        return cls(*read_netcdf(as_folder(folder) / "posterior.nc"))

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write posterior.nc, summary.json, the CSV tables and report.html to `folder`."""
        folder = as_folder(folder)
        if not overwrite and (there := [name for name in FILES if (folder / name).exists()]):
            raise InputError(
                f"{folder}: it already holds {there[0]}. Choose another, or pass overwrite=True"
            )
        write_netcdf(folder / "posterior.nc", self._groups, self._about)
        write_file(folder / "summary.json", to_json({"format": FORMAT, **self._about}, 2) + "\n")
        self._export(folder, most_rows=_SPREADSHEET_ROWS)

    @property
    def converged(self) -> bool:
        """Whether the run met its stopping rule, or the filter reached the end in good health."""
        return self._about["converged"]

    @property
    def warnings(self) -> list[str]:
        """What else you must know, such as readings that do not fit."""
        return list(self._about["warnings"])

    @property
    def posterior(self) -> xr.Dataset:
        """Each statistic, free parameter and derived quantity, over (chain, draw) and labels."""
        return under_true_names(self._groups["posterior"])

    @property
    def occupancy(self) -> xr.Dataset | None:
        """`mean` and `sd` over (t, the model's axes), given all the observations."""
        return self._groups.get("occupancy")

    @property
    def filtered(self) -> xr.Dataset | None:
        """From a filter: `mean` and `sd` at each t, given the observations up to t."""
        return self._groups.get("filtered")

    @property
    def trajectories(self) -> xr.Dataset | None:
        """If they were asked for: the `occupancy` and `events` of whole trajectories."""
        return self._groups.get("trajectories")

    @property
    def log_evidence(self) -> tuple[float, float] | None:
        """The log of the marginal likelihood and its standard error, if the sampler gave them."""
        found = self._about.get("evidence")
        return (found["log"], found["error"]) if found else None

    @property
    def moves(self) -> pd.DataFrame:
        """A row for each move of a run: how often it was `tried` and `accepted` after warm-up."""
        counts = self._about.get("moves") or {}
        table = pd.DataFrame(list(counts.values()), list(counts), ["tried", "accepted"])
        return table.rename_axis("move")

    def summary(self) -> pd.DataFrame:
        """A row for each variable: mean, sd, a 90% interval with its median, and diagnostics."""
        rows, checks = {}, ["ess", "r_hat", "ess_bulk", "ess_tail"]
        for name, draws in self._draws().items():
            known = self._about["variables"][name]
            values = draws.ravel() if draws.size else [np.nan]
            quantiles = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf")
            rows[name] = [known["mean"], known["sd"], *quantiles, *map(known.get, checks)]
        columns = ["mean", "sd", "q05", "q50", "q95", *checks]
        table = pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)
        return table.rename_axis("variable")

    def plot_autocorrelation(self) -> "Figure":
        """Each variable's autocorrelation against the lag, over all chains."""
        from abmda._results import plots  # matplotlib is slow to import

        if self._about["command"] == "filter":
            raise InputError("a filter's particles are not a chain, so have no autocorrelation")
        return plots.autocorrelation(self._draws())

    def plot_over_time(self) -> "Figure":
        """Fan charts of the number of agents: in all, and by the labels of each short axis."""
        from abmda._results import plots

        if "over_time" not in self._groups:
            raise InputError("this result has no draws to plot")
        fans = charts.fans(self._groups["over_time"])
        return plots.with_intervals(charts.with_truth(fans, self._groups.get("true_over_time")))

    def plot_end_state(self, *, truth: xr.DataArray | pd.DataFrame | None = None) -> "Figure":
        """The mean occupancy at the last time as background, and the `truth` as dots.

        `truth` is an occupancy over the model's axes, or a table with a column for each axis and
        either a `count` or one row for each agent. If it has a `t`, the last time is taken.
        """
        from abmda._results import plots

        for field in (self.occupancy, self.filtered):
            if field is not None and field["mean"][-1].notnull().all():
                return plots.end_state(field.isel(t=-1), truth)
        raise InputError("this result has no estimate for the last time")

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        lines = [f"Result of {self._about['sampler']}, {verdict}", str(self.summary())]
        return "\n".join(filter(None, [*lines, unlike_its_runs(self._about)]))

    def _repr_html_(self) -> str:
        verdict = judge(self._about, self.posterior.sizes.get("draw", 0))
        table = self.summary().drop(columns=["ess_bulk", "ess_tail"])
        if "twin" in self._about:
            table.insert(5, "truth", pd.Series(self._about["twin"]["truth"], dtype=float))
        said = [*verdict.findings, *self.warnings, *verdict.advice]
        picture = self.plot_over_time() if "over_time" in self._groups else None
        return notebook.html(verdict.headline, *said, table, picture)

    def _draws(self) -> dict[str, np.ndarray]:
        """[chain, draw] for each variable, under its true name."""
        arrays = scalars_of(self._groups["posterior"])
        return dict(zip(self._about["variables"], arrays, strict=True))

    def _export(self, folder: Path, most_rows: float = math.inf) -> None:
        """Write the files that can be made again from posterior.nc."""
        write_csv(folder / "summary.csv", self.summary().reset_index())
        fields = {
            prefix + name: group[name]
            for prefix, group in (("", self.occupancy), ("filtered_", self.filtered))
            if group is not None
            for name in ("mean", "sd")
        }
        fits = all(each.size <= most_rows for each in fields.values())
        if fields and fits:
            write_fields(folder / "occupancy.csv", fields)
        else:
            (folder / "occupancy.csv").unlink(missing_ok=True)  # it would be an older run's
        self._write_report(folder)

    def _write_report(self, folder: Path) -> None:
        page = render(self._about, self._groups, self._draws(), self.summary(), folder)
        write_file(folder / "report.html", page)
