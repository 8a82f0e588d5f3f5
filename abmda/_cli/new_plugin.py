"""`abmda new-plugin`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

Name = Annotated[
    str, Argument(help="Of the distribution and its folder, such as river.", show_default=False)
]


def command(name: Name) -> None:
    """Write in ./NAME a plugin to start from: a model, an operator, a prior, data and tests."""
    from abmda._plugin.scaffold import write_plugin

    written = write_plugin(name, Path())
    print("\n".join(["Wrote", *(f"  {path}" for path in written), "Next, in this environment:"]))
    print(f'  pip install --editable "./{name}[test]"')
    print(f"  abmda check {name}/example/run.toml")
    print(f"  abmda run {name}/example/run.toml --out out")
    print(f"  pytest {name}")
