"""Readings, observed and predicted, as ArviZ's groups."""

import re
from functools import cached_property
from pathlib import PurePath

import numpy as np
import xarray as xr

from abmda._jit import Floats, Ints
from abmda._model.entries import Entry
from abmda._problem.readings import rows_by_entry
from abmda._results.checking.observed import CountDraws, ObservedRows
from abmda._results.checking.replicates import Replicator
from abmda._results.groups import DRAW_DIMENSIONS

_MOST_VARIABLES = 8  # past so many entries, those with one operator share a variable
_FEWEST_DRAWS = 40


def name_of(entry: Entry) -> str:
    """That of its table's file, or else of its operator, as one word."""
    is_file = re.search(r"\.[A-Za-z]+$", entry.source)
    return _word(PurePath(entry.source).name.split(".")[0] if is_file else entry.name)


def _word(text: str) -> str:
    return re.sub(r"\W+", "_", text).strip("_") or "readings"


class Predictor:
    def __init__(self, rows: ObservedRows, most_calls: int = 20_000) -> None:
        """`most_calls` is of the operators that are slow to draw from, for one group."""
        self.rows, self._most_calls = rows, most_calls

    def observed_group(self) -> xr.Dataset:
        """ArviZ's `observed_data`, with each row's entry and last time."""
        group = self.labelled(self.rows.readings)
        for name, mine in self.variables.items():
            group.coords[f"{name}_entry"] = f"{name}_row", self.rows.entry[mine]
            group.coords[f"{name}_t"] = f"{name}_row", self.rows.t[mine]
        return group

    def predictive_group(self, given: CountDraws, rng: np.random.Generator) -> xr.Dataset:
        """A new reading of each row for each draw, or for fewer if an operator is slow."""
        problem, chains = self.rows.problem, len(given.theta)
        slow = sum(
            (self.rows.entry == i).sum() for i, e in self._replicators.items() if not e.is_fast
        )
        affordable = max(self._most_calls // max(slow, 1), _FEWEST_DRAWS)
        given = given.every(-(-chains * len(given.draws) // affordable) if slow else 1)
        theta, counts = given.pooled()
        drawn = np.zeros((len(theta), len(self.rows.row)))
        for index, terms, sums in rows_by_entry(problem, self.rows.terms, counts):
            rows = problem.observations.term_row[terms]
            places = self.rows.row_of_term[np.searchsorted(self.rows.terms, terms)]
            drawn[:, places] = self._replicators[index].draw(rows, sums, theta, rng)
        return self.labelled(drawn.reshape(chains, len(given.draws), -1), given.draws)

    def labelled(self, values: Floats, draws: Ints | None = None) -> xr.Dataset:
        """[row] or [chain, draw, row], as a variable for each entry. Counts become integers."""
        before = () if draws is None else DRAW_DIMENSIONS
        group = xr.Dataset(coords=dict(zip(before, (np.arange(len(values)), draws), strict=False)))
        for name, mine in self.variables.items():
            own, is_pooled = values[..., mine], np.ptp(self.rows.entry[mine]) > 0
            if name in self._whole and (abs(own) < 2**31).all() and (own == own.round()).all():
                own = own.astype(np.int32)
            group[name] = (*before, f"{name}_row"), own
            group.coords[f"{name}_row"] = np.arange(len(mine)) if is_pooled else self.rows.row[mine]
        return group

    @cached_property
    def variables(self) -> dict[str, Ints]:
        """The rows under each name."""
        entries, found = np.unique(self.rows.entry).tolist(), dict[str, list[int]]()
        are_pooled = len(entries) > _MOST_VARIABLES
        for index in entries:
            entry = self.rows.problem.observation_entries[index]
            name = _word(entry.name) if are_pooled else name_of(entry)
            while name.endswith(("_row", "_entry", "_t")) or name in DRAW_DIMENSIONS:
                name += "_"
            while name in found and not are_pooled:
                name += f"_{index}"
            found.setdefault(name, []).append(index)
        return {
            name: np.flatnonzero(np.isin(self.rows.entry, each)) for name, each in found.items()
        }

    @cached_property
    def _whole(self) -> set[str]:
        def is_real(index: int) -> bool:
            return (
                getattr(self.rows.problem.observation_entries[index].function, "reading", "")
                == "real"
            )

        return {
            name for name, mine in self.variables.items() if not is_real(self.rows.entry[mine[0]])
        }

    @cached_property
    def _replicators(self) -> dict[int, Replicator]:
        entries = self.rows.problem.observation_entries
        return {
            i: Replicator(self.rows.problem, entries[i])
            for i in np.unique(self.rows.entry).tolist()
        }
