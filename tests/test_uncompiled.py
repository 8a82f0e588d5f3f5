"""With NUMBA_DISABLE_JIT=1 the kernels are plain functions, which a debugger can step through.

numpy then checks every index, so this is also a bounds check of the samplers' kernels.
"""

import os
import subprocess
import sys

SWEEPS = """
import inspect
from functools import partial
import numpy as np
from abmda._problem.density import log_density
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.components.sampler import ForwardBackwardSampler
from abmda._samplers.lineage.rounds import run_rounds
from abmda._samplers.lineage.sampler import LineageSampler
from tests.random_blocks import random_blocks
from tests.random_models import TableModel, specify
from abmda._problem.compile import compile_problem

def sweep(kind, problem, sweeps=1):
    theta = np.zeros(0)
    walker = kind(problem).walker(theta, np.random.default_rng(0))
    assert any(walker.find_start() for _ in range(100))
    for _ in range(sweeps):
        assert any(walker.advance() for _ in range(100))
        assert np.isfinite(log_density(problem, walker.trajectory(), theta))

assert inspect.isfunction(run_rounds)
for kind in (LineageSampler, BasisSampler, BlockSampler):
    sweep(kind, random_blocks(0).problem)
sweep(partial(BasisSampler, guided=True), random_blocks(0).problem, 2)  # one of each guided kind
model = TableModel([[[0.3, 0.7]]], [[[], [0]]])
inject, seen = [("fixed", {"t": 0}, {"count": 3})], [("binomial-count", {"t": 2}, 1, {"p": 0.5})]
sweep(ForwardBackwardSampler, compile_problem(specify(model, 2, inject, seen)))
"""


def test_the_samplers_run_uncompiled_and_within_their_arrays(pytestconfig):
    environment, root = os.environ | {"NUMBA_DISABLE_JIT": "1"}, pytestconfig.rootpath
    command = [sys.executable, "-c", SWEEPS]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
