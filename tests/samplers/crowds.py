"""Crowds with exact answers, and the moves to switch off to keep to one kind of sweep."""

from functools import cache

import numpy as np
from scipy import stats

from abmda import Beta, Model, Uniform
from abmda._problem.compile import compile_problem
from abmda._samplers.basis.sampler import BasisSampler
from tests.oracles import Exact
from tests.random_models import specify

OTHER_SWEEPS = {
    "transport": ("guided-particles", "local-sweep"),
    "particles": ("guided-transport", "local-sweep"),
    "mixed": (),
}


def guided_sampler(problem):
    return BasisSampler(problem, guided=True)


class Herd(Model):
    """Survival falls as the herd grows."""

    axes, actions, parameters = {"s": [0]}, ("live", "die"), {"survival": None}

    def timestep(self, agent, world, p):
        live = p.survival / (1 + world.count() / 1000)
        return {"live": live, "die": 1 - live}

    def effect(self, agent, action):
        return [agent] if action == "live" else []


SEEN, ARRIVALS, MOST = {1: 96, 2: 71, 3: 80, 4: 58}, 40, 330
HERD_PRIORS = {"survival": Beta(4, 2), "size": Uniform(0.5, 1)}


def at_first(size):
    return round(40 * size) * 5


def herd_specification():
    inject = [
        (at_first, {"t": 0}, {"size": "size"}),
        ("poisson", {"t": "1..4"}, {"rate": ARRIVALS}),
    ]
    observe = [("binomial-count", {"t": t}, y, {"p": 0.6}) for t, y in SEEN.items()]
    return specify(Herd(), 4, inject, observe, parameters=HERD_PRIORS)


@cache
def herd():
    """Counts large enough to need no table, and a first number that is a function of θ.

    The exact means of θ and of each time's count come from the forward-backward algorithm.
    """
    problem = compile_problem(herd_specification())
    n, steps = np.arange(MOST), np.arange(20, 41)
    arrive = stats.poisson.pmf(n[None] - n[:, None], ARRIVALS)
    low, high = ((steps + way / 2).clip(20, 40) / 40 for way in (-1, 1))
    size = np.zeros((3, MOST))  # the prior's weight of each first number, times 1, θ and θ²
    for power in (1, 2, 3):
        size[power - 1, 5 * steps] = (high**power - low**power) / power
    moments = np.zeros((3, 7))
    for survival in (np.arange(100) + 0.5) / 100:
        step = stats.binom.pmf(n, n[:, None], survival / (1 + n[:, None] / 1000)) @ arrive
        steps_seen = [step * stats.binom.pmf(y, n, 0.6) for y in SEEN.values()]
        ahead, behind = [size[0]], [np.ones(MOST)]
        for forth, back in zip(steps_seen, steps_seen[::-1], strict=True):
            ahead, behind = [*ahead, ahead[-1] @ forth], [back @ behind[0], *behind]
        for power, row in enumerate(moments):
            counts = [(a * b) @ n**power for a, b in zip(ahead, behind, strict=True)]
            theta = [
                ahead[-1].sum() * (100 * survival) ** power,
                100**power * size[power] @ behind[0],
            ]
            row += stats.beta.pdf(survival, 4, 2) * np.array(theta + counts)
    _, mean, square = moments / moments[0]
    names = ["survival", "size", *(f"t = {t}" for t in range(5))]
    return problem, Exact(mean, square - mean**2, moments[0, 0], names)


def herd_draws(chain, count):
    rows = []
    for _ in range(count):
        chain.draw()
        rows.append([*100 * chain.theta, *chain.occupancy()[:, 0]])
    return np.array(rows)


def with_spread(draws, exact):
    """Also the squared deviations, whose variance is about that of a normal's."""
    names = [*exact.names, *(f"spread of {name}" for name in exact.names)]
    mean, variance = (
        np.append(exact.mean, exact.variance),
        np.append(exact.variance, 2 * exact.variance**2),
    )
    return np.hstack([draws, (draws - exact.mean) ** 2]), Exact(mean, variance, 0, names)
