"""Segregation among city blocks: how restless are households with too few of their kind nearby?

A twin experiment infers it, and where each group ends up, from surveys of a fifth of the blocks.
The households move at once and a block has room for all, so this is a timestep on counts, which can
take that many readings. schelling.py has Schelling's own rules.
"""

from typing import Any

import abmda


class Blocks(abmda.Model):
    """A block holds any number of households. Each sees its own block and the four beside it."""

    def __init__(self, width: int, height: int) -> None:
        self.grid = abmda.Grid(width, height)
        self.axes = {"group": ("red", "blue"), **self.grid.axes}
        self.actions = ("stay", *self.grid.directions)
        self.parameters = {"wanted": 0.5, "restless": 0.6, "wander": 0.1}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, float]:
        around = [self.grid.here(agent), *self.grid.neighbours(agent)]
        alike, everyone = world.count(around, group=agent.group) - 1, world.count(around) - 1
        is_content = everyone == 0 or alike / everyone >= p.wanted
        move = p.wander if is_content else p.restless
        ways = self.grid.moves(agent)
        return {"stay": 1 - move} | dict.fromkeys(ways, move / len(ways))

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        return [agent if action == "stay" else self.grid.move(agent, action)]


def plan(width: int = 12, height: int = 12, steps: int = 10, density: float = 0.2) -> abmda.Study:
    west = f"..{(width - 1) // 2}"
    return abmda.Study(
        Blocks(width, height),
        steps,
        parameters={"restless": abmda.Uniform(0, 1)},
        inject=[abmda.Inject("bernoulli", where={"t": 0}, p=density)],
        observe=[abmda.Observe("binomial-count", p=0.9)],
        statistics={
            "stays": {"action": "stay"},
            "red_in_west": {"t": steps, "group": "red", "x": west},
            "blue_in_west": {"t": steps, "group": "blue", "x": west},
        },
    )


if __name__ == "__main__":
    twin = abmda.simulate(plan(), seed=1, share=0.2, parameters={"restless": 0.6})
    result = abmda.run(twin.study, seed=1)
    print(result.summary().assign(truth=twin.parameters | twin.statistics).round(2))
