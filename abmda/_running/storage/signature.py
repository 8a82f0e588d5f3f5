"""Recognising a study again: by what its author wrote, and by what its functions compute.

Nothing here depends on how a study is compiled, so a signature holds from release to release.
Names and whole numbers are digested. A function is evaluated at fixed probes, and its values are
summed with weights that look random, into one number for each time. Those numbers are compared
within a tolerance, since another release or machine may round differently.

The probes and the weights are part of the stored formats: to change one is to begin a new format.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Dynamics, Kinds, Sums, Tables, Tape
from abmda._problem.births import birth_means
from abmda._problem.chances import member_kinds
from abmda._problem.heredity import run_rule
from abmda._problem.joint import log_readings
from abmda._problem.problem import Problem
from abmda._problem.ragged import mixed
from abmda._problem.simulation import draw_theta
from abmda._problem.sums import owners
from abmda._problem.tables import action_row, count_features, run_term, theta_is_valid
from abmda._problem.tape import run_program
from abmda._problem.trajectories import spans, times_of
from abmda._samplers.theta.scale import Scale

Keys = NDArray[np.uint64]
COUNTS = np.array([0, 1, 2, 3, 5, 9, 20, 100, 1000])  # above the least that a term allows
PARAMETERS = "the parameters or their priors"
_TOLERANCE = 1e-7
_PROBED_CELLS, _FEWEST_WORLDS, _MOST_WORLDS = 1 << 14, 16, 256
_DENSITIES = (0.01, 100.0)  # agents in a state, from the emptiest probed world to the fullest
_TRAIT_SIZES = (-4.0, 0.6, 1.5, 3.0, 7.0, 20.0, 100.0)
_SLACK = 64  # by which a proved bound may lie below the least count that is possible


class Signature(NamedTuple):
    probe: Floats  # the θ at which functions are evaluated
    written: Mapping[str, str]  # digests, under names that a message can use
    computed: Mapping[str, Floats]  # [t], likewise

    @classmethod
    def of(cls, problem: Problem, probe: Floats, *, may_grow: bool) -> Self:
        """A study that `may_grow` can gain steps and rows, so its rows are known one by one."""
        written = {
            PARAMETERS: parameters_digest(problem),
            "the model": digest(problem.axes.labels, problem.axes.actions),
            "fermionic": digest(problem.fermionic),
            "the statistics": digest(problem.statistic_names),
        }
        computed = {
            "the model": _timesteps(problem, probe),
            "the injections": _injections(problem, probe),
            "the statistics": _statistics(problem),
        }
        if problem.simulator:
            computed["the model"] = _simulated(problem, probe)
        if problem.traits:
            written["the model"] = digest(written["the model"], list(problem.axes.traits))
            computed["the model"] += _traits(problem, probe)
            written["the statistics"] = digest(problem.statistic_names, problem.traits.summed)
        if not may_grow:
            written |= {"steps": digest(problem.steps), "the injections": digest(problem.sites)}
            computed["the observations"] = _observations(problem, probe)
        return cls(probe, written, computed)

    def change(self, problem: Problem, until: int | None = None) -> str:
        """What differs in `problem`, if anything. `until` is for a study that may grow."""
        if parameters_digest(problem) != self.written[PARAMETERS]:
            return PARAMETERS  # and the probe may not suit them
        now = self.of(problem, self.probe, may_grow=until is not None)
        for name in sorted(self.written, key=lambda name: name != "steps"):
            if self.written[name] != now.written[name]:
                return name
        for name, values in self.computed.items():
            times = slice(None if until is None else until + 1)
            for t in np.flatnonzero(abs(values[times] - now.computed[name][times]) > _TOLERANCE):
                return f"{name} at t = {t}"
        return ""

    def facts(self) -> dict[str, Any]:
        computed = {name: each.tolist() for name, each in self.computed.items()}
        return {"probe": self.probe.tolist(), "written": dict(self.written), "computed": computed}

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> Self:
        computed = {name: np.array(each, float) for name, each in facts["computed"].items()}
        return cls(np.array(facts["probe"], float), facts["written"], computed)


class RowSignatures(NamedTuple):
    """Of observed rows, whatever their order or place in the tables."""

    written: Keys  # the selector and the reading
    computed: Floats  # the likelihood

    @classmethod
    def of(cls, problem: Problem, probe: Floats) -> Self:
        """One for each of the problem's observation terms."""
        written = mixed(*selectors_and_readings(problem))
        computed = _terms(problem, probe)[problem.observations.term_kind]
        return cls(written, computed + _joint_terms(problem, probe))

    def keys_beside(self, other: "RowSignatures") -> tuple[Keys, Keys]:
        """Keys for both, which are equal for the same row. Rows that repeat each other differ."""
        values = np.unique(np.concatenate([self.computed, other.computed]))
        cluster = np.cumsum(np.diff(values, prepend=-np.inf) > _TOLERANCE)
        mine, theirs = (
            told_apart(mixed(each.written, cluster[np.searchsorted(values, each.computed)]))
            for each in (self, other)
        )
        return mine, theirs


def probe_theta(problem: Problem) -> Floats:
    """A moderate θ. Under a vague prior, a draw could leave every function flat."""
    scale = Scale(problem.parameters)
    theta = scale.to_theta(_weights(np.arange(len(problem.parameters))) / 2 - 0.5)
    if theta_is_valid(problem.tape, problem.tables(theta), theta):
        return theta
    return draw_theta(problem, np.random.default_rng(0))


def parameters_digest(problem: Problem) -> str:
    priors = [(each.name, each.prior.describe()) for each in problem.parameters]
    return digest(sorted(problem.fixed_parameters.items()), priors)


def selector_keys(sums: Sums) -> Keys:
    return mixed(np.add.reduceat(mixed(sums.member), sums.member_start[:-1]), sums.of_events)


def selectors_and_readings(problem: Problem) -> tuple[Keys, Keys]:
    """Of each observation term."""
    factors = problem.observations
    readings = np.zeros(len(factors.term_kind))
    for index, entry in enumerate(problem.observation_entries):
        assert entry.readings is not None
        mine = factors.term_entry == index
        readings[mine] = entry.readings[factors.term_row[mine]] + 0.0  # -0.0 is 0.0
    return selector_keys(factors.sums)[owners(factors.term_start)], readings.view(np.uint64)


def _joint_terms(problem: Problem, probe: Floats) -> Floats:
    """For each term: its row's joint likelihood, if it has one, at a few sums."""
    factors, joint = problem.observations, problem.joint
    found, total = np.zeros(len(factors.term_kind)), np.zeros(len(joint.program))
    if not len(total):
        return found
    label = np.arange(len(joint.input_factor)) - joint.input_start[owners(joint.input_start)]
    apart = joint.unbounded()._replace(input_factor=np.arange(len(label), dtype=np.int32))
    for i, more in enumerate(COUNTS):
        counts = more + (label + i) % 3
        logs = log_readings(problem.tape, apart, problem.tables(probe), counts)
        total += np.arctan(logs / 10) / (i + 1)
    found[joint.term] = total
    return found


def term_values(problem: Problem, probe: Floats, slack: int) -> tuple[Ints, Floats]:
    """For each kind: its least count, looked for within `slack` of its bound, and its log
    probabilities [kind, COUNTS] from there up.
    """
    kinds = problem.kinds
    least, values = kinds.low.astype(np.int64), np.zeros((len(kinds.low), len(COUNTS)))
    _probe_kinds(problem.tape, kinds, problem.tables(probe), slack, COUNTS, least, values)
    return least, np.nan_to_num(values, nan=-1e30).clip(-1e30, 1e30)


def digest(*values: Any) -> str:
    found = hashlib.sha256()
    for value in values:
        is_array = isinstance(value, np.ndarray)
        found.update(value.astype("<u8").tobytes() if is_array else repr(value).encode())
    return found.hexdigest()


def told_apart(keys: Keys) -> Keys:
    order = np.argsort(keys, kind="stable")
    repeat = np.empty(len(keys), np.int64)
    repeat[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return mixed(keys, repeat)


def _weights(*columns: NDArray) -> Floats:
    """Between -1 and 1. numpy's generators do not promise the same numbers in every version."""
    return mixed(*columns).view(np.int64) / 2.0**63


def _by_time(problem: Problem, times: Ints, values: Floats) -> Floats:
    return np.bincount(times, values, problem.steps + 1).astype(float)


def _terms(problem: Problem, probe: Floats) -> Floats:
    least, values = term_values(problem, probe, _SLACK)
    return np.arcsinh(values) @ _weights(COUNTS) + _weights(least)


def _observations(problem: Problem, probe: Floats) -> Floats:
    rows, factors = RowSignatures.of(problem, probe), problem.observations
    times = spans(problem, factors.sums)[1][owners(factors.term_start)]
    return _by_time(problem, times, _weights(rows.written) * rows.computed)


def _injections(problem: Problem, probe: Floats) -> Floats:
    """A site's place among those of its time counts too, since stored paths name it so."""
    injections, times = problem.injections, problem.sites // problem.states
    factor = owners(injections.sums.member_start)
    selectors, terms = selector_keys(injections.sums), np.append(_terms(problem, probe), 0.0)
    laws = terms[injections.term_kind][factor] + terms[member_kinds(injections)]
    weights = _weights(problem.sites, selectors[factor], told_apart(mixed(times)))
    return _by_time(problem, times, weights * laws)


def _statistics(problem: Problem) -> Floats:
    sums = problem.statistics
    statistic = owners(sums.member_start)
    of_events = sums.of_events[statistic]
    times = times_of(problem, sums.member, of_events)
    return _by_time(problem, times, _weights(sums.member, statistic, of_events))


def _simulated(problem: Problem, probe: Floats) -> Floats:
    """A simulator is known by what it measures in one simulation, whose seeds are the times."""
    assert problem.simulator
    measures = problem.simulator.replay(problem.reported(probe), np.arange(problem.steps + 1))
    return np.arcsinh(measures) @ _weights(np.arange(problem.states))


def _traits(problem: Problem, probe: Floats) -> Floats:
    """At some values of the traits: the timesteps, what actions pass on, and the starts' laws."""
    traits, tape, tables = problem.traits, problem.tape, problem.tables(probe)
    assert traits
    found = np.zeros(problem.steps + 1)
    rules, which = np.unique(traits.heredity.rule, return_inverse=True)
    for i, size in enumerate(_TRAIT_SIZES):
        values = size * (1 + _weights(np.arange(traits.size), np.full(traits.size, i)) / 2)
        values = np.where(traits.is_whole, values.round(), values).clip(traits.low, traits.high)
        found += _timesteps(problem, probe, values) / (i + 2)
        tables.inputs[-traits.size :] = values
        passed = np.array([0.0 if x < 0 else run_rule(tape, tables, x) for x in rules.tolist()])
        passed = np.where(traits.heredity.rule < 0, values, passed[which.reshape(-1, traits.size)])
        found[1:] += np.arcsinh(passed.clip(max=1e30)).ravel() @ _weights(np.arange(passed.size))
        laws = np.array([law.low for law in traits.laws])
        for j, law in enumerate(traits.laws):
            if law.program >= 0:
                inputs, scored = np.array([0, values[law.trait]]), np.array([-np.inf])
                run_program(tape, law.program, inputs, probe, tables.registers, scored)
                laws[j] = np.nan_to_num(scored[0], nan=-1e30).clip(-1e30, 1e30)
        found[0] += np.arcsinh(laws)[traits.law_of.ravel()] @ _weights(
            np.arange(traits.law_of.size)
        )
    return found


def _timesteps(problem: Problem, probe: Floats, traits: Floats | None = None) -> Floats:
    """Of the step that ends at each time: the actions' probabilities, and what they lead to."""
    dynamics, states = problem.dynamics, problem.states
    count = min(max(_PROBED_CELLS // states, _FEWEST_WORLDS), _MOST_WORLDS)
    cells = np.arange(count * states)
    spread = -np.log(abs(_weights(cells))).reshape(count, states)
    worlds = (spread * np.geomspace(*_DENSITIES, count)[:, None] + 0.5).astype(np.int32)
    of_cells = _weights(cells, cells).reshape(count, states)
    event, events = owners(dynamics.result_start), np.arange(states * problem.actions)
    effects = np.bincount(event, _weights(event, dynamics.result), len(events))
    of_events = (_weights(events) + effects).reshape(states, -1)

    found, tables = np.zeros(problem.steps + 1), problem.tables(probe)
    if traits is not None:
        tables.inputs[-len(traits) :] = traits
    features = np.zeros((1, problem.features), np.int32)
    for t, programs in enumerate(dynamics.program):
        if t and np.array_equal(programs, dynamics.program[t - 1]):
            found[t + 1] = found[t]
        else:
            step = dynamics._replace(program=programs[None].copy())
            weights = (of_cells, of_events)
            found[t + 1] = _probe_step(problem.tape, step, tables, worlds, features, *weights)
    births = problem.births
    for t in range(problem.steps if problem.has_births else 0):
        alone = replace(
            problem, steps=count, births=births._replace(program=births.program[[t] * count])
        )
        means = np.nan_to_num(birth_means(alone, tables, worlds), nan=-1.0)
        of_broods = _weights(np.arange(count)), _weights(births.heir, births.column)
        found[t + 1] += of_broods[0] @ np.arcsinh(means) @ of_broods[1]
    return found


@kernel
def _probe_kinds(
    tape: Tape, kinds: Kinds, tables: Tables, slack: int, counts: Ints, least: Ints, values: Floats
) -> None:
    for kind in range(len(values)):
        for n in range(least[kind], least[kind] + slack):
            if run_term(tape, kinds, tables, kind, n, tables.theta) > -np.inf:
                least[kind] = n
                break
        for i, more in enumerate(counts):
            values[kind, i] = run_term(tape, kinds, tables, kind, least[kind] + more, tables.theta)


@kernel
def _probe_step(
    tape: Tape,
    dynamics: Dynamics,
    tables: Tables,
    worlds: Ints,
    features: Ints,
    of_cells: Floats,
    of_events: Floats,
) -> float:
    """An agent counts itself, so one is added to each state while it is probed."""
    total = 0.0
    for world in range(len(worlds)):
        count_features(dynamics, worlds[world], features[0])
        for state in range(worlds.shape[1]):
            summed = range(dynamics.membership_start[state], dynamics.membership_start[state + 1])
            for i in summed:
                features[0, dynamics.membership_feature[i]] += dynamics.membership_weight[i]
            row = action_row(tape, dynamics, tables, features, 0, state, 0)
            for action in range(of_events.shape[1]):
                weight = of_cells[world, state] * of_events[state, action]
                total += weight * tables.probability[row, action]
            for i in summed:
                features[0, dynamics.membership_feature[i]] -= dynamics.membership_weight[i]
    return total
