from itertools import product

import networkx as nx
import pytest

import abmda
from abmda._model.axes import Axes


def agent_at(space, *labels):
    axes = Axes(space.axes, ["stay"])
    return axes.agent(axes.state(labels))


@pytest.mark.parametrize("torus", [False, True])
def test_a_grids_neighbours_are_those_of_networkx(torus):
    grid, graph = abmda.Grid(4, 3, torus=torus), nx.grid_2d_graph(4, 3, periodic=torus)
    for square in graph:
        found = [(place["x"], place["y"]) for place in grid.neighbours(agent_at(grid, *square))]
        assert sorted(found) == sorted(graph[square])


def test_a_moore_corner_has_three_neighbours_and_a_wall_stops_a_move():
    grid = abmda.Grid(3, neighbourhood="moore")
    corner = agent_at(grid, 0, 0)
    assert set(grid.moves(corner)) == {"east", "north", "northeast"}
    assert grid.move(corner, "northeast") == (1, 1)
    assert grid.move(corner, "west") == corner
    assert grid.here(corner) == {"x": 0, "y": 0}


def test_a_network_follows_directed_edges():
    network = abmda.Network(nx.DiGraph([("a", "b"), ("a", "c"), ("b", "c")]), axis="town")
    assert network.directions == ("link_0", "link_1")
    assert network.neighbours(agent_at(network, "b")) == [{"town": "c"}]
    assert network.move(agent_at(network, "a"), "link_1").town == "c"
    assert network.moves(agent_at(network, "c")) == {}


@pytest.mark.parametrize("neighbourhood", ["von-neumann", "moore"])
@pytest.mark.parametrize("size", [(1, 1), (5, 1), (1, 2), (2, 2), (2, 4), (3, 3)])
def test_a_narrow_torus_has_each_neighbour_once_and_never_the_own_square(size, neighbourhood):
    grid = abmda.Grid(*size, torus=True, neighbourhood=neighbourhood)
    squares, norm = list(product(*map(range, size))), max if neighbourhood == "moore" else sum

    def distance(one, other):
        return norm(min((a - b) % n, (b - a) % n) for a, b, n in zip(one, other, size, strict=True))

    for square in squares:
        found = [(place["x"], place["y"]) for place in grid.neighbours(agent_at(grid, *square))]
        assert sorted(found) == [each for each in squares if distance(each, square) == 1]
