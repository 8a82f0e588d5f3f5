"""The checks of `abmda check`, for a plugin's own tests.

    @pytest.mark.parametrize("check", abmda.testing.CHECKS)
    def test_the_plugin_conforms(check):
        check("run.toml")

Each takes a Study or the path of a run file, and raises AssertionError if it fails. The study's
rows say what is observed where; its readings play no part. `seed` fixes the simulations.

A simulator has no probabilities, so only `check_trace` and `check_distributions` can fail on one.
"""

from collections.abc import Callable
from functools import partial
from os import PathLike

from abmda._api.run import as_study
from abmda._inputs.study import Study
from abmda._plugin.check import calibration, distributions, simulator, timestep
from abmda._plugin.check.subject import CheckError, Subject

__all__ = [
    "CHECKS",
    "check_calibration",
    "check_distributions",
    "check_polyhedron",
    "check_probabilities",
    "check_trace",
]

_Given = Study | str | PathLike[str]
_Check = Callable[[Subject], str]


def check_probabilities(study: _Given, *, seed: int = 0) -> None:
    """The timestep's probabilities are valid and sum to 1, wherever simulations go."""
    _run(timestep.check_probabilities, study, seed)


def check_trace(study: _Given, *, seed: int = 0) -> None:
    """The timestep and the effect, called with plain numbers, agree with their trace.

    Of a simulator: a seed gives the same measures, alone and among other simulations.
    """
    _run(timestep.check_trace, study, seed, simulator.check_simulator)


def check_polyhedron(study: _Given, *, seed: int = 0) -> None:
    """Trajectories simulated by the model's own Python meet the derived constraints."""
    _run(timestep.check_polyhedron, study, seed)


def check_distributions(study: _Given, *, seed: int = 0) -> None:
    """Each operator, injection and prior simulates what it scores."""
    _run(distributions.check_distributions, study, seed, distributions.check_distributions)


def check_calibration(study: _Given, *, seed: int = 0, runs: int = calibration.RUNS) -> None:
    """Over `runs` twin experiments, the truth ranks in the middle of the draws on average."""
    _run(partial(calibration.check_calibration, runs=runs), study, seed)


CHECKS = (
    check_probabilities,
    check_trace,
    check_polyhedron,
    check_distributions,
    check_calibration,
)
"""All the checks, to parametrise a test with."""


def _run(check: _Check, study: _Given, seed: int, of_a_simulator: _Check | None = None) -> None:
    try:
        subject = Subject(as_study(study)._with_readings(), seed)
        if chosen := of_a_simulator if subject.problem.simulator else check:
            chosen(subject)
    except CheckError as error:
        raise AssertionError(str(error)) from None
