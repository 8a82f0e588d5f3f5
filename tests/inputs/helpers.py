import math

import abmda

RUN_FILE = """\
steps = 6

[model]
name = "cat-mouse"

[parameters]
seen = { prior = "uniform", low = 0.2, high = 0.9 }

[[inject]]
name = "poisson"
where = { t = 0 }
rate = 0.8

[[observe]]
name = "binomial-count"
file = "counts.csv"
p = "seen"

[statistics]
cats = { t = 0, species = "cat" }
"""
COUNTS = "t,species,side,count\n1,mouse,left,2\n3,mouse,right,\n2..5,cat,*,13\n"
ROWS = [((1, 1, 0), (1, 1, 0), 2), ((3, 1, 1), (3, 1, 1), None), ((2, 0, 0), (5, 0, 1), 13)]


class Still(abmda.Model):
    """Agents that do nothing, on any axes."""

    actions = ("stay",)

    def __init__(self, **axes):
        self.axes = axes

    def timestep(self, agent, world, p):
        return "stay"

    def effect(self, agent, action):
        return [agent]


def observed(table, name="exact-count", *, model=None, steps=6, dates=None, **keywords):
    """The Entry that a table gives."""
    model = model or abmda.load_model("cat-mouse")
    observe = [abmda.Observe(name, table, **keywords)]
    return abmda.Study(model, steps, observe=observe, dates=dates)._specification().observations[0]


def rows_of(entry):
    """Each row's first and last positions along t and the axes, and its reading."""
    low, high = (map(tuple, ends[:, :-1].tolist()) for ends in entry.boxes[:2])
    readings = [None if math.isnan(each) else each for each in entry.readings]
    return list(zip(low, high, readings, strict=True))


def written(folder, content, name="counts.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def run_file(folder, text=RUN_FILE, counts=COUNTS):
    written(folder, counts)
    return written(folder, text, "run.toml")
