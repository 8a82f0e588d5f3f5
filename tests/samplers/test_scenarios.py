"""Both samplers against enumeration, on each thing that a problem can hold."""

import pytest
from scipy import stats

from abmda._problem.compile import compile_problem
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.lineage.sampler import LineageSampler
from tests.harness import assert_matches, misses, walk
from tests.oracles import enumerate_posterior
from tests.random_models import specify
from tests.samplers.scenarios import BREEDERS, SCENARIOS, scenario

both_samplers = pytest.mark.parametrize(
    "sampler", [LineageSampler, BasisSampler], ids=["lineage", "basis"]
)


@both_samplers
@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario(name, sampler):
    assert_matches(sampler, scenario(name), sweeps=3000)


@both_samplers
@pytest.mark.parametrize("name", ["two pins in one cell", "two results in one state"])
def test_fermionic_scenario(name, sampler):
    assert_matches(sampler, scenario(name, fermionic=True), sweeps=2000)


@both_samplers
@pytest.mark.parametrize("times", [0, "0..1"])
def test_the_target_follows_theta_while_the_guides_stay(sampler, times):
    free = {"parameters": {"arrive": stats.uniform(0, 1), "seen": stats.uniform(0, 1)}}
    inject = [("bernoulli", {"t": times}, {"p": "arrive"})]
    observe = [("binomial-count", {"t": 2}, 1, {"p": "seen"})]
    specification = specify(BREEDERS, 2, inject, observe, **free)
    problem = compile_problem(specification)

    class TunedElsewhere(sampler):
        def walker(self, theta, rng):
            walker = super().walker(theta, rng)
            tune = walker.tune
            walker.tune = lambda: (walker.set_theta(1 - theta), tune(), walker.set_theta(theta))
            return walker

    draws = walk(TunedElsewhere(problem), problem, 2000, theta=(0.7, 0.2))
    assert not misses(draws, enumerate_posterior(specification, {"arrive": 0.7, "seen": 0.2}))
