"""`abmda forecast`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from abmda._cli.options import Quiet
from abmda._running.display.terminal import print_summary

Folder = Annotated[
    Path, Argument(metavar="DIR", help="The results of run or filter.", show_default=False)
]
Steps = Annotated[int, Option(metavar="N", help="Steps to look ahead.", show_default=False)]
Run = Annotated[
    Path | None,
    Option(metavar="RUN.toml", help="The run file to use.", show_default="that of the results"),
]
Start = Annotated[
    str | None,
    Option(metavar="T", help="A past time or date to start from.", show_default="the last time"),
]
Simulations = Annotated[int, Option(metavar="N", help="Futures to simulate.")]
Arrivals = Annotated[
    bool, Option(help="Carry on each injection whose range of times ends at the last time.")
]
Seed = Annotated[
    int | None, Option(metavar="S", help="Fixes the draws.", show_default="that of the results")
]


def command(
    folder: Folder,
    steps: Steps,
    start: Start = None,
    run: Run = None,
    simulations: Simulations = 2000,
    arrivals: Arrivals = True,
    seed: Seed = None,
    quiet: Quiet = False,
) -> None:
    """Run the model and its scenarios forward from a posterior, and write the forecast there."""
    from abmda._api.forecast import forecast

    found = forecast(
        folder, steps, start=start, study=run, simulations=simulations, arrivals=arrivals, seed=seed
    )
    found.save(folder)
    if quiet:
        return
    last = int(found.series["t"][-1])
    table = found.summary().loc[last, ["mean", "q05", "q50", "q95"]]
    said = f"These are for t = {last}."
    if len(found.scenarios) > 1:
        table = found.compare().drop(columns=["q50", "p_lower", "p_higher"])
        table.index = table.index.map(": ".join)
        said = "Each difference is from the baseline."
    elif found._has_outcomes:
        table, said = found.compare().droplevel(1)[table.columns], "These are the outcomes."
    closing = f"{said} The forecast is in {folder}: see report.html."
    print_summary(table, "\n".join([*found._setting.about["notes"], closing]))
