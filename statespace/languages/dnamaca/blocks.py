"""The nesting of `\\keyword{..}` blocks in a DNAmaca file. Their C text is left unread."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sojourn.core.errors import InputError
from sojourn.statespace.languages.syntax.tokens import END, Cursor, Document, Word, similar


class Form(NamedTuple):
    """A keyword takes `texts` pairs of braces, then one more if there are blocks `inside` it."""

    texts: int = 1
    inside: Mapping[str, Form] | None = None
    repeats: bool = False
    is_open: bool = False
    """Whether unknown keywords inside it only earn a warning."""


def _simple(keywords: str) -> dict[str, Form]:
    return dict.fromkeys(keywords.split(), Form())


_CONDITIONS = "sourcecondition targetcondition excludedcondition"
_CURVE = Form(0, _simple(f"{_CONDITIONS} t_start t_stop t_step"), repeats=True)
_REPORTING = "reportstyle reportinterval"
_MODEL = {
    "constant": Form(2, repeats=True),
    "helpvalue": Form(3, repeats=True),
    "header": Form(repeats=True),
    "invariant": Form(repeats=True),
    "statevector": Form(0, {"type": Form(2, repeats=True)}),
    "initial": Form(),
    "transition": Form(
        1, _simple("condition action rate weight priority sojourntimeLT"), repeats=True
    ),
}
_MEASURES = {
    "statemeasure": Form(1, _simple("estimator expression"), repeats=True),
    "countmeasure": Form(1, _simple("estimator precondition postcondition transition"), True),
}
_SOLUTION = f"method accuracy maxiterations relaxparameter startvector {_REPORTING}"
_FILE = {
    "model": Form(0, _MODEL),
    "passage": _CURVE,
    "transient": _CURVE,
    "moment": Form(0, _simple(f"{_CONDITIONS} max_moment"), repeats=True),
    "performance": Form(0, _MEASURES, repeats=True),
    "solution": Form(0, _simple(_SOLUTION), is_open=True),
    "generation": Form(0, _simple(f"maxstates maxcputime {_REPORTING}"), is_open=True),
}


class Block(NamedTuple):
    """A keyword, with its texts and the blocks inside it."""

    document: Document
    keyword: str
    at: int
    texts: list[Cursor]
    """The words between each pair of braces, and the closing brace."""
    inside: dict[str, list[Block]]

    def every(self, keyword: str) -> list[Block]:
        """Return the blocks of this keyword that lie directly inside."""
        return self.inside.get(keyword, [])

    def find(self, *path: str) -> Block | None:
        """Return the first block at a path of keywords below this one, if there is any."""
        found = self.inside.get(path[0])
        return (found[0].find(*path[1:]) if path[1:] else found[0]) if found else None

    def error(self, fault: str) -> InputError:
        """Return an error that begins with this block's keyword."""
        return self.document.error(self.at, f"\\{self.keyword} {fault}")

    def require(self, keyword: str) -> Block:
        """Return the first block of this keyword, which must exist."""
        if keyword not in self.inside:
            owner = f"\\{self.keyword}" if self.keyword else "the file"
            raise self.document.error(self.at, f"{owner} has no \\{keyword}{{..}}")
        return self.inside[keyword][0]

    def items(self) -> Iterator[Word]:
        """Yield the comma-separated parts of the first text, each without its spaces."""
        text, start = self.texts[0], 0
        for index, word in enumerate(text.words[:-1]):
            if word == "," or index == len(text.words) - 2:
                if index > start:
                    yield Word("".join(text.words[start:index]), text.offsets[start])
                start = index + 1


def read_blocks(cursor: Cursor) -> Block:
    """Return the file as a block with no keyword."""
    return Block(cursor.document, "", cursor.at, [], _read_inside(cursor, Form(0, _FILE), END))


def _read_inside(cursor: Cursor, owner: Form, closer: str) -> dict[str, list[Block]]:
    document, forms = cursor.document, owner.inside or {}
    blocks: dict[str, list[Block]] = {}
    while cursor.word != closer:
        keyword = cursor.word[1:] if cursor.word.startswith("\\") else ""
        if keyword not in forms:
            known = [f"\\{name}" for name in forms]
            if not (keyword and owner.is_open) or keyword in _FILE:
                wanted = ", ".join(known) + (" or '}'" if closer else " or nothing more")
                raise cursor.unexpected(wanted, known if keyword not in _FILE else ())
            document.warn(cursor.at, f"{cursor.word} is ignored{similar(cursor.word, known)}")
        form, at = forms.get(keyword, Form()), cursor.take().at
        if keyword in blocks and not form.repeats:
            line = document.place(blocks[keyword][0].at).line
            raise document.error(at, f"\\{keyword} is already given on line {line}")
        texts = [_read_text(cursor, keyword) for _ in range(form.texts)]
        inside = {}
        if form.inside:
            cursor.expect("{")
            inside = _read_inside(cursor, form, "}")
        blocks.setdefault(keyword, []).append(Block(document, keyword, at, texts, inside))
    cursor.take()
    return blocks


def _read_text(cursor: Cursor, keyword: str) -> Cursor:
    opening = cursor.at
    cursor.expect("{")
    words, start, depth = cursor.words, cursor.index, 1
    index = start
    while depth:
        word = words[index]
        if word == END or (word[0] == "\\" and len(word) > 1):
            raise cursor.document.error(opening, f"this brace of \\{keyword} is never closed")
        depth += (word == "{") - (word == "}")
        index += 1
    cursor.index = index
    return cursor.excerpt(start, index)
