"""Counts of birds at independent sites, whose likelihood a few lines can sum."""

import numpy as np
from scipy import stats

import abmda
from tests.results.prior_results import Drifters

BIRDS, UNKNOWN = 3, abmda.Uniform(0, 1)


class Stayers(Drifters):
    def effect(self, agent, action):
        return [] if action == "die" else [agent]


def survey(counts, operator="binomial-count", survival=UNKNOWN, **arguments):
    """`counts` is [site, t], for t = 1 and 2."""
    site, t = np.indices(counts.shape).reshape(2, -1)
    table = {"site": site, "t": t + 1, "count": counts.ravel()}
    return abmda.Study(
        Stayers(site=range(len(counts))),
        2,
        parameters={"survival": survival},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=BIRDS)],
        observe=[abmda.Observe(operator, table, **arguments)],
    )


def drawn_counts(sites, survival, p, seed=0):
    rng = np.random.default_rng(seed)
    first = rng.binomial(BIRDS, survival, sites)
    return rng.binomial(np.column_stack([first, rng.binomial(first, survival)]), p)


def log_likelihood(counts, survival, p):
    """[value of survival, site]"""
    s, n = np.reshape(survival, (-1, 1, 1)), np.arange(BIRDS + 1)
    prior = stats.binom.pmf(n[:, None], BIRDS, s) * stats.binom.pmf(n, n[:, None], s)
    first, second = (stats.binom.pmf(each[:, None], n, p) for each in counts.T)
    return np.log(np.einsum("vab,sa,sb->vs", prior, first, second))


def fitted(study, **options):
    given = {"sampler": "forward-backward", "seed": 1, "cores": 1, "quiet": True}
    return abmda.run(study, **given | options)
