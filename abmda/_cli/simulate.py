"""`abmda simulate`."""

from typing import Annotated

from typer import Option

from abmda._cli.options import Out, Overwrite, Quiet, RunFile, Seed
from abmda._errors import InputError
from abmda._running.display.terminal import printable

Share = Annotated[
    float, Option(metavar="P", help="The share of cells to observe, where there is no table yet.")
]
Parameters = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUE",
        help="The true value of a free parameter. May be repeated.",
        show_default="drawn from its prior",
    ),
]


def command(
    run_file: RunFile,
    out: Out,
    seed: Seed = None,
    share: Share = 0.05,
    parameter: Parameters = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Draw a true trajectory and observations of it, into a folder that `abmda run` takes."""
    from abmda._api.simulate import simulate

    given = dict(map(_assignment, parameter or []))
    twin = simulate(run_file, seed=seed, share=share, parameters=given)
    written = twin.save(out, overwrite=overwrite)
    if not quiet:
        readings = sum(table.iloc[:, -1].count() for table in twin.tables)
        lines = [f"Drew {readings:,} observations with seed {twin.seed}."]
        true = twin.parameters | twin.statistics | twin.derived
        lines += [f"  true {k} = {v:.6g}" for k, v in true.items()]
        lines.append(f"Wrote {', '.join(path.name for path in written)} to {out}")
        print("\n".join(map(printable, lines)))


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--parameter takes NAME=VALUE, as in rate=0.3, not {text!r}") from None
