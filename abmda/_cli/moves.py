"""`abmda moves`."""

from pathlib import Path
from typing import Annotated

import typer

from abmda._results.text import printable

Folder = Annotated[
    Path | None,
    typer.Argument(metavar="[DIR]", help="The --out of a run.", show_default=False),
]


def command(folder: Folder = None) -> None:
    """List the moves that `run --without` can switch off, or those that a run made."""
    from abmda._samplers.switches import MOVES

    if folder is None:
        for name, move in MOVES.items():
            fixed = "" if move.can_be_off else " (always on)"
            typer.echo(f"{name:<24}{move.sampler:<18}{move.does}{fixed}")
        return
    from abmda._results.result import Result

    moves = Result.load(folder).moves.rename(index=printable).rename_axis(None)
    typer.echo(moves.to_string() if len(moves) else "No moves were recorded.")
