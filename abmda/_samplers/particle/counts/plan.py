"""What the filter does at each *stage*, which is one independent component at one time."""

from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Ints
from abmda._problem.arrays import Sums, Tape
from abmda._problem.effects import LocalEffects
from abmda._problem.graphs import label_components
from abmda._problem.problem import Problem
from abmda._problem.ragged import ranges
from abmda._problem.sums import owners, starts
from abmda._tracing.instructions import Op


class ByStage(NamedTuple):
    """Stage i has the items `item[start[i]:start[i + 1]]`, in ascending order."""

    start: Ints
    item: Ints
    factor: Ints  # that each item belongs to


class Inputs(NamedTuple):
    """The timesteps, rewritten to read each weighted sum as one more input, after the slots."""

    tape: Tape
    code: Ints  # [program]: which of the distinct pieces of code it runs
    slot_start: Ints  # [code + 1]: the slots that it reads directly
    slot: Ints
    sum_start: Ints  # [code + 1]: the constants that say which its weighted sums are
    sum_constant: Ints


class EffectPlan(NamedTuple):
    """Where the local random effects are read."""

    live: ByStage  # effects, each with its place in θ as its `factor`
    checks: ByStage  # the programs that say whether θ is valid, of those that read an effect
    last: Ints  # [effect]: the last stage at which it is live
    in_program: Flags  # [program]: may it read one?
    in_kind: Flags
    in_reading: Flags  # [observation factor]


class FilterPlan(NamedTuple):
    """Stage `component * (T + 1) + t` takes the step to time t, and then the arrivals at t."""

    state_start: Ints  # [component + 1]
    state: Ints
    row: Ints  # [state]: its place within its component
    sites: ByStage  # places in `Trajectory.injected`
    cells: ByStage  # states whose agents an observed sum counts
    events: ByStage  # likewise, `state * A + action`
    due: ByStage  # observation factors that are complete
    joint_due: ByStage  # joint readings that are complete
    # A *register* is a row that holds a running total for as long as it is needed.
    sum_register: Ints  # [observation factor]: its sum so far
    injection_register: Ints  # [injection factor]: the agents that it has yet to place
    registers: int
    most_results: int  # of one action
    inputs: Inputs
    broods: ByStage  # by component, not by stage
    effects: EffectPlan


def plan_of(problem: Problem, *, is_whole: bool = False) -> tuple[FilterPlan, LocalEffects]:
    """If `is_whole`, all the states are one component."""
    states, times = problem.states, problem.steps + 1
    observed, injected, joint = problem.observations.sums, problem.injections.sums, problem.joint
    component = np.zeros(states, np.int64) if is_whole else _components(problem)
    stages = (int(component.max()) + 1) * times

    def stages_of(sums: Sums) -> Ints:
        t, state = np.divmod(_cells(problem, sums), states)
        return component[state] * times + t + sums.of_events[owners(sums.member_start)]

    def by_stage(stage: Ints, item: Ints, factor: Ints) -> ByStage:
        order = np.lexsort((item, stage))
        columns = (each[order].astype(np.int64) for each in (item, factor))
        return ByStage(starts(np.bincount(stage, minlength=stages)), *columns)

    counted, placed = stages_of(observed), stages_of(injected)
    first, due = _spans(observed, counted)
    reading, factor = owners(joint.input_start), joint.input_factor
    reading, factor = reading[factor >= 0], factor[factor >= 0]
    joint_due = np.zeros(len(joint.program), np.int64)
    np.maximum.at(joint_due, reading, due[factor])
    np.maximum.at(due, factor, joint_due[reading])
    register = _registers(
        *map(np.concatenate, zip((first, due), _spans(injected, placed), strict=True))
    )

    owner, factors, readings = (
        owners(observed.member_start),
        np.arange(len(due)),
        np.arange(len(joint_due)),
    )
    is_event, member = observed.of_events[owner], observed.member
    order, state_start = np.argsort(component, kind="stable"), starts(np.bincount(component))
    effects, broods = LocalEffects(problem, component, due), np.arange(len(problem.births.heir))
    programs, kinds, checked = effects.readers()
    start, live = ranges(effects.first.clip(0), effects.last + 1)
    in_kind, checks = (
        np.isin(np.arange(len(problem.kinds.low)), kinds),
        problem.tape.checks[checked >= 0],
    )
    terms = in_kind[problem.observations.term_kind]
    plan = FilterPlan(
        state_start=state_start,
        state=order,
        row=np.argsort(order) - state_start[component],
        sites=by_stage(placed, np.arange(len(placed)), owners(injected.member_start)),
        cells=by_stage(counted[~is_event], member[~is_event] % states, owner[~is_event]),
        events=by_stage(
            counted[is_event], member[is_event] % (states * problem.actions), owner[is_event]
        ),
        due=by_stage(due, factors, factors),
        joint_due=by_stage(joint_due, readings, readings),
        sum_register=register[: len(due)],
        injection_register=register[len(due) :],
        registers=int(register.max(initial=0)) + 1,
        most_results=int(np.diff(problem.dynamics.result_start).max(initial=0)),
        inputs=_inputs(problem),
        broods=by_stage(component[problem.births.heir], broods, broods),
        effects=EffectPlan(
            live=by_stage(live, owners(start), effects.places[owners(start)]),
            checks=by_stage(checked[checked >= 0], checks, checks),
            last=effects.last,
            in_program=np.isin(np.arange(len(problem.tape.entry)), programs),
            in_kind=in_kind,
            in_reading=np.isin(factors, owners(problem.observations.term_start)[terms]),
        ),
    )
    return plan, effects


def _cells(problem: Problem, sums: Sums) -> Ints:
    """The cell of each member of the sums."""
    return sums.member // np.where(sums.of_events[owners(sums.member_start)], problem.actions, 1)


def _spans(sums: Sums, stage: Ints) -> tuple[Ints, Ints]:
    """The first and the last stage of each sum, given those of its members."""
    return stage[sums.member_start[:-1]], stage[sums.member_start[1:] - 1]


def _components(problem: Problem) -> Ints:
    """Each state's component. Actions, births, counts, readings and injections link states."""
    dynamics, states, joint = problem.dynamics, problem.states, problem.joint
    observed, injected = problem.observations.sums, problem.injections.sums
    features, factors, injections, readings, size = np.cumsum(
        [
            states,
            problem.features,
            len(observed.of_events),
            len(injected.of_events),
            len(joint.term),
        ]
    )
    is_input = joint.input_factor >= 0
    links = [
        (owners(dynamics.result_start) // problem.actions, dynamics.result),
        (owners(dynamics.slot_start), features + dynamics.slot_feature),
        (
            problem.births.heir[owners(problem.births.slot_start)],
            features + problem.births.slot_feature,
        ),
        (dynamics.feature_state, features + owners(dynamics.feature_start)),
        (_cells(problem, observed) % states, factors + owners(observed.member_start)),
        (injected.member % states, injections + owners(injected.member_start)),
        (factors + joint.input_factor[is_input], readings + owners(joint.input_start)[is_input]),
    ]
    return np.unique(label_components(int(size), *links)[:states], return_inverse=True)[1]


def _registers(first: Ints, last: Ints) -> Ints:
    """A register for each span of stages. Spans that do not overlap may share one."""
    register, free, count = np.zeros(len(first), np.int64), [], 0
    for event in np.argsort(np.concatenate([2 * first, 2 * last + 1]), kind="stable").tolist():
        if event >= len(first):
            free.append(register[event - len(first)])
        elif free:
            register[event] = free.pop()
        else:
            register[event], count = count, count + 1
    return register


def _inputs(problem: Problem) -> Inputs:
    tape, most_slots = problem.tape, problem.dynamics.most_slots
    entries, code = np.unique(tape.entry[: len(problem.dynamics.possible)], return_inverse=True)
    rewritten, stops = tape.code.copy(), np.flatnonzero(tape.code[:, 0] == Op.STOP)
    slots, sums = [], []
    for entry, stop in zip(entries, stops[np.searchsorted(stops, entries)], strict=True):
        own = rewritten[entry:stop]
        slots.append(np.unique(own[own[:, 0] == Op.INPUT, 2]))
        is_sum = own[:, 0] == Op.WEIGHTED_SUM
        constants, position = np.unique(own[is_sum, 2], return_inverse=True)
        own[is_sum, 0], own[is_sum, 2] = Op.INPUT, most_slots + position
        sums.append(constants)
    lists = (
        array
        for each in (slots, sums)
        for array in (starts(np.array([*map(len, each)])), np.concatenate([[], *each]).astype(int))
    )
    return Inputs(tape._replace(code=rewritten), code.astype(np.int64), *lists)
