"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

RunFile = Annotated[Path, Argument(metavar="RUN.toml", help="The run file.", show_default=False)]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.", show_default=False)]
Seed = Annotated[
    int | None, Option(metavar="S", help="Fixes the draws.", show_default="a new one, recorded")
]
Cores = Annotated[int | None, Option(metavar="N", help="Processes to use.", show_default="all")]
Scheduler = Annotated[
    str | None, Option(metavar="URL", help="Use the workers of this dask scheduler.")
]
Resume = Annotated[bool, Option("--resume", help="Go on from the checkpoint in DIR.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results in DIR.")]
Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
