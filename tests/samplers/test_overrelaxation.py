"""Reflections of θ, against a conditional that is known."""

import numpy as np
from scipy import stats

from abmda import Uniform
from abmda._problem.compile import compile_problem
from abmda._problem.simulation import draw_theta
from abmda._samplers.theta.conditional import ConditionalUpdate
from abmda._samplers.theta.overrelaxation import Overrelaxation
from abmda._samplers.theta.tally import Tallier
from tests.random_models import TableModel, specify


class Coin(TableModel):
    def timestep(self, agent, world, p):
        return {"a0": 1 - p.x, "a1": p.x}


def reflected_draws(dual):
    """Of a chance that has come up once in twenty, whose conditional is skewed."""
    start = [("fixed", {"t": 0, "s": 0}, {"count": 20})]
    free = {"x": Uniform(0, 1)}
    problem = compile_problem(specify(Coin([[]], [[[0], [0]]]), 1, start, parameters=free))
    trajectory, rng = problem.empty_trajectory(), np.random.default_rng(0)
    trajectory.injected[:], trajectory.events[0, 0] = 20, (19, 1)
    tally = Tallier(problem).count(trajectory, problem.occupancy(trajectory))
    update, theta, draws = ConditionalUpdate(problem, rng), draw_theta(problem, rng), []
    for point in rng.normal(-1, 2, (50, 1)):  # as if the marginal were wider, and elsewhere
        update.overrelaxation.note(point)
    update.tune(np.array([0.1]), tally)
    assert update.overrelaxation.mirrors.chance[0] > 0.8
    update.overrelaxation.mirrors.dual[:] *= dual
    for _ in range(6000):
        draws.append(theta := update.move(theta, tally))
    return np.ravel(draws)[::3]


def test_reflections_keep_the_conditional():
    assert stats.kstest(reflected_draws(1), stats.beta(2, 20).cdf).pvalue > 1e-3


def test_they_fail_if_the_mirror_depends_on_where_theta_is():
    assert stats.kstest(reflected_draws(-3), stats.beta(2, 20).cdf).pvalue < 1e-3


def test_the_chance_of_a_reflection_cancels_the_correlation():
    rng, found = np.random.default_rng(0), Overrelaxation()
    axes = np.array([[1.0, 1, 0], [0, 2, 0], [0, 1, 3]])
    for steps in rng.normal(size=(20_000, 3)) * np.sqrt([0.9, 1.5, 9]):
        found.note(steps @ axes)
    found.tune(axes)
    np.testing.assert_allclose(found.mirrors.chance, [0, 0.5, 0.85], atol=0.06)
