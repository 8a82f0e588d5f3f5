"""Run files: a Study written in TOML."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import Field

from abmda._errors import InputError
from abmda._inputs.changes import DeclaredOutcome, Plans, read_scenarios
from abmda._inputs.declarations import Inject, Observe
from abmda._inputs.individuals import Individuals, IndividualsOptions
from abmda._inputs.places import Places, Section
from abmda._inputs.study import RunFile, Study
from abmda._inputs.text import decode, read_bytes
from abmda._model.simulator import Simulator
from abmda._plugin.catalogue import Catalogue, catalogue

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
    derived: dict[str, Any] = Field(default_factory=dict)
    dates: dict[str, Any] | None = None
    individuals: dict[str, Any] | None = None
    scenarios: dict[str, Any] = Field(default_factory=dict)
    outcomes: dict[str, DeclaredOutcome] = Field(default_factory=dict)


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

    model = _model(path, document, places, known)
    read_scenarios(document.scenarios, places)  # so that a slip shows before a long run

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
        derived=document.derived,
        dates=document.dates,
        **entries,
    )


def _model(path: Path, document: _Document, places: Places, known: Catalogue) -> Any:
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
    if has_a_file(known, document.model):
        arguments["file"] = str(beside(path, arguments["file"]))
    with places.at("model", keys=arguments):
        return known.build("model", name, arguments)


def has_a_file(known: Catalogue, model: dict[str, Any]) -> bool:
    """A simulator's argument `file` is a path, which like any other starts from the run file."""
    maker = known.find("model", model["name"])
    is_simulator = isinstance(maker, type) and issubclass(maker, Simulator)
    return is_simulator and isinstance(model.get("file"), str)


def plans_of(study: Study) -> Plans:
    """The scenarios and outcomes in the run file that a study came from, if there is one."""
    if study._run_file is None:
        return Plans({}, {}, Places())
    path, text, _, known = study._run_file
    if not text:  # the study was changed in Python
        if not path.exists():
            return Plans({}, {}, Places())
        text = decode(read_bytes(path, _MOST_BYTES), str(path), None)
    document, places = _parse(path, text)

    def built(given: Any) -> Any:
        """A change's `model` has the keys that differ from [model], and the individuals' file."""
        if not isinstance(given, dict):
            raise InputError(f"model = {given!r} must be a table of the arguments that change")
        keys, individuals = dict(given), document.individuals
        if individuals is not None and "individuals" in keys:
            individuals = individuals | {"file": keys.pop("individuals")}
        is_same = keys.get("name", document.model["name"]) == document.model["name"]
        changed = {"model": document.model | keys if is_same else keys, "individuals": individuals}
        return _model(path, document.model_copy(update=changed), Places(), known)

    return Plans(read_scenarios(document.scenarios, places), document.outcomes, places, built)


def is_same_study(text: str, other: str) -> bool:
    """Do two run files differ at most in their comments, and in what the posterior ignores?"""
    no_plans = {"scenarios": None, "outcomes": None, "derived": None}
    return tomllib.loads(text) | no_plans == tomllib.loads(other) | no_plans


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
