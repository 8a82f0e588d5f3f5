"""Running the programs that read traits. Each takes them from the end of `tables.inputs`."""

import math

from abmda._jit import Flags, kernel
from abmda._problem.arrays import Tables, Tape
from abmda._problem.tables import run_timestep
from abmda._problem.tape import run_program


@kernel
def run_rule(tape: Tape, tables: Tables, program: int) -> float:
    """The value that an action passes on. It is infinite if it is undefined."""
    tables.outputs[0] = 0.0
    run_program(tape, program, tables.inputs, tables.theta, tables.registers, tables.outputs)
    return tables.outputs[0] if math.isfinite(tables.outputs[0]) else math.inf


@kernel
def run_agent(tape: Tape, tables: Tables, reads: Flags, program: int) -> bool:
    """As `run_timestep`, into `tables.outputs`. To read an undefined trait is not valid."""
    inputs, outputs, count = tables.inputs, tables.outputs, reads.shape[1]
    for k in range(count):
        if reads[program, k] and math.isinf(inputs[k - count]):
            for action in range(len(outputs)):
                outputs[action] = 0.0
            return False
    return run_timestep(tape, program, inputs, tables.theta, tables.registers, outputs)
