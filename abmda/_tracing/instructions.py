"""The instruction set of the tape. An instruction is (operation, target, first, second).

Its target may be the register of one of its operands.
"""

from enum import IntEnum

SUM_TOLERANCE = 1e-9  # how far from 1 the probabilities that a program gives may sum
ROUNDING = 1e-12  # how far below 0 one of them may fall, as 1 - 0.9 - 0.1 does
TABLE_SLOTS = 32  # how many of a state's slots the supports and the tables tell apart


class Op(IntEnum):
    CONSTANT = 0  # registers[target] = constants[first_constant[program] + first]
    INPUT = 1
    PARAMETER = 2
    JUMP_UNLESS_LESS = 3  # to instruction `target`, unless registers first < second
    JUMP = 4
    ADD_OUTPUT = 5  # outputs[target] += registers[first]
    LOG_ADD_OUTPUT = 6  # the same, where both are logarithms
    STOP = 7
    WEIGHTED_SUM = 8  # of the inputs: the sum whose number CONSTANT would read
    BETAINC = 9  # registers[target] = betainc(registers first, second, target)
    ADD = 10  # from here on, registers[target] = operation(registers first, second)
    SUBTRACT = 11
    MULTIPLY = 12
    DIVIDE = 13
    POWER = 14
    MODULO = 15
    LESS = 16
    EQUAL = 17
    ONLY_IF = 18  # the first where the second is not 0, and otherwise 0 even if the first is NaN
    MINIMUM = 19
    MAXIMUM = 20
    GAMMAINC = 21
    GAMMAINCC = 22
    EXP = 23  # from here on, first = second
    EXPM1 = 24
    LOG = 25
    LOG1P = 26
    LOG2 = 27
    LOG10 = 28
    LGAMMA = 29
    SQRT = 30
    FLOOR = 31
    SIN = 32
    COS = 33
    ARCTAN = 34
    TANH = 35
    ERFC = 36
    ERF = 37
    # In expressions only, never on the tape:
    DRAW = 38  # a call of random()
    DATUM = 39  # a number that differs between the agents, or the weights, that share some code


LINEAR = (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE)  # or may be, given a constant
