import math
from importlib import import_module

import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.signal import lfilter
from scipy.stats import norm

from abmda._results.diagnostics import autocorrelation, diagnose, effective_size, r_hat


def autoregression(correlation, chains, draws, seed=0):
    noise = np.random.default_rng(seed).normal(size=(chains, draws + 500))
    return lfilter([1], [1, -correlation], noise)[:, 500:]


CHAINS = {
    "quick": autoregression(0.3, 4, 1000),
    "slow": autoregression(0.95, 4, 3000),
    "odd length": autoregression(0.7, 3, 777),
    "apart": autoregression(0.5, 4, 600) + np.arange(4)[:, None],
    "drifting": autoregression(0.5, 2, 600) + np.linspace(0, 3, 600),
    "rare counts": (autoregression(0.8, 4, 2000) > 3).astype(int),
    "nearly always one": (autoregression(0.8, 4, 2000) < 4).astype(int),
    "heavy tails": np.tan(autoregression(0.9, 4, 1000) / 2) ** 3,
    "antithetic": autoregression(-0.5, 4, 500),
    "one wider": autoregression(0.3, 4, 1000) * [[1], [1], [1], [3]],
}


@pytest.mark.parametrize("draws", CHAINS.values(), ids=CHAINS)
def test_agrees_with_arviz(draws):
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws, method="split"), rel=1e-9)
    sizes = {each: float(arviz.ess(draws, method=each)) for each in ("mean", "bulk")}
    sizes["tail"] = float(arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
    assert effective_size(draws) == pytest.approx(min(sizes["mean"], draws.size), rel=1e-6)
    found = diagnose(draws)
    assert found.r_hat == pytest.approx(arviz.rhat(draws, method="rank"), rel=1e-9)
    assert (found.ess_bulk, found.ess_tail) == pytest.approx((sizes["bulk"], sizes["tail"]))
    assert found.ess == pytest.approx(min(draws.size, *sizes.values()))


def test_autocorrelation_agrees_with_arviz():
    draws = CHAINS["slow"]
    # ArviZ 1 keeps its functions of arrays in a package of their own.
    home = arviz if hasattr(arviz, "autocorr") else import_module("arviz_stats.base").array_stats
    theirs = home.autocorr(draws).mean(axis=0)
    assert autocorrelation(draws)[:20] == pytest.approx(theirs[:20], abs=0.02)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_recovers_what_is_known_of_an_autoregression(correlation):
    draws = autoregression(correlation, 4, 50_000)
    assert autocorrelation(draws)[:10] == pytest.approx(correlation ** np.arange(10), abs=0.02)
    exact = draws.size * (1 - correlation) / (1 + correlation)
    assert effective_size(draws) == pytest.approx(exact, rel=0.1)


def test_only_chains_that_agree_converge():
    assert diagnose(CHAINS["quick"]).meets(400)
    assert not diagnose(CHAINS["quick"]).meets(4000)
    assert not diagnose(CHAINS["apart"]).meets(1)
    assert not diagnose(CHAINS["drifting"][:1]).meets(1)


@pytest.mark.parametrize("kind", ["real", "count", "rare"])
def test_two_frozen_chains_among_four_fail(kind):
    rng = np.random.default_rng(0)
    draws = {
        "real": rng.normal(size=(4, 4000)),
        "count": rng.poisson(3, (4, 4000)) - 3,
        "rare": rng.random((4, 4000)) < 0.003,
    }[kind].astype(float)
    assert diagnose(draws).meets(400)
    draws[:2] = 0
    assert r_hat(draws) < 1.01 and not diagnose(draws).meets(400)


@pytest.mark.parametrize("rare", [3e-4, 1e-3, 1e-2, 0.05, 0.5, 0.95, 0.999])
def test_a_variable_that_is_nearly_constant_raises_no_false_alarm(rare):
    for seed in range(40):
        draws = autoregression(0.5, 4, 1000, seed) < norm.ppf(rare, scale=0.75**-0.5)
        found = diagnose(draws)
        assert found.stuck or found.meets(400)


def test_a_variable_that_never_moves_has_not_converged():
    still = diagnose(np.full((4, 1000), 0.1))
    assert (still.mean, still.stuck, still.meets(0)) == (0.1, True, False)
    each_at_its_own = diagnose(np.repeat([[0.1], [0.3], [0.7]], 1000, axis=1))
    assert (each_at_its_own.r_hat, each_at_its_own.meets(0)) == (math.inf, False)


@pytest.mark.parametrize("draws", [np.zeros((4, 0)), [[1, 2, 3]], [[1, 2, math.nan, 4, 5]]])
def test_too_little_to_judge_gives_nan(draws):
    assert math.isnan(diagnose(draws).ess) and math.isnan(diagnose(draws).r_hat)


@pytest.mark.filterwarnings("error")
@given(
    arrays(int, st.tuples(st.integers(1, 4), st.integers(0, 40)), elements=st.integers(-3, 3)),
    st.sampled_from([2.0**-600, -1.0, 2.0**600]),
)
def test_diagnostics_ignore_the_unit_and_never_claim_more_than_the_draws(draws, unit):
    plain, scaled = diagnose(draws), diagnose(draws * unit)
    assert scaled.r_hat == pytest.approx(plain.r_hat, nan_ok=True)
    assert scaled.sd / abs(unit) == pytest.approx(plain.sd, nan_ok=True)
    assert not plain.ess > draws.size and not plain.ess <= 0
