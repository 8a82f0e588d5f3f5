"""`abmda report`."""

from pathlib import Path
from typing import Annotated

import typer

from abmda._results.text import printable

Folder = Annotated[
    Path, typer.Argument(metavar="DIR", help="The --out of a run or filter.", show_default=False)
]


def command(folder: Folder) -> None:
    """Write report.html and the CSV tables again, from DIR/posterior.nc alone."""
    from abmda._results.result import Result

    Result.load(folder)._export(folder)
    typer.echo(printable(str(folder / "report.html")))
