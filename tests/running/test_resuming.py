"""Recognising a study, and going on from a checkpoint whose states are of no use."""

from dataclasses import replace

import numpy as np
import pytest

import abmda
from abmda._running.storage import resuming
from abmda._running.storage.signature import RowSignatures, Signature, probe_theta
from tests.running.cases import assert_same, run


class Herd(abmda.Model):
    axes, actions, parameters = {"side": (0, 1)}, ("stay", "cross"), {"restless": 0.3}

    def __init__(self, crowd=4, *, by_total=False, across=1):
        self.crowd, self.by_total, self.across = crowd, by_total, across

    def timestep(self, agent, world, p):
        here = world.count(side=agent.side)
        there = world.count() - here if self.by_total else world.count(side=1 - agent.side)
        cross = p.restless / (1 + there) if here < self.crowd else 1 / (2 + there**2)
        return {"cross": cross, "stay": 1 - cross}

    def effect(self, agent, action):
        return [agent.replace(side=agent.side ^ self.across) if action == "cross" else agent]


def herd(model=None, agents=3, seen=0.5, times=(1, 2), counts=(2, 1), **changes):
    table = {"t": times, "side": [0] * len(times), "count": counts}
    return abmda.Study(
        model or Herd(),
        3,
        parameters={"restless": abmda.Beta(2, 2)},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=agents)],
        observe=[abmda.Observe("binomial-count", table, p=seen)],
        statistics={"left": {"t": 3, "side": 0}},
    ).replace(**changes)


def change_to(study):
    problem = herd()._compile()
    return Signature.of(problem, probe_theta(problem), may_grow=False).change(study._compile())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": Herd(crowd=5)}, "the model at t = 1"),
        ({"model": Herd(across=0)}, "the model at t = 1"),
        ({"agents": 4}, "the injections at t = 0"),
        ({"seen": 0.5001}, "the observations at t = 1"),
        ({"counts": (2, 2)}, "the observations at t = 2"),
        ({"times": (2, 1)}, "the observations at t = 1"),
        ({"statistics": {"left": {"t": 3, "side": 1}}}, "the statistics at t = 3"),
        ({"parameters": {"restless": abmda.Beta(2, 3)}}, "the parameters or their priors"),
        ({"fermionic": True}, "fermionic"),
        ({"steps": 4}, "steps"),
    ],
)
def test_each_change_is_named(changes, message):
    assert change_to(herd(**changes)) == message


def test_what_is_compiled_otherwise_or_rounded_otherwise_is_the_same_study():
    for changes in (
        {"model": Herd(by_total=True)},
        {"times": (2, 1), "counts": (1, 2)},
        {"seen": 0.5 + 1e-13},
    ):
        assert herd(**changes)._compile().fingerprint != herd()._compile().fingerprint
        assert not change_to(herd(**changes))


def test_rows_are_matched_through_rounding_and_repeats_are_told_apart():
    stored = RowSignatures(np.array([7, 7, 7], np.uint64), np.array([1.0, 1.0, 2.0]))
    now = RowSignatures(np.array([7, 7, 7, 8], np.uint64), np.array([2 + 1e-12, 1.0, 2.0, 1.0]))
    keys, known = now.keys_beside(stored)
    assert np.isin(keys, known).tolist() == [True, True, False, False]
    assert np.isin(known, keys).tolist() == [True, False, True]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_another_release_keeps_the_draws_and_goes_on_to_the_same_posterior(out, monkeypatch):
    first = run(herd(), out=out, draws=20, sampler="lineage").posterior["restless"].values
    load = resuming.Checkpoint.of

    def of_another_release(stored):
        return replace(load(stored), release="0.0", states=[{"unheard of": np.zeros(1)}] * 4)

    with monkeypatch.context() as patch:
        patch.setattr(resuming.Checkpoint, "of", of_another_release)
        result = run(herd(), out=out, draws=200, resume=True)
    assert np.array_equal(result.posterior["restless"][:, :20], first)
    assert not np.isin(result.posterior["restless"][:, 20:], first).any()
    assert "written differently" not in str(result.warnings)
    found, unbroken = result.summary(), run(herd(), draws=200, sampler="lineage", seed=2).summary()
    error = np.sqrt(found.sd**2 / found.ess + unbroken.sd**2 / unbroken.ess)
    assert (abs(found["mean"] - unbroken["mean"]) < 4.5 * error).all()
    assert_same(run(herd(), out=out, draws=200, resume=True), result)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_study_that_is_rewritten_goes_on_and_says_so(out):
    run(herd(), out=out, draws=5, chains=2, sampler="lineage")
    result = run(herd(Herd(by_total=True)), out=out, draws=6, resume=True)
    assert "written differently" in str(result.warnings)
