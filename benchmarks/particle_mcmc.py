"""Effective draws a second beside particle MCMC in pypomp, for 1, 3 and 10 towns.

    pip install pypomp
    taskset -c 0 python benchmarks/particle_mcmc.py [TOWNS ...]

Both sides have the same simulated reports and priors, and are judged by their slowest parameter.
Our start and warm-up count. pypomp is given its tuning free: it starts at our posterior mean, steps
by our posterior covariance, and has the particles that a few filters there call for.
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from chains import names_of, timed_chains
from jax.scipy import stats
from towns import BACKGROUND, DISPERSION, FIRST_ILL, ONSET, PRIORS, outbreak
from yardstick import Timed, rates

from abmda._samplers.choose import choose_sampler

_PEOPLE, _FILTERS = 20_000, 8
_PARTICLES = (50, 100, 200, 400, 1000, 2500)
_NOISE = 1.5  # the sd of the log likelihood that the particles must get below


def rival(reports: np.ndarray, start: dict[str, float]) -> Any:
    """The model in pypomp, on the unconstrained scale. `reports` is [day, town]."""
    towns = range(reports.shape[1])

    def stacked(given: Any, name: str) -> Any:
        return jnp.stack([given[f"{name}{town}"] for town in towns])

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
        first = {
            f"{name}{town}": _PEOPLE * (name == "S") + 0.0 for name in "SEIN" for town in towns
        }
        return first | {"S0": _PEOPLE - FIRST_ILL + 0.0, "I0": FIRST_ILL + 0.0}

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
        counts = jnp.stack([stacked(X_, name) for name in "SEI"])
        met = counts[2]
        if len(towns) > 1:
            met += jnp.exp(theta_["coupling"]) * (jnp.roll(met, 1, 0) + jnp.roll(met, -1, 0))
        force, removal = jnp.exp(theta_["infection"]) * met / _PEOPLE, jnp.exp(theta_["removal"])
        rate = jnp.stack(jnp.broadcast_arrays(force, ONSET, removal))
        moved = pypomp.random.fast_binomial(key, counts, -jnp.expm1(-rate))
        after = (counts - moved).at[1:].add(moved[:2])
        layers = zip("SEIN", [*after, moved[1]], strict=True)
        return {f"{name}{town}": layer[town] for name, layer in layers for town in towns}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        mean = jax.nn.sigmoid(theta_["report"]) * stacked(X_, "N") + BACKGROUND
        chance = DISPERSION / (DISPERSION + mean)
        return stats.nbinom.logpmf(stacked(Y_, "y"), DISPERSION, chance).sum()

    def dprior(theta_: Any) -> Any:
        return sum(stats.norm.logpdf(theta_[name], *PRIORS[name]) for name in start)

    table = pd.DataFrame(reports, np.arange(len(reports)) + 1.0, [f"y{town}" for town in towns])
    names = [f"{name}{town}" for name in "SEIN" for town in towns]
    parts = {"dmeas": dmeas, "dprior": dprior, "nstep": 1}
    return pypomp.Pomp(table, pypomp.PompParameters(start), names, 0.0, rinit, rproc, **parts)


def particle_chain(
    model: Any, names: list[str], spread: np.ndarray, seconds: float
) -> tuple[Timed, str]:
    theta = model.theta

    def run(particles: int, iterations: int, scale: float) -> tuple[Any, float]:
        began, steps = time.perf_counter(), pypomp.MVNRWFull(scale * spread, names)
        model.pmcmc(particles, iterations, steps, key=jax.random.key(1), theta=theta)
        return model.results_history[-1].traces_da[0], time.perf_counter() - began

    for particles in _PARTICLES:
        model.pfilter(J=particles, reps=_FILTERS, key=jax.random.key(0), theta=theta)
        if (noise := float(model.results_history[-1].logLiks.std(ddof=1))) < _NOISE:
            break
    scale = 2.38**2 / len(names)
    few = 20_000 // (particles * len(model.statenames)) + 2
    compiling = run(particles, few, scale)[1] - (each := run(particles, few, scale)[1])
    iterations = max(int(seconds * (few + 1) / each), 10)
    traces, taken = run(particles, iterations, scale)
    draws = traces.sel(variable=names).values.astype(float)
    accepted = np.diff(draws[:, 0]).astype(bool).sum()
    said = f"{particles} particles, noise {noise:.1f}, {accepted} of {iterations} accepted"
    return Timed(draws, taken - compiling), said


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("towns", nargs="*", type=int, default=[1, 3, 10])
    parser.add_argument("--seconds", type=float, default=40, help="of the particle chain")
    given = parser.parse_args()
    for towns in given.towns:
        twin = outbreak(towns, _PEOPLE)
        problem = twin.study._compile()
        chains = timed_chains(problem, choose_sampler(problem).sampler, 2, 4 * towns)
        names, ours = list(names_of(problem)), min(rates(names_of(problem), chains).values())
        draws = np.concatenate([each.draws for each in chains])
        is_logged = np.array(names) != "report"
        draws[:, is_logged] = np.log(draws[:, is_logged])
        reports = twin.tables[0]["count"].to_numpy(float).reshape(-1, towns)
        model = rival(reports, dict(zip(names, draws.mean(axis=0).tolist(), strict=True)))
        chain, said = particle_chain(model, names, np.cov(draws.T), given.seconds)
        theirs = min(rates(tuple(names), [chain]).values())
        gap = (abs(chain.draws.mean(axis=0) - draws.mean(axis=0)) / draws.std(axis=0)).max()
        said = f"ESS {theirs * chain.seconds:.0f}, {said}, means {gap:.2f} sd apart"
        print(f"{towns} towns: abmda {ours:.1f}, pypomp {theirs:.2f} ({said})", flush=True)


if __name__ == "__main__":
    main()
