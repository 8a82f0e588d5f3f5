"""The traits of a Problem, and the agents that carry them.

Counts do not say who has which value, so a trajectory with traits also lists its agents. Of K
traits, a program reads the k-th as `inputs[k - K]`: the inputs end with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints
from abmda._problem.arrays import Trajectory

KEPT = -1  # in place of a rule: the trait is passed on as it is
CELL, ACTION, PARENT, SEAT = range(4)


class Heredity(NamedTuple):
    """How timesteps read the traits, and how actions pass them on."""

    reads: Flags  # [program, trait]
    rule: Ints  # int32 [result, trait]: the program whose output is the result's value, or KEPT


class Law(NamedTuple):
    """Of one trait at injection, in some states."""

    trait: int
    state: int  # one of them
    program: int  # the term that scores the value as its first datum, or -1 if low == high
    low: float
    high: float
    is_whole: bool
    reads_parameters: bool


@dataclass(frozen=True, eq=False)
class Traits:
    heredity: Heredity
    # [program, 3]: a rule that is just one trait * scale + shift, as those three. Others have -1.
    shortcuts: Floats
    laws: tuple[Law, ...]
    law_of: Ints  # int32 [S, trait]
    is_whole: Flags  # [trait]
    low: Floats  # [trait]: no agent ever has less
    high: Floats
    summed: Ints  # [statistic]: the trait that it adds up, or -1 if it counts

    @property
    def size(self) -> int:
        return len(self.is_whole)


class Agents(NamedTuple):
    """A row for each agent at each time, in order of time.

    An agent's *seat* is its place among the results of its parent's action. One that was injected
    has parent -1, and its seat is its place in `Trajectory.injected`. At the last time the action
    is -1.
    """

    links: Ints  # int32 [row, 4]: CELL, ACTION, PARENT and SEAT
    values: Floats  # [row, trait]. One that an effect left undefined is infinite

    def packed(self) -> Floats:
        """Flat, and still readable with zeros added at the end."""
        return np.append(len(self.links), np.hstack(self))

    @classmethod
    def unpacked(cls, numbers: Floats, traits: int) -> "Agents":
        size = 1 + int(numbers[0] if len(numbers) else 0) * (4 + traits)
        rows = np.pad(numbers[:size], (0, max(size - len(numbers), 0)))[1:].reshape(-1, 4 + traits)
        return cls(rows[:, :4].astype(np.int32), rows[:, 4:].copy())

    def at(self, t: int, states: int) -> Floats:
        """[agent, 1 + trait]: the state and the values of those at time t."""
        now = self.links[:, CELL] // states == t
        return np.column_stack([self.links[now, CELL] % states, self.values[now]])


class TrajectoryWithAgents(Trajectory):
    agents: Agents


def with_agents(trajectory: Trajectory, agents: Agents) -> Trajectory:
    whole = TrajectoryWithAgents(*trajectory)
    whole.agents = agents
    return whole


def agents_of(trajectory: Trajectory) -> Agents | None:
    return trajectory.agents if isinstance(trajectory, TrajectoryWithAgents) else None


def padded(lists: Sequence[np.ndarray], filler: Any = np.nan) -> np.ndarray:
    """Arrays whose lengths differ, as one with a further axis."""
    shape = (len(lists), max(map(len, lists)), *lists[0].shape[1:])
    found = np.full(shape, filler, np.result_type(*{each.dtype for each in lists}))
    for row, each in zip(found, lists, strict=True):
        row[: len(each)] = each
    return found
