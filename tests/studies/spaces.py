"""Where agents live. A place is a tuple with one label for each of the space's axes."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import networkx as nx

import abmda

REACH = 2.5


@dataclass(frozen=True)
class Space:
    axes: dict
    positions: dict  # of each label of the first axis, for kernels
    ways: dict = field(default_factory=dict)  # where each of a place's directions leads
    pens: dict = field(default_factory=dict)  # each individual's group
    make: Callable = lambda: None  # abmda's Grid, Network or Individuals

    @property
    def axis(self):
        return next(iter(self.axes))

    @property
    def labels(self):
        return self.axes[self.axis]

    @property
    def places(self):
        return tuple(itertools.product(*self.axes.values()))

    def distance(self, label, other):
        return math.dist(self.positions[label], self.positions[other])

    def neighbours(self, place):
        """On a grid or a network, the other places one step away. Of an individual, its pen."""
        if self.pens:
            return [(label,) for label, pen in self.pens.items() if pen == self.pens[place[0]]]
        return sorted(set(self.ways[place]) - {place})


def _in_a_row(labels):
    return {label: (0.7 * i,) for i, label in enumerate(labels)}


def _sites(*labels):
    return lambda rng: Space({"site": labels}, _in_a_row(labels))


def _grid(rng):
    shapes = [(2, 2, False, False), (3, 1, True, False), (2, 2, False, True), (3, 1, False, False)]
    width, height, torus, moore = shapes[rng.integers(len(shapes))]
    steps = [s for s in itertools.product((-1, 0, 1), repeat=2) if any(s) and (moore or 0 in s)]
    squares = list(itertools.product(range(width), range(height)))

    def beyond(x, y, dx, dy):
        there = ((x + dx) % width, (y + dy) % height) if torus else (x + dx, y + dy)
        return there if there in squares else (x, y)

    neighbourhood = "moore" if moore else "von-neumann"
    return Space(
        {"x": tuple(range(width)), "y": tuple(range(height))},
        _in_a_row(range(width)),
        {square: [beyond(*square, *step) for step in steps] for square in squares},
        make=lambda: abmda.Grid(width, height, torus=torus, neighbourhood=neighbourhood),
    )


def _network(rng):
    edges = [[("Ayr", "Ely")], [("Ayr", "Ely"), ("Ely", "Rye")], [(2, 5), (5, 7), (7, 2)]]
    graph = nx.Graph(edges[rng.integers(len(edges))])
    ways = {(node,): [(other,) for other in graph[node]] for node in graph}
    return Space({"node": tuple(graph)}, _in_a_row(graph), ways, make=lambda: abmda.Network(graph))


def _individuals(rng):
    tags = tuple(range(101, 101 + rng.integers(3, 6)))
    positions = {tag: tuple(rng.uniform(0, 3, 2).round(2).tolist()) for tag in tags}
    pens = {tag: ("north", "south")[tag % 2] for tag in tags}
    rows = [{"tag": tag, "pen": pens[tag], "x": x, "y": y} for tag, (x, y) in positions.items()]
    return Space({"tag": tags}, positions, pens=pens, make=lambda: abmda.Individuals(rows))


SPACES = {
    "one site": _sites("Ely"),
    "two sites": _sites("Ely", "Rye"),
    "ten sites": _sites(*range(10)),
    "grid": _grid,
    "network": _network,
    "individuals": _individuals,
}
