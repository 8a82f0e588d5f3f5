"""A scenario: the changes that are in force at each step of a forecast.

A *phase* is a run of steps under the same parameters, covariates and model. Each has a Problem,
so the ordinary simulator takes the steps. Agents are added, removed or moved between two steps.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._problem.agents import MOST_ROWS, draw_roots
from abmda._problem.limits import check_agents
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts
from abmda._running.storage.signature import Signature
from abmda._sequential.arrivals import Horizon
from abmda._sequential.future_readings import FutureReadings, NoForecastError
from abmda._sequential.methods.interface import Draws, each_list
from abmda._sequential.new_values import (
    Circumstances,
    NewCovariate,
    NewModel,
    NewParameter,
    compiled,
)
from abmda._sequential.windows.common_numbers import (
    CommonNumbers,
    Keys,
    binomial_quantiles,
    names_of,
    uniforms_of,
)
from abmda._sequential.windows.timeline import Timeline

_PROBED_FUTURES = 3
_ROUNDING = 1e-11


class ForecastPhase(NamedTuple):
    timeline: Timeline
    theta: Floats
    readings: list[FutureReadings]


class Transfer(NamedTuple):
    """Each agent in a state goes to that state's target with this chance."""

    chance: float
    is_selected: np.ndarray  # [S]
    target: Ints | None  # [S], or None to remove them

    def applied(self, draws: Draws, phase: ForecastPhase, keys: Keys) -> Draws:
        if draws.agents is not None:
            members = zip(draws.agents, keys, strict=True)
            return _with_agents(draws, [self._of_agents(*each) for each in members])
        before = draws.occupancy
        member, state = owners(before.indptr), before.indices
        chance = self.chance * self.is_selected[state]
        going = binomial_quantiles(uniforms_of(keys[member], state), before.data, chance)
        after = before - _counted(before.shape, member, state, going)
        if self.target is not None:
            after += _counted(before.shape, member, self.target[state], going)
        return draws._replace(occupancy=after)

    def _of_agents(self, agents: Floats, key: np.uint64) -> Floats:
        state = agents[:, 0].astype(np.int64)
        goes = self.is_selected[state] & (uniforms_of(agents[:, -1], key) < self.chance)
        if self.target is None:
            return agents[~goes]
        return np.column_stack([np.where(goes, self.target[state], state), agents[:, 1:]])


class Addition(NamedTuple):
    """So many agents in all, each of which falls at random on one of the states."""

    agents: int
    states: Ints

    def applied(self, draws: Draws, phase: ForecastPhase, keys: Keys) -> Draws:
        problem, before = phase.timeline.problem, draws.occupancy
        check_agents(problem.dynamics, np.array([int(before.sum(axis=1).max()) + self.agents]))
        if problem.traits and self.agents > MOST_ROWS:
            raise InputError(f"at most {MOST_ROWS:,} agents can have traits")
        chances, lists, rows = np.full(len(self.states), 1 / len(self.states)), [], []
        for i, key in enumerate(keys):
            rng = np.random.default_rng(key)
            counts = rng.multinomial(self.agents, chances)
            rows.append(
                (np.full(np.count_nonzero(counts), i), self.states[counts > 0], counts[counts > 0])
            )
            if draws.agents is not None:
                links, values = draw_roots(problem, self.states, counts, phase.theta[i], rng)
                new = np.column_stack([links[:, 0], values, names_of(np.arange(len(links)), key)])
                lists.append(np.vstack([draws.agents[i], new]))
        if draws.agents is not None:
            return _with_agents(draws, lists)
        added = _counted(before.shape, *map(np.concatenate, zip(*rows, strict=True)))
        return draws._replace(occupancy=before + added)


class Timed(NamedTuple):
    """A change that is in force in the steps that begin at `start` to `until` - 1."""

    place: str
    subject: str
    start: int
    until: int
    change: NewModel | NewParameter | NewCovariate | Transfer | Addition


def phase_of(problem: Problem, theta: Floats, horizon: Horizon, notes: list[str]) -> ForecastPhase:
    """What its readings assume is added to `notes`."""
    readings = []
    for entry in problem.observation_entries:
        try:
            readings.append(future := FutureReadings(problem, entry, horizon.start, horizon.end))
        except NoForecastError as why:
            notes.append(f"The readings of {entry.source} are not forecast: {why}.")
            continue
        notes += future.notes
        if future.most_simulations < len(theta):
            notes.append(f"{entry.source} is read in {future.most_simulations:,} simulations only.")
    return ForecastPhase(Timeline(problem), theta, readings)


class Scenario:
    def __init__(
        self,
        name: str | None,
        changes: Sequence[Timed],
        baseline: ForecastPhase,
        circumstances: Circumstances,
        horizon: Horizon,
        numbers: CommonNumbers,
    ) -> None:
        """The `baseline` is the phase of the `circumstances`, in which nothing is changed."""
        self.prefix = "" if name is None else f"In the scenario {name!r}: "
        self.start, self.end, self._horizon = horizon.start, horizon.end, horizon
        self.baseline, self._conditions, self.numbers = baseline, circumstances, numbers
        self._changes = changes
        self._phases: dict[tuple[int, ...], ForecastPhase] = {
            (): baseline
        }  # by the changes in force
        self._last: ForecastPhase | None = None
        self._warnings: list[str] = []
        self._found_agents: set[int] = set()
        times = {t for each in changes for t in (each.start, each.until)}
        self._spans = list(pairwise(sorted({self.start, self.end, *times})))
        for start, _ in self._spans:  # so that a fault shows before anything is simulated
            self._phase(self._in_force(start))

    def before_step(self, t: int, draws: Draws) -> tuple[ForecastPhase, Draws]:
        """The phase of the step that begins at t, and the agents that take it."""
        phase, counted = self._phase(self._in_force(t)), 0
        problem = phase.timeline.problem
        for i, (place, _, start, until, change) in enumerate(self._changes):
            if isinstance(change, Transfer | Addition) and start <= t < until:
                if (
                    isinstance(change, Addition)
                    or change.is_selected[draws.occupancy.indices].any()
                ):
                    self._found_agents.add(i)
                try:
                    draws = change.applied(draws, phase, self.numbers.keys(f"agents {counted}", t))
                except InputError as error:
                    raise InputError(f"{place}: {error}") from None
                counted += 1
        if phase is not self._last:
            if draws.agents is not None and not has_room_for(
                problem, np.vstack(list(draws.agents))
            ):
                raise InputError(
                    f"{self.prefix}the agents' traits at t = {t} have values that the model, as it "
                    "is from then on, never gives"
                )
            if problem.authority:
                visit = phase.theta[0], draws.occupancy[[0]].toarray(), t
                self._warnings += [self.prefix + x for x in problem.authority.at_visit(*visit)]
        self._last = phase
        return phase, draws

    def doubts(self) -> list[str]:
        """After the last step. They name each change that has had no effect."""
        found = list(self._warnings)
        for i, (place, subject, start, until, change) in enumerate(self._changes):
            if isinstance(change, Transfer | Addition):
                if i not in self._found_agents:
                    found.append(f"{place}: {subject} finds no such agent in any future.")
            elif not any(
                self._matters(i, *span) for span in self._spans if start <= span[0] < until
            ):
                found.append(
                    f"{place}: the change to {subject} has no effect from t = {start} to t = "
                    f"{until}. No step, injection or reading of those times depends on it."
                )
        return found

    def _in_force(self, t: int) -> tuple[int, ...]:
        """In the order in which they apply: a new model first, and the rest as they are written."""
        lasting = [
            (not isinstance(each.change, NewModel), i)
            for i, each in enumerate(self._changes)
            if each.start <= t < each.until and not isinstance(each.change, Transfer | Addition)
        ]
        return tuple(i for _, i in sorted(lasting))

    def _applied(self, chosen: Sequence[int]) -> list[Circumstances]:
        """The circumstances at first, and after each of these changes."""
        found = [self._conditions]
        for place, *_, change in (self._changes[i] for i in chosen):
            assert not isinstance(change, Transfer | Addition)
            try:
                found.append(change.applied(found[-1], self.numbers))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
        return found

    def _phase(self, chosen: tuple[int, ...]) -> ForecastPhase:
        if chosen not in self._phases:
            now, first = self._applied(chosen)[-1], self.baseline
            try:
                problem, theta = compiled(now, self._conditions, first.timeline.problem)
            except InputError as error:
                places = " and ".join(dict.fromkeys(self._changes[i].place for i in chosen))
                raise InputError(f"{places}: {error}") from None
            phase = first._replace(theta=theta)
            if problem is not first.timeline.problem:
                phase = phase_of(problem, theta, self._horizon, [])
                for ours, theirs in zip(phase.readings, first.readings, strict=True):
                    ours.most_simulations = theirs.most_simulations
            self._phases[chosen] = phase
        return self._phases[chosen]

    def _matters(self, index: int, start: int, end: int) -> bool:
        """Would any probability of these steps be different without that change?"""
        if self.baseline.timeline.problem.simulator:
            return True  # it has none to compare, so `forecast` compares the futures themselves
        chosen = self._in_force(start)
        before, after = self._applied(chosen[: chosen.index(index) + 1])[-2:]
        if after is before:
            return True  # it asks for what there is already, and gets it
        try:
            pair = self._phase(chosen), self._phase(tuple(i for i in chosen if i != index))
        except InputError:
            return True
        for future in range(_PROBED_FUTURES):
            ours, theirs = (_probabilities(each, future, start, end) for each in pair)
            if not np.allclose(ours, theirs, rtol=0, atol=_ROUNDING):
                return True
            for readings in zip(pair[0].readings, pair[1].readings, strict=True):
                both = zip(readings, pair, strict=True)
                laws = (each.laws(start, end, phase.theta[future]) for each, phase in both)
                if any(one != other for one, other in zip(*laws, strict=True)):
                    return True
        return False


def has_room_for(problem: Problem, agents: Floats) -> bool:
    """Are the traits of these `agents` [agent, column] among the values that were traced?"""
    traits = problem.traits
    assert traits
    values = agents[:, 1 : 1 + traits.size]
    is_beyond = (values < traits.low - 1e-9) | (values > traits.high + 1e-9)
    with np.errstate(invalid="ignore"):
        is_broken = np.abs(np.fmod(values, 1)[:, traits.is_whole]) > 0
    return not ((is_beyond & np.isfinite(values)).any() or is_broken.any())


def _probabilities(phase: ForecastPhase, future: int, start: int, end: int) -> Floats:
    """Digests of the timestep and the injections in these steps. The traits' starts are at 0."""
    digests = Signature.of(phase.timeline.problem, phase.theta[future], may_grow=True).computed
    model, injections = digests["the model"], digests["the injections"]
    return np.concatenate([model[:1], model[start + 1 : end + 1], injections[start + 1 : end + 1]])


def _counted(shape: tuple[int, int], member: Ints, state: Ints, n: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((n.astype(np.int32), (member, state)), shape)


def _with_agents(draws: Draws, lists: list[Floats]) -> Draws:
    state = np.concatenate([each[:, 0] for each in lists]).astype(np.int64)
    member = owners(starts(np.array([len(each) for each in lists])))
    occupancy = _counted(draws.occupancy.shape, member, state, np.ones(len(state)))
    return draws._replace(occupancy=occupancy, agents=each_list(lists))
