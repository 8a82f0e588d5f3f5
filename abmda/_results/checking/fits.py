"""Each entry's readings beside their predictions, from the groups of a result."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from abmda._jit import Floats, Ints


class PredictiveFit(NamedTuple):
    entry: int
    t: Ints  # [row]
    observed: Floats  # [row]
    predicted: Floats  # [row, draw]: of the draws for which the operator gave every reading

    def inside(self) -> int:
        """How many readings lie within their 90% intervals."""
        low, high = np.quantile(self.predicted, [0.05, 0.95], axis=1, method="inverted_cdf")
        return int(((low <= self.observed) & (self.observed <= high)).sum())

    def by_time(self) -> "PredictiveFit":
        """With the mean of each time's rows as one row."""
        times, which, rows = np.unique(self.t, return_inverse=True, return_counts=True)
        sums = np.zeros((len(times), 1 + self.predicted.shape[1]))
        np.add.at(sums, which, np.column_stack([self.observed, self.predicted]))
        means = sums / rows[:, None]
        return PredictiveFit(self.entry, times, means[:, 0], means[:, 1:])


def fits(
    groups: Mapping[str, xr.Dataset], name: str = "posterior_predictive"
) -> list[PredictiveFit]:
    """A filter has the group `predicted` instead, and so has a result of the first release."""
    found = []
    for entry, t, observed, predicted in _tables(groups, name):
        for index in np.unique(entry).tolist():
            mine = entry == index
            drawn = predicted[mine][:, np.isfinite(predicted[mine]).all(axis=0)].astype(float)
            found.append(PredictiveFit(index, t[mine], observed[mine].astype(float), drawn))
    return sorted(found, key=lambda fit: fit.entry)


def _tables(groups: Mapping[str, xr.Dataset], name: str) -> Iterator[list[np.ndarray]]:
    if "predicted" in groups:
        yield [groups["predicted"][each].values for each in ("entry", "t", "observed", "predicted")]
    elif name in groups:
        observed = groups["observed_data"]
        for key, drawn in groups[name].data_vars.items():
            columns = (observed[each].values for each in (f"{key}_entry", f"{key}_t", key))
            yield [*columns, drawn.values.reshape(-1, drawn.shape[-1]).T]
