"""Results whose draws come from the prior, so that these tests depend on no sampler."""

from functools import cache
from typing import NamedTuple

import numpy as np

import abmda
from abmda._problem.compile import compile_problem
from abmda._problem.problem import Problem
from abmda._problem.simulation import draw_theta, simulate
from abmda._results.build import Moments, build_result
from abmda._results.record import Record
from abmda._results.sample import Sample, Sketcher
from tests.random_models import specify

SCRIPT = "</script><script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"
ODD_LABELS = (SCRIPT, "=1+1", r"$\x$", '50%, "so"', "no\u00a0break", 7)
ODD_NAMES = (SCRIPT, "=1+1", r"$\x$", "a/b", "a_b", "chain", "draw", ".", "ψ\x00\x1b")
RECORD = {"sampler": "basis", "seed": 2**70, "converged": True, "seconds": {"setup": 1.0}}


class Drifters(abmda.Model):
    """Agents that die, or move along the last axis."""

    actions = ("die", "move")
    parameters = {"survival": 0.8}

    def __init__(self, **axes):
        self.axes = axes

    def timestep(self, agent, world, p):
        return {"die": 1 - p.survival, "move": p.survival}

    def effect(self, agent, action):
        name, labels = list(self.axes.items())[-1]
        after = labels[(labels.index(agent[-1]) + 1) % len(labels)]
        return [] if action == "die" else [agent.replace(**{name: after})]


class Prior(NamedTuple):
    problem: Problem
    trajectories: list
    theta: np.ndarray
    occupancy: np.ndarray
    sample: Sample

    def result(self, record=(), **changes):
        statistics = [self.problem.totals(self.problem.statistics, t) for t in self.trajectories]
        names = [*self.problem.statistic_names, *(each.name for each in self.problem.parameters)]
        columns = [*np.transpose(statistics), *self.theta.T]
        parts = {
            "draws": {name: c.reshape(4, -1) for name, c in zip(names, columns, strict=True)},
            "occupancy": Moments(self.occupancy.mean(axis=0), self.occupancy.std(axis=0)),
            "sample": self.sample,
        }
        return build_result(self.problem, Record(**RECORD | dict(record)), **parts | changes)


def prior_of(specification, draws=400):
    problem, rng = compile_problem(specification), np.random.default_rng(0)
    theta = np.array([draw_theta(problem, rng) for _ in range(draws)])
    trajectories = [simulate(problem, each, rng) for each in theta]
    occupancy = np.array([problem.occupancy(each) for each in trajectories])
    sketcher = Sketcher(problem)
    sketches = np.array(list(map(sketcher.sketch, trajectories, occupancy, theta)))
    return Prior(problem, trajectories, theta, occupancy, sketcher.sample(sketches, rng))


@cache
def on_a_grid():
    """Cats drift north from (1, 0) on a grid that is 4 wide and 3 high; mice are anywhere."""
    return prior_of(
        specify(
            Drifters(species=("cat", "mouse"), x=range(4), y=range(3)),
            steps=5,
            inject=[
                ("fixed", {"t": 0, "species": "cat", "x": 1, "y": 0}, {"count": 30}),
                ("poisson", {"t": 0, "species": "mouse"}, {"rate": 0.5}),
            ],
            observe=[
                ("binomial-count", {"t": 0, "species": "cat"}, 12, {"p": "detection"}),
                ("exact-count", {"t": 0, "species": "cat", "x": 1}, 30),
                ("exact-count", {"t": "0..1", "action": "die"}, 9),
            ],
            statistics={"cats": {"t": 5, "species": "cat"}, "all": {"t": 2}},
            parameters={"survival": abmda.Beta(8, 2), "detection": abmda.Uniform(0.2, 0.6)},
        )
    )


class Ageing(abmda.Model):
    """Each moves on a stage with chance 0.3, but the first individual never does."""

    actions = ("stay", "advance")

    def __init__(self, individuals, stages):
        self.individuals, self.stages = individuals, stages
        self.axes = {"stage": stages, **individuals.axes}

    def timestep(self, agent, world, p):
        return {"stay": 0.7, "advance": 0.3} if self.individuals.position(agent) else "stay"

    def effect(self, agent, action):
        after = self.stages.index(agent.stage) + (action == "advance")
        return [agent.replace(stage=stage) for stage in self.stages[after : after + 1]]


@cache
def in_a_field():
    """Four plants at the corners of a field, of which the first is in the north-east."""
    plants = {"plant": [SCRIPT, "b", "c", "d"], "x": [30, 0, 0, 30], "y": [20, 0, 20, 0]}
    model = Ageing(abmda.Individuals(plants), ("S", *(f"I{day}" for day in range(21))))
    return prior_of(specify(model, 6, [("fixed", {"t": 0, "stage": "S"}, {"count": 1})]))


@cache
def oddly_named():
    return prior_of(
        specify(
            Drifters(mean=ODD_LABELS, date=[10**30], x=range(2), y=range(2)),
            steps=2,
            inject=[("poisson", {"t": 0}, {"rate": 1.0})],
            statistics={name: {"t": i % 3} for i, name in enumerate(ODD_NAMES)},
        ),
        draws=80,
    )
