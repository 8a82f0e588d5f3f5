"""A run has converged only if its chains agree about the agents, and could reach all of them."""

import math

import numpy as np
import pytest

import abmda
from abmda._samplers import start_search
from abmda._samplers.basis import sampler as basis

VOTERS, STEPS = 30, 4


class Fashion(abmda.Model):
    """Each town follows its majority, but for a rare error. A coin is tossed beside them."""

    actions = ("left", "right", "heads", "tails")

    def __init__(self, styles):
        self.axes = {"style": range(styles)}

    def timestep(self, agent, world, p):
        if agent.style == 2:
            return {"heads": p.coin, "tails": 1 - p.coin}
        right = 0.5 if world.t == 0 else 0.9999 if world.count(style=1) > VOTERS / 2 else 0.0001
        return {"right": right, "left": 1 - right}

    def effect(self, agent, action):
        return [agent.replace(style={"left": 0, "right": 1}.get(action, 2))]


def run(study, **options):
    return abmda.run(study, seed=0, cores=1, quiet=True, ess=100, **options)


def fashion(styles):
    first = abmda.Inject("fixed", {"t": 0, "style": [0, 2], "count": [VOTERS, 1]})
    return abmda.Study(
        Fashion(styles), STEPS, parameters={"coin": abmda.Beta(2, 2)}, inject=[first]
    )


@pytest.mark.parametrize(
    ("styles", "named"), [(3, "the total of style = "), (20, "the agents with style")]
)
def test_chains_that_agree_on_theta_but_not_on_the_agents_have_not_converged(
    styles, named, monkeypatch
):
    """No total is kept for each label of a long axis, so there only the cells show it."""
    draw_start = start_search.draw_start
    monkeypatch.setattr(
        start_search, "draw_start", lambda *a, **k: draw_start(*a, **k)._replace(tries=0)
    )
    monkeypatch.setattr(basis, "may_be_crowded", lambda _: False)  # guided moves would cross
    with pytest.warns(RuntimeWarning, match="disagree|Not converged"):
        result = run(fashion(styles), sampler="basis", chains=6, draws=300)
    assert result.summary().loc["coin", "r_hat"] <= 1.01
    assert not result.converged
    assert f"the chains disagree about {named}" in result.warnings[0]


def test_chains_that_cross_between_those_modes_converge():
    result = run(fashion(3), sampler="basis")
    assert result.converged and not result.warnings


class Growing(abmda.Model):
    axes, actions = {"kind": ("cell",)}, ("stay", "split")

    def timestep(self, agent, world, p):
        return {"split": p.growth, "stay": 1 - p.growth}

    def effect(self, agent, action):
        return [agent] * (1 + (action == "split"))


def test_a_posterior_that_presses_on_the_most_agents_has_not_converged():
    """A fifth of the prior passes a billion, and no reading rules that out."""
    first = abmda.Inject("fixed", where={"t": 0}, count=round(1e9 / 1.4**4))
    study = abmda.Study(Growing(), 4, parameters={"growth": abmda.Uniform(0, 0.5)}, inject=[first])
    with pytest.warns(RuntimeWarning):
        result = run(study, draws=150, chains=2)
    assert not result.converged
    assert any("no more than 1,000,000,000 can be counted" in each for each in result.warnings)


def test_a_run_whose_moves_were_cut_off_has_not_converged():
    class Crowded(Growing):
        axes = {"kind": ("cell", "other", "third")}

        def timestep(self, agent, world, p):
            return {
                "stay": math.exp(-world.count() / 1e9),
                "split": -math.expm1(-world.count() / 1e9),
            }

    first = abmda.Inject("poisson", where={"t": 0}, rate=5)
    study = abmda.Study(Crowded(), 1, inject=[first], statistics={"last": {"t": 1}})
    with pytest.warns(RuntimeWarning):
        result = run(study, sampler="forward-backward")
    assert any("cut short" in each for each in result.warnings)
    assert np.all(result.summary()["ess"] >= 100) and not result.converged
