"""What Python's users expect: objects can be pickled and copied, and a change takes effect."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import abmda
from abmda._problem import compile as compiling

LAID = 1
PLUGIN = """
import abmda

class Flock(abmda.Model):
    axes, actions = {"kind": ["hen"]}, ("lay",)

    def __init__(self, more):
        self.more = more

    def timestep(self, agent, world, p):
        return "lay"

    def effect(self, agent, action):
        return [agent] * (1 + self.more)

@abmda.operator(column="seen")
def glance(n, share):
    return abmda.Poisson(share * n)

@abmda.hookimpl
def register_models(register):
    register("flock", Flock)

@abmda.hookimpl
def register_operators(register):
    register("glance", glance)

@abmda.hookimpl
def register_priors(register):
    register("narrow", lambda: abmda.Uniform(0.5, 0.6))
"""
RUN_FILE = """
steps = 2
plugins = ["model.py"]
model = { name = "flock", more = 1 }
parameters = { share = { prior = "narrow" } }
inject = [{ name = "fixed", where = { t = 0 }, count = 3 }]
observe = [{ name = "glance", file = "seen.csv", share = "share" }]
statistics = { hens = { t = 2 } }
"""
QUICK = {"seed": 1, "cores": 1, "chains": 2, "draws": 30, "quiet": True, "sampler": "lineage"}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture
def run_file(tmp_path):
    (tmp_path / "model.py").write_text(PLUGIN)
    (tmp_path / "seen.csv").write_text("t,seen\n1,4\n")
    (tmp_path / "run.toml").write_text(RUN_FILE)
    return tmp_path / "run.toml"


def flock():
    """A study in which each hen leaves `young` hens, and ways of making that 3 in place of 2."""
    extra, table = 0, np.zeros(1, int)

    class Flock(abmda.Model):
        axes, actions, kept = {"kind": ["hen"]}, ("lay",), 1

        def timestep(self, agent, world, p):
            return "lay"

        def effect(self, agent, action):
            return [agent] * (self.kept + LAID + extra + table[0])

    def enclose():
        nonlocal extra
        extra = 1

    def rename():
        study.model.axes = {"kind": ["cock", "hen"]}
        study.model.effect = lambda agent, action: [agent] * (3 if agent.kind == "hen" else 0)

    inject = [abmda.Inject(lambda: 3, where={"t": 0, "kind": "hen"})]
    study = abmda.Study(Flock(), 2, inject=inject, statistics={"hens": {"t": 2}})
    return study, {
        "global": lambda patch: patch.setitem(globals(), "LAID", 2),
        "attribute": lambda _: setattr(study.model, "kept", 2),
        "closure": lambda _: enclose(),
        "array": lambda _: table.fill(1),
        "method": lambda _: setattr(Flock, "effect", lambda self, agent, action: [agent] * 3),
        "axes": lambda _: rename(),
    }


def hens(study):
    return abmda.prior_predictive(study, draws=20, seed=1).prior["hens"].mean().item()


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("change", flock()[1])
def test_a_changed_model_is_traced_again_even_after_it_was_pickled(change, monkeypatch):
    study, changes = flock()
    assert hens(study) == hens(pickled(study)) == 3 * 2 * 2
    changes[change](monkeypatch)
    assert hens(study) == abmda.simulate(study).statistics["hens"] == 3 * 3 * 3


def test_a_deep_copy_has_a_model_of_its_own():
    study, changes = flock()
    shallow, deep = copy.copy(study), copy.deepcopy(study)
    changes["attribute"](None)
    assert (hens(shallow), hens(deep)) == (27, 12)


def test_an_edited_plugin_file_is_run_again(run_file, monkeypatch):
    monkeypatch.chdir(run_file.parent)
    study = abmda.load("run.toml")
    longer, plugin = study.replace(steps=3), run_file.with_name("model.py")
    assert hens(study) == 12
    monkeypatch.chdir(run_file.parents[1])
    edited = PLUGIN.replace("1 + self", "2 + self").replace("0.5, 0.6", "0.8, 0.9")
    plugin.write_text(edited.replace("abmda.Poisson(share * n)", "n + 100 * (share > 0.7)"))
    for each in (study, longer):
        twin = abmda.simulate(each, seed=1)
        assert (twin.statistics["hens"], twin.tables[0]["seen"].item()) == (27, 109)
    plugin.write_text("import abmda\n1 / 0\n")
    with pytest.raises(abmda.InputError, match=r"model\.py, line 2: ZeroDivisionError"):
        hens(study)
    plugin.unlink()
    assert hens(study) == 27


def test_each_call_traces_once(run_file, monkeypatch):
    study, traces, trace = abmda.load(run_file), [], compiling.trace_model
    monkeypatch.setattr(compiling, "trace_model", lambda *x: traces.append(1) or trace(*x))
    result = abmda.run(study, **QUICK)
    assert len(traces) == 1
    for call in (hens, abmda.simulate, lambda _: abmda.forecast(result, 1, simulations=20)):
        traces.clear()
        call(study)
        assert len(traces) == 1


@pytest.mark.parametrize("again", [pickled, copy.copy, copy.deepcopy])
def test_whatever_a_call_returns_can_be_pickled_and_copied(run_file, again):
    result, twin = abmda.run(run_file, **QUICK), abmda.simulate(run_file, seed=1)
    ahead, prior = abmda.forecast(result, 1), abmda.prior_predictive(run_file, draws=20)
    table = abmda.compare([result, again(result)])
    assert again(table).attrs == table.attrs
    assert again(result).summary().equals(result.summary())
    xr.testing.assert_identical(abmda.forecast(again(result), 1).series, again(ahead).series)
    xr.testing.assert_identical(again(prior).prior, prior.prior)
    assert hens(again(twin).study) == 12
    assert again(twin).save(run_file.parent / "twin")


@pytest.mark.parametrize("change", flock()[1])
def test_a_filter_starts_again_when_its_past_has_changed(change, monkeypatch):
    study, changes = flock()
    stream = abmda.Filter(study, method="particle", particles=16, cores=1).update(until=1)
    changes[change](monkeypatch)
    with pytest.warns(RuntimeWarning, match="starts again"):
        stream.update(until=2)
    assert stream.result().posterior["hens"].mean() == 27


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["particle", "resample-move"])
def test_a_filter_is_traced_once_and_its_copies_go_on_alike(run_file, method, monkeypatch):
    traces, trace = [], compiling.trace_model
    monkeypatch.setattr(compiling, "trace_model", lambda *x: traces.append(1) or trace(*x))
    stream = abmda.Filter(run_file, method=method, particles=16, cores=1, seed=1).update(until=1)
    others = [again(stream) for again in (pickled, copy.copy, copy.deepcopy)]
    rows = {"t": [2], "seen": [2]}
    wanted = stream.update(rows, until=2).result().posterior
    assert len(traces) == 1
    for other in others:
        assert other.t == 1
        xr.testing.assert_equal(other.update(rows, until=2).result().posterior, wanted)


class Geese(abmda.Model):
    axes, actions = {"kind": ["hen"]}, ("lay",)

    def timestep(self, agent, world, p):
        return "lay"

    def effect(self, agent, action):
        return [agent] * LAID


@pytest.mark.filterwarnings("error:.*has changed:RuntimeWarning")
def test_a_forecast_says_if_the_model_has_changed_since_the_run(monkeypatch):
    monkeypatch.setitem(globals(), "LAID", 2)
    result = abmda.run(flock()[0].replace(model=Geese()), **QUICK)
    abmda.forecast(pickled(result), 1, simulations=20)
    monkeypatch.setitem(globals(), "LAID", 3)
    with pytest.warns(RuntimeWarning, match="code has changed"):
        abmda.forecast(result, 1, simulations=20)


def test_workers_see_what_was_set_in_an_imported_module(monkeypatch):
    monkeypatch.setitem(globals(), "LAID", 3)
    study = flock()[0].replace(model=Geese())
    results = abmda.run_many([study, study], **QUICK | {"cores": 2})
    assert [each.posterior["hens"].mean() for each in results] == [27, 27]


SCRIPT = """
import multiprocessing, pickle, sys
import abmda

YOUNG = 2

class Hens(abmda.Model):
    axes, actions = {"kind": ["hen"]}, ("lay",)

    def timestep(self, agent, world, p):
        return "lay"

    def effect(self, agent, action):
        return [agent] * YOUNG

if __name__ == "__main__":
    inject = [abmda.Inject(lambda: 1 + 2 * (own is not None), where={"t": 0})]
    own = None
    own = abmda.Study(Hens(), 2, inject=inject, statistics={"hens": {"t": 2}})
    studies = [own, abmda.load(sys.argv[1])]
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            twins = pool.map_async(abmda.simulate, studies).get(200)
        assert type(twins[0].study.model) is Hens
        print(*(abmda.simulate(twin.study).statistics["hens"] for twin in twins))
    YOUNG = 3
    print(abmda.simulate(twins[0].study).statistics["hens"])
"""


def test_a_pool_takes_studies_and_returns_twins(run_file):
    (script := run_file.with_name("script.py")).write_text(SCRIPT)
    done = subprocess.run([sys.executable, script, run_file], capture_output=True, text=True)
    assert list(map(float, done.stdout.split())) == [12, 12, 12, 12, 27], done.stderr
