"""Where each part of a study is written, so that an error can name the place."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from abmda._errors import InputError, unknown

Key = str | int
_TOKEN = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\])*"|\'[^\']*\'|#[^\n]*|[][{}\n]',
    re.DOTALL,
)
_EXPECTED = {
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list",
    "dict_type": "a table",
    "model_type": "a table",
}


class Section(BaseModel):
    """The keys and types of one table of settings."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


Settings = TypeVar("Settings", bound=Section)


class Places:
    """Lines of a run file or, with no file, the arguments of a call to Study."""

    def __init__(self, file: str | None = None, text: str = "") -> None:
        self.file, self._lines = file, _lines_of_keys(text)

    def of(self, *path: Key) -> str:
        if self.file is None:
            return f"{path[0]}{''.join(f'[{key!r}]' for key in path[1:2])}" if path else "Study"
        while path and path not in self._lines:
            path = path[:-1]
        return f"{self.file}, line {self._lines[path]}" if path else self.file

    @contextmanager
    def at(self, *path: Key, keys: object = ()) -> Iterator[None]:
        """Put the place before an InputError; that of a key of `keys`, if the error names one."""
        try:
            yield
        except InputError as error:
            cause = str(error).partition("did you mean")[0]
            listed = keys if isinstance(keys, dict) else ()
            named = [k for k in listed if repr(k) in cause or cause.startswith(f"{k} =")]
            raise InputError(f"{self.of(*path, *named[:1])}: {error}") from None

    def read(self, shape: type[Settings], given: Any, *path: Key) -> Settings:
        try:
            return shape.model_validate(dict(given) if isinstance(given, Mapping) else given)
        except ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is the cause.
            fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        name = next((k for k in reversed((*path, *fault["loc"])) if isinstance(k, str)), "")
        if fault["type"] == "extra_forbidden":
            cause = unknown("key", name, shape.model_fields)
        elif fault["type"] == "missing":
            hint = "" if path or name == "model" else ": write it above the first [table]"
            cause = f"{name!r} is missing{hint}"
        elif fault["type"] in _EXPECTED:
            cause = f"{name} must be {_EXPECTED[fault['type']]}, not {fault['input']!r:.80}"
        else:
            cause = f"{name} = {fault['input']!r:.80}: {fault['msg'].lower()}"
        raise InputError(f"{self.of(*path, *fault['loc'])}: {cause}")


def _lines_of_keys(text: str) -> dict[tuple[Key, ...], int]:
    """The line on which each key of a valid TOML text first appears. tomllib keeps no lines."""
    lines: dict[tuple[Key, ...], int] = {}
    lengths: Counter[tuple[Key, ...]] = Counter()  # of each [[array]] so far
    table: tuple[Key, ...] = ()
    for line, statement in _statements(text):
        paths = list(_paths(tomllib.loads(statement), ()))
        if statement.lstrip().startswith("["):
            table, header = (), paths[-1]
            for key, following in zip(header, [*header[1:], None], strict=True):
                if isinstance(key, str):
                    table = (*table, key)
                    lines.setdefault(table, line)
                    lengths[table] += following == 0
                    table = (*table, lengths[table] - 1) if lengths[table] else table
            lines.setdefault(table, line)
        else:
            for path in paths:
                lines.setdefault((*table, *path), line)
    return lines


def _statements(text: str) -> Iterator[tuple[int, str]]:
    depth, start, line = 0, 0, 1
    for token in _TOKEN.finditer(text + "\n"):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "\n" and depth == 0:
            statement = text[start : token.end()]
            yield line, statement
            start, line = token.end(), line + statement.count("\n")


def _paths(value: Any, path: tuple[Key, ...]) -> Iterator[tuple[Key, ...]]:
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield (*path, key)
            yield from _paths(part, (*path, key))
