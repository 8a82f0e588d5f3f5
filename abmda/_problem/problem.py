"""`Problem`: the one description of the posterior that every sampler and filter works from.

Up to a constant, the density of a trajectory and θ is the product of

- θ's prior, where θ keeps the timestep's probabilities valid;
- for each injection factor, P(n) and the multinomial chance of its n agents' sites;
- for each cell before the last time, the multinomial chance of its agents' actions;
- for each brood and step, the Poisson chance of its number of young;
- each observation factor, and each reading that joins several of them (`joint.py`);

and zero unless the trajectory is continuous and, if asked, Fermionic. With traits, each agent has
its own chance of its action, and each injected one the density of its values (`traits.py`).
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from abmda._jit import Floats, Ints
from abmda._model.axes import Axes
from abmda._model.derived import Derived
from abmda._model.distributions import Distribution
from abmda._model.entries import Entry
from abmda._model.vectors import as_shares
from abmda._problem.arrays import Births, Dynamics, Factors, Kinds, Sums, Tables, Tape, Trajectory
from abmda._problem.hierarchy import Conditional
from abmda._problem.joint import Joint, JointProgram, joint_of
from abmda._problem.simulators.runner import Runner
from abmda._problem.sums import count_occupancy, summed
from abmda._problem.tables import new_tables
from abmda._problem.traits import Traits
from abmda._tracing.inequality import Inequality


class PlainPython(Protocol):
    """The author's own functions, to hold the tape against. `authority.py` implements it."""

    def at_visit(self, theta: Floats, occupancy: Ints, first_time: int = 0) -> list[str]: ...

    def along(self, theta: Floats, trajectory: Trajectory) -> list[str]: ...


class Parameter(NamedTuple):
    """A free parameter. Its bounds, which may be infinite, hold all the θ that are allowed."""

    name: str
    prior: Distribution | Conditional
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Problem:
    axes: Axes
    steps: int
    fermionic: bool
    tape: Tape
    dynamics: Dynamics
    births: Births
    kinds: Kinds
    injections: Factors
    observations: Factors
    # [program][action]: what its slots must satisfy for the action to be possible, for some θ.
    supports: tuple[tuple[tuple[Inequality, ...], ...], ...]
    birth_supports: Mapping[int, tuple[Inequality, ...]]  # likewise, by a brood's program
    parameters: tuple[Parameter, ...]  # θ, in order
    fixed_parameters: Mapping[str, float]
    statistic_names: tuple[str, ...]
    statistics: Sums
    injection_entries: tuple[Entry, ...]
    observation_entries: tuple[Entry, ...]
    exactly: int  # the program of `n == data[0]`, for kinds made after compiling
    poisson: int  # the program of `n ~ Poisson(data[0])`, likewise
    traits: Traits | None = None
    authority: PlainPython | None = None  # None in any other process
    joint_programs: Mapping[int, JointProgram] = field(default_factory=dict)  # by entry
    derived: Derived = field(default_factory=lambda: Derived({}))
    # For an `abmda.Simulator`. Its measures are the occupancy, and `dynamics` is a stand-in's.
    simulator: Runner | None = None

    @property
    def is_real(self) -> bool:
        """Is the occupancy of real numbers, and not of counts?"""
        return self.simulator is not None and self.simulator.is_real

    @property
    def sum_type(self) -> type[np.int64]:
        return np.float64 if self.is_real else np.int64  # type: ignore[return-value]

    @property
    def injected_size(self) -> int:
        return self.simulator.words(self.steps) if self.simulator else len(self.sites)

    @property
    def states(self) -> int:
        return self.axes.size

    @property
    def actions(self) -> int:
        return len(self.axes.actions)

    @property
    def acts(self) -> int:
        """The columns of events that are actions. Any others are births."""
        return self.axes.acts

    @property
    def has_births(self) -> bool:
        return len(self.births.heir) > 0

    @property
    def features(self) -> int:
        return len(self.dynamics.feature_cap)

    @property
    def sites(self) -> Ints:
        """The cell of each entry of `Trajectory.injected`."""
        return self.injections.sums.member

    @cached_property
    def joint(self) -> Joint:
        return self.joint_among(self.observations)

    def joint_among(self, observations: Factors) -> Joint:
        return joint_of(self.axes, self.observation_entries, self.joint_programs, observations)

    def tables(self, theta: Floats) -> Tables:
        tables = new_tables(self.tape, self.dynamics, self.kinds, theta)
        if not self.joint_programs:
            return tables
        columns = max(each.data.shape[1] for each in self.joint_programs.values())
        labels = max(len(each.split.labels) for each in self.observation_entries if each.split)
        return tables._replace(inputs=np.zeros(len(tables.inputs) + labels + columns))

    def named(self, theta: Floats) -> dict[str, float]:
        """Every parameter's value, fixed or free."""
        free = zip(self.parameters, theta, strict=True)
        return {**self.fixed_parameters, **{each.name: float(value) for each, value in free}}

    def reported(self, theta: Floats) -> Floats:
        """One θ, or one in each row, with a Dirichlet's weights made into its shares."""
        return as_shares([each.name for each in self.parameters], theta)

    def empty_trajectory(self) -> Trajectory:
        events = np.zeros((self.steps, self.states, self.actions), np.int32)
        return Trajectory(events, np.zeros(self.injected_size, np.int32))

    def occupancy(self, trajectory: Trajectory) -> Ints:
        """int32 [T + 1, S]: the agents that arrive in each cell, by an action or an injection."""
        if self.simulator:
            return self.simulator.measures(trajectory)
        return count_occupancy(self.dynamics, self.sites, trajectory.events, trajectory.injected)

    def totals(self, sums: Sums, trajectory: Trajectory) -> Ints:
        return summed(sums, self.occupancy(trajectory), trajectory.events)

    def where(self, term: int) -> str:
        """The file and line of an observation's term."""
        entry = self.observation_entries[self.observations.term_entry[term]]
        return entry.where(self.observations.term_row[term])

    @cached_property
    def fingerprint(self) -> str:
        """A digest that changes when the posterior or the statistics do."""
        priors = [(each.name, each.prior.describe()) for each in self.parameters]
        names = (self.axes.labels, self.axes.actions, self.statistic_names, priors)
        digest = hashlib.sha256(repr((names, self.steps, self.fermionic)).encode())
        factors = (self.injections, self.observations, *self.joint_programs.values())
        for array in _arrays((self.tape, self.dynamics, self.kinds, *factors, self.statistics)):
            digest.update(repr(array.shape).encode() + array.tobytes())
        for array in _arrays(self.births if self.has_births else ()):
            digest.update(array.tobytes())
        if traits := self.traits:
            for array in _arrays((traits.heredity, traits.law_of, traits.summed)):
                digest.update(array.tobytes())
            digest.update(repr((list(self.axes.traits), traits.laws)).encode())
        if self.simulator:
            digest.update(self.simulator.digest)
        return digest.hexdigest()


def _arrays(value: object) -> Iterator[np.ndarray]:
    if isinstance(value, tuple):
        for part in value:
            yield from _arrays(part)
    else:
        yield np.asarray(value)
