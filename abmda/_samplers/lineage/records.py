"""The records and arrays of the lineage sampler.

The forest has a *node* for each agent at each time. A node is *pinned* if an observation demands
it, and *held* if it or a descendant is pinned; the held nodes are the *spine*, and the rest are
*free*. A node without a parent is a *root* if it was injected, and otherwise an *orphan*.

A record's `first_x` starts a run of x that ends at the next record's `first_x`, so such arrays
have one spare record at the end.
"""

from typing import Any, NamedTuple

import numpy as np

from abmda._problem.arrays import Kinds, Tables, Tape
from abmda._problem.joint import Joint

NONE, ROOT, ORPHAN = -1, -2, -3
# A bit for each move. Tests switch each off, to show what it is for.
PLANT, REPLANT, REGROW, EXCHANGE, REPIN, DETACH, EXTEND, DISPLACE, SHIFT, CROSS = (
    2**i for i in range(10)
)
REDRAW, PASS_DOWN = 2**10, 2**11  # of traits. The second is a part of most moves
ALL_MOVES = 2**12 - 1
EXAMPLES = 32  # of the traits, over which each program's π is averaged
REMEMBERED = 4096  # rows of the tables, for agents whose π depends on their traits
Records = Any  # a numpy array, mostly of the records below; in a kernel, a reference to one


def _record(**names_by_kind: str) -> np.dtype[Any]:
    fields = [(name, kind) for kind, names in names_by_kind.items() for name in names.split()]
    return np.dtype(
        (np.record, np.dtype(fields, align=True))
    )  # fields are attributes in Python too


def one(dtype: np.dtype[Any]) -> Records:
    """A single record of zeros."""
    return np.zeros(1, dtype)[0]


# What never changes.
STATE = _record(int32="first_slot first_membership first_origin first_successor")
# `earlier` of the action's results are in the same state, and `alike` from this one on.
RESULT = _record(int32="state", int16="earlier alike")
SLOT = _record(int32="feature own_weight")
INPUT = _record(int32="cap width stride")
MEMBERSHIP = _record(int32="feature weight")
# States that are moved together: see windows.py. Its sites are those of the last group.
WINDOW = _record(int32="first_state first_site")
LINK = _record(
    int32="factor action"
)  # the factor counts that action in a cell, or NONE: all agents

# What a walker changes.
CELL = _record(float32="h", int32="crowd")
# Few cells are occupied, so only those have a crowd; the others share crowd 0, which stays empty.
CROWD = _record(int32="occupancy node")
FEATURE = _record(int32="value audience")  # the audience is the acting agents that read it
FACTOR = _record(
    float64="guide",  # the typical ratio of weights when n grows by one
    int64="sum_of_n",
    int32="n low high pins most_pins first_pin first_term first_member sites of_events group",
)
# `injection` is its place in Trajectory.injected. Planting is in proportion to `mass`.
# `kind` is that of its chance, or NONE.
SITE = _record(float64="mass mass_before", int32="cell factor injection kind")
# The roots of one injection of a fixed number are a group. The last group has all the other roots.
GROUP = _record(float64="mass", int32="first_site first_root roots free_roots")
NODE = _record(
    int32="cell t state action parent child next_sibling previous_sibling next_in_cell "
    "previous_in_cell held pin site in_spine in_tops rising"  # held = its pins + its held children
)
LISTED = _record(int32="node state")  # in the lists of roots, of orphans and of the spine
PIN = _record(int32="node factor next")
# One agent of a piece: `parent` is an earlier entry. One that does not `arrive` only acts anew.
ENTRY = _record(int32="node cell t state action parent site arrives")
WAY = _record(float64="weight", int32="kind target")

# `lowest` and `highest` bound the states of the orphans that may move. `invalid` is how many of the
# move's violations are agents whose probabilities are not valid.
NOW = _record(
    float64="ratio log_ratio",  # the weight of the move so far is ratio * exp(log_ratio)
    int64="violations violations_before invalid nodes used vacant crowds vacant_crowd lowest "
    "highest spine orphans old new ways work rounds_done infeasible_rounds infeasible_work",
)
# `opening` is the chance that a step of the worms tries to detach. `tight` counts the tight lines.
# With traits, `anew` is the chance that a subtree acts anew, and each root has so many `redraws`.
TUNING = _record(
    float64="epsilon delta log_delta opening free_share anew redraws",
    int64="worm_steps window_steps passes shifts rounds patience tight",
)
# What happened since the last tuning. A round is `whole` if it ends with no orphan. A step of the
# worms in a window counts for the window's share of the states, in `worm_steps` and in those with
# no orphan, `closed_steps`. Each of the `orphan_steps` counts in full.
LOG = _record(
    float64="log_closing worm_steps closed_steps",
    int64="rounds whole_rounds violated_rounds nodes spine orphan_steps closings "
    "work worm_work free_work",
)
# `restart_work` is what is left for searches from nothing. `sweeps` and `lost` count from
# the last tuning.
PROGRESS = _record(int64="filled eager restart_work sweeps lost lost_in_sweep")
# `nearest` is the fewest orphans and violations so far, which it had at these `rounds` and `work`.
SEARCH = _record(int64="going stalls nearest rounds work cooled")

# The law of a trait at injection: a term's `program`, or with -1 the one `value`. `step` is the
# reach of a random walk on it. A bin has a `density`, and the mass that lies `before` it.
LAW = _record(float64="value step", int32="program is_whole first_bin")
BIN = _record(float64="low before density")
# Of the move in hand. The `guest` is to be seated below the first head, and two more nodes may
# become an orphan and a root. Held nodes act anew below heads whose time is `anew_from` or later.
# `suspect` is the cell of the last agent whose probabilities were not valid.
TRAITS_NOW = _record(int64="trail guest guest_state orphaned rooted anew_from suspect")


class ForestLayout(NamedTuple):
    """The problem, rearranged so that a move touches little memory."""

    steps: int
    state_count: int
    action_count: int
    feature_count: int
    slot_count: int
    program_count: int
    observation_count: int  # the observations' factors come first, and then the injections'
    factor_count: int
    group_count: int
    row_count: int
    window_count: int
    margin: int  # states
    program_stride: int  # 0 if no timestep depends on t
    fermionic: int
    moves: int  # the bits of the moves that are in use
    states: Records
    first_result: Records  # [state * action_count + action]
    results: Records
    slots: Records
    inputs: Records  # [program * slot_count + slot]
    memberships: Records
    origins: Records  # the distinct states that can yield a state
    successors: Records  # and those that it can yield
    programs: Records  # [t * program_stride + state]
    first_row: Records
    possible: Records  # [program * action_count + action]
    examples: Records  # a cell for each program, or NONE
    feature_cap: Records
    first_reader: Records
    readers: Records
    windows: Records
    # A bit for each cell: has it links of agents, links of events, sites?
    agents_observed: Records
    events_observed: Records
    injected_into: Records
    first_link: Records
    links: Records
    members: Records  # the distinct cells of each observation
    term_kinds: Records
    first_cell_site: Records
    cell_sites: Records
    tape: Tape
    kinds: Kinds
    joint_count: int  # of the readings that depend on several factors
    joint: Joint


class ForestTraits(NamedTuple):
    """What a forest needs if its agents have traits: see values.py, starts.py and rows.py."""

    size: int  # how many traits
    first_input: int  # the place of the first trait in `tables.inputs`
    reads: Records  # [program, trait]
    reads_any: Records
    rules: Records  # [result * size + trait]
    shortcuts: Records  # as in `Traits`, and flat
    law_of: Records  # [state * size + trait]
    laws: Records
    bins: Records
    examples: Records  # [(program * EXAMPLES + example) * size + trait]
    remembered_rows: Records  # the shared row that each remembered one refines, or NONE
    remembered: Records  # and the values that it is for
    now: Records
    values: Records  # [holder * (size + 1) + trait]
    first_entry: int  # this and the next three are holders
    first_trail: int
    scratch: int
    spare: int
    trail: Records  # nodes
    vacancies: Records  # [seat]: the state of each that is still to be filled, or NONE
    suspect: Records  # its inputs
    witness: Records  # a suspect's cell, or NONE, and its inputs, in a move that had a real chance
    listed: int  # agents to be loaded, in the flat arrays of an `Agents`
    listed_links: Records
    listed_values: Records


class Forest(NamedTuple):
    """One walker's state. Kernels take a reference to it, named `f`."""

    layout: ForestLayout
    capacity: int  # nodes
    now: Records
    tuning: Records
    log: Records
    stream: Records
    # θ, and flat views of its tables.
    tables: Tables
    probability: Records
    log_probability: Records
    soft_probability: Records  # with δ for a zero, if the action is ever possible
    typical: Records  # [program * action_count + action]: the π that the messages assume
    witness: Records  # a time, or NONE, and its occupancy in a move that invalid probabilities cut
    # The counts.
    cells: Records
    alpha: Records  # [cell]
    crowds: Records
    features: Records  # [t * feature_count + feature]
    events: Records  # [crowd * action_count + action]
    injected: Records
    factors: Records
    # The nodes, and lists of them.
    nodes: Records
    pins: Records
    sites: Records
    groups: Records
    roots: Records
    orphans: Records
    spine: Records
    # Scratch.
    old: Records  # the piece that a move takes out
    new: Records  # and the piece that it puts in
    ways: Records
    gathered: Records
    kept: Records  # the states of the held children that an action must seat
    weights: Records  # [action]
    traits: Any  # ForestTraits or None
