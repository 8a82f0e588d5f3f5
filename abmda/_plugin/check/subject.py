"""The study under check, simulations of it, and direct calls of its timestep."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from abmda._errors import InputError, unknown
from abmda._jit import Floats, Ints
from abmda._model.blame import blame
from abmda._model.direct import DirectWorld
from abmda._model.entries import Specification
from abmda._model.model import Namespace, draw_source
from abmda._problem.agents import follow_agents
from abmda._problem.arrays import Trajectory
from abmda._problem.compile import Compiler
from abmda._problem.injecting import draw_injections
from abmda._problem.simulation import Fault, draw_theta, run_forward, simulate
from abmda._problem.trait_programs import describe_agent
from abmda._problem.traits import with_agents
from abmda._tracing.tracer import source_of

_SIMULATED_EVENTS = 2_000_000
_OF_A_SIMULATOR = 8  # simulations
_EVIDENCE = 20  # a sound plugin fails a comparison of frequencies once in e**20


class CheckError(InputError):
    """A check has failed."""


class Simulated(NamedTuple):
    theta: Floats
    trajectory: Trajectory
    occupancy: Ints
    fault: int
    last: int  # the last time that it reached


class Situation(NamedTuple):
    """All that a timestep can see."""

    t: int
    state: int
    occupancy: Ints  # [S]
    theta: Floats
    traits: tuple[float, ...] = ()


class Subject:
    def __init__(self, specification: Specification, seed: int = 0) -> None:
        self.specification, self.compiler = specification, Compiler()
        self.problem = self.compiler.compile(specification)
        self.agents = list(self.problem.axes.agents())
        self.rng = np.random.default_rng(seed)

    def simulate(self, *, fermionic: bool = False) -> Simulated:
        """θ from its prior, and the traced model run forward until the end or a fault."""
        problem, theta = self.problem, draw_theta(self.problem, self.rng)
        if problem.simulator:
            whole = simulate(problem, theta, self.rng)
            return Simulated(theta, whole, problem.occupancy(whole), Fault.NONE, problem.steps)
        tables, events = problem.tables(theta), problem.empty_trajectory().events
        injected = draw_injections(problem, tables, self.rng)
        trajectory, given = Trajectory(events, injected), (injected, events, self.rng, fermionic)
        if problem.traits:
            fault, last, occupancy, agents = follow_agents(problem, tables, *given)
            trajectory = with_agents(trajectory, agents)
        else:
            fault, last, occupancy = run_forward(problem, tables, *given)
        return Simulated(theta, trajectory, occupancy, Fault(fault), last)

    @cached_property
    def simulations(self) -> list[Simulated]:
        if self.problem.simulator:
            return [self.simulate() for _ in range(_OF_A_SIMULATOR)]
        events = self.problem.steps * self.problem.states * self.problem.actions
        return [
            self.simulate() for _ in range(min(max(_SIMULATED_EVENTS // max(events, 1), 3), 150))
        ]

    def parameters(self, theta: Floats) -> Namespace:
        return Namespace("parameter", self.problem.named(theta))

    def call(self, situation: Situation, most_calls: int) -> tuple[Floats, int]:
        """The actions' probabilities, from the timestep called with plain numbers.

        If it draws, they are a mean over `most_calls`, which is returned too. Otherwise that is 0.
        """
        actions = self.problem.axes.actions
        world = DirectWorld(situation.t, situation.occupancy, self.problem.axes)
        agent, p = self.agent(situation.state, situation.traits), self.parameters(situation.theta)
        total = np.zeros(len(actions))
        with blaming(self.describe(situation)), self.drawing() as draws:
            for _ in range(most_calls):
                given = self.specification.model.timestep(agent, world, p)
                for action, chance in ({given: 1} if isinstance(given, str) else given).items():
                    if action not in actions:
                        raise InputError(unknown("action", action, actions))
                    total[actions.index(action)] += np.asarray(chance).item()
                if not draws:
                    return total, 0
        return total / most_calls, most_calls

    def agent(self, state: int, traits: Sequence[float]) -> Any:
        if self.problem.traits is None:
            return self.agents[state]
        pairs = zip(traits, self.problem.traits.is_whole, strict=True)
        values = (int(x) if is_whole and math.isfinite(x) else float(x) for x, is_whole in pairs)
        return self.problem.axes.with_traits(self.agents[state], values)

    def results(self, state: int, action: int, traits: Sequence[float] = ()) -> list[int]:
        """The states that `effect`, called now, leaves behind."""
        return [state for state, _ in self.heirs(state, action, traits)]

    def heirs(self, state: int, action: int, traits: Sequence[float]) -> list[tuple[int, Any]]:
        """Each of those with its traits."""
        axes, model = self.problem.axes, self.specification.model
        with blaming(self.describe_effect(state, action)):
            left: Any = model.effect(self.agent(state, traits), axes.actions[action])
            return [(axes.state(x[: len(axes.names)]), x[len(axes.names) :]) for x in left]

    @contextmanager
    def drawing(self) -> Iterator[list[float]]:
        """Seed `abmda.random()`, and list what it gives."""
        draws: list[float] = []

        def draw() -> float:
            draws.append(self.rng.random())
            return draws[-1]

        token = draw_source.set(draw)
        try:
            yield draws
        finally:
            draw_source.reset(token)

    def describe(self, situation: Situation) -> str:
        agent = describe_agent(self.problem, situation.state, np.array(situation.traits))
        return (
            f"the timestep at {source_of(self.specification.model.timestep)}, for an agent with "
            f"{agent} at t = {situation.t}{self.describe_theta(situation.theta)}"
        )

    def describe_effect(self, state: int, action: int) -> str:
        axes, effect = self.problem.axes, source_of(self.specification.model.effect)
        return f"the effect at {effect}, of {axes.actions[action]!r} with {axes.describe(state)}"

    def describe_theta(self, theta: Floats) -> str:
        pairs = zip(self.problem.parameters, theta, strict=True)
        return "".join(f", {each.name} = {value:.4g}" for each, value in pairs)


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn an error in the author's code into a failed check that points at their line."""
    try:
        yield
    except CheckError:
        raise
    except Exception as error:
        raise CheckError(f"{what}: {blame(error)}") from None


def surprising(frequency: Floats, probability: Floats, draws: int) -> np.ndarray:
    """Which means of so many draws from [0, 1] are too far from their expectations.

    By Hoeffding's bound, such a mean has a chance below exp(-draws * KL(frequency, probability)).
    """
    seen, expected = frequency.clip(0, 1), probability.clip(1e-12, 1 - 1e-12)
    divergence = rel_entr(seen, expected) + rel_entr(1 - seen, 1 - expected)
    return ~(draws * divergence <= _EVIDENCE)
