"""Exact posteriors of small problems, from the model's own Python. Nothing here uses the trace."""

import math
from collections import defaultdict
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson

from abmda._model.direct import DirectWorld
from abmda._model.distributions import log_prob
from abmda._model.model import Namespace

NEGLIGIBLE = 1e-7  # the tail of an unbounded injection that is left out


class TooLargeError(Exception):
    pass


class Exact(NamedTuple):
    """The posterior mean and variance of each entry of `summarise`, and P(observations)."""

    mean: np.ndarray
    variance: np.ndarray
    evidence: float
    names: list


def summarise(occupancy, events):
    """What is compared: at each time each occupancy, their total and its square, each event."""
    total = occupancy.sum(axis=1, keepdims=True)
    return np.concatenate([np.hstack([occupancy, total, total**2]).ravel(), events.ravel()])


def enumerate_posterior(specification, parameters=None, most_work=300_000):
    """Sum over every trajectory, a time at a time. `parameters` gives any that have priors."""
    return _Enumeration(specification, parameters or {}).run(most_work)


def _multinomial(n, probabilities):
    """Each way of sharing n among the options, with its probability."""
    options = [i for i, p in enumerate(probabilities) if p > 0]
    for chosen in combinations_with_replacement(options, n):
        counts = np.bincount(chosen, minlength=len(probabilities)).astype(int)
        ways = math.factorial(n) / math.prod(map(math.factorial, counts))
        yield counts, ways * math.prod(probabilities[i] for i in chosen)


class _Enumeration:
    def __init__(self, specification, parameters):
        self.spec, self.axes, self.steps = specification, specification.axes, specification.steps
        values = {**specification.model.parameters, **specification.parameters, **parameters}
        self.p = Namespace("parameter", values)
        self.agents = list(self.axes.agents())
        self.shape = (self.steps + 1, self.axes.size, len(self.axes.actions))
        self.rows = [
            (entry, row)
            for entry in specification.observations
            for row in np.flatnonzero(~np.isnan(entry.readings))
        ]
        self.masks = np.array([self.mask(*each) for each in self.rows]).reshape(-1, *self.shape)
        self.of_events = np.array([entry.boxes.of_events[row] for entry, row in self.rows], bool)
        self.actions, self.likelihood = cache(self.actions), cache(self.likelihood)

    def mask(self, entry, row):
        mask = np.zeros((self.steps + 1, *self.axes.shape, len(self.axes.actions)), int)
        mask[tuple(map(slice, entry.boxes.low[row], entry.boxes.high[row] + 1))] = 1
        return mask.reshape(self.shape)

    def outcome(self, entry, row, n, t):
        cells = {name: column[row] for name, column in entry.columns.items()} | {"t": t}
        return entry.outcome(n, Namespace("column", cells), self.p, entry.columns_as_arguments())

    def likelihood(self, i, n):
        entry, row = self.rows[i]
        outcome = self.outcome(entry, row, n, entry.boxes.low[row, 0])
        return math.exp(log_prob(outcome, entry.readings[row]))

    def arrivals(self):
        """The groups of cells that share an injected count, by their first time."""
        groups = defaultdict(list)
        for entry in self.spec.injections:
            for row in range(len(entry.boxes.low)):
                cells = np.flatnonzero(self.mask(entry, row)[:, :, 0])
                if entry.chances:
                    for t, group, shares in self.by_chances(entry, row, cells):
                        outcome = self.outcome(entry, row, None, t)
                        groups[t].append(self.placings(outcome, group, shares))
                    continue
                for group in [cells] if entry.scatter else cells[:, None]:
                    t = group[0] // self.axes.size
                    groups[t].append(self.placings(self.outcome(entry, row, None, t), group))
        return groups

    def by_chances(self, entry, row, cells):
        """Each set of cells that differ only on the axis of the chances, and their shares."""
        axis, positions, values = entry.chances
        alike = defaultdict(list)
        for cell in cells:
            t, state = divmod(cell, self.axes.size)
            alike[t, self.agents[state].replace(**{axis: None})].append(cell)
        for (t, _), group in alike.items():
            data = Namespace("column", {k: v[row] for k, v in entry.columns.items()} | {"t": t})
            shares = dict(zip(positions, values, strict=True)) if len(group) > 1 else {0: 1}
            shares = [shares.get(i, 0) for i in range(len(group))]
            yield t, group, [each(data, self.p) if callable(each) else each for each in shares]

    def placings(self, outcome, cells, shares=None):
        shares = shares or [1 / len(cells)] * len(cells)
        found, left, n = [], 1.0, 0
        while left > NEGLIGIBLE:
            p = math.exp(log_prob(outcome, n))
            for counts, chance in _multinomial(n, shares) if p else []:
                added = np.zeros(self.shape[:2], int)
                added.flat[cells] = counts
                found.append((added, p * chance))
            left, n = left - p, n + 1
        return found

    def actions(self, t, occupancy):
        """Every joint choice of actions: its events, their results and its probability."""
        world = DirectWorld(t, dict(zip(self.agents, occupancy, strict=True)))
        choices = []
        for agent, n in zip(self.agents, occupancy, strict=True):
            given = self.spec.model.timestep(agent, world, self.p) if n else {}
            options = _multinomial(n, [given.get(action, 0) for action in self.axes.actions])
            choices.append([o for o in options if not (self.spec.fermionic and o[0].max() > 1)])
        births = self.births(world, occupancy)
        if math.prod(map(len, choices)) * len(births) > 20_000:
            raise TooLargeError
        found = []
        for choice in product(*choices):
            events = np.array([counts for counts, _ in choice])
            after, chance = np.zeros(self.axes.size, int), math.prod(p for _, p in choice)
            for state, action in np.argwhere(events):
                for result in self.spec.model.effect(self.agents[state], self.axes.actions[action]):
                    after[self.agents.index(result)] += events[state, action]
            found += [(events + born, after + born.sum(axis=1), chance * p) for born, p in births]
        return found

    def births(self, world, occupancy):
        """Every number of each method's young in each state, as events, with its probability."""
        means = np.zeros(self.shape[1:])
        for name, (agent, n) in product(self.axes.births, zip(self.agents, occupancy, strict=True)):
            for heir, mean in getattr(self.spec.model, name)(agent, world, self.p) if n else ():
                means[self.agents.index(heir), self.axes.actions.index(name)] += n * mean
        found = [(np.zeros(means.shape, int), 1.0)]
        for place in np.flatnonzero(means):
            one, mean = np.arange(means.size).reshape(means.shape) == place, means.flat[place]
            masses = poisson.pmf(range(int(poisson.isf(NEGLIGIBLE, mean)) + 1), mean)
            found = [(born + k * one, p * q) for born, p in found for k, q in enumerate(masses)]
        return found

    def run(self, most_work):
        # A node is the agents that are here or due, and the observed sums that are still open.
        # It holds its weight, then the weighted sums of each summary and of each one's square.
        steps, states, actions = self.steps, *self.shape[1:]
        size = (steps + 1) * (states + 2) + steps * states * actions
        start = np.zeros((steps + 1, states), int), np.zeros(len(self.rows), int)
        nodes = self.merged([(*start, np.eye(1, 1 + 2 * size)[0])])

        def noted(held, first, values):
            held = held.copy()
            held[1 + first : 1 + first + len(values)] = held[0] * values
            held[1 + size + first : 1 + size + first + len(values)] = held[0] * values**2.0
            return held

        arrivals = self.arrivals()
        for t in range(steps + 1):
            for placings in arrivals[t]:
                nodes = self.merged(
                    (due + added, sums, held * p)
                    for due, sums, held in nodes
                    for added, p in placings
                )
            nodes = self.scored(t, False, [
                (
                    due,
                    sums + ~self.of_events * (self.masks[:, t, :, 0] @ due[t]),
                    noted(held, t * (states + 2), summarise(due[t][None], np.zeros(0))),
                )
                for due, sums, held in nodes
            ])  # fmt: skip
            if t == steps:
                break
            first, stepped = (steps + 1) * (states + 2) + t * states * actions, []
            for due, sums, held in nodes:
                for events, after, p in self.actions(t, tuple(due[t].tolist())):
                    later = due.copy()
                    later[t], later[t + 1] = 0, later[t + 1] + after
                    more = self.of_events * (self.masks[:, t] * events).sum(axis=(1, 2))
                    stepped.append((later, sums + more, noted(held * p, first, events.ravel())))
                if len(stepped) > most_work:
                    raise TooLargeError
            nodes = self.scored(t, True, stepped)
        total = sum((held for _, _, held in nodes), np.zeros(1 + 2 * size))
        mean, square = np.split(total[1:] / (total[0] or 1), 2)
        return Exact(mean, (square - mean**2).clip(0), total[0], self.names())

    def scored(self, t, of_events, nodes):
        """Weigh by the observations whose sums are now complete, and forget those sums."""
        ending = [
            i
            for i, (entry, row) in enumerate(self.rows)
            if entry.boxes.high[row, 0] == t and self.of_events[i] == of_events
        ]
        for _, sums, held in nodes:
            held *= math.prod(self.likelihood(i, int(sums[i])) for i in ending)
            sums[ending] = 0
        return self.merged(nodes)

    def merged(self, nodes):
        found = {}
        for due, sums, held in nodes:
            if held[0] > 0:
                key = due.tobytes() + sums.tobytes()
                found[key] = (due, sums, held + found[key][2] if key in found else held)
        return list(found.values())

    def names(self):
        states = [self.axes.describe(state) for state in range(self.axes.size)]
        cells = [f"t={t}, {s}" for t in range(self.steps + 1) for s in [*states, "all", "all²"]]
        events = product(range(self.steps), states, self.axes.actions)
        return cells + [f"t={t}, {state}, action={action}" for t, state, action in events]
