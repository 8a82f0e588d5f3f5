"""Pointing an error at the line of the author's code that caused it."""

import linecache
import sys
import sysconfig
import traceback
from functools import cache
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from abmda._errors import AbmdaError, InputError

_PACKAGE = Path(__file__).parents[1]
_STANDARD = Path(sysconfig.get_path("stdlib"))
_LIBRARIES = {"numpy", "scipy", "pluggy", "networkx", "pandas", "numba"}


class BlamedError(InputError):
    """Its message names the author's line already."""


def blame(error: BaseException) -> str:
    """The error's cause, after the file and line of the innermost frame that is the author's."""
    if isinstance(error, BlamedError):
        return str(error)
    cause = str(error) if isinstance(error, AbmdaError) else f"{type(error).__name__}: {error}"
    if isinstance(line := getattr(error, "line", None), Line):
        return line.says(cause)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_authors(frame.filename):
            return Line(frame.filename, frame.lineno or 0).says(cause)
    return cause


class Line(NamedTuple):
    file: str
    number: int

    def says(self, cause: str) -> str:
        text = linecache.getline(self.file, self.number).strip()
        return f"{self.file}, line {self.number}: {cause}" + (f"\n    {text}" if text else "")


def authors_line() -> Line:
    """The innermost line of the author's that is running."""
    frame: FrameType = sys._getframe(1)
    while frame.f_back and not is_authors(frame.f_code.co_filename):
        frame = frame.f_back
    return Line(frame.f_code.co_filename, frame.f_lineno)


@cache
def is_authors(filename: str) -> bool:
    path = Path(filename)
    if path.is_relative_to(_PACKAGE):
        return "_builtin" in path.parts
    if {"site-packages", "dist-packages"} & set(path.parts):
        is_mesa = "mesa" in path.parts and "examples" not in path.parts
        return not (is_mesa or _LIBRARIES & set(path.parts))
    return not path.is_relative_to(_STANDARD) and not filename.startswith(("<frozen", "<string>"))
