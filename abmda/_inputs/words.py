"""Covariates that are words, such as a habitat or an observer."""

from collections.abc import Collection
from difflib import get_close_matches

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.cells import Cells
from abmda._inputs.sheet import Column, Sheet
from abmda._inputs.text import fold, tidy
from abmda._model.row import FLAGS

_LONGEST = 200  # characters. Every row is stored at the width of the longest


def holds_words(column: Column, cells: Cells, *, flags_are_words: bool) -> bool:
    """Most of its cells must be words, lest a slip turn a column of numbers into text."""
    flags = ("true", "false") if flags_are_words else FLAGS
    filled = [cell for cell in column.values if not cells.is_missing(cell)]
    if all(fold(cell) in flags for cell in filled):
        return False
    words = column.where(lambda cell: isinstance(cell, str) and _is_word(cell, cells)).sum()
    return bool(2 * words > (~column.where(cells.is_missing)).sum())


def _is_word(cell: str, cells: Cells) -> bool:
    try:
        return not cells.is_missing(cell) and cells.number(cell) is None
    except InputError:  # it could be either of two numbers
        return False


def words_of(sheet: Sheet, column: Column, *, any_case: bool) -> NDArray[np.str_]:
    """Unless they will be compared in `any_case`, two spellings of one word are refused."""
    spellings: dict[str, str] = {}

    def word(cell: object) -> str:
        text = tidy(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
        # "None" is a word too, so only what can be nothing else is empty.
        if fold(text) in ("", "nan", "<na>", "#n/a") or text in ("NA", "N/A"):
            raise InputError(f"{column.header} is empty: fill it in, or list it in `ignore`")
        if "\ufffd" in text:
            raise InputError(f"{column.header} = {text!r} cannot be read")
        if len(text) > _LONGEST:
            raise InputError(f"{column.header} is too long: if it is a note, list it in `ignore`")
        if (first := spellings.setdefault(fold(text), text)) != text and not any_case:
            raise InputError(f"{column.header} is {text!r} here and {first!r} above: choose one")
        return text

    return sheet.parse(column, word).astype(str)


def check_spelling(name: str, written: Collection[str], words: Collection[str], place: str) -> None:
    """A table may lack a word that a formula names, but one that is nearly there is a slip."""
    found = set(map(fold, words))
    for each in written if found.isdisjoint(map(fold, written)) else ():
        if not any(map(str.isdigit, each)) and get_close_matches(fold(each), found, cutoff=0.75):
            raise InputError(f"{place}: {unknown(name, each, sorted(words))}")
