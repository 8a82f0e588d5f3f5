"""The process in which python-mip runs CBC, which may hang, overrun its limits or crash.

It is run as a script and imports nothing of abmda's, so that it starts quickly.

CBC works to fixed tolerances, and with numbers of a million or so it calls feasible programs
infeasible. So long before that, its word is a proof only if SciPy's solver, HiGHS, agrees. HiGHS
has tolerances too, so no proof rests on a multiplier of a million: it must hold without those.
"""

import math
import os
import sys
import threading
import time
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import mip

_TINY = 100  # variables: few enough to find the cheapest solution, which a dive may miss by far
_DIVE_ROUNDS = 300
_FRACTION = 1e-7
_LARGE = 1e4  # from which a number in a program calls for a second solver
_HUGE = 1e6  # a multiplier with which neither is believed
_HIGHS_INFEASIBLE = 2
_SOLVED = (mip.OptimizationStatus.OPTIMAL, mip.OptimizationStatus.FEASIBLE)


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
    nodes: int  # the limit on branch and bound; 0 asks only for a solution in real numbers


def solve(task: Task) -> tuple[bool, list[float] | None]:
    """Whether the program is proved infeasible, and a cheap solution if one was found."""
    model = _model(task)
    if task.nodes and len(task.low) <= _TINY:
        status = model.optimize(max_nodes=task.nodes)
    else:
        status = model.optimize(relax=True)
        if status in _SOLVED and task.nodes and not _dive(model):
            model = _model(task)
            status = model.optimize(max_nodes=task.nodes, max_solutions=1)
    if status in _SOLVED:
        return False, [each.x for each in model.vars]
    if status != mip.OptimizationStatus.INFEASIBLE:
        return False, None
    numbers = (*task.coefficient, *task.low, *task.high, *task.lower, *task.upper)
    if all(abs(each) < _LARGE or math.isinf(each) for each in numbers):
        return True, None
    infeasible, solution = _solve_by_highs(task)
    if infeasible and max(map(abs, task.coefficient), default=0) >= _HUGE:
        return solve(_without_huge_multipliers(task))[0], None
    return infeasible, solution


def _without_huge_multipliers(task: Task) -> Task:
    """A relaxation, in which each such term takes any value that its variable's bounds allow."""
    coefficient, lower, upper = list(task.coefficient), list(task.lower), list(task.upper)
    for row in range(len(lower)):
        for i in range(task.row_start[row], task.row_start[row + 1]):
            if abs(a := coefficient[i]) >= _HUGE:
                ends = a * task.low[task.variable[i]], a * task.high[task.variable[i]]
                coefficient[i] = 0.0
                lower[row] -= max(ends)
                upper[row] -= min(ends)
    return task._replace(coefficient=coefficient, lower=lower, upper=upper)


def _solve_by_highs(task: Task) -> tuple[bool, list[float] | None]:
    from scipy import optimize, sparse

    shape = len(task.lower), len(task.low)
    matrix = sparse.csr_array((task.coefficient, task.variable, task.row_start), shape)
    found = optimize.milp(
        task.cost,
        integrality=task.integer if task.nodes else None,
        bounds=optimize.Bounds(task.low, task.high),
        constraints=optimize.LinearConstraint(matrix, task.lower, task.upper),
        options={"node_limit": max(task.nodes, 1), "mip_rel_gap": 0.5},
    )
    if found.x is not None:
        return False, found.x.tolist()
    return found.status == _HIGHS_INFEASIBLE, None


def _model(task: Task) -> Any:
    model = mip.Model(solver_name=mip.CBC)
    model.verbose, model.threads, model.integer_tol = 0, 1, _FRACTION
    model.cut_passes = 0  # one pass can take half a minute, which no limit on nodes counts
    variables = [
        model.add_var(lb=low, ub=high, obj=cost, var_type=mip.INTEGER if whole else mip.CONTINUOUS)
        for low, high, cost, whole in zip(task.low, task.high, task.cost, task.integer, strict=True)
    ]
    for row, (lower, upper) in enumerate(zip(task.lower, task.upper, strict=True)):
        span = slice(task.row_start[row], task.row_start[row + 1])
        members = [variables[i] for i in task.variable[span]]
        for sense, bound in [("=", lower)] if lower == upper else [(">", lower), ("<", upper)]:
            if math.isfinite(bound):
                model.add_constr(mip.LinExpr(members, task.coefficient[span], -bound, sense))
    return model


def _dive(model: Any) -> bool:
    """Round up the variables that are nearest to it and solve again, until all are whole.

    Agents flow much as in a network, so this is many times quicker than CBC's own heuristics.
    """
    whole = [each for each in model.vars if each.var_type != mip.CONTINUOUS]
    for _ in range(_DIVE_ROUNDS):
        chosen = [(v, x) for v in whole if _FRACTION < (x := v.x) % 1 < 1 - _FRACTION]
        if not chosen:
            return True
        chosen.sort(key=lambda pair: -(pair[1] % 1))
        if not _round_up(model, chosen[: math.ceil(len(chosen) / 10)]):
            return False
    return False


def _round_up(model: Any, chosen: list[tuple[Any, float]]) -> bool:
    """Any that cannot go up are found by halving, and go down. False if one can do neither."""
    before = [variable.lb for variable, _ in chosen]
    for variable, x in chosen:
        variable.lb = math.ceil(x)
    if model.optimize(relax=True) in _SOLVED:
        return True
    for (variable, _), low in zip(chosen, before, strict=True):
        variable.lb = low
    if half := len(chosen) // 2:
        return _round_up(model, chosen[:half]) and _round_up(model, chosen[half:])
    variable, x = chosen[0]
    variable.ub = math.floor(x)
    return model.optimize(relax=True) in _SOLVED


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
