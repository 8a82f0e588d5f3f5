"""`abmda run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from abmda._cli.options import Cores, Out, Overwrite, Quiet, Resume, RunFile, Scheduler, Seed
from abmda._running.display.terminal import complain, print_summary
from abmda._running.settings import Limits, Settings
from abmda._running.signals import Interrupted

if TYPE_CHECKING:
    from abmda._results.result import Result

Sampler = Annotated[
    str, Option(metavar="NAME", help="auto, basis, lineage, forward-backward or particle.")
]
Chains = Annotated[int | None, Option(metavar="N", help="Chains to run.", show_default="4")]
Ess = Annotated[
    float | None,
    Option(metavar="N", help="Effective draws that each variable needs.", show_default="400"),
]
Seconds = Annotated[
    float | None, Option(metavar="S", help="Stop after this wall time, warm-up included.")
]
Draws = Annotated[
    int | None,
    Option(metavar="N", help="Stop at this many draws a chain. Alone, take exactly that many."),
]
Without = Annotated[
    list[str] | None,
    Option(metavar="MOVE", help="Switch a move off. `abmda moves` lists them.", show_default=False),
]
With = Annotated[
    list[str] | None,
    Option("--with", metavar="MOVE", help="Add a plugin's move.", show_default=False),
]


def command(
    run_file: RunFile,
    out: Out,
    sampler: Sampler = "auto",
    seed: Seed = None,
    chains: Chains = None,
    cores: Cores = None,
    ess: Ess = None,
    seconds: Seconds = None,
    draws: Draws = None,
    without: Without = None,
    added: With = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Sample the posterior of a run file, until it has converged."""
    from abmda._api.run import run_until_signal

    moves = dict.fromkeys(added or (), True) | dict.fromkeys(without or (), False)
    try:
        result = run_until_signal(
            run_file,
            Settings(sampler, seed, chains, moves=moves or None),
            Limits(ess, seconds, draws),
            out=out,
            cores=cores,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            quiet=quiet,
        )
    except Interrupted as stop:
        if stop.result:
            _report(stop.result, out, quiet)
        raise
    _report(result, out, quiet)


def _report(result: "Result", out: Path, quiet: bool) -> None:
    from abmda._api.run import complaints
    from abmda._results.report.verdict import unlike_its_runs

    if not quiet:
        verdict = "Converged. " if result.converged else ""
        lines = [
            unlike_its_runs(result._about),
            f"{verdict}The results are in {out}: see report.html.",
        ]
        print_summary(result.summary(), "\n".join(filter(None, lines)))
    for message in complaints(result):
        complain("warning", message)
