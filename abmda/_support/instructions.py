"""The instruction set of the tape. An instruction is (operation, target, first, second)."""

from enum import IntEnum

SUM_TOLERANCE = 1e-9  # how far from 1 the probabilities that a program gives may sum
ROUNDING = 1e-12  # how far below 0 one of them may fall, as 1 - 0.9 - 0.1 does


class Op(IntEnum):
    CONSTANT = 0  # registers[target] = constants[first]
    INPUT = 1
    PARAMETER = 2
    JUMP_UNLESS_LESS = 3  # to instruction `target`, unless registers first < second
    JUMP = 4
    ADD_OUTPUT = 5  # outputs[target] += registers[first]
    LOG_ADD_OUTPUT = 6  # the same, where both are logarithms
    STOP = 7
    ADD = 8  # from here on, registers[target] = operation(registers first, second)
    SUBTRACT = 9
    MULTIPLY = 10
    DIVIDE = 11
    POWER = 12
    MODULO = 13
    LESS = 14
    EQUAL = 15
    MINIMUM = 16
    MAXIMUM = 17
    EXP = 18
    EXPM1 = 19
    LOG = 20
    LOG1P = 21
    LGAMMA = 22
    SQRT = 23
    FLOOR = 24
    SIN = 25
    COS = 26
    ARCTAN = 27
    TANH = 28
    ERF = 29
    DRAW = 30  # a call of random(): in expressions only, never on the tape
