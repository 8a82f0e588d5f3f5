"""`abmda filter`."""

from time import monotonic
from typing import Annotated

from typer import Option

from abmda._cli.options import Cores, Out, Overwrite, Quiet, Resume, RunFile, Scheduler, Seed
from abmda._running.display.terminal import complain, print_summary
from abmda._running.workers import open_workers

Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="resample-move, cycle, particle or importance.",
        show_default="resample-move; particle for a simulator",
    ),
]
Window = Annotated[
    int | None, Option(metavar="W", help="Steps to assimilate at a time.", show_default="1")
]
Lag = Annotated[
    int | None,
    Option(
        metavar="L",
        help="Steps before the window that still move.",
        show_default="automatic; 0 for cycle",
    ),
]
Particles = Annotated[
    int | None,
    Option(
        metavar="N",
        help="Draws in each window.",
        show_default="1000; 10000 for particle and importance, unless on a Python simulator",
    ),
]
Family = Annotated[
    str | None,
    Option(metavar="NAME", help="What cycle fits: poisson or grouped.", show_default="poisson"),
]
Sampler = Annotated[
    str | None, Option(metavar="NAME", help="As for abmda run.", show_default="auto")
]


def command(
    run_file: RunFile,
    out: Out,
    method: Method = None,
    window: Window = None,
    lag: Lag = None,
    particles: Particles = None,
    family: Family = None,
    sampler: Sampler = None,
    seed: Seed = None,
    cores: Cores = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Assimilate observations window by window. With --resume, take up the rows added since."""
    began = monotonic()
    given = {"method": method, "window": window, "lag": lag, "particles": particles}
    given |= {"family": family, "sampler": sampler, "seed": seed}
    preload = ["abmda._sequential.stream"]
    with open_workers(cores=cores, scheduler=scheduler, preload=preload) as workers:
        from abmda._api.filter import origin_of
        from abmda._inputs.run_file import load
        from abmda._running.display.progress import Progress
        from abmda._running.storage.folder import claim
        from abmda._sequential.settings import checked
        from abmda._sequential.whole_filter import begin, carry_out

        given = checked(given)
        with claim(out, resume=resume, overwrite=overwrite) as folder, Progress(quiet) as progress:
            progress.show("Setting up")
            study = load(run_file)
            stream = begin(study._compile(), given, folder)
            if folder.has_checkpoint:
                progress.say(f"Resuming after t = {stream.now}.")
            origin = origin_of(study, monotonic() - began)
            result, stop = carry_out(stream, origin, workers, folder, progress)
    if result and not quiet and not stream.collapse:
        closing = [*result._about["approximations"], f"The results are in {out}: see report.html."]
        print_summary(result.summary().drop(columns="r_hat"), "\n".join(closing))
    for message in result.warnings if result else ():
        complain("warning", message)
    if stop:
        if stream.collapse:
            stop.add_note(f"The results in {out} have no numbers from that time on.")
            if not (
                stream.settings.method == "resample-move" or stream.rows.timeline.problem.simulator
            ):
                stop.add_note("--method resample-move survives observations that no forecast fits.")
        raise stop
