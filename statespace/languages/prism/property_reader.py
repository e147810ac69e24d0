"""From the text of PRISM's properties to their formulas, over a model in any language."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from sojourn.core.errors import InputError
from sojourn.statespace.expressions import FALSE, TRUE, Expr, Kind, apply, constant, convert
from sojourn.statespace.languages.overrides import constant_of_kind, given_constants, no_value
from sojourn.statespace.languages.prism.property_syntax import (
    Operator,
    Path,
    PropertyText,
    Statement,
)
from sojourn.statespace.languages.prism.scope import Scope
from sojourn.statespace.languages.prism.syntax import Definition, declared_word
from sojourn.statespace.languages.syntax.grammar import tokenize
from sojourn.statespace.languages.syntax.parsing import Syntax, Term
from sojourn.statespace.languages.syntax.tokens import Document, Word, is_name, quote, similar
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
    as_until,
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
    declared = {words[declared_word(words, at)] for at, word in enumerate(words) if word == "const"}
    return declared, set(filter(is_name, words))


def read_properties(
    documents: Sequence[Document], model: Model, constants: Mapping[str, bool | int | float]
) -> list[list[Property]]:
    """Return the properties of each text. A text may use what those before it declare.

    A fault refuses the properties that it touches, and no others.
    """
    given = given_constants(replace(model.source, constants=constants), constants)
    found, outer = [], None
    for document in documents:
        text = PropertyText(document, lambda word: in_model(model, word) is not None)
        outer = _PropertyScope(text, model, given, outer)
        found.append([outer.property(statement) for statement in text.statements])
    return found


def in_model(model: Model, text: str) -> Expr | None:
    """Return what a name, or a label in quotes, stands for in a model; None if nothing."""
    with suppress(InputError):
        return model.parse(text, "")
    return None


class _PropertyScope(Scope):
    """The names of one text of properties: its own, those of earlier texts, and the model's.

    Labels and named properties are definitions whose names keep their quotes. All are worked out
    at once, each after those that it needs, so a chain of any length takes no recursion.
    """

    def __init__(
        self,
        text: PropertyText,
        model: Model,
        given: Mapping[str, bool | int | float],
        outer: _PropertyScope | None,
    ) -> None:
        definitions = dict(text.definitions)
        super().__init__(text.document, {}, definitions)
        self.text, self.model, self.given, self.outer = text, model, given, outer
        self._faults = dict(text.faults)
        """Why some of its own names cannot be used."""
        for heading, _, syntax, refusal in text.statements:
            # A property may be named after the label that it asks about.
            if heading and not self._is_label(heading.text):
                definitions[heading.text] = Definition(heading, syntax)
                if refusal:
                    self._faults[heading.text] = refusal
        for name, at in (d.name for d in text.definitions.values() if is_name(d.name.text)):
            if (own := in_model(model, name)) and own is not in_model(model, f'"{name}"'):
                clash = self.document.error(at, f"'{name}' is already defined in the model")
                self._faults[name] = clash.one_line
        self.values |= dict.fromkeys(self._faults, FALSE)
        for definition in definitions.values():
            with self._noting_fault(definition.name.text):
                super().lookup(*definition.name)

    def property(self, statement: Statement) -> Property:
        """Read one property. If it is at fault, it holds the reason in place of a formula."""
        name = statement.name.text[1:-1] if statement.name else None
        if statement.syntax is None:
            return Property(name, statement.text, None, statement.refusal)
        try:
            return Property(name, statement.text, self.expression(statement.syntax))
        except InputError as error:
            return Property(name, statement.text, None, error.one_line)

    def lookup(self, name: str, at: int) -> Expr:
        """Return what a name stands for in the innermost text that has it, or in the model."""
        for scope in self._scopes():
            if name in scope._faults:
                raise InputError(scope._faults[name])
            if name in scope.values:
                return scope.values[name]
        if name in self.given:
            return constant(self.given[name])
        return self._from_model(name, at)

    def _scopes(self) -> Iterator[_PropertyScope]:
        scope: _PropertyScope | None = self
        while scope:
            yield scope
            scope = scope.outer

    def _is_label(self, quoted: str) -> bool:
        is_declared = any(quoted in scope.text.definitions for scope in self._scopes())
        return is_declared or in_model(self.model, quoted) is not None

    @contextmanager
    def _noting_fault(self, name: str) -> Iterator[None]:
        """Keep the reason why a definition fails, for the properties that use it."""
        try:
            yield
        except InputError as error:
            self._faults[name], self.values[name] = error.one_line, FALSE

    def _from_model(self, text: str, at: int) -> Expr:
        try:
            return self.model.parse(text, "")
        except InputError as error:
            cause = error.located[1] if error.located else str(error)
            raise self.document.error(at, cause) from None

    def _needs(self, name: str) -> Iterator[Word]:
        syntax = self.definitions[name].value
        for term in self.text.terms_in(syntax) if syntax else ():
            if term.form in ("name", "string") and term.text in self.definitions:
                yield Word(term.text, term.at)

    def _define(self, definition: Definition) -> None:
        (name, at), syntax, kind = definition
        with self._noting_fault(name):
            if name in self.given and kind is not None:
                self.values[name] = constant_of_kind(name, self.given[name], kind)
            elif syntax is None:
                raise self.document.error(at, no_value({name: Kind.INT}))
            else:
                super()._define(definition)

    def _meaning(self, term: Term, operands: Sequence[Expr]) -> Expr:
        if term.form == "operator":
            return self._operator(self.text.operators[int(term.text)])
        if term.form == "string":
            return self.lookup(term.text, term.at)
        return super()._meaning(term, operands)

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
        until = as_until(path.form, left, right, *window)
        return replace(until, is_negated=until.is_negated != path.is_negated)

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
        if syntax is not None and (name := operator.reward_name) is not None:
            if name in names:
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
