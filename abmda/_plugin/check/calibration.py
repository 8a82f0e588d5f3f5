"""A short calibration run: twin experiments in which each chain starts at the truth.

The truth is an exact draw from its own posterior. So if the model, the operators and the sampler
agree, a chain is as likely to leave it upwards as downwards, however slowly it mixes.
"""

from dataclasses import replace

import numpy as np

from abmda._errors import SearchError
from abmda._jit import Floats
from abmda._plugin.check.subject import CheckError, Simulated, Subject, blaming
from abmda._polyhedron.exact import Exact
from abmda._problem.arrays import Trajectory
from abmda._problem.joint import log_readings
from abmda._problem.problem import Problem
from abmda._problem.readings import draw_readings
from abmda._problem.simulation import Fault
from abmda._problem.sums import owners
from abmda._problem.trajectories import statistics_of
from abmda._samplers.choose import choose_sampler
from abmda._samplers.interface import Walker
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.updates import ThetaMoves

RUNS = 40
LEAST_RUNS = 20  # with fewer, hardly any outcome could reach the limit
_SWEEPS = 20
_LIMIT = 4.0  # standard errors
_TRUTH_TRIES = 20_000


def check_calibration(subject: Subject, runs: int = RUNS) -> str:
    if runs < LEAST_RUNS:
        raise CheckError(f"a calibration needs at least {LEAST_RUNS} runs, not {runs}")
    problem = subject.problem
    names = [each.name for each in problem.parameters] + list(problem.statistic_names)
    names += ["the number of agents", "the log likelihood"]
    offsets, samplers = np.zeros((runs, len(names))), set()
    for run in range(runs):
        truth = _truth(subject)
        twin = _observed(subject, truth)
        name, draws = _chain(twin, truth, subject.rng)
        true = _watched(twin, truth.trajectory, truth.theta)
        offsets[run] = ((draws < true).mean(axis=0) - (draws > true).mean(axis=0)) / 2
        samplers.add(name)
    if not offsets.any():
        return f"{runs} twin experiments, in which nothing was uncertain enough to move"
    z = offsets.sum(axis=0) / np.sqrt((offsets**2).sum(axis=0)).clip(1e-9)
    worst = int(np.argmax(abs(z)))
    if abs(z[worst]) > _LIMIT:
        raise CheckError(
            f"over {runs} twin experiments the true value of {names[worst]} ranked "
            f"{0.5 + offsets[:, worst].mean():.0%} among the draws on average, {abs(z[worst]):.1f} "
            "standard errors from 50%. Something simulates one thing and scores another"
        )
    return (
        f"{runs} twin experiments ({', '.join(sorted(samplers))}): the truth's mean rank is within "
        f"{abs(z[worst]):.1f} standard errors of the middle"
    )


def _truth(subject: Subject) -> Simulated:
    """θ is drawn again after a fault, since the posterior rules out the pair."""
    for _ in range(_TRUTH_TRIES):
        truth = subject.simulate(fermionic=subject.problem.fermionic)
        if truth.fault == Fault.NONE:
            return truth
    raise CheckError(
        f"none of {_TRUTH_TRIES:,} simulations ran to the end"
        + " and was Fermionic" * subject.problem.fermionic
        + ", so there is no truth to calibrate on: check a study with fewer steps or agents"
    )


def _observed(subject: Subject, truth: Simulated) -> Problem:
    """The study with the same rows, and readings drawn from the truth."""
    problem, entries = subject.problem, []
    for entry in problem.observation_entries:
        with blaming(f"{entry.place or entry.source}: {entry.name}"):
            drawn = draw_readings(problem, entry, truth.trajectory, truth.theta, subject.rng)
        entries.append(entry.with_readings(drawn))
    twin = subject.compiler.compile(replace(subject.specification, observations=entries))
    for term in np.flatnonzero(_log_terms(twin, truth.trajectory, truth.theta) == -np.inf)[:1]:
        raise CheckError(
            f"{twin.where(term)}: the operator drew a reading that it scores as impossible"
        )
    return twin


def _chain(twin: Problem, truth: Simulated, rng: np.random.Generator) -> tuple[str, Floats]:
    sampler, theta, draws = choose_sampler(twin).sampler, truth.theta, []
    walker = sampler.walker(theta.copy(), rng)
    moves = None
    if twin.parameters:
        moves = ThetaMoves(walker.densities(ThetaPrior(twin), rng), rng, sampler.switches)
    _stand_at(walker, truth.trajectory)
    nearer: Floats | None = theta
    while moves and nearer is not None:  # this only shapes the proposals: θ stays at the truth
        nearer = moves.approach(nearer, widely=False)
    for _ in range(_SWEEPS):
        while not walker.advance():
            pass
        if moves:
            theta, moved = moves.move(theta, False)
            walker.set_theta(theta)
            if moved is not None:
                _stand_at(walker, moved)
        draws.append(_watched(twin, walker.trajectory(), theta))
    return sampler.name, np.array(draws)


def _stand_at(walker: Walker, trajectory: Trajectory) -> None:
    try:
        walker.load(trajectory)
        while not walker.find_start():
            pass
    except SearchError as error:
        raise CheckError(f"the sampler could not start at a simulated truth: {error}") from None


def _watched(problem: Problem, trajectory: Trajectory, theta: Floats) -> Floats:
    statistics = statistics_of(problem, trajectory, problem.occupancy(trajectory))
    likelihood = _log_terms(problem, trajectory, theta).sum().round(9)
    return np.array([*theta, *statistics, problem.occupancy(trajectory).sum(), likelihood])


def _log_terms(problem: Problem, trajectory: Trajectory, theta: Floats) -> Floats:
    observations = problem.observations
    counts, exact = problem.totals(observations.sums, trajectory), Exact(problem, theta)
    logs = exact.log_terms(observations.term_kind, counts[owners(observations.term_start)])
    logs[problem.joint.term] += log_readings(problem.tape, problem.joint, exact.tables, counts)
    return logs
