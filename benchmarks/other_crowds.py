"""Two crowds that are not epidemics, each beside a particle chain that is written for it alone.

    python benchmarks/other_crowds.py [salmon] [subscribers] [--seeds 3]

Exits 0 if every run converges, and every mean is within four standard errors of the other side's.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import abmda
from abmda._results.diagnostics import effective_size

_PARTICLES, _ITERATIONS = 400, 6000


class Salmon(abmda.Model):
    """Spawners leave three young or none, and die. The young compete, and mature at random."""

    def __init__(self) -> None:
        self.axes = {"stage": ("young", "spawner")}
        self.actions = ("stay", "mature", "spawn", "die")

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, Any]:
        if agent.stage == "spawner":
            return {"spawn": 0.8, "die": 0.2}
        live = 0.9 * math.exp(-p.crowding * world.count(stage="young") / 10_000)
        return {"stay": live * (1 - p.maturing), "mature": live * p.maturing, "die": 1 - live}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        young, spawner = agent.replace(stage="young"), agent.replace(stage="spawner")
        return {"stay": [young], "mature": [spawner], "spawn": [young] * 3, "die": []}[action]


class Subscribers(abmda.Model):
    """People hear of a service, take it up by word of mouth, and may leave it for good."""

    def __init__(self) -> None:
        self.axes = {"status": ("aware", "paying")}
        self.actions = ("wait", "join", "leave")

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, Any]:
        if agent.status == "paying":
            return {"leave": p.churn, "wait": 1 - p.churn}
        join = -math.expm1(-0.01 - p.talk * world.count(status="paying") / 5000)
        return {"join": join, "wait": 1 - join}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        return {"wait": [agent], "join": [agent.replace(status="paying")], "leave": []}[action]


Step = Callable[[np.ndarray, np.ndarray, np.ndarray, np.random.Generator], tuple[np.ndarray, ...]]


class Crowd(NamedTuple):
    study: abmda.Study
    truth: dict[str, float]
    first: tuple[int, int]
    log_prior: Callable[[np.ndarray], float]
    step: Step  # to the next two counts, and the number that is read
    log_likelihood: Callable[[int, np.ndarray], np.ndarray]


def salmon() -> Crowd:
    def step(young: Any, spawners: Any, theta: Any, rng: Any) -> tuple[np.ndarray, ...]:
        living = rng.binomial(young, 0.9 * np.exp(-theta[0] * young / 10_000))
        mature = rng.binomial(living, theta[1])
        return living - mature + 3 * rng.binomial(spawners, 0.8), mature, mature

    years = [{"t": t, "count": 0} for t in range(1, 26)]
    study = abmda.Study(
        Salmon(),
        25,
        parameters={"crowding": abmda.Gamma(2, 2), "maturing": abmda.Beta(2, 2)},
        inject=[abmda.Inject("fixed", where={"t": 0, "stage": "spawner"}, count=30)],
        observe=[abmda.Observe("binomial-count", years, where={"stage": "spawner"}, p=0.1)],
    )
    return Crowd(
        study,
        {"crowding": 0.8, "maturing": 0.5},
        (0, 30),
        lambda theta: (
            stats.gamma.logpdf(theta[0], 2, scale=0.5) + stats.beta.logpdf(theta[1], 2, 2)
        ),
        step,
        lambda seen, n: stats.binom.logpmf(seen, n, 0.1),
    )


def subscribers() -> Crowd:
    def step(aware: Any, paying: Any, theta: Any, rng: Any) -> tuple[np.ndarray, ...]:
        joined = rng.binomial(aware, -np.expm1(-0.01 - theta[1] * paying / 5000))
        staying, heard = rng.binomial(paying, 1 - theta[0]), rng.poisson(150, len(aware))
        return aware - joined + heard, staying + joined, joined

    months = [{"t": t, "count": 0} for t in range(30)]
    study = abmda.Study(
        Subscribers(),
        30,
        parameters={"churn": abmda.Beta(2, 10), "talk": abmda.Gamma(2, 2)},
        inject=[
            abmda.Inject("fixed", where={"t": 0, "status": "aware"}, count=4000),
            abmda.Inject("poisson", where={"t": "1..30", "status": "aware"}, rate=150),
        ],
        observe=[abmda.Observe("poisson-count", months, where={"action": "join"}, rate=0.2)],
    )
    return Crowd(
        study,
        {"churn": 0.1, "talk": 0.5},
        (4000, 0),
        lambda theta: (
            stats.beta.logpdf(theta[0], 2, 10) + stats.gamma.logpdf(theta[1], 2, scale=0.5)
        ),
        step,
        lambda seen, n: special.xlogy(seen, 0.2 * n) - 0.2 * n,
    )


def particle_chain(crowd: Crowd, counts: list[int], root: np.ndarray) -> np.ndarray:
    """Particle marginal Metropolis-Hastings, whose steps have the covariance root @ root.T."""
    rng = np.random.default_rng(0)

    def log_posterior(theta: np.ndarray) -> float:
        total, state = crowd.log_prior(theta), np.repeat(np.c_[list(crowd.first)], _PARTICLES, 1)
        for seen in counts if total > -math.inf else ():
            *after, read = crowd.step(state[0], state[1], theta, rng)
            logs = crowd.log_likelihood(seen, read)
            if logs.max() == -math.inf:
                return -math.inf
            sums = np.exp(logs - logs.max()).cumsum()
            total += logs.max() + math.log(sums[-1])
            points = (rng.random() + np.arange(_PARTICLES)) * sums[-1] / _PARTICLES
            state = np.array(after)[:, np.searchsorted(sums, points)]
        return total

    theta, draws = np.array(list(crowd.truth.values())), []
    here = log_posterior(theta)
    for _ in range(_ITERATIONS):
        proposed = theta + root @ rng.normal(size=len(theta))
        if (there := log_posterior(proposed)) > here - rng.exponential():
            theta, here = proposed, there
        draws.append(theta)
    return np.array(draws[_ITERATIONS // 20 :])


def main() -> int:
    crowds, has_failed = {"salmon": salmon, "subscribers": subscribers}, False
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(crowds))
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    for name in given.names:
        crowd = crowds[name]()
        twin, names = abmda.simulate(crowd.study, seed=1, parameters=crowd.truth), list(crowd.truth)
        theirs = None
        for seed in range(1, given.seeds + 1):
            began = time.perf_counter()
            result = abmda.run(twin.study, seed=seed, cores=1, quiet=True)
            seconds, ours = time.perf_counter() - began, result.summary().loc[names]
            if theirs is None:
                spread = np.cov([result.posterior[each].values.ravel() for each in names])
                counts = twin.tables[0]["count"].tolist()
                theirs = particle_chain(crowd, counts, 1.5 * np.linalg.cholesky(spread))
            sizes = np.array([effective_size(each[None]) for each in theirs.T])
            error = np.sqrt(ours.sd**2 / ours.ess + theirs.var(axis=0) / sizes)
            gap = (abs(ours["mean"] - theirs.mean(axis=0)) / error).max()
            ratios = (ours.sd / theirs.std(axis=0)).round(2).tolist()
            print(
                f"{name}, seed {seed}: {seconds:.1f} s, gap {gap:.1f}, ratios of the sds {ratios}"
            )
            has_failed |= gap > 4 or not result.converged
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
