"""Long text files of numbers, read in bounded pieces that the ranks take turns to parse."""

import codecs
import hashlib
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, Place
from sojourn.core.jit import inline, kernel
from sojourn.core.progress import Progress
from sojourn.statespace import limits
from sojourn.statespace.languages.syntax.tokens import quote
from sojourn.statespace.languages.text import UNDECODED, UNDECODED_CAUSE, clean, encoding_of, opened

PIECE_BYTES = 1 << 20
"""How much of a file is read, and parsed by one rank, at a time."""
_MOST_COMMENTS = 100
_WORD, _SPACE, _COMMENT, _NEWLINE = range(4)
_NAME, _NUMBER, _LONG_NUMBER, _FRACTION, _TRUTH = range(5)
_POWERS = np.array([float(10**exponent) for exponent in range(23)])
_TRUE, _FALSE = (int.from_bytes(word, "big") for word in (b"true", b"false"))

type Parse = Callable[[Words], list[np.ndarray]]
"""Checks some lines, and returns their contents as columns."""


class NumberFile:
    """A file with a few lines of header, and then lines of words."""

    def __init__(self, name: str, comment: str) -> None:
        self.name, self.comment = name, comment
        if os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name)):
            raise InputError(f"{name} has to be read twice, so it must be a file, not a pipe")
        self._stamp: tuple[int, int] | None = None
        digest, self.lines = hashlib.sha256(), 0
        for piece in self.pieces():
            digest.update(piece)
            self.lines += piece.count(b"\n")
        self.digest = digest.hexdigest()

    def pieces(self) -> Iterator[bytes]:
        """Yield whole lines as clean UTF-8."""
        with opened(self.name) as file:
            found = os.fstat(file.fileno())
            self._stamp = self._stamp or (found.st_size, found.st_mtime_ns)
            if self._stamp != (found.st_size, found.st_mtime_ns):
                raise InputError(f"{self.name} has changed since it was opened; load it again")
            data, rest = file.read(PIECE_BYTES), ""
            decoder = codecs.getincrementaldecoder(encoding_of(data, self.name))("replace")
            while data:
                text, data = rest + decoder.decode(data), file.read(PIECE_BYTES)
                if not data:
                    text = text.rstrip("\0\x1a")
                    text += "" if text.endswith(("\n", "\r")) else "\n"
                    end = len(text)
                else:
                    end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
                lines, rest = text[:end], text[end:]
                if "\0" in lines or (not lines and "\0" in rest):
                    raise InputError(f"{self.name} is a binary file, not text")
                if len(rest) > limits.FILE_BYTES:
                    cause = "a line is too long"
                    raise limits.past_limit(Place(self.name), cause, limits.FILE_BYTES)
                yield clean(lines).encode()

    def filled_lines(self) -> Iterator[Place]:
        """Yield the lines that are not blank, one by one, which is too slow but for a header."""
        lines = (line for piece in self.pieces() for line in piece.decode().split("\n")[:-1])
        for number, line in enumerate(lines, 1):
            place = Place(self.name, number, 1, line)
            if UNDECODED in line.partition(self.comment)[0]:
                raise place.error(UNDECODED_CAUSE)
            if line.strip():
                yield place

    def body(self, separators: str = "") -> Body:
        """Take the first line that is no comment as the header of all that follows."""
        comments: list[str] = []
        for place in self.filled_lines():
            if not place.line_text.lstrip().startswith(self.comment):
                return Body(self, place, separators, comments)
            comments += [place.line_text.strip()] * (len(comments) < _MOST_COMMENTS)
        raise InputError(f"{self.name} is empty" + ", but for comments" * bool(comments))


class Body(NamedTuple):
    """The lines of a file that follow its header."""

    file: NumberFile
    header: Place
    separators: str = ""
    """The characters that end a word, as spaces do."""
    comments: Sequence[str] = ()
    """The comment lines above the header."""

    @property
    def heading(self) -> str:
        """The text of the header, without its comment."""
        return self.header.line_text.partition(self.file.comment)[0].strip()

    @property
    def sizes(self) -> list[int]:
        """The counts in the header; none if it holds anything else."""
        words = self.heading.split()
        are_counts = all(re.fullmatch("[0-9]{1,18}", word) for word in words)
        return [int(word) for word in words] if are_counts else []

    def rounds(self, comm: Comm, parse: Parse, progress: Progress) -> Iterator[list[np.ndarray]]:
        """Yield what `parse` makes of each of this rank's pieces. Collective."""
        file, classes = self.file, np.full(256, _WORD, np.uint8)
        classes[list(f" \t\v\f\x1a{self.separators}".encode())] = _SPACE
        classes[ord(file.comment)], classes[ord("\n")] = _COMMENT, _NEWLINE
        pieces, line = file.pieces(), 1
        while True:
            with comm.together():
                own, own_line, count = b"", line, 0
                for count, piece in enumerate(itertools.islice(pieces, comm.size), 1):
                    if count == comm.rank + 1:
                        own, own_line = piece, line
                    line += piece.count(b"\n")
                parsed = parse(Words(file.name, own, own_line, self.header.line, classes))
            if not comm.any(count):
                return
            progress.advance(line, file.lines)
            yield parsed


class Words:
    """The words of some lines. `values` holds numbers, 1 and 0 for true and false, or NaN."""

    def __init__(
        self, name: str, text: bytes, first_line: int, last_skipped: int, classes: np.ndarray
    ) -> None:
        self._name, self.text, self._first_line, self._classes = name, text, first_line, classes
        room = len(text) // 2 + 1
        starts, lines = np.empty((2, room), np.int32)
        kinds, values = np.empty(room, np.uint8), np.empty(room)
        data, long_text = np.frombuffer(text, np.uint8), np.empty(len(text), np.uint8)
        count, length = _scan(data, classes, _POWERS, starts, lines, kinds, values, long_text)
        if length:
            _read_long(long_text[:length].tobytes(), kinds[:count], values)
        skipped = min(last_skipped - first_line, room * 2)
        kept = slice(np.searchsorted(lines[:count], skipped, "right"), count)
        self.starts, self._lines, self.values = starts[kept], lines[kept], values[kept]
        self.is_truth, self._is_fraction = kinds[kept] == _TRUTH, kinds[kept] == _FRACTION
        self.firsts = np.flatnonzero(np.diff(self._lines, prepend=-1))
        """By line that has any, its first word."""
        self.counts = np.diff(self.firsts, append=len(self.values))

    def place(self, at: int) -> Place:
        """Return where this byte of `text` is in the file."""
        text = self.text
        begin, end = text.rfind(b"\n", 0, at) + 1, text.find(b"\n", at)
        before, line = (text[begin:stop].decode(errors="replace") for stop in (at, end))
        return Place(self._name, self._first_line + text.count(b"\n", 0, at), len(before) + 1, line)

    def refuse(self, words: np.ndarray, cause: str) -> None:
        """Raise an error at the first of these words, if any. `cause` may show it as {word}."""
        if not len(words):
            return
        text, start = self.text, int(self.starts[words[0]])
        rest = np.frombuffer(text[start : text.find(b"\n", start) + 1], "u1")
        length = int(np.argmax(self._classes[rest] != _WORD))
        word, place = text[start : start + length].decode(errors="replace"), self.place(start)
        if "{word}" in cause and word.replace(",", "", 1).isdigit() and "," in word.strip(","):
            cause += "; write a decimal point, not a comma"
        raise place.error(
            UNDECODED_CAUSE if UNDECODED in word else cause.replace("{word}", quote(word))
        )

    def expect_counts(self, least: int, most: int, form: str) -> None:
        """Refuse a line with too few or too many words, and say what `form` it should have."""
        wrong = (self.counts < least) | (self.counts > most)
        self.refuse(self.firsts[wrong], f"each line must be {form}")

    def whole(self, words: np.ndarray, low: int, high: int, what: str) -> np.ndarray:
        """Read integers from `low` to `high`. Errors say that a word is not `what`."""
        values = self.values[words]
        good = (values >= low) & (values <= high) & (values == np.floor(values))
        good &= ~self._is_fraction[words]
        self.refuse(words[~good | self.is_truth[words]], f"{{word}} is not {what}")
        return values.astype(np.int64)

    def states(self, words: np.ndarray, first: int, count: int) -> np.ndarray:
        """Read state numbers that count from `first`, and return them counted from 0."""
        last = first + count - 1
        return self.whole(words, first, last, f"a state; they run from {first} to {last}") - first

    def among(self, words: np.ndarray, names: Sequence[str], what: str) -> np.ndarray:
        """Return which of the names each word is."""
        text, which = np.frombuffer(self.text, np.uint8), np.full(len(words), -1)
        for number, name in enumerate(map(str.encode, names)):
            matching, starts = np.arange(len(words)), self.starts[words]
            for offset, letter in enumerate(name):
                matching = matching[text[starts[matching] + offset] == letter]
            which[matching[self._classes[text[starts[matching] + len(name)]] != _WORD]] = number
        self.refuse(words[which < 0], f"{{word}} is not {what}")
        return which

    def reals(self, words: np.ndarray) -> np.ndarray:
        """Read finite numbers."""
        values = self.values[words]
        self.refuse(
            words[~np.isfinite(values) | self.is_truth[words]], "{word} is not a finite number"
        )
        return values


def _read_long(text: bytes, kinds: np.ndarray, values: np.ndarray) -> None:
    """Fill in the `values` of long numbers, and of fractions, which are two numbers of `text`."""
    numbers = np.fromstring(text, sep=" ")
    words = np.flatnonzero((kinds == _LONG_NUMBER) | (kinds == _FRACTION))
    is_fraction = kinds[words] == _FRACTION
    lasts = np.cumsum(1 + is_fraction) - 1
    divisors = np.where(is_fraction, numbers[lasts], 1.0)
    with np.errstate(all="ignore"):
        values[words] = numbers[lasts - is_fraction] / np.where(divisors < np.inf, divisors, np.nan)


@kernel
def _scan(
    text: np.ndarray,
    classes: np.ndarray,
    powers: np.ndarray,
    starts: np.ndarray,
    lines: np.ndarray,
    kinds: np.ndarray,
    values: np.ndarray,
    long_text: np.ndarray,
) -> tuple[int, int]:
    """Cut whole lines into words, and set each one's start, line, kind and value.

    Numbers that `_number` cannot round exactly are copied to `long_text`, for NumPy to read. Return
    the number of words, and the length of that text.
    """
    at = count = line = length = 0
    while at < len(text):
        if classes[text[at]] == _COMMENT:
            while classes[text[at]] != _NEWLINE:
                at += 1
        elif classes[text[at]] != _WORD:
            line += classes[text[at]] == _NEWLINE
            at += 1
        else:
            starts[count], lines[count] = at, line
            kind, value, end = _number(text, at, powers)
            if kind != _NAME and text[end] == 47:
                kind, _, end = _number(text, end + 1, powers)
                kind = _NAME if kind == _NAME else _FRACTION
            if classes[text[end]] == _WORD or kind == _NAME:
                end, letters = at, 0
                while classes[text[end]] == _WORD:
                    letters = (letters << 8) | (text[end] | 32)
                    end += 1
                is_truth = end - at < 6 and letters in (_TRUE, _FALSE)
                kind, value = (_TRUTH, 1.0 * (letters == _TRUE)) if is_truth else (_NAME, np.nan)
            elif kind != _NUMBER:
                for k in range(at, end):
                    letter = 101 if text[k] > 57 else text[k]  # Fortran's D is e
                    long_text[length + k - at] = 32 if letter == 47 else letter
                long_text[length + end - at] = 32
                length += end - at + 1
            kinds[count], values[count] = kind, value
            count, at = count + 1, end
    return count, length


@inline
def _number(text: np.ndarray, at: int, powers: np.ndarray) -> tuple[int, float, int]:
    """Read a decimal, and return (kind, value, end).

    mantissa * 10^exponent is correctly rounded if mantissa < 2^53 and |exponent| <= 22, as both
    factors are then exact (Clinger). Any other is a `_LONG_NUMBER`.
    """
    sign = -1.0 if text[at] == 45 else 1.0
    at += text[at] == 45 or text[at] == 43
    mantissa = digits = exponent = points = 0
    while 48 <= text[at] <= 57 or (text[at] == 46 and not points):
        if text[at] == 46:
            points = 1
        else:
            mantissa = min(10 * mantissa + (np.int64(text[at]) - 48), 1 << 53)  # type: ignore[assignment]
            digits, exponent = digits + 1, exponent - points
        at += 1
    if digits and (text[at] | 32 == 101 or text[at] | 32 == 100):
        direction = -1 if text[at + 1] == 45 else 1
        at += 1 + (text[at + 1] == 45 or text[at + 1] == 43)
        given = digits = 0
        while 48 <= text[at] <= 57:
            given = min(10 * given + (np.int64(text[at]) - 48), 1 << 40)  # type: ignore[assignment]
            digits, at = digits + 1, at + 1
        exponent += direction * given
    if not digits:
        return _NAME, 0.0, at
    if mantissa == 1 << 53 or abs(exponent) > 22:
        return _LONG_NUMBER, 0.0, at
    scale = powers[abs(exponent)]
    return _NUMBER, sign * (mantissa * scale if exponent >= 0 else mantissa / scale), at
