"""The studies behind the stored files beside this one.

When a stored format gets a new version, add a folder of its files and keep the old folders:

    python -m tests.released.studies 3
"""

import sys
from pathlib import Path

import numpy as np

import abmda

SAMPLERS = ("lineage", "basis", "forward-backward")
DRAWS = 10


class Survivors(abmda.Model):
    axes, actions = {"site": ("north", "south")}, ("live", "die")

    def timestep(self, agent, world, p):
        return {"live": p.survival, "die": 1 - p.survival}

    def effect(self, agent, action):
        return [agent] if action == "live" else []


def study():
    counts = {"t": [1, 2], "site": ["north", "south"], "count": [2, 1]}
    return abmda.Study(
        Survivors(),
        4,
        parameters={"survival": abmda.Uniform(0, 1)},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=3)],
        observe=[abmda.Observe("exact-count", table=counts)],
        statistics={"at_2": {"t": 2}},
    )


class Crowded(Survivors):
    """It reads counts, and the time."""

    def timestep(self, agent, world, p):
        live = p.survival if world.count(site=agent.site) < 3 + world.t % 2 else p.survival / 2
        return {"live": live, "die": 1 - live}


def longer_study(steps=80, survival=None, first_count=1):
    """With more rows than a run predicts, and more steps than a filter of format 1 kept."""
    t = np.arange(4 * 78) // 4
    counts = {"t": t, "site": ["north", "south"] * (len(t) // 2), "count": t % 3 * (t % 5 > 1)}
    counts["count"][0] = first_count
    return abmda.Study(
        Crowded(),
        steps,
        parameters={"survival": survival or abmda.Uniform(0, 1)},
        inject=[
            abmda.Inject("poisson", where={"t": "1.."}, rate=0.7),
            abmda.Inject("fixed", where={"t": 0}, count=2),
        ],
        observe=[
            abmda.Observe("binomial-count", table=counts, p=0.6),
            abmda.Observe("exact-count", where={"t": 5}, count=0),
        ],
        statistics={"at_9": {"t": 9}, "deaths": {"action": "die"}},
    )


class Ageing(Survivors):
    axes = Survivors.axes | {"age": abmda.Trait(abmda.Uniform(0, 1))}

    def timestep(self, agent, world, p):
        live = p.survival[agent.site] / (1 + agent.age / 10)
        return {"live": live, "die": 1 - live}

    def effect(self, agent, action):
        return [agent.replace(age=agent.age + 1)] if action == "live" else []


def study_with_traits():
    """It has a vector of parameters too."""
    survival = abmda.ForEach(abmda.Beta(4, 2), over="site")
    return study().replace(
        model=Ageing(),
        parameters={"survival": survival},
        statistics={"ages": {"t": 1, "age": "sum"}},
    )


def run(out, sampler, study=study, **options):
    return abmda.run(
        study(), out=out, sampler=sampler, seed=1, chains=2, cores=1, quiet=True, **options
    )


def store(folder):
    for sampler in SAMPLERS:
        run(folder / sampler, sampler, draws=DRAWS)
        for view in [*folder.glob("*/*.html"), *folder.glob("*/*.csv")]:
            view.unlink()
    for method in ("resample-move", "cycle", "particle"):
        stream = abmda.Filter(study(), method=method, particles=64, seed=1, cores=1)
        stream.update()
        stream.save(folder / f"{method}.npz")


def store_longer(folder):
    for sampler in SAMPLERS:
        run(folder / sampler, sampler, longer_study, draws=DRAWS, trajectories=2)
        for view in [*folder.glob("*/*.html"), *folder.glob("*/*.csv"), *folder.glob("*/*.json")]:
            view.unlink()
    for method in ("resample-move", "cycle"):
        stream = abmda.Filter(
            longer_study(), method=method, window=15, lag=2, particles=16, seed=1, cores=1
        )
        stream.update(until=75).update(until=76).save(folder / f"{method}.npz")


def store_traits(folder):
    run(folder, "lineage", study_with_traits, draws=DRAWS, trajectories=2)
    for view in [*folder.glob("*.html"), *folder.glob("*.csv")]:
        view.unlink()


if __name__ == "__main__":
    for name, write in {"format": store, "longer": store_longer, "traits": store_traits}.items():
        if not (folder := Path(__file__).parent / f"{name}-{sys.argv[1]}").exists():
            write(folder)
