"""People cross a hall toward hidden destinations, and only the heads in each square are counted.

A twin experiment infers how many are bound for each door, and how directly they walk.
"""

import math
import sys
from typing import Any

import abmda


class Hall(abmda.Model):
    """Each person has a door in mind, and favours the steps that lead toward it."""

    def __init__(self, size: int, doors: int) -> None:
        self.grid = abmda.Grid(size)
        edge = range(size - 1)
        wall = [(i, 0) for i in edge] + [(size - 1, i) for i in edge]
        wall += [(size - 1 - x, size - 1 - y) for x, y in wall]
        self.doors = [wall[i * len(wall) // doors] for i in range(doors)]
        self.axes = {**self.grid.axes, "door": abmda.Trait(abmda.Categorical([1 / doors] * doors))}
        self.actions = ("stay", *self.grid.directions)
        self.parameters = {"haste": 1.5}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, float]:
        x, y = self.doors[agent.door]
        places = {"stay": self.grid.here(agent), **self.grid.moves(agent)}
        liking = {
            way: math.exp(-p.haste * (abs(place["x"] - x) + abs(place["y"] - y)))
            for way, place in places.items()
        }
        return {way: like / sum(liking.values()) for way, like in liking.items()}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        return [agent if action == "stay" else self.grid.move(agent, action)]


def plan(
    people: int = 70, size: int = 5, steps: int = 12, doors: int = 10, seen: float = 1.0
) -> abmda.Study:
    """Each head is counted with probability `seen`."""
    return abmda.Study(
        Hall(size, doors),
        steps,
        parameters={"haste": abmda.Uniform(0, 3)},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=people, scatter=True)],
        observe=[abmda.Observe("binomial-count", p=seen)],
        statistics={"stayed": {"action": "stay"}},
    )


def bound_for(door: int) -> Any:
    """A statistic: how many people have this door in mind."""
    return lambda draw: (draw.agent_door.values[draw.agent_t.values == 0] == door).sum()


def twin_experiment(seen: float) -> tuple[abmda.Study, dict[str, Any], dict[str, float]]:
    """A study of simulated counts, a statistic for each door, and the truth."""
    twin = abmda.simulate(plan(seen=seen), seed=1, share=1, parameters={"haste": 1.5})
    assert twin.agents is not None
    true_doors = twin.agents.query("t == 0").door
    doors = {f"door_{door}": bound_for(door) for door in range(10)}
    truth = {f"door_{door}": (true_doors == door).sum() for door in range(10)}
    return twin.study, doors, twin.parameters | twin.statistics | truth


if __name__ == "__main__":
    study, doors, truth = twin_experiment(float(sys.argv[1]) if sys.argv[1:] else 1.0)
    result = abmda.run(study, statistics=doors, seed=1)
    print(result.summary().assign(truth=truth).round(2))
