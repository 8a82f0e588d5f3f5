"""A problem's size and the supports derived for it, in the model's own names."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from abmda._jit import Ints
from abmda._model.axes import Axes, Label
from abmda._model.entries import Entry
from abmda._polyhedron.reachability import reach
from abmda._problem.arrays import UNBOUNDED, Factors
from abmda._problem.problem import Problem
from abmda._problem.readings import reading_terms
from abmda._results.text import counted, listed
from abmda._tracing.inequality import Inequality

_MOST_GROUPS = 12
_MOST_PLACES = 8
_MOST_KINDS = 3


def outline(problem: Problem) -> Iterator[str]:
    axes, events = problem.axes, reach(problem).events
    shape = ", ".join(f"{name}: {len(labels):,}" for name, labels in axes.labels.items())
    yield "Size"
    if problem.simulator:
        yield from _of_a_simulator(problem, shape)
        return
    yield f"  {counted(problem.steps, 'step')}" + ", Fermionic" * problem.fermionic
    yield f"  {counted(problem.states, 'state')} ({shape}), {counted(problem.acts, 'action')}"
    yield f"  {counted(events.size, 'event')}, {np.count_nonzero(events):,} within reach"
    yield f"  {counted(len(reading_terms(problem)), 'observation')}"
    yield f"  {counted(len(problem.parameters), 'free parameter')}"
    yield ""
    if problem.steps:
        yield "Supports of the actions"
        yield from _actions(problem)
    if problem.steps and problem.has_births:
        yield "Supports of the births"
        yield from _births(problem)
    for title, factors, entries in (
        ("injections", problem.injections, problem.injection_entries),
        ("observations", problem.observations, problem.observation_entries),
    ):
        if len(factors.low):
            yield f"Supports of the {title}"
            yield from _factors(problem, factors, entries)
    if traits := problem.traits:
        yield "Supports of the traits"
        for name, *ends, whole in zip(
            axes.traits, traits.low, traits.high, traits.is_whole, strict=True
        ):
            yield f"  {ends[0]:.6g} <= {name} <= {ends[1]:.6g}, {'whole' if whole else 'real'}"
    if problem.parameters:
        yield "Supports of the parameters"
        yield from (
            f"  {low:.6g} <= {name} <= {high:.6g}" for name, _, low, high in problem.parameters
        )


def _of_a_simulator(problem: Problem, shape: str) -> Iterator[str]:
    runner, kind = problem.simulator, "real numbers" if problem.is_real else "counts"
    assert runner
    yield f"  {counted(problem.steps, 'step')} of a simulator, which measures {kind} ({shape})"
    yield f"  {runner.speed(problem.steps)}"
    yield f"  {counted(len(reading_terms(problem)), 'observation')}"
    yield f"  {counted(len(problem.parameters), 'free parameter')}"


def _actions(problem: Problem) -> Iterator[str]:
    """One example of each group of cells whose actions have the same supports."""
    axes, dynamics = problem.axes, problem.dynamics
    groups = defaultdict(list)
    for program, supports in enumerate(problem.supports):
        groups[supports, dynamics.possible[program].tobytes()].append(program)
    for programs in list(groups.values())[:_MOST_GROUPS]:
        member = np.isin(dynamics.program, programs)
        state = int(member.any(axis=0).argmax())
        times, others = np.flatnonzero(member[:, state]), int(member.any(axis=0).sum()) - 1
        when = (
            "" if len(times) == problem.steps else f" at t={_labels(range(problem.steps), times)}"
        )
        alike = f", and {counted(others, 'state')} like it" if others else ""
        yield f"  {axes.describe(state)}{when}{alike}"
        by_condition = defaultdict(list)
        for action, name in enumerate(axes.actions[: axes.acts]):
            slots = dynamics.slot_feature[dynamics.slot_start[state] :]
            needs = [
                _inequality(problem, slots, state, x) for x in problem.supports[programs[0]][action]
            ]
            text = f"only if {' and '.join(filter(None, needs))}" if any(needs) else "no condition"
            by_condition[text if dynamics.possible[programs[0], action] else "never"].append(name)
        yield from (f"    {listed(names, 12)}: {text}" for text, names in by_condition.items())
    if len(groups) > _MOST_GROUPS:
        yield f"  and {len(groups) - _MOST_GROUPS:,} more kinds of state"


def _births(problem: Problem) -> Iterator[str]:
    """The first few broods, each at the first time when it can be born."""
    axes, births = problem.axes, problem.births
    for brood, programs in enumerate(births.program.T[:_MOST_GROUPS]):
        slots, t = births.slot_feature[births.slot_start[brood] :], int(np.argmax(programs >= 0))
        needs = (_inequality(problem, slots, -1, x) for x in problem.birth_supports[programs[t]])
        when = f" at t={t}" * bool((programs != programs[t]).any())
        yield (
            f"  {axes.actions[births.column[brood]]}, of {axes.describe(births.heir[brood])}{when}"
            f": only if {' and '.join(dict.fromkeys(filter(None, needs)))}"
        )
    if len(births.heir) > _MOST_GROUPS:
        yield f"  and {len(births.heir) - _MOST_GROUPS:,} more kinds of young"


def _inequality(problem: Problem, slots: Ints, state: int, inequality: Inequality) -> str:
    """Empty if the agent's own presence is enough to meet it."""
    dynamics, (coefficients, bound) = problem.dynamics, inequality
    sides: tuple[list[str], list[str]] = [], []
    alone = 0
    for slot in np.flatnonzero(coefficients):
        feature = slots[slot]
        span = slice(*dynamics.feature_start[feature : feature + 2])
        weights = dynamics.feature_weight[span].astype(np.int64) * coefficients[slot]
        alone += weights[dynamics.feature_state[span] == state].sum()
        for weight in np.unique(weights).tolist():
            count = _count(problem.axes, dynamics.feature_state[span][weights == weight])
            sides[weight < 0].append(count if abs(weight) == 1 else f"{abs(weight)} * {count}")
    smaller, larger = (" + ".join(side) for side in sides)
    if not smaller:
        return f"{larger} >= {-bound}" if alone > bound else ""
    if not larger:
        return f"{smaller} <= {bound}" if bound else f"{smaller} == 0"
    return f"{smaller} <= {larger}" + (f" {'+-'[bound < 0]} {abs(bound)}" if bound else "")


def _count(axes: Axes, states: Ints) -> str:
    """The states as `world.count` would select them: by labels, and by places if need be."""
    positions = dict(zip(axes.names, np.unravel_index(states, axes.shape), strict=True))
    used = {name: np.unique(each) for name, each in positions.items()}
    is_box = math.prod(map(len, used.values())) == len(states)
    tied = [] if is_box else [name for name in axes.names if len(used[name]) > 1]
    parts = [
        f"{name}={_labels(labels, used[name])}"
        for name, labels in axes.labels.items()
        if name not in tied and len(used[name]) < len(labels)
    ]
    if tied:
        places = zip(
            *([axes.labels[name][i] for i in positions[name]] for name in tied), strict=True
        )
        written = [f"({', '.join(map(str, place))})" for place in places]
        parts.append(f"({', '.join(tied)}) in {listed(written, _MOST_PLACES)}")
    return f"count({', '.join(parts)})"


def _labels(labels: Sequence[Label], positions: Ints) -> str:
    first, last = labels[positions[0]], labels[positions[-1]]
    if len(positions) == 1:
        return str(first)
    if positions[-1] - positions[0] == len(positions) - 1:
        return f"{first}..{last}"
    return f"[{listed([str(labels[i]) for i in positions], _MOST_PLACES)}]"


def _factors(problem: Problem, factors: Factors, entries: Sequence[Entry]) -> Iterator[str]:
    """For each entry, the first few distinct bounds on its count n."""
    bounds = np.column_stack([problem.kinds.low, problem.kinds.high])[factors.term_kind]
    for index, entry in enumerate(entries):
        terms = np.flatnonzero(factors.term_entry == index)
        distinct, first = np.unique(bounds[terms], axis=0, return_index=True)
        examples = []
        for (low, high), term in zip(distinct.tolist(), terms[first], strict=True):
            allowed = f"n >= {low}" if high == UNBOUNDED else f"{low} <= n <= {high}"
            allowed = "no n" if low > high else f"n == {low}" if low == high else allowed
            if entry.readings is not None:
                allowed = f"{entry.shown(factors.term_row[term])} allows {allowed}"
            if entry.split:
                allowed += f" of one {' and '.join(entry.split.axes)}"
            examples.append(allowed)
        if examples:
            yield f"  {entry.name} ({entry.source}): {listed(examples, _MOST_KINDS)}"
