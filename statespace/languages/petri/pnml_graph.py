"""What PIPE's XML shares with standard PNML: places, transitions and arcs, and their labels."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from sojourn.statespace.expressions import Expr
from sojourn.statespace.languages.petri.net import ArcKind, NetPlace
from sojourn.statespace.languages.syntax.tokens import quote
from sojourn.statespace.languages.xml_text import XmlElement


class DrawnArc(NamedTuple):
    """An arc's element, and the ids of its ends."""

    element: XmlElement
    kind: ArcKind
    place: str
    transition: str


class PnmlGraph:
    """The nodes on all pages of a net, by their ids."""

    def __init__(self, net: XmlElement) -> None:
        self.places: dict[str, XmlElement] = {}
        self.transitions: dict[str, XmlElement] = {}
        self._references: dict[str, XmlElement] = {}
        tables = {"place": self.places, "transition": self.transitions}
        tables |= dict.fromkeys(("referencePlace", "referenceTransition"), self._references)
        for element in _on_pages(net):
            if element.tag in tables:
                key = element.attribute("id")
                if any(key in table for table in tables.values()):
                    raise element.error(f"the id {quote(key)} is used twice")
                tables[element.tag][key] = element
        self.arcs = [self._arc(element) for element in _on_pages(net) if element.tag == "arc"]
        self.names = _names(self.places) | _names(self.transitions)

    def aliases(self, places: Mapping[str, NetPlace]) -> dict[str, Expr]:
        """Return the markings by id, unless some id is the name of another place."""
        names = {place.name for place in places.values()}
        if any(key in names and key != place.name for key, place in places.items()):
            return {}
        return {key: place.marking for key, place in places.items()}

    def _arc(self, element: XmlElement) -> DrawnArc:
        source, target = self._end(element, "source"), self._end(element, "target")
        if (source in self.places) == (target in self.places):
            raise element.error("an arc must join a place and a transition")
        kind = ArcKind.INPUT if source in self.places else ArcKind.OUTPUT
        spelling = label(element, "type") or label(element, "arctype")
        spelling = (spelling or element.attributes.get("type", "normal")).lower()
        if spelling.startswith("inhibit") and kind == ArcKind.INPUT:
            kind = ArcKind.INHIBITOR
        elif spelling != "normal":
            raise element.error(f"an {kind.value} arc of type {quote(spelling)} is not read")
        if kind == ArcKind.OUTPUT:
            source, target = target, source
        return DrawnArc(element, kind, source, target)

    def _end(self, arc: XmlElement, attribute: str) -> str:
        key, seen = arc.attribute(attribute), set()
        while key in self._references and key not in seen:
            seen.add(key)
            key = self._references[key].attribute("ref")
        if key not in self.places and key not in self.transitions:
            raise arc.error(f"this arc's {attribute} {quote(key)} is no place or transition")
        return key


def label(element: XmlElement, tag: str) -> str:
    """Return the text of a label, wherever its tool puts that, or "" if there is none."""
    found = element.first(tag)
    if found is None:
        return ""
    holder = found.first("value") or found.first("text") or found
    return holder.text or found.attributes.get("value", "").strip()


def _on_pages(page: XmlElement) -> Iterator[XmlElement]:
    for element in page.children:
        yield from _on_pages(element) if element.tag == "page" else [element]


def _names(nodes: Mapping[str, XmlElement]) -> dict[str, str]:
    """A node goes by its id if it has no name of its own."""
    names = {key: " ".join(label(node, "name").split()) or key for key, node in nodes.items()}
    uses = Counter(names.values())
    names = {key: name if uses[name] == 1 else key for key, name in names.items()}
    return names if len(set(names.values())) == len(names) else {key: key for key in nodes}
