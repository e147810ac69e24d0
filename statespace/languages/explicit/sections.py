"""PRISM's combined file (.pexp), whose comments head what would otherwise be separate files."""

import re
from collections.abc import Iterator
from itertools import pairwise

from sojourn.core.errors import Place
from sojourn.statespace.languages.explicit.scanning import NumberFile

_HEADING = re.compile(
    rb"^[ \t]*#[ \t]*(transitions|states|labels|state[ \t]+rewards|transition[ \t]+rewards|"
    rb'reward[ \t]+structure)[ \t]*(?:\(\w*\)|:?[ \t]*"([^"\n]*)")?[ \t]*$',
    re.IGNORECASE | re.MULTILINE,
)


class Section(NumberFile):
    """The lines under a heading. Those before are read as empty, so that each keeps its number."""

    def __init__(self, whole: NumberFile, kind: str, reward: str, first: int, stop: int) -> None:
        """`kind` is in lower case, as "state rewards", and `reward` names a reward structure."""
        vars(self).update(vars(whole))
        self.kind, self.reward, self.place = kind, reward, Place(whole.name, first)
        self._span = first, stop

    def pieces(self) -> Iterator[bytes]:
        """Yield the file's pieces as far as the end of this section."""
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


def sections_of(file: NumberFile) -> list[Section]:
    """Cut a combined file at its headings."""
    headings, line = [], 1
    for piece in file.pieces():
        at = 0
        for match in _HEADING.finditer(piece) if b"#" in piece else ():
            line, at = line + piece.count(b"\n", at, match.start()), match.start()
            kind = " ".join(match[1].decode().lower().split())
            headings.append((kind, (match[2] or b"").decode(), line))
        line += piece.count(b"\n", at)
    sections, reward = [], ""
    for (kind, name, first), (*_, stop) in pairwise([*headings, ("", "", line)]):
        if kind == "reward structure":
            reward = name
        else:
            sections.append(Section(file, kind, reward, first, stop))
            reward = ""
    return sections
