"""Events over time, such as the curve of new infections."""

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Sums, Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import starts, totals
from abmda._results.bands import MOST_LABELS


class EventSeries:
    """What is counted in each step: each statistic of events, each action, and the arrivals."""

    def __init__(self, problem: Problem) -> None:
        self._steps, (start, member, of_events) = problem.steps, problem.statistics
        self._site_time = problem.sites // problem.states
        self._has_agents = problem.simulator is None  # a simulator shows only its measures
        self._has_actions = self._has_agents and problem.actions <= MOST_LABELS
        self.names, members, sizes = [], [member[:0]], [np.zeros(0, np.int64)]
        for i in np.flatnonzero(of_events):
            own = member[start[i] : start[i + 1]]
            by_step = np.bincount(own // (problem.states * problem.actions), minlength=self._steps)
            is_count = problem.traits is None or problem.traits.summed[i] < 0
            if is_count and np.count_nonzero(by_step) > 1:
                self.names.append(problem.statistic_names[i])
                members.append(own)
                sizes.append(by_step)
        size = np.concatenate(sizes)
        self._sums = Sums(starts(size), np.concatenate(members), np.ones(len(size), np.bool_))
        self.names += [f"action = {each}" for each in problem.axes.actions] * self._has_actions
        self.names += ["arrivals by injection"] * self._has_agents
        # [step, series]: a statistic speaks only of its own steps.
        self.is_counted = np.ones((self._steps, len(self.names)), bool)
        self.is_counted[:, : len(sizes) - 1] = size.reshape(len(sizes) - 1, self._steps).T > 0
        self.width = len(self.names) * self._steps

    def counts(self, trajectory: Trajectory, occupancy: Ints) -> Floats:
        """[series, step], flattened. Those who arrive in a step are there at its end."""
        if not self._has_agents:
            return np.zeros(0)
        parts = [totals(self._sums, occupancy, trajectory.events)]
        if self._has_actions:
            parts.append(np.einsum("tsa->ta", trajectory.events).T.ravel())
        arrivals = np.bincount(self._site_time, trajectory.injected, self._steps + 1)[1:]
        return np.concatenate([*parts, arrivals], dtype=float)

    def by_step(self, counts: Floats) -> Floats:
        """[..., step, series], of `counts` along the last axis."""
        return counts.reshape(*counts.shape[:-1], len(self.names), self._steps).swapaxes(-1, -2)
