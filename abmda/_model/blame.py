"""Pointing an error at the line of the author's code that caused it."""

import sysconfig
import traceback
from pathlib import Path

from abmda._errors import AbmdaError

_PACKAGE = Path(__file__).parents[1]
_STANDARD = Path(sysconfig.get_path("stdlib"))
_LIBRARIES = {"numpy", "scipy", "pluggy", "networkx", "pandas"}


def blame(error: BaseException) -> str:
    """The error's cause, after the file and line of the innermost frame that is the author's."""
    cause = str(error) if isinstance(error, AbmdaError) else f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if _is_authors(frame.filename):
            quoted = f"\n    {frame.line}" if frame.line else ""
            return f"{frame.filename}, line {frame.lineno}: {cause}{quoted}"
    return cause


def _is_authors(filename: str) -> bool:
    path = Path(filename)
    if path.is_relative_to(_PACKAGE):
        return "_builtin" in path.parts
    if {"site-packages", "dist-packages"} & set(path.parts):
        return not _LIBRARIES & set(path.parts)
    return not path.is_relative_to(_STANDARD) and not filename.startswith(("<frozen", "<string>"))
