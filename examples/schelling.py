"""Schelling's segregation: how many like neighbours does a household want?

Households take turns, and no two share a home, so the model is a simulator. A twin experiment
infers their wish from a removal firm's books, which hold about half of each year's moves.
"""

from typing import Any

import numpy as np
from numba import njit

import abmda

SIDE, HOUSEHOLDS, YEARS = 12, 116, 8
EMPTY, RED, BLUE = 0, 1, 2


@njit
def is_content(town: np.ndarray, x: int, y: int, wanted: float) -> bool:
    """It looks at the eight homes around it, on a torus."""
    alike = everyone = -1  # the household itself is counted below
    for dx in range(-1, 2):
        for dy in range(-1, 2):
            other = town[(x + dx) % SIDE, (y + dy) % SIDE]
            alike, everyone = alike + (other == town[x, y]), everyone + (other != EMPTY)
    return alike >= wanted * everyone


@njit
def shuffled(count: int, rng: np.random.Generator) -> np.ndarray:
    """Like `rng.permutation`, which takes numba several seconds to compile."""
    order = np.arange(count)
    for i in range(1, count):
        j = int(rng.random() * (i + 1))
        order[i], order[j] = order[j], order[i]
    return order


class Schelling(abmda.Simulator):
    """The state is the town, each household's home, and where households have just moved in."""

    axes = {"what": ("red", "blue", "moved"), "x": range(SIDE), "y": range(SIDE)}  # noqa: RUF012
    parameters = {"wanted": 0.5}  # noqa: RUF012

    @staticmethod
    @njit
    def start(p: Any, rng: np.random.Generator) -> Any:
        town, homes = np.zeros((SIDE, SIDE), np.int8), shuffled(SIDE**2, rng)
        for household in range(HOUSEHOLDS):
            town[divmod(homes[household], SIDE)] = RED if household % 2 else BLUE
        return town, homes, np.zeros((SIDE, SIDE), np.int8)  # the later homes are the empty ones

    @staticmethod
    @njit
    def step(state: Any, t: int, p: Any, rng: np.random.Generator) -> Any:
        town, homes, moved = state
        moved[:] = 0
        for household in shuffled(HOUSEHOLDS, rng):
            old = divmod(homes[household], SIDE)
            if not is_content(town, old[0], old[1], p.wanted):
                empty = HOUSEHOLDS + int(rng.random() * (SIDE**2 - HOUSEHOLDS))
                new = divmod(homes[empty], SIDE)
                homes[household], homes[empty] = homes[empty], homes[household]
                town[new], town[old], moved[new] = town[old], EMPTY, 1
        return state

    @staticmethod
    @njit
    def measure(state: Any) -> np.ndarray:
        town, _, moved = state
        found = np.zeros((3, SIDE, SIDE), np.int8)
        for x, y in np.ndindex(SIDE, SIDE):
            found[0, x, y], found[1, x, y] = town[x, y] == RED, town[x, y] == BLUE
            found[2, x, y] = moved[x, y]
        return found


def plan() -> abmda.Study:
    books = {"t": range(1, YEARS + 1), "count": [None] * YEARS}
    return abmda.Study(
        Schelling(),
        YEARS,
        parameters={"wanted": abmda.Uniform(0.2, 0.8)},
        observe=[abmda.Observe("binomial-count", books, where={"what": "moved"}, p=0.5)],
        statistics={"moves": {"what": "moved"}},
    )


if __name__ == "__main__":
    twin = abmda.simulate(plan(), seed=1, parameters={"wanted": 0.55})
    result = abmda.run(twin.study, seed=1)
    print(result.summary().assign(truth=twin.parameters | twin.statistics).round(2))
