"""Writing traced programs onto one tape."""

from collections.abc import Sequence

import numpy as np

from abmda._problem.arrays import Tape, Weights
from abmda._support.expression import NEVER, ONE, ZERO, Node, apply, upwards
from abmda._support.instructions import Op
from abmda._support.paths import Path


class Assembler:
    def __init__(self) -> None:
        self._code: list[list[int]] = []
        self._constants: dict[Node, int] = {}
        self._entry: list[int] = []
        self._registers = 1

    def add(self, paths: Sequence[Path], *, logarithms: bool) -> int:
        """Add a program whose outputs are probabilities, or their logs, and return its number."""
        self._entry.append(len(self._code))
        self._branch(paths, 0, {}, logarithms)
        self._emit(Op.STOP)
        return len(self._entry) - 1

    def tape(self, checks: Sequence[int]) -> Tape:
        return Tape(
            code=np.array(self._code, np.int32),
            constants=np.array([node.value for node in self._constants], np.float64),
            entry=np.array(self._entry, np.int32),
            first_constant=np.zeros(len(self._entry), np.int32),
            weights=Weights(
                np.zeros(0, "i4"),
                np.zeros(1, "i8"),
                np.zeros(0, "i4"),
                np.zeros(0, "i4"),
                np.zeros((0, 1)),
            ),
            registers=self._registers,
            checks=np.array(checks, np.int32),
        )

    def _branch(self, paths: Sequence[Path], depth: int, held: dict[Node, int], logs: bool) -> None:
        """The code of paths that share their first `depth` forks. `held` is what is computed."""
        if not paths:
            return
        if len(paths[0].forks) == depth:
            self._leaf(paths[0], held, logs)
            return
        less = paths[0].forks[depth][0]
        yes, no = ([p for p in paths if p.forks[depth][1] == side] for side in (True, False))
        if less.reads(Op.DRAW):  # both sides happen, each with its chance
            self._branch(yes, depth + 1, dict(held), logs)
            self._branch(no, depth + 1, held, logs)
            return
        to_no = self._jump_unless(less, held)
        self._branch(yes, depth + 1, dict(held), logs)
        to_end = self._emit(Op.JUMP)
        to_no[1] = len(self._code)
        self._branch(no, depth + 1, held, logs)
        to_end[1] = len(self._code)

    def _leaf(self, path: Path, held: dict[Node, int], logs: bool) -> None:
        if path.chance is ZERO:
            return
        skip = (
            self._jump_unless(apply(Op.LESS, ZERO, path.chance), held) if path.chance.args else None
        )
        for output, node in path.outputs:
            if logs and node is not NEVER:
                weighed = apply(Op.ADD, node, apply(Op.LOG, path.chance))
                self._emit(Op.LOG_ADD_OUTPUT, output, self._value(weighed, held))
            elif not logs and node is not ZERO:
                weighed = node if path.chance is ONE else apply(Op.MULTIPLY, node, path.chance)
                self._emit(Op.ADD_OUTPUT, output, self._value(weighed, held))
        if skip:
            skip[1] = len(self._code)

    def _jump_unless(self, less: Node, held: dict[Node, int]) -> list[int]:
        first, second = (self._value(side, held) for side in less.args)
        return self._emit(Op.JUMP_UNLESS_LESS, 0, first, second)

    def _value(self, node: Node, held: dict[Node, int]) -> int:
        for part in upwards(node, held):
            if part.args:
                self._emit(part.op, len(held), held[part.args[0]], held[part.args[-1]])
            elif part.op == Op.CONSTANT:
                self._emit(
                    part.op, len(held), self._constants.setdefault(part, len(self._constants))
                )
            else:
                self._emit(part.op, len(held), part.value)
            held[part] = len(held)
        self._registers = max(self._registers, len(held))
        return held[node]

    def _emit(self, op: Op, target: int = 0, first: int = 0, second: int = 0) -> list[int]:
        self._code.append([op, target, first, second])
        return self._code[-1]
