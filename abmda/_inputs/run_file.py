"""Run files: a Study written in TOML."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import Field

from abmda._errors import InputError
from abmda._inputs.declarations import Inject, Observe
from abmda._inputs.individuals import Individuals, IndividualsOptions
from abmda._inputs.places import Places, Section
from abmda._inputs.study import RunFile, Study
from abmda._inputs.text import decode, read_bytes
from abmda._plugin.catalogue import catalogue

FORMAT = 1
_MOST_BYTES = 10**7
_LOOK_ALIKES = {
    "\u00a0": "a no-break space",
    "“": 'a curly quotation mark, where " belongs',
    "```": "a Markdown fence",
    "\ufffd": "text that is not UTF-8: save the file as that",
}


class _Document(Section):
    format: int = FORMAT
    steps: int
    fermionic: bool = False
    plugins: list[str] = Field(default_factory=list)
    model: dict[str, Any]
    parameters: dict[str, Any] = Field(default_factory=dict)
    inject: list[dict[str, Any]] = Field(default_factory=list)
    observe: list[dict[str, Any]] = Field(default_factory=list)
    statistics: dict[str, Any] = Field(default_factory=dict)
    dates: dict[str, Any] | None = None
    individuals: dict[str, Any] | None = None


class _IndividualsSection(IndividualsOptions):
    file: str


def load(path: str | os.PathLike[str]) -> Study:
    """The study that a run file describes, with its tables read and checked."""
    return read_run_file(Path(path))


def read_run_file(path: Path, *, steps: int | None = None, planned: bool = False) -> Study:
    """`steps` replaces the file's. With `planned`, a table of observations need not exist yet."""
    text = decode(read_bytes(path, _MOST_BYTES), str(path), None)
    document, places = _parse(path, text)
    for i, file in enumerate(document.plugins):
        with places.at("plugins", i):
            read_bytes(beside(path, file), _MOST_BYTES)
    with places.at("plugins"):
        known = catalogue(beside(path, file) for file in document.plugins)

    name, arguments = _split_name(document.model, places, "model")
    with places.at("model", "name"):
        accepted = [each.name for each in known.item("model", name).arguments()]
    if document.individuals is not None:
        options = dict(places.read(_IndividualsSection, document.individuals, "individuals"))
        with places.at("individuals"):
            if "individuals" in arguments or "individuals" not in accepted:
                cause = "is given them twice" if "individuals" in arguments else "takes none"
                raise InputError(
                    f"[individuals] is the model's argument of that name, but {name} {cause}"
                )
            arguments["individuals"] = Individuals(beside(path, options.pop("file")), **options)
    with places.at("model", keys=arguments):
        model = known.build("model", name, arguments)

    entries: dict[str, list[Any]] = {"inject": [], "observe": []}
    for key, kind in (("inject", Inject), ("observe", Observe)):
        for i, written in enumerate(getattr(document, key)):
            name, keywords = _split_name(written, places, key, i)
            file = keywords.pop("file", None)
            if "table" in keywords or not isinstance(file, str | None):
                place = places.of(key, i, "table" if "table" in keywords else "file")
                raise InputError(f'{place}: give the table as file = "counts.csv"')
            table = None if file is None else beside(path, file)
            is_planned = planned and kind is Observe and table and not os.path.exists(table)
            entries[key].append(kind(name, None if is_planned else table, **keywords))

    return Study._written_in(
        RunFile(path, text, places, known),
        model=model,
        steps=document.steps if steps is None else steps,
        fermionic=document.fermionic,
        parameters=document.parameters,
        statistics=document.statistics,
        dates=document.dates,
        **entries,
    )


def beside(run_file: Path, name: str) -> Path:
    """The file that a run file names. Windows' backslashes are taken as separators."""
    return run_file.parent / os.path.expanduser(name.replace("\\", "/").replace("\0", "?"))


def _parse(path: Path, text: str) -> tuple[_Document, Places]:
    try:
        content = tomllib.loads(text)
        places = Places(str(path), text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, str(error)) from None
    if "\ufffd" in repr(content):
        lines = [each.partition("#")[0] for each in text.split("\n")]
        line = next((i for i, each in enumerate(lines, 1) if "\ufffd" in each), 1)
        raise InputError(f"{path}, line {line}: the file is not UTF-8: save it as that")
    if not content:
        raise InputError(f"{path} is empty: a run file needs at least steps and a [model]")
    if content.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"{places.of('format')}: format = {content['format']!r}, but this version of abmda "
            f"reads format {FORMAT}: upgrade it"
        )
    for key in ("inject", "observe"):
        if isinstance(content.get(key), dict):
            raise InputError(f"{places.of(key)}: write [[{key}]], with double brackets")
    return places.read(_Document, content), places


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    cause, lines = message.partition(" (at ")[0], text.rstrip("\n").split("\n")
    found = re.search(r"\(at line (\d+)", message)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    hints = [f". The line has {what}" for mark, what in _LOOK_ALIKES.items() if mark in line]
    if "\\" in line:
        hints.append(". Write a path with /, or in 'single quotes'")
    if re.search(r"= *(\d*\.\.|\*|[^\W\d])", line):
        hints.append('. Names, ranges and * go in "quotes", and true and false in lower case')
    return InputError(
        f"{path}, line {number}: this is not valid TOML: {cause}{''.join(hints[:1])}\n"
        f"    {line[:200]!r}"
    )


def _split_name(table: dict[str, Any], places: Places, *path: str | int) -> tuple[str, Any]:
    rest = dict(table)
    name = rest.pop("name", None)
    if not isinstance(name, str):
        near = next((key for key in rest if sorted(key.lower()) == sorted("name")), "name")
        hint = f", in place of {near!r}" if near != "name" else ""
        raise InputError(f'{places.of(*path, near)}: {path[0]} needs name = "..."{hint}')
    return name, rest
