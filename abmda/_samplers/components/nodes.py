"""The occupancies of a component, numbered so that those within any cap come first."""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from abmda._jit import Ints

MOST_NODES = 1024


class Nodes(NamedTuple):
    """All are int32. The last node stands for every one past the limit."""

    agents: Ints  # [node, local state]
    within: Ints  # [cap]: how many nodes have no more agents than this
    more: Ints  # [local state, node]: the node with one agent more
    fewer: Ints  # [local state, node]: the node with one agent fewer, or -1


def most_agents(states: int) -> int:
    """The widest cap for a component of so many states."""
    cap = 0
    while math.comb(cap + 1 + states, states) <= MOST_NODES:
        cap += 1
    return cap


@cache
def nodes_of(states: int) -> Nodes:
    caps = range(most_agents(states) + 1)
    listed = [each for cap in caps for each in combinations_with_replacement(range(states), cap)]
    number = {each: node for node, each in enumerate(listed)}
    more = np.full((states, len(listed) + 1), len(listed), np.int32)
    fewer = np.full_like(more, -1)
    agents = np.zeros((len(listed), states), np.int32)
    for node, each in enumerate(listed):
        for state in set(each):
            place = each.index(state)
            below = number[each[:place] + each[place + 1 :]]
            more[state, below], fewer[state, node] = node, below
            agents[node, state] = each.count(state)
    within = np.array([math.comb(cap + states, states) for cap in caps], np.int32)
    return Nodes(agents, within, more, fewer)
