"""Refusing a problem that is too large, from its sizes alone and before anything is allocated."""

import math
from collections.abc import Mapping, Sequence, Sized

import numpy as np

from abmda._errors import InputError
from abmda._memory import memory
from abmda._model.distributions import draw
from abmda._model.entries import Entry
from abmda._model.model import Namespace
from abmda._model.selectors import Boxes

MOST_STEPS = 10**6
MOST_STATES = 2 * 10**6
MOST_EVENTS = 10**9  # steps × states × actions
MOST_COUNT = 10**9  # counts are stored in 32 bits
MOST_TABLE_BYTES = 2**31

# What compiling and one chain need, at the least.
_STATE_BYTES = 3000
_EVENT_BYTES = 32
_MEMBER_BYTES = 80  # for each cell or event of each selector
_TABLE_CELL_BYTES = 48
_INJECTION_ROWS = 100


def check_model(axes: Mapping[str, object], actions: Sized, steps: int) -> float:
    """The bytes that a model needs over so many steps, if that is within the limits."""
    sizes = {name: _length(labels) for name, labels in axes.items()}
    states = math.prod(sizes.values())
    events = states * _length(actions) * steps
    needed = states * _STATE_BYTES + events * _EVENT_BYTES
    if steps > MOST_STEPS:
        cause, cure = f"the limit is {MOST_STEPS:,} steps", "Use fewer, longer steps"
    elif states > MOST_STATES:
        cause = f"the limit is {MOST_STATES:,} states"
        cure = f"Shrink the axis {max(sizes, key=lambda name: sizes[name])!r}"
    elif events > MOST_EVENTS or needed > memory():
        cause = f"the limit is {MOST_EVENTS:,} events" if events > MOST_EVENTS else _machine()
        cure = "Use fewer steps or smaller axes"
    else:
        return needed
    shape = " × ".join(f"{name} {_amount(size)}" for name, size in sizes.items())
    raise InputError(
        f"the problem is too large: {_amount(steps)} steps of {_amount(states)} states ({shape}) "
        f"make {_amount(events)} events and need about {_bytes(needed)}, but {cause}. {cure}"
    )


def check_selectors(selectors: Sequence[tuple[str, Boxes]], needed: float) -> None:
    """Refuse selectors that sum too many cells. `needed` is what the model takes already."""
    members = [(float(boxes.sizes().sum(dtype=float)), place) for place, boxes in selectors]
    needed += sum(size for size, _ in members) * _MEMBER_BYTES
    if needed > memory():
        size, place = max(members)
        raise InputError(
            f"{place}: the problem is too large: these selectors cover {size:,.0f} cells in all, "
            f"and it needs about {_bytes(needed)}, but {_machine()}. Use fewer or narrower rows"
        )


def check_table(source: str, rows: int, columns: int) -> None:
    if rows * columns > 10**6 and (needed := rows * columns * _TABLE_CELL_BYTES) > memory():
        raise InputError(
            f"{source} is too large: {rows:,} rows of {columns:,} columns need about "
            f"{_bytes(needed)}, but {_machine()}. Use fewer rows"
        )


def check_count(name: str, count: float) -> None:
    if count > MOST_COUNT:
        raise InputError(
            f"{name} = {count:.4g} is too large: the limit is {MOST_COUNT:,} agents. Let one "
            "agent stand for many"
        )


def check_arrivals(entry: Entry, axes: Sequence[str], fixed: Mapping[str, float]) -> None:
    """Refuse an injection of too many agents, judging by one draw from its extreme rows."""
    boxes, rng = entry.boxes, np.random.default_rng(0)
    extremes = [
        pick(c) for c in entry.columns.values() if len(c) for pick in (np.argmin, np.argmax)
    ]
    rows = sorted({*map(int, extremes), *range(min(len(boxes.low), _INJECTION_ROWS))})
    p, by_row = Namespace("parameter", fixed), entry.columns_as_arguments()
    for row in rows:
        cells = entry.cells(row)
        try:
            n = float(draw(lambda: entry.outcome(None, cells, p, by_row), rng))  # noqa: B023
        except (OverflowError, ValueError) as error:
            n = math.inf if "too large" in str(error) else 0
        except Exception:  # it reads a free parameter, or has a fault that compiling will explain
            return
        states = 1 if entry.scatter else int(np.prod((boxes.high - boxes.low + 1)[row, 1:]))
        if entry.chances:  # the labels of its axis share the agents
            states //= int((boxes.high - boxes.low + 1)[row, axes.index(entry.chances.axis) + 1])
        if n * states > MOST_COUNT:
            raise InputError(
                f"{entry.where(row)}: {entry.name} injects about {n * states:.3g} agents at one "
                f"time, which is too many: the limit is {MOST_COUNT:,}. Let one agent stand for "
                "many"
            )


def _length(labels: object) -> int:
    if isinstance(labels, range):  # len() overflows
        return max(0, -((labels.start - labels.stop) // labels.step))
    return len(labels) if isinstance(labels, Sized) else 1


def _machine() -> str:
    return f"this machine has {_bytes(memory())}"


def _amount(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"10^{math.log10(number):.0f}"


def _bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size < 10**12 else f"{_amount(int(size) // 10**12)} TB"
