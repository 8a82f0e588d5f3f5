"""What a release stored must open whole in every later one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import abmda
from abmda._running.storage import resuming
from abmda._samplers.chain import Chain
from tests.released.studies import DRAWS, SAMPLERS, longer_study, run, study, study_with_traits

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
LONGER = sorted(Path(__file__).parent.glob("longer-*"))
TRAITS = sorted(Path(__file__).parent.glob("traits-*"))


@pytest.fixture(autouse=True)
def _as_a_later_release(monkeypatch):
    monkeypatch.setattr(resuming, "RELEASE", "a later one")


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


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("folder", LONGER, ids=lambda folder: folder.name)
def test_each_chain_goes_on_from_its_last_draw(folder, sampler, tmp_path, monkeypatch):
    out, starts, start_at = shutil.copytree(folder / sampler, tmp_path / "out"), [], Chain.start_at

    def noted(chain, theta, trajectory):
        starts.append([*chain.problem.totals(chain.problem.statistics, trajectory), *theta])
        start_at(chain, theta, trajectory)

    monkeypatch.setattr(Chain, "start_at", noted)
    stored = np.fromfile(out / "checkpoint/draws.bin").reshape(DRAWS, 2, 3)
    result = run(out, sampler, longer_study, draws=DRAWS + 1, resume=True)
    assert np.array_equal(starts, stored[-1])
    assert np.array_equal(result.posterior["deaths"][:, :DRAWS], stored[:, :, 1].T)
    assert ("format 1" in str(result.warnings)) == (folder.name == "longer-1")
    # The stored predictions still belong to the rows that they are taken for.
    groups = result._groups
    if folder.name == "longer-1":
        t, observed, predicted = (groups["predicted"][k] for k in ("t", "observed", "predicted"))
        certain, mean = predicted[t == 5], predicted.mean("replicate")
    else:
        observed, predicted = groups["observed_data"].binomial_count, groups["posterior_predictive"]
        certain, mean = predicted.exact_count, predicted.binomial_count.mean(("chain", "draw"))
    assert (certain == 0).all()
    assert np.corrcoef(observed, mean)[0, 1] > 0.7
    assert (result.trajectories["occupancy"].sel(t=5) == 0).all()


@pytest.mark.parametrize(
    ("sampler", "change", "message"),
    [
        ("lineage", {"survival": abmda.Uniform(0, 0.99)}, "priors"),
        ("lineage", {"first_count": 0}, "observations at t = 0"),
        ("basis", {"steps": 81}, "steps"),
        ("forward-backward", {"first_count": 3}, "have changed"),
    ],
)
@pytest.mark.parametrize("folder", LONGER, ids=lambda folder: folder.name)
def test_a_changed_study_is_refused(folder, sampler, change, message, tmp_path):
    out = shutil.copytree(folder / sampler, tmp_path / "out")
    with pytest.raises(abmda.InputError, match=message):
        run(out, sampler, lambda: longer_study(**change), draws=DRAWS + 1, resume=True)


@pytest.mark.parametrize("method", ["resample-move", "cycle"])
@pytest.mark.parametrize("folder", LONGER, ids=lambda folder: folder.name)
def test_a_long_filter_goes_on_unless_its_past_has_changed(folder, method):
    file = folder / f"{method}.npz"
    stream = abmda.Filter.load(file, longer_study(steps=90), cores=1)
    before = stream.result()
    result = stream.update().result()
    assert stream.t == 77 and "NOT USED" not in str(result.warnings)
    assert result.filtered.sel(t=slice(76)).equals(before.filtered)
    assert ("format 1" in str(result.warnings)) == (folder.name == "longer-1")
    for change, message in ({"first_count": 0}, "1 row"), ({"survival": 0.5}, "parameters"):
        with pytest.raises(abmda.InputError, match=message):
            abmda.Filter.load(file, longer_study(**change))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("folder", TRAITS, ids=lambda folder: folder.name)
def test_a_run_with_traits_opens_and_goes_on(folder, tmp_path):
    out = shutil.copytree(folder, tmp_path / "out")
    stored = abmda.Result.load(out)
    assert stored.posterior["survival"].shape == (2, DRAWS, 2)
    ages, t = (stored.trajectories[name].values for name in ("agent_age", "agent_t"))
    assert np.array_equal(np.floor(ages[t >= 0]), t[t >= 0])
    longer = run(out, "lineage", study_with_traits, draws=3 * DRAWS, resume=True)
    assert np.array_equal(longer.posterior["ages"][:, :DRAWS], stored.posterior["ages"])
    assert len(np.unique(longer.posterior["ages"][:, DRAWS:])) > DRAWS
