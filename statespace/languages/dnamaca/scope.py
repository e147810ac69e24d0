"""What the names of a DNAmaca model mean. C is run symbolically: it leaves expression trees."""

import math
from collections.abc import Iterator, Sequence

from sojourn.core.errors import InputError
from sojourn.statespace import limits
from sojourn.statespace.expressions import FALSE, LAPLACE_VARIABLE, TRUE, Expr, Kind, apply, walk
from sojourn.statespace.languages.dnamaca import syntax
from sojourn.statespace.languages.dnamaca.blocks import Block
from sojourn.statespace.languages.dnamaca.header import Header
from sojourn.statespace.languages.dnamaca.lexer import tokenize
from sojourn.statespace.languages.overrides import overridden
from sojourn.statespace.languages.syntax import c_operators
from sojourn.statespace.languages.syntax.c_operators import cast, choose, fault
from sojourn.statespace.languages.syntax.parsing import (
    Syntax,
    Term,
    check_arity,
    evaluate,
    needed_first,
)
from sojourn.statespace.languages.syntax.throughput import THROUGHPUT, throughput_leaf
from sojourn.statespace.languages.syntax.tokens import Document, Word, quote, similar

NEXT = "next->"
Exit = tuple[Expr, Expr | None]
"""The condition under which statements return, and the value if they ever do."""


class Scope:
    """The names that a model shares, in terms of which it reads a block's last pair of braces.

    Those of the header are read when first used.
    """

    def __init__(self, document: Document, header: Header) -> None:
        self.document, self.header = document, header
        self.variables: dict[str, Expr] = {}
        self.arrays: dict[str, int] = {}
        self.definitions: dict[str, tuple[Syntax, Kind | None]] = {}
        self.given: dict[str, bool | int | float] = {}
        self.values: dict[str, Expr] = {}
        self.functions: dict[str, syntax.Function] = {}
        self.results: dict[tuple[object, ...], Expr] = {}
        """Operators and functions that were already applied to these operands."""
        self.bad_elements: set[Expr] = set()

    def definition(self, name: str) -> tuple[Syntax, Kind | None]:
        """Return the expression that defines a value, and its declared type."""
        if name not in self.definitions:
            cursor = self.header.expand(self.header.values[name])
            _, kind, value = syntax.read_declarations(cursor)[0]
            if value is None:
                raise cursor.unexpected(f"a value for '{name}'")
            cursor.expect(";")
            self.definitions[name] = value, kind
        return self.definitions[name]

    def function(self, name: str) -> syntax.Function:
        """Return a function of the header."""
        if name not in self.functions:
            cursor = self.header.expand(self.header.functions[name])
            self.functions[name] = syntax.read_function(cursor)
        return self.functions[name]

    def is_definition(self, name: str) -> bool:
        """Whether the name is that of a constant, a help value or a value of the header."""
        if name in self.definitions:
            return True
        is_state = name in self.variables or name in self.arrays
        return name in self.header.values and name not in self.header.refused and not is_state

    def needs(self, name: str) -> Iterator[Word]:
        """Yield the definitions that this one reads."""
        for term in self.definition(name)[0].terms:
            if term.form == "name" and self.is_definition(term.text):
                yield Word(term.text, term.at)

    def parse(self, block: Block) -> Syntax:
        """Parse a block that holds one expression."""
        cursor = self.header.expand(block.texts[-1])
        expression = syntax.read_expression(cursor)
        cursor.accept(";")
        if not cursor.accept("}"):
            raise cursor.unexpected("an operator or '}'")
        cursor.finish()
        return expression

    def statements(self, block: Block) -> list[syntax.Statement]:
        """Parse a block of statements."""
        cursor = self.header.expand(block.texts[-1])
        statements = syntax.read_statements(cursor)
        cursor.finish()
        return statements

    def expression(self, block: Block, kind: Kind | None = None) -> Expr:
        """Read an expression, and convert it to `kind` as C would."""
        return Frame(self).value(self.parse(block), kind)

    def condition(self, block: Block | None) -> Expr | None:
        """Read an optional condition. Empty braces are as good as none."""
        return self.expression(block, Kind.BOOL) if block and block.texts[0].word != "}" else None

    def number(self, block: Block, least: float = -math.inf) -> float:
        """Read a constant number."""
        expr = self.expression(block)
        if not expr.is_constant or not math.isfinite(expr.value):
            raise block.error("must be a finite number that does not depend on the state")
        if expr.value < least:
            raise block.error(f"must be at least {least:g}")
        return expr.value

    def positive(self, block: Block) -> float:
        """Read a constant number above 0."""
        if (value := float(self.number(block))) <= 0:
            raise block.error(f"must be positive, not {value:g}")
        return value

    def integer(self, block: Block, least: float = -math.inf) -> int:
        """Read a constant integer."""
        value = self.number(block, least)
        if value != int(value) or abs(value) >= 1 << 62:
            raise block.error(f"must be an integer, not {value}")
        return int(value)

    def parse_option(self, text: str, option: str) -> Expr:
        """Read an expression that comes from an option, and not from the file."""
        document = Document(option, text, is_option=True)
        cursor = self.header.expand(tokenize(document))
        expression = syntax.read_expression(cursor, THROUGHPUT not in self.header.functions)
        cursor.finish()
        return Frame(self, document).value(expression)


class Frame:
    """One run of an expression, an action or a function body, with its local values.

    In an action, `locals` also holds each `next->x` that has been assigned.
    """

    def __init__(
        self,
        scope: Scope,
        document: Document | None = None,
        caller: Frame | None = None,
        is_action: bool = False,
    ) -> None:
        self.scope, self.document, self.is_action = scope, document or scope.document, is_action
        self.locals: dict[str, Expr] = {}
        self.assigned_at: dict[str, int] = {}
        self.depth: int = caller.depth + 1 if caller else 0
        self.payer: Document = caller.payer if caller else self.document
        self.callers: tuple[str, ...] = caller.callers if caller else ()

    def value(self, expression: Syntax, kind: Kind | None = None) -> Expr:
        """Evaluate an expression, and convert it to `kind` as C would."""
        expr = evaluate(expression, self._meaning)
        if self.scope.bad_elements and not self.depth:
            for part in filter(self.scope.bad_elements.__contains__, walk(expr)):
                raise self.document.error(expression.at, part.value)
        return expr if kind is None else cast(self.document, expression.at, expr, kind)

    def define(self, name: str, at: int) -> Expr:
        """Compute a named value, after those it rests on."""
        scope = self.scope
        for needed in needed_first(scope.document, Word(name, at), scope.needs, scope.values):
            value = self._enter(needed, at).value(*scope.definition(needed))
            scope.values[needed] = overridden(value, scope.given.get(needed))
        return scope.values[name]

    def result(self, statements: Sequence[syntax.Statement], kind: Kind, at: int) -> Expr:
        """Run a body that must return a value."""
        always, value = self.run(statements, kind)
        if always is not TRUE or value is None:
            raise self.document.error(at, "this can end without 'return'")
        return value

    def run(self, statements: Sequence[syntax.Statement], returns: Kind | None = None) -> Exit:
        """Run statements, which may return a value only if its kind is given."""
        exits: list[Exit] = []
        for statement in statements:
            if isinstance(statement, syntax.Assignment):
                self._assign(statement)
            elif isinstance(statement, syntax.Declaration):
                self._declare(statement)
            elif isinstance(statement, syntax.Return):
                if returns is None:
                    raise self.document.error(statement.value.at, "there is nothing to return here")
                exits.append((TRUE, self.value(statement.value, returns)))
            elif (exit := self._branch(statement, returns))[1]:
                exits.append(exit)
            if exits and exits[-1][0] is TRUE:
                break
        outcome: Exit = FALSE, None
        for test, value in reversed(exits):
            outcome = _either(test, (TRUE, value), outcome)
        return outcome

    def _branch(self, branching: syntax.Branching, returns: Kind | None) -> Exit:
        """Run each arm from the same values, then join their effects under their conditions."""
        limits.check_depth(self.depth, self.document.place(branching.at), "statements and calls")
        before, arms = self.locals, []
        for condition, body in (*branching.arms, (None, branching.otherwise)):
            self.payer.expand(len(before), branching.at, "branching")
            self.locals = dict(before)
            test = self.value(condition, Kind.BOOL) if condition else TRUE
            if test is not FALSE:
                self.depth += 1
                arms.append((test, self.run(body, returns), self.locals))
                self.depth -= 1
            if test is TRUE:
                break
        self.locals = before
        names = {n: None for *_, after in arms for n in after if n in before or n.startswith(NEXT)}
        self.payer.expand(len(names) * len(arms), branching.at, "branching")
        for name in names:
            old = self._current(name)
            value = arms[-1][2].get(name, old)
            for test, _, after in reversed(arms[:-1]):
                value = choose(test, after.get(name, old), value)
            before[name] = value
        outcome = arms[-1][1]
        for test, exit, _ in reversed(arms[:-1]):
            outcome = _either(test, exit, outcome)
        return outcome

    def _declare(self, declaration: syntax.Declaration) -> None:
        (name, at), kind, value = declaration
        if name in self.locals:
            raise self.document.error(at, f"'{name}' is already declared; give this one a new name")
        unset = f"'{name}' is read before it is set"
        self.locals[name] = self.value(value, kind) if value else fault(unset, kind)

    def _current(self, name: str) -> Expr:
        return self.locals.get(name) or self.scope.variables[name.removeprefix(NEXT)]

    def _assign(self, assignment: syntax.Assignment) -> None:
        (name, at), element, expression = assignment
        first = f"{name}[0]" if element else name
        if first not in self.locals and not (self.is_action and name.startswith(NEXT)):
            if element:  # an unknown name has a better message
                self._bounds(name, at, FALSE)
            else:
                self._lookup(name, at)
            advice = f"; to change the state, write next->{name}" if self.is_action else ""
            is_state = first in self.scope.variables
            raise self.document.error(at, f"'{name}' cannot be assigned here{advice * is_state}")
        if element is None:
            self.locals[name] = self.value(expression, min(self._lookup(name, at).kind, Kind.REAL))
            self.assigned_at[name] = at
            return
        index, value = self.value(element), self.value(expression, Kind.INT)
        length, inside, outside = self._bounds(name, at, index)
        if inside is FALSE:
            raise self.document.error(element.at, outside.value)
        for i in [int(index.value)] if index.is_constant else range(length):
            new = choose(apply("eq", index, i), value, self._current(f"{name}[{i}]"))
            self.locals[f"{name}[{i}]"] = choose(inside, new, outside)
            self.assigned_at[f"{name}[{i}]"] = at

    def _bounds(self, name: str, at: int, index: Expr) -> tuple[int, Expr, Expr]:
        """Return an array's length, whether the index is inside it, and the error if it is not."""
        array = self._state_name(name, at)
        if array in self.scope.variables:
            raise self.document.error(at, f"'{array}' is not an array")
        if array not in self.scope.arrays:
            raise self._unknown("array", array, at)
        if index.kind > Kind.INT:
            raise self.document.error(at, f"an index of '{array}' must be an integer")
        length, shown = self.scope.arrays[array], "an index"
        if index.is_constant:
            shown = f"the index {int(index.value)}"
        else:
            self.payer.expand(length, at, f"indexing '{array}' by the state")
        inside = apply("and", apply("ge", index, 0), apply("lt", index, length))
        return length, inside, fault(f"{shown} of '{array}' is outside 0..{length - 1}")

    def _element(self, name: str, at: int, index: Expr) -> Expr:
        length, inside, value = self._bounds(name, at, index)
        if inside is FALSE:  # no error yet: a constant condition may cut it out
            self.scope.bad_elements.add(value)
            return value
        for i in [int(index.value)] if index.is_constant else reversed(range(length)):
            value = choose(apply("eq", index, i), self._current(f"{name}[{i}]"), value)
        return value

    def _state_name(self, name: str, at: int) -> str:
        if "->" in name and not (self.is_action and name.startswith(NEXT)):
            raise self.document.error(at, "'->' may only follow 'next', and only in an \\action")
        return name.removeprefix(NEXT)

    def _lookup(self, name: str, at: int) -> Expr:
        scope = self.scope
        found = self.locals.get(name) or scope.variables.get(name) or scope.values.get(name)
        if found:
            return found
        state_name = self._state_name(name, at)
        if state_name in scope.variables:
            return scope.variables[state_name]
        if state_name in scope.arrays:
            raise self.document.error(at, f"'{state_name}' is an array; write {name}[..]")
        if scope.is_definition(name):
            return self.define(name, at)
        if name in c_operators.VALUES:
            return c_operators.VALUES[name]
        raise self._unknown("variable" if name != state_name else "name", state_name, at)

    def _enter(self, name: str, at: int) -> Frame:
        if name in self.callers:
            raise self.document.error(at, f"Sojourn does not read recursion, and '{name}' recurs")
        limits.check_depth(self.depth, self.document.place(at), "statements and calls")
        frame = Frame(self.scope, caller=self)
        frame.callers += (name,)
        return frame

    def _unknown(self, what: str, name: str, at: int) -> InputError:
        scope, header = self.scope, self.scope.header
        if what == "variable":
            known = [*scope.variables, *scope.arrays]
        elif what == "function":
            known = [*c_operators.FUNCTIONS, *header.functions, *header.macros]
        else:
            known = [*self.locals, *scope.variables, *scope.arrays, *scope.definitions]
            known += [*scope.values, *header.values, *header.macros]
        is_skipped = name in header.mentioned and name not in header.functions and name not in known
        if what != "variable" and (name in header.refused or is_skipped):
            return header.refusal(name, self.document.place(at))
        hint = similar(name, (other for other in known if other != name))
        if what == "function" and (name.endswith("LT") or LAPLACE_VARIABLE in self.locals.values()):
            hint = c_operators.with_delays(hint)
        if name == "s":
            hint = "; the Laplace variable s exists only inside \\sojourntimeLT"
        return self.document.error(at, f"unknown {what} {quote(name)}{hint}")

    def _meaning(self, term: Term, operands: Sequence[Expr]) -> Expr:
        if term.form == "name":
            return self._lookup(term.text, term.at)
        if term.form == THROUGHPUT:
            return throughput_leaf(term.text)
        if term.form == "index":
            return self._element(term.text, term.at, operands[0])
        key = (term.form, term.text, *operands)
        results = self.scope.results
        return results.get(key) or results.setdefault(key, self._compute(term, operands))

    def _compute(self, term: Term, operands: Sequence[Expr]) -> Expr:
        form, name, at, arity = term
        if form in ("number", "string"):
            return c_operators.literal(self.document, term)
        if form == "cast" or (form == "call" and arity == 1):
            kind = syntax.kind_of(name.split())
            if kind is not None:
                return cast(self.document, at, operands[0], kind)
        if form == "call" and name in self.scope.header.functions:
            return self._call(term, operands)
        if form in ("call", "cast") and name not in c_operators.FUNCTIONS:
            raise self._unknown("function", name, at)
        return c_operators.operate(self.document, term, operands)

    def _call(self, call: Term, arguments: Sequence[Expr]) -> Expr:
        if call.text in self.scope.header.refused:
            raise self.scope.header.refusal(call.text, self.document.place(call.at))
        function = self.scope.function(call.text)
        check_arity(self.document, call, len(function.parameters))
        self.payer.expand(function.size, call.at, f"the function '{call.text}'")
        frame = self._enter(call.text, call.at)
        for (name, kind), argument in zip(function.parameters, arguments, strict=True):
            frame.locals[name] = cast(self.document, call.at, argument, kind)
        return frame.result(function.body, function.kind, function.name.at)


def _either(test: Expr, then: Exit, otherwise: Exit) -> Exit:
    value = then[1] or otherwise[1]
    if then[1] and otherwise[1]:
        value = choose(test, then[1], otherwise[1])
    return choose(test, then[0], otherwise[0]), value
