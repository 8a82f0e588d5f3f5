"""`abmda compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from abmda._running.display.terminal import complain, print_summary

Folders = Annotated[
    list[Path],
    Argument(
        metavar="DIR...", help="The results of runs on the same readings.", show_default=False
    ),
]


def command(folders: Folders) -> None:
    """Rank models by leave-one-out cross-validation, and say if that can be trusted."""
    from abmda._api.compare import ranked

    table, doubts = ranked(folders)
    print_summary(table, table.attrs["verdict"])
    for doubt in doubts:
        complain("warning", doubt)
