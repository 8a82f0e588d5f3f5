"""From a result's groups to the text of its report."""

import hashlib
from base64 import b64encode
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from abmda._results import charts
from abmda._results.checking.fits import fits
from abmda._results.checking.fresh import fresh_fits
from abmda._results.checking.loo import leave_one_out
from abmda._results.groups import time_names
from abmda._results.report import forecasts, individuals, maps, svg
from abmda._results.report.verdict import diagnoses, judge, shortfall, source_of
from abmda._results.text import counted, listed, number, printable

_HERE = Path(__file__).parent
_MOST_CHARTS = 30  # variables, series or entries in one section
_MOST_PAIRS = 6


def render(
    about: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
    draws: Mapping[str, np.ndarray],
    summary: pd.DataFrame,
    folder: Path,
) -> str:
    twin, derived = about.get("twin"), about["problem"].get("derived", {})
    truth = twin["truth"] if twin else {}
    chains, length = next(iter(draws.values())).shape if draws else (0, 0)
    field = groups.get("filtered", groups.get("occupancy"))
    dates = {} if field is None else time_names(field)
    is_filter = about["command"] == "filter"
    causes = {k: "" if is_filter else shortfall(about, k, v) for k, v in diagnoses(about).items()}
    priors, vectors = about["problem"]["priors"], _vectors(groups["posterior"]) if length else {}
    elements = {name for _, names in vectors.values() for name in names}
    moving = [name for name in draws if length and name not in about["constant"]]
    scalars = [name for name in moving if name not in elements]
    # Those in trouble come first if there are too many to show.
    charted = set(sorted(scalars, key=lambda name: not causes[name])[:_MOST_CHARTS])
    traced = set(sorted(moving, key=lambda k: (not causes[k], k in elements))[:_MOST_CHARTS])
    paired = [name for name in scalars if name in priors]
    paired = paired if len(paired) > 1 else [name for name in moving if name in priors]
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
        parameters=list(_parameters(about, groups, draws, charted, truth)),
        vectors=[chart for chart, _ in vectors.values()],
        pairs=charts.pairs({name: draws[name] for name in paired}, _MOST_PAIRS),
        statistics=[
            charts.with_true_value(charts.histogram(k, draws[k]), truth.get(k))
            for k in scalars
            if k in charted and k not in priors
        ],
        derived=derived,
        twin=twin,
        forecast=forecasts.section(folder, groups),
        traces={k: _traces(k, draws[k]) for k in moving if k in traced and not is_filter},
        variables_left_out=len(scalars) - len(charted),
        traces_left_out=len(moving) - len(traced),
        loo=_loo(about, groups),
        windows=list(_windows(groups, dates)),
        predictions=list(_predictions(about, groups, dates)),
        occupancy=_over_time(groups, "over_time", "agents"),
        events=_over_time(groups, "events", "in the step from t"),
        individuals=each,
        map=None if field is None or each else maps.pack(field, groups),
        has_occupancy_table=(folder / "occupancy.csv").exists(),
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


def _loo(about: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> dict[str, Any] | None:
    """An earlier release stored fewer doubts, so its score is judged again."""
    if (stored := about.get("loo")) and "optimism" not in stored:
        return leave_one_out(groups["log_likelihood"]).describe()
    return stored


def _parameters(
    about: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset],
    draws: Mapping[str, np.ndarray],
    shown: Container[str],
    truth: Mapping[str, float],
) -> Iterator[tuple[charts.Chart, str]]:
    if "prior_density" in groups:
        curves = groups["prior_density"]
        priors = {
            name: prior for name, prior in about["problem"]["priors"].items() if name in draws
        }
        values, densities = curves["value"].values, curves["density"].values
        for name, value, density in zip(priors, values, densities, strict=True):
            if name in shown:
                chart = charts.histogram(name, draws[name], (value, density))
                yield charts.with_true_value(chart, truth.get(name)), priors[name]


def _vectors(posterior: xr.Dataset) -> dict[str, tuple[charts.Chart, list[str]]]:
    """Each vector of parameters in one chart, and the names of its elements."""
    found = {}
    for array in posterior.data_vars.values():
        if array.ndim == 3:
            name, labels = array.attrs["long_name"], array[array.dims[2]].values
            chart = charts.by_label(name, array.values, str(array.dims[2]), labels)
            found[name] = chart, [f"{name}[{label}]" for label in labels.tolist()]
    return found


def _traces(name: str, draws: np.ndarray) -> list[charts.Chart]:
    return [charts.trace("Trace", draws), charts.autocorrelations("Autocorrelation", {name: draws})]


def _windows(groups: Mapping[str, xr.Dataset], dates: Mapping[int, str]) -> Iterator[charts.Chart]:
    for name, values in groups.get("windows", xr.Dataset()).data_vars.items():
        if values.size:
            yield charts.measure_of_windows(str(name), values["t"].values, values.values, dates)


def _predictions(
    about: Mapping[str, Any], groups: Mapping[str, xr.Dataset], dates: Mapping[int, str]
) -> Iterator[dict[str, Any]]:
    fresh = {fit.entry: fit for fit in fresh_fits(groups)}
    for fit in fits(groups)[:_MOST_CHARTS]:
        source, (_, t, seen, drawn) = about["problem"]["observations"][fit.entry], fit
        source = source | {"source": source_of(about, fit.entry), "fresh": None}
        unseen = fresh.get(fit.entry)
        if unseen and len(unseen.t) == len(t) and np.ptp(unseen.predicted, axis=1).any():
            chart = charts.predicted_over_time("Fresh runs of the model", *unseen[1:], dates)
            means = unseen.by_time()
            source["fresh"] = {"inside": unseen.inside(), "chart": chart, "times": len(means.t)}
            source["fresh"]["missed"] = len(means.t) - means.inside()
        if not drawn.size:
            yield source | {"shown": 0}
            continue
        yield source | {
            "shown": len(seen),
            "is_exact": bool((drawn == seen[:, None]).all()),
            "varies": bool(np.ptp(seen)),
            "inside": fit.inside(),
            "charts": [
                charts.predicted_over_time("Fitted, over time", t, seen, drawn, dates),
                charts.predicted_against_observed(seen, drawn),
            ],
        }


def _over_time(groups: Mapping[str, xr.Dataset], name: str, y_label: str) -> dict[str, Any]:
    """Fans for the totals that change or are uncertain, and the others by their one value."""
    fans, steady = [], defaultdict(list)
    found = charts.fans(groups[name]) if name in groups else []
    for fan in charts.with_truth(found, groups.get(f"true_{name}")):
        values = np.hstack([mark.points()[1:] for mark in fan.marks])
        if values.size and np.ptp(values) < 1e-9:
            steady[number(values[0, 0])].append(fan.title)
        elif values.size:
            fans.append(replace(fan, y_label=y_label))
    return {"fans": fans[:_MOST_CHARTS], "steady": steady}
