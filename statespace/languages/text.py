"""The one place that reads users' text files, however they were saved."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from sojourn.core.errors import InputError, LimitError, Place, suggestion
from sojourn.statespace.limits import FILE_BYTES

UNDECODED = "\ufffd"
"""Stands for bytes of an unknown code page, which only a comment may hold."""
UNDECODED_CAUSE = (
    "this character is not valid UTF-8, and the file does not say which code page it is in; "
    "save the file as UTF-8"
)
_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_SPACES = "[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]"
_INVISIBLE = "[\u00ad\u200b\u200e\u200f\u2060\ufeff]"
_COMMENT_OR_UNDECODED = rf"(?://|[%#])[^\n]*|/\*(?s:.*?)(?:\*/|\Z)|({UNDECODED})"
_SAMPLE = 4096


def read_text(path: str | os.PathLike[str], largest: int = FILE_BYTES) -> str:
    """Return a file's text in composed form (NFC), with plain spaces and each line ended by \\n.

    UTF-8, UTF-16 and UTF-32 are told apart, with or without a byte-order mark. A file in a
    legacy code page is read if it is ASCII outside its comments (`//`, `/* */`, `%`, `#`).
    """
    name = os.fspath(path)
    return decode_text(read_bytes(name, largest), name)


def decode_text(data: bytes, name: str, keeps_undecoded: bool = False) -> str:
    """Decode the contents of a text file, by the rules of `read_text`.

    With `keeps_undecoded`, it is for the caller to refuse an `UNDECODED` outside the comments.
    """
    text = data.decode(encoding_of(data, name), "replace").rstrip("\0")
    if "\0" in text:
        raise InputError(f"{name} is a binary file, not text")
    text = clean(text).rstrip("\x1a")  # DOS's end of file
    if not text or text.isspace():
        raise InputError(f"{name} is empty")
    if UNDECODED in text and not keeps_undecoded:
        for match in re.finditer(_COMMENT_OR_UNDECODED, text):
            if match[1]:
                raise place_in(text, name, match.start()).error(UNDECODED_CAUSE)
    return text if text.endswith("\n") else text + "\n"


def place_in(text: str, name: str, at: int) -> Place:
    """Return the line and the column of an offset into a file's text."""
    start = text.rfind("\n", 0, at) + 1
    return Place(name, text.count("\n", 0, at) + 1, at - start + 1, text[start:].partition("\n")[0])


def clean(text: str) -> str:
    """Remove the differences that an editor does not show."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub(_INVISIBLE, "", re.sub(_SPACES, " ", text)))


def read_bytes(name: str, largest: int = FILE_BYTES) -> bytes:
    """Return the contents of a file or a pipe, and refuse more than `largest` bytes."""
    with opened(name) as file:
        data = file.read(largest + 1)
    if len(data) > largest:
        raise LimitError(f"{name} is too large; the limit for such a file is {largest:,} bytes")
    return data


@contextmanager
def opened(name: str) -> Iterator[BinaryIO]:
    """Open a user's file, and explain any failure to read it."""
    # Accents may be stored composed, or decomposed as macOS does.
    spellings = (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name))
    try:
        with open(next(filter(os.path.exists, spellings), name), "rb") as file:
            yield file
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file{_similar_file(name)}") from None
    except IsADirectoryError:
        raise InputError(f"{name} is a folder, not a file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from None


def _similar_file(name: str) -> str:
    folder, base = os.path.split(name)
    try:
        return suggestion(base, set(os.listdir(folder or ".")[:_SAMPLE]) - {base})
    except OSError:
        return ""


def encoding_of(data: bytes, name: str) -> str:
    """Tell the encoding from a file's first bytes."""
    if data.startswith(_ARCHIVES):
        raise InputError(f"{name} is compressed, not text; unpack it, or save it as plain text")
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Wide encodings show by where their zero bytes stand: every format here is mostly ASCII.
    sample = data[:_SAMPLE].rstrip(b"\0")
    zeros = [sample[i::4].count(0) / max(1, len(sample[i::4])) for i in range(4)]
    if min(zeros[2:]) > 0.9 and zeros[0] < 0.5:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 and zeros[3] < 0.5:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if abs(odd - even) > 0.4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
