"""The programs of traits: put on the tape, taken off it for what knows only counts, described."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.assembler import Assembler
from abmda._problem.parameters import Check
from abmda._problem.problem import Problem
from abmda._problem.tables import count_features
from abmda._problem.tape import run_program
from abmda._problem.traits import KEPT, Heredity, Law, Traits
from abmda._tracing.instructions import Op
from abmda._tracing.programs import Paths, variables
from abmda._tracing.timestep import TracedModel


def compile_traits(
    model: TracedModel, assembler: Assembler, statistics: Sequence[str], sums: Mapping[str, str]
) -> Traits | None:
    """`sums` names the trait that some of the `statistics` add up."""
    if model.traits is None:
        return None
    names = list(model.tracer.axes.traits)
    read = {p: kin.paths for kin, programs in model.kin for p in programs}
    known: dict[object, int] = {}

    def program_of(paths: Paths | None) -> int:
        if paths is None:
            return KEPT
        if (key := tuple((path.forks, path.outputs) for path in paths)) not in known:
            known[key] = assembler.add(assembler.code(paths), ())
            read[known[key]] = paths
        return known[key]

    rule = np.fromiter(map(program_of, model.traits.effects.rules()), np.int32)
    reads, by_paths = np.zeros((max(read) + 1, len(names)), bool), {}
    for program, paths in read.items():
        if id(paths) not in by_paths:
            by_paths[id(paths)] = [k for k in variables(paths, Op.INPUT) if k < 0]
        reads[program, by_paths[id(paths)]] = True
    shortcuts = np.full((len(reads), 3), -1.0)
    for program in known.values():
        shortcuts[program] = _shortcut(read[program], len(names))
    laws = tuple(
        Law(
            each.trait,
            each.state,
            assembler.add_term(each.density) if each.density else -1,
            *each.domain,
            bool(variables(each.density, Op.PARAMETER)),
        )
        for each in model.traits.starts
    )
    low, high, whole = map(np.array, zip(*model.tracer.trait_domains, strict=True))
    summed = np.array([names.index(sums[x]) if x in sums else -1 for x in statistics], np.int64)
    heredity = Heredity(reads, rule.reshape(-1, len(names)))
    return Traits(heredity, shortcuts, laws, model.traits.start_of, whole, low, high, summed)


def _shortcut(paths: Paths, traits: int) -> tuple[float, float, float]:
    """Only of one operation, so that it rounds as the tape does."""
    node = paths[0].outputs[0][1]
    if len(paths) == 1 and node.op is Op.CONSTANT and math.isfinite(node.value):
        return 0, 0, node.value
    if (
        len(paths) == 1
        and len(node.args) == 2
        and {arg.op for arg in node.args} == {Op.INPUT, Op.CONSTANT}
    ):
        is_first = node.args[0].op is Op.INPUT
        trait, number = (arg.value for arg in node.args[:: 1 if is_first else -1])
        if not math.isfinite(number):
            return -1, 0, 0
        if node.op is Op.ADD or (node.op is Op.SUBTRACT and is_first):
            return traits + trait, 1, number if node.op is Op.ADD else -number
        if node.op is Op.MULTIPLY:
            return traits + trait, number, 0
        if node.op is Op.DIVIDE and is_first and math.frexp(number)[0] == 0.5:
            return traits + trait, 1 / number, 0
    return -1, 0, 0


def start_densities(model: TracedModel) -> list[Paths]:
    return [each.density for each in model.traits.starts] if model.traits else []


def start_checks(model: TracedModel) -> list[Check]:
    """θ is allowed only where it keeps the arguments of the starts' laws valid."""
    validities = [each.validity for each in model.traits.starts] if model.traits else []
    return [Check(paths, np.zeros((1, 0))) for paths in validities if len(paths) > 1]


def without_traits(problem: Problem) -> Problem:
    """A problem of counts alone, which allows every trajectory that this one does.

    In it, a timestep that reads a trait takes each action that it ever can with equal chance.
    """
    if problem.traits is None:
        return problem
    tape, possible = problem.tape, problem.dynamics.possible
    changed = np.flatnonzero(problem.traits.heredity.reads[: len(possible)].any(axis=1))
    code = [
        row
        for a in range(problem.actions)
        for row in ([Op.CONSTANT, 0, a, 0], [Op.ADD_OUTPUT, a, 0, 0])
    ]
    shares = possible[changed] / possible[changed].sum(axis=1, keepdims=True).clip(1)
    entry, first_constant = tape.entry.copy(), tape.first_constant.copy()
    entry[changed] = len(tape.code)
    first_constant[changed] = len(tape.constants) + problem.actions * np.arange(len(changed))
    tape = tape._replace(
        code=np.vstack([tape.code, np.array([*code, [Op.STOP, 0, 0, 0]], np.int32)]),
        constants=np.append(tape.constants, shares),
        entry=entry,
        first_constant=first_constant,
    )
    return replace(problem, tape=tape, traits=None)


def agent_probabilities(problem: Problem, cell: int, inputs: Floats, theta: Floats) -> Floats:
    """What the timestep returns, valid or not, from inputs that end with the traits."""
    tape, outputs = problem.tape, np.zeros(problem.actions)
    program = int(problem.dynamics.program.ravel()[cell])
    run_program(tape, program, np.array(inputs), np.array(theta), np.zeros(tape.registers), outputs)
    return outputs


def inputs_of(problem: Problem, state: int, occupancy: Ints, traits: Sequence[float]) -> Floats:
    """What the timestep reads, from one time's `occupancy` [S]."""
    dynamics, features = problem.dynamics, np.zeros(problem.features, np.int32)
    count_features(dynamics, np.ascontiguousarray(occupancy, np.int32), features)
    slots = dynamics.slot_feature[dynamics.slot_start[state] : dynamics.slot_start[state + 1]]
    return np.append(features[slots], traits)


def describe_agent(problem: Problem, state: int, inputs: Floats) -> str:
    axes = problem.axes
    traits = f", {axes.describe_traits(inputs[-len(axes.traits) :])}" if axes.traits else ""
    return axes.describe(state) + traits


def describe_invalid(problem: Problem, cell: int, inputs: Floats, theta: Floats) -> str:
    """The warning that an agent's invalid probabilities cut the posterior off."""
    t, state = divmod(cell, problem.states)
    found = zip(
        problem.axes.actions, agent_probabilities(problem, cell, inputs, theta), strict=True
    )
    free = zip(problem.parameters, theta, strict=True)
    given = ", ".join(f"{each.name} = {value:.4g}" for each, value in free)
    return (
        f"the timestep's probabilities are not valid at t = {t} for an agent with "
        f"{describe_agent(problem, state, inputs)}{f', given {given}' * bool(given)} "
        f"({', '.join(f'{action} {p:.4g}' for action, p in found)}). Such trajectories were given "
        "probability zero, so the posterior is cut off there: bound the probabilities, as in "
        "min(1, ...), and keep the traits finite"
    )
