"""Files as text: byte-order marks, UTF-16, legacy code pages and line ends."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from abmda._errors import InputError, unknown

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac-roman", "cp850", "cp866", "koi8-r"]
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = _FULL_WIDTH | dict.fromkeys(map(ord, "\0\x1a\u200b\u200e\u200f\ufeff"))


def tidy(value: object) -> str:
    """A cell's text without stray spaces, invisible characters or full-width letters."""
    text = str(value)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return " ".join(text.split())


def fold(value: object) -> str:
    """What two spellings of one name have in common."""
    return tidy(value).casefold()


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file")
        if (size := path.stat().st_size) > most:
            raise InputError(f"{path} has {size:,} bytes, and the limit is {most:,}")
        return path.read_bytes()
    except FileNotFoundError:
        alike = [each.name for each in path.parent.glob("*") if each.suffix == path.suffix]
        hint = f": {unknown('file', path.name, sorted(alike))}" if alike else ""
        raise InputError(f"{path} does not exist{hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def decode(data: bytes, source: str, words: Iterable[object] | None) -> str:
    """The text, with `\\n` for each line end.

    A legacy code page is told from the `words` that the text may hold. With None, every word
    matters and none is known, so only comments may be in such a page.
    """
    encoding = _wide_encoding(data) or "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            raise InputError(f"{source} starts as {encoding} text but is damaged") from None
        data = data.removeprefix(codecs.BOM_UTF8)
        text = data.decode(errors="replace") if words is None else _legacy(data, source, words)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy(data: bytes, source: str, words: Iterable[object]) -> str:
    """Decode with the code page under which the text holds the most of the known words."""
    known = {word for word in map(fold, words) if not word.isascii()}
    cells = (
        {cell for cell in re.split(rb'[,;\t"\r\n]', data) if not cell.isascii()} if known else ()
    )
    readings = {}
    for page in ("utf-8", *_CODE_PAGES):
        read = {cell: fold(cell.decode(page, "replace")) for cell in cells}
        readings[page] = {cell: word for cell, word in read.items() if word in known}
    best = max(readings, key=lambda page: len(readings[page]))
    for page, read in readings.items():
        if len(read) == len(readings[best]) and read != readings[best]:
            raise InputError(
                f"{source} is not UTF-8, and its labels read differently in the code pages "
                f"{best} and {page}: save it as UTF-8"
            )
    return data.decode(best, "replace")
