"""From the text of PRISM's properties to their formulas, over a model in any language."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from sojourn.core.errors import InputError
from sojourn.statespace import limits
from sojourn.statespace.expressions import FALSE, TRUE, Expr, Kind, apply, constant, convert
from sojourn.statespace.languages.overrides import constant_of_kind, given_constants, no_value
from sojourn.statespace.languages.prism.property_syntax import (
    Operator,
    Path,
    PropertyText,
    Statement,
)
from sojourn.statespace.languages.prism.scope import Scope
from sojourn.statespace.languages.prism.syntax import Definition
from sojourn.statespace.languages.syntax.grammar import tokenize
from sojourn.statespace.languages.syntax.parsing import Syntax, Term
from sojourn.statespace.languages.syntax.tokens import Document, is_name, quote, similar
from sojourn.statespace.model import Model, Reward
from sojourn.statespace.properties import (
    FILTERS,
    Accumulated,
    Average,
    Earned,
    Filter,
    Instant,
    Next,
    Property,
    Query,
    Until,
    leaf,
)

_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_OF_CONDITIONS = ("count", "forall", "exists")
"""The filters that take a condition."""
_OF_ANY = ("first", "state")
"""The filters that take a condition or a number. All others take a number."""


def names_in(document: Document) -> tuple[set[str], set[str]]:
    """Return the constants that a text declares, and all the names that it has."""
    words = tokenize(document).words
    after = (words[at + 1 : at + 3] for at, word in enumerate(words[:-2]) if word == "const")
    return {b if is_name(b) else a for a, b in after}, set(filter(is_name, words))


def read_properties(
    documents: Sequence[Document], model: Model, constants: Mapping[str, bool | int | float]
) -> list[list[Property]]:
    """Return the properties of each text. A text may use what those before it declare.

    Only a fault in the grammar is raised. Any other refuses the properties that it touches.
    """
    given = given_constants(replace(model.source, constants=constants), constants)
    found, outer = [], None
    for document in documents:
        text = PropertyText(document, lambda word: _in_model(model, word) is not None)
        outer = _PropertyScope(text, model, given, outer)
        found.append([outer.property(statement) for statement in text.statements])
    return found


def _in_model(model: Model, text: str) -> Expr | None:
    with suppress(InputError):
        return model.parse(text, "")
    return None


class _PropertyScope(Scope):
    """The names of one text of properties: its own, those of earlier texts, and the model's."""

    def __init__(
        self,
        text: PropertyText,
        model: Model,
        given: Mapping[str, bool | int | float],
        outer: _PropertyScope | None,
    ) -> None:
        super().__init__(text.document, {}, {d.name.text: d for d in text.definitions})
        self.text, self.model, self.given, self.outer = text, model, given, outer
        quoted = [(d.name, d.value) for d in text.labels]
        quoted += [(s.name, s.syntax) for s in text.statements if s.name]
        self.document.check_distinct(d.name for d in text.definitions)
        self.document.check_distinct((name for name, _ in quoted))
        self._quoted = {name.text: syntax for name, syntax in quoted}
        self._quoted_values: dict[str, Expr] = {}
        self._open: list[str] = []
        for name, at in (d.name for d in text.definitions):
            if (own := _in_model(model, name)) and own is not _in_model(model, f'"{name}"'):
                raise self.document.error(at, f"'{name}' is already defined in the model")

    def property(self, statement: Statement) -> Property:
        """Read one property. If it is at fault, it holds the reason in place of a formula."""
        name, self._open = statement.name and statement.name.text, []
        try:
            return Property(name, statement.text, self.expression(statement.syntax))
        except InputError as error:
            return Property(name, statement.text, None, error.one_line)

    def lookup(self, name: str, at: int) -> Expr:
        """Return what a name stands for in the innermost text that has it, or in the model."""
        if name in self.values or name in self.definitions:
            return super().lookup(name, at)
        if outer := self._declaring(lambda scope: name in scope.definitions):
            return outer.lookup(name, outer.definitions[name].name.at)
        if name in self.given:
            return constant(self.given[name])
        return self._from_model(name, at)

    def _declaring(self, declares: Callable[[_PropertyScope], bool]) -> _PropertyScope | None:
        scope: _PropertyScope | None = self
        while scope and not declares(scope):
            scope = scope.outer
        return scope

    def _from_model(self, text: str, at: int) -> Expr:
        try:
            return self.model.parse(text, "")
        except InputError as error:
            cause = error.located[1] if error.located else str(error)
            raise self.document.error(at, cause) from None

    def _define(self, definition: Definition) -> None:
        (name, at), syntax, kind = definition
        if name in self.given and kind is not None:
            self.values[name] = constant_of_kind(name, self.given[name], kind)
        elif syntax is None:
            raise self.document.error(at, no_value({name: Kind.INT}))
        else:
            super()._define(definition)

    def _meaning(self, term: Term, operands: Sequence[Expr]) -> Expr:
        if term.form == "operator":
            return self._operator(self.text.operators[int(term.text)])
        if term.form != "string":
            return super()._meaning(term, operands)
        name = term.text[1:-1]
        scope = self._declaring(lambda scope: name in scope._quoted and name not in scope._open)
        if name in self._open and not _in_model(self.model, term.text):
            raise self.document.error(term.at, f"{term.text} is defined by itself")
        # A property may be named after the label that it asks about.
        is_label = scope and any(label.name.text == name for label in scope.text.labels)
        if scope is None or (not is_label and _in_model(self.model, term.text)):
            return self._from_model(term.text, term.at)
        return scope._quoted_value(name)

    def _quoted_value(self, name: str) -> Expr:
        if name not in self._quoted_values:
            syntax = self._quoted[name]
            assert syntax is not None
            limits.check_depth(4 * len(self._open), self.document.place(syntax.at), "properties")
            self._open.append(name)
            try:
                self._quoted_values[name] = self.expression(syntax)
            finally:
                self._open.pop()
        return self._quoted_values[name]

    def _condition(self, syntax: Syntax | None) -> Expr:
        if syntax is None:
            return TRUE
        if self.model.numbers_are_conditions:
            return convert(self.expression(syntax), Kind.BOOL)
        return self.typed(syntax, Kind.BOOL, "a state formula")

    def _number(self, syntax: Syntax | None, what: str, default: float = math.inf) -> float:
        if syntax is None:
            return default
        if not (value := self.typed(syntax, Kind.REAL, what)).is_constant or math.isnan(
            value.value
        ):
            raise self.document.error(syntax.at, f"{what} must be a constant number")
        return float(value.value)

    def _window(self, operator: Operator) -> tuple[float, float]:
        first = self._number(operator.path.first, "a time bound", 0.0)
        last = self._number(operator.path.last, "a time bound")
        if not (0 <= first <= last and first < math.inf):
            cause = f"the times from {first:g} to {last:g} must not be negative, or out of order"
            raise self.document.error(operator.at, cause)
        return first, last

    def _operator(self, operator: Operator) -> Expr:
        if operator.refusal:
            raise self.document.error(operator.at, operator.refusal)
        if operator.name == "filter":
            assert operator.path.right is not None
            return self._filtered(operator, self.expression(operator.path.right))
        value = leaf(self._probability(operator) if operator.name == "P" else self._mean(operator))
        if operator.relation:
            threshold = self._number(operator.threshold, "a threshold")
            if operator.name in "PS" and not 0 <= threshold <= 1:
                raise self.document.error(operator.at, f"{threshold:g} is no probability")
            value = apply(_RELATIONS[operator.relation], value, threshold)
        return self._filtered(operator, value) if operator.filtering else value

    def _probability(self, operator: Operator) -> Query:
        path, window = operator.path, self._window(operator)
        left, right = self._condition(path.left), self._condition(path.right)
        if path.form == "X":
            return Next(right, *window, path.is_negated)
        if path.form in "FU":
            return Until(left, right, *window, path.is_negated)
        # The others fail where `right` does, but for a release; W, where both do.
        fails, left = apply("not", right), FALSE if path.form == "G" else left
        if path.form == "W":
            return Until(
                fails, apply("and", apply("not", left), fails), *window, not path.is_negated
            )
        return Until(apply("not", left), fails, *window, not path.is_negated)

    def _mean(self, operator: Operator) -> Query:
        path: Path = operator.path
        if operator.name == "S":
            return Average(self._condition(path.right))
        reward = Reward("time", constant(1.0)) if operator.name == "T" else self._reward(operator)
        if path.form == "I":
            if (time := self._window(operator)[1]) == math.inf:
                raise self.document.error(operator.at, "I= needs a finite time; use S")
            return Instant(reward.of_states, time)
        if path.form == "C":
            return Accumulated(reward.rate, self._window(operator)[1])
        return (
            Average(reward.rate)
            if path.form == "S"
            else Earned(reward.rate, self._condition(path.right))
        )

    def _reward(self, operator: Operator) -> Reward:
        rewards, syntax = self.model.rewards, operator.reward
        names, file = [reward.name for reward in rewards], self.model.source.name
        if syntax is not None and [term.form for term in syntax.terms] == ["string"]:
            if (name := syntax.terms[0].text[1:-1]) in names:
                return rewards[names.index(name)]
            hint = similar(name, names) or f"; it has {', '.join(filter(None, names)) or 'none'}"
            raise self.document.error(syntax.at, f"{file} has no rewards {quote(name)}{hint}")
        number = 1 if syntax is None else self.integer(syntax, Kind.INT, "a reward's number")
        if not 1 <= number <= len(rewards):
            cause = f"{file} has {len(rewards) or 'no'} reward structures, so no number {number}"
            raise self.document.error(operator.at, cause)
        return rewards[number - 1]

    def _filtered(self, operator: Operator, value: Expr) -> Expr:
        operation = operator.filtering
        if operation not in FILTERS:
            cause = f"the filter {quote(operation)} is not covered; use one of {', '.join(FILTERS)}"
            raise self.document.error(operator.at, cause)
        if operation not in _OF_ANY and (value.kind == Kind.BOOL) != (operation in _OF_CONDITIONS):
            wanted = "a condition" if operation in _OF_CONDITIONS else "a number"
            raise self.document.error(operator.at, f"the filter '{operation}' needs {wanted}")
        return leaf(Filter(operation, value, self._condition(operator.states)))
