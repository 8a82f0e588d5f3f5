"""Effective draws a second beside JAGS, for a population of young and adults with births.

    apt-get install jags
    python benchmarks/populations.py --animals 50 500

The two sides are compared as in jags.py. JAGS starts from the true numbers of animals, and abmda
has to find its own start.
"""

import argparse

import numpy as np
import pandas as pd
from abmda_ecology.stages import StageStructured
from chains import names_of, timed_chains
from jags import compare, jags

import abmda
from abmda._samplers.choose import choose_sampler

_TRUTH = {"survival_young": 0.4, "survival_adult": 0.7, "fecundity_adult": 0.8}
_SEEN = 0.5
_MODEL = """model {
  survival_young ~ dunif(0, 1)
  survival_adult ~ dunif(0, 1)
  fecundity_adult ~ dunif(0, 2)
  young[1] ~ dpois(animals)
  stayed[1] ~ dpois(animals)
  adult[1] <- stayed[1]
  for (t in 1:steps) {
    young[t + 1] ~ dpois(fecundity_adult * adult[t])
    grown[t] ~ dbin(survival_young, young[t])
    stayed[t + 1] ~ dbin(survival_adult, adult[t])
    adult[t + 1] <- grown[t] + stayed[t + 1]
  }
  for (t in 1:(steps + 1)) {
    counts[t, 1] ~ dbin(seen, young[t])
    counts[t, 2] ~ dbin(seen, adult[t])
  }
}"""


def twin(animals: int, steps: int) -> tuple[dict[str, list[int]], np.ndarray]:
    """The latent variables of JAGS's model, and the counts of young and of adults at each time."""
    rng = np.random.default_rng(1)
    young, stayed, grown = [rng.poisson(animals)], [rng.poisson(animals)], []
    adult = stayed.copy()
    for t in range(steps):
        young.append(rng.poisson(_TRUTH["fecundity_adult"] * adult[t]))
        grown.append(rng.binomial(young[t], _TRUTH["survival_young"]))
        stayed.append(rng.binomial(adult[t], _TRUTH["survival_adult"]))
        adult.append(grown[-1] + stayed[-1])
    counts = rng.binomial(np.transpose([young, adult]), _SEEN)
    return {"young": young, "grown": grown, "stayed": stayed}, counts


def study_of(animals: int, counts: np.ndarray) -> abmda.Study:
    stages = ["young", "adult"]
    rows = [(t, stages[k], count) for (t, k), count in np.ndenumerate(counts)]
    table = pd.DataFrame(rows, columns=["t", "stage", "count"])
    return abmda.Study(
        StageStructured(stages),
        len(counts) - 1,
        parameters={name: abmda.Uniform(0, 2 if "fecundity" in name else 1) for name in _TRUTH},
        inject=[abmda.Inject("poisson", where={"t": 0}, rate=animals)],
        observe=[abmda.Observe("binomial-count", table, p=_SEEN)],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--animals", type=int, nargs="+", default=[50, 500], help="in each stage")
    parser.add_argument("--steps", type=int, default=25)
    parser.add_argument("--seconds", type=float, default=8, help="for each of abmda's chains")
    parser.add_argument("--iterations", type=int, default=100_000, help="for each of JAGS's")
    given = parser.parse_args()
    for animals in given.animals:
        latent, counts = twin(animals, given.steps)
        problem = study_of(animals, counts)._compile()
        names = names_of(problem)
        data = {"animals": animals, "steps": given.steps, "seen": _SEEN, "counts": counts}
        sampler = choose_sampler(problem, whole_run=True).sampler
        ours = timed_chains(problem, sampler, 2, given.seconds)
        theirs = [jags(_MODEL, data, latent | _TRUTH, names, given.iterations, k) for k in (1, 2)]
        compare(f"{animals} animals in each stage", names, [ours, theirs])


if __name__ == "__main__":
    main()
