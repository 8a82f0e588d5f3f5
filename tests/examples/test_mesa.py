"""The two models of docs/mesa.md, taken from the page itself."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ks_2samp

from abmda._problem.simulation import simulate

RUNS = 1200


@pytest.fixture(scope="module")
def page():
    names = {}
    text = (Path(__file__).parents[2] / "docs/mesa.md").read_text()
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:2]:
        exec(code, names)
    return names


def outcome(animals):
    """From each one's species, place and energy: the numbers, the energies and the crowding."""
    by_species = [[e for each, _, e in animals if each == species] for species in ("wolf", "sheep")]
    places = {place for _, place, _ in animals}
    return [*map(len, by_species), *map(sum, by_species), len(animals) - len(places)]


@pytest.fixture(scope="module")
def ported(page):
    problem, rng, ends = page["study"]._compile(), np.random.default_rng(1), []
    for _ in range(2 * RUNS):
        last = simulate(problem, np.zeros(0), rng).agents.at(problem.steps, problem.states)
        animals = [(problem.axes.agent(int(state)), energy) for state, energy in last]
        ends.append(outcome([(x.species, (x.x, x.y), energy) for x, energy in animals]))
    return np.array(ends)


def in_mesa(page, step):
    ends = []
    for seed in range(RUNS):
        model = page["MesaWolfSheep"](4, wolves=3, sheep=8, seed=seed)
        for _ in range(page["study"].steps):
            step(model)
        ends.append(outcome([(x.species, x.cell.coordinate, x.energy) for x in model.agents]))
    return np.array(ends)


def least_p_value(first, second):
    return ks_2samp(first, second).pvalue.min()


def test_the_port_matches_mesa_with_simultaneous_update(page, ported):
    assert least_p_value(ported, in_mesa(page, lambda model: model.step())) > 1e-3


def test_it_does_not_match_mesa_with_one_agent_after_another(page, ported):
    def step(model):
        model.agents.shuffle_do(lambda agent: (agent.decide(), agent.advance()))

    assert least_p_value(ported, in_mesa(page, step)) < 1e-6
