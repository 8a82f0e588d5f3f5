"""Tables that are compressed, or in Parquet."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from importlib.util import find_spec
from typing import Any

from abmda._errors import InputError
from abmda._inputs.limits import MOST_TABLE_BYTES, check_table, memory
from abmda._inputs.sheet import Sheet, sheet_of_frame

_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_CHUNK = 1 << 24


def unpacked(source: str, data: bytes) -> bytes:
    opener = next((each for mark, each in _OPENERS.items() if re.match(mark, data)), None)
    if opener is None:
        return data
    most, found = min(MOST_TABLE_BYTES, memory() // 8), io.BytesIO()
    try:
        with opener(io.BytesIO(data)) as file:
            while found.write(file.read(_CHUNK)):
                if found.tell() > most:
                    raise InputError(f"{source} unpacks to more than the limit of {most:,} bytes")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{source} is compressed, but damaged or cut short ({error})") from None
    return found.getvalue()


def read_parquet(source: str, data: bytes) -> Sheet:
    if not find_spec("pyarrow"):
        raise InputError(
            f'{source} is a Parquet file: to read it, run pip install "abmda[parquet]", or save '
            "the table as CSV"
        )
    from pyarrow import ArrowException, parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_table(source, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read(use_threads=False).to_pandas(integer_object_nulls=True, use_threads=False)
    except (ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source} is not a Parquet file that can be read ({error})") from None
    return sheet_of_frame(source, frame)
