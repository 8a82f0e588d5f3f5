"""Both samplers against enumeration, on each thing that a problem can hold."""

import pytest

from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.lineage.sampler import LineageSampler
from tests.harness import assert_matches
from tests.samplers.scenarios import SCENARIOS, scenario


@pytest.mark.parametrize("sampler", [LineageSampler, BasisSampler], ids=["lineage", "basis"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario(name, sampler):
    assert_matches(sampler, scenario(name), sweeps=3000)


@pytest.mark.parametrize("sampler", [LineageSampler, BasisSampler], ids=["lineage", "basis"])
@pytest.mark.parametrize("name", ["two pins in one cell", "two results in one state"])
def test_fermionic_scenario(name, sampler):
    assert_matches(sampler, scenario(name, fermionic=True), sweeps=2000)
