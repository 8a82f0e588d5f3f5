"""Injections whose agents draw a label, against enumeration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special

import abmda
from abmda._problem.chances import NO_CHANCES
from abmda._problem.density import log_density, log_forecast
from abmda._problem.simulation import draw_theta, simulate
from abmda._running.storage.signature import Signature
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.chain import Chain, Phase
from abmda._samplers.lineage.sampler import LineageSampler
from tests.harness import misses, walk
from tests.oracles import enumerate_posterior, summarise

THETA = {"ill": 0.2}


class Barn(abmda.Model):
    axes, actions = {"health": ("S", "I", "R"), "pen": ("a", "b")}, ("stay", "advance")

    def timestep(self, agent, world, p):
        risk = 0.2 + 0.4 * (world.count(health="I") > 0)
        return {"stay": 1 - risk, "advance": risk} if agent.health == "S" else {"stay": 1}

    def effect(self, agent, action):
        return [agent.replace(health="I") if action == "advance" else agent]


def chances(**by_label):
    return {"chances": {"health": by_label}}


def barn(*inject, observe=(), steps=2, prior=None, **parameters):
    parameters = {"ill": prior or abmda.Uniform(0, 1)} | parameters
    statistics = {"ill_at_end": {"t": steps, "health": "I"}}
    return abmda.Study(
        Barn(), steps, parameters=parameters, inject=inject, observe=observe, statistics=statistics
    )


ILL = chances(I="ill", S="1 - ill")
FIRST = abmda.Inject("fixed", where={"t": 0, "pen": "a"}, count=2, **ILL)
# The second arrives where an action could have led, and the third's health is known.
LATER = abmda.Inject(
    "fixed",
    {"t": [1, 1], "pen": ["a", "b"], "health": ["*", "R"], "age": [1.5, 0]},
    count=1,
    **chances(I="ill * age", R=0.1, S="0.9 - ill * age"),
)
SEEN = [
    abmda.Observe("binomial-count", where={"t": 2, "health": "I"}, p=0.7, count=1),
    abmda.Observe("poisson-count", where={"t": 0, "health": "I"}, background=0.5, count=1),
]
BENT = chances(I="ill", R="max(ill - 0.3, 0)", S="1 - ill - max(ill - 0.3, 0)")
STUDIES = {
    "fixed": [FIRST, LATER],
    "perhaps": [abmda.Inject("bernoulli", where={"t": 0}, p=0.7, **ILL), LATER],
    "poisson": [abmda.Inject("poisson", where={"t": 0, "pen": "b"}, rate=0.6, **ILL)],
    "one is zero at this θ": [abmda.Inject("fixed", where={"t": 0}, count=1, **BENT)],
}


@cache
def case(name, observed=True):
    study = barn(*STUDIES[name], observe=SEEN if observed else ())
    return study._compile(), enumerate_posterior(study._specification(), THETA)


@pytest.mark.parametrize("name", STUDIES)
def test_simulations_follow_the_chances_and_the_density_scores_them(name):
    (problem, exact), rng = case(name, observed=False), np.random.default_rng(0)
    theta = np.array([THETA["ill"]])
    drawn = [simulate(problem, theta, rng) for _ in range(3000)]
    summaries = np.array([summarise(problem.occupancy(each), each.events) for each in drawn])
    assert not misses(summaries, exact)
    keys = [each.events.tobytes() + each.injected.tobytes() for each in drawn]
    _, first, times = np.unique(np.array(keys, object), return_index=True, return_counts=True)
    expected = len(drawn) * np.exp([log_forecast(problem, drawn[i], theta) for i in first])
    assert (abs(times - expected) < 4.5 * np.sqrt(expected) + 2).all()


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("sampler", [LineageSampler, BasisSampler])
def test_the_samplers_follow_the_chances(sampler, name):
    problem, exact = case(name)
    assert not misses(walk(sampler(problem), problem, theta=[THETA["ill"]]), exact)


def test_the_harness_sees_chances_that_are_ignored():
    problem, exact = case("fixed")
    equal = replace(problem, injections=problem.injections._replace(member_kind=NO_CHANCES))
    assert misses(walk(LineageSampler(equal), equal, theta=[THETA["ill"]]), exact)


def test_a_chains_density_holds_the_chances():
    problem, _ = case("perhaps")
    chain = Chain(problem, LineageSampler(problem), np.random.SeedSequence(0))
    while not (chain.advance() and chain.phase == Phase.SAMPLING):
        pass
    slow = log_density(problem, chain.trajectory(), chain.theta)
    assert chain.log_density() == pytest.approx(slow)


def test_a_studys_signature_holds_the_chances():
    problem, _ = case("fixed")
    turned = abmda.Inject("fixed", where=FIRST._where, count=2, **chances(S="ill", I="1 - ill"))
    other = barn(turned, LATER, observe=SEEN)._compile()
    assert "injections" in Signature.of(problem, np.array([0.3]), may_grow=False).change(other)
    assert other.fingerprint != problem.fingerprint


@pytest.mark.parametrize("method", ["run", "resample-move", "particle"])
def test_a_chance_that_is_a_parameter_has_its_posterior(method):
    counts = {"t": [0, 1, 2], "count": [2, 3, 3]}
    seen = abmda.Observe("binomial-count", counts, where={"health": "I"}, p=0.8)
    study = barn(FIRST, LATER, observe=[seen], prior=abmda.Uniform(0, 0.6))
    points, weights = special.roots_legendre(6)
    points = 0.3 * (points + 1)
    found = [enumerate_posterior(study._specification(), {"ill": each}) for each in points]
    weights = weights * [each.evidence for each in found]
    mean = np.average(points, weights=weights)
    sd = np.sqrt(np.average((points - mean) ** 2, weights=weights))
    if method == "run":
        result = abmda.run(study, seed=0, cores=1, quiet=True, ess=1000)
    else:
        lag = {"lag": 1} if method == "resample-move" else {}
        stream = abmda.Filter(study, method=method, particles=3000, seed=0, cores=1, **lag)
        result = stream.update().result()
    row = result.summary().loc["ill"]
    error = sd / min(row["ess"], 1000) ** 0.5
    assert abs(row["mean"] - mean) < 4.5 * error < abs(mean - 0.3)


def test_theta_is_drawn_only_where_the_chances_are_valid():
    inject = abmda.Inject("fixed", count=1, **chances(I="ill", R="over", S="1 - ill - over"))
    problem, rng = barn(inject, over=abmda.Uniform(0, 1))._compile(), np.random.default_rng(0)
    totals = np.array([draw_theta(problem, rng).sum() for _ in range(400)])
    assert totals.max() <= 1 and totals.mean() == pytest.approx(2 / 3, abs=4.5 * (18 * 400) ** -0.5)


def test_a_label_that_data_rule_out_is_no_site():
    inject = abmda.Inject(
        "fixed",
        {"pen": ["a", "b"], "sick": [0, 1]},
        where={"t": 0},
        count=1,
        **chances(I="sick * 0.3", S="1 - sick * 0.3"),
    )
    problem = barn(inject, FIRST)._compile()
    assert (problem.injections.member_kind >= 0).tolist() == [False, True, True, True, True]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (chances(I=0.5, S=0.4), "must sum to 1"),
        (chances(I=1.5, S=-0.5), "must not be negative"),
        (chances(I="ill", S="ill"), "must sum to 1, whatever"),
        (chances(Ill=1), "unknown health label 'Ill'"),
        (chances(I=[1]), "must be a number or a formula"),
        ({"chances": {"I": 0.5, "S": 0.5}}, "must name one axis"),
        ({"chances": {"helth": {"I": 1}}}, "did you mean 'health'"),
        (ILL | {"scatter": True}, "cannot have chances"),
        (ILL | {"where": {"health": "S"}}, "leave it out of `where`"),
        (ILL | {"table": {"health": ["S..I"]}}, "row 0: .*must be one label"),
    ],
)
def test_bad_chances_are_refused(keywords, message):
    with pytest.raises(abmda.InputError, match=message):
        barn(FIRST, abmda.Inject("fixed", count=1, **keywords))._compile()


def test_an_injections_own_argument_of_that_name_wins():
    inject = abmda.Inject(lambda chances: {0: chances[0], 1: chances[1]}, chances=(0.3, 0.7))
    assert not len(barn(inject, ill=0.1).replace(parameters={})._compile().injections.member_kind)
