"""Runs the examples and draws the gallery's pictures: `python docs/make_gallery.py [NAME]...`."""

import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import abmda

ROOT = Path(__file__).parents[1]
Names = dict[str, Any]  # an example's variables, after it has run


def end_state(names: Names) -> Figure:
    return names["result"].plot_end_state(truth=names["twin"].occupancy)


def over_time(names: Names) -> Figure:
    return names["result"].plot_over_time()


def forecast(names: Names) -> Figure:
    return abmda.forecast(names["result"], 14).plot()


def intervals(names: Names) -> Figure:
    """Of the variables whose names end in a number."""
    table = names["result"].summary().filter(regex=r"\d$", axis=0)
    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.vlines(table.index, table["q05"], table["q95"], lw=8, alpha=0.4, label="90% interval")
    axes.plot(table.index, [names["truth"][each] for each in table.index], "ro", label="truth")
    axes.set(ylabel="people")
    axes.legend(frameon=False)
    return figure


PICTURES: dict[str, Callable[[Names], Figure]] = {
    "examples/blocks.py": end_state,
    "examples/schelling.py": over_time,
    "examples/forest_fire.py": over_time,
    "examples/buses.py": over_time,
    "examples/hall.py": intervals,
    "plugins/abmda-epidemics/examples/outbreak.py": over_time,
    "plugins/abmda-epidemics/examples/town.py": forecast,
    "plugins/abmda-epidemics/examples/villages.py": over_time,
    "plugins/abmda-epidemics/examples/farm": over_time,
    "plugins/abmda-epidemics/examples/waves": over_time,
    "plugins/abmda-ecology/examples/owls": over_time,
    "plugins/abmda-ecology/examples/turtles": over_time,
    "plugins/abmda-ecology/examples/survey.py": over_time,
    "plugins/abmda-ecology/examples/ponds": over_time,
    "plugins/abmda-ecology/examples/geese": over_time,
    "plugins/abmda-tracking/examples/phones.py": end_state,
    "plugins/abmda-tracking/examples/sports_hall.py": over_time,
}


def small_hall(hall: Names) -> Names:
    """The example's own hall takes minutes."""
    plan = hall["plan"](people=24, steps=8, doors=5)
    twin = abmda.simulate(plan, seed=1, share=1, parameters={"haste": 1.5})
    doors = {f"door_{door}": hall["bound_for"](door) for door in range(5)}
    first = twin.agents.query("t == 0").door
    truth = {name: (first == door).sum() for door, name in enumerate(doors)}
    return {"result": abmda.run(twin.study, statistics=doors, seed=1), "truth": truth}


def run_example(path: Path) -> Names:
    if path.stem == "hall":
        return small_hall(runpy.run_path(str(path)))
    if path.is_dir():
        twin = abmda.simulate(path / "run.toml", seed=1, share=0.6)
        return {"result": abmda.run(twin.study, seed=1)}
    return runpy.run_path(str(path), run_name="__main__")


if __name__ == "__main__":
    wanted, sys.argv = sys.argv[1:], sys.argv[:1]
    for example, draw in PICTURES.items():
        if (path := ROOT / example).stem in wanted or not wanted:
            draw(run_example(path)).savefig(ROOT / "docs/pictures" / f"{path.stem}.png", dpi=72)
