"""The individuals' own covariates, for the formulas of an injection or an observation."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._inputs.words import check_spelling
from abmda._jit import Floats, Ints
from abmda._model.axes import Axes
from abmda._model.roster import Roster, rosters
from abmda._model.selectors import Boxes


def with_covariates(
    axes: Axes,
    boxes: Boxes,
    names: Collection[str],
    where: Callable[[int], str],
    may_split: bool,
    words: Callable[[str], Collection[str]],
) -> tuple[Ints, Boxes, dict[str, Floats]]:
    """Boxes of one individual each, the row that each came from, and those of `names` they have.

    `words` gives those that a name is compared with.
    """
    rows = np.arange(len(boxes.low))
    found: dict[str, Floats] = {}
    for axis, roster in rosters(axes.labels).items():
        if not (used := sorted(roster.covariates.keys() & names)):
            continue
        i = 1 + axes.names.index(axis)
        sizes = boxes.widths()[:, i]
        if not may_split and (sizes > 1).any():
            raise InputError(
                f"{where(int(rows[np.argmax(sizes > 1)]))}: a formula reads {used[0]} from "
                f"{roster.source}, so each row must select one {axis}"
            )
        owner, individual = boxes.along(i)
        rows, boxes = rows[owner], boxes.take(owner)
        boxes.low[:, i] = boxes.high[:, i] = individual
        found = {name: column[owner] for name, column in found.items()}
        found |= {name: covariate(roster, name, words)[boxes.low[:, i]] for name in used}
    return rows, boxes, found


def covariate(roster: Roster, name: str, words: Callable[[str], Any]) -> Any:
    if not words(name):
        return roster.covariate(name)
    if isinstance(found := roster.words[name], str):
        raise InputError(found)
    check_spelling(name, words(name), set(found.tolist()), roster.source)
    return found
