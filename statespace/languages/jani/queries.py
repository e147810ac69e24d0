"""The properties and rewards of a JANI file. With no real choice, minimum and maximum agree."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sojourn.core.errors import InputError, LimitError
from sojourn.statespace import limits
from sojourn.statespace.expressions import (
    FALSE,
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    constant,
    convert,
    substitute,
    variable,
    variables_in,
)
from sojourn.statespace.languages.jani.json_text import JsonValue
from sojourn.statespace.languages.jani.system import System
from sojourn.statespace.model import Choice, Reward, Variable, can_fire, total_rate
from sojourn.statespace.properties import (
    Accumulated,
    Average,
    Earned,
    Filter,
    Instant,
    Property,
    Query,
    as_until,
    leaf,
    queries_in,
)

_FILTERS = {name: name for name in ("min", "max", "sum", "avg", "count")}
_FILTERS |= {"∀": "forall", "∃": "exists", "values": "state"}
_PATHS = ("U", "W", "R", "F", "G")
_STORM_PREFIX = "rewardmodel_"
_DEPTH, _WIDTH = 7, 160
_SIGNS = {"∧": "&", "\N{LOGICAL OR}": "|", "¬": "!", "≤": "<=", "≥": ">=", "≠": "!=", "⇒": "=>"}


def rewards(system: System) -> Iterator[Reward]:
    """Yield a reward for each global transient number, then again by its name before Storm's."""
    found, declarations = {}, system.declarations
    for name, value in declarations.scope.known.items():
        if value in declarations.defaults and value.kind != Kind.BOOL:
            of_steps = system.earned_by_steps(value, {value: constant(0.0)})
            if of_steps is not None:
                of_states = convert(declarations.transients[value], Kind.REAL)
                found[name] = Reward(name, of_states, of_steps)
    yield from found.values()
    for name, reward in found.items():
        if (original := name.removeprefix(_STORM_PREFIX)) not in found:
            yield replace(reward, name=original)


class PropertyReader:
    """Turns the properties of a JANI file into formulas over its model."""

    def __init__(self, system: System, start: Sequence[Variable] | None) -> None:
        """`start` has the variables with their initial values, unless there are several such."""
        self._system, self._start = system, start
        self._declarations, self._scope = system.declarations, system.declarations.scope
        self._names: set[str] = set()
        self._depth = 0
        """The operators of properties that enclose what is being read."""

    def property(self, declaration: JsonValue) -> Property:
        """Read one property. If it is at fault, it holds the reason in place of a formula."""
        name, text = None, ""
        try:
            text = _outline(declaration.of_type(dict).get("expression"))
            if (name := declaration["name"].text) in self._names:
                raise declaration.error("an earlier property has this name")
            self._names.add(name)
            return Property(name, text, self._state_formula(declaration["expression"]))
        except (InputError, LimitError) as refusal:
            return Property(name, text, None, str(refusal))

    def _state_formula(self, given: JsonValue) -> Expr:
        return self._declarations.in_state(self._scope.expression(given, self._operator))

    def _condition(self, given: JsonValue) -> Expr:
        condition = self._scope.typed(given, Kind.BOOL, "a condition", self._operator)
        return self._declarations.in_state(condition)

    def _operator(self, given: JsonValue, word: str) -> Expr | None:
        if word == "initial":
            return self._declarations.initial_condition
        if word == "deadlock":
            return apply("not", can_fire(Choice(self._system.activities)))
        if word in _PATHS:
            raise given.error("a path formula must stand directly in Pmin or Pmax; LTL is not read")
        read = {"Pm": self._probability, "Em": self._expectation, "Sm": self._average}.get(word[:2])
        if word != "filter" and not (read and word[2:] in ("in", "ax")):
            return None
        if word == "filter":
            given.only("op", "fun", "values", "states")
        is_needless = word == "filter" and not self._depth and self._is_of_the_start(given)
        self._depth += 1
        try:
            limits.check_depth(self._depth, given.place, "properties")
            if is_needless:
                return self._state_formula(given["values"])
            found = (read or self._filter)(given)
            return found if isinstance(found, Expr) else leaf(found)
        finally:
            self._depth -= 1

    def _is_of_the_start(self, given: JsonValue) -> bool:
        """Whether a filter says no more than that its values are asked of the initial states."""
        states, function = given["states"], given["fun"].text
        if not isinstance(states.raw, dict) or states.raw.get("op") != "initial":
            return False
        return function == "values" or (
            self._start is not None and function in _FILTERS and function != "count"
        )

    def _filter(self, given: JsonValue) -> Query:
        if (function := given["fun"].text) not in _FILTERS:
            raise given.error(f"the filter '{function[:60]}' is not supported")
        if self._system.has_immediate:
            raise given.error("this filter would range over vanishing states, which are not kept")
        read = self._condition if function in ("count", "∀", "∃") else self._state_formula
        values = read(given["values"])
        if values.kind == Kind.BOOL and function in ("min", "max", "sum", "avg"):
            raise given.error(f"the filter '{function}' applies to numbers")
        return Filter(_FILTERS[function], values, self._condition(given["states"]))

    def _probability(self, given: JsonValue) -> Expr:
        given.only("op", "exp")
        path = given["exp"]
        if not isinstance(path.raw, dict) or (word := path.raw.get("op")) not in _PATHS:
            raise path.error(f"only one of {', '.join(_PATHS)} may stand here; LTL is not read")
        if word in ("F", "G"):
            path.only("op", "exp", "time-bounds")
            left, right = TRUE, self._condition(path["exp"])
        else:
            path.only("op", "left", "right", "time-bounds")
            left, right = self._condition(path["left"]), self._condition(path["right"])
        first, last, is_open = self._interval(path.get("time-bounds"))
        until = as_until(word, left, right, first, last)
        if first or not is_open:
            return leaf(until)
        # Time 0 alone has a chance above 0. Without it, the path must stay in its start a while.
        if self._may_start_vanishing():
            raise path.error("an exclusive lower bound of 0 is not covered from a vanishing start")
        return apply("if", until.holds, leaf(until), float(until.is_negated))

    def _may_start_vanishing(self) -> bool:
        values = {
            variable(v.name, v.kind): convert(constant(v.initial), v.kind)
            for v in self._start or ()
        }
        return substitute(self._system.vanishing, values) is not FALSE

    def _interval(self, bounds: JsonValue | None) -> tuple[float, float, bool]:
        """Return the first time and the last, and whether the first itself is left out."""
        if bounds is None:
            return 0.0, math.inf, False
        bounds.only("lower", "lower-exclusive", "upper", "upper-exclusive")
        first = self._time(bounds["lower"]) if bounds.get("lower") else 0.0
        last = self._time(bounds["upper"]) if bounds.get("upper") else math.inf
        skips_first = bounds.flag("lower-exclusive") and bounds.get("lower") is not None
        if first > last or (first == last and (skips_first or bounds.flag("upper-exclusive"))):
            raise bounds.error("this interval is empty")
        return first, last, skips_first

    def _time(self, given: JsonValue) -> float:
        if not 0 <= (time := self._scope.fixed(given, Kind.REAL, "a time").value) < math.inf:
            raise given.error(f"a time must be finite and at least 0, not {time:g}")
        return time

    def _expectation(self, given: JsonValue) -> Query:
        given.only("op", "exp", "accumulate", "reach", "time-instant")
        goal, instant, ways = given.get("reach"), given.get("time-instant"), _ways(given)
        if goal and instant:
            raise given.error("'reach' together with 'time-instant' is not supported")
        if not ways:
            if not instant:
                raise given.error("without 'accumulate', only a 'time-instant' is supported")
            return Instant(self._reward(given["exp"], {"time"}), self._time(instant))
        reward = self._reward(given["exp"], ways)
        if goal:
            return Earned(reward, self._condition(goal))
        return Accumulated(reward, self._time(instant) if instant else math.inf)

    def _average(self, given: JsonValue) -> Query:
        given.only("op", "exp", "accumulate")
        ways, reward = _ways(given), given["exp"]
        value = self._scope.expression(reward, self._operator)
        if value.kind == Kind.BOOL and not ways:
            return Average(self._declarations.in_state(value))
        if ways:
            return Average(self._reward(reward, ways))
        # By default steps earn too. In the long run, as many of them enter a state as leave it.
        is_of_state = variables_in(value) <= self._declarations.variables.keys()
        rate = self._reward(reward, {"time", "exit" if is_of_state else "steps"})
        if not self._system.sets(value) and rate is not self._reward(reward, {"time"}):
            given.warn(
                "without 'accumulate', each step earns this value too, as in Storm; for its mean "
                'over time alone, add "accumulate": ["time"]'
            )
        return Average(rate)

    def _reward(self, given: JsonValue, ways: set[str]) -> Expr:
        """Return what is earned in each unit of time."""
        declarations, system = self._declarations, self._system
        reward = self._scope.typed(given, Kind.REAL, "a reward", self._operator)
        terms: list[Expr | None] = [declarations.in_state(reward)] if "time" in ways else []
        if "steps" in ways:
            if queries_in(reward) or not variables_in(reward).isdisjoint(declarations.variables):
                raise given.error("a reward on steps may read only transient variables")
            terms.append(system.earned_by_steps(reward, declarations.defaults))
        if "exit" in ways and (value := declarations.in_state(reward)) is not constant(0.0):
            leaving = apply("mul", value, total_rate(Choice(system.activities)))
            terms.append(None if system.has_immediate else leaving)
        if None in terms:
            raise given.error("rewards for instantaneous steps are not supported")
        return combine("add", (term for term in terms if term and term is not constant(0.0)), 0.0)


def _ways(given: JsonValue) -> set[str]:
    return {
        way.among(("time", "steps", "exit"), "accumulation") for way in given.each("accumulate")
    }


def _outline(raw: Any) -> str:
    """Show a property's JSON, of any shape, as one short line for people to read."""
    if isinstance(raw, dict) and raw.get("states") == {"op": "initial"}:
        raw = raw.get("values") if raw.get("fun") == "values" else raw
    text = "".join(c if c.isprintable() else "?" for c in _shown(raw, _DEPTH)[: _WIDTH + 1])
    return text if len(text) <= _WIDTH else text[: _WIDTH - 2] + ".."


def _shown(raw: Any, depth: int, is_operand: bool = False) -> str:
    if not isinstance(raw, dict | list):
        return str(raw).lower() if isinstance(raw, bool) else str(raw)
    if not depth:
        return ".."
    if isinstance(raw, list):
        return "+".join(_shown(item, depth - 1) for item in raw)
    word = _shown(raw.get("op", ""), 0)
    if word == "filter":
        parts = (_shown(raw.get(key), depth - 1) for key in ("fun", "values", "states"))
        return f"filter({', '.join(parts)})"
    word, left = _SIGNS.get(word, word), raw.get("left")
    others = [
        _shown(value, depth - 1) if key == "exp" else f"{key} {_shown(value, depth - 1)}"
        for key, value in sorted(raw.items(), key=lambda pair: pair[0] != "exp")
        if key not in ("op", "left", "right", "comment") and not key.endswith("-exclusive")
    ]
    if left is None:
        return f"{word}({', '.join(others)})" if others else word
    sides = (_shown(side, depth - 1, True) for side in (left, raw.get("right")))
    text = ", ".join([f" {word} ".join(sides), *others])
    return f"({text})" if is_operand else text
