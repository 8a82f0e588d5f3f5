"""Small problems that each try one thing a sampler could get wrong, with their exact answers."""

from functools import cache

from abmda._builtin.cat_mouse import CatMouse
from tests.random_models import TableModel, case_of, specify

# Die, move on, or give birth; each state fares worse in the other's company.
BREEDERS = TableModel(
    [[[0.2, 0.5, 0.3], [0.5, 0.4, 0.1]], [[0.3, 0.5, 0.2], [0.6, 0.4, 0.0]]],
    [[[], [1], [0, 1]], [[], [0], [1, 0]]],
    [[1], [0]],
)
# Stay, or step either way round a ring of four. None is born and none dies.
WALKERS = TableModel(
    [[[0.5, 0.3, 0.2]], [[0.2, 0.3, 0.5]], [[0.4, 0.4, 0.2]], [[0.3, 0.5, 0.2]]],
    [[[s], [(s + 1) % 4], [(s - 1) % 4]] for s in range(4)],
)
TRIPLETS = TableModel(
    [[[0.4, 0.4, 0.2]]] * 3, [[[], [1], [0, 1, 2]], [[], [2], [0]], [[], [0], []]]
)
TWINS = TableModel([[[0.3, 0.4, 0.3]]] * 2, [[[], [0], [1, 1]], [[], [1], [0, 1, 0]]])
SELF_LIMITING = TableModel(
    [[[1, 0, 0], [0.1, 0.4, 0.5], [0.5, 0.5, 0.0]], [[1, 0, 0], [0.2, 0.8, 0], [0.3, 0.2, 0.5]]],
    [[[], [1], [0, 0]], [[], [0], [1, 0]]],
    [[0], [0, 1]],
)
START = [("bernoulli", {"t": 0}, {"p": 0.5})]
ONE_ANYWHERE = {"count": 1, "scatter": True}


def exactly(count, **selector):
    return "exact-count", selector, count


def fixed(count, **selector):
    return "fixed", selector, {"count": count}


def none_or_two():
    return {0: 0.6, 2: 0.4}


SCENARIOS = {
    "missed detections": (
        *(BREEDERS, 3, START),
        [("binomial-count", {"t": t, "s": 0}, n, {"p": 0.6}) for t, n in ((2, 1), (2, 0), (3, 1))],
    ),
    "presence": (
        *(BREEDERS, 3, START),
        [("presence", {"t": 2, "s": 1}, 1), ("presence", {"t": 1, "s": 1}, 0)],
    ),
    "a sum over a region": (
        *(WALKERS, 2, START),
        [exactly(1, t=2, s="0..2"), exactly(2, t=0)],
    ),
    "three results": (TRIPLETS, 2, START, [exactly(1, t=2, s=s) for s in (0, 2)]),
    "two results in one state": (TWINS, 2, START, [("binomial-count", {"t": 2}, 3, {"p": 0.7})]),
    "reading its own species": (SELF_LIMITING, 3, START, [exactly(1, t=3, s=1)]),
    "two pins in one cell": (BREEDERS, 3, START, [exactly(2, t=2, s=0)]),
    "pins at both ends": (BREEDERS, 3, START, [exactly(1, t=0, s=0), exactly(1, t=3, s=1)]),
    "events over a span": (
        *(BREEDERS, 3, START),
        [exactly(1, t="0..2", action="a2"), ("presence", {"t": 1, "action": "a0..a1"}, 1)],
    ),
    "overlapping selectors": (
        *(BREEDERS, 3, START),
        [exactly(2, t="1..2", s=0), exactly(2, t=2), ("presence", {"t": 2, "action": "a1"}, 1)],
    ),
    "a sharp noisy reading": (
        BREEDERS,
        3,
        START,
        [("gaussian", {"t": 2, "s": 1}, 1.55, {"sd": 0.3})],
    ),
    "a scattered count": (
        *(WALKERS, 2, [("fixed", {"t": "0..1"}, {"count": 2, "scatter": True})]),
        [exactly(1, t=2, s=1)],
    ),
    "several injections in one cell": (
        BREEDERS,
        2,
        [fixed(1, t=1, s=0), ("bernoulli", {"s": 0}, {"p": 0.3}), (none_or_two, {"t": 1, "s": 0})],
        [("binomial-count", {"t": 1, "s": 0}, 2, {"p": 0.8})],
    ),
    "every cell observed": (
        *(WALKERS, 3, [fixed(1, t=0, s="0..1")]),
        [exactly(int(s < 2), t=t, s=s) for t in (1, 3) for s in range(4)],
    ),
    "deterministic interactions": (
        CatMouse(),
        3,
        [("fixed", {"t": 0, "species": each}, ONE_ANYWHERE) for each in ("cat", "mouse")],
        [exactly(1, t=3, species="mouse", side="left")],
    ),
}


@cache
def scenario(name, fermionic=False):
    return case_of(specify(*SCENARIOS[name], fermionic=fermionic))
