"""Covariates that are words, such as a habitat or an observer."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Collection
from difflib import get_close_matches

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.cells import Cells
from abmda._inputs.sheet import Column, Sheet
from abmda._inputs.text import fold, tidy
from abmda._model.row import FLAGS

_BETWEEN = re.compile(r"(?<=[^\W\d_])[ _.'’-]+(?=[^\W_])|(?<=\d)[ _.-]+(?=[^\W\d_])")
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


def warn_of_spellings(
    sheet: Sheet, column: Column, cells: Cells, *, ignores_case: bool = False
) -> None:
    """Warn of one group that is written in two ways, such as `Pen 1` and `pen_01`."""
    spellings: dict[str, dict[str, int]] = defaultdict(dict)
    for code, cell in enumerate(column.values):
        text = tidy(cell)
        is_word = any(map(str.isalpha, text)) and fold(text) not in FLAGS
        if (is_word or text.isdecimal()) and not cells.is_missing(cell):
            spellings[bare(text)].setdefault(fold(text) if ignores_case else text, code)
    # In a column of names or notes, few cells repeat, and they do not stand for groups.
    if 3 * len(spellings) > 2 * (~column.where(cells.is_missing)).sum():
        return
    for (first, _), (second, code), *_ in (x.items() for x in spellings.values() if len(x) > 1):
        taken = "one group" if fold(first) == fold(second) else "two different groups"
        warnings.warn(
            f"{sheet.where(int(np.argmax(column.codes == code)))}: {column.header} is {second!r} "
            f"here and {first!r} above, which are taken as {taken}. Spell each group in one way",
            RuntimeWarning,
            stacklevel=3,
        )
        return


def bare(text: str) -> str:
    """Without case, accents, leading zeros, a last full stop, and marks between its words."""
    letters = (
        x for x in unicodedata.normalize("NFKD", fold(text)) if not "\u0300" <= x <= "\u036f"
    )
    unpadded = re.sub(r"(?<![\d.])0+(?=\d)", "", "".join(letters).removesuffix("."))
    return _BETWEEN.sub("", unpadded)


def check_spelling(name: str, written: Collection[str], words: Collection[str], place: str) -> None:
    """A table may lack a word that a formula names, but one that is nearly there is a slip."""
    found = set(map(fold, words))
    for each in written if found.isdisjoint(map(fold, written)) else ():
        if not any(map(str.isdigit, each)) and get_close_matches(fold(each), found, cutoff=0.75):
            raise InputError(f"{place}: {unknown(name, each, sorted(words))}")
