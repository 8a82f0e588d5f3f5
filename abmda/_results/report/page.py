"""From a result's groups to the text of its report."""

import hashlib
import os
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from abmda._results import charts
from abmda._results.groups import time_names
from abmda._results.report import individuals, maps, svg
from abmda._results.report.verdict import diagnoses, judge, shortfall
from abmda._results.text import counted, listed, number, printable

_HERE = Path(__file__).parent
_MOST_CHARTS = 30  # variables, series or entries in one section


def render(
    about: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
    draws: Mapping[str, np.ndarray],
    summary: pd.DataFrame,
    *,
    has_occupancy_table: bool,
) -> str:
    chains, length = next(iter(draws.values())).shape if draws else (0, 0)
    field = groups.get("filtered", groups.get("occupancy"))
    dates = {} if field is None else time_names(field)
    is_filter = about["command"] == "filter"
    causes = {k: "" if is_filter else shortfall(about, k, v) for k, v in diagnoses(about).items()}
    parameters = list(_parameters(about, groups, draws))
    others = [name for name in draws if not (is_filter and name in about["problem"]["priors"])]
    others = [name for name in others if length and name not in about["constant"]]
    # Those in trouble come first if there are too many to show.
    shown = set(sorted(others, key=lambda name: not causes[name])[:_MOST_CHARTS])
    each = None if field is None else individuals.pack(field, groups.get("individuals"))
    scripts = ("common.js", "individuals.js" if each else "map.js")
    script = "".join((_HERE / name).read_text("utf-8") for name in scripts)
    page = _environment().get_template("page.html")
    return page.render(
        about=about,
        title="/".join(Path(about["run_file"]).parts[-2:]) or "a study from Python",
        is_filter=is_filter,
        chains=chains,
        length=length,
        verdict=judge(about, length),
        table=summary.to_dict("index"),
        causes=causes,
        parameters=parameters,
        variables={n: _of_variable(n, draws[n], is_filter) for n in others if n in shown},
        variables_left_out=len(others) - len(shown),
        windows=list(_windows(groups, dates)),
        predictions=list(_predictions(about, groups, dates))[:_MOST_CHARTS],
        **_over_time(groups),
        individuals=each,
        map=None if field is None or each else maps.pack(field),
        has_occupancy_table=has_occupancy_table,
        most_chains=charts.MOST_CHAINS,
        style=(_HERE / "page.css").read_text("utf-8"),
        script=script,
        script_digest=b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(_HERE),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = {"number": number, "counted": counted, "listed": listed, "printable": printable}
    environment.filters |= {**filters, "svg": svg.draw}
    return environment


def _parameters(
    about: Mapping[str, Any], groups: Mapping[str, xr.Dataset], draws: Mapping[str, np.ndarray]
) -> Iterator[tuple[charts.Chart, str]]:
    if "prior_density" in groups:
        curves = groups["prior_density"]
        priors = {
            name: prior for name, prior in about["problem"]["priors"].items() if name in draws
        }
        for name, *curve in zip(priors, curves["value"], curves["density"], strict=True):
            prior = curve[0].values, curve[1].values
            yield charts.histogram(name, draws[name], prior), priors[name]


def _of_variable(name: str, draws: np.ndarray, is_filter: bool) -> list[charts.Chart]:
    if is_filter:
        return [charts.histogram(name, draws)]
    return [
        charts.histogram("Distribution", draws),
        charts.trace("Trace", draws),
        charts.autocorrelations("Autocorrelation", {name: draws}),
    ]


def _windows(groups: Mapping[str, xr.Dataset], dates: Mapping[int, str]) -> Iterator[charts.Chart]:
    for name, values in groups.get("windows", xr.Dataset()).data_vars.items():
        if values.size:
            yield charts.measure_of_windows(str(name), values["t"].values, values.values, dates)


def _predictions(
    about: Mapping[str, Any], groups: Mapping[str, xr.Dataset], dates: Mapping[int, str]
) -> Iterator[dict[str, Any]]:
    if "predicted" not in groups:
        return
    entry, t, observed, predicted = (
        groups["predicted"][name].values for name in ("entry", "t", "observed", "predicted")
    )
    folder = os.path.join(os.path.dirname(about["run_file"]), "")
    for index, source in enumerate(about["problem"]["observations"]):
        source = source | {"source": source["source"].removeprefix(folder)}
        rows = entry == index
        if not rows.any():
            continue
        seen, drawn = observed[rows], predicted[rows]
        if not np.isfinite(drawn).all():
            yield source | {"shown": 0}
            continue
        low, high = np.quantile(drawn, [0.05, 0.95], axis=1, method="inverted_cdf")
        yield source | {
            "shown": int(rows.sum()),
            "is_exact": bool((drawn == seen[:, None]).all()),
            "inside": int(((low <= seen) & (seen <= high)).sum()),
            "charts": [
                charts.predicted_against_observed(seen, drawn),
                charts.predicted_over_time(t[rows], seen, drawn, dates),
            ],
        }


def _over_time(groups: Mapping[str, xr.Dataset]) -> dict[str, Any]:
    """Fans for the totals that change or are uncertain, and the others by their one value."""
    fans, steady = [], defaultdict(list)
    for fan in charts.fans(groups["over_time"]) if "over_time" in groups else []:
        values = np.hstack([mark.points()[1:] for mark in fan.marks])
        if values.size and np.ptp(values) < 1e-9:
            steady[number(values[0, 0])].append(fan.title)
        elif values.size:
            fans.append(fan)
    return {"fans": fans[:_MOST_CHARTS], "steady": steady}
