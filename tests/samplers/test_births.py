"""Births against enumeration and against `Offspring`, in each part that takes them."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import abmda
import abmda.testing
from abmda._polyhedron.start import find_start
from abmda._problem.births import birth_means
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._problem.simulation import simulate
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.basis.tuning import Tuning
from abmda._samplers.choose import choose_sampler
from tests.harness import assert_matches, misses
from tests.oracles import enumerate_posterior, summarise
from tests.random_models import case_of, specify
from tests.samplers.crowds import OTHER_SWEEPS, guided_sampler
from tests.samplers.posteriors import draws_of, integrate, new_chain
from tests.sequential.cases import MOST_Z, enumerated, streamed, worst_z


class Voles(abmda.Model):
    """Adults breed less in a crowd, and not at all beside two young. At first the young do too."""

    axes, actions = {"stage": ("young", "adult")}, ("live", "die")
    parameters = {"litter": 0.8}

    def timestep(self, agent, world, p):
        return {"live": 0.6, "die": 0.4} if agent.stage == "adult" else {"live": 1.0}

    def effect(self, agent, action):
        return [agent.replace(stage="adult")] if action == "live" else []

    @abmda.births
    def breed(self, agent, world, p):
        if agent.stage == "young":
            return [(agent, 0.3)] if world.t == 0 else []
        if world.count(stage="young") >= 2:
            return []
        return [(agent.replace(stage="young"), p.litter / world.count(stage="adult") ** 0.5)]


def voles(model=None, steps=3, **options):
    inject = [("bernoulli", {"t": 0}, {"p": 0.7})]
    observe = [
        ("exact-count", {"t": 2}, 2),
        ("poisson-count", {"t": f"1..{steps - 1}", "action": "breed"}, 2),
        ("binomial-count", {"t": steps, "stage": "adult"}, 1, {"p": 0.5}),
    ]
    return specify(model or Voles(), steps, inject, observe, **options)


@cache
def case():
    return case_of(voles())


def unguided(problem):
    return BasisSampler(problem, guided=False)


@pytest.mark.parametrize(
    "only", [{"period": 10**9, "feasible_steps": 1}, {"scans": 0, "period": 1}]
)
def test_routes_alone_and_informed_steps_alone(monkeypatch, only):
    monkeypatch.setattr(
        Tuning, "adapt", lambda self, *_: vars(self).update({"feasible_steps": 100} | only)
    )
    assert_matches(unguided, case(), sweeps=3000)


@pytest.mark.parametrize("kept", ["transport", "particles"])
def test_the_guide_alone(without, kept):
    without(*OTHER_SWEEPS[kept])
    assert_matches(guided_sampler, case(), sweeps=2000)


def test_a_wrong_mean_is_noticed():
    wrong = case()._replace(problem=compile_problem(voles(parameters={"litter": 1.2})))
    with pytest.raises(AssertionError, match=", not"):
        assert_matches(unguided, wrong, sweeps=3000)


def test_theta_moves_with_the_young(without):
    without("whole-trajectory")
    specification = voles(steps=2, parameters={"litter": abmda.Uniform(0, 3)})
    problem = compile_problem(specification)
    chain = new_chain(problem, "auto")
    assert not misses(draws_of(chain, 1500), integrate(specification, {"litter": [0, 3]}, 8))
    assert chain.log_density() == pytest.approx(
        log_density(problem, chain.trajectory(), chain.theta)
    )


def test_simulations_follow_the_prior_and_the_solver_finds_a_start():
    prior, rng = case_of(replace(voles(steps=2), observations=[])), np.random.default_rng(0)
    drawn = (simulate(prior.problem, np.zeros(0), rng) for _ in range(3000))
    rows = np.array([summarise(prior.problem.occupancy(x), x.events) for x in drawn], float)
    assert not misses(rows, prior.exact)
    start = find_start(case().problem, np.zeros(0), rng)
    assert log_density(case().problem, start, np.zeros(0)) > -math.inf


def test_young_with_no_parent_are_a_contradiction():
    observe = [("exact-count", {"t": 1}, 0), ("exact-count", {"t": 2, "stage": "young"}, 1)]
    problem = compile_problem(specify(Voles(), 2, [("poisson", {"t": 0}, {"rate": 1})], observe))
    with pytest.raises(abmda.ImpossibleError):
        find_start(problem, np.zeros(0), np.random.default_rng(0))


@pytest.mark.parametrize(
    "settings", [{"method": "particle", "particles": 4000}, {"particles": 200}]
)
def test_filters(settings):
    assert worst_z(streamed(voles(), **settings), *enumerated(voles())) < MOST_Z


class Patches(abmda.Model):
    """Random parents, heirs and dependence on counts, as births or as an `Offspring`."""

    axes = {"s": range(2)}

    def __init__(self, rng):
        self.heir, self.watched = rng.integers(2, size=(2, 2)).tolist()
        self.means = rng.uniform(0.05, 0.3, (2, 2)) * (rng.random((2, 2)) < 0.8)
        self.actions = ("go",)

    def mean(self, agent, world):
        return self.means[agent.s, int(world.count(s=self.watched[agent.s]) > 1)]

    def timestep(self, agent, world, p):
        return {"go": 1.0}

    def effect(self, agent, action):
        return []

    @abmda.births
    def bear(self, agent, world, p):
        return [(agent.replace(s=self.heir[agent.s]), self.mean(agent, world))]


class Litters(Patches):
    bear, young = None, abmda.Offspring("bear", 4)

    def timestep(self, agent, world, p):
        return self.young.chances(abmda.Poisson(self.mean(agent, world)))

    def effect(self, agent, action):
        return [agent.replace(s=self.heir[agent.s])] * self.young.count(action)


@pytest.mark.parametrize("seed", range(3))
def test_births_give_the_posterior_of_poisson_offspring(seed):
    births, litters = (kind(np.random.default_rng(seed)) for kind in (Patches, Litters))
    litters.actions = litters.young.actions
    given = (
        [("bernoulli", {"t": 0}, {"p": 0.8})],
        [("interval", {"t": 1}, 1, {"low": 1, "high": 2})],
    )
    exact, size = enumerate_posterior(specify(litters, 2, *given)), 3 * (2 + 2)
    chain = new_chain(compile_problem(specify(births, 2, *given)), "auto")
    wanted = exact._replace(mean=exact.mean[:size], variance=exact.variance[:size])
    assert not misses(draws_of(chain, 1500)[:, :size], wanted)


class Seeds(abmda.Model):
    """Seeds fall by distance, and a weighted sum of the neighbours shades their parent."""

    axes, actions, parameters = {"x": range(14)}, ("wither",), {"reach": 2.0}

    def timestep(self, agent, world, p):
        return "wither"

    def effect(self, agent, action):
        return []

    @abmda.births
    def sow(self, agent, world, p):
        near = np.exp(-abs(np.arange(14) - agent.x) / p.reach)
        light = (1 + world.t) / (1 + world.counts("x") @ near)
        return [(agent.replace(x=x), light * near[x]) for x in range(14) if abs(x - agent.x) < 3]


def test_pooled_means_with_weighted_sums():
    problem = compile_problem(specify(Seeds(), 2, parameters={"reach": abmda.Uniform(1, 3)}))
    n = np.random.default_rng(0).poisson(1, (2, 14))
    apart = abs(np.arange(14) - np.arange(14)[:, None])
    near = np.exp(-apart / 1.5)
    wanted = [[1], [2]] * n / (1 + n @ near) @ (near * (apart < 3))
    assert birth_means(problem, problem.tables(np.array([1.5])), n) == pytest.approx(wanted)


def colony(method, **options):
    model = type("Colony", (Voles,), {"breed": method})()
    inject = [abmda.Inject("fixed", where={"t": 0, "stage": "adult"}, count=20)]
    return abmda.Study(model, options.pop("steps", 1), inject=inject, **options)


def test_a_mean_cuts_its_prior_off_at_zero():
    priors = {"litter": abmda.Normal(0, 1)}
    study = colony(lambda self, agent, world, p: [(agent, 1 + p.litter)], parameters=priors)
    assert study._compile().parameters[0].low == -1


def test_a_forecast_has_litters_of_any_size():
    study = colony(
        lambda self, agent, world, p: [(agent.replace(stage="young"), 1e5)],
        steps=0,
        statistics={"young": {"stage": "young"}},
    )
    result = abmda.Filter(study, method="particle", particles=500, seed=0).update(until=0).result()
    found = abmda.forecast(result, 1, simulations=2000).occupancy.sel(stage="young")
    wanted = stats.poisson(2e6)
    assert abs(found["mean"] - wanted.mean()) < MOST_Z * wanted.std() / 2000**0.5
    assert abs(found["sd"] / wanted.std() - 1) < MOST_Z / 4000**0.5


def test_the_checks_pass_and_a_star_leaves_births_out():
    study = colony(Voles.breed, steps=3, statistics={"acts": {"t": 0, "action": "*"}})
    for check in abmda.testing.CHECKS[:3]:
        check(study)
    problem = study._compile()
    drawn = simulate(problem, np.zeros(0), np.random.default_rng(0))
    assert drawn.events[0].sum() > problem.totals(problem.statistics, drawn) == 20


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (lambda self, agent, world, p: None, {}, "list of pairs"),
        (lambda self, agent, world, p: (agent, 1.0), {}, "list of pairs"),
        (lambda self, agent, world, p: [(agent.replace(stage="egg"), 1)], {}, "stage label"),
        (lambda self, agent, world, p: [(agent, -1)], {}, "a finite number from 0"),
        (lambda self, agent, world, p: [(agent, 5 - world.count())], {}, "negative or undefined"),
        (lambda self, agent, world, p: [(agent, 1)] * int(abmda.random() < 0.5), {}, "Poisson"),
        (
            lambda self, agent, world, p: [(agent, type(world.count()) is int)],
            {},
            "its trace gives",
        ),
        (Voles.breed, {"fermionic": True}, "Fermionic"),
    ],
)
def test_mistakes_are_named(method, options, message):
    with pytest.raises(abmda.InputError, match=message):
        colony(method, **options)._compile()


@pytest.mark.parametrize("name", ["lineage", "forward-backward"])
def test_the_samplers_that_cannot_take_births_say_so(name):
    with pytest.raises(abmda.InputError, match=f"{name} sampler cannot take .*births"):
        choose_sampler(case().problem, name)
