"""The tape's derivatives against finite differences, and the moves that use them."""

import math

import numpy as np
import pytest
from scipy import special, stats

import abmda
from abmda import Beta, ForEach, Gamma, Inject, Normal, Observe, Truncated
from abmda._problem.simulation import simulate
from abmda._results.diagnostics import diagnose
from abmda._samplers.components.sampler import ForwardBackwardSampler
from abmda._samplers.theta.gradient import Gradient
from abmda._samplers.theta.hamiltonian import Hamiltonian
from abmda._samplers.theta.scale import Scale
from abmda._samplers.theta.tally import Tallier, log_tally, new_scorer
from abmda._samplers.theta.target import log_target, new_target
from tests.samplers.posteriors import new_chain
from tests.samplers.test_hierarchies import Sites, arrivals, thetas_of


def differences(function, point, step=1e-6):
    axes = step * np.eye(len(point))
    return np.array([function(point + x) - function(point - x) for x in axes]) / (2 * step)


class Everything(abmda.Model):
    """Its chances pass through every operation of the tape, a branch, a draw and a weighted sum."""

    axes, actions = {"s": range(3)}, ("stay", "move", "split")

    def timestep(self, agent, world, p):
        a, b, c = p.a, p.b[agent.s], p.c
        near = (1.0 + abs(np.arange(3) - agent.s)) ** -b @ world.counts("s")
        x = math.sin(a) * math.cos(b) + math.atan(a / b) + math.erf(a) - math.erfc(c) + b**c
        x += math.sqrt(b) + math.log2(b) * math.log10(c) + math.lgamma(b) + (7 * b) % (1 + c)
        x += special.gammainc(b, c) - special.gammaincc(c, b) + special.betainc(b, 2 * b, c)
        x += np.minimum(a, c) * np.maximum(a, b) + math.floor(a) + math.log1p(b) + (a < c)
        if abmda.random() < c / 4:
            return "split"
        move = -math.expm1(-near / 9) if a < b else 0.5
        move *= 0.5 + 0.4 * math.tanh(x / 8)
        return {"move": move, "stay": 1 - move}

    def effect(self, agent, action):
        return {"stay": [agent], "move": [agent.replace(s=(agent.s + 1) % 3)]}.get(
            action, [agent] * 2
        )


def sometimes_blind(n, chance, size):
    return 0 if abmda.random() < chance else abmda.NegativeBinomial(n + 0.5, size)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_given_a_trajectory(seed):
    priors = {
        "a": Normal(0.5, 1),
        "top": stats.weibull_max(2),
        "b": ForEach(Truncated(Gamma(3, "exp(a / 4) - top"), 0.2, 5), over="s"),
        "c": Beta("1 + b[0]", 2),
    }
    problem = abmda.Study(
        Everything(),
        steps=3,
        parameters=priors,
        inject=[Inject("poisson", where={"t": 0}, rate="1 + b[2]")],
        observe=[Observe(sometimes_blind, {"t": [1, 2], "count": [0, 4]}, chance="c", size="b[t]")],
    )._compile()
    rng, scale = np.random.default_rng(seed), Scale(problem.parameters)
    trajectory = simulate(problem, theta := scale.priors.draw(rng), rng)
    tally = Tallier(problem).count(trajectory, problem.occupancy(trajectory))
    target, scorer, free = new_target(problem), new_scorer(problem), scale.to_free(theta)
    expected = differences(lambda x: log_target(target, scorer, tally, x, x, 0.0), free)
    assert Gradient(problem)(target, tally, free) == pytest.approx(expected, rel=1e-4, abs=1e-5)


class Ponds(abmda.Model):
    axes, actions = {"pond": range(2), "age": ("young", "old")}, ("grow", "die", "breed")

    def timestep(self, agent, world, p):
        die = p.death[agent.pond] * (1 + world.count(pond=agent.pond, age="old") > 2) / 2 + 0.1
        breed = p.birth * (agent.age == "old")
        return {"die": die, "breed": (1 - die) * breed, "grow": (1 - die) * (1 - breed)}

    def effect(self, agent, action):
        old, young = agent.replace(age="old"), agent.replace(age="young")
        return {"grow": [old], "die": [], "breed": [old, young]}[action]


def test_the_expected_tally_has_the_gradient_of_the_evidence():
    counts = {"t": [0, 1, 2, 2, 3], "pond": [0, 0, 0, 1, 1], "count": [1, 2, 1, 0, 2]}
    problem = abmda.Study(
        Ponds(),
        steps=3,
        parameters={"death": ForEach(Beta(2, 2), over="pond"), "birth": Beta(2, 5)}
        | {"rate": Gamma(2, 2), "seen": Beta(4, 2)},
        inject=[Inject("poisson", where={"t": "0..1"}, rate="rate / (1 + t)")],
        observe=[Observe("binomial-count", counts, p="seen")],
    )._compile()
    theta = np.array([0.3, 0.6, 0.2, 0.7, 0.55])
    walker = ForwardBackwardSampler(problem).walker(theta, np.random.default_rng(0))
    expected = walker.log_evidence(theta) and differences(
        lambda x: walker.log_evidence(x, math.inf), theta
    )
    tally = walker.expected_tally(theta)
    assert differences(lambda x: log_tally(problem, tally, x), theta) == pytest.approx(
        expected, abs=0.01
    )


def gamma_rates_agree(sampler, draws):
    """Thirty rates, whose counts are thinned Poisson, so that their posteriors are gamma."""
    counts = np.arange(30) % 4
    rows = {"site": range(30), "count": counts}
    problem = abmda.Study(
        Sites(30),
        steps=1,
        parameters={"rate": ForEach(Gamma(3, 2), over="site")},
        inject=[arrivals(30)],
        observe=[Observe("binomial-count", rows, where={"t": 0}, p=0.5)],
    )._compile()
    chain, exact = new_chain(problem, sampler), stats.gamma(3 + counts, scale=1 / 2.5)
    chain.warm_up(40)
    chain.end_warm_up()
    standard = (thetas_of(chain, draws) - exact.mean()) / exact.std()
    found = [diagnose((standard**power).mean(axis=1).reshape(2, -1)) for power in (1, 2)]
    return all(
        abs(each.mean - expected) < 4.5 * each.sd / math.sqrt(each.ess)
        for each, expected in zip(found, (0, 1), strict=True)
    )


@pytest.mark.parametrize("sampler", ["basis", "forward-backward"])
def test_dozens_of_parameters(sampler):
    assert gamma_rates_agree(sampler, 900 if sampler == "basis" else 300)


def test_a_wrong_ratio_fails(monkeypatch):
    propose = Hamiltonian.propose
    monkeypatch.setattr(Hamiltonian, "propose", lambda *given: (propose(*given)[0], 0.0))
    monkeypatch.setattr(Hamiltonian, "learn", lambda *given: None)
    assert not gamma_rates_agree("basis", 900)
