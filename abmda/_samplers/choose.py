"""Which sampler suits a problem. The choice rests on its structure, and never on the clock."""

from importlib import import_module
from typing import NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._problem.problem import Problem
from abmda._samplers.interface import Sampler
from abmda._samplers.parameters.first import first_theta
from abmda._samplers.parameters.forward import try_simulating

# Each is imported only if it is wanted, since importing kernels takes time.
_CLASSES = {
    "basis": ("abmda._samplers.basis.sampler", "BasisSampler"),
    "lineage": ("abmda._samplers.lineage.sampler", "LineageSampler"),
}
SAMPLERS = ("auto", *_CLASSES)

_CROWD = 30  # agents in the same state as a typical agent


class Choice(NamedTuple):
    sampler: Sampler
    reason: str  # a clause that follows "because"


def choose_sampler(problem: Problem, name: str = "auto", seed: int = 0) -> Choice:
    """Asking by name for the sampler that `auto` chose gives the same one."""
    if name not in SAMPLERS:
        raise InputError(unknown("sampler", name, SAMPLERS))
    if name != "auto":
        return Choice(_make(problem, name), "it was asked for")
    crowding = _crowding(problem, np.random.default_rng(seed))
    company = f"a typical agent is one of about {crowding:.0f} in its state"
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


def _crowding(problem: Problem, rng: np.random.Generator) -> float:
    """The occupancy of an agent's own cell, averaged over the agents of a few simulations."""
    if problem.fermionic:
        return 1.0
    theta = first_theta(problem, rng)
    tables, found = problem.tables(theta), []
    for _ in range(3):
        simulated = try_simulating(problem, tables, theta, rng, fermionic=False)
        if simulated is not None and simulated[1].any():
            agents = simulated[1][simulated[1] > 0].astype(float)
            found.append(agents @ agents / agents.sum())
    return float(np.median(found)) if found else 1.0
