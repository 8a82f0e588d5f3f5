"""Repeated visits as numbered columns, such as `y.1, y.2, date.1, date.2`: one row for each."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from abmda._errors import InputError, unknown
from abmda._inputs.sheet import Column, Sheet, stacked
from abmda._inputs.text import fold, tidy

_NUMBERED = re.compile(r"(.*?[^\d._ -])[._ -]?(\d{1,9})")


def by_visit(
    sheet: Sheet, stem: str, value: str, number: str | None, whole: Collection[str]
) -> Sheet:
    """The columns of `stem` become `value`, and their numbers the column `number`.

    Every other stem with the same numbers becomes a column too, unless one of its own is `whole`.
    """
    sheet.check_width()
    groups: dict[str, dict[int, Column]] = defaultdict(dict)
    for column in sheet.columns:
        found = _NUMBERED.fullmatch(tidy(column.header))
        if found and fold(column.header) not in whole:
            group = groups[fold(found[1])]
            if group.setdefault(int(found[2]), column) is not column:
                raise InputError(f"{sheet.header()}: two columns give {found[0]!r}: remove one")
    if not (readings := groups.get(fold(stem))):
        cause = unknown("name of numbered columns", stem, groups)
        raise InputError(f"{sheet.header()}: in 'visits', {cause}")
    visits = sorted(readings)
    melted = {name: group for name, group in groups.items() if group.keys() >= readings.keys()}
    taken = {id(group[visit]) for group in melted.values() for visit in visits}
    rest = replace(sheet, columns=[column for column in sheet.columns if id(column) not in taken])
    long = rest.take(np.repeat(np.arange(len(sheet.lines)), len(visits)))
    added = []
    for group in melted.values():
        name = _NUMBERED.sub(r"\1", tidy(group[visits[0]].header))
        added.append(stacked(value if group is readings else name, [group[k] for k in visits]))
    if number:
        codes = np.tile(np.arange(len(visits), dtype=np.int32), len(sheet.lines))
        added.append(Column(number, visits, codes))
    last = len(long.columns) - bool(sheet.header_line)  # a file's last column is for overflow
    return replace(long, columns=[*long.columns[:last], *added, *long.columns[last:]])
