"""The supports of a timestep's actions: linear bounds on the slots at which each can be taken."""

from collections.abc import Iterator, Sequence

import numpy as np

from abmda._jit import Ints
from abmda._tracing.expression import ONE, ZERO, Node, apply, with_zero
from abmda._tracing.inequality import Inequality
from abmda._tracing.instructions import TABLE_SLOTS, Op
from abmda._tracing.paths import Path
from abmda._tracing.region import Region, hull

Support = tuple[Inequality, ...]
_LARGEST_COEFFICIENT = 10**6  # beyond this a constraint harms the solver more than it helps


def _taking(paths: Sequence[Path], action: int) -> Iterator[tuple[Path, Node, Region]]:
    """The paths that can take the action, each with the test of that, and where it holds."""
    for path in paths:
        probability = apply(Op.MULTIPLY, path.chance, dict(path.outputs).get(action, ZERO))
        is_positive = apply(Op.LESS, ZERO, probability)
        if not path.fault and (region := path.region.given(is_positive, True)):
            yield path, is_positive, region


def support_of(paths: Sequence[Path], action: int) -> Support | None:
    """The hull, over the slots, of the paths on which the action can be taken. None if never.

    The traits are projected away, so it holds for an agent with any values.
    """
    regions = [region for _, _, region in _taking(paths, action)]
    atoms = {atom for region in regions for atom in region.atoms}
    slots = [atom for atom in atoms if atom.op == Op.INPUT and 0 <= atom.value < TABLE_SLOTS]
    halves = hull(regions, sorted(slots, key=lambda slot: slot.value))
    if halves is None:
        return None
    width = max((slot.value + 1 for slot in slots), default=0)
    support = []
    for half in halves:
        coefficients = np.zeros(width, object)
        for slot, weight in half.weights.items():
            coefficients[slot.value] = -weight
        is_obvious = half.offset >= 0 and all(coefficients <= 0)
        if not is_obvious and max(*abs(coefficients), abs(half.offset)) <= _LARGEST_COEFFICIENT:
            support.append(Inequality(tuple(coefficients), half.offset))
    return tuple(sorted(support))


def needs_one_of(paths: Sequence[Path], action: int, counts: frozenset[Node]) -> bool:
    """Is the action impossible when these slots and weighted sums are all zero?"""
    return all(
        any(
            with_zero(less, counts) is (ZERO if holds else ONE)
            for less, holds in (*path.forks, (is_positive, True))
        )
        for path, is_positive, _ in _taking(paths, action)
    )


def at_least_one(slots: Ints) -> Support:
    if slots.max() >= TABLE_SLOTS:
        return ()
    return (Inequality(tuple((-np.sign(np.bincount(slots))).tolist()), -1),)
