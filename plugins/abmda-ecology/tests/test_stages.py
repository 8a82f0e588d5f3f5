from pathlib import Path

import numpy as np
import pytest

import abmda
import abmda.testing

EXAMPLES, MANY = Path(__file__).parents[1] / "examples", 100_000


def after_a_step(model, **parameters):
    inject = [abmda.Inject("fixed", where={"t": 0}, count=MANY)]
    study = abmda.Study(model, 1, parameters=parameters, inject=inject)
    return abmda.simulate(study, seed=0).occupancy.sel(t=1).values


def is_near(counts, each):
    """No count's variance is above its mean."""
    return (abs(counts - MANY * np.array(each)) < 4.5 * np.sqrt(MANY * np.array(each))).all()


def test_stages_follow_their_projection_matrix_at_each_site():
    model = abmda.load_model(
        "stage-structured", stages=["a", "b", "c"], breeding=["b", "c"], sites=2
    )
    rates = {"survival_a": 0.3, "survival_b": 0.6, "survival_c": 0.9, "growth_b": 0.25}
    found = after_a_step(model, **rates, fecundity_b=1, fecundity_c=4, crowding=0.1 / MANY)
    assert is_near(found, [5 * np.exp(-0.3), 0.3 + 0.6 * 0.75, 0.6 * 0.25 + 0.9])


def test_females_recruit_their_surviving_daughters():
    model = abmda.load_model("integrated-population", yearly=["fecundity"])
    fecundity = abmda.ForEach([6.0], over={"year": 1})
    found = after_a_step(model, juvenile_survival=0.2, adult_survival=0.7, fecundity=fecundity)
    assert is_near(found, [2 * 6 * 0.5 * 0.2, 2 * 0.7])


@pytest.mark.parametrize(
    "arguments",
    [
        {"stages": []},
        {"stages": "ab"},
        {"stages": ["a"], "breeding": ["b"]},
        {"stages": ["a"], "yearly": ["x"]},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(abmda.InputError, match="list"):
        abmda.load_model("stage-structured", **arguments)


@pytest.mark.parametrize("example", ["turtles", "owls"])
def test_the_examples_pass_the_checks(example):
    study = abmda.simulate(EXAMPLES / example / "run.toml", seed=1).study
    for check in abmda.testing.CHECKS[:3]:
        check(study)
