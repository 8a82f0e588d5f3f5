"""What sweeps report of their moves."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from abmda._jit.records import Int64, Records, Struct


class TriesRecord(Struct):
    """One move's counts, in a form that kernels can add to."""

    tried: Int64
    accepted: Int64


class MoveCount(NamedTuple):
    tried: int = 0
    accepted: int = 0


class Tries(dict[str, MoveCount]):
    """By the move's name. A Gibbs step or a slice is accepted whenever it can be made."""

    @classmethod
    def of(cls, names: Sequence[str], records: Records[TriesRecord]) -> "Tries":
        found = cls()
        for name, (tried, accepted) in zip(names, records.tolist(), strict=True):
            found.note(name, accepted, tried)
        return found

    @classmethod
    def total(cls, parts: Iterable[Mapping[str, Any]]) -> "Tries":
        """Each part gives a pair of counts by name."""
        found = cls()
        for name, (tried, accepted) in (item for each in parts for item in each.items()):
            found.note(name, accepted, tried)
        return found

    def note(self, move: str, accepted: int, tried: int = 1) -> None:
        if tried:
            before = self.get(move, MoveCount())
            self[move] = MoveCount(before.tried + int(tried), before.accepted + int(accepted))

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: np.array(each) for name, each in self.items()}
