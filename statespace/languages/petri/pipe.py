"""The nets of PIPE, from version 2 to 5. A colour is one more counter in each place."""

from collections.abc import Iterator
from functools import partial

from sojourn.statespace.expressions import Expr, Kind, apply, combine, constant, convert, variable
from sojourn.statespace.languages.petri.formulas import Formulas, Parameter
from sojourn.statespace.languages.petri.net import (
    ONE,
    ZERO,
    ArcKind,
    NetArc,
    NetPlace,
    NetTransition,
    PetriNet,
)
from sojourn.statespace.languages.petri.pnml_graph import DrawnArc, PnmlGraph, label
from sojourn.statespace.languages.syntax.tokens import quote, similar
from sojourn.statespace.languages.xml_text import XmlElement
from sojourn.statespace.limits import EXPANSION, past_limit

_DEFAULT = "Default"


def _flag(element: XmlElement, tag: str) -> bool:
    text = label(element, tag).lower() or "false"
    if text not in ("true", "false"):
        raise element.child(tag).error(f"<{tag}> must be true or false, not {quote(text)}")
    return text == "true"


class PipeReader:
    """Fills in a net from PIPE's elements. The user's constants set its parameters."""

    def __init__(self, net: PetriNet, graph: PnmlGraph) -> None:
        parameters = {
            element.attributes.get("id") or element.attribute("name"): Parameter(
                element.place,
                Kind.INT if element.attributes.get("defType") == "int" else Kind.REAL,
                element.attribute("expression"),
            )
            for element in net.element.all("definition")
        }
        self.net, self.graph = net, graph
        self.formulas = Formulas(parameters, net.given(parameters))
        self.is_version_5 = not net.element.attributes  # earlier ones give it an id and a type
        declared = (token.attributes.get("id", "").strip() for token in net.element.all("token"))
        self.colours = dict.fromkeys([*filter(None, declared)] or [_DEFAULT])
        self.usual_colour = _DEFAULT if _DEFAULT in self.colours else next(iter(self.colours))
        if len(self.colours) * len(graph.places) > EXPANSION:
            cause = "there are too many places times colours"
            raise past_limit(net.element.place, cause, EXPANSION)

    def read(self) -> None:
        """Add the places, the transitions and the arcs."""
        net, graph, formulas = self.net, self.graph, self.formulas
        places = net.places = {key: self._place(key) for key in graph.places}
        by_id, by_name = [*zip(places, places, strict=True)], [(graph.names[k], k) for k in places]
        for name, key in by_name + by_id if self.is_version_5 else by_id + by_name:  # the last wins
            formulas.markings[name] = places[key].marking
            formulas.capacities[name] = constant(places[key].capacity or 0)
            for colour in self.colours:
                formulas.markings[f"{name},{colour}"] = variable(self._counter(key, colour))
        net.transitions = {key: self._transition(key) for key in graph.transitions}
        for arc in graph.arcs:
            self._add_arc(arc, places[arc.place], net.transitions[arc.transition])
        net.names = graph.aliases(places) | formulas.named_values()

    def _counter(self, place: str, colour: str) -> str:
        name = self.graph.names[place]
        return f"{name}.{colour}" if len(self.colours) > 1 else name

    def _by_colour(self, element: XmlElement, tag: str) -> dict[str, str]:
        """Split a label such as "3" or "Red,1,Blue,#(P@Red)" into an expression a colour."""
        parts = [part.strip().replace("@", ",") for part in label(element, tag).split(",")]
        if len(parts) == 1:
            return {self.usual_colour: parts[0]} if parts[0] else {}
        where, texts = element.child(tag).place, dict(zip(parts[::2], parts[1::2], strict=False))
        if 2 * len(texts) != len(parts):
            raise where.error(f"<{tag}> must be a number, or pairs such as Red,1,Blue,2")
        for colour, text in texts.items():
            if colour not in self.colours and text != "0":
                hint = similar(colour, self.colours)
                raise where.error(f"no <token> declares the colour {quote(colour)}{hint}")
        return {colour: text for colour, text in texts.items() if colour in self.colours}

    def _definition(self, element: XmlElement, attribute: str) -> Expr | None:
        """Return the parameter that a node refers to, beside a copy of its value."""
        for block in element.all("toolspecific"):
            if block.attributes.get(attribute) in self.formulas.parameters:
                return self.formulas.parameter(block.attributes[attribute])
        return None

    def _place(self, key: str) -> NetPlace:
        element, name = self.graph.places[key], self.graph.names[key]
        where, of = element.place, f"of {quote(name)}"
        texts = self._by_colour(element, "initialMarking")
        if defined := self._definition(element, "markingDefinition"):
            texts[self.usual_colour] = str(defined)
        count = partial(self.formulas.count, where=where)
        initial = {
            self._counter(key, colour): count(texts.get(colour, "0"), what=f"the marking {of}")
            for colour in self.colours
        }
        capacity = label(element, "capacity").removeprefix(f"{_DEFAULT},") or "0"
        return NetPlace(name, where, initial, count(capacity, what=f"the capacity {of}") or None)

    def _transition(self, key: str) -> NetTransition:
        element, name = self.graph.transitions[key], self.graph.names[key]
        where, of, is_timed = element.place, f"of {quote(name)}", _flag(element, "timed")
        text = label(element, "rate").replace("@", ",")
        if any(block.attributes.get("externalClass") for block in element.all("toolspecific")):
            raise where.error(f"{quote(name)} is an external transition, which runs Java code")
        rate = self._definition(element, "rateDefinition")
        if is_timed and not (text or rate):
            raise where.error(f"the timed transition {quote(name)} has no rate")
        rate = rate or self.formulas.amount(text or "1", Kind.REAL, where, f"the rate {of}")
        if is_timed:
            servers = None if _flag(element, "infiniteServer") else ONE
            return NetTransition(name, where, rate, servers=servers)
        text = label(element, "priority") or "1"
        priority = self.formulas.count(text, where, f"the priority {of}")
        return NetTransition(name, where, rate, True, priority)

    def _add_arc(self, arc: DrawnArc, place: NetPlace, transition: NetTransition) -> None:
        where, texts = arc.element.place, self._by_colour(arc.element, "inscription")
        if not texts and arc.kind != ArcKind.INHIBITOR:
            texts = {self.usual_colour: "1"}
        weights = {
            self._counter(arc.place, c): self.formulas.amount(text, Kind.INT, where, "the weight")
            for c, text in texts.items()
        }
        weights = {counter: weight for counter, weight in weights.items() if weight is not ZERO}
        if arc.kind == ArcKind.INHIBITOR and (self.is_version_5 or not weights):
            empty = dict.fromkeys(place.initial, ONE)
            if texts and weights != empty:
                self.net.warnings.append(
                    f"{where}: as in PIPE 5, this inhibitor arc ignores its weight, and needs "
                    f"{quote(place.name)} to be empty"
                )
            weights = empty
        if arc.kind == ArcKind.INPUT:
            # An empty place disables the arc even if its weight is 0.
            takes_some = any(weight.is_constant for weight in weights.values())
            needs = [] if takes_some else [apply("gt", place.marking, 0)]
            needs += self._unrounded_needs(arc, texts) if self.is_version_5 else []
            transition.guard = combine("and", [transition.guard, *needs], True)
        transition.arcs += [NetArc(arc.kind, *weighted) for weighted in weights.items()]

    def _unrounded_needs(self, arc: DrawnArc, texts: dict[str, str]) -> Iterator[Expr]:
        """Yield PIPE 5's tests of fractional weights: 1.5 takes one token, but needs two."""
        read = partial(self.formulas.read, where=arc.element.place, what="the weight")
        for colour, text in texts.items():
            if (weight := read(text, Kind.REAL)) is not convert(read(text, Kind.INT), Kind.REAL):
                yield apply("ge", variable(self._counter(arc.place, colour)), weight)
