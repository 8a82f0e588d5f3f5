"""All that one chain's kernels read and write. Plain numbers are scratch: see `reference`."""

from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, dataclass_transform

import numpy as np

from abmda._jit import Flags, Floats, Ints
from abmda._jit.records import Records
from abmda._problem.arrays import Births, Dynamics, Kinds, Tables, Tape
from abmda._problem.problem import Problem
from abmda._samplers.basis.network import FlowNetwork, Moves
from abmda._samplers.tries import TriesRecord

LONGEST_ROUTE = 2000  # steps of one compound move
MOVE_NAMES = ("informed-step", "route", "crowd-route", "long-step")
INFORMED_STEP, ROUTE, CROWD_ROUTE, LONG_STEP = range(len(MOVE_NAMES))

if TYPE_CHECKING:

    @dataclass_transform()
    class Mutable:
        """A named tuple whose numbers kernels assign to, through a reference."""

else:
    Mutable = NamedTuple


class Guides(NamedTuple):
    """What steers the proposals. Remaking it never changes the posterior."""

    slope: Floats  # [count]: log π̃ of an event, and the log chance of a site
    message: Floats  # [port]: the weight of a new agent's past (in), or of its future (out)
    mean: Floats  # float32 [count]: its recent values in warm-up
    curvature: Floats  # float32 [count]: minus its log factor's second difference at the mean


class Edit(Mutable):
    """A change of the counts that may yet be undone, and what it does to the density."""

    change: Ints  # [count]
    is_touched: Flags
    touched: Ints
    is_rescored: Flags  # [node]
    rescored: Ints
    old_correction: Floats  # for each of `rescored`
    old_barred: Ints
    touches: int = 0
    rescores: int = 0
    log_approximation: float = 0.0
    log_correction: float = 0.0
    outside: int = 0  # the change in the counts' distance from their bounds
    barred: int = 0  # and in the number of agents whose action has probability zero
    invalid: int = 0  # agents whose timestep gave no valid probabilities
    invalid_node: int = 0


class Route(Mutable):
    """A compound move as it is built: the loose ends that wait, and the steps taken."""

    loose: Ints  # [port]: the change in its edges that its node has yet to answer
    waiting: Ints  # [end, (port, the edge that it came by)]
    step: Ints  # [step, Step]
    chance: Floats  # [step]
    weight: Floats  # of each edge of one port
    first: int = 0  # of `waiting`
    last: int = 0
    steps: int = 0


class Counter(IntEnum):
    """What a chain has done since it was last tuned. Work is in steps of a compound move."""

    ROUTE_WORK = 0
    CROWD_MOVES = 1
    CROWD_ACCEPTED = 2
    INFORMED_WORK = 3
    INFORMED_STEPS = 4
    FEASIBLE_STEPS = 5
    ACCEPTED_STEPS = 6  # of the routes for one agent
    ACCEPTED_SQUARES = 7


class Walk(NamedTuple):
    network: FlowNetwork
    moves: Moves
    guides: Guides
    edit: Edit
    route: Route
    tape: Tape
    dynamics: Dynamics
    births: Births
    kinds: Kinds
    tables: Tables
    stream: Ints
    counters: Ints
    tries: Records[TriesRecord]  # of each move
    witness: Ints  # a time, or -1, and its occupancy in a move that invalid probabilities cut
    counts: Ints  # int32: the network's, and then the features
    features: Ints  # [T, F]: a view of the end of `counts`
    occupancy: Ints  # [cell]: the counts that the features were last made from
    correction: Floats  # [node]: log π - log π̃, over a cell's agents or a brood's young
    barred: Ints  # [node]
    gain: Ints  # int64 [2 * column + (1 if down)]: the change in log P̃, in fixed point
    tree: Floats  # the sum tree of those proposals' weights
    scale: float = 0.0  # these three are as in `Tuning`
    usual_length: float = 0.0
    coldness: float = 0.0  # 1 / τ
    pull: float = 0.0  # in the search for a start: toward the counts that are out of bounds


def new_walk(
    problem: Problem, network: FlowNetwork, moves: Moves, theta: Floats, stream: Ints
) -> Walk:
    size, nodes, proposals = len(network.low), network.nodes, 2 * len(moves.free)
    counts = np.zeros(size + problem.steps * problem.features, np.int32)
    most_ends = int(np.diff(network.end_start).max(initial=1))

    def ints(*shape: int) -> Ints:
        return np.zeros(shape, np.int32)

    return Walk(
        network,
        moves,
        Guides(np.zeros(size), np.ones(2 * network.nodes), *np.zeros((2, size), np.float32)),
        Edit(
            change=ints(len(counts)),
            is_touched=np.zeros(len(counts), bool),
            touched=ints(len(counts)),
            is_rescored=np.zeros(nodes, bool),
            rescored=ints(nodes),
            old_correction=np.zeros(nodes),
            old_barred=ints(nodes),
        ),
        Route(
            loose=ints(2 * network.nodes),
            waiting=ints(LONGEST_ROUTE * most_ends, 2),
            step=ints(LONGEST_ROUTE, 5),
            chance=np.zeros(LONGEST_ROUTE),
            weight=np.zeros(np.diff(network.port_start).max()),
        ),
        problem.tape,
        problem.dynamics,
        problem.births,
        problem.kinds,
        problem.tables(theta),
        stream,
        counters=np.zeros(len(Counter), np.int64),
        tries=TriesRecord.many(len(MOVE_NAMES)),
        witness=np.full(1 + problem.states, -1, np.int32),
        counts=counts,
        features=counts[size:].reshape(problem.steps, problem.features),
        occupancy=ints(network.cells),
        correction=np.zeros(nodes),
        barred=ints(nodes),
        gain=np.zeros(proposals, np.int64),
        tree=np.zeros(max(2 * proposals, 2)),
    )
