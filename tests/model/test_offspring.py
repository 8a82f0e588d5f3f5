"""A random number of young, against the branching process that it should be."""

import numpy as np
import pytest
from scipy import stats

import abmda


class Annuals(abmda.Model):
    """Each dies, and leaves young if it bred."""

    axes = {"plot": ("here",)}
    parameters = {"seeds": 1.5, "crowding": 0.0}

    def __init__(self, most):
        self.young = abmda.Offspring("seed", most)
        self.actions = ("fail", *self.young)

    def timestep(self, agent, world, p):
        mean = p.seeds / (1 + p.crowding * world.count()) if p.crowding else p.seeds
        return {"fail": 0.2, **self.young.chances(abmda.Poisson(mean), weight=0.8)}

    def effect(self, agent, action):
        return [agent] * self.young.count(action)


def study(most, seen=None, **parameters):
    return abmda.Study(
        Annuals(most),
        1,
        parameters=parameters,
        inject=[abmda.Inject("fixed", where={"t": 0}, count=3)],
        observe=[abmda.Observe("binomial-count", where={"t": 1}, p=0.5, count=seen)]
        if seen
        else [],
        statistics={"young": {"t": 1}},
    )


@pytest.mark.parametrize(
    ("law", "wanted"),
    [
        (abmda.Poisson(3), stats.poisson(3)),
        (abmda.Poisson(0), stats.poisson(0)),
        (abmda.NegativeBinomial(2, 0.5), stats.nbinom(0.5, 0.2)),
        (abmda.Binomial(4, 0.3), stats.binom(4, 0.3)),
        (abmda.Bernoulli(0.3), stats.bernoulli(0.3)),
        ({0: 0.5, 9: 0.5}, stats.rv_discrete(values=([0, 9], [0.5, 0.5]))),
    ],
)
def test_the_chances_are_the_laws(law, wanted):
    found = abmda.Offspring("bear", 5).chances(law, weight=0.5)
    assert list(found)[-2:] == ["bear5", "bear6+"]
    assert 2 * np.array(list(found.values())) == pytest.approx(
        [*wanted.pmf(range(6)), wanted.sf(5)]
    )


@pytest.mark.parametrize("mean", [0.1, 4, 100])
def test_a_law_sets_the_least_safe_bound(mean):
    most = abmda.Offspring("bear", abmda.Poisson(mean)).most
    assert stats.poisson.sf(most, mean) < 1e-9 <= stats.poisson.sf(most - 1, mean)


def test_the_posterior_is_that_of_the_unbounded_law():
    """With a free mean that also depends on a count."""
    given = study(abmda.Poisson(2), seen=4, seeds=abmda.Uniform(0, 4), crowding=1 / 3)
    result = abmda.run(given, sampler="lineage", seed=1, cores=1, quiet=True)
    seeds, young, breeders = np.ix_(np.arange(0.01, 4, 0.02), range(60), range(4))
    weights = stats.binom.pmf(breeders, 3, 0.8) * stats.poisson.pmf(young, breeders * seeds / 2)
    weights *= stats.binom.pmf(4, young, 0.5)
    summary = result.summary()
    for name, values in (("seeds", seeds), ("young", young)):
        error = summary["sd"][name] / summary["ess"][name] ** 0.5
        assert abs(summary["mean"][name] - (weights * values).sum() / weights.sum()) < 4.5 * error
    assert not result.warnings


def test_a_bound_that_cuts_the_law_is_reported():
    with pytest.warns(RuntimeWarning, match=r"seed4\+"):
        abmda.simulate(study(3), seed=1)
    running = abmda.Filter(study(3, seen=2), method="particle", particles=500, seed=1, cores=1)
    assert "seed4+" in "".join(running.update().result().warnings)


def test_a_bound_that_only_the_readings_press_on_is_reported():
    with pytest.warns(RuntimeWarning) as caught:
        abmda.run(study(3, seen=11, seeds=0.01), sampler="lineage", seed=1, cores=1, quiet=True)
    assert any("seed4+" in str(each.message) for each in caught)


@pytest.mark.parametrize("most", [0, 2.5, "9", abmda.Poisson(1000), abmda.Gamma(2, 1)])
def test_a_bad_bound_is_refused(most):
    with pytest.raises(abmda.InputError, match=r"young|most"):
        abmda.Offspring("bear", most)
