"""Buses on a circular route: how many people are waiting, and how fast do they come?

Nobody counts the queues. A twin experiment infers them from fare taps, which most passengers make
on boarding, and from the buses' positions at every fourth step.
"""

from typing import Any

import abmda


class BusRoute(abmda.Model):
    """A long queue holds a bus up, so that the next queue grows and the buses bunch."""

    def __init__(self, stops: int) -> None:
        self.stops = stops
        self.axes = {"kind": ("bus", "passenger"), "stop": range(stops)}
        self.actions = ("wait", "drive", "board", "give_up")
        self.parameters = {"doors": 3, "pace": 0.8, "delay": 0.3, "impatience": 0.05}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, float]:
        queue = world.count(kind="passenger", stop=agent.stop)
        if agent.kind == "bus":
            drive = p.pace / (1 + p.delay * queue)
            return {"drive": drive, "wait": 1 - drive}
        buses = world.count(kind="bus", stop=agent.stop)
        if buses == 0:
            return {"give_up": p.impatience, "wait": 1 - p.impatience}
        # All act at once, so the doors limit how many board on average, not in each step.
        board = min(0.9, p.doors * buses / queue)
        return {"board": board, "wait": 1 - board}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        if action == "drive":
            return [agent.replace(stop=(agent.stop + 1) % self.stops)]
        return [agent] if action == "wait" else []


def plan(stops: int = 12, buses: int = 3, steps: int = 40) -> abmda.Study:
    depots = {"t": 0, "kind": "bus", "stop": [i * stops // buses for i in range(buses)]}
    fixes = [{"t": t, "stop": i, "count": None} for t in range(4, steps, 4) for i in range(stops)]
    return abmda.Study(
        BusRoute(stops),
        steps,
        parameters={"arrivals": abmda.Uniform(0, 1)},
        inject=[
            abmda.Inject("fixed", depots, count=1),
            abmda.Inject("poisson", where={"kind": "passenger"}, rate="arrivals"),
        ],
        observe=[
            abmda.Observe("binomial-count", where={"kind": "passenger", "action": "board"}, p=0.8),
            abmda.Observe("exact-count", fixes, where={"kind": "bus"}),
        ],
        statistics={
            "waiting_at_end": {"t": steps, "kind": "passenger"},
            "boarded": {"action": "board"},
            "stops_driven": {"action": "drive"},
        },
    )


if __name__ == "__main__":
    twin = abmda.simulate(plan(), seed=1, share=1, parameters={"arrivals": 0.3})
    result = abmda.run(twin.study, seed=1)
    print(result.summary().assign(truth=twin.parameters | twin.statistics).round(2))
