"""The memory of a forest: making it, emptying it, enlarging it, and saving it."""

from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._jit.records import Records
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts
from abmda._samplers.interface import State
from abmda._samplers.lineage import records, trait_storage
from abmda._samplers.lineage.layout import MOST_NODES, Blank, too_many_agents
from abmda._samplers.lineage.records import NONE, Forest, ForestLayout, GroupRecord, TuningRecord
from abmda._samplers.tries import TriesRecord

_LEAST_CAPACITY = 4096
_SAVED = (
    *(
        "now",
        "tuning",
        "log",
        "stream",
        "witness",
        "cells",
        "alpha",
        "crowds",
        "features",
        "events",
        "injected",
        "factors",
    ),
    *("sites", "groups", "pins", "nodes", "roots", "orphans", "spine"),
)


def new_forest(
    problem: Problem, blank: Blank, theta: Floats, tuning: TuningRecord, stream: Ints
) -> Forest:
    layout, tables, traits = blank.layout, problem.tables(theta), None
    if problem.traits:
        tables = trait_storage.with_remembered_rows(tables)
        traits = trait_storage.new_traits(problem, len(tables.inputs))
    actions, cells = layout.action_count, (layout.steps + 1) * layout.state_count
    return Forest(
        layout=layout,
        now=records.NowRecord.one(),
        tuning=tuning.copy(),
        log=records.LogRecord.one(),
        tries=TriesRecord.many(len(records.MOVE_NAMES)),
        stream=stream,
        tables=tables,
        probability=tables.probability.reshape(-1),
        log_probability=tables.log_probability.reshape(-1),
        typical=np.zeros(layout.program_count * actions),
        soft_probability=np.zeros(tables.probability.size),
        witness=np.full(1 + layout.state_count, NONE, np.int32),
        cells=records.CellRecord.many(cells),
        alpha=np.zeros(cells, np.float32),
        features=records.FeatureRecord.many(layout.steps * layout.feature_count),
        injected=np.zeros(len(blank.sites), np.int32),
        factors=blank.factors.copy(),
        pins=records.PinRecord.many(0),
        sites=blank.sites.copy(),
        groups=blank.groups.copy(),
        kept=np.zeros(_longest(layout.first_result) + 2, np.int64),
        weights=np.zeros(actions),
        **_node_arrays(layout, blank.groups, traits, _LEAST_CAPACITY),
    )


def _longest(start: Ints) -> int:
    return int(np.diff(start).max(initial=0))


def _node_arrays(
    layout: ForestLayout, groups: Records[GroupRecord], traits: Any, capacity: int
) -> dict[str, Any]:
    entries = capacity + _longest(layout.first_result) + 2
    ways = capacity + _longest(layout.states["first_origin"]) + _longest(layout.first_cell_site) + 1
    return {
        "capacity": capacity,
        "nodes": records.NodeRecord.many(capacity + 1),
        "roots": records.ListedRecord.many(groups["first_root"][-1] + capacity + 1),
        "orphans": records.ListedRecord.many(capacity + 1),
        "spine": records.ListedRecord.many(capacity + 1),
        "crowds": records.CrowdRecord.many(entries + 2),
        "events": np.zeros((entries + 2) * layout.action_count, np.int32),
        "gathered": np.zeros(capacity + 1, np.int32),
        "old": records.EntryRecord.many(entries),
        "new": records.EntryRecord.many(entries),
        "ways": records.WayRecord.many(ways),
        "traits": trait_storage.resized(traits, capacity, entries),
    }


def with_room(forest: Forest, nodes: int) -> Forest:
    """The same forest, with a capacity of at least `nodes`."""
    if nodes <= forest.capacity:
        return forest
    if nodes > MOST_NODES:
        raise too_many_agents()
    capacity = min(2 * nodes, MOST_NODES)
    larger = forest._replace(**_node_arrays(forest.layout, forest.groups, forest.traits, capacity))
    for name, used in _lengths(forest).items():
        getattr(larger, name)[:used] = getattr(forest, name)[:used]
    return larger


def _lengths(forest: Forest) -> dict[str, int]:
    """How much is in use of each array that grows with the capacity."""
    now, last = forest.now, forest.groups[-2]
    roots = last.first_root + last.roots
    lengths = {"nodes": now.used, "roots": roots, "orphans": now.orphans, "spine": now.spine}
    return lengths | {"crowds": now.crowds + 1, "events": (now.crowds + 1) * len(forest.weights)}


def emptied(forest: Forest, nodes: int) -> Forest:
    """No agents, and room for the pins that the observations want. The guides are kept."""
    for counts in (forest.features.view(np.int32), forest.events, forest.injected):
        counts.fill(0)
    forest = forest._replace(now=records.NowRecord.one())
    forest.now.vacant = NONE
    forest.cells["crowd"] = forest.crowds["occupancy"] = 0
    forest.crowds[0].node = NONE
    forest.groups["roots"] = forest.groups["free_roots"] = 0
    forest.factors["n"] = forest.factors["pins"] = 0
    first_pin = forest.factors["first_pin"] = starts(forest.factors["most_pins"][:-1])
    return with_room(forest._replace(pins=records.PinRecord.many(first_pin[-1])), nodes)


def clear_log(forest: Forest) -> None:
    from_numbers(np.zeros(records.LogRecord.dtype.itemsize, np.uint8), forest.log)
    forest.factors["sum_of_n"] = 0


def count_agents(problem: Problem, trajectory: Trajectory) -> int:
    """The nodes that a trajectory needs. Kernels check no index, so this refuses a broken one."""
    events, injected = trajectory
    shape, injections = (problem.steps, problem.states, problem.actions), problem.injections
    if events.shape == shape and injected.shape == problem.sites.shape:
        occupancy = problem.occupancy(trajectory)
        arrived = np.bincount(owners(injections.sums.member_start), injected, len(injections.low))
        if (
            min(events.min(initial=0), injected.min(initial=0)) >= 0
            and (np.einsum("tsa->ts", events) == occupancy[:-1]).all()
            and (arrived == injections.low)[injections.low == injections.high].all()
        ):
            return int(occupancy.sum())
    raise InputError("a start must be a continuous trajectory, with each fixed injection's agents")


def as_numbers(array: Any) -> Ints:
    return np.frombuffer(array, np.uint8).copy()


def from_numbers(numbers: np.ndarray, array: Any) -> None:
    if isinstance(array, np.record):  # its bytes cannot be written to
        for name, value in zip(
            array.dtype.names or (), numbers.view(array.dtype).item(), strict=True
        ):
            array[name] = value
    else:
        array.view(np.uint8)[: len(numbers)] = numbers


def save(forest: Forest) -> dict[str, np.ndarray]:
    arrays = {name: getattr(forest, name) for name in _SAVED}
    arrays |= {name: arrays[name][:used] for name, used in _lengths(forest).items()}
    if traits := forest.traits:
        arrays |= {name: getattr(traits, name) for name in ("laws", "bins", "examples")}
        arrays["values"] = traits.values[: forest.now.used * (traits.size + 1)]
        arrays["trait_witness"] = traits.witness
    saved = {name: as_numbers(array) for name, array in arrays.items()}
    return saved | {"capacity": np.array(forest.capacity), "theta": forest.tables.theta.copy()}


def restore(forest: Forest, state: State) -> Forest:
    forest = forest._replace(
        pins=records.PinRecord.many(len(state["pins"]) // records.PinRecord.dtype.itemsize),
        **_node_arrays(forest.layout, forest.groups, forest.traits, int(state["capacity"])),
    )
    for name in _SAVED:
        from_numbers(state[name], getattr(forest, name))
    if forest.traits:
        bins = records.BinRecord.many(len(state["bins"]) // records.BinRecord.dtype.itemsize)
        forest = forest._replace(traits=forest.traits._replace(bins=bins))
        for name in ("laws", "bins", "examples", "values"):
            from_numbers(state[name], getattr(forest.traits, name))
        from_numbers(state["trait_witness"], forest.traits.witness)
    return forest
