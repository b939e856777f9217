"""Reads the text files that users write, however their editor or spreadsheet saved them."""

import codecs
import os
from pathlib import Path

from dsde.errors import InputError
from dsde.locations import Location

MAX_TEXT_BYTES = 512 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Location, encoding: str | None = None, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised. Code pages cannot be told apart, so one of those needs
    `encoding`.
    """
    data = _read_bytes(Path(path), max_bytes)
    codec = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    codec = codec or encoding or _unmarked_encoding(data)
    try:
        text = data.decode(codec)
    except LookupError:
        raise InputError(f"{path}: unknown encoding '{codec}'") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}: line {line} is not {codec.upper()} text (byte 0x{data[error.start]:02X}); "
            "save the file as UTF-8"
        ) from None
    text = text.replace("\ufeff", "").rstrip("\0" + _DOS_END_OF_FILE)
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= max_bytes:
                data = file.read(max_bytes + 1)
                if len(data) <= max_bytes:
                    return data
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from None
    raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MB")


def _unmarked_encoding(data: bytes) -> str:
    """Wide encodings give themselves away by where the zero bytes of ASCII characters fall."""
    head = data[:400]
    zeros = tuple(head[offset::4].count(0) * 8 > len(head) for offset in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(zeros, "utf-8")
