"""What the sweeps report of their moves."""

import json

import numpy as np
import pytest

from abmda._samplers.tries import Tries
from tests.released.studies import run
from tests.samplers.crowds import herd
from tests.samplers.posteriors import new_chain
from tests.samplers.test_chain import breeders


def tries_of_a_draw(chain):
    before = chain.tries()
    chain.draw()
    return {k: np.subtract(each, before.get(k, (0, 0))) for k, each in chain.tries().items()}


@pytest.mark.parametrize("sampler", ["lineage", "basis", "forward-backward", "guided"])
def test_theta_changes_in_just_those_draws_that_report_an_accepted_move(sampler, without):
    without("whole-trajectory")
    chain = new_chain((herd if sampler == "guided" else breeders)()[0], sampler)
    chain.draw()
    for _ in range(200):
        theta = chain.theta.copy()
        tries = tries_of_a_draw(chain)
        assert all(0 <= accepted <= tried for tried, accepted in tries.values())
        accepted = sum(each[1] for name, each in tries.items() if name.startswith("theta"))
        assert (accepted > 0) == (not np.array_equal(theta, chain.theta))
    assert any(
        each.accepted for name, each in chain.tries().items() if not name.startswith("theta")
    )


def test_a_move_that_was_never_tried_is_left_out():
    assert Tries.total([{"a": (2, 1), "b": (0, 0)}, {"a": (3, 3)}]) == {"a": (5, 4)}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # so few draws have not converged
@pytest.mark.parametrize("sampler", ["lineage", "basis", "forward-backward"])
def test_a_resumed_run_reports_what_an_unbroken_one_does(sampler, tmp_path):
    run(tmp_path / "broken", sampler, draws=9)
    run(tmp_path / "broken", sampler, draws=20, resume=True)
    run(tmp_path / "whole", sampler, draws=20)
    broken, whole = (
        json.loads((tmp_path / each / "summary.json").read_text())["moves"]
        for each in ("broken", "whole")
    )
    assert broken == whole
    assert sum(each["tried"] for name, each in whole.items() if name.startswith("theta")) >= 40
