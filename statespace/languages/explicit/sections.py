"""PRISM's combined file (.pexp), whose comments head what would otherwise be separate files."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sojourn.core.errors import Place
from sojourn.statespace.languages.explicit.scanning import NumberFile

_HEADING = re.compile(
    rb"^[ \t]*#[ \t]*(transitions|states|labels|state[ \t]+rewards|transition[ \t]+rewards|"
    rb'reward[ \t]+structure)[ \t]*(?:\(\w*\)|:?[ \t]*"([^"\n]*)")?[ \t]*$',
    re.IGNORECASE | re.MULTILINE,
)


class Heading(NamedTuple):
    kind: str
    """In lower case, such as "labels" or "state rewards"."""
    reward: str
    """The name of the reward structure that it belongs to."""
    place: Place
    stop: int
    """The first line after its section."""


class Section(NumberFile):
    """The lines under a heading. Those before are read as empty, so that each keeps its number."""

    def __init__(self, whole: NumberFile, heading: Heading, separators: str = "") -> None:
        vars(self).update(vars(whole))
        self.separate_at(separators)
        self._span = heading.place.line, heading.stop

    def pieces(self) -> Iterator[bytes]:
        line, (first, stop) = 1, self._span
        for piece in super().pieces():
            count = piece.count(b"\n")
            if line + count <= first:
                yield b"\n" * count
            elif first <= line and line + count <= stop:
                yield piece
            else:
                skipped = max(first - line, 0)
                kept = piece.splitlines(keepends=True)[skipped : stop - line]
                yield b"\n" * skipped + b"".join(kept)
            if (line := line + count) >= stop:
                return


def headings_of(file: NumberFile) -> list[Heading]:
    found, line = [], 1
    for piece in file.pieces():
        at = 0
        for match in _HEADING.finditer(piece) if b"#" in piece else ():
            line, at = line + piece.count(b"\n", at, match.start()), match.start()
            kind = " ".join(match[1].decode().lower().split())
            found.append((kind, (match[2] or b"").decode(), line))
        line += piece.count(b"\n", at)
    headings, reward = [], ""
    for (kind, name, first), (*_, stop) in zip(found, [*found[1:], ("", "", line)], strict=False):
        if kind == "reward structure":
            reward = name
        else:
            headings.append(Heading(kind, reward, Place(file.name, first), stop))
            reward = ""
    return headings
