"""Holding the pooled means of births against plain calls of the author's method."""

from functools import cached_property
from typing import Any

import numpy as np

from abmda._jit import Floats, Ints
from abmda._model.direct import DirectWorld
from abmda._model.model import Namespace
from abmda._problem.authority import Authority
from abmda._problem.births import birth_means, parent_matrix
from abmda._tracing.instructions import ROUNDING
from abmda._tracing.plain import call_plainly, difference, kept_state
from abmda._tracing.witnesses import outputs_at

_NO_DRAWS = np.zeros(0)


class BirthAuthority(Authority):
    """For one method of births. It chooses its situations as for a timestep."""

    _kind = "births method"

    @cached_property
    def _broods(self) -> Ints:
        problem, name = self._problem, self._tracer.name  # type: ignore[attr-defined]
        return np.flatnonzero(problem.births.column == problem.axes.actions.index(name))

    @cached_property
    def _parents(self) -> Any:
        return parent_matrix(self._problem)[self._broods]

    def _compare(
        self, t: int, state: int, occupancy: Ints, theta: Floats, draws: Floats | None = None
    ) -> None:
        """Compare the means of this agent's heirs, to which other parents may add."""
        problem, heirs = self._problem, self._problem.births.heir[self._broods]
        is_own = self._parents[:, [state]].toarray().ravel() > 0
        parents = {state, *self._parents[is_own].indices.tolist()}
        plain = {s: self._call(t, s, occupancy, theta) for s in sorted(parents) if occupancy[s]}
        if not all(_are_valid(each) for each in plain.values()):
            return  # a simulation or a chain that gets there says so
        taped = np.zeros(problem.states)
        taped[heirs] = birth_means(problem, problem.tables(theta), occupancy[None], t)[
            0, self._broods
        ]
        pooled = np.sum([occupancy[s] * each for s, each in plain.items()], axis=0)
        compared = np.union1d(heirs[is_own], np.flatnonzero(plain[state]))
        if _agree(pooled[compared], taped[compared]):
            return
        for parent, means in plain.items():
            example, states = self._example(t, parent), np.flatnonzero(occupancy)
            values = example.values_of(states)(np.hstack([occupancy[states], theta])[None])
            traced = outputs_at(example.paths, values, 1, problem.states)[0]
            if not _agree(means, traced):
                if self._is_excused(example, values, means, traced):
                    return
                subject = self._describe(t, parent, occupancy, theta, _NO_DRAWS)
                again = lambda: self._call(t, parent, occupancy, theta)  # noqa: B023, E731
                raise difference(subject, means, traced, again, self._listed)
        if np.isfinite(taped[compared]).all():
            first, second = (
                np.where(np.isin(np.arange(len(x)), compared), x, 0) for x in (taped, pooled)
            )
            subject = self._describe(t, state, occupancy, theta, _NO_DRAWS)
            raise kept_state(subject, self._listed(first), self._listed(second))

    def _call(self, t: int, state: int, occupancy: Ints, theta: Floats) -> Floats:
        """[S]: the mean of each heir of one agent."""
        problem, tracer, heirs = self._problem, self._tracer, list[int]()

        def means() -> list[Any]:
            world, p = DirectWorld(t, occupancy, problem.axes), problem.named(theta)
            given = tracer.chances(
                tracer.method(tracer.agents[state], world, Namespace("parameter", p))
            )
            heirs.extend(given)
            return list(given.values())

        self._work += 1
        values = call_plainly(
            means, _NO_DRAWS, lambda: self._describe(t, state, occupancy, theta, _NO_DRAWS)
        )
        if len(values) != len(heirs):
            return np.full(problem.states, np.nan)
        return np.bincount(np.array(heirs, int), values, problem.states).astype(float)

    def _listed(self, probabilities: Floats) -> str:
        describe = self._problem.axes.describe
        pairs = (
            f"({describe(int(s))}): {probabilities[s]:.10g}" for s in np.flatnonzero(probabilities)
        )
        return "[" + ", ".join(pairs) + "]"


def _are_valid(means: Floats) -> bool:
    return bool(((means >= -ROUNDING) & (means < 1e300)).all())


def _agree(a: Floats, b: Floats) -> bool:
    return bool((np.abs(a - b) <= 1e-9 * np.abs(b) + 1e3 * ROUNDING).all())
