"""Chains start apart, cross between modes, and do not pass for converged if they miss one."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda import Model, Normal, load_model
from abmda._polyhedron import start as solver
from abmda._problem.compile import compile_problem
from abmda._results.diagnostics import diagnose
from abmda._samplers import start_search
from abmda._samplers.basis import sampler as basis
from abmda._samplers.basis.walker import BasisWalker
from abmda._samplers.chain import Phase
from abmda._samplers.lineage.search import CoolingSearch
from abmda._samplers.survey import missed_region
from abmda._samplers.theta import climbs
from tests.random_models import random_case, specify
from tests.samplers.posteriors import new_chain
from tests.samplers.test_conditional import Choice

VOTERS, STEPS, ERROR, FIRST = 30, 8, 0.001, 0.5
ON_AT_THE_END = {"t": STEPS, "view": "on"}


class Herd(Model):
    """Each takes the majority's view, but for a rare error. The first majority then lasts."""

    axes, actions = {"view": ("off", "on")}, ("off", "on")

    def timestep(self, agent, world, p):
        on = FIRST if world.t == 0 else 1 - ERROR if world.count(view="on") > VOTERS / 2 else ERROR
        return {"on": on, "off": 1 - on}

    def effect(self, agent, action):
        return [agent.replace(view=action)]


def herd():
    return abmda.Study(
        Herd(),
        STEPS,
        inject=[abmda.Inject("fixed", where={"t": 0, "view": "off"}, count=VOTERS)],
        observe=[abmda.Observe("binomial-count", where=ON_AT_THE_END, count=0, p=0.02)],
        statistics={"on": ON_AT_THE_END},
    )


@cache
def herd_problem():
    return herd()._compile()


def chance_of_on():
    """A majority is overturned with a chance below 1e-30."""
    on = stats.binom.sf(VOTERS / 2, VOTERS, FIRST)
    fits = [(1 - 0.02 * p) ** VOTERS for p in (1 - ERROR, ERROR)]
    return on * fits[0] / (on * fits[0] + (1 - on) * fits[1])


def agrees(flags, chance):
    found = diagnose(np.array(flags, float).reshape(2, -1))
    error = math.sqrt(chance * (1 - chance) / found.ess)
    return found.ess > 50 and abs(found.mean - chance) < 4.5 * error


def drawn(chain, count, measure):
    return [(chain.draw(), measure(chain))[1] for _ in range(count)]


def is_on(chain):
    return chain.statistics()[0] > VOTERS / 2


def started(problem, sampler, seed=0):
    chain = new_chain(problem, sampler, seed)
    while chain.phase == Phase.START:
        chain.advance()
    return chain


def test_starts_fall_in_each_mode_by_its_weight():
    starts = [is_on(started(herd_problem(), "lineage", seed)) for seed in range(100)]
    assert stats.binomtest(sum(starts), len(starts), chance_of_on()).pvalue > 1e-4


@pytest.mark.parametrize("sampler", ["lineage", "basis"])
def test_one_chain_crosses_between_modes_of_the_trajectory(sampler):
    chain = new_chain(herd_problem(), sampler)
    assert agrees(drawn(chain, 1000, is_on), chance_of_on())
    assert not missed_region(chain.problem, [chain.state()])


def test_chains_that_all_miss_a_mode_have_not_converged(monkeypatch):
    draw_start = start_search.draw_start

    def always_off(simulator, rng, **options):
        while (start := draw_start(simulator, rng, **options)).trajectory.events[-1, 1].sum() > 9:
            pass
        return start._replace(tries=0)

    monkeypatch.setattr(start_search, "draw_start", always_off)
    monkeypatch.setattr(basis, "may_be_crowded", lambda _: False)  # guided moves would cross
    with pytest.warns(RuntimeWarning, match="missed a part of the posterior|Not converged"):
        result = abmda.run(herd(), sampler="basis", seed=0, cores=1, quiet=True, ess=100, draws=200)
    assert result.posterior["on"].max() < VOTERS / 2
    assert not result.converged
    assert "They kept on from 0 to " in result.warnings[0]


@pytest.mark.parametrize("seed", range(6))
def test_a_chain_that_mixes_is_not_said_to_miss_anything(seed):
    chain = new_chain(random_case(seed).problem, "lineage", seed)
    drawn(chain, 300, lambda _: None)
    assert chain.state()["survey.drawn"].size
    assert not missed_region(chain.problem, [chain.state()])


def noisy_grid():
    observe = [
        ("poisson-count", {"t": t, "x": x, "y": y}, 3 * ((x + y) % 2), {"background": 0.1})
        for t in (1, 3)
        for x in range(4)
        for y in range(4)
    ]
    inject = [("poisson", {"t": 0}, {"rate": 0.5})]
    return compile_problem(specify(load_model("predator-prey", size=4), 3, inject, observe))


@pytest.fixture
def no_search(monkeypatch):
    for owner, name in (
        (solver, "find_start"),
        (CoolingSearch, "begin"),
        (BasisWalker, "_review_search"),
    ):
        monkeypatch.setattr(owner, name, lambda *given, **_: pytest.fail("it searched"))


@pytest.mark.parametrize("sampler", ["lineage", "basis"])
@pytest.mark.usefixtures("no_search")
def test_noisy_readings_need_no_search_and_proposals_that_fail_are_dropped(sampler):
    chain = started(noisy_grid(), sampler)
    assert chain._whole.proposals
    chain.draw()
    assert not chain._whole.proposals
    drawn(chain, 100, lambda _: None)
    assert not missed_region(chain.problem, [chain.state()])


@pytest.mark.parametrize("sampler", ["lineage", "basis"])
@pytest.mark.usefixtures("no_search")
def test_the_only_trajectory_needs_no_search(sampler):
    class Ageing(Model):
        axes, actions = {"age": ("young", "old")}, ("stay", "age")

        def timestep(self, agent, world, p):
            return {"stay": 0.5, "age": 0.5} if agent.age == "young" else {"stay": 1.0}

        def effect(self, agent, action):
            return [agent.replace(age="old") if action == "age" else agent]

    young = [500, 499, 200, 200, 1]
    observe = [("exact-count", {"t": t, "age": "young"}, n) for t, n in enumerate(young)]
    inject = [("fixed", {"t": 0, "age": "young"}, {"count": 500})]
    chain = started(compile_problem(specify(Ageing(), 4, inject, observe)), sampler)
    assert chain.occupancy()[:, 1].tolist() == [500 - n for n in young]


@cache
def squared(agents):
    """Two narrow modes, at ±1.2, which the prior weighs unequally."""

    class Leaving(Choice):
        def effect(self, agent, action):
            return [agent] if action == "a" else []

    inject, left = [("fixed", {"t": 0}, {"count": agents})], round(agents * math.exp(-1.44))
    model, priors = Leaving(lambda p: (math.exp(-p.x * p.x), 0)), {"x": Normal(0.7, 2)}
    observe = [("exact-count", {"t": 1}, left)]
    x = np.linspace(-3, 3, 60_000)
    weights = stats.norm.pdf(x, 0.7, 2) * stats.binom.pmf(left, agents, np.exp(-x * x))
    problem = compile_problem(specify(model, 1, inject, observe, parameters=priors))
    return problem, weights[x > 0].sum() / weights.sum()


@pytest.mark.parametrize("sampler", ["forward-backward", "basis"])
def test_one_chain_crosses_between_modes_of_theta(sampler):
    problem, chance = squared(100)
    assert agrees(drawn(new_chain(problem, sampler), 600, lambda c: c.theta[0] > 0), chance)


def test_with_one_climb_forward_backward_would_seldom_cross(monkeypatch):
    monkeypatch.setattr(climbs, "_MOST_CLIMBS", 0)
    problem, chance = squared(100)
    chain = new_chain(problem, "forward-backward")
    assert not agrees(drawn(chain, 600, lambda c: c.theta[0] > 0), chance)
