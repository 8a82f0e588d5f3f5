"""`Filter`: rows as they come, late rows, and saving."""

import json

import numpy as np
import pytest

import abmda
from abmda import Filter, InputError
from abmda._running.storage.archive import read_arrays, write_arrays
from tests.sequential.cases import (
    COUNTS,
    MOST_Z,
    Flock,
    assert_same,
    filter_of,
    flock,
    flock_moments,
    rows,
    worst_z,
)

FREE = {"survival": abmda.Uniform(0, 1), "detection": abmda.Beta(3, 2)}
SETTINGS = [
    {"lag": 1},
    {"lag": 1, "sampler": "lineage", "particles": 16},
    {"method": "cycle", "family": "grouped", "lag": 1},
    {"method": "particle", "particles": 500},
    {"method": "importance", "particles": 500},
]


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_a_stream_that_is_saved_on_the_way_gives_the_draws_of_one_table(settings, tmp_path):
    counts, file = COUNTS[:6], tmp_path / "filter.npz"
    whole = filter_of(flock(counts, **FREE), **settings).update()
    stream = filter_of(flock([], steps=3, **FREE), **settings)
    for t, count in enumerate(counts):
        if t == 4:
            stream.save(file)
            stream = Filter.load(file, flock([], steps=5, **FREE), cores=1)
        assert stream.update(rows([count], t)).t == t
    assert_same(stream.result(), whole.result())


def test_a_saved_filter_outlives_the_renumbering_of_timesteps(tmp_path):
    class Seasonal(Flock):
        def __init__(self):
            super().__init__(2)

        def timestep(self, agent, world, p):
            stay = p.survival ** (1 + agent.site + 2 * world.t)
            return {"stay": stay, "die": 1 - stay}

    def study(counts):
        return flock(counts, **FREE).replace(model=Seasonal())

    filter_of(study(COUNTS[:4]), lag=0).update().save(tmp_path / "f")
    resumed = Filter.load(tmp_path / "f", study(COUNTS[:6]), cores=1).update()
    whole = filter_of(study(COUNTS[:6]), lag=0).update()
    assert np.allclose(resumed.result().summary()["mean"], whole.result().summary()["mean"])


def test_uneven_windows_and_gaps_are_ordinary():
    stream = filter_of(flock(), window=4, particles=400).update(until=2).update(until=7).update()
    filtered = stream.result().filtered["mean"]
    assert filtered.dropna("t")["t"].values.tolist() == [2, 4, 7, 8, 11]
    assert stream.result().occupancy["mean"].notnull().all()
    assert worst_z(stream._stream, *flock_moments(COUNTS)) < MOST_Z


@pytest.mark.parametrize("method", ["resample-move", "cycle"])
def test_a_row_within_the_lag_is_used(method):
    stream = filter_of(flock([1, 1, None, None], steps=5), method=method, lag=2).update(until=3)
    before = stream.result().occupancy["mean"][2, 0]
    result = stream.update({"t": [2], "count": [9]}).result()
    assert before < 5 and result.occupancy["mean"][2, 0] >= 9
    assert stream.t == 3 and "NOT USED" not in str(result.warnings)


@pytest.mark.parametrize("settings", SETTINGS[::2] + SETTINGS[3:4], ids=str)
def test_a_row_for_a_fixed_time_is_reported_and_changes_nothing(settings, tmp_path):
    plain = filter_of(flock(COUNTS[:6]), **settings).update()
    stream = filter_of(flock(COUNTS[:5], steps=5), **settings).update()
    with pytest.warns(RuntimeWarning, match=r"NOT USED: 1 row .* table 1, row 1 \(t = 1\)"):
        stream.update({"t": [5, 1], "count": [COUNTS[5], 9]})
    assert_same(stream.result(), plain.result())
    stream.save(tmp_path / "f")
    (warning, *_) = Filter.load(tmp_path / "f", flock(COUNTS[:5], steps=5)).result().warnings
    assert "NOT USED" in warning


def test_a_repeat_of_an_assimilated_row_is_a_new_row():
    stream = filter_of(flock(COUNTS[:5]), lag=0).update()
    with pytest.warns(RuntimeWarning, match="NOT USED: 1 row"):
        stream.update(rows(COUNTS[:1]))


def test_a_sum_that_began_in_the_fixed_past_widens_the_lag():
    stream = filter_of(flock(COUNTS[:6], steps=6), lag=0).update()
    result = stream.update({"t": ["1..6"], "count": [40]}).result()
    assert result.occupancy["mean"][1:].sum() >= 40 and "NOT USED" not in str(result.warnings)
    assert result.posterior["ever"].mean() == pytest.approx(result.occupancy["mean"].sum(), abs=1.5)


def test_an_impossible_table_is_not_kept():
    study = flock([2], steps=3, recruitment=0.0, detection=1.0)
    stream = filter_of(study).update()
    with pytest.raises(abmda.ImpossibleError, match="table 1, row 0"):
        stream.update({"t": [1], "count": [5]})
    assert stream.update({"t": [1], "count": [1]}).result().filtered["mean"][1, 0] == 1


class Hardier(Flock):
    def timestep(self, agent, world, p):
        return {"stay": 1.0} if world.t == 2 and world.count() > 6 else Flock().timestep(0, 0, p)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    file = tmp_path_factory.mktemp("saved") / "filter.npz"
    filter_of(flock(COUNTS[:6]), lag=1).update(until=3).save(file)
    return file


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (lambda: flock(COUNTS[:6], survival=0.7), "parameters"),
        (lambda: flock(COUNTS[:6], recruitment=0.7), "injections"),
        (lambda: flock(COUNTS[:6]).replace(model=Flock(2)), "model"),
        (lambda: flock(COUNTS[:6]).replace(fermionic=True), "fermionic"),
        (lambda: flock(COUNTS[:6]).replace(statistics={}), "statistics"),
        (lambda: flock(COUNTS[:6]).replace(model=Hardier()), "model at t = 3"),
        (lambda: flock([1, 3, 7, 0, 1, 4]), "1 row .* t = 2"),
        (lambda: flock([None, *COUNTS[1:6]]), "1 row .* t = 0"),
        (lambda: flock(COUNTS[:3]), "reached t = 3"),
    ],
)
def test_a_changed_past_is_refused(saved, study, message):
    with pytest.raises(InputError, match=message):
        Filter.load(saved, study())


def test_rows_may_be_reordered_and_those_to_come_corrected(saved):
    table = {k: each[::-1] for k, each in rows([*COUNTS[:5], 0]).items()}
    observe = [abmda.Observe("binomial-count", table, p="detection")]
    result = (
        Filter.load(saved, flock(COUNTS[:6]).replace(observe=observe), cores=1).update().result()
    )
    assert_same(result, filter_of(flock([*COUNTS[:5], 0]), lag=1).update().result())


def test_a_saved_filter_is_versioned_and_checked(saved, tmp_path):
    with np.load(saved, allow_pickle=False) as file:
        assert all(file[name].dtype != object for name in file)
        assert json.loads(file["header"].tobytes())["format"] == 2
    *_, facts, arrays = read_arrays(saved, "saved filter", 2)
    write_arrays(tmp_path / "later", "saved filter", 3, facts, arrays)
    write_arrays(tmp_path / "gutted", "saved filter", 2, facts, {})
    (tmp_path / "cut").write_bytes(saved.read_bytes()[:-99])
    for name, message in {"later": "format 3", "gutted": "damaged", "cut": "damaged"}.items():
        with pytest.raises(InputError, match=message):
            Filter.load(tmp_path / name, flock(COUNTS[:6]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "cylce"}, "did you mean 'cycle'"),
        ({"method": "particle", "lag": 2}, "has no lag"),
        ({"family": "poisson"}, "has no family"),
        ({"window": 0}, "window must be"),
        ({"particles": 10**12}, "at most"),
        ({"lag": 1.5}, "whole number"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        filter_of(flock(), **settings)


def test_a_table_must_say_which_entry_it_is_for():
    empty = {"t": [], "count": []}
    observe = [abmda.Observe("poisson-count", empty), abmda.Observe("exact-count", empty)]
    stream = filter_of(flock().replace(observe=observe, parameters={}))
    with pytest.raises(InputError, match="which of the study's 2"):
        stream.update(rows([4]))
    assert stream.update({0: rows([1]), 1: rows([4])}).result().filtered["mean"][0, 0] == 4
