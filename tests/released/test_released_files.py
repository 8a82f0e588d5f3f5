"""What a release stored must open whole in every later one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import abmda
from tests.released.studies import DRAWS, SAMPLERS, run, study

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # so few draws have not converged
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_results_open_and_their_run_goes_on(folder, sampler, tmp_path):
    out = shutil.copytree(folder / sampler, tmp_path / "out")
    stored = abmda.Result.load(out)
    assert stored.posterior["survival"].shape == (2, DRAWS)
    assert stored.occupancy["mean"].sel(t=1, site="north") == 2

    longer = run(out, sampler, draws=3 * DRAWS, resume=True).posterior["survival"].values
    assert np.array_equal(longer[:, :DRAWS], stored.posterior["survival"].values)
    assert len(np.unique(longer[:, DRAWS:])) > DRAWS


@pytest.mark.parametrize("method", ["resample-move", "cycle", "particle"])
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_saved_filter_goes_on(folder, method):
    stream = abmda.Filter.load(folder / f"{method}.npz", study(), cores=1)
    assert stream.t == 2
    stream.update({"t": [3], "site": ["north"], "count": [1]})
    north = stream.result().filtered["mean"].sel(site="north")
    assert north.sel(t=[1, 3]).values.tolist() == pytest.approx([2, 1])
