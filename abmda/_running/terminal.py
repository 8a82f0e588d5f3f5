"""Messages on standard error, in which users' text stays text."""

import typer


def printable(text: str) -> str:
    """`text` with its control characters spelt out, so that it cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def complain(kind: str, message: str) -> None:
    """Print `kind: message`, unwrapped, so that a file's name and line can be searched for."""
    label = typer.style(f"{kind}:", fg="red" if kind == "error" else "yellow", bold=True)
    typer.echo(f"{label} {printable(message)}", err=True)
