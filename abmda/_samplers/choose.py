"""Which sampler suits a problem. The choice rests on its structure, and never on the clock."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Floats
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.problem import Problem
from abmda._samplers.interface import Sampler
from abmda._samplers.parameters.first import first_theta
from abmda._samplers.parameters.forward import try_simulating

if TYPE_CHECKING:
    from abmda._samplers.forward_backward.sampler import ForwardBackwardSampler

# Each is imported only if it is wanted, since importing kernels takes time.
_CLASSES = {
    "basis": ("abmda._samplers.basis.sampler", "BasisSampler"),
    "lineage": ("abmda._samplers.lineage.sampler", "LineageSampler"),
    "forward-backward": ("abmda._samplers.forward_backward.blocks.sampler", "BlockSampler"),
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
    components = _components(problem)
    if components is None and (individuals := _try_blocks(problem)):
        return individuals
    rng = np.random.default_rng(seed)
    theta = first_theta(problem, rng) if theta is None else np.array(theta, np.float64)
    crowding, agents = _crowding(problem, theta, rng)
    if components and (summing := _try_summing(components, theta, agents, rng)):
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
    if name == "forward-backward" and (components := _components(problem)):
        return components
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


def _components(problem: Problem) -> "ForwardBackwardSampler | None":
    """Forward-backward in its form for independent components of a few states, if it has one."""
    from abmda._samplers.forward_backward.sampler import ForwardBackwardSampler

    try:
        return ForwardBackwardSampler(problem)
    except InputError:
        return None


def _try_blocks(problem: Problem) -> Choice | None:
    """Forward-backward on blocks, if there are several and each holds a bounded few agents."""
    from abmda._samplers.forward_backward.blocks.partition import partition

    if not (problem.steps and len(problem.sites)) or problem.injections.high.max() == UNBOUNDED:
        return None
    if (parts := partition(problem)).blocks < 2:
        return None
    from abmda._samplers.forward_backward.blocks.sampler import BlockSampler

    try:
        sampler = BlockSampler(problem, parts)
    except InputError:
        return None
    structure = sampler.structures.first
    if structure.layout.is_cut.any() or not structure.edges.all():
        return None
    how = "are independent" if structure.is_independent else "can each be redrawn given the rest"
    return Choice(sampler, f"the agents keep to {parts.blocks:,} blocks, whose histories {how}")


def _try_summing(
    sampler: "ForwardBackwardSampler", theta: Floats, agents: float, rng: np.random.Generator
) -> Choice | None:
    """Forward-backward, if a trial finds caps that leave room to spare and make a pass cheap."""
    problem = sampler.problem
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
