"""Timesteps' programs, gathered into families that differ only in numbers.

A family shares its code. Its *kin* are members that also branch alike and have their zeros and
ones in the same places, and these share the work of finding supports.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._tracing.expression import INVALID, Node
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Fork, Path
from abmda._tracing.region import Region
from abmda._tracing.shapes import Shape, distinct_rows, join, split, stand_ins

_FEW = 16  # so many kin are each analysed with their own numbers, for the tightest supports
_SHORT = 400  # if they have no more numbers than this
_MANY = 256  # if members branch at more places than this, one loose region serves each path

Paths = tuple[Path, ...]


class Outcome(NamedTuple):
    """What one call of a timestep returned."""

    actions: tuple[int, ...]
    shape: Shape
    numbers: tuple[float, ...]


class _PathShape(NamedTuple):
    forks: Shape  # the comparisons, and then the chance of the draws
    sides: tuple[bool, ...]
    actions: tuple[int, ...]
    outputs: Shape
    sizes: tuple[int, int]  # how many numbers the two shapes have
    fault: str | None


class Trace(NamedTuple):
    """The paths of one state at one time."""

    family: "ProgramFamily"
    regions: tuple[Region, ...]
    numbers: tuple[float, ...]
    sums: tuple[int, ...]


class Kin(NamedTuple):
    paths: Paths  # with a datum for each number that differs between the members
    members: list[int]  # of the family
    numbers: Floats  # [member, datum]


class ProgramFamily:
    def __init__(self, shapes: tuple[_PathShape, ...]) -> None:
        self._shapes = shapes
        self.members: list[Trace] = []

    def numbers(self) -> Floats:
        return np.array([member.numbers for member in self.members], np.float64)

    def paths(self, numbers: Floats, regions: Sequence[Region]) -> Paths:
        """The paths that serve all these rows of numbers."""
        leaves, paths = iter(stand_ins(numbers.T)), []
        for shape, region in zip(self._shapes, regions, strict=True):
            first, second = ([next(leaves) for _ in range(size)] for size in shape.sizes)
            *comparisons, chance = join(shape.forks, first)
            forks = tuple(zip(comparisons, shape.sides, strict=True))
            outputs = tuple(zip(shape.actions, join(shape.outputs, second), strict=True))
            paths.append(Path(forks, region, chance, outputs, shape.fault))
        return tuple(paths)

    def alike(self) -> Iterator[list[int]]:
        """The sets of members that are one program, as when a zero multiplies their numbers."""
        numbers = self.numbers()
        paths = self.paths(numbers, self.members[0].regions)
        _, row = distinct_rows(numbers[:, sorted(variables(paths, Op.DATUM))])
        found = defaultdict(list)
        for i, member in enumerate(self.members):
            found[row[i], member.regions, member.sums].append(i)
        yield from found.values()

    def kin(self, root: Region) -> Iterator[Kin]:
        numbers = self.numbers()
        special = (numbers == 0) + 2 * (numbers == 1).astype(np.int8)
        found, common = defaultdict(list), None
        if len({member.regions for member in self.members}) > _MANY:
            paths = self.paths(numbers, self.members[0].regions)
            common = tuple(_region_of(path.forks, root) for path in paths)
        for i, member in enumerate(self.members):
            found[common or member.regions, special[i].tobytes()].append(i)
        for (regions, _), members in found.items():
            first, row = distinct_rows(numbers[members])
            groups = [members]
            if len(first) <= _FEW and numbers.shape[1] <= _SHORT:
                groups = [np.compress(row == k, members).tolist() for k in range(len(first))]
            for group in groups:
                yield Kin(self.paths(numbers[group], regions), group, numbers[group])


def _region_of(forks: Sequence[Fork], region: Region) -> Region:
    for fork in forks:
        region = region.given(*fork) or region
    return region


class Families:
    def __init__(self) -> None:
        self._families: dict[tuple[_PathShape, ...], ProgramFamily] = {}
        self._forks: dict[tuple[tuple[Fork, ...], Node], tuple[Shape, list[Any]]] = {}
        self._undefined = Outcome((0,), *split([INVALID]))  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[ProgramFamily]:
        return iter(self._families.values())

    def trace(self, paths: Sequence[Path]) -> Trace:
        """The paths of a timestep, whose outputs are Outcomes. Its sums are left to the caller."""
        shapes, numbers = [], []
        for forks, _, chance, outcome, fault in paths:
            if (forks, chance) not in self._forks:
                self._forks[forks, chance] = split([*(less for less, _ in forks), chance])
            shape, in_forks = self._forks[forks, chance]
            actions, outputs, in_outputs = self._undefined if fault else outcome
            sides, sizes = tuple(holds for _, holds in forks), (len(in_forks), len(in_outputs))
            shapes.append(_PathShape(shape, sides, actions, outputs, sizes, fault))
            numbers += [*in_forks, *in_outputs]
        key = tuple(shapes)
        family = self._families.get(key) or self._families.setdefault(key, ProgramFamily(key))
        return Trace(family, tuple(path.region for path in paths), tuple(numbers), ())


def expressions(paths: Sequence[Path]) -> Iterator[Node]:
    """Every comparison, chance and output of a program."""
    for path in paths:
        yield from (less for less, _ in path.forks if not less.reads(Op.DRAW))
        yield path.chance
        yield from (node for _, node in path.outputs)


def variables(paths: Sequence[Path], op: Op) -> set[Any]:
    return {each.value for node in expressions(paths) for each in node.variables if each.op == op}
