"""The keys that refine what a row selects: `weight` and `average`, and `cells`."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._inputs.covariates import covariate
from abmda._inputs.selection import Selection
from abmda._jit import Flags
from abmda._model.axes import Axes
from abmda._model.entries import Split
from abmda._model.formula import Formula
from abmda._model.roster import rosters
from abmda._model.weight import AgentWeight


def read_weight(function: Any, average: Any, axes: Axes) -> tuple[Split, AgentWeight]:
    if not isinstance(average, bool):
        raise InputError("average must be true or false")
    if not callable(function):
        raise InputError(
            f'weight must be a formula in the agents\' labels, such as "mass[{axes.names[-1]}]"'
        )
    tables, is_formula = rosters(axes.labels), isinstance(function, Formula)
    known = {axis: [*tables[axis].covariates] if axis in tables else [] for axis in axes.names}
    if is_formula:
        known = {k: [x for x in v if x in function.names] for k, v in known.items()}
        known = {k: v for k, v in known.items() if v or k in function.names}
        if not known:
            raise InputError(
                f"the weight {function.text!r} reads none of the axes ({', '.join(axes.names)}), "
                "so all agents would weigh alike: use the operator's own rate or scale"
            )
    by_axis = []
    for axis, names in known.items():
        words = function.words if is_formula else {}
        columns = {x: covariate(tables[axis], x, words.get).tolist() for x in names if is_formula}
        labels = enumerate(axes.labels[axis])
        by_axis.append([{axis: x} | {k: v[i] for k, v in columns.items()} for i, x in labels])
    classes = [{k: v for part in parts for k, v in part.items()} for parts in product(*by_axis)]
    labels_of = tuple(", ".join(str(each[axis]) for axis in known) for each in classes)
    split = Split(
        tuple(known), tuple(1 + axes.names.index(x) for x in known), labels_of, axes.shape
    )
    return split, AgentWeight(function, classes, average, axes)


def read_cells(given: Any, selection: Selection) -> Flags:
    """[S]: the states that any of these selectors takes in."""
    axes = selection.axes
    if hasattr(given, "to_dict") and hasattr(given, "columns"):  # a data frame
        given = given.to_dict("records")
    if not (
        isinstance(given, list | tuple) and given and all(isinstance(x, Mapping) for x in given)
    ):
        example = f"{{ {axes.names[0]} = {axes.labels[axes.names[0]][0]!r} }}"
        raise InputError(f"cells must be a list of selectors, such as [{example}]")
    chosen = np.zeros(axes.shape, bool)
    for selector in given:
        for key in {"t", "action"} & selector.keys():
            raise InputError(f"cells choose labels only: give {key} in `where` or in the table")
        box = selection.box(selector)
        chosen[np.ix_(*(box.along(1 + i)[1] for i in range(len(axes.names))))] = True
    return chosen.ravel()
