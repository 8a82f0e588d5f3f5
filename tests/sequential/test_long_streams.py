"""Streams that are long beside the lag, against the forward algorithm."""

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._samplers.chain import Chain
from abmda._sequential.methods import resample_move
from abmda._sequential.methods.families import fit
from abmda._sequential.methods.rejuvenation import Rejuvenation
from tests.sequential.cases import (
    COUNTS,
    MOST_Z,
    assert_same,
    filter_of,
    flock,
    flock_moments,
    forward,
    without_whole_moves,
)

FAST = {"sampler": "forward-backward", "particles": 64, "window": 8, "lag": 2}
# Few are seen at first, and later so many at once that detection must have been low all along.
MISLEADING = [1] * 9 + [1, 4, 2, 0, 5, 3, 1, 6] * 7


def error(result, name, mean, sd, ess=None):
    """The greater of the mean's and the sd's, in Monte Carlo errors."""
    found = result.summary().loc[name]
    offsets = abs(found["mean"] - mean), abs(found["sd"] - sd) * np.sqrt(2)
    return max(offsets) / sd * np.sqrt(ess or found["ess"])


def test_theta_follows_the_whole_stream_and_not_only_its_beginning(monkeypatch, tmp_path):
    grid = (np.arange(100) + 0.5) / 100
    evidence = [forward(MISLEADING, survival=0.9, detection=each)[1] for each in grid]
    mean = np.average(grid, weights=evidence)
    exact = mean, np.sqrt(np.average((grid - mean) ** 2, weights=evidence))
    study = flock(MISLEADING, survival=0.9, detection=abmda.Uniform(0, 1))
    stream = filter_of(study, **FAST).update(until=8)
    stream.save(tmp_path / "f")
    result = stream.update().result()
    assert error(result, "detection", *exact) < MOST_Z
    without_whole_moves(monkeypatch)
    held = abmda.Filter.load(tmp_path / "f", study, cores=1).update().result()
    assert error(held, "detection", *exact, result.summary().ess["detection"]) > MOST_Z


def closed_flock():
    """Nobody dies, and next to nobody comes. It is larger than it first seems."""
    counts = [0] * 9 + [1, 2, 1, 0, 3, 1] * 4
    study = flock(counts, survival=1.0, detection=0.2, recruitment=1e-9)
    n = np.arange(40)
    chance = stats.poisson.pmf(n, 3.0) * stats.binom.pmf(np.c_[counts], n, 0.2).prod(axis=0)
    mean = np.average(n, weights=chance)
    exact = mean, np.sqrt(np.average((n - mean) ** 2, weights=chance))
    return study.replace(statistics={"last": {"t": study.steps}}), exact


def test_agents_that_never_forget_have_their_history_moved_again():
    study, exact = closed_flock()
    stream = filter_of(study, **FAST | {"particles": 400}).update()
    assert stream._stream.position.method.whole.agents_remember
    assert error(stream.result(), "last", *exact) < MOST_Z
    assert stream.result().summary().ess["last"] > 100  # 20 fixed pasts could not give that


def test_agents_that_forget_are_not_moved_again():
    counts = np.random.default_rng(0).poisson(0.6, 81).tolist()
    stream = filter_of(flock(counts, survival=0.3), **FAST).update()
    assert stream._stream.history.measures(80)["steps moved"].max() == 10
    mean, sd = flock_moments(counts, survival=0.3)
    assert abs(stream.result().filtered["mean"][80, 0] - mean[80, 0]) < MOST_Z * sd[80, 0] / 7


@pytest.mark.parametrize("is_worn", [False, True])
def test_whole_moves_cost_the_same_for_each_step_however_long_the_stream(is_worn):
    whole, moved = Rejuvenation(), 0
    for t in range(20_000):
        whole = whole._replace(new_rows=whole.new_rows + 1)
        if whole.is_due(t) or (is_worn and whole.can_spare(t)):
            whole = whole._replace(spent=whole.spent + t * (not whole.is_due(t))).after_whole(t)
            moved += t
        assert moved <= (11 + 10 * is_worn) * (t + 1) and t <= 1.1 * whole.last + 1


def test_a_stream_saved_between_whole_moves_gives_the_same_draws(tmp_path):
    study = flock(COUNTS * 3, survival=abmda.Uniform(0, 1))
    settings = FAST | {"particles": 16, "window": 2, "sampler": "lineage"}
    first = filter_of(study, **settings).update(until=30)
    while first._stream.position.method.fixed < 0:
        first.update(until=first.t + 2)
    first.save(tmp_path / "f")
    resumed = abmda.Filter.load(tmp_path / "f", study, cores=1)
    assert_same(resumed.update().result(), first.update().result())


def test_chains_that_are_stuck_apart_are_reported_though_a_past_is_fixed(monkeypatch):
    stream = filter_of(flock(COUNTS * 2), **FAST | {"particles": 400}).update(until=8)
    monkeypatch.setattr(Chain, "draw", lambda chain: None)
    monkeypatch.setattr(Chain, "retune", lambda chain, thinning: None)
    result = stream.update(until=16).result()
    assert not result.converged and "the chains disagreed" in str(result.warnings)


def test_a_history_that_cannot_be_moved_again_is_reported(monkeypatch):
    def too_large(*_):
        raise abmda.InputError("it is too large")

    monkeypatch.setattr(resample_move, "_throughout", too_large)
    study = flock(COUNTS, survival=abmda.Uniform(0, 1))
    result = filter_of(study, **FAST | {"particles": 16, "sampler": "lineage"}).update().result()
    assert not result.converged and "moved again" in str(result.warnings)


def cycle_warnings(study, **settings):
    settings = FAST | {"method": "cycle", "lag": 0, "particles": 144} | settings
    return " ".join(filter_of(study, **settings).update().result().warnings)


def test_the_cycle_says_what_its_fit_loses_if_that_lasts():
    assert "spread of the counts" in cycle_warnings(closed_flock()[0])
    assert "spread" not in cycle_warnings(closed_flock()[0], family="grouped")
    assert not cycle_warnings(flock(COUNTS * 2))
    study = flock(COUNTS[:5], survival=0.95, detection=abmda.Uniform(0, 1))
    assert "how detection goes with the counts" in cycle_warnings(study, window=2, particles=256)


def test_a_grouped_fit_draws_counts_as_narrow_as_those_it_was_fitted_to():
    stream = filter_of(closed_flock()[0], **FAST | {"particles": 400}).update(until=16)._stream
    draws, problem = stream.position.draws, stream.rows.timeline.problem
    fitted = fit(problem, draws, np.ones(1, bool), 400, grouped=True)
    drawn, seen = fitted.sample(4000, np.random.default_rng(0)).toarray(), draws.occupancy.toarray()
    assert seen.var() < seen.mean() / 2
    assert (drawn.mean(), drawn.var()) == pytest.approx((seen.mean(), seen.var()), rel=0.15)
