"""A short run of a new Problem, to find the faults that tracing alone cannot show."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._problem.births import invalid_mean
from abmda._problem.injecting import TooWideError, draw_injections
from abmda._problem.parameters import Parameters
from abmda._problem.problem import Problem
from abmda._problem.simulation import (
    Fault,
    check_sizes,
    draw_theta,
    run_forward,
)
from abmda._problem.tables import run_term, timestep_probabilities
from abmda._problem.trait_programs import agent_probabilities, describe_agent
from abmda._problem.trait_sums import undefined_trait

_STEPS = 20
_THETAS = 20
_KINDS = 200


def trial_thetas(problem: Problem, parameters: Parameters) -> list[Floats]:
    """Some θ from the prior. They are fewer if it is seldom valid."""
    rng, thetas = np.random.default_rng(0), []
    with suppress(InputError):
        for _ in range(_THETAS if problem.parameters else 1):
            thetas.append(draw_theta(problem, rng))
    if not thetas:
        everything = set(range(len(problem.parameters)))
        raise parameters.none_valid(everything, "the probabilities valid")
    return thetas


def try_out(problem: Problem, thetas: Sequence[Floats], timestep: str) -> None:
    """Refuse a problem whose probabilities are not valid for any of these θ."""
    check_sizes(problem)
    rng = np.random.default_rng(0)
    fault = ""
    for theta in thetas:
        fault = _term_fault(problem, theta) or _timestep_fault(problem, theta, rng, timestep)
        if not fault:
            return
    raise InputError(fault)


def _term_fault(problem: Problem, theta: Floats) -> str:
    kinds, tables = problem.kinds, problem.tables(theta)
    for factors, entries in (
        (problem.injections, problem.injection_entries),
        (problem.observations, problem.observation_entries),
    ):
        used, terms = np.unique(factors.term_kind, return_index=True)
        every = len(used) // _KINDS + 1
        for kind, term in zip(used[::every].tolist(), terms[::every], strict=True):
            counts = [int(kinds.low[kind]) + more for more in (0, 1)]
            if all(
                math.isnan(run_term(problem.tape, kinds, tables, kind, n, theta)) for n in counts
            ):
                entry = entries[factors.term_entry[term]]
                tried = ", for any value tried from the priors" if problem.parameters else ""
                place = entry.where(factors.term_row[term])
                return f"{place}: {entry.name} gives no valid probability here{tried}"
    return ""


def _timestep_fault(problem: Problem, theta: Floats, rng: np.random.Generator, where: str) -> str:
    tables = problem.tables(theta)
    try:
        injected = draw_injections(problem, tables, rng)
    except TooWideError:
        return ""
    steps = min(problem.steps, _STEPS)
    events = np.zeros((steps, problem.states, problem.actions), np.int32)
    fault, t, occupancy = run_forward(problem, tables, injected, events, rng, problem.fermionic)
    if fault != Fault.INVALID:
        return ""
    state = int(tables.invalid[0])
    if state >= problem.states:
        return f"{invalid_mean(problem, state - problem.states, t)}. Bound it, as in max(0, ...)"
    if problem.traits:
        if not np.isfinite(values := tables.inputs[-problem.traits.size :]).all():
            return str(undefined_trait(problem, int(np.isfinite(values).argmin())))
        found = agent_probabilities(problem, t * problem.states + state, tables.inputs, theta)
    else:
        arrays = problem.tape, problem.dynamics
        found = timestep_probabilities(*arrays, t, state, occupancy[t], theta)
    listed = ", ".join(f"{a} {p:.6g}" for a, p in zip(problem.axes.actions, found, strict=True))
    if np.isnan(found).any():
        cause = "a probability is undefined, as after a division by a count of zero"
    elif (found < 0).any():
        cause = f"a probability is negative ({listed}). Bound it, as in min(1, ...)"
    else:
        cause = f"the probabilities sum to {found.sum():.10g}, not 1 ({listed})"
    agent = describe_agent(problem, state, tables.inputs)
    return f"in the timestep at {where}, for an agent with {agent} at t = {t}: {cause}"
