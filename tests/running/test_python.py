import os
import signal
import threading

import numpy as np
import pytest
import xarray as xr

import abmda
from tests.running.cases import assert_same, run, study


def cats(trajectory):
    return trajectory["occupancy"].sel(t=0, species="cat").sum()


def test_functions_moments_and_trajectories_all_describe_the_same_draws():
    moves = {"t": "0..2", "action": "move"}
    result = run(
        study({"cats": {"t": 0, "species": "cat"}, "moves": moves}),
        statistics={"mine": cats, "moved": lambda x: x["events"].sel(action="move").sum() / 2},
        draws=30,
        chains=2,
        trajectories=60,
    )
    draws, whole = result.posterior, result.trajectories["occupancy"]
    np.testing.assert_array_equal(draws["mine"], draws["cats"])
    np.testing.assert_array_equal(2 * draws["moved"], draws["moves"])
    from_whole = whole.sel(t=0, species="cat").sum("side")
    np.testing.assert_array_equal(from_whole, draws["cats"].values.ravel())
    xr.testing.assert_allclose(result.occupancy["mean"], whole.mean("sample"))
    xr.testing.assert_allclose(result.occupancy["sd"], whole.std("sample", ddof=1))


def test_as_many_trajectories_come_as_were_asked_for():
    assert run(study(), draws=67, trajectories=7).trajectories.sizes["sample"] == 7
    assert run(study(), draws=4).trajectories is None


def test_the_draws_are_the_same_on_any_number_of_cores(run_file):
    options = {"ess": 50, "chains": 3, "statistics": {"mine": lambda x: x["events"].values.sum()}}
    assert_same(run(run_file, cores=2, **options), run(run_file, **options))


def test_a_batch_gives_the_draws_of_single_runs_and_can_outlive_a_failure():
    three_cats = abmda.Observe("exact-count", where={"t": 1, "species": "cat"}, count=3)
    studies = [study(), study(observe=[three_cats]), study(p=0.2)]
    options = {"seed": 10, "draws": 20, "quiet": True}
    first, failure, last = abmda.run_many(studies, cores=1, keep_going=True, **options)
    assert isinstance(failure, abmda.ImpossibleError)
    assert_same(first, run(studies[0], seed=10, draws=20))
    assert_same(last, run(studies[2], seed=12, draws=20))
    with pytest.raises(abmda.ImpossibleError, match="index 1"):
        abmda.run_many(studies, cores=1, **options)


def signalling(number, after):
    calls = iter(range(10**9))

    def statistic(trajectory):
        if next(calls) == after:
            os.kill(os.getpid(), number)
        return trajectory["occupancy"].values.sum()

    return {"agents": statistic}


def test_ctrl_c_returns_the_draws_so_far_and_is_heard_afterwards():
    result = run(study(), draws=10**9, statistics=signalling(signal.SIGINT, 1000))
    assert result._about["stopped"] == "interrupted"
    draws = result.posterior.sizes["draw"]
    assert 100 <= draws < 250
    assert_same(result, run(study(), draws=draws, statistics=signalling(0, -1)))
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_ctrl_c_before_any_draw_is_raised_and_sigterm_ends_the_script(out):
    with pytest.raises(KeyboardInterrupt):
        run(study(), statistics=signalling(signal.SIGINT, 0))
    with pytest.raises(SystemExit, match="143"):
        run(study(), draws=10**9, out=out, statistics=signalling(signal.SIGTERM, 1000))
    assert abmda.Result.load(out).posterior.sizes["draw"] >= 100


def test_a_run_works_off_the_main_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(run(study(), draws=5)))
    thread.start()
    thread.join()
    assert_same(results[0], run(study(), draws=5))


def test_a_changed_function_cannot_be_resumed(out):
    run(study(), out=out, draws=5, statistics={"mine": cats})
    run(study(), out=out, draws=6, resume=True, statistics={"mine": cats})
    with pytest.raises(abmda.InputError, match="'mine' has changed"):
        run(study(), out=out, draws=9, resume=True, statistics={"mine": lambda x: -cats(x)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"seed": True}, "seed must be a whole number"),
        ({"cores": "2"}, "cores must be a whole number"),
        ({"resume": True}, "resume needs out"),
        ({"scheduler": 8786, "cores": None}, "an address or a dask Client"),
        ({"statistics": {"cats": cats}}, "it is taken"),
        ({"statistics": {"mine": {"t": 0}}}, "must be a function"),
        ({"statistics": {"mine": lambda x: x["occupancy"]}}, "one finite number"),
        ({"statistics": {"mine": lambda x: np.nan}}, "one finite number"),
        ({"trajectories": 2**31}, "Ask for fewer"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(abmda.InputError, match=message):
        run(study(), **options)
