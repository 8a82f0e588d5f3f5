"""The command line. Each command is a module with a function `command`.

Those modules import what is heavy inside that function, so that `abmda --help` is instant.
"""

import atexit
import errno
import gc
import sys
import warnings
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from abmda._errors import AbmdaError
from abmda._running.display.terminal import complain
from abmda._running.signals import Interrupted, listening

_COMMANDS = (
    "prior",
    "run",
    "filter",
    "compare",
    "forecast",
    "simulate",
    "check",
    "report",
    "moves",
    "plugins",
    "new-plugin",
    "compile",
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print("abmda", version("abmda"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Bayesian data assimilation for agent-based models."""


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            with listening(), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
                command(**arguments)
        except AbmdaError as error:
            complain("error", "\n".join([str(error), *getattr(error, "__notes__", [])]))
            raise typer.Exit(error.exit_code) from None
        except MemoryError:
            complain("error", "out of memory: use fewer chains or particles, or a smaller problem")
            raise typer.Exit(1) from None
        except OSError as error:  # temporary files fill a disk too
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            complain("error", f"cannot write {error.filename or 'a file'}: {error.strerror}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt as stop:
            complain("stopped", "\n".join([f"by {stop}", *getattr(stop, "__notes__", [])]))
            raise typer.Exit(stop.exit_code if isinstance(stop, Interrupted) else 130) from None

    return guarded


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        arguments = sys.argv[1:]
        # Searching the imported libraries for cycles is a good part of a short command's time.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    app = typer.Typer(
        callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    for name in [each for each in _COMMANDS if [each] == arguments[:1]] or _COMMANDS:
        module = import_module(f"{__name__}.{name.replace('-', '_')}")
        app.command(name)(_with_exit_codes(module.command))
    app(arguments, prog_name="abmda")
