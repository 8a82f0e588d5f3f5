"""The label that a cell means, after a person or a spreadsheet has spelt it another way."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.text import fold, tidy
from abmda._model.axes import Label

_NUMERAL = re.compile(r"-?\d+(?:\.(\d+))?")


class Spellings:
    """The labels of one axis."""

    def __init__(self, axis: str, labels: Sequence[Label]) -> None:
        self._axis = axis
        self._by_text: dict[str, list[Label]] = defaultdict(list)
        self._by_number: dict[float, list[Label]] = defaultdict(list)
        decimals = set()
        for label in labels:
            self._by_text[fold(label)].append(label)
            if (numeral := _NUMERAL.fullmatch(str(label))) and len(numeral[0]) < 300:
                self._by_number[float(label)].append(label)
                decimals.add(len(numeral[1] or ""))
        # 1.25 and 1.50 are amounts, so 1.5 is one of them. 1.9 and 1.10 are names.
        self._are_amounts = len(decimals) == 1

    def label(self, cell: Any, cells: Cells) -> Label | None:
        if isinstance(cell, str | bool) or (number := cells.number(cell)) is None:
            # A spreadsheet's apostrophe marks a cell as text.
            text = fold(cell)
            alike = self._by_text.get(text) or self._by_text.get(text.removeprefix("'"))
            if alike and len(alike) > 1:
                alike = [each for each in alike if tidy(each) == tidy(cell)]
            if alike is not None:
                return alike[0] if alike else None
            number = cells.number(cell, whole=True)
        elif abs(number) >= 2**53 and (alike := self._by_text.get(str(cell))):
            return alike[0]
        if number is None:
            return None
        alike = [each for each in self._by_number.get(number, ()) if self._may_be(each, cell)]
        alike = [each for each in alike if isinstance(each, int)] or alike
        if len(alike) > 1:
            raise InputError(
                f"{self._axis} = {cell} could be the label {alike[0]!r} or {alike[1]!r}: give "
                "labels as text, since a number keeps no zeros"
            )
        return alike[0] if alike else None

    def _may_be(self, label: Label, cell: Any) -> bool:
        """Is the cell this label, given that they are one number? 7 is 007, but 1.10 is not 1.1."""
        if isinstance(label, int) or not isinstance(cell, str):
            return True
        text = tidy(cell).replace(",", ".")
        if "." not in label:
            return "e" not in text.lower()
        shortest = label.rstrip("0").removesuffix(".")
        return text == label or (self._are_amounts and text in (shortest, f"{shortest}.0"))
