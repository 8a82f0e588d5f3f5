"""The two models of docs/mesa.md, taken from the page itself."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chi2_contingency

from abmda._problem.simulation import simulate

RUNS = 3000


@pytest.fixture(scope="module")
def page():
    names = {}
    text = (Path(__file__).parents[2] / "docs/mesa.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:2]:
        exec(code, names)
    return names


@pytest.fixture(scope="module")
def ported(page):
    problem, rng = page["study"]._compile(), np.random.default_rng(1)
    ends = [problem.occupancy(simulate(problem, np.zeros(0), rng))[-1] for _ in range(10 * RUNS)]
    return np.reshape(ends, (-1, 3, 3, 3))


def in_mesa(page, step):
    ends = np.zeros((RUNS, 3, 3, 3), int)
    for seed in range(RUNS):
        model = page["MesaOutbreak"](3, healthy=10, sick=2, seed=seed)
        for _ in range(page["study"].steps):
            step(model)
        for agent in model.agents:
            health = page["study"].model.axes["health"].index(agent.health)
            ends[seed, health, *agent.cell.coordinate] += 1
    return ends


def least_p_value(*samples):
    """Over two tests: of the numbers sick and immune, and of where the ever infected are."""

    def p_value(outcome):
        counts = [Counter(map(outcome, ends)) for ends in samples]
        common = [key for key, n in (counts[0] + counts[1]).items() if n >= 100]
        table = [[each[key] for key in common] for each in counts]
        rare = [[each.total() - sum(row)] for each, row in zip(counts, table, strict=True)]
        return chi2_contingency(np.hstack([table, rare])).pvalue

    return min(
        p_value(lambda end: (end[1].sum(), end[2].sum())),
        p_value(lambda end: (end[1:, 0].sum(), end[1:, :, 1].sum())),
    )


def test_the_port_matches_mesa_with_simultaneous_update(page, ported):
    assert least_p_value(ported, in_mesa(page, lambda model: model.step())) > 1e-3


def test_it_does_not_match_mesa_with_one_agent_after_another(page, ported):
    def step(model):
        model.agents.shuffle_do(lambda agent: (agent.decide(), agent.advance()))

    assert least_p_value(ported, in_mesa(page, step)) < 1e-6
