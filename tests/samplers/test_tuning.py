"""Whatever warm-up has logged, every setting stays a number that the moves can use."""

import math
from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abmda._samplers.basis.walk import Counter
from abmda._samplers.lineage import records, tuning
from abmda._samplers.theta.curvature import fit_gaussian, stencil
from tests.samplers.posteriors import new_chain
from tests.samplers.scenarios import scenario

COUNTS = st.sampled_from([0, 1, 7]) | st.integers(0, 2**40)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@cache
def walker_of(sampler):
    chain = new_chain(scenario("pins at both ends").problem, sampler)
    chain.draw()
    return chain.walker


@given(data=st.data(), windows=st.sampled_from([1, 5]))
def test_the_lineage_sampler(data, windows):
    forest = walker_of("lineage").forest
    log, layout = records.LogRecord.one(), forest.layout._replace(window_count=windows)
    forest = forest._replace(log=log, layout=layout, tuning=forest.tuning.copy())
    for _ in range(3):
        for name in log.dtype.names:
            log[name] = data.draw(st.floats() if log[name].dtype.kind == "f" else COUNTS)
        tuning.adapt(forest)
        settings = forest.tuning
        assert all(math.isfinite(each) for each in settings.item())
        assert 0 < settings.opening < 1
        assert min(settings.epsilon, settings.delta, settings.rounds, settings.worm_steps) > 0


@given(data=st.data(), sweeps=COUNTS)
def test_the_basis_sampler(data, sweeps):
    walker = walker_of("basis")
    settings = deepcopy(walker._tuning)
    for name in ("route_jumps", "route_work", "informed_jumps", "informed_work"):
        setattr(settings, name, data.draw(st.floats(min_value=0) | st.just(math.nan)))
    counters = np.array([data.draw(COUNTS) for _ in Counter])
    settings.adapt(walker._walk._replace(counters=counters), sweeps, has_long_steps=False)
    assert all(np.isfinite(each).all() for each in settings.state().values())
    assert min(settings.coldness, settings.scans, settings.period, settings.feasible_steps) > 0


@given(values=st.lists(st.floats(), min_size=len(stencil(2)), max_size=len(stencil(2))))
def test_the_curvature(values):
    fit = fit_gaussian(np.eye(2), 0.3, np.array(values))
    assert np.isfinite(fit.step).all()
    assert np.isfinite(np.linalg.inv(fit.root)).all()
