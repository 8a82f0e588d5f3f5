"""The marginal likelihood of a run, against closed forms, and its use in `compare`."""

import math

import pytest
from scipy import integrate, stats

import abmda

OPTIONS = {"seed": 1, "cores": 1, "quiet": True, "chains": 2, "ess": 200}
SEEN = (9, 3, 6)  # the survivors at each of three sites, of a Poisson number with mean 10


class Survivors(abmda.Model):
    axes, actions, parameters = {"site": range(3)}, ("live", "die"), {"survival": 0.5}

    def timestep(self, agent, world, p):
        return {"live": p.survival, "die": 1 - p.survival}

    def effect(self, agent, action):
        return [agent] * (action == "live")


def study(survival, seen=SEEN):
    return abmda.Study(
        Survivors(),
        1,
        inject=[abmda.Inject("poisson", where={"t": 0}, rate=10)],
        observe=[abmda.Observe("exact-count", {"site": range(3), "count": seen}, where={"t": 1})],
        parameters={"survival": survival},
    )


def likelihood(survival):
    return stats.poisson.pmf(SEEN, 10 * survival).prod()


def log_evidence(prior, low=0.0, high=1.0):
    """The prior is conditioned on valid probabilities."""
    total = integrate.quad(lambda x: prior.pdf(x) * likelihood(x), low, high)[0]
    return math.log(total / (prior.cdf(high) - prior.cdf(low)))


@pytest.mark.parametrize("sampler", ["particle", "forward-backward"])
@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (0.5, math.log(likelihood(0.5))),
        (abmda.Uniform(0.2, 0.7), log_evidence(stats.uniform(0.2, 0.5), 0.2, 0.7)),
        (abmda.Uniform(0, 5), log_evidence(stats.uniform(0, 5))),
        (abmda.Normal(0.9, 0.5), log_evidence(stats.norm(0.9, 0.5))),
    ],
    ids=["fixed", "within the bounds", "a uniform that is cut", "a normal that is cut"],
)
def test_the_evidence_is_the_exact_one(prior, exact, sampler):
    found, error = abmda.run(study(prior), sampler=sampler, **OPTIONS).log_evidence
    assert abs(found - exact) < 4 * error + 1e-6
    assert error < 0.08


def test_a_sampler_that_cannot_give_it_gives_none():
    assert abmda.run(study(0.5), sampler="lineage", **OPTIONS).log_evidence is None


def test_compare_decides_by_the_evidence_where_leaving_out_cannot(tmp_path):
    poor, good = stats.beta(2, 30), stats.beta(6, 4)
    abmda.run(study(abmda.Beta(2, 30)), sampler="forward-backward", out=tmp_path, **OPTIONS)
    results = {
        "poor": tmp_path,
        "good": abmda.run(study(abmda.Beta(6, 4)), sampler="particle", **OPTIONS),
    }
    table = abmda.compare(results)
    assert list(table.index) == ["good", "poor"]
    assert "favours good over poor" in table.attrs["verdict"]
    gap = -table["log_evidence"].diff().iloc[1]
    assert abs(gap - log_evidence(good) + log_evidence(poor)) < 4 * table["log_evidence_se"].sum()
    results["good"] = abmda.run(study(0.5, (9, 3, 7)), sampler="particle", **OPTIONS)
    with pytest.raises(abmda.InputError):
        abmda.compare(results)
