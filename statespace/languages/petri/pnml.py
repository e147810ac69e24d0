"""From PNML to a `Model`: the dialect of PIPE, or the standard as ProM, pm4py and LINE time it."""

from functools import cached_property

from sojourn.statespace.expressions import Expr, Kind, apply, constant
from sojourn.statespace.languages.petri.formulas import Formulas
from sojourn.statespace.languages.petri.lowering import lower_net
from sojourn.statespace.languages.petri.net import NetArc, NetPlace, NetTransition, PetriNet
from sojourn.statespace.languages.petri.pipe import PipeReader
from sojourn.statespace.languages.petri.pnml_graph import PnmlGraph, label
from sojourn.statespace.languages.syntax.tokens import quote
from sojourn.statespace.languages.xml_text import XmlElement, parse_xml
from sojourn.statespace.model import Model, Source

_PROM = "StochasticPetriNet"
"""The name of the tool in the blocks that ProM and pm4py write."""
_LINE = "LINE"
_MEANS = "means"
"""The constant that says whether the parameters in ProM's blocks are mean delays, or rates."""
_DRAWN = "id name graphics toolspecific description"
_PAGE = f"{_DRAWN} page place transition arc referencePlace referenceTransition finalmarkings"
_SHARED = {
    "net": f"{_PAGE} type labels note stategroup variables token tokenclass definition",
    "page": _PAGE,
    "place": f"{_DRAWN} initialMarking capacity finalMarking tagged",
    "arc": f"{_DRAWN} source target inscription type arctype arcpath tagged",
}
_OF_PIPE = _SHARED | {"transition": f"{_DRAWN} rate timed infiniteServer priority orientation"}
_OF_STANDARD = _SHARED | {
    "transition": f"{_DRAWN} invisible guard readVariable writeVariable",
    "mode": "transition name timing servers priority weight distribution",
}
"""The `Vocabulary` of each dialect. The blocks of other tools mean nothing to those read here."""


def read_pnml(source: Source) -> Model:
    """Read a net whose transitions are exponential or immediate."""
    root = parse_xml(source)
    if root.tag != "pnml":
        raise root.error(f"a PIPE or PNML file begins with <pnml>, not <{root.tag}>")
    net = PetriNet(source, root.all("net") + root.all("module/net"))
    graph = PnmlGraph(net.element)
    is_pipe = any(node.first("rate") or node.first("timed") for node in graph.transitions.values())
    (PipeReader if is_pipe else _StandardReader)(net, graph).read()
    net.element.refuse_unknown(_OF_PIPE if is_pipe else _OF_STANDARD)
    return lower_net(net)


def _block(element: XmlElement, tool: str) -> XmlElement | None:
    blocks = element.all("toolspecific")
    return next((block for block in blocks if block.attributes.get("tool") == tool), None)


def _properties(block: XmlElement | None) -> dict[str, str]:
    if block is None:
        return {}
    entries = block.all("property")
    return block.attributes | {entry.attribute("key"): entry.text for entry in entries}


class _StandardReader:
    """Fills in a net from standard PNML, whose rates are in the blocks of some tool."""

    def __init__(self, net: PetriNet, graph: PnmlGraph) -> None:
        self.net, self.graph, self.formulas = net, graph, Formulas({}, {})
        is_proms = any(_block(node, _PROM) for node in graph.transitions.values())
        self.given = net.given([_MEANS] * is_proms)
        self.settings = _properties(_block(net.element, _PROM))

    def read(self) -> None:
        """Add the transitions, the places and the arcs."""
        net, graph, count = self.net, self.graph, self.formulas.count
        for element in net.element.descendants():
            if element.tag in ("hlinitialMarking", "hlinscription"):
                raise element.error("PNML's colours (high-level nets) are not read")
        transitions = net.transitions = {key: self._transition(key) for key in graph.transitions}
        for key, element in graph.places.items():
            name, where = graph.names[key], element.place
            tokens = count(label(element, "initialMarking") or "0", where, "the marking")
            capacity = count(label(element, "capacity") or "0", where, "the capacity")
            net.places[key] = NetPlace(name, where, {name: tokens}, capacity or None)
        for element, kind, place, transition in graph.arcs:
            weight = count(label(element, "inscription") or "1", element.place, "the weight")
            transitions[transition].arcs.append(NetArc(kind, graph.names[place], constant(weight)))
        net.names = graph.aliases(net.places)

    def _transition(self, key: str) -> NetTransition:
        element, name = self.graph.transitions[key], self.graph.names[key]
        if element.attributes.get("guard", "").strip().lower() not in ("", "true"):
            raise element.error(f"{quote(name)} has a guard on data, which is not read")
        if block := _block(element, _LINE):
            return self._of_line(name, block.child("mode"))
        if block := _block(element, _PROM):
            return self._of_prom(name, block)
        raise element.error(
            f"the transition {quote(name)} has no rate: plain PNML is not timed. Add rates in "
            "PIPE or GreatSPN, or export the net with those of ProM, pm4py or LINE"
        )

    def _of_line(self, name: str, mode: XmlElement) -> NetTransition:
        mode.refuse_unknown(_OF_STANDARD)
        if mode.attribute("timing").lower() == "immediate":
            return self._immediate(name, mode, mode.attributes)
        law = mode.child("distribution")
        if law.attribute("name") == "Disabled":
            return NetTransition(name, mode.place, constant(0.0))
        _check_exponential(name, law, law.attribute("name"))
        rate = self._real(law.child("parameter").attribute("value"), law, "rate")
        text, servers = mode.attributes.get("servers", "1"), None
        if text.lower() != "inf":
            servers = constant(self.formulas.count(text, mode.place, "the number of servers"))
        return NetTransition(name, mode.place, rate, servers=servers)

    def _of_prom(self, name: str, block: XmlElement) -> NetTransition:
        properties = _properties(block)
        law = properties.get("distributionType", "undefined")
        if law.lower() == "immediate":
            return self._immediate(name, block, properties)
        _check_exponential(name, block, law)
        if "preselection" in self.settings.get("executionPolicy", "").lower():
            raise block.error("the policy of preselection is not read; only races are")
        value = self._real(properties.get("distributionParameters", ""), block, "parameter")
        if self._has_means and not (value.is_constant and value.value):
            raise block.error(f"the mean delay of {quote(name)} must be above 0")
        rate = apply("div", 1, value) if self._has_means else value
        return NetTransition(name, block.place, rate)

    @cached_property
    def _has_means(self) -> bool:
        """In the same field, ProM writes a mean and pm4py a rate. Only ProM annotates the net."""
        if _MEANS in self.given:
            return bool(self.given[_MEANS])
        blocks = (_properties(_block(node, _PROM)) for node in self.graph.transitions.values())
        has_means = bool(self.settings) or any(block.get("version") == "0.1" for block in blocks)
        readings = ["rates, as pm4py writes them", "mean delays, as ProM writes them"]
        taken, other = readings[has_means], readings[not has_means]
        self.net.warnings.append(
            f"{self.net.source.name}: the exponential parameters are taken for {taken}; for "
            f"{other}, give `constants={ {_MEANS: not has_means} }`"
        )
        return has_means

    def _immediate(self, name: str, block: XmlElement, settings: dict[str, str]) -> NetTransition:
        weight = self._real(settings.get("weight", "1"), block, "weight")
        priority = self.formulas.count(settings.get("priority", "1"), block.place, "the priority")
        return NetTransition(name, block.place, weight, True, priority)

    def _real(self, text: str, element: XmlElement, what: str) -> Expr:
        return self.formulas.amount(text, Kind.REAL, element.place, f"the {what}")


def _check_exponential(name: str, element: XmlElement, law: str) -> None:
    if law.lower() not in ("exp", "exponential"):
        raise element.error(
            f"the transition {quote(name)} has a general delay, {quote(law)}; only exponential "
            "and immediate transitions are read"
        )
