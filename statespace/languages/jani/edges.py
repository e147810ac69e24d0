"""The edges of one automaton, by their actions."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sojourn.statespace.expressions import (
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    constant,
    convert,
    substitute,
    walk,
)
from sojourn.statespace.languages.jani.declarations import Automaton, Declarations, assigned
from sojourn.statespace.languages.jani.json_text import JsonValue
from sojourn.statespace.languages.syntax.c_operators import fault

_ONE = constant(1.0)
_SLACK = 1e-5
"""How far from 1 an edge's probabilities may add up to, as they are often rounded."""
_NO_DISTRIBUTION = fault("the probabilities of the edge do not add up to 1", Kind.REAL)
_WORD_BITS = 32


class Assignment(NamedTuple):
    order: int
    """Assignments of one order are simultaneous, and see the results of lower orders."""
    leaf: Expr
    value: Expr


class Destination(NamedTuple):
    rate: Expr
    """The probability, if the edge has no rate."""
    assignments: tuple[Assignment, ...]


class Edge(NamedTuple):
    text: JsonValue
    guard: Expr
    destinations: tuple[Destination, ...]
    has_rate: bool
    is_checked: bool = False
    """Whether only a state can tell if its probabilities add up to 1."""
    is_implied: bool = False
    """Whether it is the loop that `input-enable` adds."""


class EdgeReader:
    def __init__(
        self, automaton: Automaton, declarations: Declarations, actions: Mapping[str, JsonValue]
    ) -> None:
        self._automaton, self._declarations, self._actions = automaton, declarations, actions
        self._scope = automaton.scope
        self._variables = set(declarations.leaves.values())

    def by_action(self) -> dict[str | None, list[Edge]]:
        """The edges under None have no action, and fire alone."""
        edges: dict[str | None, list[Edge]] = defaultdict(list)
        jumps: dict[str | None, list[tuple[JsonValue, int, int]]] = defaultdict(list)
        number = self._automaton.number
        for text in self._automaton.text.each("edges"):
            text.only("location", "action", "rate", "guard", "destinations", "assignments")
            action = text["action"].among(self._actions, "action") if text.get("action") else None
            ends = text.each("destinations")
            is_bare = len(ends) == 1 and not any(map(text.get, ("rate", "guard", "assignments")))
            if is_bare and ends[0].of_type(dict).keys() == {"location"}:  # it only jumps, at once
                end = ends[0]["location"]
                jumps[action].append((text, number(text["location"]), number(end)))
            else:
                edges[action].append(self._edge(text))
        for action, alike in jumps.items():
            edges[action] += self._merged(alike)
        for text in self._automaton.element.each("input-enable"):
            own = edges[text.among(self._actions, "action")]
            idle = apply("not", combine("or", (edge.guard for edge in own), False))
            own.append(Edge(text, idle, (Destination(_ONE, ()),), False, is_implied=True))
        return edges

    def _read(self, member: JsonValue, kind: Kind, what: str) -> Expr:
        expr, declarations = self._scope.typed(member, kind, what), self._declarations
        if (value := declarations.in_state(expr)) is not expr and value is not substitute(
            expr, declarations.defaults
        ):
            member.warn(
                f"{what} reads a transient variable as its location sets it, as JANI says; "
                "Storm would read its initial value"
            )
        return value

    def _edge(self, text: JsonValue) -> Edge:
        start = self._automaton.number(text["location"])
        guard = self._automaton.is_at(start)
        if given := text.get("guard"):
            guard = apply("and", guard, self._read(given["exp"], Kind.BOOL, "a guard"))
        rate = self._read(text["rate"]["exp"], Kind.REAL, "a rate") if text.get("rate") else None
        destinations, chances = [], []
        for destination in text.each("destinations"):
            destination.only("location", "probability", "assignments")
            chance, own_rate = self._weights(destination, rate)
            # Storm puts those that all destinations share on the edge.
            settings = text.each("assignments") + destination.each("assignments")
            assignments = tuple(map(self._assignment, settings))
            if (end := self._automaton.number(destination["location"])) != start:
                assignments += (Assignment(0, self._automaton.location, constant(end)),)
            destinations.append(Destination(own_rate, assignments))
            chances.append(chance)
        edge = Edge(text, guard, tuple(destinations), rate is not None)
        total = combine("add", chances, 0.0)
        if rate is constant(0.0) or guard is constant(False):
            return edge
        if not total.is_constant:
            return _checked(edge, rate or _ONE)
        if not math.isclose(total.value, 1, abs_tol=_SLACK):
            raise text.error(f"the probabilities of this edge add up to {total.value:g}, not 1")
        return edge

    def _weights(self, destination: JsonValue, rate: Expr | None) -> tuple[Expr, Expr]:
        """Return its probability, and that times the edge's rate."""
        if destination.get("probability") is None:
            return _ONE, rate or _ONE
        given = destination["probability"]["exp"]
        chance = self._read(given, Kind.REAL, "a probability")
        if rate is None or chance is _ONE:
            return chance, rate or chance
        # Converters divide each rate by the edge's total, which may be 0.
        is_share = isinstance(given.raw, dict) and given.raw.get("op") == "/"
        if is_share and self._read(given["right"], Kind.REAL, "a rate") is rate:
            return chance, self._read(given["left"], Kind.REAL, "a rate")
        product = apply("mul", rate, chance)
        if chance.is_constant and math.isfinite(chance.value):
            return chance, product
        return chance, apply("if", apply("eq", rate, 0), 0.0, product)

    def _assignment(self, setting: JsonValue) -> Assignment:
        setting.only("ref", "value", "index")
        leaf = assigned(setting, self._scope, self._variables, "a variable")
        value = self._scope.typed(setting["value"], leaf.kind, f"the new value of '{leaf.value}'")
        index = setting.get("index")
        order = self._scope.fixed(index, Kind.INT, "an index").value if index else 0
        return Assignment(order, leaf, value)

    def _merged(self, jumps: Sequence[tuple[JsonValue, int, int]]) -> list[Edge]:
        """Make one edge of those that leave different locations, as a gate of a fault tree has.

        Partners then have few edges to pair up, though each may have hundreds of locations.
        """
        layers: list[tuple[JsonValue, dict[int, int]]] = []
        depths: dict[int, int] = defaultdict(int)
        for text, start, end in jumps:
            if depths[start] == len(layers):
                layers.append((text, {}))
            layers[depths[start]][1][start] = end
            depths[start] += 1
        location, edges = self._automaton.location, []
        for text, ends in layers:
            moves: tuple[Assignment, ...] = ()
            if any(start != end for start, end in ends.items()):
                moves = (Assignment(0, location, _looked_up(location, ends)),)
            edges.append(Edge(text, self._is_among(ends), (Destination(_ONE, moves),), False))
        return edges

    def _is_among(self, starts: Mapping[int, int]) -> Expr:
        count = len(self._automaton.locations)
        if len(starts) == count:
            return TRUE
        if len(starts) <= 2:
            return combine("or", map(self._automaton.is_at, starts), False)
        flags = {number: int(number in starts) for number in range(count)}
        return convert(_looked_up(self._automaton.location, flags), Kind.BOOL)


def _checked(edge: Edge, rate: Expr) -> Edge:
    """Make it a fault to take the edge in a state where its destinations do not share `rate`."""
    shares = [end.rate for end in edge.destinations]
    if _terms(shares) == _terms([rate]):  # as a converter writes it
        return edge
    miss = apply("abs", apply("sub", combine("add", shares, 0.0), rate))
    is_off = apply("gt", miss, apply("mul", _SLACK, apply("abs", rate)))
    ends = (
        end._replace(rate=apply("if", is_off, _NO_DISTRIBUTION, end.rate))
        for end in edge.destinations
    )
    return edge._replace(destinations=tuple(ends), is_checked=True)


def _terms(parts: Sequence[Expr]) -> tuple[Counter[Expr], float]:
    """Return how often a sum has each term that depends on the state, and the sum of the others."""
    counts, fixed, opened = Counter(parts), 0.0, ("add", "convert")
    for expr in reversed([*walk(*parts, within=opened)]):
        if expr.is_constant:
            fixed += expr.value * counts.pop(expr)
        elif expr.op in opened:
            times = counts.pop(expr)
            for arg in expr.args:
                counts[arg] += times
    return counts, fixed


def _looked_up(index: Expr, table: Mapping[int, int]) -> Expr:
    """Return `table[index]`, for an index that it has, from entries that are packed into words."""
    if len(values := set(table.values())) == 1:
        return constant(values.pop())
    bits = 1 << (max(values).bit_length() - 1).bit_length()
    per_word, words = _WORD_BITS // bits, dict[int, int]()
    for at, value in sorted(table.items()):
        words[at // per_word] = words.get(at // per_word, 0) | value << at % per_word * bits

    def word_among(numbers: Sequence[int]) -> Expr:
        if not (half := len(numbers) // 2):
            return constant(words[numbers[0]])
        is_early = apply("lt", index, numbers[half] * per_word)
        return apply("if", is_early, word_among(numbers[:half]), word_among(numbers[half:]))

    shift = apply("mul", apply("bitand", index, per_word - 1), bits)
    return apply("bitand", apply("shr", word_among(list(words)), shift), (1 << bits) - 1)
