"""What Mesa keeps of a model outside it. abmda never imports Mesa: it looks for one that is in use.

Mesa's classes hold a counter of agents for each model, the neighbourhood of each cell, and a class
for each grid. None is ever dropped, so a run that makes 50,000 models would fill the memory.
"""

import copyreg
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def is_mesa_model(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("mesa"), "Model", ()))


def counters() -> dict[Any, Any]:
    """By model. Each live state keeps its own entries, and puts them here for its calls."""
    return getattr(getattr(sys.modules.get("mesa"), "Agent", None), "_ids", {})


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    before, known = dict(counters()), len(copyreg.dispatch_table)
    try:
        yield
    finally:
        counters().clear()
        counters().update(before)
        for kind in list(copyreg.dispatch_table)[known:]:
            if kind.__name__ == "GridCell":
                del copyreg.dispatch_table[kind]


def forget_neighbourhoods() -> None:
    """Live models work theirs out again."""
    cell = getattr(sys.modules.get("mesa.discrete_space.cell"), "Cell", object)
    for method in vars(cell).values():
        if hasattr(method, "cache_clear"):
            method.cache_clear()
