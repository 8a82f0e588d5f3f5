"""The studies behind the stored files beside this one.

When a stored format gets a new version, add a folder of its files and keep the old folders:

    python -m tests.released.studies tests/released/format-2
"""

import sys
from pathlib import Path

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


def run(out, sampler, **options):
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


if __name__ == "__main__":
    store(Path(sys.argv[1]))
