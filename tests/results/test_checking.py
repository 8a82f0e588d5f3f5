"""ArviZ's groups, leave-one-out and the comparison of models."""

import math

import arviz
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import abmda
from abmda._results.checking.likelihood import readings_group
from abmda._results.checking.loo import leave_one_out
from abmda._results.checking.observed import CountDraws, ObservedRows
from abmda._results.checking.predictive import Predictor
from abmda._results.checking.replicates import Replicator
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.chain import Chain
from tests.results.surveys import drawn_counts, fitted, log_likelihood, survey
from tests.results.test_stored import command

COUNTS = drawn_counts(60, survival=0.7, p=0.9)
GROUPS = ("observed_data", "posterior_predictive", "log_likelihood", "prior", "prior_predictive")
IS_ARVIZ_1 = not arviz.__version__.startswith("0.")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    fitted(survey(COUNTS, p=0.9), out=(folder := tmp_path_factory.mktemp("right")))
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return abmda.Result.load(folder)


def test_each_site_has_its_likelihood_with_the_trajectory_summed_out(result):
    found = result._groups["log_likelihood"]["components"]
    survival = result.posterior["survival"].sel(draw=found["draw"]).values
    assert found.values.reshape(-1, 60) == pytest.approx(log_likelihood(COUNTS, survival, 0.9))


def test_so_has_each_independent_block():
    problem = survey(COUNTS[:5], p=0.8)._compile()
    chain = Chain(problem, BlockSampler(problem), 0)
    chain.warm_up(3)
    expected = log_likelihood(COUNTS[:5], chain.theta, 0.8)[0]
    assert chain.walker.log_evidence_by_component() == pytest.approx(expected)


def test_leaving_a_site_out_matches_quadrature_and_arviz(result, folder):
    logs = log_likelihood(COUNTS, np.linspace(0.001, 0.999, 999), 0.9)
    total = logs.sum(axis=1, keepdims=True)
    exact = special.logsumexp(total) - special.logsumexp(total - logs, axis=0)
    loo = leave_one_out(result._groups["log_likelihood"])
    spread = result._groups["log_likelihood"]["components"].std(["chain", "draw"]).values
    assert (abs(loo.elpd - exact) < 4.5 * spread / 400**0.5 + 1e-3).all() and not loo.doubts
    theirs = arviz.loo(arviz.from_netcdf(folder / "posterior.nc"), pointwise=True, reff=1)
    # ArviZ 1 rounds the length of the smoothed tail down, so it smooths one draw fewer.
    pointwise, rel = (theirs.elpd_i, 1e-4) if IS_ARVIZ_1 else (theirs.loo_i, 1e-6)
    assert loo.elpd == pytest.approx(pointwise.values, rel=rel)
    bessel = math.sqrt(60 / 59) if IS_ARVIZ_1 else 1  # ArviZ 1 divides the variance by n - 1
    assert result._about["loo"]["se"] * bessel == pytest.approx(theirs.se, rel=rel)


def test_the_log_prior_is_that_of_each_draw_and_arviz_can_scale_it(tmp_path):
    result = fitted(survey(COUNTS[:10], p=0.9, survival=abmda.Beta(30, 30)), out=tmp_path)
    found = result._groups["log_prior"]["parameters"]
    survival = result.posterior["survival"].sel(draw=found["draw"]).values
    assert found.values == pytest.approx(stats.beta.logpdf(survival, 30, 30))
    if IS_ARVIZ_1:
        data = arviz.from_netcdf(tmp_path / "posterior.nc")
        data["posterior"] = data["posterior"].sel(draw=data["log_likelihood"]["draw"])
        assert arviz.psense_summary(data).loc["survival", "prior"] > 0.05


def test_heavy_tailed_weights_are_found_as_arviz_finds_them():
    logs = -np.random.default_rng(0).exponential(np.linspace(0.1, 1.5, 30), (2, 400, 30))
    group = xr.Dataset({"y": (("chain", "draw", "row"), logs)}, attrs={"unit": "x"})
    groups = {"posterior": {"y": logs[..., 0]}, "log_likelihood": {"y": logs}}
    data = arviz.from_dict(groups) if IS_ARVIZ_1 else arviz.from_dict(**groups)
    with pytest.warns(UserWarning, match="Pareto"):
        k = arviz.loo(data, pointwise=True, reff=1).pareto_k.values
    loo = leave_one_out(group)
    assert loo.high_k == (k > 0.7).sum() > 5 and "Pareto k" in loo.doubts[0]


def test_the_predictive_groups_have_their_laws(result):
    groups = result._groups
    assert groups["observed_data"]["binomial_count"].values.tolist() == COUNTS.ravel().tolist()
    after, before = (groups[f"{x}_predictive"]["binomial_count"] for x in ("posterior", "prior"))
    assert before.sizes["draw"] >= 200 and after.shape[0] == 4
    expected = 3 * 0.9 * groups["prior"]["survival"].values[0, :, None] ** np.tile([1, 2], 60)
    errors = (before.values[0] - expected).mean(axis=1)
    assert abs(errors.mean()) < 4.5 * errors.std() / len(errors) ** 0.5 and errors.std() < 0.2
    hidden = 0.9 * result.occupancy["mean"].values[1:].T.ravel()
    assert after.mean(["chain", "draw"]).values == pytest.approx(hidden, abs=4.5 * 0.7 / 400**0.5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_resumed_run_has_the_same_groups(tmp_path):
    study = survey(COUNTS[:4], p=0.9, survival=0.7)
    fitted(study, draws=7, chains=2, out=tmp_path)
    resumed = fitted(study, draws=20, out=tmp_path, resume=True)
    whole = fitted(study, draws=20, chains=2)
    for name in (*GROUPS, "sample_stats"):
        xr.testing.assert_identical(resumed._groups[name], whole._groups[name])


def test_the_comparison_prefers_the_true_model(result, folder, tmp_path, capsys):
    with pytest.warns(RuntimeWarning, match="does not fit"):
        wrong = fitted(survey(COUNTS, p=0.3, survival=0.7), out=tmp_path)
    table = abmda.compare({"wrong": wrong, "right": result})
    assert list(table.index) == ["right", "wrong"] and table["trusted"].all()
    assert "right predicts better than wrong" in table.attrs["verdict"]
    assert "cannot tell" in abmda.compare([result, folder]).attrs["verdict"]
    assert command("compare", tmp_path, folder) == 0
    assert f"{folder} predicts better" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:Not converged")
def test_what_cannot_be_compared_is_refused_or_distrusted(result):
    other, few = (
        fitted(survey(each, p=0.9, survival=0.7), draws=5) for each in (COUNTS[::-1], COUNTS[:2])
    )
    for pair, message in ([result, other], "same readings"), ([result, few], "differ in kind"):
        with pytest.raises(abmda.InputError, match=message):
            abmda.compare(pair)
    with pytest.warns(RuntimeWarning, match="only 20 draws.*not converged"):
        table = abmda.compare([few, few])
    assert not table["trusted"].any() and "cannot be trusted" in table.attrs["verdict"]


@pytest.mark.parametrize("background", [0.5, 0])
def test_a_readings_likelihood_is_its_operators(background):
    study = survey(
        np.array([[1, 0], [2, 4]]), "poisson-count", rate="survival", background=background
    )
    rows, rng = ObservedRows(study._compile()), np.random.default_rng(0)
    theta, counts = rng.random((2, 20, 1)), rng.integers(1, 4, (2, 20, 4))
    group = readings_group(Predictor(rows), CountDraws(np.arange(20), theta, counts), counts[0])
    n = counts[..., rows.row_of_term.argsort()]
    expected = stats.poisson.logpmf([1, 0, 2, 4], background + theta * n)
    assert group["poisson_count"].values == pytest.approx(expected)


def test_a_long_table_is_thinned_to_the_same_rows_whatever_the_model():
    one = survey(COUNTS, p=0.9)
    other = one.replace(model=type(one.model)(site=range(59, -1, -1)))
    first, second = (ObservedRows(each._compile(), most=25) for each in (one, other))
    assert first.row.tolist() == second.row.tolist() and first.left_out == 95


def branching(n, s):
    return abmda.Poisson(math.exp(s) * n) if n > 2 else abmda.Binomial(n + 1, s)


def by_chance(n, s):
    return n if abmda.random() < s else 0


@pytest.mark.parametrize(
    ("operator", "arguments", "law", "is_fast"),
    [
        ("exact-count", {}, lambda n, s, t: stats.randint(n, n + 1), True),
        ("binomial-count", {"p": "survival / t"}, lambda n, s, t: stats.binom(n, s / t), True),
        (
            "negative-binomial-count",
            {"dispersion": 2, "rate": "exp(survival)"},
            lambda n, s, t: stats.nbinom(2, 2 / (2 + math.exp(s) * n)),
            True,
        ),
        (
            branching,
            {"s": "survival"},
            lambda n, s, t: stats.poisson(math.exp(s) * n) if n > 2 else stats.binom(n + 1, s),
            True,
        ),
        (
            by_chance,
            {"s": "survival"},
            lambda n, s, t: stats.rv_discrete(values=([0, n], [1 - s, s])),
            False,
        ),
    ],
)
def test_readings_drawn_together_follow_each_rows_law(operator, arguments, law, is_fast):
    problem = survey(np.zeros((1, 2), int), operator, **arguments)._compile()
    replicator, size = Replicator(problem, problem.observation_entries[0]), 2000
    theta, counts = np.repeat([[0.3], [0.8]], size, 0), np.repeat([[2, 5], [4, 1]], size, 0)
    drawn = replicator.draw(np.arange(2), counts, theta, np.random.default_rng(0))
    assert replicator.is_fast == is_fast
    for half, row in np.ndindex(2, 2):
        own, expected = (
            drawn[half * size :][:size, row],
            law(counts[half * size, row], theta[half * size, 0], row + 1),
        )
        distance = max(abs((own <= y).mean() - expected.cdf(y)) for y in range(30))
        assert distance < stats.kstwo(size).isf(1e-5)


@abmda.operator(by="site")
def mixed(n, s):
    return abmda.Poisson(n[0] + s * n[1])


def test_a_reading_of_several_sums_is_one_row():
    observe = [abmda.Observe(mixed, {"t": [2, 1], "count": [3, 1]}, s="survival")]
    problem = survey(COUNTS[:2], p=0.9).replace(observe=observe)._compile()
    rows, rng = ObservedRows(problem), np.random.default_rng(0)
    theta, cells = rng.random((1, 300, 1)), rng.integers(1, 9, (300, 3, 2), np.int32)
    counts = np.array([[rows.counts(problem.empty_trajectory(), each) for each in cells]])
    given, mean = (
        CountDraws(np.arange(300), theta, counts),
        cells[:, [2, 1], 0] + theta[0] * cells[:, [2, 1], 1],
    )
    found = readings_group(Predictor(rows), given, counts[0])["mixed"].values[0]
    assert found == pytest.approx(stats.poisson.logpmf([3, 1], mean))
    drawn = Predictor(rows).predictive_group(given, rng)["mixed"].values[0]
    assert ((drawn - mean) ** 2 / mean).mean() == pytest.approx(1, abs=4.5 * (2.3 / 600) ** 0.5)
