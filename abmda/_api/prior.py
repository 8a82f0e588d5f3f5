"""`prior_predictive`: what the priors expect, beside what was observed. Nothing is fitted."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from abmda._api.run import as_study
from abmda._errors import InputError
from abmda._inputs.study import Study
from abmda._problem.simulation import share_cut_off
from abmda._results import charts, notebook
from abmda._results.bands import Series, bands
from abmda._results.checking.fits import PredictiveFit, fits
from abmda._results.checking.observed import ObservedRows
from abmda._results.checking.predictive import Predictor, name_of
from abmda._results.checking.prior import draw_prior
from abmda._results.files import write_netcdf
from abmda._results.groups import bands_group, time_names, under_true_names
from abmda._results.text import number
from abmda._running.settings import new_seed, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

File = str | os.PathLike[str]
DRAWS = 500
_MOST_READINGS = 50_000_000
_RARE = 0.01  # of the simulations, that reach as far as the readings
_TRIES = 200  # draws that show how much of the priors is not valid


class PriorPredictive:
    """What `prior_predictive` returns: simulations from the priors, and readings of them."""

    def __init__(self, groups: Mapping[str, xr.Dataset], about: Mapping[str, Any]) -> None:
        self._groups, self._about = dict(groups), dict(about)

    @property
    def prior(self) -> xr.Dataset:
        """Each statistic, free parameter and derived quantity, over (chain, draw)."""
        return under_true_names(self._groups["prior"])

    @property
    def readings(self) -> xr.Dataset | None:
        """The simulated readings of each table, over (chain, draw, its rows)."""
        return self._groups.get("prior_predictive")

    @property
    def warnings(self) -> list[str]:
        """Readings that the priors hardly allow, and draws that failed or were not valid."""
        return list(self._about["warnings"])

    def summary(self) -> pd.DataFrame:
        """For each table: its rows, the share inside their 90% intervals, and its mean reading
        beside the quantiles of that mean under the priors."""
        found = []
        for fit in self._fits():
            quantiles = np.quantile(fit.predicted.mean(axis=0), [0.05, 0.5, 0.95])
            found.append([len(fit.t), fit.inside() / len(fit.t), fit.observed.mean(), *quantiles])
        names = pd.Index([self._about["tables"][fit.entry] for fit in self._fits()], name="table")
        return pd.DataFrame(found, names, ["rows", "inside", "observed", "q05", "q50", "q95"])

    def plot(self) -> "Figure":
        """The readings over what the priors expect of them, and then the hidden agents."""
        from abmda._results.plots import with_intervals

        hidden, names = self._groups["over_time"], self._about["tables"]
        shown = [
            charts.predicted_over_time(names[fit.entry], *fit[1:], time_names(hidden))
            for fit in self._fits()
        ]
        title = "Under the priors: medians with 50% and 90% intervals"
        return with_intervals([*shown, *charts.fans(hidden, centre="q50")], title)

    def save(self, folder: File) -> None:
        """Write prior.png, and prior.nc with ArviZ's groups, over any earlier ones."""
        from abmda._results.plots import write_png

        write_netcdf(Path(folder) / "prior.nc", self._groups, self._about)
        write_png(Path(folder) / "prior.png", self.plot())

    def __repr__(self) -> str:
        return "\n".join([f"Prior predictive check\n{self.summary()}", *self.warnings])

    def _repr_html_(self) -> str:
        return notebook.html("Prior predictive check", *self.warnings, self.summary(), self.plot())

    def _fits(self) -> list[PredictiveFit]:
        return [fit for fit in fits(self._groups, "prior_predictive") if fit.predicted.size]


def prior_predictive(
    study: Study | File, *, draws: int = DRAWS, seed: int | None = None
) -> PriorPredictive:
    """Simulate θ, a trajectory and the study's readings from the priors, `draws` times.

    Use it before a run, to see whether the priors allow the readings, and what else they allow.
    """
    draws, seed = whole("draws", draws, 20, 10**6) or DRAWS, whole("seed", seed, 0, 2**128)
    seed, study = new_seed() if seed is None else seed, as_study(study)
    problem = study._compile()
    rows = ObservedRows(problem, _MOST_READINGS // max(draws, DRAWS * 5))
    predictor = Predictor(rows, most_calls=500_000)
    groups, over_time, notes = draw_prior(predictor, draws, np.random.default_rng(seed))
    if not groups:
        raise InputError(" ".join(notes))
    groups["over_time"] = bands_group(Series(problem.axes).names, bands(over_time), study._dates())
    if len(rows.row):
        groups["observed_data"] = predictor.observed_group()
    entries = problem.observation_entries
    surprises = [_surprise(entries[e.entry].source, e) for e in fits(groups, "prior_predictive")]
    if (cut := share_cut_off(problem, np.random.default_rng(seed), _TRIES)) >= _RARE:
        notes.append(
            f"About {cut:.0%} of the draws from the priors make a probability or a distribution's "
            "argument invalid, and were drawn again. A run leaves that part of the priors out too."
        )
    about = {"seed": seed, "draws": draws, "tables": list(map(name_of, entries))}
    return PriorPredictive(groups, about | {"warnings": [*filter(None, surprises), *notes]})


def _surprise(source: str, fit: PredictiveFit) -> str:
    """It judges the mean reading, since under the priors the rows rise and fall together."""
    if not fit.predicted.size:
        return f"{source}: its operator failed to draw readings. `abmda check` shows why."
    seen, means = fit.observed.mean(), fit.predicted.mean(axis=0)
    is_near = np.isclose(means, seen)
    for side, reaching in (("high", means > seen), ("low", means < seen)):
        if (count := int((reaching | is_near).sum())) < _RARE * len(means):
            return (
                f"{source}: the readings are too {side} for the priors. Their mean is "
                f"{number(seen)}, and {count} of {len(means):,} simulations went so {side}. "
                "Check the table, the injections and the priors."
            )
    return ""
