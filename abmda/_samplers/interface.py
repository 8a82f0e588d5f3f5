"""What a sampler of trajectories offers to the chain that drives it."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory

State = Mapping[str, np.ndarray]
"""All that is needed to go on exactly as if never stopped, as plain numeric arrays."""


class Walker(Protocol):
    """One chain's trajectory given θ, with its own random stream and tuning.

    No method reads the clock. Each returns within about a second, so that Ctrl-C is heard.
    """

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

    def tune(self) -> None:
        """In warm-up only: adapt to the sweeps since the last call, and refresh the guides."""

    def trajectory(self) -> Trajectory:
        """The current trajectory. The arrays may be views that the next sweep changes."""

    def occupancy(self) -> Ints:
        """int32 [T + 1, S], likewise."""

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

    def walker(self, theta: Floats, rng: np.random.Generator) -> Walker:
        """A new walker, which has no start yet. `rng` only seeds it."""
