"""Each method against an exact filter, within the Monte Carlo error that it claims."""

from functools import cache

import numpy as np
import pytest

import abmda
from abmda._problem.trajectories import spans
from abmda._results.build import Moments
from abmda._sequential.chains import all_chains, extension
from abmda._sequential.methods import resample_move
from abmda._sequential.methods.lag import Revisions
from tests.random_models import random_case, specify
from tests.sequential.cases import (
    COUNTS,
    MOST_Z,
    Flock,
    Walkers,
    enumerated,
    filter_of,
    flock,
    flock_moments,
    forward,
    streamed,
    without_whole_moves,
    worst_z,
)

METHODS = {
    "particle": {"method": "particle", "particles": 4000},
    "importance": {"method": "importance", "particles": 20_000},
    "resample-move": {"particles": 256},
    "no lag": {"particles": 400, "lag": 0},
}


@cache
def filterable(fermionic):
    """Random cases, but for those that scatter a count over several times."""
    cases = (random_case(seed, fermionic) for seed in range(3 if fermionic else 4))
    kept = (c for c in cases if np.array_equal(*spans(c.problem, c.problem.injections.sums)))
    return [(each.specification, enumerated(each.specification)) for each in kept]


@pytest.mark.parametrize("fermionic", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_random_models(method, fermionic):
    assert len(filterable(fermionic)) >= 2
    for specification, exact in filterable(fermionic):
        assert worst_z(streamed(specification, **METHODS[method]), *exact) < MOST_Z


@pytest.mark.parametrize("method", METHODS)
def test_noisy_counts_match_their_own_filter_and_no_other(method):
    counts = COUNTS[:6]
    stream = streamed(flock(counts)._specification(), **METHODS[method])
    assert worst_z(stream, *flock_moments(counts)) < MOST_Z
    assert worst_z(stream, *flock_moments(counts, detection=0.45)) > MOST_Z


def test_a_short_lag_needs_the_weights(monkeypatch):
    without_whole_moves(monkeypatch)
    settings = {"lag": 0, "particles": 2500, "sampler": "forward-backward"}
    counts, parameters = [1, None, None, 6], {"survival": 0.97}
    specification, exact = (
        flock(counts, **parameters)._specification(),
        flock_moments(counts, **parameters),
    )
    assert worst_z(streamed(specification, **settings), *exact) < MOST_Z
    monkeypatch.setattr(resample_move, "weighed", lambda *_: None)
    assert worst_z(streamed(specification, **settings), *exact) > MOST_Z


@pytest.mark.parametrize(
    ("method", "window"), [*((each, 1) for each in METHODS), ("no lag", 2), ("cycle", 2)]
)
def test_sums_over_several_times(method, window):
    inject = [("fixed", {"t": 0}, {"count": 2}), ("bernoulli", {"t": "1..5"}, {"p": 0.4})]
    observe = [
        ("exact-count", {"t": "0..2"}, 7),
        ("binomial-count", {"t": "2..4", "action": "die"}, 2, {"p": 0.7}),
        ("poisson-count", {"t": "1..3"}, 9),
    ]
    specification = specify(Flock(), 5, inject, observe)
    settings = METHODS.get(method, {"method": "cycle", "particles": 400, "lag": 1})
    stream = streamed(specification, window=window, **settings)
    mean, sd = enumerated(specification)
    assert worst_z(stream, mean, sd) < MOST_Z


def test_the_cycle_matches_the_recursion_that_it_stands_for():
    """With a Poisson start and binomial counts, the unseen are Poisson, so each window is known."""
    counts, rate, mean, sd = [1, 5, 0, 2, 6], 3.0, [], []
    mean.append(counts[0] + 0.4 * rate)
    sd.append(np.sqrt(0.4 * rate))
    for n in counts[1:]:
        unseen = 0.4 * (0.8 * mean[-1] + 0.6)
        mean.append(n + unseen)
        sd.append(np.sqrt(unseen))
    stream = streamed(flock(counts)._specification(), method="cycle", particles=900)
    assert worst_z(stream, np.c_[mean], np.c_[sd]) < MOST_Z
    assert worst_z(stream, *flock_moments(counts)) > MOST_Z


def test_groups_bring_the_cycle_nearer_to_the_exact_filter():
    counts = [1, 5, 0, 2, 6]
    specification, exact = flock(counts)._specification(), flock_moments(counts)
    misses = {
        family: worst_z(
            streamed(specification, method="cycle", family=family, particles=400), *exact
        )
        for family in ("poisson", "grouped")
    }
    assert misses["grouped"] < misses["poisson"] / 2


@cache
def exact_theta():
    grid = (np.arange(40) + 0.5) / 40
    evidence = np.array([forward(COUNTS[:8], survival=value)[1] for value in grid])
    mean = np.average(grid, weights=evidence)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=evidence))


def theta_z(**settings):
    """Of the mean, and of the sd."""
    study = flock(COUNTS[:8], survival=abmda.Uniform(0, 1))
    found = filter_of(study, **settings).update().result().summary().loc["survival"]
    mean, sd = exact_theta()
    return (
        np.abs([found["mean"] - mean, (found["sd"] - sd) * np.sqrt(2)]) / sd * found["ess"] ** 0.5
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"lag": 0, "particles": 400},
        {"lag": 2, "particles": 400, "sampler": "lineage"},
        {"method": "cycle", "family": "grouped", "lag": 2, "particles": 400},
        {"method": "particle", "particles": 4000},
    ],
    ids=str,
)
def test_theta(settings, monkeypatch):
    without_whole_moves(monkeypatch)
    assert theta_z(**settings).max() < MOST_Z


def test_theta_needs_the_tally_of_the_fixed_past(monkeypatch):
    without_whole_moves(monkeypatch)
    monkeypatch.setattr(all_chains, "_changed", lambda *_: None)
    assert theta_z(lag=0, particles=400).max() > MOST_Z


def walkers(count, steps, seen):
    inject = [("fixed", {"t": 0, "x": 0}, {"count": 1})]
    observe = [("exact-count", {"t": t, "x": x}, count) for t, x in seen]
    return specify(Walkers(count, 31), steps, inject, observe)


def test_only_our_methods_survive_a_window_that_no_forecast_fits():
    specification = walkers(24, 2, [(1, 1)])  # one forecast in 2²⁴ fits
    for method in ("resample-move", "cycle"):
        stream = streamed(specification, method=method, particles=36)
        mean = stream.history.by_time("filtered", 3, 2)[1, 0].reshape(24, 31)
        assert mean[:, 1].sum() == 24
    with pytest.raises(abmda.SearchError, match=r"t = 1: each of 2,000 .* zero.*line 1"):
        streamed(specification, method="particle", particles=2000)


@pytest.mark.parametrize("reserve", [64, 2])
def test_the_lag_widens_after_a_long_silence_and_then_narrows(reserve, monkeypatch):
    monkeypatch.setattr(all_chains, "RESERVE", reserve)
    stream = streamed(walkers(1, 13, [(12, 12)]), lag=1, particles=16)
    assert stream.history.measures(13)["steps moved"][-3:].tolist() == [2, 12, 2]
    smoothed = stream.history.by_time("smoothed", 14, 13)[:13, 0]
    assert (smoothed == np.eye(13, 31)).all()


def test_an_impossible_row_is_named():
    with pytest.raises(abmda.ImpossibleError, match="line 2"):
        streamed(walkers(1, 4, [(1, 1), (4, 7)]), lag=0, particles=16)


@pytest.mark.parametrize(("decay", "lag"), [(0.1, 3), (0.5, 9), (0.9, 16)])
def test_the_automatic_lag_reaches_as_far_back_as_revisions_do(decay, lag):
    """The least whole number with decay ** lag below 0.002, and at most 16."""
    revisions, mean = Revisions.none(), np.zeros((20, 1))
    for t in range(20):
        mean[: t + 1, 0] += decay ** (np.arange(t, -1, -1) / 2)
        moments = Moments(mean[: t + 1].copy(), np.zeros((t + 1, 1)))
        revisions = revisions.after(moments, np.zeros(t + 1), 1, observed=True)
    assert revisions.lag() == lag


def test_the_automatic_lag_shortens_but_covers_a_long_memory():
    counts = np.random.default_rng(0).poisson(3.6, 18).tolist()
    stream = streamed(flock(counts, survival=0.95, detection=0.3)._specification(), particles=256)
    assert 4 < stream.position.method.revisions.lag() < 16


def test_weights_that_differ_only_by_chance_lose_no_past():
    rng, owner = np.random.default_rng(0), np.arange(32).repeat(40)
    half, noise = np.arange(len(owner)) % 2, rng.exponential(size=(200, len(owner)))
    assert np.mean([extension._pasts_differ(each, owner, half) for each in noise]) < 0.06
    signal = rng.gamma(4, size=32)[owner]
    assert np.mean([extension._pasts_differ(each * signal, owner, half) for each in noise]) > 0.94
