"""A user's program that has every public name, argument and flag of the first release.

It runs on that release, and must never be changed to suit a later one. Run it in an empty folder.
"""

import json
import math
import runpy
import sys
import warnings
from pathlib import Path

import networkx
import numpy as np
import pandas as pd
from distributed import LocalCluster

import abmda
import abmda.testing

warnings.simplefilter("ignore")  # so few draws have not converged

PLUGIN = """
import abmda

class Ponds(abmda.Model):
    axes, actions, parameters = {"pond": ("a", "b")}, ("live", "die"), {"survival": 0.8}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p):
        survival = p.survival if world.count(pond=agent.pond) + world.t < 9 else 0.5
        return "live" if abmda.random() < survival else "die"

    def effect(self, agent, action):
        return [agent.replace(pond=agent.pond)] if action == "live" else []

@abmda.operator(column="count", reading="count", default=None)
def glimpsed(n, p=0.5):
    return abmda.Binomial(n, p)

@abmda.hookimpl
def register_models(register):
    register("ponds", Ponds)

@abmda.hookimpl
def register_operators(register):
    register("glimpsed", glimpsed)

@abmda.hookimpl
def register_injections(register):
    register("clutch", lambda size: abmda.Binomial(size, 0.9))

@abmda.hookimpl
def register_priors(register):
    register("high", lambda: abmda.Beta(4, 2))
"""
RUN_FILE = """
steps = 3
plugins = ["ponds.py"]
model.name = "ponds"
parameters.survival = { prior = "high" }
inject = [{ name = "clutch", where = { t = 0 }, size = 3 }]
observe = [{ name = "glimpsed", file = "counts.csv" }]
statistics.alive = { t = 3 }
"""


class Coin(abmda.Distribution):
    def log_prob(self, value):
        return math.log(0.5) if value in (0, 1) else -math.inf

    def sample(self, rng):
        return int(rng.integers(2))


def use_distributions():
    laws = [
        *(abmda.Bernoulli(p=0.5), abmda.Binomial(n=3, p=0.5), abmda.Poisson(mean=1)),
        *(abmda.NegativeBinomial(mean=1, dispersion=2), abmda.Beta(alpha=2, beta=2)),
        *(abmda.Gamma(shape=2, rate=1), abmda.LogNormal(mu=0, sigma=1), abmda.Normal(mean=0, sd=1)),
        *(abmda.Uniform(low=0, high=1), Coin()),
    ]
    for law in laws:
        assert law.log_prob(value=law.sample(rng=np.random.default_rng(0))) > -math.inf
        assert law.describe()


def use_spaces():
    grid = abmda.Grid(width=2, height=2, torus=False, neighbourhood="moore")
    for space in (grid, abmda.Network(graph=networkx.path_graph(3), axis="place")):

        class Walkers(abmda.Model):
            axes, actions, ground = space.axes, space.directions, space

            def timestep(self, agent, world, p):
                ways = self.ground.moves(agent=agent)
                near = [self.ground.here(agent=agent), *self.ground.neighbours(agent=agent)]
                assert world.count(near) >= 0
                return dict.fromkeys(ways, 1 / len(ways))

            def effect(self, agent, action):
                return [self.ground.move(agent=agent, direction=action)]

        one = abmda.Inject("fixed", table=None, scatter=True, where={"t": 0}, count=1)
        assert abmda.simulate(abmda.Study(Walkers(), 2, inject=[one]), seed=0).occupancy.sum() == 3


def use_tables():
    rows = {"Day": ["2024-01-02"], "cat": ["-"], "mouse": ["1,0"], "Observer": ["x"]}
    pd.DataFrame(rows).to_excel("wide.xlsx", sheet_name="2024", index=False)
    layout = {"ignore": ["Observer"], "columns": {"t": "Day"}, "wide": "species", "sheet": "2024"}
    seen = abmda.Observe(
        "exact-count", table="wide.xlsx", where={}, decimal=",", missing=["-"], **layout
    )
    study = abmda.Study(
        model=abmda.load_model("cat-mouse"),
        steps=1,
        fermionic=False,
        parameters=None,
        inject=[abmda.Inject("bernoulli", where={"t": 0}, p=0.5)],
        observe=[seen],
        statistics={"mice": {"t": 1, "species": "mouse"}},
        dates={"origin": "2024-01-01", "step": "1 day"},
    )
    assert study.steps == 1 and isinstance(study.model, abmda.Model)
    assert abmda.run(study, seed=0, draws=8, cores=1, quiet=True).summary()["mean"]["mice"] == 1


def use_runs(study, scheduler):
    options = {"sampler": "lineage", "seed": 1, "chains": 2, "ess": 50, "seconds": 600, "cores": 1}
    options |= {"statistics": {"all": lambda draw: draw.occupancy.sum()}, "trajectories": 2}
    abmda.run(study=study, out="py", overwrite=True, draws=8, quiet=True, **options)
    result = abmda.run(study, out="py", resume=True, draws=12, quiet=True, **options)
    assert result.posterior["all"].shape == (2, 12) and result.converged in (True, False)
    assert result.trajectories["occupancy"].size and result.occupancy["mean"].size
    assert isinstance(result.warnings, list)
    result.save(folder="saved", overwrite=True)
    assert abmda.Result.load(folder="saved").summary().equals(result.summary())
    del options["cores"]
    many = abmda.run_many(
        studies=[study], draws=8, scheduler=scheduler, keep_going=True, quiet=True, **options
    )
    assert isinstance(many[0], abmda.Result)

    twin = abmda.simulate(study=study, seed=1, share=0.5, parameters={"survival": 0.7})
    assert isinstance(twin, abmda.Simulation) and twin.parameters["survival"] == 0.7
    assert twin.seed == 1 and twin.study and twin.statistics and twin.events.size and twin.tables
    twin.save(folder="py-twin", overwrite=True)
    assert result.plot_autocorrelation() and result.plot_over_time()
    assert result.plot_end_state(truth=twin.occupancy)

    ahead = abmda.forecast(result, steps=2, study=study, simulations=20, arrivals=True, seed=1)
    assert isinstance(ahead, abmda.Forecast) and len(ahead.summary()) and ahead.plot()
    assert ahead.occupancy["mean"].size and ahead.series is not None and ahead.notes is not None
    ahead.save(folder="saved")


def use_filters(study):
    options = {"window": 1, "lag": None, "particles": 20, "sampler": "lineage", "scheduler": None}
    stream = abmda.Filter(study, method="cycle", family="poisson", seed=1, cores=1, **options)
    stream.update(until=2).save(path="stream.npz")
    stream.close()
    with abmda.Filter.load(path="stream.npz", study=study, cores=1, scheduler=None) as stream:
        stream.update(table={"t": [3], "pond": ["b"], "count": [1]}, entry=0)
        assert stream.t == 3 and stream.result().filtered["mean"].size
        assert len(stream.forecast(steps=1, simulations=20).summary())


def use_checks_and_errors(study):
    testing = abmda.testing
    checks = (testing.check_probabilities, testing.check_trace, testing.check_polyhedron)
    for check in (*checks, testing.check_distributions):
        assert check in testing.CHECKS
        check(study=study, seed=0)
    testing.check_calibration(study=study, seed=0, runs=20)
    errors = (abmda.InputError, abmda.ImpossibleError, abmda.SearchError, abmda.RunError)
    assert all(issubclass(each, abmda.AbmdaError) for each in errors)
    try:
        abmda.run(study.replace(observe=[abmda.Observe("exact-count", where={"t": 1}, count=7)]))
    except abmda.ImpossibleError:
        return
    raise AssertionError("six agents cannot become seven")


def use_commands(scheduler):
    run = "run run.toml --out cli --sampler basis --seed 1 --chains 2 --ess 50 --seconds 99 --quiet"
    stream = "filter run.toml --out stream --method cycle --family poisson --window 1 --quiet"
    for line in (
        f"{run} --draws 8 --cores 1 --overwrite",
        f"{run} --draws 12 --scheduler {scheduler} --resume",
        "report cli",
        "forecast cli --steps 2 --run run.toml --simulations 20 --arrivals --seed 1 --quiet",
        "forecast cli --steps 1 --no-arrivals --simulations 20 --quiet",
        f"{stream} --particles 20 --sampler lineage --seed 1 --cores 1 --overwrite",
        f"{stream} --scheduler {scheduler} --resume",
        "filter run.toml --out lagged --lag 1 --particles 20 --seed 1 --cores 1 --quiet",
        "simulate run.toml --out twin --seed 1 --share 0.5 --parameter survival=0.7 --overwrite",
        "simulate run.toml --out twin --overwrite --quiet",
        "check run.toml --seed 1 --runs 0",
        "plugins ponds.py",
        "new-plugin abmda-newts",
    ):
        sys.argv = ["abmda", *line.split()]
        try:
            runpy.run_module("abmda", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, line
    assert json.loads(Path("cli/summary.json").read_text())["sampler"] == "basis"


if __name__ == "__main__":
    Path("ponds.py").write_text(PLUGIN)
    Path("run.toml").write_text(RUN_FILE)
    Path("counts.csv").write_text("t,pond,count\n1,a,1\n2,b,1\n")
    use_distributions()
    use_spaces()
    use_tables()
    ponds = abmda.load(path="run.toml")
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        use_runs(ponds, cluster.scheduler_address)
        use_commands(cluster.scheduler_address)
    use_filters(ponds)
    use_checks_and_errors(ponds)
    print("done")
