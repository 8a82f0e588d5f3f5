"""All that simulating a step reads."""

from typing import NamedTuple

import numpy as np

from abmda._jit import Ints
from abmda._problem.arrays import Births, Dynamics, Kinds, Tables, Tape
from abmda._problem.problem import Problem


class Stepper(NamedTuple):
    tape: Tape
    dynamics: Dynamics
    births: Births
    kinds: Kinds
    tables: Tables
    features: Ints  # [T, F], scratch
    fermionic: bool  # is a second agent on one event a fault?


def new_stepper(
    problem: Problem, tables: Tables, fermionic: bool = False, *, steps: int | None = None
) -> Stepper:
    """For all the problem's steps, or for the first few."""
    features = np.zeros((steps or problem.steps + 1, problem.features), np.int32)
    model = problem.tape, problem.dynamics, problem.births, problem.kinds
    return Stepper(*model, tables, features, bool(fermionic))
