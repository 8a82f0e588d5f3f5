"""A short version of benchmarks/calibration.py, which can find only gross faults."""

import pytest

from abmda import Beta
from benchmarks.calibration import SAMPLERS, departures, ranks


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_ranks_of_the_truth_are_uniform(sampler):
    assert not departures(ranks(sampler, range(16)))


def test_a_mistaken_prior_is_found_out():
    assert "detection" in departures(ranks("lineage", range(10), detection=Beta(10, 40)))
