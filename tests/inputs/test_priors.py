"""Priors, hierarchies and vectors as a user writes them, and as they come back in results."""

import math
import pickle

import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import abmda
from abmda import Beta, Exponential, ForEach, Gamma, HalfNormal, LogNormal, Normal, Truncated
from abmda._problem.priors import priors_of

MODEL = """
import abmda

class Towns(abmda.Model):
    axes, actions = {"town": ("Ely", "Rye")}, ("stay", "leave", "die")

    def timestep(self, agent, world, p):
        goes = p.goes[world.t // 2]
        return {"stay": 1 - goes, "leave": goes * p.fate["leave"], "die": goes * p.fate["die"]}

    def effect(self, agent, action):
        return [agent] * (action == "stay")

def spread(kind, over=1.0):
    return {"wide": abmda.Normal(0, 10 * over)}[kind]

@abmda.hookimpl
def register_models(register):
    register("towns", Towns)

@abmda.hookimpl
def register_priors(register):
    register("spread", spread)
    register("exponential", lambda mean: abmda.Gamma(1, 1 / mean))
"""
RUN = """steps = 4
plugins = ["model.py"]
[model]
name = "towns"
[parameters]
{}
[[inject]]
name = "poisson"
where = {{ t = 0 }}
rate = "size[town]"
[[observe]]
name = "binomial-count"
file = "counts.csv"
p = "seen[t // 3]"
"""
PARAMETERS = {
    "size": '{ prior = "log-normal", mu = "log(3)", sigma = "sd", over = "town" }',
    "sd": '{ prior = "normal", mean = 0.2, sd = 0.3, truncate = [0, inf] }',
    "goes": '{ prior = "random-walk", scale = "logit", start = { prior = "beta", alpha = 2, '
    'beta = 6 }, sd = "sd", over = { fortnight = 3 } }',
    "fate": '{ prior = "dirichlet", concentration = [3, 1], over = { fates = ["leave", "die"] } }',
    "seen": "{ value = [0.8, 0.6], over = { survey = 2 } }",
}


@pytest.fixture
def load(tmp_path):
    def load(**changes):
        lines = "\n".join(f"{name} = {each}" for name, each in (PARAMETERS | changes).items())
        (tmp_path / "model.py").write_text(MODEL)
        (tmp_path / "counts.csv").write_text("t,town,count\n0,Ely,3\n2,Rye,1\n4,Ely,1\n")
        (tmp_path / "run.toml").write_text(RUN.format(lines))
        return abmda.load(tmp_path / "run.toml")

    return load


def truncated(frozen, low, high):
    mass = frozen.sf(low) - frozen.sf(high)
    return (
        lambda x: frozen.logpdf(x) - math.log(mass),
        lambda x: (frozen.sf(low) - frozen.sf(x)) / mass,
    )


@pytest.mark.parametrize(
    ("prior", "frozen", "low", "high"),
    [
        (Exponential(4), stats.expon(scale=0.25), 0, math.inf),
        (HalfNormal(3), stats.halfnorm(scale=3), 0, math.inf),
        (Truncated(Normal(1, 2), 25), stats.norm(1, 2), 25, math.inf),
        (Truncated(Gamma(2, 3), high=0.1), stats.gamma(2, scale=1 / 3), 0, 0.1),
        (Truncated(Beta(2, 3), 0.5, 4), stats.beta(2, 3), 0.5, 1),
        (Truncated(LogNormal(0, 1), 1, 2), stats.lognorm(1), 1, 2),
        (Truncated(Exponential(1), 3, 4), stats.expon(), 3, 4),
        (Truncated(HalfNormal(1), 1, 2), stats.halfnorm(), 1, 2),
        (Truncated(abmda.Uniform(0, 4), 3), stats.uniform(0, 4), 3, 4),
    ],
)
def test_a_prior_agrees_with_scipy(prior, frozen, low, high):
    log_density, below = truncated(frozen, low, high)
    rng = np.random.default_rng(0)
    draws = np.array([prior.sample(rng) for _ in range(300)])
    assert stats.kstest(draws, below).pvalue > 1e-4
    assert list(map(prior.log_prob, draws[:9])) == pytest.approx(log_density(draws[:9]))
    assert prior.log_prob(low - 0.01) == -math.inf


@given(st.floats(-50, 50), st.floats(0.01, 10), st.floats(-30, 30), st.floats(0.01, 60))
def test_a_truncated_normal_keeps_its_digits_in_either_tail(mean, sd, low, width):
    prior = Truncated(Normal(mean, sd), mean + sd * low, mean + sd * (low + width))
    exact, value = stats.truncnorm(low, low + width, mean, sd), (prior.low + prior.high) / 2
    assert prior.log_prob(value) == pytest.approx(exact.logpdf(value), abs=1e-6)


def test_draws_from_a_hierarchy_have_its_law(load):
    problem, rng = load()._compile(), np.random.default_rng(0)
    names = pickle.loads(pickle.dumps([each.name for each in problem.parameters]))
    assert names[:4] == ["size[Ely]", "size[Rye]", "sd", "goes[0]"]
    assert names[0].layout.labels == ("Ely", "Rye")
    theta = problem.reported(np.array([priors_of(problem).draw(rng) for _ in range(400)]))
    sd, odds = theta[:, 2], np.log(theta[:, 3:6] / (1 - theta[:, 3:6]))
    for draws, law in [
        (sd, stats.truncnorm(-2 / 3, np.inf, 0.2, 0.3)),
        (np.log(theta[:, 1] / 3) / sd, stats.norm()),
        (theta[:, 3], stats.beta(2, 6)),
        ((odds[:, 2] - odds[:, 1]) / sd, stats.norm()),
        (theta[:, 6], stats.beta(3, 1)),
    ]:
        assert stats.kstest(draws, law.cdf).pvalue > 1e-4


def test_a_true_value_is_passed_down_to_the_parameters_below_it(load):
    twin = abmda.simulate(load(), seed=1, parameters={"sd": 1e-6, "goes[0]": 0.3})
    assert twin.parameters["size[Rye]"] == pytest.approx(3, abs=1e-4)
    assert twin.parameters["goes[2]"] == pytest.approx(0.3, abs=1e-4)
    assert twin.parameters["fate[leave]"] + twin.parameters["fate[die]"] == pytest.approx(1)
    with pytest.raises(abmda.InputError, match="must all be given, and sum to 1"):
        abmda.simulate(load(), parameters={"fate[die]": 0.5})


def test_a_vector_is_one_labelled_variable_in_a_resumed_run_and_in_a_filter(load, tmp_path):
    options = {"seed": 1, "cores": 1, "chains": 2, "quiet": True, "sampler": "basis"}
    with pytest.warns(RuntimeWarning):
        abmda.run(load(), out=tmp_path / "out", draws=10, **options)
        result = abmda.run(load(), out=tmp_path / "out", draws=20, resume=True, **options)
    stored = arviz.from_netcdf(tmp_path / "out/posterior.nc").posterior
    assert stored["goes"].dims == ("chain", "draw", "fortnight")
    assert np.allclose(stored["fate"].sum("fates"), 1)
    mean = abmda.Result.load(tmp_path / "out").summary().loc["size[Rye]", "mean"]
    assert mean == pytest.approx(float(stored["size"].sel(town="Rye").mean()))
    assert result.posterior["size"].equals(stored["size"])
    abmda.forecast(result, steps=2, seed=1)
    assert "Each later fortnight has new" in " ".join(abmda.forecast(result, steps=3, seed=1).notes)
    with pytest.raises(abmda.InputError, match="param"):
        changed = load(sd='{ prior = "half-normal", sd = 1 }')
        abmda.run(changed, out=tmp_path / "out", draws=30, resume=True, **options)


def test_a_plugin_keeps_its_names_its_text_and_its_words(load):
    study = load(
        size='{ prior = "exponential", mean = "exp(level / 10) * sd", over = "town" }',
        level='{ prior = "spread", kind = "wide", over = 0.1 }',
    )
    found = {each.name: each.prior.describe() for each in study._compile().parameters}
    assert found["level"] == "Normal(mean=0, sd=1.0)"
    assert found["size[Ely]"] == "exponential(mean='exp(level / 10) * sd')"


def test_a_function_gives_the_same_prior_as_a_formula(load):
    study, rng = load(), np.random.default_rng(0)
    size = ForEach(lambda p, town: LogNormal(math.log(3), p.sd), over="town")
    other = study.replace(parameters=study._settings["parameters"] | {"size": size})
    first, second = priors_of(study._compile()), priors_of(other._compile())
    theta = first.draw(rng)
    assert first.log_density(theta) == pytest.approx(second.log_density(theta))


@pytest.mark.parametrize(
    ("name", "written", "cause"),
    [
        ("sd", '{ prior = "half-normal", sd = "size[\'Rye\']" }', "depends on itself: .* reads "),
        ("sd", '{ prior = "half-normal", sd = "sd" }', "sd reads sd"),
        ("sd", '{ prior = "half-normal", sd = "sdd" }', "unknown parameter.* 'sdd'"),
        ("sd", '{ prior = "half-normal", sd = "goes" }', "goes is a vector: give it a label"),
        ("sd", '{ prior = "half-normal", sd = [1, 2] }', "only the prior of a vector"),
        ("sd", '{ prior = "half-normal", sd = 1, truncate = [2, 1] }', "low < high"),
        ("sd", '{ prior = "half-normal", sd = 1, truncate = [-2, -1] }', "no weight"),
        ("sd", '{ prior = "half-normal", sd = 1, truncate = 3 }', "a low and a high bound"),
        ("sd", '{ prior = "half-normal", sd = {} }', "must be numbers"),
        ("size", '{ prior = "gamma", shape = [1, 2, 3], rate = 1, over = "town" }', "3 values"),
        ("size", '{ prior = "gamma", shape = 1, rate = 1, over = "twon" }', "did you mean 'town'"),
        ("size", '{ prior = "gamma", shape = 1, rate = 1, over = { town = 2 } }', "other labels"),
        ("size", '{ prior = "gamma", shape = 1, rate = 1, over = 2 }', "must name an axis"),
        ("size", '{ prior = "gamma", shape = 1, rate = 1, over = { k = 1e9 } }', "list or a range"),
        ("size", '{ prior = "gamma", shape = 1, rate = 1, over = { k = 5000 } }', "at most 1,000"),
        ("size", '{ prior = "gamma", shape = "town", rate = 1, over = "town" }', "text"),
        (
            "size",
            '{ prior = "random-walk", start = -1, sd = 1, scale = "log", over = "town" }',
            "start",
        ),
        ("fate", '{ prior = "dirichlet", concentration = 0, over = "town" }', "at least 0.02"),
        ("more", '{ prior = "normal", mean = "sd", sd = 1, over = "town" }', "Neither the model"),
    ],
)
def test_a_mistake_names_its_line_and_its_cause(load, name, written, cause):
    with pytest.raises(abmda.InputError, match=rf"run.toml, line \d+: .*{cause}"):
        load(**{name: written})._compile()


def test_a_row_without_a_label_is_refused(load):
    with pytest.raises(abmda.InputError, match="seen has no such survey"):
        load(seen="{ value = 0.5, over = { survey = 1 } }")._compile()


def test_only_a_prior_takes_a_formula(load):
    operator = abmda.Observe(lambda n: abmda.Poisson("rate"), where={"t": 1}, count=1)
    with pytest.raises(abmda.InputError, match="only a parameter's prior takes a formula"):
        load().replace(observe=[operator])._compile()
