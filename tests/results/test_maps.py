import zlib
from base64 import b64decode

import numpy as np
import pytest

from abmda._model.axes import Axes
from abmda._results.groups import field_group
from abmda._results.report.maps import pack


def packed(times, **labels):
    axes = Axes(labels, ["stay"])
    mean = np.random.default_rng(0).random((times, axes.size))
    return mean.reshape(times, *axes.shape), pack(field_group(axes, {"mean": mean}), {})


def unpacked(map):
    levels = np.frombuffer(zlib.decompress(b64decode(map["values"])), np.uint8) / map["levels"]
    shape = len(map["frames"]), len(map["up"]["labels"]), len(map["across"]["labels"])
    most = np.reshape([layer["most"] for layer in map["layers"]], (-1, 1, 1, 1))
    return most * levels.reshape(-1, *shape) ** 2


def test_a_long_run_on_a_large_grid_loses_times_but_no_squares():
    mean, map = packed(161, species=["a", "b"], x=range(100), y=range(100))
    times = [int(frame.removeprefix("t = ")) for frame in map["frames"]]
    assert times[0] == 0 and times[-1] == 160 and len(times) + map["frames_left_out"] == 161
    assert np.allclose(unpacked(map), mean[times].transpose(1, 0, 3, 2), rtol=0, atol=0.01)
    assert len(map["values"]) < 1_500_000


def test_a_very_wide_grid_is_averaged_over_blocks():
    mean, map = packed(2, x=range(601), y=range(2))
    assert map["across"]["labels"][-2:] == ["597..599", "600"]
    ends = [mean[1, 597:600, 0].mean(), mean[1, 600, 0]]
    assert unpacked(map)[0, 1, 0, -2:] == pytest.approx(ends, abs=0.01)


def test_an_axis_with_too_many_labels_for_layers_is_summed():
    mean, map = packed(1, phone=range(20), mood=["a", "b"], row=range(3), column=range(4))
    assert [layer["name"] for layer in map["layers"]] == ["mood = a", "mood = b"]
    assert np.allclose(unpacked(map)[:, 0], mean[0].sum(axis=0).transpose(0, 2, 1), rtol=0.02)


def test_without_a_grid_a_long_axis_runs_against_time():
    mean, map = packed(5, site=range(40))
    assert not map["is_grid"] and np.allclose(unpacked(map)[0, 0], mean.T, rtol=0, atol=0.01)
    assert packed(5, site=range(3))[1] is None
