"""The labels of an axis of individuals, which carry what is known of each."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown


class Roster(tuple[Any, ...]):
    """Through it, formulas find the individuals' covariates, and the report their places."""

    source: str
    covariates: Mapping[str, NDArray[np.float64] | str]  # a column, or why it holds no numbers
    words: Mapping[str, NDArray[np.str_] | str]  # likewise, as text
    coordinates: tuple[str, ...]  # among the covariates

    def column(self, name: str) -> str:
        """The table's own spelling of a column. An exact match comes first."""
        alike = [each for each in self.covariates if each.casefold() == str(name).casefold()]
        if name not in alike and len(alike) != 1:
            raise InputError(f"{self.source}: {unknown('column', name, self.covariates)}")
        return name if name in alike else alike[0]

    def covariate(self, name: str) -> NDArray[np.float64]:
        if isinstance(found := self.covariates[self.column(name)], str):
            raise InputError(found)
        return found


def rosters(axes: Mapping[str, Iterable[Any]]) -> dict[str, Roster]:
    return {name: labels for name, labels in axes.items() if isinstance(labels, Roster)}
