"""`abmda check`."""

from functools import partial
from typing import Annotated

from typer import Option

from abmda._cli.options import RunFile
from abmda._errors import InputError
from abmda._results.text import counted, printable

CheckSeed = Annotated[int, Option(metavar="S", min=0, help="Fixes the simulations.")]
Runs = Annotated[
    int | None,
    Option(metavar="N", help="Twin experiments to calibrate on; 0 for none.", show_default="40"),
]


def command(run_file: RunFile, seed: CheckSeed = 0, runs: Runs = None) -> None:
    """Print a problem's size and supports, and test its model, operators and priors."""
    from abmda._inputs.run_file import load
    from abmda._plugin.check import calibration, distributions, simulator, timestep
    from abmda._plugin.check.outline import outline
    from abmda._plugin.check.subject import CheckError, Subject

    runs = calibration.RUNS if runs is None else runs
    if runs and runs < calibration.LEAST_RUNS:
        raise InputError(f"--runs must be 0, or at least {calibration.LEAST_RUNS}, not {runs}")
    subject, failed = Subject(load(run_file)._with_readings(), seed), 0
    print(printable("\n".join([*outline(subject.problem), "", "Checks"])), flush=True)

    checks = {
        "probabilities sum to 1": timestep.check_probabilities,
        "traced and direct calls agree": timestep.check_trace,
        "simulated trajectories lie in the polyhedron": timestep.check_polyhedron,
        "operators and priors simulate what they score": distributions.check_distributions,
        "calibration": partial(calibration.check_calibration, runs=runs) if runs else None,
    }
    if subject.problem.simulator:  # it has no probabilities, so only its operators can disagree
        checks = {"a seed repeats, alone and among others": simulator.check_simulator} | {
            title: check for title, check in checks.items() if title.startswith("operators")
        }
    for title, check in checks.items():
        try:
            line = f"ok       {title}: {check(subject)}" if check else f"skipped  {title}"
        except CheckError as error:
            failed += 1
            line = f"FAILED   {title}\n" + "\n".join(" " * 11 + x for x in str(error).split("\n"))
        print(f"  {printable(line)}", flush=True)
    if failed:
        raise InputError(f"{run_file}: {counted(failed, 'check')} failed")
