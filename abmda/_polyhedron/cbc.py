"""The process in which python-mip runs CBC, which may hang, overrun its limits or crash.

It imports little, so that it starts quickly.
"""

import math
import os
import sys
import threading
import time
from multiprocessing.connection import Connection
from typing import NamedTuple


class Task(NamedTuple):
    """A mixed-integer program, with its rows as ragged lists."""

    low: list[float]
    high: list[float]
    cost: list[float]
    integer: list[bool]
    row_start: list[int]
    variable: list[int]
    coefficient: list[float]
    lower: list[float]
    upper: list[float]
    nodes: int  # the limit on the work
    gap: float  # a solution this close to the least cost will do


def solve(task: Task) -> tuple[bool, list[float] | None]:
    """Whether the program is proved infeasible, and a solution if one was found."""
    import mip

    model = mip.Model(solver_name=mip.CBC)
    model.verbose, model.threads = 0, 1
    model.integer_tol, model.max_mip_gap_abs = 1e-8, task.gap
    variables = [
        model.add_var(lb=low, ub=high, obj=cost, var_type=mip.INTEGER if whole else mip.CONTINUOUS)
        for low, high, cost, whole in zip(task.low, task.high, task.cost, task.integer, strict=True)
    ]
    for row, (lower, upper) in enumerate(zip(task.lower, task.upper, strict=True)):
        span = slice(task.row_start[row], task.row_start[row + 1])
        members = [variables[i] for i in task.variable[span]]
        sides = [("=", lower)] if lower == upper else [(">", lower), ("<", upper)]
        for sense, bound in sides:
            if math.isfinite(bound):
                model.add_constr(mip.LinExpr(members, task.coefficient[span], -bound, sense))
    status = model.optimize(max_nodes=task.nodes)
    if status in (mip.OptimizationStatus.OPTIMAL, mip.OptimizationStatus.FEASIBLE):
        return False, [each.x for each in variables]
    return status == mip.OptimizationStatus.INFEASIBLE, None


def _end_with(parent: int) -> None:
    # CBC releases the interpreter's lock while it works, so this thread runs even if CBC hangs.
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def serve(descriptor: int, parent: int) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    connection = Connection(descriptor)
    while True:
        task = Task(*connection.recv())
        try:
            connection.send(solve(task))
        except Exception as error:
            connection.send(f"{type(error).__name__}: {error}")


if __name__ == "__main__":
    serve(*map(int, sys.argv[1:]))
