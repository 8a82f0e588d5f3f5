import runpy
from pathlib import Path

import numpy as np
import pytest

import abmda


def summary(study, draws=600):
    return abmda.run(study, seed=0, draws=draws, cores=1, quiet=True).summary()


def assert_means(found, expected):
    for name, mean in expected.items():
        error = found.loc[name, "sd"] / np.sqrt(found.loc[name, "ess"])
        assert abs(found.loc[name, "mean"] - mean) < 4.5 * error, name


def test_a_phone_between_two_signals_takes_each_path_with_equal_chance():
    study = abmda.Study(
        abmda.load_model("phones", phones=1, size=5),
        3,
        inject=[abmda.Inject("fixed", where={"t": 0, "x": 0, "y": 0}, count=1)],
        observe=[abmda.Observe("exact-count", where={"t": 3, "x": 2, "y": 4}, count=1)],
        statistics={f"x_{x}": {"t": 1, "x": x} for x in (0, 1, 4)},
    )
    near = sum(np.roll(np.eye(5), shift, axis=0) for shift in (-1, 0, 1))
    step = np.kron(near, near) - np.eye(25)
    paths = (step[0] * (step @ step)[:, 2 * 5 + 4]).reshape(5, 5).sum(axis=1)
    assert_means(summary(study), {f"x_{x}": paths[x] / paths.sum() for x in (0, 1, 4)})


def test_a_purposeful_person_leaves_by_the_nearer_exit():
    hall = abmda.load_model("sports-hall", width=8, height=5)
    starts = [{"x": 3, "y": 0}, {"x": 4, "y": 2}]
    inject = [abmda.Inject("fixed", starts, where={"t": 0}, count=1)]
    study = abmda.Study(hall, 7, parameters={"purpose": 1.0}, inject=inject)
    left = abmda.simulate(study, seed=0).events.sel(action="leave").to_series()
    assert left[left > 0].index.tolist() == [(3, 7, 2), (5, 0, 2)]


def test_a_tripwire_does_not_say_who_passed():
    """Either of two people may be the one who stepped west, in proportion to the odds of that."""
    starts = [{"x": 1, "y": 1}, {"x": 1, "y": 0}]
    study = abmda.Study(
        abmda.load_model("sports-hall", width=6, height=3),
        1,
        parameters={"purpose": 0.6},
        inject=[abmda.Inject("fixed", starts, where={"t": 0}, count=1)],
        observe=[abmda.Observe("exact-count", where={"x": 1, "action": "west"}, count=1)],
        statistics={"at_exit": {"t": 1, "x": 0, "y": 1}},
    )
    first, second = 0.6 + 0.4 / 5, 0.6 / 2 + 0.4 / 4
    odds = first * (1 - second) / (second * (1 - first))
    assert_means(summary(study), {"at_exit": odds / (1 + odds)})


@pytest.mark.parametrize(
    ("model", "arguments", "cause"),
    [
        ("phones", {"phones": 0, "size": 4}, "phones must be"),
        ("phones", {"phones": 1.5, "size": 4}, "phones must be"),
        ("phones", {"phones": 1, "size": -1}, "size must be"),
        ("sports-hall", {"width": 1, "height": 4}, "width of at least 2"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, cause):
    with pytest.raises(abmda.InputError, match=cause):
        abmda.load_model(model, **arguments)


@pytest.mark.parametrize("name", ["phones", "sports_hall"])
def test_an_example_covers_its_truth(name):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))
    result = abmda.run(example["study"], seed=1, cores=1, quiet=True)
    found = result.summary().assign(truth=example["twin"].statistics)
    assert result.converged
    assert ((found["mean"] - found["truth"]).abs() <= 4 * found["sd"]).all()
