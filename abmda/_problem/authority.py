"""The author's Python is the authority: the tape is held against plain calls of it.

A tracer cannot see `is`, `type` or a generator kept on `self`, and there will always be another
such form. So a study is tested when it is compiled, and again where its chains have gone.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from abmda._jit import Floats, Ints
from abmda._model.direct import DirectWorld
from abmda._model.model import Namespace
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.readings import rows_by_entry
from abmda._problem.signs import are_valid
from abmda._problem.sums import owners
from abmda._problem.tape import run_program
from abmda._problem.traits import CELL, Agents, agents_of
from abmda._tracing.counts import Features
from abmda._tracing.effects import Effects
from abmda._tracing.example import Example
from abmda._tracing.instructions import ROUNDING
from abmda._tracing.plain import NoAnswerError, call_plainly, difference, kept_state, quietly
from abmda._tracing.purity import Counters, Watch
from abmda._tracing.region import Domain
from abmda._tracing.term_check import TermCheck
from abmda._tracing.timestep import TracedModel
from abmda._tracing.trait_values import with_numbers
from abmda._tracing.witnesses import draws_in, is_rounding, moderated, outputs_at

# Work is counted in calls of a simple timestep.
_WORK_OF_EXAMPLES = 1500
_WORK_OF_CELLS = 40  # at least, and one for every twenty states or programs
_WORK_IF_SUSPECT = 1500
_WORK_OF_A_VISIT = 30
_WORK_OF_A_PATH = 6
_COUNTS_IN_A_CALL = 10
_SWEEP = 50  # how far to try every count, if the timestep has asked for the text of one
_DENSITIES = (0.03, 0.5, 3.0)
_MOST_LISTED = 8


class Authority:
    """It stays in the process that compiled the study."""

    _kind = "timestep"

    def __init__(
        self,
        problem: Problem,
        traced: TracedModel,
        terms: dict[int, TermCheck],
        others: Sequence["Authority"] = (),
    ) -> None:
        """`terms` check the observations that are an author's own, and `others` other methods."""
        self._others = others
        self._problem, self._traced, self._tracer, self._terms = (
            problem,
            traced,
            traced.tracer,
            terms,
        )
        self._effects, self._features = Effects(traced.tracer), Features(problem.axes)
        dynamics = problem.dynamics
        members = dynamics.feature_weight, dynamics.feature_state, dynamics.feature_start
        self._members = sparse.csr_array(members, (problem.features, problem.states), float)
        self._draws = {p for kin, programs in traced.kin if draws_in(kin.paths) for p in programs}
        self._examples: dict[tuple[int, int], Example] = {}
        self._traits = traced.traits.examples if traced.traits else np.zeros((1, 0))
        self._rng, self._work = np.random.default_rng(0), 0.0

    def __reduce__(self) -> Any:
        return type(None), ()

    def at_set_up(self, thetas: Sequence[Floats], likely: Floats) -> None:
        """`thetas` keep the probabilities valid, and `likely` need not."""
        if not self._problem.steps:
            return
        for other in self._others:
            other.at_set_up(thetas, likely)
        domains = [Domain(each.low, each.high) for each in self._problem.parameters]
        likely, model = (
            np.vstack([moderated(np.array(thetas), domains), likely]),
            self._tracer.model,
        )
        if self._problem.traits:  # from here on, θ is followed by the agent's traits
            likely = np.hstack([np.resize(likely, (len(self._traits), len(domains))), self._traits])
            domains += self._tracer.trait_domains
        counters = Counters([model])
        least = _WORK_IF_SUSPECT if Watch([model]).may_make_generators else _WORK_OF_CELLS
        with quietly():
            self._at_branches(likely, domains)
            size = max(self._problem.states, len(self._traced.programs))
            self._at_cells(likely, least + size // 20)
            if counters.moved():
                with counters.run_on():
                    self._at_branches(likely, domains)
        self._examples.clear()

    def at_visit(
        self, theta: Floats, occupancy: Ints, first_time: int = 0, agents: Agents | None = None
    ) -> list[str]:
        """Compare in a few cells of `occupancy` [t, S]. Returns warnings, or raises InputError."""
        for other in self._others:
            if warnings := other.at_visit(theta, occupancy, first_time):
                return warnings
        first_time = min(first_time, max(self._problem.steps - 1, 0))  # the last has no timestep
        cells = np.flatnonzero(occupancy[: self._problem.steps - first_time])
        end = self._work + _WORK_OF_A_VISIT
        with quietly():
            for cell in self._varied(cells + first_time * self._problem.states, _WORK_OF_A_VISIT):
                t, state = divmod(cell, self._problem.states)
                values = agents.values[agents.links[:, CELL] == cell] if agents else self._traits
                given = np.append(theta, self._rng.choice(values)) if values.size else theta
                try:
                    self._compare(t, state, occupancy[t - first_time], given)
                except NoAnswerError as error:
                    is_visited = agents or not values.size
                    if is_visited and not isinstance(error.__cause__, OverflowError):
                        return [
                            f"the {self._kind} raises an error at counts that a chain visits, and "
                            "abmda went on with infinite or unused values. Guard it with `if`: "
                            f"{error}"
                        ]
                if self._work > end:
                    break
        self._examples.clear()
        return []

    def along(self, theta: Floats, trajectory: Trajectory) -> list[str]:
        """Like `at_visit`, and a few observations are compared too."""
        problem, factors = self._problem, self._problem.observations
        totals = problem.totals(factors.sums, trajectory) if self._terms else np.zeros(0, int)
        for entry, check in self._terms.items():
            terms = np.flatnonzero(factors.term_entry == entry)
            counts = totals[owners(factors.term_start)[terms]]
            for found in rows_by_entry(problem, terms, counts[None]):
                counts = found.counts[0, np.argsort(factors.term_row[found.terms])]
                rows = self._rng.permutation(len(counts))[:_WORK_OF_A_VISIT]
                check.at(counts[rows], rows, theta)
        return self.at_visit(theta, problem.occupancy(trajectory), 0, agents_of(trajectory))

    def _at_branches(self, thetas: Floats, domains: list[Domain]) -> None:
        """One example of each manner, on both sides of each of its comparisons."""
        examples, end = self._traced.examples, self._work + _WORK_OF_EXAMPLES
        for manner in sorted(examples, key=lambda each: each[:2], reverse=True):
            t, state = examples[manner]
            sweep = _SWEEP if manner.was_inspected else 1
            states, points = self._example(t, state).witnesses(thetas, domains, self._rng, sweep)
            for point in points:
                counts, theta, draws = np.split(point, [len(states), len(states) + len(domains)])
                occupancy = np.zeros(self._problem.states, np.int64)
                occupancy[states] = counts
                with suppress(NoAnswerError):
                    self._compare(t, state, occupancy, theta, draws)
            if self._work > end:
                break

    def _at_cells(self, thetas: Floats, work: int) -> None:
        problem, rng, end = self._problem, self._rng, self._work + work
        crowds = [rng.poisson(density, problem.states) for density in _DENSITIES]
        cells = rng.integers(problem.steps * problem.states, size=20 * work)
        for k, cell in enumerate(self._varied(cells, work)):
            t, state = divmod(cell, problem.states)
            occupancy = crowds[k % len(crowds)].copy()
            occupancy[state] = max(occupancy[state], 1)
            with suppress(NoAnswerError):
                self._compare(t, state, occupancy, thetas[k % len(thetas)])
            if self._work > end:
                break

    def _varied(self, cells: Ints, most: int) -> list[int]:
        """Some of the cells at random, half of them for having programs that differ."""
        cells = self._rng.permutation(cells)
        unlike = np.sort(np.unique(self._problem.dynamics.program.ravel()[cells], True)[1])
        return [*cells[unlike[: most // 2]].tolist(), *cells[::-1][:most].tolist()][:most]

    def _example(self, t: int, state: int) -> Example:
        if (t, state) not in self._examples:
            self._examples[t, state] = example = Example(self._tracer, self._features, t, state)
            self._work += _WORK_OF_A_PATH * len(example.paths)
        return self._examples[t, state]

    def _compare(
        self, t: int, state: int, occupancy: Ints, theta: Floats, draws: Floats | None = None
    ) -> None:
        problem, tracer = self._problem, self._tracer
        free, traits = np.split(theta, [len(problem.parameters)])
        agent = with_numbers(problem.axes, tracer.agents[state], traits, tracer.trait_domains)
        program = int(problem.dynamics.program[t, state])
        if draws is None:
            draws = self._rng.random(self._example(t, state).draws if program in self._draws else 0)
        world = DirectWorld(t, occupancy, problem.axes)

        def subject() -> str:
            return self._describe(t, state, occupancy, theta, draws)

        def chances() -> list[Any]:
            p = Namespace("parameter", problem.named(free))
            given = tracer.chances(tracer.model.timestep(agent, world, p))
            return [given.get(action, 0.0) for action in range(problem.actions)]

        def call() -> Floats:
            return np.resize(call_plainly(chances, draws, subject), problem.actions)

        self._work += 1
        plain, taped = call(), self._on_tape(program, state, occupancy, free, traits)
        self._work += world._asked / _COUNTS_IN_A_CALL
        if len(draws) or not _agree(plain, taped):
            example, states = self._example(t, state), np.flatnonzero(occupancy)
            given = np.resize([*draws, 0.5], example.draws)
            values = example.values_of(states)(np.hstack([occupancy[states], theta, given])[None])
            traced = outputs_at(example.paths, values, 1, problem.actions)[0]
            if not _agree(plain, traced) and not self._is_excused(example, values, plain, traced):
                raise difference(subject(), plain, traced, call, self._listed)
            # The example is a second trace, so the tape may differ from it only by rounding.
            mean = example.mean(values, problem.actions)
            if not _agree(mean, taped) and not self._is_excused(example, values, mean, taped):
                raise kept_state(subject(), self._listed(taped), self._listed(mean))
        taken = np.flatnonzero((plain > ROUNDING) & (taped > ROUNDING))
        self._compare_effects(state, taken, traits)

    def _is_excused(self, example: Example, values: Any, plain: Floats, traced: Floats) -> bool:
        # Where numpy goes on past 1 / 0 and the tape does not, a chain that gets there says so.
        if np.isnan(traced).any() and example.reads_counts:
            return True
        return is_rounding(example.paths, values, traced, plain)

    def _compare_effects(self, state: int, actions: Iterable[Any], traits: Floats) -> None:
        """Straight after the timestep, which may have left something for the effect to read."""
        if self._traced.traits:
            for action in actions:
                self._traced.traits.effects.check(state * self._problem.actions + action, traits)
            return
        with self._effects.calling():
            for action in actions:
                choice = state * self._problem.actions + int(action)
                self._effects.check(choice, self._traced.results[choice])

    def _features_of(self, state: int) -> Ints:
        dynamics = self._problem.dynamics
        return dynamics.slot_feature[dynamics.slot_start[state] : dynamics.slot_start[state + 1]]

    def _on_tape(
        self, program: int, state: int, occupancy: Ints, theta: Floats, traits: Floats
    ) -> Floats:
        tape, outputs = self._problem.tape, np.zeros(self._problem.actions)
        inputs = np.append((self._members @ occupancy)[self._features_of(state)], traits)
        run_program(tape, program, inputs, np.array(theta), np.zeros(tape.registers), outputs)
        return outputs

    def _describe(self, t: int, state: int, occupancy: Ints, theta: Floats, draws: Floats) -> str:
        problem = self._problem
        read = np.unique(self._members[self._features_of(state)].indices)
        present = np.flatnonzero(occupancy)
        if len(present) > _MOST_LISTED:
            present = present[np.argsort(~np.isin(present, read), kind="stable")]
        agents = [f"{occupancy[s]} with {problem.axes.describe(s)}" for s in present[:_MOST_LISTED]]
        names = [*(e.name for e in problem.parameters), *(f"its {x}" for x in problem.axes.traits)]
        named = [f"{name} = {x:.6g}" for name, x in zip(names, theta, strict=True)]
        given = ", ".join([f"t = {t}", *named, *(f"random() = {x:.6g}" for x in draws)])
        among = "; ".join(agents) + ("; and others" if len(present) > _MOST_LISTED else "")
        subject = self._tracer.subject(self._tracer.method, state)
        return f"{subject}, where {given} and the agents are {among}"

    def _listed(self, probabilities: Floats) -> str:
        pairs = zip(self._problem.axes.actions, probabilities, strict=True)
        return "{" + ", ".join(f"{action}: {p:.10g}" for action, p in pairs if p) + "}"


def _agree(a: Floats, b: Floats) -> bool:
    return bool((np.abs(a - b) <= 1e-9 * b + ROUNDING).all()) or not (are_valid(a) or are_valid(b))
