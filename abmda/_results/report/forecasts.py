"""The report's part on a forecast that was saved beside the results."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from abmda._errors import InputError
from abmda._results import charts
from abmda._results.files import read_netcdf

_MOST_CHARTS = 36


def stamp_of(groups: Mapping[str, xr.Dataset]) -> str:
    """It tells a posterior from any other, such as an earlier run's in the same folder."""
    ends = groups.get("end_state", xr.Dataset())
    arrays = (ends[each].values for each in ("theta", "occupancy") if each in ends)
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]


def past_of(groups: Mapping[str, xr.Dataset], start: int) -> xr.Dataset:
    """The bands that lead up to a forecast. As there, events stand at the end of their step."""
    past = groups["over_time"].dropna("t").sel(t=slice(start))
    if "events" not in groups:
        return past
    events = groups["events"].drop_vars("date", errors="ignore")
    events = events.assign_coords(t=events["t"] + 1).reindex(t=past["t"])
    is_new = ~np.isin(events["series"], past["series"]) & events["mean"][-1].notnull().values
    return xr.concat(
        [past, events.isel(series=is_new)], "series", coords="minimal", compat="override"
    )


def section(folder: Path, groups: Mapping[str, xr.Dataset]) -> dict[str, Any] | None:
    """None unless the folder holds a forecast from this very posterior."""
    with suppress(InputError):
        saved, about = read_netcdf(folder / "forecast.nc", ("scenarios",))
        if about.get("posterior") == stamp_of(groups):
            return about | _charts(saved["scenarios"], past_of(groups, about["from"]))
    return None


def _charts(bands: xr.Dataset, past: xr.Dataset) -> dict[str, Any]:
    """For each series, a chart of each scenario, on one scale."""
    names = bands["scenario"].values.tolist()
    # The user's own series come first, and one that repeats another is left out.
    order = np.argsort(
        [x == "all agents" or " = " in x for x in bands["series"].values], kind="stable"
    )
    distinct: dict[bytes, list[int]] = {}
    for i in order:
        distinct.setdefault(bands["mean"].values[..., i].tobytes(), []).append(i)
    alike = list(distinct.values())[: max(_MOST_CHARTS // len(names), 1)]
    rows = {}
    for same in alike:
        # Of series that are the same, the last is the likeliest to have a past to show.
        own = bands.isel(series=same[-1:])
        fans = [charts.fans(own.isel(scenario=i), past)[0] for i in range(len(names))]
        mean = own["mean"][0, :, 0].dropna("t")
        baseline = charts.Mark("dashes", mean["t"].values, mean.values, colour=charts.BLACK)
        shown = [
            replace(fan, title=name, marks=[*fan.marks, *[baseline] * (name != names[0])])
            for name, fan in zip(names, fans, strict=True)
        ]
        rows[str(bands["series"].values[same[0]])] = charts.on_one_scale(shown)
    return {"rows": rows, "scenarios": names, "left_out": len(distinct) - len(alike)}
