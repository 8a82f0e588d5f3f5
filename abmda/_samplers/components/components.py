"""A problem split into its independent components, as arrays."""

from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.graphs import label_components
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts
from abmda._samplers.components.nodes import most_agents, nodes_of

_MOST_STATES = 8


class ComponentLaws(NamedTuple):
    """The distinct timesteps of a component. States are local, and -1 pads. All are int32."""

    program: Ints  # [law, state]
    reads: Ints  # [law, state, slot, state]: the weights of each feature
    results: Ints  # [law, state, action, result]


class Components(NamedTuple):
    state: Ints  # [component, local state]; -1 pads the smaller components
    law: Ints  # [stage]: of the step that leaves it; -1 at the last time
    low: Ints  # [stage]: so many agents are needed, at least
    high: Ints  # [stage]: and no more are possible
    site_start: Ints  # [stage + 1]
    site: Ints
    site_state: Ints
    site_kind: Ints
    term_start: Ints  # [stage + 1]: the terms of the observations
    term_kind: Ints
    term_sum: Ints
    sums: Ints  # [distinct sum, node]: its value


def split(problem: Problem) -> tuple[Components, ComponentLaws]:
    """Raises InputError, with the reason, if the problem has no such form."""
    _check_form(problem)
    component = _label(problem)
    sizes = np.bincount(component)
    if sizes.max() > _MOST_STATES:
        raise refusal(
            f"{sizes.max():,} states depend on each other, and {_MOST_STATES} is its limit"
        )
    order = np.argsort(component, kind="stable")
    local = np.empty(problem.states, np.int64)
    local[order] = np.arange(problem.states) - starts(sizes)[component[order]]
    state = np.full((len(sizes), sizes.max()), -1)
    state[component, local] = np.arange(problem.states)
    times, stages = problem.steps + 1, len(sizes) * (problem.steps + 1)

    def stage_of(cells: Ints) -> Ints:
        return component[cells % problem.states] * times + cells // problem.states

    injections, observations = problem.injections, problem.observations
    site_stage = stage_of(problem.sites)
    site = np.argsort(site_stage, kind="stable")
    start, member = observations.sums.member_start, observations.sums.member
    factor_stage, factor = stage_of(member[start[:-1]]), owners(observations.term_start)
    term = np.argsort(factor_stage[factor], kind="stable")
    selected = np.zeros((len(factor_stage), sizes.max()), np.int64)
    selected[owners(start), local[member % problem.states]] = 1
    distinct, factor_sum = np.unique(selected, axis=0, return_inverse=True)

    laws, law = _laws(problem, state, local)
    low = np.bincount(site_stage, injections.low, stages)
    np.maximum.at(low, factor_stage, observations.low)
    if low.max() > (limit := most_agents(sizes.max())):
        raise refusal(f"a component holds {low.max():,.0f} agents, and {limit} is its limit")
    arriving = np.bincount(site_stage, injections.high, stages).reshape(-1, times)
    arrays = (
        state,
        law,
        low,
        _most_possible(arriving, (laws.results >= 0).sum(axis=3).max(axis=(1, 2)), law),
        starts(np.bincount(site_stage, minlength=stages)),
        site,
        local[problem.sites[site] % problem.states],
        injections.term_kind[site],
        starts(np.bincount(factor_stage[factor], minlength=stages)),
        observations.term_kind[term],
        factor_sum.ravel()[factor[term]],
        distinct @ nodes_of(int(sizes.max())).agents.T,
    )
    return Components(*(np.ascontiguousarray(each, np.int32) for each in arrays)), laws


def refusal(cause: str) -> InputError:
    return InputError(f"the forward-backward sampler cannot do this problem: {cause}")


def check_one_sum_each(problem: Problem) -> None:
    for term in problem.joint.term[:1]:
        raise refusal(f"a reading depends on several sums ({problem.where(term)})")


def _check_form(problem: Problem) -> None:
    sums = problem.observations.sums
    first, last = sums.member[sums.member_start[:-1]], sums.member[sums.member_start[1:] - 1]
    check_one_sum_each(problem)
    if problem.fermionic:
        raise refusal("it is Fermionic")
    if sums.of_events.any() or (first // problem.states != last // problem.states).any():
        raise refusal("an observation counts events, or spans several times")
    if len(problem.sites) > len(problem.injections.low):
        raise refusal("an injection places its agents at random")


def _label(problem: Problem) -> Ints:
    """Each state's component. Features join the graph as further vertices."""
    dynamics, sums, states = problem.dynamics, problem.observations.sums, problem.states
    event = owners(dynamics.result_start)
    happens = _possible(problem).ravel()[event]
    is_read = np.diff(dynamics.reader_start)[feature := owners(dynamics.feature_start)] > 0
    edges = [
        (event[happens] // problem.actions, dynamics.result[happens]),
        (owners(dynamics.slot_start), states + dynamics.slot_feature),
        (states + feature[is_read], dynamics.feature_state[is_read]),
        (sums.member % states, sums.member[sums.member_start[owners(sums.member_start)]] % states),
    ]
    labels = label_components(states + problem.features, *edges)[:states]
    return np.unique(labels, return_inverse=True)[1]


def _possible(problem: Problem) -> np.ndarray:
    """[state, action]: at any time."""
    found = np.zeros((problem.states, problem.actions), bool)
    for programs in problem.dynamics.program:
        found |= problem.dynamics.possible[programs]
    return found


def _laws(problem: Problem, state: Ints, local: Ints) -> tuple[ComponentLaws, Ints]:
    """Components that differ only in their labels share a law, and so a transition matrix."""
    dynamics, states, width = problem.dynamics, problem.states, state.shape[1]
    # Row -1 of each array is for the padding.
    event = owners(dynamics.result_start)
    results = np.full(((states + 1) * problem.actions, np.diff(dynamics.result_start).max()), -1)
    results[event, np.arange(len(event)) - dynamics.result_start[event]] = local[dynamics.result]
    results = results.reshape(states + 1, problem.actions, results.shape[1])
    results[:-1][~_possible(problem)] = -1
    weights = np.zeros((problem.features, width), np.int64)
    weights[owners(dynamics.feature_start), local[dynamics.feature_state]] = dynamics.feature_weight
    reads = np.zeros((states + 1, dynamics.most_slots, width), np.int64)
    reader = owners(dynamics.slot_start)
    slot = np.arange(len(reader)) - dynamics.slot_start[reader]
    reads[reader, slot] = weights[dynamics.slot_feature]

    if not problem.steps:  # one law of padding alone, so that no array is empty
        none = np.full((1, width), -1, np.int32)
        return ComponentLaws(
            none, *(each[none].astype(np.int32) for each in (reads, results))
        ), np.full(len(state), -1)

    wiring = np.hstack([each[state].reshape(len(state), -1) for each in (results, reads)])
    wired = np.unique(wiring, axis=0, return_inverse=True)[1].ravel()
    program = np.pad(dynamics.program, ((0, 0), (0, 1)), constant_values=-1)[:, state]
    program = program.transpose(1, 0, 2).reshape(-1, width)  # [component * T + t, local state]
    keys = np.column_stack([np.repeat(wired, problem.steps), program])
    _, example, law = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    of_example = state[example // problem.steps]
    arrays = (program[example], reads[of_example], results[of_example])
    law = np.pad(law.reshape(len(state), -1), ((0, 0), (0, 1)), constant_values=-1).ravel()
    return ComponentLaws(*(np.ascontiguousarray(each, np.int32) for each in arrays)), law


def _most_possible(arriving: np.ndarray, most_results: Ints, law: Ints) -> Ints:
    high, growth = arriving.clip(max=UNBOUNDED), most_results[law].reshape(arriving.shape)
    for t in range(1, high.shape[1]):
        high[:, t] = (high[:, t] + high[:, t - 1] * growth[:, t - 1]).clip(max=UNBOUNDED)
    return high.ravel()
