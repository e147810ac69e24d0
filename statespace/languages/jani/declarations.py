"""The constants, variables and locations of a JANI model, and its initial states."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass

from sojourn.statespace.expressions import (
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    substitute,
    variable,
    variables_in,
)
from sojourn.statespace.languages.jani.json_text import JsonValue
from sojourn.statespace.languages.jani.scope import JaniScope, MissingConstant, declared_type
from sojourn.statespace.languages.overrides import constant_of_kind, no_value
from sojourn.statespace.limits import INT_RANGE, WIDEST_RANGE
from sojourn.statespace.model import Variable


@dataclass(frozen=True, eq=False)
class Automaton:
    """One element of the system. An automaton that is listed twice gives two."""

    name: str
    element: JsonValue
    text: JsonValue
    scope: JaniScope
    locations: dict[str, int]
    location: Expr
    """A variable, unless there is only one."""

    def number(self, location: JsonValue) -> int:
        """Return the number of the location that a value names."""
        return self.locations[location.among(self.locations, "location")]

    def is_at(self, number: int) -> Expr:
        """Return the condition that the automaton is in this location."""
        return apply("eq", self.location, number) if len(self.locations) > 1 else TRUE


def declare_constants(
    root: JsonValue, scope: JaniScope, given: Mapping[str, bool | int | float]
) -> None:
    """Enter the constants. One that lacks a value is an error only where it is read."""
    declarations = root.named("constants")
    lacking = [n for n, d in declarations.items() if n not in given and d.get("value") is None]
    for name, declaration in declarations.items():
        declaration.only("name", "type", "value")
        kind, low, high = declared_type(declaration)
        try:
            if name in lacking:
                cause = no_value({name: kind})
                if len(lacking) > 1:
                    cause += f". The file leaves open {', '.join(lacking[:20])}"
                raise MissingConstant(f"{root.place}: {cause}")
            if name in given:
                value = constant_of_kind(name, given[name], kind)
            else:
                value = scope.fixed(declaration["value"], kind, f"the constant '{name}'")
            for bound, sign in ((low, -1), (high, 1)):
                if bound and sign * (value.value - scope.fixed(bound, kind, "a bound").value) > 0:
                    raise bound.error(f"the constant {name}={value.value} is beyond this bound")
        except MissingConstant as missing:
            scope.declare(declaration, missing)
        else:
            scope.declare(declaration, value)


class Declarations:
    """The variables and automata. A transient variable is a leaf until `in_state` fills it in."""

    def __init__(self, root: JsonValue, scope: JaniScope) -> None:
        self.scope = scope
        self.variables: dict[str, Variable] = {}
        self.defaults: dict[Expr, Expr] = {}
        """What each transient variable holds unless it is set."""
        self.transients: dict[Expr, Expr] = {}
        """What each holds in a state."""
        self.leaves: dict[str, Expr] = {}
        """Both kinds of variable, by the names that options use."""
        self._conditions: list[Expr] = []
        texts, elements = root.named("automata"), root["system"].each("elements")
        names = [element["automaton"].among(texts, "automaton") for element in elements]
        if not names:
            raise root["system"].error("the system has no elements")
        self._uses = Counter(scope.values.keys())
        for owner in (root, *(texts[name] for name in names)):
            owner.expand(len(owner.each("variables")), "copying an automaton")
            self._uses.update(owner.named("variables").keys())
        self._declare_variables(root, scope, "")
        self.automata = [
            self._automaton(name, element, texts[element["automaton"].text], JaniScope(scope))
            for name, element in zip(_numbered(names), elements, strict=True)
        ]
        if not self.variables:  # a state needs at least one
            self._add(Variable(self._free(self.automata[0].name), 0, 0, 0))
        self._set_transients()
        for owner, names_of in ((root, scope), *((a.text, a.scope) for a in self.automata)):
            if restriction := owner.get("restrict-initial"):
                condition = names_of.typed(restriction["exp"], Kind.BOOL, "a restriction")
                self._conditions.append(self.in_state(condition))

    @property
    def initial_condition(self) -> Expr:
        """What the initial states satisfy."""
        return combine("and", self._conditions, True)

    def in_state(self, expr: Expr) -> Expr:
        """Give the transient variables the values that the locations set."""
        return substitute(expr, self.transients) if self.transients else expr

    def _free(self, name: str) -> str:
        while name in self.leaves or name in self._uses:
            name += "_"
        return name

    def _add(self, new: Variable) -> Expr:
        self.variables[new.name] = new
        return self.leaves.setdefault(new.name, variable(new.name, new.kind))

    def _automaton(
        self, name: str, element: JsonValue, text: JsonValue, scope: JaniScope
    ) -> Automaton:
        element.only("automaton", "input-enable")
        text.only(
            *("name", "variables", "restrict-initial", "functions"),
            *("locations", "initial-locations", "edges"),
        )
        size = len(text.each("locations")) + len(text.each("edges"))
        element.expand(size, "copying an automaton")
        locations = {label: number for number, label in enumerate(text.named("locations"))}
        starts = [locations[s.among(locations, "location")] for s in text.each("initial-locations")]
        if not starts:
            raise text.error("this automaton has no initial location")
        location = TRUE
        if len(locations) > 1:
            location = self._add(Variable(self._free(name), 0, len(locations) - 1, starts[0]))
        automaton = Automaton(name, element, text, scope, locations, location)
        self._conditions.append(combine("or", map(automaton.is_at, starts), False))
        scope.declare_functions(text)
        self._declare_variables(text, scope, name)
        return automaton

    def _declare_variables(self, owner: JsonValue, scope: JaniScope, automaton: str) -> None:
        for name, declaration in owner.named("variables").items():
            declaration.only("name", "type", "transient", "initial-value")
            if automaton and (self._uses[name] > 1 or name in self.leaves):
                name = self._free(f"{automaton}.{name}")
            if declaration.flag("transient"):
                kind = declared_type(declaration).kind
                leaf = self.leaves[name] = variable(name, kind)
                start = declaration["initial-value"]
                self.defaults[leaf] = scope.fixed(start, kind, "an initial value")
            else:
                leaf = self._state_variable(name, declaration, scope)
            scope.declare(declaration, leaf)

    def _state_variable(self, name: str, declaration: JsonValue, scope: JaniScope) -> Expr:
        kind, *bounds = declared_type(declaration)
        if kind == Kind.REAL:
            raise declaration.error(f"'{name}' is real; only transient variables may be")
        low, high = (
            scope.fixed(bound, kind, f"a bound of '{name}'").value if bound else usual
            for bound, usual in zip(bounds, INT_RANGE if kind == Kind.INT else (0, 1), strict=True)
        )
        if not WIDEST_RANGE[0] <= low <= high <= WIDEST_RANGE[1]:
            cause = "is empty" if low > high else "must lie within -2^62..2^62-1"
            raise declaration.error(f"the range {low}..{high} of '{name}' {cause}")
        initial, start = low, declaration.get("initial-value")
        if start:
            value = scope.fixed(start, kind, f"the initial value of '{name}'")
            if not low <= (initial := int(value.value)) <= high:
                raise start.error(f"{initial} is outside the range {low}..{high} of '{name}'")
            self._conditions.append(apply("eq", variable(name, kind), initial))
        return self._add(Variable(name, low, high, initial, kind, kind == Kind.BOOL or all(bounds)))

    def _set_transients(self) -> None:
        self.transients = dict(self.defaults)
        names, setters = {leaf.value for leaf in self.defaults}, dict[Expr, Automaton]()
        for automaton in self.automata:
            for number, location in enumerate(automaton.text.each("locations")):
                location.only("name", "transient-values")
                for setting in location.each("transient-values"):
                    leaf = assigned(setting, automaton.scope, self.defaults, "a transient variable")
                    value = automaton.scope.typed(setting["value"], leaf.kind, "this value")
                    if not names.isdisjoint(variables_in(value)):
                        raise setting.error("a transient value cannot read a transient variable")
                    if (other := setters.setdefault(leaf, automaton)) is not automaton:
                        cause = f"both '{other.name}' and '{automaton.name}' set '{leaf.value}'"
                        raise setting.error(f"{cause}; only one automaton's locations may")
                    before = self.transients[leaf]
                    self.transients[leaf] = apply("if", automaton.is_at(number), value, before)


def assigned(setting: JsonValue, scope: JaniScope, allowed: Container[Expr], what: str) -> Expr:
    """Return the variable that an assignment sets."""
    if (leaf := scope.lookup(setting["ref"])) not in allowed:
        raise setting["ref"].error(f"'{setting['ref'].text}' is not {what}")
    return leaf


def _numbered(names: list[str]) -> list[str]:
    """Tell the copies of one automaton apart, as a_1 and a_2."""
    counts, seen, found = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        found.append(f"{name}_{seen[name]}" if counts[name] > 1 else name)
    return found
