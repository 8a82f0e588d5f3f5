"""A forecast of a model that reads a vector past its last label."""

import numpy as np
import pytest

import abmda
from tests.sequential.cases import MOST_Z

FUTURES = 2000


class Annuals(abmda.Model):
    """So many that the logarithm of their growth in a step is that step's element."""

    axes, actions = {"plot": ("here",)}, ("die",)

    def timestep(self, agent, world, p):
        return "die"

    def effect(self, agent, action):
        return []

    @abmda.births
    def seed(self, agent, world, p):
        return [(agent, np.exp(p.growth[world.t]) * p.season[world.t % len(p.season)])]


def growth_to_come(prior):
    """[future, step]: in the three steps after a filter that has seen nothing."""
    study = abmda.Study(
        Annuals(),
        2,
        parameters={
            "growth": prior,
            "season": abmda.ForEach(abmda.Uniform(1, 1.0001), over={"half": 2}),
        },
        inject=[abmda.Inject("fixed", where={"t": 0}, count=10**6)],
    )
    result = (
        abmda.Filter(study, method="particle", particles=FUTURES, seed=0).update(until=2).result()
    )
    found = abmda.forecast(result, 4, simulations=FUTURES)
    assert [note for note in found.notes if "later" in note and "half" in note] == []
    return np.diff(np.log(found.draws["all agents"].values[0]), axis=1)


@pytest.mark.parametrize(
    ("prior", "covariance"),
    [
        (abmda.ForEach(abmda.Normal(0, 0.05), over={"year": 2}), np.eye(3)),
        (abmda.RandomWalk(0, 0.05, over={"year": 2}), np.minimum.outer(*[np.arange(4, 7)] * 2)),
    ],
)
def test_new_effects_are_drawn_and_a_walk_goes_on(prior, covariance):
    found = growth_to_come(prior).T / 0.05
    error = covariance.max() * np.sqrt(2 / FUTURES)
    assert np.abs(found @ found.T / FUTURES - covariance).max() < MOST_Z * error


def test_listed_values_cannot_go_on():
    with pytest.raises(abmda.InputError, match="growth"):
        growth_to_come(abmda.ForEach([0.1, 0.2], over={"year": 2}))
