"""Simulations that force rare events find what the readings show, and weigh it rightly."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._results.diagnostics import diagnose
from abmda._samplers.chain import Phase
from abmda._samplers.simulator import PriorSimulator
from tests.samplers.posteriors import new_chain

BATS, STEPS, RARE, SPLIT, DEATH = 5000, 12, 2e-6, 0.6, 0.1
SEEN = [1, 0, 2, 1, 0, 1, 1, 2, 2, 4, 5, 8, 11]
LAWS = {
    "one arrival": {0: 1 - RARE, 1: RARE},
    "a party": {0: 1 - RARE, 2: RARE / 4, 3: 3 * RARE / 4},
    "spillover": {0: 1 - RARE, 1: RARE},  # and two at once are a million times rarer still
}


class Pests(abmda.Model):
    """Pests multiply once there are any. A bat may bring one in."""

    axes, actions = {"kind": ("bat", "pest")}, ("stay", "split", "die")

    def timestep(self, agent, world, p):
        if agent.kind == "bat":
            return {"stay": 1 - RARE / BATS, "split": RARE / BATS}
        return {"stay": 1 - SPLIT - DEATH, "split": SPLIT, "die": DEATH}

    def effect(self, agent, action):
        return {"stay": [agent], "split": [agent, agent.replace(kind="pest")], "die": []}[action]


@cache
def problem_of(way):
    inject = abmda.Inject(lambda: LAWS[way], where={"t": "1..", "kind": "pest"})
    if way == "spillover":
        inject = abmda.Inject("fixed", where={"t": 0, "kind": "bat"}, count=BATS)
    table, pests = {"t": list(range(STEPS + 1)), "count": SEEN}, {"kind": "pest"}
    seen = abmda.Observe("poisson-count", table, where=pests, rate=0.25, background=1)
    statistics = {"pests": {"t": STEPS, **pests}}
    return abmda.Study(
        Pests(), STEPS, inject=[inject], observe=[seen], statistics=statistics
    )._compile()


@cache
def exact(way):
    """The evidence, and the posterior of the last number of pests, by the forward algorithm."""
    size = 200
    row = np.bincount(list(LAWS[way]), list(LAWS[way].values()), size)
    rows = []
    for _ in range(size):
        rows.append(row)
        row = np.convolve(row, [DEATH, 1 - SPLIT - DEATH, SPLIT])[:size]
    ahead = np.eye(size)[0]
    for t, count in enumerate(SEEN):
        ahead = (ahead @ rows if t else ahead) * stats.poisson.pmf(count, 1 + np.arange(size) / 4)
    return ahead.sum(), ahead / ahead.sum()


@pytest.mark.parametrize("way", LAWS)
def test_the_weights_of_the_simulations_give_the_evidence(way):
    simulator = PriorSimulator(problem_of(way), np.random.default_rng(0))
    found = simulator.run(np.zeros((40_000, 0)), np.zeros(0), -math.inf)
    weights, (evidence, posterior) = np.exp(found.log_weights), exact(way)
    error = weights.std() / len(weights) ** 0.5
    assert posterior[0] < 0.5 and error < 0.05 * evidence
    assert abs(weights.mean() - evidence) < 4 * error
    theta, trajectory = found.accepted
    occupancy = simulator.problem.occupancy(trajectory)
    assert simulator.log_weight(theta, trajectory, occupancy) == pytest.approx(found.log_weight)


@pytest.mark.parametrize(("way", "sampler"), [("a party", "lineage"), ("spillover", "basis")])
def test_a_chain_finds_an_outbreak_that_no_plain_simulation_has(way, sampler):
    chain, posterior = new_chain(problem_of(way), sampler), exact(way)[1]
    found = diagnose([(chain.draw(), chain.statistics()[0])[1] for _ in range(300)])
    assert found.ess > 40
    assert abs(found.mean - posterior @ np.arange(len(posterior))) < 4 * found.sd / found.ess**0.5


def test_a_crowds_chains_keep_the_starts_that_they_drew():
    """At the guide's mode there is no outbreak, so chains that went on from it would be alike."""
    starts = []
    for seed in range(6):
        chain = new_chain(problem_of("spillover"), "basis", seed)
        while chain.phase == Phase.START:
            chain.advance()
        starts.append(int(chain.statistics()[0]))
    assert len(set(starts)) > 3


def test_what_most_simulations_have_is_not_forced():
    inject = abmda.Inject("poisson", where={"kind": "pest"}, rate=0.5)
    problem = abmda.Study(Pests(), 4, inject=[inject])._compile()
    assert not PriorSimulator(problem, np.random.default_rng(0)).forces_events
