"""Moving a large forest a part at a time, so that the memory in use fits the processor's cache.

A *window* is a run of states. Its trees are those whose tops are in it, and its worms stay within a
*margin* of it. Nothing rests on neighbours having close numbers but speed.
"""

import numpy as np

from abmda._jit import Ints, kernel
from abmda._jit.records import Records
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._samplers.lineage import records
from abmda._samplers.lineage.records import Forest, WindowRecord

_WINDOW_CELLS = 15_000
_CACHED_CELLS = 60_000  # fewer need no windows
_MOST_WINDOWS = 64
_LINE = 8  # cells or features in one line of the cache


def plan_windows(problem: Problem, sites: Ints) -> tuple[Records[WindowRecord], int]:
    """The windows, given the cells of some sites in order of state, and the margin."""
    dynamics, states, times = problem.dynamics, problem.states, problem.steps + 1
    count, margin = 1, 0
    if states * times > _CACHED_CELLS and len(dynamics.result):
        jumps = np.abs(dynamics.result - owners(dynamics.result_start) // problem.actions)
        margin = int(np.quantile(jumps, 0.9) * times**0.5)  # about as far as a line wanders
        count = min(states * times // _WINDOW_CELLS, _MOST_WINDOWS, states // (2 * margin + 1))
        count = count if count > 3 else 1
    windows = records.WindowRecord.many(count + 1)
    windows["first_state"] = np.arange(count + 1) * states // count
    windows["first_site"] = np.searchsorted(sites % states, windows["first_state"])
    return windows, margin


@kernel
def fetch(f: Forest, first: int, end: int) -> None:
    """Read in order, which is quick, what moves among these states would read at random."""
    layout, total = f.layout, 0.0
    for state in range(first, end):
        record = layout.states[state]
        result = layout.first_result[state * layout.action_count]
        total += (
            layout.results[max(result - 1, 0)].state
            + layout.origins[max(record.first_origin - 1, 0)]
        )
        total += layout.programs[state]
    for t in range(layout.steps + 1):
        for state in range(first, end, _LINE):
            cell, record = t * layout.state_count + state, layout.states[state]
            total += f.cells[cell].crowd + f.alpha[cell]
            if t == layout.steps:
                continue
            if record.first_slot < layout.states[state + 1].first_slot:
                feature = layout.slots[record.first_slot].feature
                total += f.features[t * layout.feature_count + feature].value
            if record.first_membership < layout.states[state + 1].first_membership:
                feature = layout.memberships[record.first_membership].feature
                total += f.features[t * layout.feature_count + feature].value
                total += f.cells[cell - state + layout.readers[layout.first_reader[feature]]].crowd
    f.weights[0] = total  # or the reads would be optimised away
