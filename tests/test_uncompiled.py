"""With NUMBA_DISABLE_JIT=1 the kernels are plain functions, which a debugger can step through."""

import os
import subprocess
import sys

SWEEPS = """
import inspect
import numpy as np
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.lineage.rounds import run_rounds
from abmda._samplers.lineage.sampler import LineageSampler
from abmda._problem.density import log_density
from tests.random_blocks import random_blocks

assert inspect.isfunction(run_rounds)
problem, theta = random_blocks(0).problem, np.zeros(0)
for kind in (LineageSampler, BasisSampler, BlockSampler):
    walker = kind(problem).walker(theta, np.random.default_rng(0))
    assert any(walker.find_start() for _ in range(100))
    assert any(walker.advance() for _ in range(100))
    assert np.isfinite(log_density(problem, walker.trajectory(), theta))
"""


def test_the_samplers_run_uncompiled(pytestconfig):
    environment, root = os.environ | {"NUMBA_DISABLE_JIT": "1"}, pytestconfig.rootpath
    command = [sys.executable, "-c", SWEEPS]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
