"""`abmda plugins`."""

import inspect
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from abmda._errors import InputError
from abmda._results.text import printable
from abmda._running.display.terminal import complain

if TYPE_CHECKING:
    from abmda._plugin.catalogue import Item

Files = Annotated[
    list[Path] | None,
    Argument(metavar="[FILE.py]...", help="Local plugins to list too.", show_default=False),
]


def command(files: Files = None) -> None:
    """List the installed models, operators, injections, priors and moves, with their arguments."""
    from abmda._plugin.catalogue import catalogue

    known = catalogue(files or ())
    for origin in dict.fromkeys(item.origin for item in known.items):
        lines = [line for item in known.items if item.origin == origin for line in _describe(item)]
        print(printable("\n".join([origin, *lines, ""])), flush=True)
    for origin, cause in known.failures.items():
        complain("warning", f"the plugin {origin} did not load: {cause}")
    clashes = []
    for kind, name in dict.fromkeys((item.kind, item.name) for item in known.items):
        try:
            known.item(kind, name)
        except InputError as clash:
            clashes.append(str(clash))
    if clashes:
        raise InputError("\n".join(clashes))


def _describe(item: "Item") -> list[str]:
    arguments = "..."
    with suppress(ValueError, TypeError):  # a function written in C may have no signature
        arguments = ", ".join(str(a.replace(annotation=a.empty)) for a in item.arguments())
    function = getattr(item.function, "function", item.function)
    column = f", reads `{getattr(item.function, 'column', 'count')}`" * (item.kind == "operator")
    summary = inspect.cleandoc(function.__doc__ or "").partition("\n")[0]
    # A dataclass without a docstring is given its own signature as one.
    is_written = summary and not summary.startswith(f"{getattr(function, '__name__', '')}(")
    heading = f"  {item.kind:<10}{item.name}({arguments}){column}"
    return [heading, f"{'':14}{summary}"] if is_written else [heading]
