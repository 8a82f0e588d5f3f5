import gc
import textwrap
import weakref
from collections import Counter

import mesa
import numpy as np
import pytest
from abmda_mesa import Mesa
from mesa import examples
from mesa.experimental.devs import ABMSimulator

import abmda

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = {"width": 5, "height": 5}
EXAMPLES = {
    "BoidFlockers": {"arguments": {"population_size": 5}, "reporters": ["average_heading"]},
    "BoltzmannWealth": {"arguments": {"n": 10, **SMALL}},
    "ConwaysGameOfLife": {"arguments": SMALL, "by": {"state": [1]}},
    "EpsteinCivilViolence": {"arguments": {"citizen_vision": 1, "cop_vision": 1, **SMALL}},
    "MultiLevelAllianceModel": {"arguments": {"n": 6}},
    "PdGrid": {"arguments": SMALL},
    "Schelling": {"arguments": SMALL | {"density": 0.6}},
    "SugarscapeG1mt": {"arguments": {"initial_population": 10}},
    "VirusOnNetwork": {"reporters": ["Infected", "Resistant"]},
    "WolfSheep": {"arguments": {"initial_sheep": 8, "initial_wolves": 3, **SMALL}},
}


@pytest.mark.parametrize("name", examples.__all__)
def test_each_of_mesas_examples_is_simulated_and_filtered(name):
    model = Mesa(f"mesa.examples.{name}", **EXAMPLES[name])
    plan = abmda.Study(model, 2, observe=[abmda.Observe("gaussian", where={"t": "1.."}, sd=30)])
    twin = abmda.simulate(plan, seed=1, share=1)
    with abmda.Filter(twin.study, particles=16, seed=1, cores=1) as stream:
        filtered = stream.update().result().filtered
    truth, spread = twin.occupancy.sel(t=2), filtered["sd"].sel(t=2)
    assert (abs(filtered["mean"].sel(t=2) - truth) <= 5 * spread + 1).all()


def test_a_model_with_events_is_stepped_as_mesa_steps_it():
    """Grass grows again only if the events run."""
    arguments = EXAMPLES["WolfSheep"]["arguments"] | {"grass_regrowth_time": 3}
    wrapped = Mesa(examples.WolfSheep, arguments=arguments)
    ours, events = wrapped._made({}, 7), ABMSimulator()
    theirs = examples.WolfSheep(**arguments, seed=7, simulator=events)
    events.run_for(6)
    for t in range(6):
        wrapped.step(ours, t, None, None)
    frames = (each.datacollector.get_model_vars_dataframe() for each in (ours, theirs))
    assert next(frames).equals(next(frames))
    assert wrapped.axes == {"reporter": ("Wolves", "Sheep", "Grass")}


def test_a_reporter_that_becomes_infinite_is_named():
    model = Mesa(
        examples.VirusOnNetwork, arguments={"initial_outbreak_size": 9, "avg_node_degree": 9}
    )
    with pytest.raises(abmda.InputError, match=r"'R over S' gives inf.*List the others"):
        abmda.simulate(abmda.Study(model, 5), seed=1)


def test_agents_are_counted_by_attribute_and_block():
    arguments = {"width": 6, "height": 4}
    wrapped = Mesa(examples.Schelling, arguments=arguments, by={"type": [1]}, cells=[3, 1])
    town = wrapped._made({}, 3)
    expected = Counter(each.cell.coordinate[0] // 2 for each in town.agents if each.type == 1)
    assert wrapped.measure(town)[0, :, 0].tolist() == [expected[x] for x in range(3)]


@pytest.fixture
def project(tmp_path):
    """Two files, with no seed among the constructor's arguments."""
    files = {
        "agents.py": """
            import mesa
            class Coin(mesa.Agent):
                def toss(self):
                    self.heads = self.random.random() < self.model.bias
        """,
        "purse.py": """
            import mesa
            from agents import Coin
            class Purse(mesa.Model):
                def __init__(self, coins, bias=0.5):
                    super().__init__()
                    self.bias = bias
                    Coin.create_agents(self, coins).do("toss")
                def step(self):
                    self.agents.do("toss")
        """,
        "run.toml": """
            steps = 2
            parameters = { bias = { prior = "uniform", low = 0, high = 1 } }
            observe = [{ name = "exact-count", where = { t = 1 }, count = 3 }]
            [model]
            name = "mesa"
            file = "purse.py"
            model = "Purse"
            arguments = { coins = 4 }
            by = { heads = [true] }
        """,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(textwrap.dedent(text))
    return tmp_path


def test_a_run_file_fits_a_local_model_on_workers_that_lack_its_files(project):
    with abmda.Filter(project / "run.toml", seed=1, cores=2) as stream:
        bias = stream.update().result().posterior["bias"]
    # Three heads of four give Beta(4, 2), and a fifth of the 1,000 particles fit.
    assert abs(float(bias.mean()) - 2 / 3) < 4 * np.sqrt(2 / 63 / 200)


def test_a_twin_in_another_folder_finds_the_model(project):
    abmda.simulate(project / "run.toml", seed=1).save(project / "twin")
    assert abmda.load(project / "twin/run.toml").model.axes == {"heads": (1,)}


def test_mesa_keeps_no_model_that_is_finished_with():
    made = weakref.WeakSet()

    class Town(examples.Schelling):
        def step(self):
            made.add(self)
            super().step()

    plan = abmda.Study(Mesa(Town, arguments=SMALL | {"density": 0.6}), 2)
    mine = mesa.Model()
    assert mesa.Agent(mine).unique_id == 1
    abmda.prior_predictive(plan, draws=20, seed=1)
    gc.collect()
    assert len(made) == 0
    assert mesa.Agent(mine).unique_id == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "Schelling"}, "say where Schelling is"),
        ({"model": "mesa.examples.Shelling"}, "no Mesa model 'Shelling'. It has .*Schelling"),
        ({"arguments": {"widht": 3}}, "takes no argument 'widht'"),
        ({"arguments": {"seed": 3}}, "seeds each simulation itself"),
        ({"reporters": ["glad"]}, "neither a reporter nor an attribute"),
        ({"by": {"colour": [1]}}, "no agent has an attribute 'colour'"),
        ({"by": {"type": ["0"]}}, "must be like the agents' own: 0, 1"),
        ({"cells": [3]}, "two numbers"),
        ({"model": "mesa.examples.VirusOnNetwork", "cells": True}, "needs a model with a grid"),
    ],
)
def test_a_slip_is_named(options, message):
    with pytest.raises(abmda.InputError, match=message):
        Mesa(**{"model": "mesa.examples.Schelling"} | options)
