"""`abmda prior`."""

from typing import Annotated

from typer import Option

from abmda._cli.options import Out, Quiet, RunFile, Seed
from abmda._running.display.terminal import complain, print_summary

Draws = Annotated[int, Option(metavar="N", help="Simulations from the priors.")]


def command(
    run_file: RunFile, out: Out, draws: Draws = 500, seed: Seed = None, quiet: Quiet = False
) -> None:
    """Before a run, draw the readings over what the priors expect of them."""
    from abmda._api.prior import prior_predictive

    found = prior_predictive(run_file, draws=draws, seed=seed)
    found.save(out)
    if not quiet:
        print_summary(found.summary(), f"The prior predictive check is in {out}: see prior.png.")
    for message in found.warnings:
        complain("warning", message)
