"""Exact posteriors with free parameters, by quadrature over enumerations, and chains' draws."""

from itertools import pairwise, product

import numpy as np

from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.chain import Chain
from abmda._samplers.choose import choose_sampler
from tests.oracles import Exact, enumerate_posterior, summarise


def integrate(specification, panels, points=6):
    """`panels` gives each free parameter, in θ's order, the edges between which all is smooth."""
    x, w = np.polynomial.legendre.leggauss(points)
    rules = [
        [
            (low + (high - low) * (each + 1) / 2, weight * (high - low) / 2)
            for low, high in pairwise(edges)
            for each, weight in zip(x, w, strict=True)
        ]
        for edges in panels.values()
    ]
    total = first = second = 0
    for chosen in product(*rules):
        theta, weights = np.array(chosen).T
        values = dict(zip(panels, theta.tolist(), strict=True))
        exact = enumerate_posterior(specification, values)
        prior = sum(specification.parameters[k].log_prob(v) for k, v in values.items())
        weight = weights.prod() * np.exp(prior) * exact.evidence
        mean = np.concatenate([_magnified(theta), exact.mean])
        total, first = total + weight, first + weight * mean
        second = second + weight * (mean**2 + np.pad(exact.variance, (2 * len(theta), 0)))
    names = [*panels, *(f"({name} - 0.5)²" for name in panels), *exact.names]
    return Exact(first / total, (second / total - (first / total) ** 2).clip(0), total, names)


def _magnified(theta):
    """θ, and a square about the middle of its range, which shows a wrong spread.

    Both are large enough that the harness's allowance for rare counts is no help.
    """
    return 100 * np.concatenate([theta, (theta - 0.5) ** 2])


def new_chain(problem, sampler, seed=0):
    """`guided` is the basis sampler with its moves for crowds, however few the agents."""
    if sampler == "guided":
        return Chain(problem, BasisSampler(problem, guided=True), seed)
    return Chain(problem, choose_sampler(problem, sampler).sampler, seed)


def draws_of(chain, count):
    """Rows to hold against `integrate`."""
    rows = []
    while len(rows) < count:
        if chain.advance():
            summary = summarise(chain.occupancy(), chain.trajectory().events)
            rows.append(np.concatenate([_magnified(chain.theta), summary]))
    return np.array(rows)
