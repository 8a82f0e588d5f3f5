"""The oracle's simulator, which runs many worlds at once. It follows the docs, and not abmda."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tests.studies.laws import LAWS
from tests.studies.plan import AHEAD
from tests.studies.spaces import REACH

_LARGEST_LITTER = 24  # under 10⁻⁸ of any law of litters lies beyond it


class Cohort(NamedTuple):
    """Agents in one state, in groups that each have one world and one value of the trait."""

    world: np.ndarray
    count: np.ndarray
    load: np.ndarray


class Worlds:
    """Draws from the prior of θ and the trajectory, to AHEAD steps past the study's last time.

    `log_weight` is not zero where rare arrivals were made commoner, or a world is not Fermionic.
    """

    def __init__(self, plan, injections, size, rng):
        self.plan, self.size, self.rng = plan, size, rng
        self.p = plan.parameters.draw(rng, size)
        self.log_weight = np.zeros(size)
        self._cohorts = defaultdict(dict)  # [t, action or None][place, health]
        self._arriving = defaultdict(lambda: defaultdict(list))  # [t][place, health]
        self._tables = {}
        for source in (source for each in injections for source in each.sources):
            for t, place, health, counts in source.arrivals(self):
                self._inject(t, place, health, counts)
        for t in range(plan.steps + AHEAD + 1):
            arriving = self._arriving.pop(t, {})
            self._cohorts[t, None] = {state: self._merged(x) for state, x in arriving.items()}
            if t < plan.steps + AHEAD:
                self._step(t)

    def total(self, selector, of_load=False):
        """The selected sum in each world."""
        found = np.zeros(self.size)
        for t in selector.times:
            for (place, health), cohort in self._cohorts[t, selector.action].items():
                if place in selector.places and health in selector.healths:
                    amounts = cohort.count * cohort.load if of_load else cohort.count
                    found += np.bincount(cohort.world, amounts, self.size)
        return found if of_load else found.astype(int)

    def _inject(self, t, place, health, counts):
        world, trait = np.flatnonzero(counts), self.plan.features["trait"]
        if not len(world):
            return
        cohort = Cohort(world, counts[world], np.full(len(world), 1.0 if trait == "number" else 2))
        if trait == "law" or (trait == "function" and health == "S"):
            world = np.repeat(world, cohort.count)
            mean = 1.3 if trait == "law" else self.plan.mean_load(self.p, self.plan.row(t, place))
            law = LAWS[self.plan.features["trait law"]].exact(_of(mean, world))
            cohort = Cohort(world, np.ones_like(world), 1.0 * law.sample(self.rng, len(world)))
        self._arriving[t][place, health].append(cohort)

    def _merged(self, cohorts):
        if len(cohorts) == 1:
            return cohorts[0]
        whole = Cohort(*map(np.concatenate, zip(*cohorts, strict=True)))
        if self.plan.features["trait"] != "none":
            return whole
        counts = np.bincount(whole.world, whole.count).astype(int)
        world = np.flatnonzero(counts)
        return Cohort(world, counts[world], np.zeros(len(world)))

    def _step(self, t):
        plan = self.plan
        ill = {x: self.total(plan.select(t, ("I",), (x,))) for x in plan.space.places}
        for (place, health), cohort in self._cohorts[t, None].items():
            row = plan.row(t, place)
            if health == "S":
                options = self._susceptible(row, place, cohort, ill)
            elif health == "I":
                options = self._infectious(row, place, cohort)
                if plan.features["births"] != "none":
                    self._bear(t, place, cohort, sum(ill.values()))
            else:
                options = self._latent(row, place, cohort, health)
            left, unspent = cohort.count, 1.0
            for index, (action, chance, heir, heirs) in enumerate(options):
                # A multinomial draw is a binomial one for each action, among those who are left.
                given = np.clip(chance / np.maximum(unspent, 1e-300), 0, 1)
                taking = left if index == len(options) - 1 else self.rng.binomial(left, given)
                left, unspent, some = left - taking, unspent - chance, np.flatnonzero(taking)
                if len(some):
                    actors = Cohort(cohort.world[some], taking[some], cohort.load[some])
                    self._act(t, (place, health), action, actors, heir, heirs)
                if not left.any():
                    break

    def _bear(self, t, place, mothers, ill):
        row = self.plan.row(t, place)
        mean = _of(self.plan.mean_young(self.p, row, row, ill), mothers.world)
        young = self.rng.poisson(mothers.count * mean)
        if len(some := np.flatnonzero(young)):
            cohort = Cohort(mothers.world[some], young[some], mothers.load[some])
            self._arriving[t + 1][place, "S"].append(cohort)

    def _act(self, t, state, action, actors, heir, heirs):
        if action in ("sicken", "die"):
            self._cohorts[t, action][state] = actors
        if self.plan.features["fermionic"] == "yes" and t < self.plan.steps:
            self.log_weight[np.bincount(actors.world, actors.count, self.size) > 1] = -np.inf
        if heirs:
            load = actors.load - (action == "stay")
            self._arriving[t + 1][heir].append(Cohort(actors.world, actors.count * heirs, load))

    # Each of the next three lists an agent's actions as (name, chance, heirs' state, their number).

    def _susceptible(self, row, place, cohort, ill):
        plan = self.plan
        strength = 0.2 + plan.share("coupling", self.p, row, row)
        pressure = _of(_pressure(plan, place, ill, strength), cohort.world)
        hazard = plan.background + pressure / plan.people
        if plan.features["trait"] != "none":
            hazard = hazard * (2.5 - 2.3 / (1 + cohort.load**2))
        sicken = -np.expm1(-plan.pace * hazard)
        return [("sicken", sicken, (place, plan.healths[1]), 1), ("stay", 0, (place, "S"), 1)]

    def _latent(self, row, place, cohort, health):
        plan, spent = self.plan, self.plan.stages.index(health)
        chances = self._table(_chances_to_end, plan.mean_stay(self.p, row, row))
        later = plan.stages[min(spent + 1, len(plan.stages) - 1)]
        onset = _of(chances[spent], cohort.world)
        return [("onset", onset, (place, "I"), 1), ("wait", 0, (place, later), 1)]

    def _infectious(self, row, place, cohort):
        plan, ways = self.plan, self.plan.space.ways.get(place, ())
        end = plan.pace * _of(plan.share("death", self.p, row, row), cohort.world)
        moving = 0.4 * plan.pace if ways else 0
        options = [("stay", (1 - end) * (1 - moving), (place, "I"), 1)]
        options += [("move", (1 - end) * moving / len(ways), (there, "I"), 1) for there in ways]
        if plan.features["offspring"] == "none":
            return [*options, ("die", end, None, 0)]
        options.append(("die", 0.3 * end, None, 0))
        litters = self._table(_litters, plan.mean_litter(self.p, row, row))
        for young, chance in enumerate(litters):
            options.append(("bear", 0.7 * end * _of(chance, cohort.world), (place, "S"), young))
        return options

    def _table(self, work_out, mean):
        key = work_out, np.asarray(mean).tobytes()
        if key not in self._tables:
            self._tables[key] = work_out(self.plan, mean)
        return self._tables[key]


def _of(value, world):
    return value[world] if np.ndim(value) else value


def _pressure(plan, place, ill, strength):
    space, coupling = plan.space, plan.features["coupling"]
    if coupling == "count":
        return strength * ill[place]
    if coupling == "threshold":
        return strength * plan.infectious * (sum(ill.values()) >= 1 + plan.infectious // 3)
    if coupling == "neighbours":
        return strength * sum(ill[other] for other in space.neighbours(place))
    if coupling == "none":
        return 0
    distances = {other: space.distance(place[0], other[0]) for other in ill}
    if space.pens:
        distances = {k: far for k, far in distances.items() if k != place and far <= REACH}
    weighed = sum(np.exp(-far / strength) * ill[other] for other, far in distances.items())
    return weighed if space.pens else 0.5 * weighed


def _chances_to_end(plan, mean):
    """For each label of the stage. `ended[k]` is the chance of a length of k or less."""
    outside, longest = plan.features["stage"], len(plan.stages)
    if outside in ("list", "function"):
        ended = [sum(mean**j for j in range(1, k + 1)) for k in range(longest + 1)]
    else:
        # A draw that is rounded up is at most a whole number exactly when the draw itself is.
        law = LAWS[plan.features["stage law"]].exact(mean)
        ended = [law.cdf(k - plan.shift) for k in range(longest + 1)]
    whole = ended[-1]
    if outside in ("clip", "geometric"):
        ended[0], whole = 0.0, 1.0
    if outside == "clip":
        ended[-1] = 1.0
    return [
        np.where(whole > before, np.divide(after - before, whole - before), 1.0)
        for before, after in pairwise(ended)
    ]


def _litters(plan, mean):
    """The chance of each number of young. All litters past the bound have one more than it."""
    law = LAWS[plan.features["offspring law"]].exact(mean)
    most = 1 if plan.features["offspring"] == "cut" else _LARGEST_LITTER
    chances = [np.exp(law.log_prob(young)) for young in range(most + 1)]
    return [*chances, np.maximum(1 - sum(chances), 0)]
