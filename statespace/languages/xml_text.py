"""XML files: their text, however they were saved, and elements that know their line."""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import translate
from functools import cache
from xml.parsers import expat

from sojourn.core.errors import InputError, Place
from sojourn.statespace.languages.text import clean, encoding_of
from sojourn.statespace.limits import check_depth
from sojourn.statespace.model import Source

_OPENING = 4096
_DECLARED_ENCODING = rb"\s*<\?xml[^>]*?encoding\s*=\s*[\"']([\w.-]+)"
_DECLARATION = r"\A\s*<\?xml\s[^<>]*\?>"
# Without this, an undefined entity would be dropped in silence if the file names an outer DTD.
_STANDALONE = '<?xml version="1.0" standalone="yes"?>'

type Vocabulary = Mapping[str, str]
"""By tag, the attributes and children that a reader reads, or knows to change no answer.

Their names are parted by spaces, and `*` in one stands for any text.
"""


@dataclass(eq=False, slots=True)
class XmlElement:
    """An element. Its tag has no namespace prefix, and its text no space around it."""

    tag: str
    attributes: dict[str, str]
    place: Place
    text: str = ""
    children: list[XmlElement] = field(default_factory=list)

    def error(self, cause: str) -> InputError:
        """Return an error that shows this element's line."""
        return self.place.error(cause)

    def all(self, path: str) -> list[XmlElement]:
        """Return the elements at a path of tags below this one, such as "name/value"."""
        found = [self]
        for tag in path.split("/"):
            found = [child for parent in found for child in parent.children if child.tag == tag]
        return found

    def first(self, path: str) -> XmlElement | None:
        return next(iter(self.all(path)), None)

    def child(self, path: str) -> XmlElement:
        """Return the first element at a path, which must exist."""
        found = self.first(path)
        if found is None:
            raise self.error(f"<{self.tag}> has no <{path}>")
        return found

    def attribute(self, name: str) -> str:
        """Return an attribute that must exist."""
        if name not in self.attributes:
            raise self.error(f"<{self.tag}> has no attribute '{name}'")
        return self.attributes[name]

    def descendants(self) -> Iterator[XmlElement]:
        """Yield all elements below this one, in the file's order."""
        for child in self.children:
            yield child
            yield from child.descendants()

    def refuse_unknown(self, vocabulary: Vocabulary) -> None:
        """Refuse what the vocabulary lacks, here and in the children that it has an entry for."""
        if self.tag not in vocabulary:
            return
        is_known = _pattern(vocabulary[self.tag]).match
        unknown = [(self, f"attribute '{n[:60]}'") for n in self.attributes if not is_known(n)]
        unknown += [(c, f"element <{c.tag[:60]}>") for c in self.children if not is_known(c.tag)]
        for element, what in unknown:
            raise element.error(
                f"the {what} of <{self.tag}> is not read, and could change the answer; "
                "remove it if it does not"
            )
        for child in self.children:
            child.refuse_unknown(vocabulary)


@cache
def _pattern(names: str) -> re.Pattern[str]:
    """Match the names of an entry of a `Vocabulary`, and XML's own attributes."""
    return re.compile("|".join(map(translate, [*names.split(), "xml*", "xsi:*"])))


def looks_like_xml(data: bytes, name: str) -> bool:
    opening = data[:_OPENING].decode(encoding_of(data, name), "replace")
    return clean(opening).lstrip().startswith("<")


def decode_xml(data: bytes, name: str) -> str:
    """Return the text of an XML file, cleaned as that of any other.

    An editor that saves in another encoding leaves the declaration as it was, so the bytes are
    believed first. A code page that is not declared is taken to be Windows-1252: a wrong guess
    misspells names, but changes no number.
    """
    text = clean(_decode(data, name)).rstrip("\0\x1a")
    if not text or text.isspace():
        raise InputError(f"{name} is empty")
    return text


def _decode(data: bytes, name: str) -> str:
    unicode = encoding_of(data, name)
    if unicode != "utf-8":
        return data.decode(unicode, "replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    declared = []
    if match := re.match(_DECLARED_ENCODING, data[:_OPENING]):
        with suppress(ValueError, LookupError):
            page = codecs.lookup(match[1].decode()).name
            if match[0].decode(page) == match[0].decode("latin-1"):  # the declaration can be in it
                declared.append("cp1252" if page == "iso8859-1" else page)  # as browsers do
    for encoding in ("utf-8", *declared, "cp1252"):
        with suppress(ValueError, LookupError):
            return data.decode(encoding)
    return data.decode("latin-1")


def parse_xml(source: Source) -> XmlElement:
    """Return the root element. No other file is opened, and no entity may be defined."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    document = XmlElement("", {}, Place(source.name))
    open_elements: list[tuple[XmlElement, list[str]]] = [(document, [])]

    def here() -> Place:
        return Place(source.name, parser.CurrentLineNumber)

    def start(tag: str, attributes: dict[str, str]) -> None:
        cleaned = {name: clean(value) for name, value in attributes.items()}
        element = XmlElement(tag.rpartition(":")[2], cleaned, here())
        check_depth(len(open_elements), element.place, "elements")
        open_elements[-1][0].children.append(element)
        open_elements.append((element, []))

    def end(_tag: str) -> None:
        element, pieces = open_elements.pop()
        element.text = clean("".join(pieces)).strip()

    def doctype(_name: str, _system: str | None, _public: str | None, has_subset: int) -> None:
        if has_subset:
            raise here().error("definitions in a DOCTYPE, such as entities, are not read")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda piece: open_elements[-1][1].append(piece)
    parser.StartDoctypeDeclHandler = doctype
    # The declaration's encoding does not apply to decoded text. Lines keep their numbers.
    text = re.sub(_DECLARATION, lambda old: "\n" * old[0].count("\n"), source.text)
    try:
        parser.Parse((_STANDALONE + text).encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        if error.code == expat.errors.codes[expat.errors.XML_ERROR_NO_ELEMENTS]:
            cause = "the file ends too soon"
        if len(open_elements) > 1:
            inner = open_elements[-1][0]
            cause += f", inside the <{inner.tag}> of line {inner.place.line}"
        raise Place(source.name, error.lineno).error(f"this is not valid XML: {cause}") from None
    return document.children[0]
