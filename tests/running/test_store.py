import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abmda import InputError, RunError
from abmda._running.storage.archive import read_arrays, write_arrays
from abmda._running.storage.draws import DrawFile, Extent
from abmda._running.storage.summaries import Thinned, stride_for

ARRAYS = {"a.b": np.arange(6, dtype=np.int32).reshape(2, 3), "flag": np.array(True)}


def test_arrays_and_facts_come_back(tmp_path):
    write_arrays(tmp_path / "x.npz", "thing", 1, {"seed": 2**100}, ARRAYS)
    *_, facts, arrays = read_arrays(tmp_path / "x.npz", "thing", 1)
    assert facts == {"seed": 2**100}
    assert list(arrays) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


def test_another_kind_or_format_is_refused(tmp_path):
    write_arrays(tmp_path / "x.npz", "thing", 2, {}, {})
    with pytest.raises(InputError, match=r"has format 2, and .* reads formats up to 1"):
        read_arrays(tmp_path / "x.npz", "thing", 1)
    with pytest.raises(InputError, match="is a thing, not a filter"):
        read_arrays(tmp_path / "x.npz", "filter", 2)


def test_pickles_are_neither_written_nor_read(tmp_path):
    path, objects = tmp_path / "x.npz", np.array([{}])
    with pytest.raises(TypeError):
        write_arrays(path, "thing", 1, {}, {"a": objects})
    write_arrays(path, "thing", 1, {}, {"a": np.zeros(1)})
    with np.load(path) as file:
        header = file["header"]
    np.savez(path, header=header, a=objects)
    with pytest.raises(InputError, match="damaged"):
        read_arrays(path, "thing", 1)


def test_a_file_cut_short_is_refused_and_a_changed_byte_changes_no_value(tmp_path):
    path = tmp_path / "x.npz"
    write_arrays(path, "thing", 1, {"n": 1}, ARRAYS)
    whole = path.read_bytes()
    for at in range(0, len(whole), 7):
        path.write_bytes(whole[:at])
        with pytest.raises(InputError):
            read_arrays(path, "thing", 1)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            *_, facts, arrays = read_arrays(path, "thing", 1)
        except InputError:
            continue
        assert facts == {"n": 1}
        np.testing.assert_equal(arrays, ARRAYS)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "x.npz"
    write_arrays(path, "thing", 1, {"n": 1}, {})
    (tmp_path / ".x.npz.partial").mkdir()
    with pytest.raises(RunError, match=r"cannot write .*x\.npz"):
        write_arrays(path, "thing", 1, {"n": 2}, {})
    assert read_arrays(path, "thing", 1).facts == {"n": 1}


def test_draws_past_the_checkpoint_are_dropped_and_damage_is_found(tmp_path):
    path, values = tmp_path / "draws.bin", np.random.default_rng(0).random((50_000, 2, 3))
    file = DrawFile(path, 2, 3, Extent())
    kept = file.append(file.append(Extent(), values[:7]), values[7:])
    file.append(kept, values[:5])
    file.close()
    file = DrawFile(path, 2, 3, kept)
    np.testing.assert_array_equal(file.column(1, kept.draws, 7), values[::7, :, 1].T)
    file.close()
    assert path.read_bytes() == values.tobytes()
    path.write_bytes(values.tobytes()[:-1])
    with pytest.raises(InputError, match="damaged"):
        DrawFile(path, 2, 3, kept)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=8), st.integers(1, 20))
def test_thinning_is_even_and_bounded_wherever_the_segments_end(segments, most):
    kept, done = Thinned(), 0
    for length in segments:
        segment, stride = Thinned(), stride_for(done + length, most)
        for draw in range(done, done + length):
            segment.put(0, draw, np.array([0, draw]))
        kept, done = Thinned.from_arrays(kept.joined(segment, stride).arrays()), done + length
    draws = kept.dense(2, most, int)[:, 1].tolist()
    assert draws == list(range(0, done, stride))
    assert min(done, most / 2) <= len(draws) <= most
