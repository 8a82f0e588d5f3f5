"""A few of the studies. benchmarks/random_studies.py runs thousands."""

import pytest

from tests.studies.checks import examine
from tests.studies.design import features_of


def is_quick(features):
    is_small = features["horizon"] == "short" and features["space"] != "ten sites"
    return is_small and features["parameters"] != "dozens" and features["fermionic"] == "no"


@pytest.mark.parametrize("seed", [seed for seed in range(20) if is_quick(features_of(seed))])
def test_abmda_agrees_with_the_oracle(seed):
    outcomes = examine(seed, features_of(seed))
    assert not [each for each in outcomes if each.verdict in ("failed", "warned")]
    assert any(each.verdict.startswith("agreed") for each in outcomes)
