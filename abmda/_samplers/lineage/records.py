"""The records and arrays of the lineage sampler.

The forest has a *node* for each agent at each time. A node is *pinned* if an observation demands
it, and *held* if it or a descendant is pinned; the held nodes are the *spine*, and the rest are
*free*. A node without a parent is a *root* if it was injected, and otherwise an *orphan*.

A record's `first_x` starts a run of x that ends at the next record's `first_x`, so such arrays
have one spare record at the end.
"""

from typing import NamedTuple

from abmda._jit import Flags, Floats, Ints
from abmda._jit.records import Float32, Float64, Int16, Int32, Int64, Records, Struct
from abmda._problem.arrays import Kinds, Tables, Tape
from abmda._problem.joint import Joint
from abmda._samplers.tries import TriesRecord

NONE, ROOT, ORPHAN = -1, -2, -3
MOVE_NAMES: list[str] = []


def _new_move(name: str) -> int:
    """The bit that switches the move on. Its name is a row of `switches.MOVES`."""
    MOVE_NAMES.append(name)
    return 1 << (len(MOVE_NAMES) - 1)


PLANT = _new_move("plant")
REPLANT = _new_move("replant")
REGROW = _new_move("regrow")
EXCHANGE = _new_move("exchange")
REPIN = _new_move("repin")
DETACH = _new_move("detach")
EXTEND = _new_move("extend")
DISPLACE = _new_move("displace")
SHIFT = _new_move("shift")
CROSS = _new_move("cross")
REDRAW = _new_move("redraw")
SPLICE = _new_move("splice")
RELAY = _new_move("relay")
PASS_DOWN = 2 ** len(MOVE_NAMES)  # with traits, a part of most moves
ALL_MOVES = 2 * PASS_DOWN - 1
EXAMPLES = 32  # of the traits, over which each program's π is averaged
REMEMBERED = 4096  # rows of the tables, for agents whose π depends on their traits


class StateRecord(Struct):
    first_slot: Int32
    first_membership: Int32
    first_origin: Int32
    first_successor: Int32


class ResultRecord(Struct):
    state: Int32
    earlier: Int16  # of the action's results that are in the same state
    alike: Int16  # of those results, from this one on


class SlotRecord(Struct):
    feature: Int32
    own_weight: Int32  # how much the reading agent itself adds to it


class InputRecord(Struct):
    cap: Int32
    width: Int32
    stride: Int32


class MembershipRecord(Struct):
    feature: Int32
    weight: Int32


class WindowRecord(Struct):
    """States that are moved together: see windows.py."""

    first_state: Int32
    first_site: Int32  # among those of the last group


class LinkRecord(Struct):
    factor: Int32
    action: Int32  # that the factor counts in a cell, or NONE for all agents


class CellRecord(Struct):
    h: Float32
    crowd: Int32  # few cells are occupied; the others share crowd 0, which stays empty


class CrowdRecord(Struct):
    occupancy: Int32
    node: Int32


class FeatureRecord(Struct):
    value: Int32
    audience: Int32  # the acting agents that read it


class FactorRecord(Struct):
    guide: Float64  # the typical ratio of weights when n grows by one
    sum_of_n: Int64
    n: Int32
    low: Int32
    high: Int32
    pins: Int32
    most_pins: Int32
    first_pin: Int32
    first_term: Int32
    first_member: Int32
    sites: Int32
    of_events: Int32
    group: Int32


class SiteRecord(Struct):
    mass: Float64  # planting is in proportion to it
    mass_before: Float64
    cell: Int32
    factor: Int32
    injection: Int32  # its place in Trajectory.injected
    kind: Int32  # of its chance, or NONE


class GroupRecord(Struct):
    """The roots of one injection of a fixed number. The last group has all the other roots."""

    mass: Float64
    first_site: Int32
    first_root: Int32
    roots: Int32
    free_roots: Int32


class NodeRecord(Struct):
    cell: Int32
    t: Int32
    state: Int32
    action: Int32
    parent: Int32
    child: Int32
    next_sibling: Int32
    previous_sibling: Int32
    next_in_cell: Int32
    previous_in_cell: Int32
    held: Int32  # its pins and its held children
    pin: Int32
    site: Int32
    in_spine: Int32  # its place in that list
    in_tops: Int32  # and in the list of roots or of orphans
    rising: Int32


class ListedRecord(Struct):
    """In the lists of roots, of orphans and of the spine."""

    node: Int32
    state: Int32


class PinRecord(Struct):
    node: Int32
    factor: Int32
    next: Int32


class EntryRecord(Struct):
    """One agent of a piece."""

    node: Int32
    cell: Int32
    t: Int32
    state: Int32
    action: Int32
    parent: Int32  # an earlier entry
    site: Int32
    arrives: Int32  # if not, it only acts anew


class WayRecord(Struct):
    weight: Float64
    kind: Int32
    target: Int32


class NowRecord(Struct):
    ratio: Float64  # the weight of the move so far is ratio * exp(log_ratio)
    log_ratio: Float64
    violations: Int64
    violations_before: Int64
    invalid: Int64  # of the move's violations, those of probabilities that are not valid
    nodes: Int64
    used: Int64
    vacant: Int64
    crowds: Int64
    vacant_crowd: Int64
    lowest: Int64  # this and the next bound the states of the orphans that may move
    highest: Int64
    spine: Int64
    orphans: Int64
    old: Int64
    new: Int64
    ways: Int64
    move: Int64  # its place in MOVE_NAMES
    work: Int64
    rounds_done: Int64
    infeasible_rounds: Int64
    infeasible_work: Int64


class TuningRecord(Struct):
    epsilon: Float64
    delta: Float64
    log_delta: Float64
    opening: Float64  # the chance that a step of the worms tries to detach
    free_share: Float64
    anew: Float64  # with traits, the chance that a subtree acts anew
    redraws: Float64  # in a round, for each root
    splices: Float64  # in a round, for each held node
    relays: Float64  # in a round, for each held node
    worm_steps: Int64
    window_steps: Int64
    passes: Int64
    shifts: Int64
    rounds: Int64
    patience: Int64
    tight: Int64  # how many lines are


class LogRecord(Struct):
    """What happened since the last tuning."""

    log_closing: Float64
    worm_steps: Float64  # one in a window counts for the window's share of the states
    closed_steps: Float64  # the worms' steps that had no orphan
    rounds: Int64
    whole_rounds: Int64  # that end with no orphan
    violated_rounds: Int64
    nodes: Int64
    spine: Int64
    orphan_steps: Int64  # each counts in full
    closings: Int64
    work: Int64
    worm_work: Int64
    free_work: Int64


class ProgressRecord(Struct):
    is_filled: Int64
    eager: Int64
    restart_work: Int64  # what is left for searches from nothing
    sweeps: Int64  # since the last tuning, like the next
    lost: Int64
    lost_in_sweep: Int64


class SearchRecord(Struct):
    going: Int64
    stalls: Int64
    nearest: Int64  # the fewest orphans and violations so far, which it had at the next two
    rounds: Int64
    work: Int64
    cooled: Int64


class LawRecord(Struct):
    """The law of one trait of an injected agent."""

    value: Float64  # the only one, if the program is -1
    step: Float64  # the reach of a random walk on it
    program: Int32
    is_whole: Int32
    first_bin: Int32


class BinRecord(Struct):
    low: Float64
    before: Float64  # the mass that lies before it
    density: Float64


class TraitsNowRecord(Struct):
    """What the move in hand has done to the traits."""

    trail: Int64
    guest: Int64  # it is to be seated below the first head
    guest_state: Int64
    orphaned: Int64  # a node that is to become an orphan
    rooted: Int64  # and one that is to become a root
    anew_from: Int64  # held nodes act anew below heads of this time or later
    suspect: Int64  # the cell of the last agent whose probabilities were not valid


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
    states: Records[StateRecord]
    first_result: Ints  # [state * action_count + action]
    results: Records[ResultRecord]
    slots: Records[SlotRecord]
    inputs: Records[InputRecord]  # [program * slot_count + slot]
    memberships: Records[MembershipRecord]
    origins: Ints  # the distinct states that can yield a state
    successors: Ints  # and those that it can yield
    programs: Ints  # [t * program_stride + state]
    first_row: Ints
    possible: Floats  # [program * action_count + action]
    examples: Ints  # a cell for each program, or NONE
    feature_cap: Ints
    first_reader: Ints
    readers: Ints
    windows: Records[WindowRecord]
    # A bit for each cell: has it links of agents, links of events, sites?
    agents_observed: Ints
    events_observed: Ints
    injected_into: Ints
    first_link: Ints
    links: Records[LinkRecord]
    members: Ints  # the distinct cells of each observation
    term_kinds: Ints
    first_cell_site: Ints
    cell_sites: Ints
    tape: Tape
    kinds: Kinds
    joint_count: int  # of the readings that depend on several factors
    joint: Joint


class ForestTraits(NamedTuple):
    """What a forest needs if its agents have traits: see values.py, starts.py and rows.py."""

    size: int  # how many traits
    first_input: int  # the place of the first trait in `tables.inputs`
    reads: Flags  # [program, trait]
    reads_any: Flags
    rules: Ints  # [result * size + trait]
    shortcuts: Floats  # as in `Traits`, and flat
    law_of: Ints  # [state * size + trait]
    laws: Records[LawRecord]
    bins: Records[BinRecord]
    examples: Floats  # [(program * EXAMPLES + example) * size + trait]
    remembered_rows: Ints  # the shared row that each remembered one refines, or NONE
    remembered: Floats  # and the values that it is for
    now: TraitsNowRecord
    values: Floats  # [holder * (size + 1) + trait]
    first_entry: int  # this and the next three are holders
    first_trail: int
    scratch: int
    spare: int
    trail: Ints  # nodes
    vacancies: Ints  # [seat]: the state of each that is still to be filled, or NONE
    suspect: Floats  # its inputs
    witness: Floats  # a suspect's cell, or NONE, and its inputs, in a move that had a real chance
    listed: int  # agents to be loaded, in the flat arrays of an `Agents`
    listed_links: Ints
    listed_values: Floats


class Forest(NamedTuple):
    """One walker's state. Kernels take a reference to it, named `f`."""

    layout: ForestLayout
    capacity: int  # nodes
    now: NowRecord
    tuning: TuningRecord
    log: LogRecord
    tries: Records[TriesRecord]  # of each move; it is not state
    stream: Ints
    # θ, and flat views of its tables.
    tables: Tables
    probability: Floats
    log_probability: Floats
    soft_probability: Floats  # with δ for a zero, if the action is ever possible
    typical: Floats  # [program * action_count + action]: the π that the messages assume
    witness: Ints  # a time, or NONE, and its occupancy in a move that invalid probabilities cut
    # The counts.
    cells: Records[CellRecord]
    alpha: Floats  # [cell]
    crowds: Records[CrowdRecord]
    features: Records[FeatureRecord]  # [t * feature_count + feature]
    events: Ints  # [crowd * action_count + action]
    injected: Ints
    factors: Records[FactorRecord]
    # The nodes, and lists of them.
    nodes: Records[NodeRecord]
    pins: Records[PinRecord]
    sites: Records[SiteRecord]
    groups: Records[GroupRecord]
    roots: Records[ListedRecord]
    orphans: Records[ListedRecord]
    spine: Records[ListedRecord]
    # Scratch.
    old: Records[EntryRecord]  # the piece that a move takes out
    new: Records[EntryRecord]  # and the piece that it puts in
    ways: Records[WayRecord]
    gathered: Ints
    kept: Ints  # the states of the held children that an action must seat
    weights: Floats  # [action]
    traits: ForestTraits  # or None, and then no kernel that reads it is compiled
