"""Writing traced programs onto one tape."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Tape, Weights
from abmda._tracing.expression import NEVER, ONE, ZERO, Node, apply, upwards
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Path

_CALCULATIONS = {op for op in Op if op >= Op.BETAINC}
_READING = {Op.JUMP_UNLESS_LESS, Op.ADD_OUTPUT, Op.LOG_ADD_OUTPUT, *_CALCULATIONS}
_WRITING = {Op.CONSTANT, Op.INPUT, Op.PARAMETER, Op.WEIGHTED_SUM, *_CALCULATIONS}


class Code(NamedTuple):
    """Code that several programs can run, each with its own constants."""

    entry: int
    constants: list[Node]  # a constant, a datum or a weighted sum


class Assembler:
    def __init__(self) -> None:
        self._code: list[list[int]] = []
        self._constants: list[float] = []
        self._common: dict[Node, int] = {}  # the constants of code that has none of its own
        self._entry: list[int] = []
        self._first_constant: list[int] = []
        self._registers = self._most_registers = 1

    def add_term(self, paths: Sequence[Path]) -> int:
        """Add a program whose outputs are log probabilities, and return its number."""
        writer = _Writer(lambda node: (node.op, self._common_constant(node)), logarithms=True)
        return self._program(self._place(writer, paths), 0)

    def code(self, paths: Sequence[Path], *, logarithms: bool = False) -> Code:
        """Write code whose outputs are probabilities, or their logarithms."""
        own: dict[Node, int] = {}

        def load(node: Node) -> tuple[Op, int]:
            op = Op.WEIGHTED_SUM if node.op is Op.WEIGHTED_SUM else Op.CONSTANT
            return op, own.setdefault(node, len(own))

        return Code(self._place(_Writer(load, logarithms), paths), list(own))

    def add(self, code: Code, numbers: Sequence[float] | Floats, sums: Sequence[int] = ()) -> int:
        """Add a program that runs the code on these data and sums, and return its number."""
        first = len(self._constants)
        for node in code.constants:
            if node.op is Op.WEIGHTED_SUM:
                self._constants.append(sums[node.value.position])
            else:
                self._constants.append(numbers[node.value] if node.op is Op.DATUM else node.value)
        return self._program(code.entry, first)

    def formula(self, node: Node, columns: Sequence[int]) -> int:
        """Write a weight's formula, whose inputs are these data. All programs must come first."""

        def load(leaf: Node) -> tuple[Op, int]:
            if leaf.op is Op.DATUM:
                return Op.INPUT, columns.index(leaf.value)
            return Op.CONSTANT, self._common_constant(leaf)

        writer, below = _Writer(load, logarithms=False), self._registers
        writer.emit(Op.ADD_OUTPUT, 0, writer.value(node, {}))
        entry, self._registers = self._place(writer, (), below), below
        return entry

    def tape(self, weights: Weights, checks: Sequence[int]) -> Tape:
        return Tape(
            code=np.array(self._code, np.int32),
            constants=np.array(self._constants, np.float64),
            entry=np.array(self._entry, np.int32),
            first_constant=np.array(self._first_constant, np.int32),
            weights=weights,
            registers=self._most_registers,
            checks=np.array(checks, np.int32),
        )

    def _program(self, entry: int, first_constant: int) -> int:
        self._entry.append(entry)
        self._first_constant.append(first_constant)
        return len(self._entry) - 1

    def _common_constant(self, node: Node) -> int:
        if node not in self._common:
            self._common[node] = len(self._constants)
            self._constants.append(node.value)
        return self._common[node]

    def _place(self, writer: "_Writer", paths: Sequence[Path], first_register: int = 0) -> int:
        writer.branch(paths, 0, {})
        writer.emit(Op.STOP)
        entry = len(self._code)
        self._registers = max(self._registers, _share_registers(writer.code, first_register))
        self._most_registers = max(self._most_registers, self._registers)
        for op, target, first, second in writer.code:
            jumps = op in (Op.JUMP, Op.JUMP_UNLESS_LESS)
            self._code.append([op, target + entry * jumps, first, second])
        return entry


def _share_registers(code: list[list[int]], end: int) -> int:
    """Renumber the registers from `end` up, reusing each once it is read for the last time.

    That is safe because jumps only go forwards. Returns the end of those that are used.
    """
    last_read = {
        value: at for at, row in enumerate(code) if row[0] in _READING for value in row[2:]
    }
    register: dict[int, int] = {}
    free: list[int] = []
    for at, row in enumerate(code):
        op, target, *read = row
        if op in _READING:
            row[2:] = [register[value] for value in read]
            free += sorted({register[value] for value in read if last_read[value] == at})
        if op in _WRITING:
            if target not in register:
                register[target], end = (free.pop(), end) if free else (end, end + 1)
            row[1] = register[target]
    return end


class _Writer:
    """The code of one program, in which each value has a register of its own."""

    def __init__(self, load: Callable[[Node], tuple[Op, int]], logarithms: bool) -> None:
        self._load, self._logarithms = load, logarithms
        self.code: list[list[int]] = []

    def branch(self, paths: Sequence[Path], depth: int, held: dict[Node, int]) -> None:
        """The code of paths that share their first `depth` forks. `held` is what is computed."""
        if not paths:
            return
        if len(paths[0].forks) == depth:
            self._leaf(paths[0], held)
            return
        less = paths[0].forks[depth][0]
        yes, no = ([p for p in paths if p.forks[depth][1] == side] for side in (True, False))
        if less.reads(Op.DRAW):  # both sides happen, each with its chance
            self.branch(yes, depth + 1, dict(held))
            self.branch(no, depth + 1, held)
            return
        to_no = self._jump_unless(less, held)
        self.branch(yes, depth + 1, dict(held))
        to_end = self.emit(Op.JUMP)
        to_no[1] = len(self.code)
        self.branch(no, depth + 1, held)
        to_end[1] = len(self.code)

    def _leaf(self, path: Path, held: dict[Node, int]) -> None:
        if path.chance is ZERO:
            return
        may_be_zero = bool(path.chance.variables)
        skip = self._jump_unless(apply(Op.LESS, ZERO, path.chance), held) if may_be_zero else None
        for output, node in path.outputs:
            if self._logarithms and node is not NEVER:
                weighed = apply(Op.ADD, node, apply(Op.LOG, path.chance))
                self.emit(Op.LOG_ADD_OUTPUT, output, self.value(weighed, held))
            elif not self._logarithms and node is not ZERO:
                weighed = node if path.chance is ONE else apply(Op.MULTIPLY, node, path.chance)
                self.emit(Op.ADD_OUTPUT, output, self.value(weighed, held))
        if skip:
            skip[1] = len(self.code)

    def _jump_unless(self, less: Node, held: dict[Node, int]) -> list[int]:
        first, second = (self.value(side, held) for side in less.args)
        return self.emit(Op.JUMP_UNLESS_LESS, 0, first, second)

    def value(self, node: Node, held: dict[Node, int]) -> int:
        for part in upwards(node, held):
            target, args = len(self.code), [held[arg] for arg in part.args]
            if part.op is Op.BETAINC:  # it finds its third operand in its target
                self.emit(Op.MAXIMUM, target, args.pop())
            if args:
                self.emit(part.op, target, args[0], args[-1])
            elif part.op in (Op.INPUT, Op.PARAMETER):
                self.emit(part.op, target, part.value, 0)
            else:
                op, first = self._load(part)
                self.emit(op, target, first, 0)
            held[part] = target
        return held[node]

    def emit(self, op: Op, target: int = 0, first: int = 0, second: int | None = None) -> list[int]:
        self.code.append([op, target, first, first if second is None else second])
        return self.code[-1]
