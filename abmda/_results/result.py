"""`Result`: the posterior that a run or a filter found."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from abmda._errors import InputError
from abmda._results.files import FORMAT, read_netcdf, to_json, write_file, write_netcdf
from abmda._results.groups import DRAW_DIMENSIONS

FILES = ("posterior.nc", "summary.json", "summary.csv", "occupancy.csv", "report.html")


class Result:
    """The posterior that a run or a filter found. Get one from those, or from `Result.load`."""

    def __init__(self, groups: Mapping[str, xr.Dataset], about: Mapping[str, Any]) -> None:
        self._groups = dict(groups)
        self._about = json.loads(to_json(about))  # as it will be when loaded
        self._study: Any = None  # for forecasts, where it is at hand. It is not saved

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Read what `save` or a command wrote to `folder`."""
        return cls(*read_netcdf(Path(folder) / "posterior.nc"))

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write posterior.nc, summary.json, the CSV tables and report.html to `folder`."""
        folder = Path(folder)
        if not overwrite and (there := [name for name in FILES if (folder / name).exists()]):
            raise InputError(
                f"{folder}: it already holds {there[0]}. Choose another, or pass overwrite=True"
            )
        write_netcdf(folder / "posterior.nc", self._groups, self._about)
        write_file(folder / "summary.json", to_json({"format": FORMAT, **self._about}, 2) + "\n")

    @property
    def converged(self) -> bool:
        """Whether the run met its stopping rule, or the filter reached the end in good health."""
        return self._about["converged"]

    @property
    def warnings(self) -> list[str]:
        return list(self._about["warnings"])

    @property
    def posterior(self) -> xr.Dataset:
        """Each statistic and free parameter, over (chain, draw)."""
        group = self._groups["posterior"]
        names = {stored: group[stored].attrs["long_name"] for stored in group.data_vars}
        return group.rename({k: name for k, name in names.items() if name not in DRAW_DIMENSIONS})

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

    def summary(self) -> pd.DataFrame:
        """A row for each variable: mean, sd, a 90% interval with its median, ess and r_hat."""
        rows = {}
        for name, draws in self._draws().items():
            known = self._about["variables"][name]
            values = draws.ravel() if draws.size else [np.nan]
            quantiles = np.quantile(values, [0.05, 0.5, 0.95], method="inverted_cdf")
            rows[name] = [known["mean"], known["sd"], *quantiles, known["ess"], known["r_hat"]]
        columns = ["mean", "sd", "q05", "q50", "q95", "ess", "r_hat"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)
        return table.rename_axis("variable")

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return f"Result of {self._about['sampler']}, {verdict}\n{self.summary()}"

    def _draws(self) -> dict[str, np.ndarray]:
        """[chain, draw] for each variable, under its true name."""
        arrays = self._groups["posterior"].data_vars.values()
        pairs = zip(self._about["variables"], arrays, strict=True)
        return {name: np.asarray(array, float) for name, array in pairs}
