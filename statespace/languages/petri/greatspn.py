"""From a project of GreatSPN's editor (.pnpro) to a `Model`."""

import re

from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.petri.formulas import Formulas, Parameter
from sojourn.statespace.languages.petri.lowering import lower_net
from sojourn.statespace.languages.petri.net import (
    ONE,
    ArcKind,
    NetArc,
    NetPlace,
    NetTransition,
    PetriNet,
)
from sojourn.statespace.languages.syntax.tokens import quote, similar
from sojourn.statespace.languages.xml_text import XmlElement, parse_xml
from sojourn.statespace.model import Model, Source

_KNOWN_PAGES = ("gspn", "measures", "dta", "resource-list")
_KINDS = {"INTEGER": Kind.INT, "REAL": Kind.REAL}
_REFUSED_TYPES = {"GEN": "has a general delay", "CONT": "is continuous"}
_NUMBER = r"[0-9.]+([eE][-+]?[0-9]+)?"
_FIRST_VERSION = 100
"""The editor's first version of projects. Other tools write a lower one, with any spelling."""
_RESPELT = {"kind": ("type", 110), "mult": ("multiplicity", 120)}
"""By an arc's attribute: its old spelling, and the version of projects that ended that."""
_DRAWN = "name x y *-x *-y width height rotation magnets shown-as alt-name-fn superposition-tags"
_VOCABULARY = {
    "nodes": "place transition constant template color-class color-var text-box",
    "place": f"{_DRAWN} type marking domain partition",
    "transition": f"{_DRAWN} type delay nservers weight priority guard",
    "constant": f"{_DRAWN} consttype value domain",
    "template": f"{_DRAWN} type last-binding",
    "edges": "arc",
    "arc": "head tail kind type mult multiplicity *-x *-y *-k *-magnet broken point",
}


def read_greatspn(source: Source) -> Model:
    """Read an uncoloured GSPN, with `source.constants` for its templates and constants."""
    project = parse_xml(source)
    if project.tag != "project":
        raise project.error(f"a GreatSPN file begins with <project>, not <{project.tag}>")
    net = PetriNet(source, project.all("gspn"))
    net.warnings[:0] = [
        f"{page.place}: a <{page.tag}> page is not read; only <gspn> pages are"
        for page in project.children
        if page.tag not in _KNOWN_PAGES
    ]
    _check_nodes(page := net.element)
    parameters = _parameters(page)
    formulas = Formulas(parameters, net.given(parameters), divides_integers=True)
    for element in page.all("nodes/place"):
        name, marking = element.attribute("name"), _setting(element, "marking", "0")
        tokens = formulas.count(marking, element.place, f"the marking of {quote(name)}")
        net.places[name] = NetPlace(name, element.place, {name: tokens})
    formulas.markings = {name: place.marking for name, place in net.places.items()}
    for element in page.all("nodes/transition"):
        net.transitions[element.attribute("name")] = _transition(element, formulas, net.warnings)
    version = project.attributes.get("version", "").strip()
    for element in page.all("edges/arc"):
        _respell(element, float(version) if version.isdecimal() else 0, net.warnings)
        _add_arc(element, net, formulas)
    net.names = formulas.named_values()
    return lower_net(net)


def _setting(element: XmlElement, name: str, default: str) -> str:
    return element.attributes.get(name, "").strip() or default


def _check_nodes(page: XmlElement) -> None:
    """Refuse what is not covered, before a template is asked for in vain."""
    for part in page.children:
        part.refuse_unknown(_VOCABULARY)
    lines: dict[str, int] = {}
    for node in page.child("nodes").children:
        if node.tag not in ("place", "transition", "constant", "template"):
            continue
        name, kind = node.attribute("name"), _setting(node, "type", "")
        if name in lines:
            raise node.error(f"{quote(name)} is already defined on line {lines[name]}")
        lines[name] = node.place.line
        if node.tag == "place" and _setting(node, "domain", ""):
            raise node.error(
                f"the place {quote(name)} has colours, which are not read in GreatSPN's nets; "
                "unfold the net in its editor, and save that"
            )
        if node.tag == "place" and kind not in ("", "DISCRETE"):
            raise node.error(f"the place {quote(name)} is {kind.lower()}; only tokens are read")
        if node.tag == "transition" and node.attribute("type") not in ("EXP", "IMM"):
            found = _REFUSED_TYPES.get(kind, f"has the unknown type {quote(kind)}")
            raise node.error(
                f"the transition {quote(name)} {found}; only exponential and immediate "
                "transitions are read"
            )


def _parameters(page: XmlElement) -> dict[str, Parameter]:
    parameters = {}
    for node in page.all("nodes/constant"):
        kind = _KINDS.get(_setting(node, "consttype", ""), Kind.REAL)
        parameters[node.attribute("name")] = Parameter(node.place, kind, node.attribute("value"))
    for node in page.all("nodes/template"):
        if node.attribute("type") in _KINDS:
            kind = _KINDS[node.attribute("type")]
            parameters[node.attribute("name")] = Parameter(node.place, kind, None)
    return parameters


def _transition(element: XmlElement, formulas: Formulas, warnings: list[str]) -> NetTransition:
    name, where = element.attribute("name"), element.place
    of = f"of {quote(name)}"
    guard = formulas.read(_setting(element, "guard", "True"), Kind.BOOL, where, f"the guard {of}")
    if element.attribute("type") == "IMM":
        text = _setting(element, "weight", "1")
        weight = formulas.amount(text, Kind.REAL, where, f"the weight {of}")
        priority = formulas.count(_setting(element, "priority", "1"), where, f"the priority {of}")
        return NetTransition(name, where, weight, True, priority, guard=guard)
    text = _setting(element, "delay", "1")
    rate = formulas.amount(text, Kind.REAL, where, f"the rate {of}")
    count = _setting(element, "nservers", "Infinite")
    servers = ONE if count == "Single" else None
    if count not in ("Infinite", "Single"):
        servers = formulas.amount(count, Kind.INT, where, f"the number of servers {of}")
    is_real_name = text in formulas.parameters and formulas.parameters[text].kind == Kind.REAL
    if not (is_real_name or re.fullmatch(_NUMBER, text)) and servers is not ONE:
        if rate.is_constant or servers is not None:
            warnings.append(
                f"{where}: {quote(name)} has one server, as in GreatSPN's solvers, since its rate "
                "is neither a number nor the name of a REAL constant or template"
            )
        servers = ONE
    return NetTransition(name, where, rate, servers=servers, guard=guard)


def _respell(arc: XmlElement, version: float, warnings: list[str]) -> None:
    """Give an arc's attributes their newest names. The project's version says which names count."""
    for new, (old, since) in _RESPELT.items():
        own, other = (new, old) if version >= since else (old, new)
        value, stray = arc.attributes.pop(own, None), arc.attributes.pop(other, None)
        if value is None and (version < _FIRST_VERSION or new == "kind"):  # a kind has no default
            value = stray
        elif stray not in (None, value or "1"):
            warnings.append(
                f"{arc.place}: as in GreatSPN, this arc's '{other}' is ignored; a project of "
                f"version {version:g} spells it '{own}'"
            )
        if value is not None:
            arc.attributes[new] = value


def _add_arc(element: XmlElement, net: PetriNet, formulas: Formulas) -> None:
    spelling = element.attribute("kind")
    if spelling not in (*ArcKind.__members__, "INPUT_OR_OUTPUT"):
        raise element.error(f"an arc of the kind {quote(spelling)} is not read")
    place, transition = element.attribute("tail"), element.attribute("head")
    kind = ArcKind.INHIBITOR if spelling == "INHIBITOR" else ArcKind.INPUT
    # As in the editor, an arc's ends tell an output from an input, whatever its kind says.
    if kind == ArcKind.INPUT and (place in net.transitions or transition in net.places):
        kind, place, transition = ArcKind.OUTPUT, transition, place
    ends = ("place", place, net.places), ("transition", transition, net.transitions)
    for what, name, known in ends:
        if name not in known:
            raise element.error(f"this arc's {quote(name)} is no {what}{similar(name, known)}")
    text = _setting(element, "mult", "1")
    multiplicity = formulas.amount(text, Kind.INT, element.place, "the arc's multiplicity")
    net.transitions[transition].arcs.append(NetArc(kind, place, multiplicity))
