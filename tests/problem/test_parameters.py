import math

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_prior
from abmda._problem.simulation import draw_theta, simulate
from tests.random_models import specify


def predator_prey(observe=(), **parameters):
    model = abmda.load_model("predator-prey", size=3)
    inject = [("bernoulli", {"t": 0}, {"p": 0.2})]
    return compile_problem(specify(model, 2, inject, observe, parameters=parameters))


def seen_with(p):
    return [("binomial-count", {"t": 1}, 2, {"p": p})]


def test_theta_is_bounded_by_its_prior_and_by_valid_probabilities():
    problem = predator_prey(
        seen_with("seen / 2"), prey_birth=abmda.Uniform(0.1, 1e6), seen=stats.norm(0, 10)
    )
    bounds = {each.name: (each.low, each.high) for each in problem.parameters}
    assert bounds == {"prey_birth": (0.1, pytest.approx(0.6)), "seen": (0, 2)}
    assert 0.1 < draw_theta(problem, np.random.default_rng(0))[0] < 0.6


def test_theta_that_breaks_a_probability_has_no_density_though_no_agent_is_there():
    problem = predator_prey(prey_eaten=abmda.Uniform(0, 1), prey_birth=abmda.Uniform(0, 1))
    assert log_prior(problem, np.array([0.4, 0.4])) == 0
    assert log_prior(problem, np.array([0.5, 0.5])) == -math.inf


def test_a_branch_on_a_parameter_limits_only_its_own_side():
    class Switch(abmda.Model):
        axes, actions = {"s": [0]}, ("go", "stay")

        def timestep(self, agent, world, p):
            chance = p.x if p.x < 2 else 1 / p.x
            return {"go": chance, "stay": 1 - chance}

        def effect(self, agent, action):
            return [agent]

    problem = compile_problem(specify(Switch(), 1, parameters={"x": abmda.Uniform(0, 4)}))
    valid = [log_prior(problem, np.array([x])) > -math.inf for x in (0.5, 1.5, 3.0)]
    assert valid == [True, False, True]


@pytest.mark.parametrize(
    ("observe", "parameters", "cause"),
    [
        ([], {"prey_birth": abmda.Uniform(0.7, 0.9)}, "no value that the prior of prey_birth"),
        ([], {"prey_birht": 0.2}, "unknown parameter 'prey_birht': did you mean 'prey_birth'"),
        ([], {"spare": abmda.Uniform(0, 1)}, "unknown parameter 'spare'"),
        ([], {"prey_birth": 0.8}, "not between 0 and 1"),
        ([], {"prey_birth": stats.poisson(2)}, "must be continuous"),
        ([], {"prey_birth": stats.gamma}, "needs valid arguments"),
        ([], {"prey_birth": math.nan}, "is not a number"),
        (seen_with("0.5 + 0 * q"), {"q": abmda.Uniform(0, 1)}, "nothing depends on it"),
        (seen_with("q"), {"q": abmda.Uniform(2, 3)}, "between 0 and 1, and the priors allow no"),
        (seen_with("exp(q)"), {"q": abmda.Uniform(2, 3)}, "any value tried from the priors"),
        (seen_with("detect"), {"detection": 0.5}, "did you mean 'detection'"),
        (seen_with(1.2), {}, "between 0 and 1"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(observe, parameters, cause):
    with pytest.raises(abmda.InputError, match=cause):
        predator_prey(observe, **parameters)


def test_a_vague_prior_on_a_log_rate_compiles_and_its_crowds_are_refused_at_once():
    inject = [("poisson", {"t": 0}, {"rate": "exp(a)"})]
    parameters = {"a": abmda.Normal(20, 1)}
    model = abmda.load_model("cat-mouse")
    problem = compile_problem(specify(model, 1, inject, parameters=parameters))
    with pytest.raises(abmda.InputError, match=r"too many agents|passes 1,000,000,000 agents"):
        simulate(problem, np.array([20.0]), np.random.default_rng(0))
