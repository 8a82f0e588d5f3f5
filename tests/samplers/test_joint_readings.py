"""Readings of several parts and of several sums, against enumeration of four agents' states."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abmda
import abmda.testing
from abmda._samplers.choose import choose_sampler
from abmda._samplers.guided import stages
from abmda._samplers.guided.moves import GuidedMoves
from abmda._samplers.guided.stages import lay_out
from tests.harness import _until
from tests.inputs.helpers import Still
from tests.samplers.crowds import OTHER_SWEEPS, guided_sampler
from tests.sequential.cases import streamed

AGENTS, STEPS, TURN, CROSS = 4, 2, 0.25, 0.3
SLIPS = np.linspace(0.05, 0.45, 41)[1::2]  # the midpoints of a grid over the prior


class Chameleons(abmda.Model):
    axes = {"side": ("left", "right"), "hue": ("red", "blue")}
    actions = ("stay", "turn", "cross")

    def timestep(self, agent, world, p):
        return {"stay": 1 - TURN - CROSS, "turn": TURN, "cross": CROSS}

    def effect(self, agent, action):
        if action == "turn":
            return [agent.replace(hue="red" if agent.hue == "blue" else "blue")]
        if action == "cross":
            return [agent.replace(side="left" if agent.side == "right" else "right")]
        return [agent]


@abmda.operator(column="lead", reading="real", by="hue")
def lead(n):
    """Certain, and no bound on either sum alone says so."""
    return n["red"] - n["blue"]


def study(slip=None):
    sightings = pd.DataFrame({"t": [0, 2], "side": ["left", "*"], "red": [5, 1], "blue": [0, 9]})
    tests = {"where": {"t": 1}, "by": "hue", "positive": "red", "tested": 6, "positives": 2}
    passes = pd.DataFrame({"t": [1, 2], "side": "right", "a": [1, 0], "b": [1, None]})
    return abmda.Study(
        Chameleons(),
        STEPS,
        parameters={"slip": abmda.Uniform(0.05, 0.45) if slip is None else slip},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=AGENTS, scatter=True)],
        observe=[
            abmda.Observe("confused-count", sightings, by="hue", confusion="slip", rate=2),
            abmda.Observe("tested-sample", **tests),
            abmda.Observe("removal-count", passes, passes=["a", "b"], p=0.6),
            abmda.Observe(lead, where={"t": 1, "side": "left"}, lead=-1),
        ],
    )


@cache
def exact(slips=tuple(SLIPS), rate=2):
    """The mean and the variance of the occupancy [t, state], and the mean of the slip."""
    flip, same = np.array([[0, 1], [1, 0]]), np.eye(2)
    one = (1 - TURN - CROSS) * np.eye(4) + TURN * np.kron(same, flip) + CROSS * np.kron(flip, same)
    step = np.kron(np.kron(one, one), np.kron(one, one))
    n = np.array([np.bincount(x, minlength=4) for x in itertools.product(range(4), repeat=AGENTS)])
    red, blue, right = n[:, 0] + n[:, 2], n[:, 1] + n[:, 3], n[:, 2] + n[:, 3]

    def sighted(a, b, slip, as_a, as_b):
        means = rate * (a * (1 - slip) + b * slip), rate * (b * (1 - slip) + a * slip)
        return stats.poisson.pmf(as_a, means[0]) * stats.poisson.pmf(as_b, means[1])

    middle = stats.binom.pmf(2, 6, red / AGENTS) * (n[:, 0] - n[:, 1] == -1)
    middle *= stats.binom.pmf(1, right, 0.6) * stats.binom.pmf(1, (right - 1).clip(0), 0.6)
    weights = []
    for slip in slips:
        first = sighted(n[:, 0], n[:, 1], slip, 5, 0)
        last = sighted(red, blue, slip, 1, 9) * stats.binom.pmf(0, right, 0.6)
        before, after = first @ step * middle, step @ last
        weights.append([first * (step @ (middle * after)), before * after, before @ step * last])
    posterior = np.sum(weights, axis=0) / np.sum(weights, axis=(0, 2))[:, None]
    by_slip = np.array(weights)[:, 0].sum(axis=1)
    mean = posterior @ n
    return mean, posterior @ n**2 - mean**2, by_slip @ slips / by_slip.sum()


def worst_z(draws, mean):
    batches = draws.reshape(40, -1, *draws.shape[1:]).mean(axis=1)
    return (abs(draws.mean(axis=0) - mean) / (batches.std(axis=0, ddof=1) / 40**0.5 + 1e-3)).max()


@pytest.mark.parametrize("name", ["lineage", "basis", "transport", "particles"])
def test_a_walker_matches_enumeration_and_no_other_target(name, without):
    problem, is_guided = study(0.2)._compile(), name in OTHER_SWEEPS
    without(*OTHER_SWEEPS.get(name, ()))
    sampler = guided_sampler(problem) if is_guided else choose_sampler(problem, name).sampler
    walker = sampler.walker(np.zeros(0), np.random.default_rng(0))
    _until(walker.find_start)
    draws = []
    for sweep in range(4200):
        _until(walker.advance)
        if sweep < 200 and sweep % 20 == 19:
            walker.tune()
        draws.append(walker.occupancy().copy())
    assert worst_z(np.array(draws[200:]), exact((0.2,))[0]) < 4.5
    assert worst_z(np.array(draws[200:]), exact((0.4,))[0]) > 4.5


class Maturing(abmda.Model):
    axes, actions = {"age": ("young", "old")}, ("live", "die")

    def timestep(self, agent, world, p):
        return {"live": 0.5, "die": 0.5}

    def effect(self, agent, action):
        return [agent.replace(age="old")] if action == "live" else []


def maturing():
    """Nobody is young after t = 0, so that sum is complete a step before the other."""
    sample = {"by": "age", "positive": "young", "tested": 400, "positives": 190}
    return abmda.Study(
        Maturing(),
        1,
        inject=[
            abmda.Inject("poisson", where={"t": 0, "age": "young"}, rate=100),
            abmda.Inject("fixed", where={"t": 0, "age": "old"}, count=60),
        ],
        observe=[abmda.Observe("tested-sample", where={"t": "0..1"}, **sample)],
    )


def test_the_guide_of_a_crowd_follows_a_tested_sample_and_its_weights_average_to_the_evidence():
    young, later = np.arange(300)[:, None], np.arange(300)
    chance = stats.poisson.pmf(young, 100) * stats.binom.pmf(later, young + 60, 0.5)
    evidence = (chance * stats.binom.pmf(190, 400, young / (young + 60 + later))).sum()
    problem = maturing()._compile()
    guided = GuidedMoves(problem, lay_out(problem), np.random.default_rng(0))
    guided.settle(np.zeros(0))
    assert guided.laplace(np.zeros(0)) == pytest.approx(np.log(evidence), abs=0.1)
    ratios = np.exp([guided.draw_afresh(np.zeros(0), 1).sum() for _ in range(500)]) / evidence
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / np.sqrt(len(ratios))
    assert ratios.std() < 0.3


def test_a_run_says_when_a_crowd_has_no_guide(monkeypatch):
    problem = maturing()._compile()
    assert not choose_sampler(problem, "basis").sampler.warnings()
    monkeypatch.setattr(stages, "_MOST_EDGES", 0)
    options = {"sampler": "basis", "seed": 1, "cores": 1, "chains": 1, "draws": 10, "quiet": True}
    with pytest.warns(RuntimeWarning) as said:
        abmda.run(maturing(), **options)
    assert any("went without its guide" in str(each.message) for each in said)


def test_a_run_learns_a_parameter_that_only_a_joint_reading_has(tmp_path):
    result = abmda.run(study(), seed=1, cores=1, chains=2, draws=1000, quiet=True, out=tmp_path)
    slips = result.posterior["slip"].values.ravel()
    assert worst_z(slips, exact()[2]) < 4.5 < worst_z(slips, SLIPS.mean())
    assert "outside their predictions" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("method", "particles"), [("particle", 20_000), ("importance", 20_000), ("resample-move", 200)]
)
def test_a_filter_matches_enumeration(method, particles):
    history = streamed(study(0.2)._specification(), method=method, particles=particles).history
    found = history.by_time("filtered", STEPS + 1, STEPS)[-1, 0]
    ess = min(history.measures(STEPS)["effective particles"])
    mean, variance, _ = exact((0.2,))
    assert (abs(found - mean[-1]) < 4.5 * np.sqrt(variance[-1] / ess)).all()


def test_forward_backward_refuses_several_sums_and_auto_knows():
    sites = abmda.Study(
        Still(site=range(60), hue=("red", "blue")),
        1,
        inject=[abmda.Inject("bernoulli", where={"t": 0}, p=0.5)],
        observe=[abmda.Observe(lead, {"t": 1, "site": range(60), "lead": 0})],
    )._compile()
    with pytest.raises(abmda.InputError, match=r"depends on several sums .*row 0"):
        choose_sampler(sites, "forward-backward")
    assert choose_sampler(sites).sampler.name != "forward-backward"


def study_of_one_time():
    caught = pd.DataFrame({"site": ["a", "b"], "first": [3, 0], "second": [1, 0]})
    return abmda.Study(
        Still(site=("a", "b")),
        0,
        inject=[abmda.Inject("poisson", rate=5)],
        observe=[abmda.Observe("removal-count", caught, passes=["first", "second"], p=0.4)],
        statistics={"everyone": {}},
    )


@pytest.mark.parametrize("method", ["resample-move", "particle"])
def test_a_filter_of_one_time(method):
    history = streamed(study_of_one_time()._specification(), method=method, particles=400).history
    found, ess = history.by_time("filtered", 1, 0)[0, 0], history.measures(0)["effective particles"]
    assert abs(found - [5.8, 1.8]).max() < 4.5 * (1.8 / min(ess)) ** 0.5


@pytest.mark.parametrize("sampler", ["forward-backward", "lineage", "basis"])
def test_a_run_of_one_time(sampler, tmp_path):
    once = study_of_one_time()
    options = {"seed": 1, "cores": 1, "chains": 2, "draws": 1000, "quiet": True, "out": tmp_path}
    draws = abmda.run(once, sampler=sampler, **options).posterior["everyone"].values.ravel()
    assert worst_z(draws, 4 + 2 * 5 * 0.6**2) < 4.5


def test_the_checks_pass_and_a_twin_keeps_its_gaps():
    abmda.testing.check_distributions(study())
    abmda.testing.check_calibration(study(), runs=20)
    twin = abmda.simulate(study(), seed=1)
    assert twin.tables[2]["b"].isna().tolist() == [False, True]
    assert "6 observations" in repr(twin.study)


def test_a_row_that_cannot_hold_is_named_once():
    impossible = abmda.Observe("tested-sample", by="hue", positive="red", tested=2, positives=3)
    with pytest.raises(abmda.AbmdaError, match="this row cannot hold"):
        abmda.run(study().replace(parameters={}, observe=[impossible]), cores=1, quiet=True)


def test_a_saved_filter_knows_its_joint_rows(tmp_path):
    def tested(rows):
        observe = [abmda.Observe("tested-sample", rows, by="hue", positive="red")]
        return study().replace(parameters={}, observe=observe)

    first, second = ({"t": [t], "tested": [6], "positives": [2]} for t in (1, 2))
    options = {"method": "particle", "particles": 500, "seed": 1, "cores": 1}
    abmda.Filter(tested(first), **options).update().save(tmp_path / "filter.npz")
    again = abmda.Filter.load(tmp_path / "filter.npz", tested(first), cores=1).update(second)
    assert again.t == 2
    with pytest.raises(abmda.InputError):
        abmda.Filter.load(tmp_path / "filter.npz", tested(first | {"tested": [7]}), cores=1)
