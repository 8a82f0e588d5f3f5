"""One agent's timestep, in the form in which it is held against the author's Python."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from abmda._jit import Floats, Ints
from abmda._tracing.counts import Features
from abmda._tracing.expression import constant, evaluate, variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Explorer, Fork, Path
from abmda._tracing.region import COUNT, Domain
from abmda._tracing.sandbox import traced
from abmda._tracing.shapes import join
from abmda._tracing.tracer import Tracer
from abmda._tracing.trait_values import trait_nodes
from abmda._tracing.weighted import parameter_values
from abmda._tracing.witnesses import (
    InputSpace,
    Values,
    draws_in,
    outputs_at,
    wide_counts,
    witnesses,
)
from abmda._tracing.world import TracedWorld

_POOL, _LEAST, _MOST = 48, 8, 64
_MOST_SWEPT = 4
_MOST_STATES = 24
_OF_A_SUM = 6


class Example:
    """The timestep of one state at one time, traced afresh with its own numbers.

    A point is the occupancy of some states, then θ and the agent's traits, then the draws.
    """

    def __init__(self, tracer: Tracer, features: Features, t: int, state: int) -> None:
        self._features, self._state, self._traits = features, state, trait_nodes(tracer.axes)
        self._world = world = TracedWorld(tracer.axes, features, tracer.weightings, state)
        world.start(t, 0)

        def trace() -> tuple[list[Path], list[tuple[Fork, ...]]]:
            runs: list[Explorer] = []
            paths = tracer.paths(tracer.agents[state], world, runs)
            return paths, [forks for run in runs for forks in run.asked()]

        paths, self._asked = traced(
            trace, lambda: tracer.subject(tracer.method, state), tracer.literal
        )
        self.paths = [path if path.fault else _with_nodes(path) for path in paths]
        self.draws, self.reads_counts = (
            draws_in(self.paths),
            bool(world.slots or world.sums or self._traits),
        )

    def mean(self, values: Values, actions: int) -> Floats:
        """The actions' probabilities at one point, over all draws."""
        total = np.zeros(actions)
        for path in self.paths:
            forks = tuple(fork for fork in path.forks if not fork[0].reads(Op.DRAW))
            if all(evaluate(less, values) != (not holds) for less, holds in forks):
                chance = evaluate(path.chance, values)
                if chance != 0:
                    total += (
                        chance * outputs_at([path._replace(forks=forks)], values, 1, actions)[0]
                    )
        return total

    def witnesses(
        self, thetas: Floats, domains: Sequence[Domain], rng: np.random.Generator, sweep: int
    ) -> tuple[Ints, Floats]:
        """Some states, and points of them. These begin with each count alone, from 1 to `sweep`."""
        states = self._telling_states(rng)
        sweeps = np.kron(np.eye(len(states))[:_MOST_SWEPT], np.arange(1, sweep + 1)[:, None])
        counts = np.vstack([sweeps, wide_counts(rng, _POOL, len(states))])
        counts[:, 0] += 1
        theta = thetas[rng.integers(len(thetas), size=len(counts))]
        pool = np.hstack([counts, theta, rng.random((len(counts), self.draws))])
        movable = [COUNT._replace(low=1), *[COUNT] * (len(states) - 1), *domains]
        space = InputSpace(pool, [*movable, *[Domain(0, 1)] * self.draws], self.values_of(states))
        return states, witnesses(self.paths, self._asked, space, len(sweeps) + _LEAST, _MOST)

    def _telling_states(self, rng: np.random.Generator) -> Ints:
        """The agent's own, and one for each count that as few other counts as may be include."""
        weights, read = self._features.weights, list(self._world.slots)
        for each in self._world.sums:
            read += rng.choice(each.features, _OF_A_SUM).tolist()
        if len(read) > _MOST_STATES:
            read = rng.choice(read, _MOST_STATES, replace=False).tolist()
        states = [self._state]
        for feature in read:
            members = rng.permutation(list(weights[feature]))[:8].tolist()
            states.append(min(members, key=lambda s: sum(s in weights[f] for f in read), default=0))
        return np.array(list(dict.fromkeys(states)))

    def values_of(self, states: Ints) -> Callable[[Floats], Values]:
        column = {state: k for k, state in enumerate(states.tolist())}

        def counting(features: Any) -> Floats:
            matrix = np.zeros((len(features), len(states)))
            for row, feature in zip(matrix, features, strict=True):
                weights = self._features.weights[feature]
                for state in weights.keys() & column.keys():
                    row[column[state]] = weights[state]
            return matrix

        world = self._world
        inputs, summed = counting(world.slots), [counting(each.features) for each in world.sums]

        def values(points: Floats) -> Values:
            counts, rest = points.T[: len(states)], points.T[len(states) :]
            theta = parameter_values(rest[: len(rest) - self.draws])
            draws = {variable(Op.DRAW, k): x for k, x in enumerate(rest[len(theta) :])}
            traits = dict(zip(self._traits[::-1], rest[: len(theta)][::-1], strict=False))
            found = theta | draws | traits
            found |= dict(zip(world.slots.values(), inputs @ counts, strict=True))
            for node, each, matrix in zip(
                world.sum_nodes.values(), world.sums, summed, strict=True
            ):
                used = np.flatnonzero(matrix.any(axis=1))
                weights, n = each.weighting.values(theta, used[:, None]), matrix[used] @ counts
                found[node] = np.where(n == 0, 0, weights * n).sum(axis=0)
            return found

        return values


def _with_nodes(path: Path) -> Path:
    actions, shape, numbers = path.outputs
    nodes = join(shape, list(map(constant, numbers)))
    return path._replace(outputs=tuple(zip(actions, nodes, strict=True)))
