"""What the names of a PRISM model mean, in the file, in a renamed module and in an option."""

from collections.abc import Iterator, Mapping, Sequence

from sojourn.statespace.expressions import Expr, Kind, convert
from sojourn.statespace.languages.prism.syntax import Definition
from sojourn.statespace.languages.syntax.grammar import FUNCTIONS, KIND_NAMES, operate
from sojourn.statespace.languages.syntax.options import TRUTHS
from sojourn.statespace.languages.syntax.parsing import Syntax, Term, evaluate, needed_first, number
from sojourn.statespace.languages.syntax.tokens import Document, Word


class Scope:
    """Turns syntax into typed expressions. Constants and formulas may be defined in any order."""

    def __init__(
        self, document: Document, values: Mapping[str, Expr], definitions: Mapping[str, Definition]
    ) -> None:
        self.document, self.definitions = document, definitions
        self.values = {**TRUTHS, **values}
        self.stateful = {name for name, value in values.items() if not value.is_constant}
        self._results: dict[tuple[object, ...], Expr] = {}

    def expression(self, syntax: Syntax) -> Expr:
        """Read an expression of any kind."""
        return evaluate(syntax, self._meaning)

    def typed(self, syntax: Syntax, kind: Kind, what: str) -> Expr:
        """Read an expression that must be of this kind; an integer serves as a real."""
        expr = self.expression(syntax)
        if expr.kind == kind:
            return expr
        if (expr.kind, kind) != (Kind.INT, Kind.REAL):
            cause = f"{what} must be {KIND_NAMES[kind]}, not {KIND_NAMES[expr.kind]}"
            if (expr.kind, kind) == (Kind.REAL, Kind.INT):
                cause += " ('/' always gives a real; floor(..) gives an integer)"
            raise self.document.error(syntax.at, cause)
        return convert(expr, kind)

    def integer(self, syntax: Syntax, kind: Kind, what: str) -> int:
        """Read an integer or a Boolean that must be known before there is a state."""
        expr = self.typed(syntax, kind, what)
        if not expr.is_constant:
            self._check_stateless(syntax, what)
            cause = (
                f"{what} cannot be computed: it is no 64-bit integer, or mod's divisor is below 1"
            )
            raise self.document.error(syntax.at, cause)
        return int(expr.value)

    def lookup(self, name: str, at: int) -> Expr:
        """Return what a name stands for, after working out the definitions that it rests on."""
        if name not in self.values:
            if name not in self.definitions:
                self.document.among(Word(name, at), [*self.values, *self.definitions], "name")
            for needed in needed_first(self.document, Word(name, at), self._needs, self.values):
                self._define(self.definitions[needed])
        return self.values[name]

    def _needs(self, name: str) -> Iterator[Word]:
        syntax = self.definitions[name].value
        for term in syntax.terms if syntax else ():
            if term.form == "name" and term.text in self.definitions:
                yield Word(term.text, term.at)

    def _define(self, definition: Definition) -> None:
        (name, _), syntax, kind = definition
        assert syntax is not None
        if kind is None:
            self.values[name] = self.expression(syntax)
            if not self.stateful.isdisjoint(syntax.names()):
                self.stateful.add(name)
        else:
            self.values[name] = self.typed(syntax, kind, f"the constant '{name}'")
            self._check_stateless(syntax, f"the constant '{name}'")

    def _check_stateless(self, syntax: Syntax, what: str) -> None:
        for term in syntax.terms:
            if term.form == "name" and term.text in self.stateful:
                cause = f"{what} cannot depend on the state, as '{term.text}' does"
                raise self.document.error(term.at, cause)

    def _meaning(self, term: Term, operands: Sequence[Expr]) -> Expr:
        if term.form == "name":
            return self.lookup(term.text, term.at)
        # A generated model repeats its numbers and comparisons thousands of times.
        key = (term.form, term.text, *operands)
        return self._results.get(key) or self._results.setdefault(key, self._result(term, operands))

    def _result(self, term: Term, operands: Sequence[Expr]) -> Expr:
        if term.form == "number":
            return number(self.document, term.at, term.text)
        if term.form == "string":
            cause = "a label cannot be used inside the model; define a formula and use that"
            raise self.document.error(term.at, cause)
        return operate(self.document, term, operands)


class RenamedScope(Scope):
    """The names in a copy of a module. Formulas are expanded first, so renaming reaches them."""

    def __init__(
        self, outer: Scope, formulas: Mapping[str, Definition], renaming: Mapping[str, Word]
    ) -> None:
        super().__init__(outer.document, {}, formulas)
        self.outer, self.renaming = outer, renaming

    def lookup(self, name: str, at: int) -> Expr:
        """Return a formula with its names replaced, or else what the new name stands for."""
        if name in self.definitions:
            return super().lookup(name, at)
        new = self.renaming.get(name) or Word(name, at)
        value = self.outer.lookup(*new)
        if new.text in self.outer.stateful:
            self.stateful.add(name)
        return value

    def _meaning(self, term: Term, operands: Sequence[Expr]) -> Expr:
        new = self.renaming.get(term.text) if term.form == "call" else None
        # A variable may share a function's name, and is then renamed alone.
        if new and (new.text in FUNCTIONS or term.text not in self.outer.values):
            kept = self.document.keeps_first_reading(new.at, f"did not rename '{term.text}'")
            term = term if kept else term._replace(text=new.text, at=new.at)
        return super()._meaning(term, operands)

    def _define(self, definition: Definition) -> None:
        (name, at), syntax, _ = definition
        assert syntax is not None
        self.document.expand(len(syntax.terms), at, f"renaming the formula '{name}'")
        super()._define(definition)
