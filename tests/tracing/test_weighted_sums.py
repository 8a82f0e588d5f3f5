"""`world.counts` and loops over counts: the tape must give what numpy gives on plain numbers."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import abmda
from abmda._model.direct import DirectWorld
from abmda._model.model import Namespace
from abmda._problem.compile import compile_problem
from abmda._problem.tables import action_row, count_features, timestep_probabilities
from abmda._tracing.instructions import Op
from tests.random_models import specify

N = 40
RNG = np.random.default_rng(5)
XY, X = RNG.uniform(0, 6, (N, 2)), RNG.normal(size=N)
X[:3] = 0, 1, 2
D0 = np.linalg.norm(XY[:, None] - XY, axis=2)
D = D0 + np.eye(N)
NEAR = (D0 < 1.5) & (D0 > 0)
ARRAY, MATRIX = sparse.csr_array(D * NEAR), sparse.csr_matrix(D * NEAR)
GROUP = np.arange(N) % 5
PRIORS = {"a": abmda.Uniform(0, 1), "b": abmda.Uniform(0.5, 2)}


class Plants(abmda.Model):
    actions = ("stay", "go")
    parameters = dict.fromkeys(PRIORS)

    def __init__(self, force, size=N, squash=lambda x: special.expit(x / 10)):
        self.force, self.squash = force, squash
        self.axes = {"plant": range(size), "stage": ("S", "I", "J")}

    def timestep(self, agent, world, p):
        if agent.stage != "S":
            return {"stay": p.a * p.b / 2, "go": 1 - p.a * p.b / 2}
        stay = self.squash(self.force(agent.plant, world.counts("plant", stage=["I", "J"]), p))
        return {"stay": stay, "go": 1 - stay}

    def effect(self, agent, action):
        return [agent.replace(stage="I") if action == "go" else agent]


def compiled(model, steps=1):
    return compile_problem(specify(model, steps, parameters=PRIORS))


def assert_as_python(model, problem, t=0):
    rng, agents = np.random.default_rng(1), list(problem.axes.agents())
    features = np.zeros((t + 1, problem.features), np.int32)
    for mean in (0, 0.03, 1.5):
        occupancy = rng.poisson(mean, problem.states).astype(np.int32)
        theta = [rng.uniform(0, 1), rng.uniform(0.5, 2)]
        tables, p = problem.tables(theta), Namespace("parameter", problem.named(theta))
        world = DirectWorld(t, dict(zip(agents, occupancy, strict=True)))
        count_features(problem.dynamics, occupancy, features[t])
        for state in (0, 3, 6, 51, problem.states - 3):
            with np.errstate(divide="ignore"):
                wanted = model.timestep(agents[state], world, p)["stay"]
            arrays = problem.tape, problem.dynamics
            found = timestep_probabilities(*arrays, t, state, occupancy, theta)[0]
            row = action_row(*arrays, tables, features, t, state, 0)
            np.testing.assert_allclose([found, tables.probability[row, 0]], wanted, rtol=1e-11)


def without_self(i, n, p):
    weights = D0[i] ** -p.b
    weights[i] = 0
    return weights @ n


def in_place(i, n, p):
    weights = np.zeros(N)
    weights += p.a * NEAR[i]
    weights *= np.exp(-p.b * D[i])
    weights[GROUP == 2] = (p.a * X)[GROUP == 2]
    return weights @ n


def loop(i, n, p):
    total = p.a
    for j in range(N):
        total -= p.a * n[j] / D[i, j] ** p.b
    return total


LINEAR = [
    lambda i, n, p: D[i] ** -p.b @ n,
    lambda i, n, p: n @ np.exp(-D[i] / p.b),
    lambda i, n, p: np.dot(p.a * D[i], n) - n.dot(X),
    lambda i, n, p: (np.log1p(-p.a * special.expit(p.b * X[i] - D[i])) * n).sum(),
    lambda i, n, p: np.sum(n / (1 + (D[i] / p.b) ** 2) * special.logit(p.a)),
    lambda i, n, p: sum(D[i] ** -p.b * n),
    lambda i, n, p: sum(w * count for w, count in zip(D[i], n, strict=True)),
    lambda i, n, p: np.where(D0[i] > 0, D0[i] ** -p.b, 0) @ n,
    lambda i, n, p: np.where(D[i] < 3 * p.b, p.a, 0.1 * X) @ n,
    lambda i, n, p: np.minimum(p.b / D0[i], 2) @ n,
    lambda i, n, p: ((D[i] < p.b) & ~(X * p.b > 1) | (GROUP == 1)) @ n,
    lambda i, n, p: (D[i] * p.a)[GROUP > 1] @ n[GROUP > 1] + n[::-2] @ X[:20] + n[7],
    lambda i, n, p: X[[1, 1, 5]] @ n[[4, 4, 9]],
    lambda i, n, p: (np.exp(-p.b * D) @ n)[i],
    lambda i, n, p: np.sqrt(p.a * (D @ n) + 1)[i],
    lambda i, n, p: (n @ D)[i] + (D**p.b * n).sum(axis=1)[i],
    lambda i, n, p: np.exp(p.b * X + p.a * X[i]) @ n / (1 + n.sum()),
    lambda i, n, p: D[i] ** -p.b / (D[i] ** -p.b).sum() @ n,
    lambda i, n, p: D[i] @ (n * X + 1 - n / D[i]),
    lambda i, n, p: np.prod((1 - p.a / (1 + D[i])) ** n),
    lambda i, n, p: pd.Series(X).to_numpy() * np.clip(p.b * D[i], 1, 3) @ n.astype(float),
    lambda i, n, p: (n * pd.Series(D[i])).mean(),
    lambda i, n, p: list(D[i]) @ n,
    lambda i, n, p: pd.Series(D[i]) ** -p.b @ n + np.exp(p.a * pd.Series(X, -np.arange(N)))[-i],
    lambda i, n, p: np.array([p.a * d for d in D[i]]) @ n,
    lambda i, n, p: special.gammaincc(p.b, D[i]) * special.betainc(p.b, 2, D[i] / 10) @ n,
    without_self,
    in_place,
    loop,
]
SPARSE = [
    lambda i, n, p: (ARRAY[[i]] @ n)[0],
    lambda i, n, p: ARRAY[i] @ n + (ARRAY[[i]] * n).sum(),
    lambda i, n, p: (MATRIX[i] @ n).item(),
    lambda i, n, p: (MATRIX[i] * n).sum(),
    lambda i, n, p: MATRIX[i].dot(n * np.exp(p.b * X))[0],
    lambda i, n, p: MATRIX[i].data ** -p.b @ n[MATRIX[i].indices],
    lambda i, n, p: (ARRAY @ n)[i] + (n @ MATRIX)[i],
    lambda i, n, p: ((p.a * MATRIX[i] + MATRIX[i] * p.b) @ n)[0],
    lambda i, n, p: ((p.a * ARRAY / p.b) @ n)[i],
    lambda i, n, p: NEAR[i] * np.exp(-p.b * D[i]) @ n,
    lambda i, n, p: n[NEAR[i]].sum(),
    lambda i, n, p: sum(p.a * w * n[j] for j, w in enumerate(NEAR[i] * D[i])),
]
NOT_LINEAR = [
    lambda i, n, p: (n > 0) @ D[i] ** -p.b,
    lambda i, n, p: NEAR[i] @ np.minimum(n, 1),
    lambda i, n, p: np.where(n > 1, p.a, X).sum() + (n**2).max(),
    lambda i, n, p: np.exp(-D[i] / (1 + n[0])) @ n,
    lambda i, n, p: 1.0 * n[:9].any() + 2.0 * (n[:2] == 0).all() + np.cumsum(n)[4],
    lambda i, n, p: np.concatenate([n[:3], n[-2:]]) @ X[:5] + n[:3][n[:3] > 1].sum(),
    lambda i, n, p: n @ n + np.count_nonzero(n),
]


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("force", LINEAR + SPARSE + NOT_LINEAR)
def test_the_tape_agrees_with_numpy(force):
    model = Plants(force)
    problem = compiled(model)
    assert_as_python(model, problem)
    slots = np.split(problem.dynamics.slot_feature, problem.dynamics.slot_start[1:-1])
    assert all(len(set(each)) == len(each) for each in slots)
    if force in LINEAR:
        assert len(set(problem.tape.entry[problem.dynamics.program[0, ::3]])) == 1
        assert Op.WEIGHTED_SUM in problem.tape.code[:, 0]
        assert problem.tape.registers < 24
    if force in SPARSE:
        assert sum(map(len, slots)) <= NEAR.sum()


def test_a_loop_is_the_same_sum_as_a_product():
    class Looping(Plants):
        def timestep(self, agent, world, p):
            if agent.stage != "S":
                return super().timestep(agent, world, p)
            force = 0.0
            for j in range(N):
                force += D[agent.plant, j] ** -p.b * world.count(plant=j, stage=("I", "J"))
            return {"stay": (stay := self.squash(force)), "go": 1 - stay}

    assert compiled(Looping(None)).fingerprint == compiled(Plants(LINEAR[0])).fingerprint


def test_agents_share_a_formula_and_its_data_whatever_their_covariates():
    problem = compiled(Plants(lambda i, n, p: np.exp(p.a * X[i % 4] - p.b * GROUP) @ n))
    weights = problem.tape.weights
    assert len(set(weights.formula)) == 1
    assert len(weights.formula) == 4
    assert weights.data.shape == (4 * 5, 2)


def test_many_agents_may_branch_at_places_of_their_own():
    size = 300
    limit = np.linspace(0.1, 3, size)
    model = Plants(lambda i, n, p: min(p.a * limit[i] * n[i - 1], 1), size, lambda x: 1 - x)
    problem = compiled(model)
    assert_as_python(model, problem)
    assert problem.supports[problem.dynamics.program[0, 9]][1] == (((-1,), -1),)


@pytest.mark.parametrize("sampler", ["lineage", "basis"])
def test_the_samplers_take_a_weighted_sum(sampler):
    class Line(abmda.Model):
        axes, actions = {"plant": range(40), "stage": ("S", "I")}, ("stay", "go")

        def timestep(self, agent, world, p):
            if agent.stage == "I":
                return "stay"
            weights = 30 / (1 + abs(np.arange(40) - agent.plant))
            stay = math.exp(-0.1 - weights @ world.counts("plant", stage="I"))
            return {"stay": stay, "go": 1 - stay}

        def effect(self, agent, action):
            return [agent.replace(stage="I") if action == "go" else agent]

    # Plant 0 is seen to be ill at t = 1, which is likelier if plant 39, in its last slot, was ill.
    study = abmda.Study(
        Line(),
        1,
        inject=[
            abmda.Inject("fixed", where={"t": 0, "plant": 0, "stage": "S"}, count=1),
            abmda.Inject("bernoulli", where={"t": 0, "plant": 39, "stage": "I"}, p=0.2),
        ],
        observe=[abmda.Observe("exact-count", {"t": 1, "plant": 0, "stage": "I", "count": [1]})],
        statistics={"source": {"t": 0, "plant": 39}},
    )
    with_it, without = -0.2 * math.expm1(-0.85), -0.8 * math.expm1(-0.1)
    result = abmda.run(study, sampler=sampler, seed=1, cores=1, quiet=True)
    error = 4 * math.sqrt(0.25 / 400)
    assert result.posterior["source"].mean() == pytest.approx(
        with_it / (with_it + without), abs=error
    )


def test_vague_priors_do_not_make_a_weight_infinite():
    model = Plants(
        lambda i, n, p: np.exp(p.a * X - D0[i] / p.b**2) @ n, squash=lambda x: 1 / (1 + x)
    )
    model.timestep = lambda agent, *rest: Plants.timestep(model, agent.replace(stage="S"), *rest)
    vague = {"a": abmda.Normal(0, 1e5), "b": abmda.Gamma(0.001, 0.001)}
    assert len(compile_problem(specify(model, 1, parameters=vague)).tape.weights.formula) == N


def test_a_hub_does_not_widen_the_tables():
    size = 300
    weights = np.linspace(1, 2, size)
    model = Plants(lambda i, n, p: weights @ n if i == 0 else weights[i] * n[0], size)
    problem = compiled(model)
    assert problem.dynamics.most_slots == size
    assert problem.dynamics.slot_cap.shape[1] == 32
    assert_as_python(model, problem)


def test_an_action_that_needs_a_weighted_sum_needs_one_of_its_counts():
    model = Plants(lambda i, n, p: X[3:6] ** 2 @ n[:3], squash=lambda x: math.exp(-x))
    problem = compiled(model)
    assert problem.supports[problem.dynamics.program[0, 0]] == ((), (((-1, -1, -1), -1),))


def test_a_sum_that_may_be_negative_or_a_fraction_keeps_its_branches():
    def squash(x):
        return 0.1 if x < 0 else 0.2 if 0 < x < 1 else 0.3

    model = Plants(lambda i, n, p: (X / 9) @ n, squash=squash)
    problem, occupancy = compiled(model), np.zeros((N, 3), np.int32)
    for plant, wanted in [(X.argmin(), 0.1), (1, 0.2), (0, 0.3)]:
        occupancy[:, 1] = np.arange(N) == plant
        arrays = problem.tape, problem.dynamics
        assert timestep_probabilities(*arrays, 0, 0, occupancy.ravel(), [0.5, 1])[0] == wanted


@pytest.mark.parametrize(
    ("use", "traces"),
    [
        (lambda t: t + 1 >= 30, 2),
        (lambda t: 3 < t <= np.int64(40) and t % 7 < 5, 4),
        (lambda t: t in [4, 9], 3),
        (lambda t: [0, 1][t // 25], 50),
        (lambda t: isinstance(t, int) and t > 20, 50),
        (lambda t: math.sin(t) > 0, 50),
    ],
)
def test_times_that_branch_alike_are_traced_once(use, traces):
    times = []

    class Seasonal(Plants):
        def timestep(self, agent, world, p):
            if agent == (0, "S") and not isinstance(p.a, float):
                times.append(world)
            self.squash = (lambda x: np.exp(-x)) if use(world.t) else (lambda x: 1 / (1 + x))
            return super().timestep(agent, world, p)

    model = Seasonal(lambda i, n, p: D[i, :20] @ n, 20)
    problem = compiled(model, 50)
    assert traces <= len(times) <= traces + 3
    for t in (0, 4, 5, 28, 29, 49):
        assert_as_python(model, problem, t)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    ("force", "advice"),
    [
        (lambda i, n, p: D0[i] ** -p.b @ n, "plant=0, stage=I is inf"),
        (lambda i, n, p: np.where(GROUP == 3, np.nan, 1) @ n, "plant=3, stage=I is nan"),
        (lambda i, n, p: sum(n[j] * (1 / D0[i, j]) for j in range(N)), "must be finite"),
        (lambda i, n, p: D[i, 1:] ** p.b @ n, "do not match: 39 and 40"),
        (lambda i, n, p: (D[i, 1:] * n).sum(), "do not match: 39 and 40"),
        (lambda i, n, p: D[i, :1] @ n, "do not match: 1 and 40"),
        (lambda i, n, p: (MATRIX[i, 1:] @ n)[0], "do not match"),
        (lambda i, n, p: np.where(np.arange(N) == 7, -0.5, 0.1) @ n, "plant=7, stage=I is -0.5"),
        (lambda i, n, p: n[D[i] < p.b].sum(), "np.where(mask"),
        (lambda i, n, p: D[i][n > 0].sum(), "np.where(mask"),
        (lambda i, n, p: MATRIX[i].power(p.b) @ n, "f(row.data)"),
        (lambda i, n, p: special.j0(n).sum(), "j0 cannot be traced"),
    ],
)
def test_wrong_weights_are_refused_at_the_authors_line(force, advice):
    with pytest.raises(abmda.InputError, match=re.escape(advice)) as caught:
        compiled(Plants(force, squash=lambda x: math.exp(-x)))
    assert f"{__file__}, line {force.__code__.co_firstlineno}" in str(caught.value)


def test_an_axis_may_be_named_counts_or_axis():
    class Named(abmda.Model):
        axes, actions = {"counts": range(2), "axis": range(2)}, ("stay", "go")

        def timestep(self, agent, world, p):
            stay = 0.5 ** (world.counts("counts", axis=agent.counts) @ [1, 3])
            return {"stay": stay, "go": 1 - stay}

        def effect(self, agent, action):
            return [agent]

    problem = compile_problem(specify(Named(), 1))
    found = timestep_probabilities(problem.tape, problem.dynamics, 0, 0, np.array([1, 5, 1, 5]), [])
    assert found[0] == 0.5**4
