"""Small studies for the filters, and their exact filters."""

from dataclasses import replace

import numpy as np
from scipy import stats

import abmda
from abmda._problem.compile import compile_problem
from abmda._running.workers import Workers
from abmda._sequential.methods import resample_move
from abmda._sequential.settings import settle
from abmda._sequential.stream import Stream
from tests.oracles import enumerate_posterior

MOST_Z = 4.5
ABUNDANCE, SURVIVAL, RECRUITMENT, DETECTION = 3.0, 0.8, 0.6, 0.6
COUNTS = [1, 3, 2, 0, 1, 4, 3, None, 2, 0, 0, 1]
_CAP = np.arange(40)


class Flock(abmda.Model):
    def __init__(self, sites=1):
        self.axes, self.actions = {"site": range(sites)}, ("stay", "die")
        self.parameters = {"survival": SURVIVAL}

    def timestep(self, agent, world, p):
        return {"stay": p.survival, "die": 1 - p.survival}

    def effect(self, agent, action):
        return [agent] if action == "stay" else []


class Walkers(abmda.Model):
    """Each walker steps left or right along a ring."""

    def __init__(self, walkers, size):
        self.axes, self.actions = {"walker": range(walkers), "x": range(size)}, ("left", "right")

    def timestep(self, agent, world, p):
        return {"left": 0.5, "right": 0.5}

    def effect(self, agent, action):
        step = 1 if action == "right" else -1
        return [agent.replace(x=(agent.x + step) % len(self.axes["x"]))]


def rows(counts, first=0):
    seen = [(t, n) for t, n in enumerate(counts, first) if n is not None]
    return {"t": [t for t, _ in seen], "count": [n for _, n in seen]}


def flock(counts=COUNTS, steps=None, recruitment=RECRUITMENT, **parameters):
    steps = steps or len(counts) - 1
    return abmda.Study(
        Flock(),
        steps,
        parameters={"detection": DETECTION} | parameters,
        inject=[
            abmda.Inject("poisson", where={"t": 0}, rate=ABUNDANCE),
            abmda.Inject("poisson", where={"t": f"1..{steps}"}, rate=recruitment),
        ],
        observe=[abmda.Observe("binomial-count", rows(counts), p="detection")],
        statistics={"first": {"t": 0}, "ever": {}},
    )


def forward(counts, survival=SURVIVAL, detection=DETECTION):
    """The flock's exact filter: each time's distribution of the count, and the evidence."""
    survivors = stats.binom.pmf(_CAP, _CAP[:, None], survival)
    transition = survivors @ stats.poisson.pmf(_CAP - _CAP[:, None], RECRUITMENT)
    chance, filtered, evidence = stats.poisson.pmf(_CAP, ABUNDANCE), [], 1.0
    for n in counts:
        chance = chance if n is None else chance * stats.binom.pmf(n, _CAP, detection)
        evidence *= chance.sum()
        filtered.append(chance / chance.sum())
        chance = filtered[-1] @ transition
    return np.array(filtered), evidence


def flock_moments(counts, **parameters):
    chance, _ = forward(counts, **parameters)
    mean = chance @ _CAP
    return mean[:, None], np.sqrt(chance @ _CAP**2 - mean**2)[:, None]


def up_to(specification, t):
    """What is known at t. The injections must not be scattered over several times."""

    def clipped(entry):
        high = np.minimum(entry.boxes.high, [t, *entry.boxes.high[0, 1:]])
        return replace(entry, boxes=entry.boxes._replace(high=high))

    injections = [clipped(e) for e in specification.injections if e.boxes.low[0, 0] <= t]
    due = [e for e in specification.observations if e.boxes.high[0, 0] + e.boxes.of_events[0] <= t]
    return replace(specification, steps=t, injections=injections, observations=due)


def enumerated(specification):
    """The exact filtered mean and sd [t, S] of a specification whose entries have one row each."""
    states, found = specification.axes.size, []
    for t in range(specification.steps + 1):
        exact, last = enumerate_posterior(up_to(specification, t)), t * (states + 2)
        found.append([exact.mean[last:][:states], np.sqrt(exact.variance[last:][:states])])
    return np.array(found).swapaxes(0, 1)


def streamed(specification, **settings):
    stream = Stream(compile_problem(specification), settle({"seed": 0} | settings))
    for _ in stream.advance(specification.steps, Workers()):
        pass
    return stream


def worst_z(stream, mean, sd):
    """The greatest error of a filtered mean, in the Monte Carlo errors that the filter claims.

    An error of one window is carried into the next, so it takes the least ESS so far.
    """
    measures = stream.history.measures(stream.now)
    times, ess = measures["t"], np.minimum.accumulate(measures["effective particles"])[:, None]
    found = stream.history.by_time("filtered", stream.now + 1, stream.now)[times, 0]
    return np.max(np.abs(found - mean[times]) / (sd[times] / np.sqrt(ess) + 1 / ess))


def without_whole_moves(monkeypatch):
    """In a short stream they come at every window, and would hide what a fixed past does."""
    monkeypatch.setattr(resample_move, "_past_matters", lambda *_: False)


def filter_of(study, **settings):
    return abmda.Filter(study, **{"seed": 0, "particles": 25, "cores": 1} | settings)


def assert_same(first, second):
    assert first.filtered.equals(second.filtered)
    assert first.posterior.equals(second.posterior)
