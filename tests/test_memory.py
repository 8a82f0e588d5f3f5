import pytest

import abmda
from abmda import _memory
from abmda._samplers.basis.sampler import BasisSampler
from tests.running.cases import study


def test_the_basis_sampler_heeds_a_containers_limit(tmp_path, monkeypatch):
    problem = study()._compile()
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "small").write_text("1000\n")
    monkeypatch.setattr(_memory, "_CONTAINER_LIMITS", [tmp_path / "unlimited", tmp_path / "small"])
    with pytest.raises(abmda.InputError, match="too large for the basis sampler"):
        BasisSampler(problem)
