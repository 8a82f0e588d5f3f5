"""Which sampler suits a problem. The choice rests on its structure, and never on the clock."""

from importlib import import_module
from typing import NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.interface import Sampler
from abmda._samplers.parameters.first import first_theta
from abmda._samplers.parameters.forward import try_simulating

# Each is imported only if it is wanted, since importing kernels takes time.
_CLASSES = {
    "basis": ("abmda._samplers.basis.sampler", "BasisSampler"),
    "lineage": ("abmda._samplers.lineage.sampler", "LineageSampler"),
    "forward-backward": ("abmda._samplers.forward_backward.sampler", "ForwardBackwardSampler"),
}
SAMPLERS = ("auto", *_CLASSES)

_CROWD = 30  # agents in the same state as a typical agent
_PASS_WORK = 2000  # multiplications that take as long as the other samplers need for each agent
_COUPLING = 20  # and how many times slower they are if θ and the trajectory move in turn
_MOST_PASS_WORK = 5e7


class Choice(NamedTuple):
    sampler: Sampler
    reason: str  # a clause that follows "because"


def choose_sampler(
    problem: Problem, name: str = "auto", seed: int = 0, *, theta: Floats | None = None
) -> Choice:
    """`auto` judges at `theta`, or at a first θ. Asking for its choice by name gives the same."""
    if name not in SAMPLERS:
        raise InputError(unknown("sampler", name, SAMPLERS))
    if name != "auto":
        return Choice(_make(problem, name), "it was asked for")
    rng = np.random.default_rng(seed)
    theta = first_theta(problem, rng) if theta is None else np.array(theta, np.float64)
    crowding, agents = _crowding(problem, theta, rng)
    if summing := _try_summing(problem, theta, agents, rng):
        return summing
    company = f"a typical agent's state holds {crowding:.1f} agents"
    if crowding >= _CROWD:
        first, second, reason = "basis", "lineage", f"{company}, which suits moves on counts"
    else:
        first, second, reason = "lineage", "basis", f"{company}, so lines of descent move freely"
    try:
        return Choice(_make(problem, first), reason)
    except InputError as refusal:
        return Choice(_make(problem, second), f"the {first} sampler cannot be used: {refusal}")


def _make(problem: Problem, name: str) -> Sampler:
    module, attribute = _CLASSES[name]
    return getattr(import_module(module), attribute)(problem)


def _crowding(problem: Problem, theta: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """From a few simulations: the mean occupancy of an agent's own cell, and all the agents."""
    if problem.fermionic:
        return 1.0, 0.0
    tables, found = problem.tables(theta), []
    for _ in range(3):
        simulated = try_simulating(problem, tables, theta, rng, fermionic=False)
        if simulated is not None and simulated[1].any():
            agents = simulated[1][simulated[1] > 0].astype(float)
            found.append((agents @ agents / agents.sum(), agents.sum()))
    crowding, total = np.median(found or [(1.0, 0.0)], axis=0)
    return crowding, total


def _try_summing(
    problem: Problem, theta: Floats, agents: float, rng: np.random.Generator
) -> Choice | None:
    """Forward-backward, if a trial finds caps that leave room to spare and make a pass cheap."""
    if problem.fermionic:
        return None
    from abmda._samplers.forward_backward.sampler import ForwardBackwardSampler

    try:
        sampler = ForwardBackwardSampler(problem)
    except InputError:
        return None
    count = len(sampler.components.state)
    if count == 1 and not problem.parameters:
        return None
    walker = sampler.walker(theta, rng)
    budget = _PASS_WORK * (agents + len(walker.caps)) * (_COUPLING if problem.parameters else 1)
    while walker.work() <= min(budget, _MOST_PASS_WORK):
        if walker.widen(theta):
            continue
        roomy = (walker.caps * 2 <= sampler.limit) | (sampler.components.high <= sampler.limit)
        if not roomy.all():
            break
        parts = f"{count:,} independent parts, each" if count > 1 else "one part"
        return Choice(sampler, f"the states form {parts} small enough to sum over exactly")
    return None
