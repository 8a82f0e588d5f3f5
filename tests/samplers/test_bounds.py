"""The lineage sampler's kernels index raw memory, so here they run with bounds checks on."""

import os
import subprocess
import sys

import pytest

SWEEPS = """
from abmda._samplers.lineage.sampler import LineageSampler
from tests.harness import walk
from tests.random_models import random_case

for seed in range(6):
    problem = random_case(seed, fermionic=seed % 2 == 1).problem
    walk(LineageSampler(problem), problem, sweeps=20, walkers=1)
"""
OVERRUN = """
import numpy as np
from abmda._jit import kernel
from abmda._jit.unchecked import refer_unchecked

kernel(lambda array, i: refer_unchecked(array)[i])(np.zeros(3), {})
"""


def checked_run(script, root):
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)


def test_no_move_reads_or_writes_outside_its_arrays(pytestconfig):
    done = checked_run(SWEEPS, pytestconfig.rootpath)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("index", [-1, 3])
def test_the_check_sees_an_index_beyond_either_end(index, pytestconfig):
    assert "IndexError" in checked_run(OVERRUN.format(index), pytestconfig.rootpath).stderr
