"""A trajectory as a sequence of choices, laid out for the guide.

A *stage* is one step of one independent component. It turns a *layer* of counts into the next. A
layer holds the cells that can be occupied at one time, the running sums of readings, and *pools* of
injected agents who have yet to be placed.

Each *source* of a stage shares its agents among its *edges*, as one binomial *choice* for each edge
but the last. Every agent on an edge adds its *results* to the next layer.
"""

from collections import Counter, defaultdict
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Ints
from abmda._polyhedron.reachability import reach
from abmda._problem.arrays import Factors
from abmda._problem.graphs import label_components
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts

_EDGE_WORK, _PASS_EDGE_WORK, _PRODUCTS_A_WORK = 170, 300, 2.5  # work is in about nanoseconds
_SLOT_WORK = 15  # for each slot, in working out a brood's mean
_JOINT_WORK = 30  # for each sum, in one evaluation of a reading of several
_MOST_EDGES = 100_000
_MOST_PASS_WORK, _MOST_LONE_PASS_WORK = 5e7, 3e8  # if θ is free, and if not
NOTHING = -1


class Source(IntEnum):
    CELL = 0  # its edges are actions
    SUM = 1  # one edge carries a running sum on
    POOL = 2  # its edges are this time's sites, and then waiting for a later one
    NUMBER = 3  # how many an injection brings: those on its first edge
    BROOD = 4  # how many young a brood has: those on its first edge


# A brood is guided as if each of so many seeds were born with a tiny chance, which depends on the
# counts as an action's does. That binomial is as good as its Poisson, which the weights use.
SEEDS = 4e9


class Stages(NamedTuple):
    """All are int64. A *place* is a position within a layer."""

    stage_start: Ints  # [component + 1]
    time: Ints  # [stage]: of the layer that it makes
    layer_start: Ints  # [stage + 1]
    square_start: Ints  # [stage + 1]: of a matrix that is as wide as the layer
    source_start: Ints  # [stage + 1]
    reading_start: Ints  # [stage + 1]: those that are complete in its layer
    state: Ints  # [layer's count]: of a cell, or NOTHING
    kind: Ints  # [source]
    place: Ints  # [source]: in the layer before
    law: Ints  # [source]: the program of a cell or a brood, or an injection's factor
    slot_start: Ints  # [source + 1]
    slope_start: Ints  # [source + 1]: for a table [slot, edge]
    edge_start: Ints  # [source + 1]. Edge e of source s is choice e - s
    own_weight: Ints  # [slot]: how many times the agent counts itself
    member_start: Ints  # [slot + 1]
    member_place: Ints
    member_weight: Ints
    label: Ints  # [edge]: an action, a site, or for waiting the next site
    result_start: Ints  # [edge + 1]
    result_place: Ints
    result_amount: Ints
    row_start: Ints  # [choice + 1]: for a row as wide as the layer
    reading_place: Ints
    reading_factor: Ints
    joint_start: Ints  # [stage + 1]: the readings of several sums that are complete in its layer
    joint_reading: Ints
    joint_place: Ints  # [input of the problem's `joint`]: or NOTHING, for a sum that is always 0
    closing_start: Ints  # [choice + 1]: the readings for which it is the last to matter
    closing_reading: Ints
    closing_amount: Ints  # what one more agent on its edge adds to the sum


class GuideLayout(NamedTuple):
    stages: Stages
    events: Ints  # [(edge, event), pair]
    sites: Ints  # [(edge, site), pair]
    numbers: Ints  # [(edge, injection), pair]
    draw_work: int  # of one trajectory
    pass_work: int  # of a pass backward and one forward


def lay_out(problem: Problem) -> GuideLayout | None:
    """None if a guide would be too dear, or the problem is Fermionic."""
    if problem.fermionic:
        return None
    bounds = reach(problem)
    if np.count_nonzero(bounds.events) + len(problem.sites) > _MOST_EDGES:
        return None
    return _Builder(problem, bounds.occupancy > 0, bounds.events > 0).build()


class _Builder:
    def __init__(self, problem: Problem, live: Flags, possible: Flags) -> None:
        self._problem, self._live = problem, live
        # A cell whose timestep is never valid still needs an edge, on which its agents fail.
        self._possible = possible.copy()
        self._possible[..., 0] |= live[:-1] & ~possible[..., : problem.acts].any(axis=2)
        self._lists: dict[str, list[int]] = defaultdict(list)
        self._pairs: dict[str, list[tuple[int, int]]] = defaultdict(list)
        self._in_sums: dict[tuple[bool, int], list[int]] = defaultdict(list)
        self._one_cell: dict[int, int] = {}
        self._readings = [self._span(f) for f in range(len(problem.observations.low))]
        self._kept_until = [last for _, last, _ in self._readings]  # the last layer of each sum
        self._joint_due = [self._keep_together(r) for r in range(len(problem.joint.program))]
        self._lists["joint_place"] = [NOTHING] * len(problem.joint.input_factor)
        for factor in range(len(self._readings)):
            self._plan_sum(factor)
        self._site_times = problem.sites // problem.states
        self._before: dict[tuple[Source, int], int] = {}
        self._after: dict[tuple[Source, int], int] = {}
        self._amounts: list[list[Counter[int]]] = []  # of the stage's sources, for each edge

    def build(self) -> GuideLayout | None:
        problem, lists = self._problem, self._lists
        component = self._components()
        parts = np.split(component, np.cumsum([problem.states, len(self._readings)]))
        members: dict[int, tuple[list[int], ...]] = defaultdict(lambda: ([], [], []))
        for which, labels in enumerate(parts):
            for item, label in enumerate(labels.tolist()):
                if which or self._live[:, item].any():
                    members[label][which].append(item)
        by_state = self._possible.sum(axis=(0, 2)) + 2 * self._live.sum(axis=0)
        products = sum(by_state[states].sum() * len(states) ** 2 for states, *_ in members.values())
        most = _MOST_PASS_WORK if problem.parameters else _MOST_LONE_PASS_WORK
        if products > _PRODUCTS_A_WORK * most:
            return None
        broods = defaultdict(list)
        for brood, heir in enumerate(problem.births.heir.tolist()):
            broods[component[heir]].append(brood)
        joint = defaultdict(list)
        for reading in range(len(problem.joint.program)):
            joint[parts[1][self._sums_of(reading)[0]]].append(reading)
        for label, (states, readings, injections) in members.items():
            self._add_component(
                np.array(states, int), readings, injections, broods[label], joint[label]
            )

        found: dict[str, Ints] = {name: np.array(lists[name], np.int64) for name in Stages._fields}
        widths, sources = found["layer_start"], found["source_start"]
        found["square_start"] = widths**2
        found["slope_start"] = found["slot_start"] * found["edge_start"]
        found["row_start"] = widths.repeat(sources).repeat(found["edge_start"] - 1)
        found = {k: starts(v) if k.endswith("_start") else v for k, v in found.items()}
        pairs = (
            np.array(self._pairs[k], np.int64).reshape(-1, 2).T for k in GuideLayout._fields[1:4]
        )
        edges, rows = len(found["label"]), np.diff(found["row_start"])
        products = rows @ rows + 6 * found["square_start"][-1]
        draw_work = _EDGE_WORK * edges + int(rows.sum() / _PRODUCTS_A_WORK)
        pass_work = _PASS_EDGE_WORK * edges + int(products / _PRODUCTS_A_WORK)
        slots = np.diff(found["slot_start"])[found["kind"] == Source.BROOD]
        draw_work += _SLOT_WORK * int(slots.sum())
        pass_work += _SLOT_WORK * int(slots @ (slots + 1))
        sums = np.diff(problem.joint.input_start).astype(np.int64)
        draw_work += _JOINT_WORK * int(sums.sum())
        pass_work += _JOINT_WORK * int(sums @ (3 + 4 * sums + sums * (sums - 1) // 2))
        if not edges or pass_work > most:
            return None
        return GuideLayout._make([Stages(**found), *pairs, draw_work, pass_work])

    def _live_members(self, factor: int) -> tuple[Ints, bool]:
        """The cells or events of an observed sum that can have agents, and which of the two."""
        observations = self._problem.observations
        members, of_events = (
            _members(observations, factor),
            bool(observations.sums.of_events[factor]),
        )
        return members[(self._possible if of_events else self._live).ravel()[members]], of_events

    def _span(self, factor: int) -> tuple[int, int, list[int]]:
        """The first and last layers that a reading sums, and its states."""
        problem, (members, of_events) = self._problem, self._live_members(factor)
        if not len(members):
            return 0, 0, []
        times, states = np.divmod(members // (problem.actions if of_events else 1), problem.states)
        return int(times[0]) + of_events, int(times[-1]) + of_events, np.unique(states).tolist()

    def _sums_of(self, reading: int) -> list[int]:
        """The factors whose sums a joint reading takes."""
        joint = self._problem.joint
        factors = joint.input_factor[joint.input_start[reading] : joint.input_start[reading + 1]]
        return factors[factors >= 0].tolist()

    def _keep_together(self, reading: int) -> int:
        """Keep a joint reading's sums until the last is complete. Returns that layer."""
        factors = [each for each in self._sums_of(reading) if self._readings[each][2]]
        due = max((self._readings[each][1] for each in factors), default=0)
        for each in factors:
            self._kept_until[each] = max(self._kept_until[each], due)
        return due

    def _plan_sum(self, factor: int) -> None:
        """A sum of one cell is read from that cell, unless it must be kept for later."""
        (members, of_events), (_, last, states) = self._live_members(factor), self._readings[factor]
        if len(members) == 1 and not of_events and self._kept_until[factor] == last:
            self._one_cell[factor] = states[0]
        else:
            for member in members.tolist():
                self._in_sums[of_events, member].append(factor)

    def _components(self) -> Ints:
        """A label for each state, then each reading, then each injection."""
        problem, dynamics, size = self._problem, self._problem.dynamics, self._problem.states
        is_live, event = self._live.sum(axis=0) > 0, owners(dynamics.result_start)
        happens = self._possible.any(axis=0).ravel()[event]
        links = [(event[happens] // problem.actions, dynamics.result[happens])]
        hub = size + len(self._readings) + len(problem.injections.low)  # of the features
        reader = owners(dynamics.slot_start)
        read = dynamics.slot_feature[is_live[reader]], problem.births.slot_feature
        heir = problem.births.heir[owners(problem.births.slot_start)]
        links.append((np.append(reader[is_live[reader]], heir), hub + np.concatenate(read)))
        feature, counted = owners(dynamics.feature_start), dynamics.feature_state
        matters = is_live[counted] & np.isin(hub + feature, links[-1][1])
        links.append((counted[matters], hub + feature[matters]))
        for factor, (_, _, states) in enumerate(self._readings):
            links.append((np.array(states, int), np.full(len(states), size + factor)))
        for reading in range(len(problem.joint.program)):
            sums = size + np.array(self._sums_of(reading))
            links.append((sums[:-1], sums[1:]))
        injection = size + len(self._readings) + owners(problem.injections.sums.member_start)
        links.append((problem.sites % size, injection))
        return label_components(hub + problem.features, *links)[:hub]

    def _add_component(
        self,
        states: Ints,
        readings: list[int],
        injections: list[int],
        broods: list[int],
        joint: list[int],
    ) -> None:
        summing, due, pooled, acting, ending = (defaultdict[int, list[int]](list) for _ in range(5))
        for reading in joint:
            ending[self._joint_due[reading]].append(reading)
        for factor in readings:
            first, last, _ = self._readings[factor]
            due[last].append(factor)
            for t in () if factor in self._one_cell else range(first, self._kept_until[factor] + 1):
                summing[t].append(factor)
        for factor in injections:
            times = self._site_times[self._sites(factor)].tolist()
            for t in range(times[0] - (len(times) > 1), times[-1] + 1):
                acting[t].append(factor)
                pooled[t] += [factor] * (t < times[-1])

        self._after, stages = {}, 0
        for t in range(-1, self._problem.steps + 1):
            cells = states[self._live[t, states]].tolist() if t >= 0 else []
            keys = zip(Source, (cells, summing[t], pooled[t]), strict=False)
            layer = [(kind, item) for kind, items in keys for item in items]
            self._before, self._after = self._after, {key: i for i, key in enumerate(layer)}
            if layer or self._before or acting[t]:
                self._add_stage(t, acting[t], broods, due[t])
                self._add_joint(ending[t])
                stages += 1
        self._lists["stage_start"].append(stages)

    def _add_stage(
        self, t: int, injections: list[int], broods: list[int], readings: list[int]
    ) -> None:
        lists, self._amounts = self._lists, []
        for factor in injections:
            self._add_injection(t, factor)
        for (kind, item), place in self._before.items():
            if kind == Source.CELL:
                self._add_cell(t - 1, item, place)
            elif kind == Source.SUM and (kind, item) in self._after:
                self._add_source(kind, place, NOTHING, {NOTHING: [self._after[kind, item]]})
        for brood in broods if t > 0 else ():
            self._add_brood(t - 1, brood)
        lists["time"].append(t)
        lists["layer_start"].append(len(self._after))
        lists["state"] += [item if kind == Source.CELL else NOTHING for kind, item in self._after]
        lists["source_start"].append(len(self._amounts))
        self._add_readings(readings)

    def _add_readings(self, readings: list[int]) -> None:
        lists = self._lists
        steps = [  # of each choice; right wherever no later choice matters
            {
                place: edges[i][place] - edges[-1][place]
                for place in (edges[i] | edges[-1])
                if edges[i][place] != edges[-1][place]
            }
            for edges in (self._amounts if readings else [])
            for i in range(len(edges) - 1)
        ]
        last = {place: choice for choice, step in enumerate(steps) for place in step}
        closing = defaultdict(list)
        for factor in readings:
            place = self._place_of(factor)
            if place in last:
                closing[last[place]].append(
                    (len(lists["reading_place"]), steps[last[place]][place])
                )
            lists["reading_place"].append(place)
            lists["reading_factor"].append(factor)
        lists["reading_start"].append(len(readings))
        for choice in range(sum(len(edges) - 1 for edges in self._amounts)):
            lists["closing_start"].append(len(closing[choice]))
            lists["closing_reading"] += [reading for reading, _ in closing[choice]]
            lists["closing_amount"] += [amount for _, amount in closing[choice]]

    def _add_joint(self, readings: list[int]) -> None:
        joint, lists = self._problem.joint, self._lists
        lists["joint_start"].append(len(readings))
        lists["joint_reading"] += readings
        for reading in readings:
            for i in range(*joint.input_start[reading : reading + 2]):
                if (factor := int(joint.input_factor[i])) >= 0 and self._readings[factor][2]:
                    lists["joint_place"][i] = self._place_of(factor)

    def _place_of(self, factor: int) -> int:
        """Where the layer that is being made holds an observed sum."""
        cell = self._one_cell.get(factor)
        return self._after[(Source.SUM, factor) if cell is None else (Source.CELL, cell)]

    def _add_injection(self, t: int, factor: int) -> None:
        sites, edge, pool = self._sites(factor), len(self._lists["label"]), (Source.POOL, factor)
        now = [site for site in sites if self._site_times[site] == t]
        self._pairs["sites"] += enumerate(now, edge)
        edges = {site: self._arrival(int(self._problem.sites[site])) for site in now}
        if pool in self._after:
            edges[next(site for site in sites if self._site_times[site] > t)] = [self._after[pool]]
        if pool in self._before:
            self._add_source(Source.POOL, self._before[pool], factor, edges)
        else:
            self._pairs["numbers"].append((edge, factor))
            self._add_source(Source.NUMBER, NOTHING, factor, edges | {NOTHING: []})

    def _add_cell(self, t: int, state: int, place: int) -> None:
        problem, dynamics = self._problem, self._problem.dynamics
        edges: dict[int, list[int]] = {}
        later = (t + 1) * problem.states
        for action in np.flatnonzero(self._possible[t, state, : problem.acts]).tolist():
            own = state * problem.actions + action
            event = t * problem.states * problem.actions + own
            self._pairs["events"].append((len(self._lists["label"]) + len(edges), event))
            results = dynamics.result[dynamics.result_start[own] : dynamics.result_start[own + 1]]
            edges[action] = [each for r in results.tolist() for each in self._arrival(later + r)]
            edges[action] += self._sums(True, event)
        slots = dynamics.slot_feature[dynamics.slot_start[state] : dynamics.slot_start[state + 1]]
        self._add_slots(slots, state)
        self._add_source(Source.CELL, place, int(dynamics.program[t, state]), edges, len(slots))

    def _add_brood(self, t: int, brood: int) -> None:
        problem, births = self._problem, self._problem.births
        parents = births.parent[births.parent_start[brood] : births.parent_start[brood + 1]]
        if births.program[t, brood] < 0 or not self._live[t, parents].any():
            return
        cell, column = t * problem.states + int(births.heir[brood]), int(births.column[brood])
        event = cell * problem.actions + column
        self._pairs["events"].append((len(self._lists["label"]), event))
        edges = {
            column: self._arrival(cell + problem.states) + self._sums(True, event),
            NOTHING: [],
        }
        slots = births.slot_feature[births.slot_start[brood] : births.slot_start[brood + 1]]
        self._add_slots(slots, NOTHING)
        self._add_source(Source.BROOD, NOTHING, int(births.program[t, brood]), edges, len(slots))

    def _add_slots(self, features: Ints, state: int) -> None:
        dynamics, lists = self._problem.dynamics, self._lists
        for feature in features.tolist():
            within = slice(dynamics.feature_start[feature], dynamics.feature_start[feature + 1])
            counted = dynamics.feature_state[within].tolist()
            weights = dict(zip(counted, dynamics.feature_weight[within].tolist(), strict=True))
            live = [each for each in counted if (Source.CELL, each) in self._before]
            lists["own_weight"].append(weights.get(state, 0))
            lists["member_start"].append(len(live))
            lists["member_place"] += [self._before[Source.CELL, each] for each in live]
            lists["member_weight"] += [weights[each] for each in live]

    def _add_source(
        self, kind: Source, place: int, law: int, edges: dict[int, list[int]], slots: int = 0
    ) -> None:
        """`edges` gives each label's results."""
        lists = self._lists
        own = {"kind": kind, "place": place, "law": law, "slot_start": slots}
        for name, number in (own | {"edge_start": len(edges)}).items():
            lists[name].append(number)
        lists["label"] += edges
        self._amounts.append([Counter(results) for results in edges.values()])
        for amounts in self._amounts[-1]:
            lists["result_start"].append(len(amounts))
            lists["result_place"] += amounts
            lists["result_amount"] += amounts.values()

    def _arrival(self, cell: int) -> list[int]:
        """The places that one agent in a cell adds to."""
        place = self._after.get((Source.CELL, cell % self._problem.states))
        return [] if place is None else [place, *self._sums(False, cell)]

    def _sums(self, of_events: bool, member: int) -> list[int]:
        return [self._after[Source.SUM, f] for f in self._in_sums.get((of_events, member), ())]

    def _sites(self, factor: int) -> range:
        return range(*self._problem.injections.sums.member_start[factor : factor + 2])


def _members(factors: Factors, factor: int) -> Ints:
    start = factors.sums.member_start
    return factors.sums.member[start[factor] : start[factor + 1]]
