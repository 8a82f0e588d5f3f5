"""Readings of weighted sums, and selectors of listed cells, against plain arithmetic."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abmda
import abmda.testing
from abmda._problem.density import log_likelihood
from abmda._problem.simulation import simulate
from tests.harness import misses
from tests.oracles import Exact
from tests.samplers.posteriors import new_chain


class Frogs(abmda.Model):
    axes, actions = {"size": ("small", "large"), "x": range(4), "y": range(3)}, ("sit",)

    def timestep(self, agent, world, p):
        return "sit"

    def effect(self, agent, action):
        return [agent]


MICROPHONES = pd.DataFrame(
    {"t": [0, 1, 1], "mx": [0.5, 0.5, 3], "my": [0, 0, 2], "count": [2, 0, 3]}
)
HEARD = "exp(-sqrt((x - mx) ** 2 + (y - my) ** 2) / a) * (abs(x - mx) < 2.2)"
X, Y = np.arange(4)[:, None], np.arange(3)


def study(observe, inject=None, **parameters):
    inject = inject or abmda.Inject("poisson", where={"t": 0}, rate=0.5)
    return abmda.Study(Frogs(), 1, parameters=parameters, inject=[inject], observe=[observe])


def heard(n):
    means = [
        (n * np.exp(-np.hypot(X - x, Y - y) / 1.5) * (abs(X - x) < 2.2)).sum()
        for x, y in MICROPHONES[["mx", "my"]].values
    ]
    return stats.poisson(means).logpmf(MICROPHONES["count"]).sum()


SCALES = pd.DataFrame({"t": 1, "make": ["old", "new"], "value": [30.0, 12.0]})
CASES = [
    (abmda.Observe("poisson-count", MICROPHONES, weight=HEARD), heard),
    (
        abmda.Observe(
            "gaussian", SCALES, sd=4, weight="(1 + a * (size == 'large')) * (1 + (make == 'old'))"
        ),
        lambda n: (
            stats.norm((n[0].sum() + 2.5 * n[1].sum()) * np.array([2, 1]), 4).logpdf([30, 12]).sum()
        ),
    ),
    (
        abmda.Observe(
            "gaussian",
            where={"t": 1, "y": [0, 2]},
            value=1.2,
            sd="a",
            weight=lambda row, p: row.x,
            average=True,
        ),
        lambda n: stats.norm((n * X)[..., ::2].sum() / n[..., ::2].sum(), 1.5).logpdf(1.2),
    ),
    (
        abmda.Observe(
            "poisson-count",
            where={"t": 1},
            count=2,
            rate="a",
            cells=[{"x": 0, "y": 1}, {"x": "2..3", "size": "large"}],
        ),
        lambda n: stats.poisson(1.5 * (n[:, 0, 1].sum() + n[1, 2:].sum())).logpmf(2),
    ),
]


@pytest.mark.parametrize(("observe", "wanted"), CASES)
def test_the_likelihood_and_the_draws(observe, wanted):
    given = study(observe, a=abmda.Uniform(1, 2))
    problem, rng, theta = given._compile(), np.random.default_rng(0), np.array([1.5])
    for _ in range(3):
        drawn = simulate(problem, theta, rng)
        n = problem.occupancy(drawn)[1].reshape(2, 4, 3)
        assert log_likelihood(problem, drawn, theta) == pytest.approx(wanted(n))
    assert len(abmda.simulate(given, seed=0).tables[0]) == len(
        problem.observation_entries[0].readings
    )


def test_it_simulates_what_it_scores():
    abmda.testing.check_distributions(study(CASES[0][0], a=1.5))


@pytest.mark.parametrize("sampler", ["lineage", "basis"])
def test_one_frog_among_listed_cells_is_found_by_its_calls(sampler):
    places = [(0, 0), (1, 2), (2, 1), (3, 2)]
    cells = [{"x": x, "y": y, "size": "small"} for x, y in places]
    inject = abmda.Inject("fixed", where={"t": 0}, count=1, scatter=True, cells=cells)
    chain = new_chain(study(CASES[0][0], inject, a=1.5)._compile(), sampler)
    chances = np.zeros((2, 4, 3))
    for x, y in places:
        chances[0, x, y] = np.exp(heard((x == X) & (y == Y)))
    chances, draws = chances.ravel() / chances.sum(), []
    for _ in range(1500):
        chain.draw()
        draws.append(chain.occupancy()[1].copy())
    assert not misses(np.array(draws, float), Exact(chances, chances * (1 - chances), 1, range(24)))


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("poisson-count", {"weight": "2"}, "reads none of the axes"),
        ("poisson-count", {"average": True}, "weight must be a formula"),
        ("poisson-count", {"weight": "x * mass"}, "unknown parameter or column 'mass'"),
        ("binomial-count", {"weight": "x / 2", "p": 0.5}, "whole numbers"),
        ("poisson-count", {"weight": "x", "cells": [{"x": 1}]}, "both cells and a weight"),
        ("poisson-count", {"cells": [{"x": 9}]}, "x label"),
        ("poisson-count", {"cells": [{"t": 1}]}, "labels only"),
        ("poisson-count", {"cells": [{"y": 1}]}, "none of the entry's `cells`"),
    ],
)
def test_mistakes_are_named(name, keys, message):
    with pytest.raises(abmda.InputError, match=message):
        study(abmda.Observe(name, where={"t": 1, "y": 0}, count=1, **keys))._compile()
