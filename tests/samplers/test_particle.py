import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import abmda
from abmda._problem.compile import compile_problem
from abmda._problem.traits import ACTION, CELL
from abmda._samplers.chain import Chain
from abmda._samplers.particle.counts.draws import binomial, subkey
from abmda._samplers.particle.filter import normalise, resample
from abmda._samplers.particle.sampler import EstimatedMarginal, ParticleSampler, filter_for
from tests.harness import misses, walk
from tests.oracles import summarise
from tests.random_blocks import HAZARDS, random_blocks, spread
from tests.random_models import TableModel, case_of, random_case, specify
from tests.samplers import test_births
from tests.samplers import test_joint_readings as joint
from tests.samplers.posteriors import draws_of
from tests.samplers.test_chain import breeders, fork
from tests.samplers.test_traits_posterior import LEVELS, random_two_ways

FIXED = np.zeros(0)
FADING = TableModel([[[0.8, 0.2]]], [[[0], []]])
CASES = {
    **{f"random {seed}": lambda seed=seed: random_case(seed) for seed in range(5)},
    "Fermionic": lambda: random_case(0, True),
    "births": test_births.case,
    "blocks": lambda: random_blocks(0),
    "a kernel": lambda: case_of(spread(next(iter(HAZARDS)), rate=0.5, decay=1.0)),
}


def weighted_runs(problem, particles, runs, summary=None):
    """Each run's estimate of the evidence, and the summary of its path."""
    found, evidences, summaries = filter_for(problem), np.zeros(runs), []
    for seed in range(runs):
        evidences[seed] = math.exp(found.estimate(FIXED, particles, seed).log_evidence)
        if evidences[seed]:
            path = found.path()
            summaries.append(
                summary(path) if summary else summarise(problem.occupancy(path), path.events)
            )
    return evidences, np.array(summaries)


def worst_z(evidences, summaries, mean, sd):
    """Paths that are weighed by their estimates have the posterior's means."""
    weights = evidences[evidences > 0] / evidences.sum()
    allowed = sd * np.sqrt(weights @ weights) + 0.6 * weights.max()  # the last is for rare counts
    return (abs(weights @ summaries - mean) / (allowed + 1e-9)).max()


def z_of_evidence(evidences, exact):
    return abs(evidences.mean() - exact) / (evidences.std() / len(evidences) ** 0.5 + 1e-12)


@pytest.mark.parametrize(("particles", "runs"), [(2, 4000), (64, 1000)])
@pytest.mark.parametrize("name", CASES)
def test_the_evidence_has_no_bias_and_the_paths_have_the_posterior(name, particles, runs):
    case = CASES[name]()
    evidences, summaries = weighted_runs(case.problem, particles, runs)
    assert z_of_evidence(evidences, case.exact.evidence) < 4.5
    assert worst_z(evidences, summaries, case.exact.mean, case.exact.variance**0.5) < 5
    if particles > 2:
        assert z_of_evidence(evidences, 1.2 * case.exact.evidence) > 4.5


def test_joint_readings_are_scored():
    problem = joint.study(0.2)._compile()
    evidences, paths = weighted_runs(problem, 64, 2000, problem.occupancy)
    flat = paths.reshape(len(paths), -1)
    z = [worst_z(evidences, flat, joint.exact((x,))[0].ravel(), flat.std(0)) for x in (0.2, 0.4)]
    assert z[0] < 4.5 < z[1]


@pytest.mark.parametrize("seed", range(2))
def test_agents_with_traits_have_the_posterior_of_the_same_quantity_as_an_axis(seed):
    exact, problem = random_two_ways(seed)

    def by_level(path):
        links, values = path.agents
        cell, action = links[:, CELL] * LEVELS + values[:, 0].astype(int), links[:, ACTION]
        occupancy = np.bincount(cell, minlength=(problem.steps + 1) * 2 * LEVELS)
        events = np.bincount((3 * cell + action)[action >= 0], minlength=problem.steps * 6 * LEVELS)
        return summarise(occupancy.reshape(problem.steps + 1, -1), events)

    evidences, summaries = weighted_runs(problem, 24, 400, by_level)
    assert z_of_evidence(evidences, exact.evidence) < 4.5
    assert worst_z(evidences, summaries, exact.mean, exact.variance**0.5) < 5


@pytest.mark.parametrize(("start", "p", "seen"), [(20, 0.9, 8), (3000, 0.02, 31), (1e8, 6e-7, 31)])
def test_a_crowd_has_the_evidence_of_a_thinned_poisson(start, p, seen):
    observe = [("binomial-count", {"t": 3}, seen, {"p": p})]
    problem = compile_problem(specify(FADING, 3, [("poisson", {"t": 0}, {"rate": start})], observe))
    evidences, ends = weighted_runs(problem, 32, 60, lambda path: problem.occupancy(path)[-1])
    assert z_of_evidence(evidences, stats.poisson.pmf(seen, start * 0.8**3 * p)) < 4.5
    unseen = start * 0.8**3 * (1 - p)
    assert worst_z(evidences, ends, seen + unseen, unseen**0.5) < 4.5


@pytest.mark.parametrize(("n", "p"), [(30, 0.1), (30, 0.9), (50, 0.45), (400, 0.3), (10**9, 1e-7)])
def test_binomial_draws_have_their_law(n, p):
    draws, law = np.array([binomial(subkey(7, i), n, p) for i in range(20_000)]), stats.binom(n, p)
    edges = np.unique(law.ppf(np.linspace(0.002, 0.998, 30)).clip(max=n - 1))
    expected = len(draws) * np.diff([0, *law.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@given(
    st.lists(st.floats(-30, 0) | st.just(-math.inf), min_size=1, max_size=20).filter(
        lambda logs: max(logs) > -math.inf
    ),
    st.floats(0, 1, exclude_max=True),
)
def test_resampling_gives_each_particle_its_expected_heirs_to_within_one(logs, uniform):
    weights, parents = np.zeros(len(logs)), np.zeros(len(logs), np.int32)
    normalise(np.array(logs), weights)
    resample(weights, uniform, parents)
    heirs = np.bincount(parents, minlength=len(logs))
    assert (abs(heirs - weights) < 1 + 1e-9).all()
    assert not heirs[weights == 0].any()


@pytest.mark.parametrize("particles", [2, None])
def test_a_chain_with_no_free_parameter_matches_enumeration(particles):
    case = random_case(2)
    assert not misses(
        walk(ParticleSampler(case.problem, particles=particles), case.problem), case.exact
    )


def chain_on(problem, particles):
    return Chain(problem, ParticleSampler(problem, particles=particles), 0)


@pytest.mark.parametrize(("particles", "draws"), [(2, 6000), (None, 1000)])
def test_a_chain_matches_the_exact_posterior_of_its_parameters(particles, draws):
    problem, exact = breeders()
    assert not misses(draws_of(chain_on(problem, particles), draws), exact)


def test_it_is_wrong_if_the_kept_estimate_is_drawn_again(monkeypatch):
    def drawn_again(density):
        return density._walker.runs.run(density.theta).log_evidence

    monkeypatch.setattr(EstimatedMarginal, "kept_log_evidence", drawn_again)
    problem, exact = breeders()
    found = misses(draws_of(chain_on(problem, 2), 2000), exact)
    assert any(each.startswith(("birth", "seen")) for each in found)


def test_it_crosses_a_branch_on_theta():
    problem = compile_problem(fork(1, [("binomial-count", {"t": 1, "s": "left"}, 0, {"p": 0.5})]))
    is_left = draws_of(chain_on(problem, None), 1500)[:, 0] < 40
    error = is_left.reshape(30, -1).mean(axis=1).std() / 30**0.5
    assert abs(is_left.mean() - 0.2 / 0.8) < 4.5 * error


class Coins(abmda.Model):
    axes, actions = {"coin": range(60), "side": ("up", "down")}, ("up", "down")

    def timestep(self, agent, world, p):
        return {"up": 0.5, "down": 0.5}

    def effect(self, agent, action):
        return [agent.replace(side=action)]


def test_a_filter_that_collapses_names_the_readings(tmp_path):
    table = tmp_path / "heads.csv"
    table.write_text("t,count\n1,31\n2,60\n3,28\n")
    study = abmda.Study(
        Coins(),
        3,
        inject=[abmda.Inject("fixed", where={"t": 0, "side": "up"}, count=1)],
        observe=[abmda.Observe("exact-count", table, where={"side": "up"})],
    )
    with pytest.raises(abmda.SearchError, match=r"collapses.*are at \S*heads.csv, line 3"):
        abmda.run(study, sampler="particle", seed=1, cores=1, quiet=True)


class Overdrawn(abmda.Model):
    axes, actions = {"s": [0]}, ("die", "live", "breed")

    def timestep(self, agent, world, p):
        return {"die": 0.2 * world.count(), "breed": 0.5, "live": 0.5 - 0.2 * world.count()}

    def effect(self, agent, action):
        return [agent] * self.actions.index(action)


@pytest.mark.parametrize(
    ("model", "start", "warning"),
    [
        (Overdrawn(), 2, "probabilities are not valid at t = 1"),
        (TableModel([[[0.5, 0.5]]], [[[], [0, 0]]]), 10**9, "too large to simulate"),
    ],
)
def test_particles_that_are_dropped_are_reported(model, start, warning):
    problem = compile_problem(specify(model, 2, [("fixed", {"t": 0}, {"count": start})]))
    chain = chain_on(problem, None)
    draws_of(chain, 5)
    assert warning in " ".join(chain.warnings())
