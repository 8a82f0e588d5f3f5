"""Local random effects: parameters that an engine may sum out together with the trajectory.

A year's weather is read in one year only, and a site's quality at one site only. Given the
parameters that their prior reads, such effects are independent, so each is just one more part of
the hidden state where it is read. They are found from the tape, and need no declaration.

A *stage* is one independent component at one time: `component * (T + 1) + t`. A step belongs to the
time at which it ends.
"""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, allocating_kernel
from abmda._model import distributions as laws
from abmda._model.vectors import Element, is_share
from abmda._problem.arrays import Tape
from abmda._problem.hierarchy import Conditional, Hierarchy
from abmda._problem.priors import conditionals, priors_of
from abmda._problem.problem import Problem
from abmda._problem.ragged import spread
from abmda._problem.simulation import draw_theta
from abmda._problem.sums import owners, starts
from abmda._problem.tape import calculate, parameters_read
from abmda._tracing.instructions import Op

_FEWEST = 6  # elements of a vector. Fewer are as easily moved with the rest of θ
_MOST_AT_ONCE = 2  # of one vector's, in a stage. More would be a search among many dimensions
# Those that numpy can draw many of in one call.
_FAMILIES = (
    *(laws.Normal, laws.HalfNormal, laws.LogNormal, laws.Exponential),
    *(laws.Gamma, laws.Beta, laws.Uniform),
)


class LocalEffects:
    """Those of a problem, given its components. There may be none."""

    def __init__(self, problem: Problem, component: Ints, due: Ints) -> None:
        """`component` is each state's, and `due` the stage that scores each observation factor."""
        self._problem, size = problem, len(problem.parameters)
        vectors = _candidates(problem)
        self._reads = _Reads(problem, np.isin(np.arange(size), [i for x in vectors for i in x]))
        first, last = (
            _spans(problem, self._reads, component, due) if vectors else np.zeros((2, size), int)
        )
        times = problem.steps + 1
        chosen = [i for x in vectors if _are_local(first[x], last[x], times) for i in x]
        # The moves of θ need something to move.
        self.places: Ints = np.array(chosen[len(chosen) == size :], np.int64)
        self.others: Ints = np.setdiff1d(np.arange(size), self.places)
        self.first, self.last = first[self.places], last[self.places]  # stages
        self._alike = _alike(problem, self.places.tolist())

    def readers(self) -> tuple[Ints, Ints, Ints]:
        """The programs and the kinds that read an effect, and the stage of each check, or -1."""
        reads, size = self._reads, len(self._problem.parameters)
        is_effect, stage = np.zeros(size, bool), np.zeros(size, np.int64)
        is_effect[self.places], stage[self.places] = True, self.first
        programs, kinds = (owners(x[0])[is_effect[x[1]]] for x in (reads.of_program, reads.of_kind))
        checks = self._problem.tape.checks
        check, item = spread(reads.of_program[0], checks)
        read, at = reads.of_program[1][item], np.full(len(checks), -1)
        np.maximum.at(at, check[is_effect[read]], stage[read[is_effect[read]]])
        return programs, kinds, at

    def whole(self, others: Floats, effects: Floats | float) -> Floats:
        """θ from its two parts."""
        theta = np.zeros(len(self._problem.parameters))
        theta[self.others], theta[self.places] = others, effects
        return theta

    def draw(self, theta: Floats, rng: np.random.Generator, drawn: Floats) -> None:
        """Fill `drawn` [effect, draw] from their priors. One that is not allowed is NaN."""
        for rows in self._alike:
            _, prior, low, high = self._problem.parameters[self.places[rows[0]]]
            try:
                law: Any = prior.given(theta) if isinstance(prior, Conditional) else prior
                found = _sample(law, rng, (len(rows), drawn.shape[1]))
            except (InputError, ArithmeticError, ValueError):
                drawn[rows] = math.nan
                continue
            # A very vague prior's draw may round to the end of its support.
            least, most = law.support()
            found = found.clip(
                max(np.nextafter(least, most), least + 1e-300), np.nextafter(most, least)
            )
            drawn[rows] = np.where((low < found) & (found < high), found, math.nan)

    def problem_of_others(self) -> Problem:
        """For the prior of the other parameters. Its tape can check them, and do nothing else."""
        problem, number = self._problem, np.zeros(len(self._problem.parameters), np.int64)
        number[self.others] = np.arange(len(self.others))

        def renumbered(tape: Tape, **changes: Any) -> Tape:
            code, is_read = tape.code.copy(), tape.code[:, 0] == Op.PARAMETER
            code[is_read, 2] = number[code[is_read, 2]]
            return tape._replace(code=code, **changes)

        tape, children, natural, edges = priors_of(problem).hierarchy
        kept = np.isin(children, self.others)
        tape = renumbered(tape, entry=tape.entry[kept], first_constant=tape.first_constant[kept])
        hierarchy = Hierarchy(tape, number[children[kept]], natural[kept], edges[kept])
        parameters = [problem.parameters[i] for i in self.others]
        for k, prior in enumerate(each.prior for each in parameters):
            if isinstance(prior, Conditional):
                free = {name: int(number[i]) for name, i in prior.free.items()}
                parents = tuple(number[list(prior.parents)].tolist())
                moved = replace(prior, parents=parents, hierarchy=hierarchy, free=free)
                parameters[k] = parameters[k]._replace(prior=moved)
        dynamics, births = problem.dynamics, problem.births
        return replace(
            problem,
            parameters=tuple(parameters),
            tape=renumbered(problem.tape, checks=problem.tape.checks[self.readers()[2] < 0]),
            dynamics=dynamics._replace(reads_parameters=np.zeros_like(dynamics.reads_parameters)),
            births=births._replace(reads_parameters=np.zeros_like(births.reads_parameters)),
        )


def _candidates(problem: Problem) -> list[list[int]]:
    """The vectors that no prior reads, and that only timesteps, births and plain terms do."""
    vectors: dict[str, list[int]] = defaultdict(list)
    for i, (name, *_) in enumerate(problem.parameters):
        if isinstance(name, Element) and not is_share(name):
            vectors[name.layout.name].append(i)
    if (
        problem.traits
        or problem.simulator
        or not (found := [x for x in vectors.values() if len(x) >= _FEWEST])
    ):
        return []
    tape, chances = problem.tape, problem.injections.member_kind
    others = np.append(problem.joint.program, problem.kinds.program[chances[chances >= 0]])
    weights = tape.code[tape.weights.formula.min(initial=len(tape.code)) :]
    barred = {
        *parameters_read(tape, others).tolist(),
        *weights[weights[:, 0] == Op.PARAMETER, 2].tolist(),
    }
    barred.update(j for _, prior in conditionals(problem.parameters) for j in prior.parents)
    theta = draw_theta(problem, np.random.default_rng(0))

    def can_be_drawn(i: int) -> bool:
        prior = problem.parameters[i].prior
        return type(prior.given(theta) if isinstance(prior, Conditional) else prior) in _FAMILIES

    return [x for x in found if barred.isdisjoint(x) and all(map(can_be_drawn, x))]


class _Reads:
    """Ragged lists of the `wanted` parameters that each program, and each kind, may read."""

    def __init__(self, problem: Problem, wanted: np.ndarray) -> None:
        tape, kinds = problem.tape, problem.kinds
        inputs = np.column_stack([np.full(len(kinds.program), math.nan), kinds.data])
        programs = np.arange(len(tape.entry), dtype=np.int32)
        self.of_program = _reads(tape, programs, np.zeros((len(programs), 0)), wanted)
        self.of_kind = _reads(tape, kinds.program, inputs, wanted)


def _reads(tape: Tape, programs: Ints, inputs: Floats, wanted: np.ndarray) -> tuple[Ints, Ints]:
    found = np.zeros((0, 2), np.int64)
    if wanted.any():
        found = np.unique(np.reshape(_follow(tape, programs, inputs, wanted), (-1, 2)), axis=0)
    return starts(np.bincount(found[:, 0], minlength=len(programs))), found[:, 1]


@allocating_kernel
def _follow(tape: Tape, programs: Ints, inputs: Floats, wanted: np.ndarray) -> Ints:
    """Pairs (row, parameter), end to end. Each row runs a program with the inputs that are known.

    What is not known is NaN, and a jump on it goes both ways. Jumps only go forwards.
    """
    code, found, used = tape.code, np.zeros(64, np.int64), 0
    known, reached = np.zeros(tape.registers), np.full(len(code) + 1, -1)
    for row in range(len(programs)):
        at, base = np.int64(tape.entry[programs[row]]), tape.first_constant[programs[row]]
        reached[at] = row
        while code[at, 0] != Op.STOP:
            op, target, first, second = code[at, 0], code[at, 1], code[at, 2], code[at, 3]
            at += 1
            if reached[at - 1] != row:
                continue
            if op == Op.JUMP or op == Op.JUMP_UNLESS_LESS:
                if op == Op.JUMP or not known[first] < known[second]:
                    reached[target] = row
                if op == Op.JUMP or known[first] >= known[second]:
                    continue
            elif op == Op.CONSTANT:
                known[target] = tape.constants[base + first]
            elif op == Op.INPUT and first < inputs.shape[1] and first >= 0:
                known[target] = inputs[row, first]
            elif op >= Op.ADD and not math.isnan(known[first] + known[second]):
                known[target] = calculate(op, known[first], known[second])
            elif op != Op.ADD_OUTPUT and op != Op.LOG_ADD_OUTPUT:
                known[target] = math.nan
            if op == Op.PARAMETER and wanted[first]:
                if used == len(found):
                    found = np.concatenate((found, found))
                found[used], found[used + 1], used = row, first, used + 2
            reached[at] = row
    return found[:used]


def _spans(problem: Problem, reads: _Reads, component: Ints, due: Ints) -> tuple[Ints, Ints]:
    """The first and the last stage that reads each parameter. Both are -1 if none does."""
    times, births, injections = problem.steps + 1, problem.births, problem.injections
    stepped = component * times + np.arange(1, times)[:, None]  # [T, S]
    t, state = np.divmod(problem.sites[injections.sums.member_start[:-1]], problem.states)
    is_born = births.program >= 0
    first, last = (
        np.full(len(problem.parameters), np.iinfo(np.int64).max),
        np.full(len(problem.parameters), -1),
    )
    for (start, read), readers, stages in (
        (reads.of_program, problem.dynamics.program.ravel(), stepped.ravel()),
        (reads.of_program, births.program[is_born], stepped[:, births.heir][is_born]),
        (reads.of_kind, injections.term_kind, component[state] * times + t),
        (
            reads.of_kind,
            problem.observations.term_kind,
            due[owners(problem.observations.term_start)],
        ),
    ):
        reader, item = spread(start, readers)
        np.minimum.at(first, read[item], stages[reader])
        np.maximum.at(last, read[item], stages[reader])
    first = np.minimum(first, last)
    # A check of θ is made once all that it reads have been drawn, and they must still be there.
    check, item = spread(reads.of_program[0], problem.tape.checks)
    read, at = reads.of_program[1][item], np.zeros(len(problem.tape.checks), np.int64)
    first[read[first[read] < 0]] = 0
    np.maximum.at(at, check, first[read])
    np.maximum.at(last, read, at[check])
    return first, last


def _are_local(first: Ints, last: Ints, times: int) -> bool:
    is_read = first >= 0
    first, last = np.sort(first[is_read]), last[is_read][np.argsort(first[is_read])]
    at_once = np.arange(1, len(first) + 1) - np.searchsorted(np.sort(last), first)
    return bool((first // times == last // times).all() and at_once.max(initial=0) <= _MOST_AT_ONCE)


def _alike(problem: Problem, places: list[int]) -> list[list[int]]:
    """The effects, by their order in `places`, in sets that share a prior and bounds."""
    tape, children, *_ = priors_of(problem).hierarchy
    ends = dict(
        zip(children.tolist(), zip(tape.entry, [*tape.entry[1:], None], strict=False), strict=True)
    )
    found: dict[Any, list[int]] = defaultdict(list)
    for row, i in enumerate(places):
        _, prior, *bounds = problem.parameters[i]
        key: Any = prior
        if isinstance(prior, Conditional):  # the code of its density, wherever that lies
            code = tape.code[slice(*ends[i])].copy()
            code[np.isin(code[:, 0], (Op.JUMP, Op.JUMP_UNLESS_LESS)), 1] -= ends[i][0]
            code[(code[:, 0] == Op.PARAMETER) & (code[:, 2] == i), 2] = -1
            key = code.tobytes()
        found[repr(key), *bounds].append(row)
    return list(found.values())


class _ManyAtOnce:
    """Stands for a generator whose every draw is an array."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, int]) -> None:
        self._rng, self._shape = rng, shape

    def __getattr__(self, name: str) -> Any:
        return lambda *arguments: getattr(self._rng, name)(*arguments, size=self._shape)


def _sample(law: Any, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    if type(law) in _FAMILIES:
        return law.sample(_ManyAtOnce(rng, shape))
    # A prior that is a function may give another family for some values of its parents.
    return np.reshape([law.sample(rng) for _ in range(math.prod(shape))], shape)
