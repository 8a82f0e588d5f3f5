"""Bent and skewed fits to densities whose shapes are known."""

import numpy as np
import pytest

from abmda._samplers.states import as_arrays, from_arrays
from abmda._samplers.theta.approximation import Approximation, Mode
from abmda._samplers.theta.ridge import fit_ridge

NARROW = np.diag([0.6, 0.1, 0.2])


def log_banana(points):
    x, y, z = points.T
    return -(x**2 + ((y - 0.2 * x**2) / 0.1) ** 2 + (z / 0.2) ** 2) / 2


def near_the_ridge(count):
    x, y, z = (np.random.default_rng(0).normal(size=(count, 3)) * [1, 0.15, 0.2]).T
    return np.column_stack([x, y + 0.1 * x**2, z])


def test_draws_from_the_fit_have_the_density_that_it_claims_and_cover_the_ridge():
    points, rng = near_the_ridge(100), np.random.default_rng(1)
    modes = Approximation.of([Mode(np.zeros(3), NARROW)]).fitted_to_heights(
        points, log_banana(points)
    )
    modes = from_arrays(Approximation, "fit", as_arrays("fit", modes))
    draws = np.array([modes.draw(rng) for _ in range(4000)])
    weights = np.exp(log_banana(draws) - [modes.log_density(each) for each in draws])
    size = weights.sum() ** 2 / (weights @ weights)
    assert size > 0.85 * len(draws)
    assert weights.mean() == pytest.approx((2 * np.pi) ** 1.5 * 0.1 * 0.2, rel=0.03)
    mean = np.average(draws[:, 1], weights=weights)
    assert mean == pytest.approx(0.2, abs=4.5 * 0.3 / np.sqrt(size))


def test_too_few_points_or_a_valley_give_no_fit():
    points = near_the_ridge(100)
    assert fit_ridge(np.zeros(3), NARROW, points[:10], log_banana(points[:10])) is None
    assert fit_ridge(np.zeros(3), NARROW, points, -log_banana(points) / 10) is None


def test_a_fit_to_skewed_draws_has_the_density_that_it_claims_and_follows_the_skew():
    rng = np.random.default_rng(0)
    mode = Mode.of_draws(np.log(rng.exponential(size=(500, 2))))
    draws = np.array([mode.draw(rng) for _ in range(4000)]).clip(max=50)
    log_true = (draws - np.exp(draws)).sum(axis=1)
    weights = np.exp(log_true - [mode.log_density(each) for each in draws])
    assert weights.mean() == pytest.approx(1, abs=4.5 * weights.std() / np.sqrt(len(draws)))
    assert weights.sum() ** 2 / (weights @ weights) > 0.9 * len(draws)
