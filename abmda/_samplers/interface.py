"""What a sampler of trajectories offers to the chain that drives it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._samplers.states import State as State
from abmda._samplers.switches import Switches
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.tries import Tries


class Walker(Protocol):
    """One chain's trajectory given θ, with its own random stream and tuning.

    No method reads the clock. Each returns within about a second, so that Ctrl-C is heard.
    """

    @property
    def work_done(self) -> int:
        """So far, in the unit of `work`, which is about a nanosecond. It is not state."""

    def find_start(self) -> bool:
        """Do some of the search for a feasible trajectory. True once it is found.

        Raises SearchError when its own search has failed; `load` may then give it a start.
        """

    def load(self, trajectory: Trajectory) -> None:
        """Stand at a continuous trajectory. If that misses observations, `find_start` mends it."""

    def advance(self) -> bool:
        """Do some of one sweep: a tuned number of feasible steps. True once it is complete.

        A sweep leaves P(trajectory | θ, observations) invariant. The methods below are called only
        between sweeps, when the trajectory is feasible.
        """

    def set_theta(self, theta: Floats) -> None:
        """Change the target's θ cheaply. The guides stay as they are."""

    def densities(self, prior: ThetaPrior, rng: np.random.Generator) -> Sequence[ThetaDensity]:
        """On which θ moves after each sweep, in turn. It is asked once, before it has a start."""

    def tune(self) -> None:
        """In warm-up only: adapt to the sweeps since the last call, and refresh the guides."""

    def tuning(self) -> State:
        """What a walker of this class could `adopt` on a problem of about the same size, if any."""

    def adopt(self, tuned: State) -> None:
        """Take another walker's `tuning`, before there is a start."""

    def trajectory(self) -> Trajectory:
        """The current trajectory. The arrays may be views that the next sweep changes.

        A checkpoint asks within a sweep too, and then it need not be feasible.
        """

    def occupancy(self) -> Ints:
        """The current trajectory's, as int32 [T + 1, S]. It too may be a view."""

    def tries(self) -> Tries:
        """What each move has tried and accepted since the walker was made. It is not state."""

    def is_cut_short(self) -> bool:
        """Has the posterior, since the last tuning, pressed on a cap that cannot be raised?"""

    def warnings(self) -> list[str]:
        """What the user must know, such as a bound that the chain pressed on."""

    def state(self) -> State:
        """May be called at any point, within a sweep or a search too."""

    def restore(self, state: State) -> None: ...


class Sampler(Protocol):
    """What all chains on one problem share. It is made once, from the Problem, and is picklable.

    Making one for a problem that it cannot sample raises InputError.
    """

    name: str
    starts_by_solver: bool = False  # the integer program is surer than its walkers' own search
    finds_own_start: bool = False  # and its θ too, so that no other way of starting is of use
    draws_afresh: bool = False  # given θ, a sweep is an independent draw
    has_slow_cells: bool = False  # single cells may mix far more slowly than any total shows
    switches: Switches = Switches()  # which a run sets, before it makes any walker

    def warnings(self) -> list[str]:
        """What a run must tell its user of how the sampler was set up."""
        return self.switches.warnings(self.name)

    def compile_ahead(self) -> None:
        """Begin the longest compilation, so that other chains' processes go on to the rest."""
        return

    def suit_theta(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """For a walker that must search for a start: from a first θ, one that makes it easier."""
        return theta

    def pooled(self, states: Sequence[State]) -> list[State]:
        """The states of chains that have warmed up, after they have shared what they learned."""
        return list(states)

    def walker(self, theta: Floats, rng: np.random.Generator) -> Walker:
        """A new walker, which has no start yet. `rng` only seeds it."""
