"""A forest fire on a grid: where did it start, how fast does it spread, and what burns now?

A spark falls at random. A twin experiment infers these from a heat sensor that sees a third
of the squares at each step, misses some flames and reports some that are not there.
"""

from typing import Any

import abmda


class ForestFire(abmda.Model):
    """Each square is a stand of trees. A stand that has burnt out leaves the model."""

    def __init__(self, width: int, height: int) -> None:
        self.grid = abmda.Grid(width, height)
        self.axes = {"stand": ("green", "burning"), **self.grid.axes}
        self.actions = ("stay", "ignite", "burn_out")
        self.parameters = {"spread": 0.3, "lightning": 0.001, "burn_out": 0.3}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, float]:
        if agent.stand == "burning":
            return {"burn_out": p.burn_out, "stay": 1 - p.burn_out}
        flames = world.count(self.grid.neighbours(agent), stand="burning")
        spared = (1 - p.lightning) * (1 - p.spread) ** flames
        return {"ignite": 1 - spared, "stay": spared}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        if action == "burn_out":
            return []
        return [agent.replace(stand="burning") if action == "ignite" else agent]


def plan(
    width: int = 16, height: int = 16, steps: int = 15, lightning: float = 0.001
) -> abmda.Study:
    return abmda.Study(
        ForestFire(width, height),
        steps,
        parameters={"spread": abmda.Uniform(0, 1), "lightning": lightning},
        inject=[
            abmda.Inject("fixed", where={"t": 0, "stand": "green"}, count=1),
            abmda.Inject("fixed", where={"t": 0, "stand": "burning"}, count=1, scatter=True),
        ],
        observe=[abmda.Observe("presence", where={"stand": "burning"}, miss=0.2, false_alarm=0.02)],
        statistics={
            "ignitions": {"action": "ignite"},
            "burning_midway": {"t": steps // 2, "stand": "burning"},
            "burning_at_end": {"t": steps, "stand": "burning"},
        },
    )


if __name__ == "__main__":
    twin = abmda.simulate(plan(), seed=1, share=1 / 3, parameters={"spread": 0.3})
    result = abmda.run(twin.study, seed=1)
    print(result.summary().assign(truth=twin.parameters | twin.statistics).round(2))
