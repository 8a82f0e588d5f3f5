"""The guided moves against exact answers: each alone, and mixed with the local ones."""

import numpy as np
import pytest

from abmda._samplers.guided import moves
from abmda._samplers.guided.fitting import FittedGuide
from abmda._samplers.guided.moves import GuidedMoves
from abmda._samplers.guided.stages import lay_out
from abmda._samplers.guided.tuning import SweepSchedule
from tests.harness import assert_matches, misses, walk
from tests.random_models import random_case
from tests.samplers.crowds import (
    OTHER_SWEEPS,
    guided_sampler,
    herd,
    herd_draws,
    herd_specification,
    with_spread,
)
from tests.samplers.posteriors import draws_of, new_chain
from tests.samplers.scenarios import SCENARIOS, scenario
from tests.samplers.test_basis_posterior import crowded
from tests.samplers.test_chain import blurred_fork, breeders
from tests.sequential.cases import streamed


@pytest.fixture(autouse=True)
def _no_proposals_from_the_prior(without):
    without("whole-trajectory")


@pytest.mark.parametrize("seed", range(6))
def test_random_problems(seed, without):
    without(*OTHER_SWEEPS[list(OTHER_SWEEPS)[seed % 3]])
    assert_matches(guided_sampler, random_case(seed), sweeps=2000)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_weights_average_to_the_evidence(name):
    """This fails if the guide leaves anything out, or is wrong about its own chances."""
    case, runs = scenario(name), 150
    guided = GuidedMoves(case.problem, lay_out(case.problem), np.random.default_rng(0))
    guided.settle(np.zeros(0))
    found = np.exp([guided.draw_afresh(np.zeros(0), 64).sum() for _ in range(runs)])
    error = found.std() / np.sqrt(runs)
    assert abs(found.mean() - case.exact.evidence) <= 4.5 * error + 1e-12
    assert error < 0.05 * case.exact.evidence


@pytest.mark.parametrize("kept", OTHER_SWEEPS)
def test_a_small_epidemic(kept, without):
    without(*OTHER_SWEEPS[kept])
    assert_matches(guided_sampler, crowded(), sweeps=2000)


@pytest.mark.parametrize(("case", "kept"), [(breeders, "transport"), (blurred_fork, "particles")])
def test_theta_moves_with_the_trajectory(case, kept, without):
    without(*OTHER_SWEEPS[kept])
    problem, exact = case()
    chain = new_chain(problem, "guided")
    assert not misses(draws_of(chain, 1000), exact)
    assert not chain.warnings()


@pytest.mark.parametrize("kept", OTHER_SWEEPS)
def test_large_counts_and_a_number_that_theta_fixes(kept, without):
    without(*OTHER_SWEEPS[kept])
    problem, exact = herd()
    chain = new_chain(problem, "guided")
    assert not misses(*with_spread(herd_draws(chain, 1000), exact))
    assert not chain.warnings()


def test_a_filter_of_a_crowd_takes_the_guided_moves(monkeypatch):
    begin, begun = GuidedMoves.begin, []
    monkeypatch.setattr(GuidedMoves, "begin", lambda *given: begun.append(begin(*given)))
    stream, exact = streamed(herd_specification(), particles=200), herd()[1]
    ess = stream.history.measures(4)["effective particles"].min()
    last = stream.history.by_time("filtered", 5, 4)[4, 0, 0]
    assert abs(last - exact.mean[-1]) < 4.5 * np.sqrt(exact.variance[-1] / ess)
    assert ess > 30 and len(begun) > 500


def test_a_guide_that_depends_on_the_chains_history_is_found_out(monkeypatch, without):
    """Here each guide leans down wherever the trajectory that the chain stands at is high."""
    without(*OTHER_SWEEPS["transport"])
    begin, fit = GuidedMoves.begin, GuidedMoves._fit

    def lean(self, theta):
        self._is_fitted = False
        fit(self, theta)
        arrays, stages = self._now.arrays, self._layout.stages
        is_choice = ~np.isin(np.arange(len(stages.label)), stages.edge_start[1:] - 1)
        gap = (self._flows - arrays.reference.flow)[is_choice]
        arrays.quadratics.gradient[:] -= gap > 0  # one-sided, or the means would not show it

    def begin_leaning(self, *given):
        with monkeypatch.context() as within:
            within.setattr(GuidedMoves, "_fit", lean)
            begin(self, *given)

    monkeypatch.setattr(GuidedMoves, "begin", begin_leaning)
    case = crowded()
    found = misses(walk(guided_sampler(case.problem), case.problem, sweeps=2000), case.exact)
    assert ", not " in "".join(found)


def test_a_filter_that_lets_go_of_the_trajectory_is_found_out(monkeypatch, without):
    without(*OTHER_SWEEPS["particles"])
    run = moves.run_particles
    monkeypatch.setattr(moves, "run_particles", lambda *given: run(*given[:-1], False))
    monkeypatch.setattr(SweepSchedule, "particles", 2)
    monkeypatch.setattr(SweepSchedule, "adapt_particles", lambda *given: None)
    case = scenario("a sharp noisy reading")
    found = misses(walk(guided_sampler(case.problem), case.problem, sweeps=2000), case.exact)
    assert ", not " in "".join(found)


def test_where_no_guide_can_be_fitted_the_answer_stands_and_the_run_says_so(monkeypatch, without):
    without(*OTHER_SWEEPS["particles"])
    fit = FittedGuide.fit

    def fail_above(self, anchor, theta, **options):
        has_fitted = fit(self, anchor, theta, **options)
        if theta[0] > 0.6:
            self._unguide()
        return has_fitted and theta[0] <= 0.6

    monkeypatch.setattr(FittedGuide, "fit", fail_above)
    problem, exact = breeders()
    chain = new_chain(problem, "guided")
    assert not misses(draws_of(chain, 1500), exact)
    assert "could not be fitted" in chain.warnings()[0]
