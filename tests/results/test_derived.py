"""Derived quantities, held against the same arithmetic on the draws."""

import numpy as np
import pytest

import abmda
from abmda._model.derived import ArrayFormula
from abmda._model.formula import Formula
from abmda._model.model import Namespace
from tests.results.surveys import drawn_counts, fitted, survey

RUN_FILE = """steps = 2
model = { name = "cat-mouse" }
inject = [{ name = "poisson", where = { t = 0 }, rate = "rate" }]
parameters = { rate = { prior = "gamma", shape = 2, rate = 2 } }
[derived]
"""


def study(**derived):
    rates = abmda.ForEach(abmda.Beta(4, 2), over="site")
    return survey(drawn_counts(3, 0.7, 0.8), p="seen[site]").replace(
        parameters={"survival": abmda.Uniform(0, 1), "seen": rates, "area": 4},
        statistics={"birds": {"t": 2}},
        derived={"density": "birds / area", **derived},
    )


def test_they_stand_beside_the_parameters_everywhere(tmp_path):
    planned = study(life="-1 / log(survival)", found="seen[site] * density", sure="survival < 2")
    result = fitted(planned, out=tmp_path)
    prior = abmda.prior_predictive(planned, draws=20, seed=1).prior
    with abmda.Filter(planned, method="particle", particles=2000, seed=1, cores=1) as stream:
        filtered = stream.update().result().posterior
    for draws in (result.posterior, abmda.Result.load(tmp_path).posterior, prior, filtered):
        assert np.allclose(draws["life"], -1 / np.log(draws["survival"]))
        assert np.allclose(draws["found"], draws["seen"] * draws["birds"] / 4)
    assert result.converged and not result.warnings
    assert (result.summary().loc[["life", "found[2]"], "ess"] >= 400).all()
    report = (tmp_path / "report.html").read_text()
    assert "= -1 / log(survival)" in report and "never moved" not in report
    twin = abmda.simulate(planned, seed=1, parameters={"survival": np.exp(-0.5)})
    assert twin.derived["life"] == pytest.approx(2)


@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_resumed_run_may_gain_one_and_an_undefined_one_is_named(tmp_path):
    before = fitted(study(), out=tmp_path, draws=50)
    with pytest.warns(RuntimeWarning, match="draws of root are not finite"):
        after = fitted(study(root="sqrt(survival - 0.7) > 0"), out=tmp_path, draws=50, resume=True)
    assert after.posterior["survival"].equals(before.posterior["survival"])
    assert (after.posterior["root"].isnull() == (after.posterior["survival"] < 0.7)).all()


def test_arrays_give_what_numbers_do():
    calls = (f"{name}(a{', b, 0.4' * (name in ('min', 'max'))})" for name in Formula.functions)
    a, b = np.random.default_rng(0).random((2, 20))
    nothing = Namespace("column", {})
    for text in (*calls, "(a > b) + (a > 0.1) - a ** b // 0.1 % 3"):
        each = [Namespace("parameter", {"a": x, "b": y}) for x, y in np.c_[a, b].tolist()]
        together = ArrayFormula(text)(nothing, Namespace("parameter", {"a": a, "b": b}))
        assert np.allclose(together, [Formula(text)(nothing, p) for p in each]), text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('x = "2 * rat"', "did you mean 'rate'"),
        ('x = "x + 1"', "unknown parameter, statistic or earlier quantity 'x'"),
        ('rate = "2"', "taken"),
        ("x = 2", "formula in quotes"),
        ('x = "rate[0]"', "takes no label"),
        ('x = "open(rate)"', "unknown function"),
    ],
)
def test_a_faulty_one_is_refused_with_its_line(tmp_path, line, cause):
    (tmp_path / "run.toml").write_text(RUN_FILE + line)
    with pytest.raises(abmda.InputError, match=f"(?i)run.toml, line 6.*{cause}"):
        abmda.simulate(tmp_path / "run.toml")
