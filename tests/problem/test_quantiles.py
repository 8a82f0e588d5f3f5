"""Inversion against SciPy's distribution functions."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from abmda._sequential.windows.common_numbers import InvertingGenerator, binomial_quantiles

U = np.array([1e-6, *np.linspace(0.013, 0.993, 23), 1 - 1e-6])
SLACK = 1e-8


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.integers(0, 200) | st.integers(0, 10**9), st.floats(0, 1).map(lambda p: round(p, 9)))
def test_a_binomial_count_is_the_least_whose_cdf_reaches_the_uniform(n, p):
    k, law = binomial_quantiles(U, n, p), stats.binom(n, p)
    assert (law.cdf(k - 1) < U + SLACK).all() and (law.cdf(k) > U - SLACK).all()


def test_poisson_counts_take_one_uniform_each():
    mean = np.append(0, np.geomspace(1e-3, 1e6, 300))
    k, u = (
        InvertingGenerator(np.random.PCG64(1)).poisson(mean),
        np.random.default_rng(1).random(301),
    )
    assert np.array_equal(k, stats.poisson.ppf(u, mean))
