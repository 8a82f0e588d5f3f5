"""A Problem's arrays, rearranged for the forest."""

from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._jit.records import Records
from abmda._problem.chances import member_kinds
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts
from abmda._samplers.lineage import records
from abmda._samplers.lineage.records import (
    NONE,
    FactorRecord,
    ForestLayout,
    GroupRecord,
    LinkRecord,
    ResultRecord,
    SiteRecord,
)
from abmda._samplers.lineage.windows import plan_windows

MOST_NODES = 2**24
_MOST_INDEX = 2**31 - 2


class Blank(NamedTuple):
    """The layout, and the records of an empty forest, which each walker copies."""

    layout: ForestLayout
    factors: Records[FactorRecord]
    sites: Records[SiteRecord]
    groups: Records[GroupRecord]


def lay_out(problem: Problem, moves: int) -> Blank:
    _check_size(problem)
    dynamics, states, actions = problem.dynamics, problem.states, problem.actions
    cell_count = (problem.steps + 1) * states
    timeless = bool((dynamics.program == dynamics.program[:1]).all())
    examples = np.full(len(dynamics.possible), NONE, np.int32)
    examples[dynamics.program.ravel()] = np.arange(dynamics.program.size)

    source, action = np.divmod(owners(dynamics.result_start), actions)
    first_origin, origins = _distinct_lists(dynamics.result, source, states, states)
    first_successor, successors = _distinct_lists(source, dynamics.result, states, states)
    first_link, links, first_member, members = _observed(problem, cell_count)
    factors = _factors(problem, first_member)
    sites, groups = _injected(problem, factors[len(problem.observations.low) : -1])
    windows, margin = plan_windows(problem, sites["cell"][groups["first_site"][-2] :])
    windows["first_site"] += groups["first_site"][-2]
    link_cells = owners(first_link)
    layout = ForestLayout(
        steps=int(problem.steps),
        state_count=states,
        action_count=actions,
        feature_count=problem.features,
        slot_count=dynamics.slot_cap.shape[1],
        program_count=len(examples),
        observation_count=len(problem.observations.low),
        factor_count=len(factors) - 1,
        group_count=len(groups) - 1,
        row_count=int(dynamics.first_row[-1]),
        window_count=len(windows) - 1,
        margin=margin,
        program_stride=0 if timeless else states,
        fermionic=int(problem.fermionic),
        moves=moves,
        states=records.StateRecord.filled(
            first_slot=dynamics.slot_start,
            first_membership=dynamics.membership_start,
            first_origin=first_origin,
            first_successor=first_successor,
        ),
        first_result=dynamics.result_start,
        results=_results(dynamics.result, (source * actions + action) * states),
        slots=records.SlotRecord.filled(feature=dynamics.slot_feature, own_weight=_own(problem)),
        inputs=records.InputRecord.filled(
            cap=dynamics.slot_cap.ravel(),
            width=dynamics.slot_width.ravel(),
            stride=dynamics.slot_stride.ravel(),
        ),
        memberships=records.MembershipRecord.filled(
            feature=dynamics.membership_feature,
            weight=dynamics.membership_weight,
        ),
        origins=origins,
        successors=successors,
        programs=dynamics.program.reshape(-1),
        first_row=dynamics.first_row,
        possible=dynamics.possible.ravel().astype(float),
        examples=examples,
        feature_cap=dynamics.feature_cap,
        first_reader=dynamics.reader_start,
        readers=dynamics.reader,
        windows=windows,
        agents_observed=_bits(link_cells[links["action"] == NONE], cell_count),
        events_observed=_bits(link_cells[links["action"] != NONE], cell_count),
        injected_into=_bits(sites["cell"], cell_count),
        first_link=first_link,
        links=links,
        members=members,
        term_kinds=np.append(problem.observations.term_kind, problem.injections.term_kind),
        first_cell_site=_starts(sites["cell"], cell_count),
        cell_sites=np.argsort(sites["cell"], kind="stable").astype(np.int32),
        tape=problem.tape,
        kinds=problem.kinds,
        joint_count=len(problem.joint.program),
        joint=problem.joint.renumbered(np.arange(len(factors)), len(factors)),
    )
    return Blank(layout, factors, sites, groups)


def _check_size(problem: Problem) -> None:
    seen, injections = problem.observations, problem.injections
    lengths = ((problem.steps + 1) * problem.states, len(seen.sums.member), len(problem.sites))
    if max(lengths) > _MOST_INDEX:
        raise InputError("the lineage sampler cannot number so many cells: shrink the problem")
    if np.diff(problem.dynamics.result_start).max() > np.iinfo(np.int16).max:
        raise InputError("the lineage sampler cannot grow an action that leaves so many agents")
    if max(seen.low.sum(dtype=np.int64), injections.low.sum(dtype=np.int64)) > MOST_NODES:
        raise too_many_agents()


def too_many_agents() -> InputError:
    return InputError(
        f"the lineage sampler keeps each agent at each time, and this problem has more than the "
        f"{MOST_NODES // 4:,} that it has room for: use fewer steps or, if the agents have no "
        "traits, use the basis sampler"
    )


def _bits(cells: Ints, cell_count: int) -> Ints:
    return np.packbits(np.bincount(cells, minlength=cell_count) > 0, bitorder="little")


def _starts(owner: Ints, count: int) -> Ints:
    return starts(np.bincount(owner, minlength=count), np.int32)


def _distinct_lists(owner: Ints, item: Ints, count: int, items: int) -> tuple[Ints, Ints]:
    """Each of `count` owners' distinct items, as a ragged list."""
    pairs = np.sort(owner.astype(np.int64) * items + item)
    owner, item = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], items)
    return _starts(owner, count), item.astype(np.int32)


def _results(state: Ints, event_key: Ints) -> Records[ResultRecord]:
    order = np.argsort(event_key + state, kind="stable")
    keys, rank = (event_key + state)[order], np.arange(len(order))
    results = records.ResultRecord.filled(state=state)
    results["earlier"][order] = rank - np.searchsorted(keys, keys)
    results["alike"][order] = np.searchsorted(keys, keys, side="right") - rank
    return results


def _own(problem: Problem) -> Ints:
    """For each slot, how much the reading agent itself adds to it."""
    dynamics = problem.dynamics
    members = owners(dynamics.feature_start) * problem.states + dynamics.feature_state
    wanted = dynamics.slot_feature.astype(np.int64) * problem.states + owners(dynamics.slot_start)
    at = np.searchsorted(members, wanted)
    return np.append(dynamics.feature_weight, 0)[at] * (np.append(members, -1)[at] == wanted)


def _observed(problem: Problem, cell_count: int) -> tuple[Ints, Records[LinkRecord], Ints, Ints]:
    """Each cell's links to observations, and each observation's cells."""
    sums = problem.observations.sums
    factor = owners(sums.member_start)
    cell, action = np.divmod(sums.member, np.where(sums.of_events[factor], problem.actions, 1))
    action[~sums.of_events[factor]] = NONE
    order = np.argsort(cell, kind="stable")
    links = records.LinkRecord.filled(factor=factor[order], action=action[order])
    members = _distinct_lists(factor, cell, len(sums.of_events), cell_count)
    return _starts(cell, cell_count), links, *members


def _factors(problem: Problem, first_member: Ints) -> Records[FactorRecord]:
    seen, injections = problem.observations, problem.injections
    factors = records.FactorRecord.filled(
        first_term=np.append(seen.term_start[:-1], seen.term_start[-1] + injections.term_start),
        low=np.concatenate([seen.low, injections.low, [0]]),
        high=np.concatenate([seen.high, injections.high, [0]]),
    )
    factors["first_member"][: len(first_member)] = first_member
    factors["of_events"][: len(seen.low)] = seen.sums.of_events
    factors["sites"][len(seen.low) : -1] = np.diff(injections.sums.member_start)
    return factors


def _injected(
    problem: Problem, factors: Records[FactorRecord]
) -> tuple[Records[SiteRecord], Records[GroupRecord]]:
    """The sites in order of group and state, and the groups. Notes each factor's group."""
    fixed = factors["low"] == factors["high"]
    factors["group"] = np.where(fixed, np.cumsum(fixed) - 1, fixed.sum())
    factor = owners(problem.injections.sums.member_start)
    order = np.lexsort((problem.sites % problem.states, factors["group"][factor]))
    sites = records.SiteRecord.filled(
        cell=problem.sites[order],
        factor=len(problem.observations.low) + factor[order],
        injection=order,
        kind=member_kinds(problem.injections)[order],
    )
    groups = records.GroupRecord.filled(
        first_site=_starts(factors["group"][factor], fixed.sum() + 1),
        first_root=starts(np.append(factors["low"][fixed], 0)),
    )
    return sites, groups
