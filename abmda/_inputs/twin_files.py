"""The run file of a twin experiment: the user's own, pointed at the simulated tables."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from abmda._inputs.layout import TableOptions
from abmda._inputs.run_file import beside, has_a_file
from abmda._inputs.study import Study

RUN_FILE = "run.toml"


class TwinFiles(NamedTuple):
    tables: list[str]  # a name for each operator's table
    text: str | None  # of the new run file, if the study came from one
    copies: dict[str, Path]  # the plugins and the tables that are not drawn, by their new names
    originals: list[Path]  # every file that the study was read from


def twin_files(study: Study, reserved: Collection[str]) -> TwinFiles:
    """Name the files of one flat folder, so that no two clash and none is `reserved`."""
    taken = {name.casefold() for name in (RUN_FILE, *reserved)}

    def fresh(stem: str, suffix: str) -> str:
        stem = "".join(c if c.isalnum() or c in "-_" else "-" for c in stem)
        names = (f"{stem}{f'-{i}' * (i > 1)}{suffix}" for i in range(1, len(taken) + 2))
        name = next(each for each in names if each.casefold() not in taken)
        taken.add(name.casefold())
        return name

    readers, entries = study._readers["observe"], study._specification().observations
    sheets = [reader.sheet for group in study._readers.values() for reader in group]
    originals = [sheet.path for sheet in sheets if sheet and sheet.path]
    if study._run_file is None or study._text is None:
        return TwinFiles([fresh(entry.name, ".csv") for entry in entries], None, {}, originals)

    path, document, tables = study._run_file.path, tomlkit.parse(study._text), []
    copies: dict[str, Path] = {}

    def copied(file: str) -> str:
        source = beside(path, file)
        if source not in copies.values():
            copies[fresh(source.stem, source.suffix)] = source
        return next(name for name in copies if copies[name] == source)

    written: Sequence[Any] = document.get("observe", [])
    for table, reader, entry in zip(written, readers, entries, strict=True):
        tables.append(fresh(beside(path, table.get("file", entry.name)).stem, ".csv"))
        for key in (*TableOptions.model_fields, *reader.table_keys):
            table.pop(key, None)
        table["file"] = tables[-1]
    for table in (*document.get("inject", []), document.get("individuals", {})):
        if "file" in table:
            table["file"] = copied(table["file"])
    model: Any = document["model"]
    if has_a_file(study._run_file.catalogue, model):  # it is not copied, as it may import others
        model["file"] = str(beside(path, model["file"]).absolute())
    if "plugins" in document:
        plugins: Any = document["plugins"]
        document["plugins"] = [copied(file) for file in dict.fromkeys(plugins)]
    return TwinFiles(tables, tomlkit.dumps(document), copies, [path, *originals, *copies.values()])
