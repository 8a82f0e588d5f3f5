"""What commands print, in which users' text stays text."""

from typing import TYPE_CHECKING

import typer

from abmda._results.text import number, printable

if TYPE_CHECKING:
    import pandas as pd


def complain(kind: str, message: str) -> None:
    """Print `kind: message`, unwrapped, so that a file's name and line can be searched for."""
    label = typer.style(f"{kind}:", fg="red" if kind == "error" else "yellow", bold=True)
    typer.echo(f"{label} {printable(message)}", err=True)


def print_summary(summary: "pd.DataFrame", last_line: str) -> None:
    """Print `Result.summary()` to standard output."""
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
    table = summary.rename(index=printable).rename_axis(None)
    if len(table):
        typer.echo(table.to_string(float_format=number, formatters=formats, na_rep="–"))
    typer.echo(printable(last_line))
