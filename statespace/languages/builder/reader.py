"""From the Python builder's description, as JSON, to a `Model`. Expressions are PRISM's."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from sojourn.core.errors import InputError, Place
from sojourn.statespace.expressions import (
    LAPLACE_VARIABLE,
    TRANSFORMS,
    Expr,
    Kind,
    convert,
    variable,
)
from sojourn.statespace.languages.overrides import given_constants, overridden
from sojourn.statespace.languages.races import races_as_delays
from sojourn.statespace.languages.syntax import c_operators
from sojourn.statespace.languages.syntax.grammar import KIND_NAMES, parse_alone
from sojourn.statespace.languages.syntax.options import (
    TRUTHS,
    built_in_labels,
    option_meaning,
    parse_option,
)
from sojourn.statespace.languages.syntax.parsing import Term, evaluate
from sojourn.statespace.languages.syntax.tokens import Document, similar
from sojourn.statespace.limits import WIDEST_RANGE
from sojourn.statespace.model import Command, Model, Settings, Source, Variable, at_start


def read_built(source: Source) -> Model:
    """Build the model that a `ModelBuilder` has described."""
    description, reader = json.loads(source.text), _Reader(source)
    given = given_constants(source, description["constants"])
    for name, text in description["constants"].items():
        default = reader.fixed(text, None, f"constant '{name}'")
        reader.values[name] = overridden(default, given.get(name))
    if not description["variables"]:
        raise InputError(f"{source.name} has no variable")
    variables = {
        name: reader.variable(name, **entry) for name, entry in description["variables"].items()
    }
    for name, text in description["formulas"].items():
        reader.values[name] = reader.typed(text, None, f"formula '{name}'")
    for name, text in description["labels"].items():
        condition = reader.typed(text, Kind.BOOL, f"label '{name}'")
        reader.labels[name] = partial(convert, condition, Kind.BOOL)
    commands = tuple(reader.command(variables, **entry) for entry in description["transitions"])
    if not commands:
        raise InputError(f"{source.name} has no transition")
    commands = races_as_delays(commands, _race_refusal)
    for name, label in built_in_labels(at_start(variables.values()), commands).items():
        reader.labels.setdefault(name, label)
    return Model(
        source,
        tuple(variables.values()),
        commands,
        partial(parse_option, reader.values, reader.labels),
        settings=Settings(weights="jump" if any(c.delay for c in commands) else "time"),
        warnings=tuple(text for document in reader.documents for text in document.warnings),
        grammars_differ=any(document.grammars_differ for document in reader.documents),
    )


def _race_refusal(_: Command, general: Command) -> str:
    return (
        f"a rate cannot race the general delay of '{general.name}'; give it "
        "a weight and delay='expLT(rate, s)', or another priority"
    )


class _Reader:
    """Reads the parts of a description, each over the names that were defined before it."""

    def __init__(self, source: Source) -> None:
        self.name, self.first_grammar = source.name, source.first_grammar
        self.documents: list[Document] = []
        self.values = dict(TRUTHS)
        self.labels: dict[str, Callable[[], Expr]] = {}

    def _document(self, where: str, text: str) -> Document:
        self.documents.append(Document(where, text, True, self.first_grammar))
        return self.documents[-1]

    def typed(self, text: str, kind: Kind | None, what: str) -> Expr:
        """Read an expression of this kind, or of any for None. An integer serves as a real."""
        where = f"{self.name}, {what}"
        document = self._document(where, text)
        meaning = partial(option_meaning, document, self.values, self.labels)
        expr = evaluate(parse_alone(document), meaning)
        if kind not in (None, expr.kind) and (expr.kind, kind) != (Kind.INT, Kind.REAL):
            wanted = KIND_NAMES[kind or Kind.BOOL]
            raise InputError(f"{where}: '{text}' must be {wanted}, not {KIND_NAMES[expr.kind]}")
        return expr if kind is None else convert(expr, kind)

    def fixed(self, text: str, kind: Kind | None, what: str) -> Expr:
        """Read a value that must be known before there is a state."""
        expr = self.typed(text, kind, what)
        if not expr.is_constant:
            raise InputError(f"{self.name}, {what}: '{text}' has no constant value")
        return expr

    def variable(self, name: str, low: str, high: str, initial: str) -> Variable:
        """Declare a variable, which is a Boolean if its lower bound is one."""
        what = f"variable '{name}'"
        kind = min(self.fixed(low, None, what).kind, Kind.INT)
        least, most, start = (int(self.fixed(t, kind, what).value) for t in (low, high, initial))
        if not least <= start <= most:
            raise InputError(f"{self.name}, {what}: it starts at {start}, outside {least}..{most}")
        if max(-least, most) > WIDEST_RANGE[1]:
            raise InputError(f"{self.name}, {what}: its range must lie within 62 bits")
        self.values[name] = variable(name, kind)
        return Variable(name, least, most, start, kind)

    def command(
        self, variables: Mapping[str, Variable], name: str, updates: Mapping[str, str], **parts: Any
    ) -> Command:
        """Read a transition, whose `parts` are the keywords of `ModelBuilder.transition`."""
        what = f"transition '{name}'"
        place = Place(f"{self.name}, {what}")
        for unknown in updates.keys() - variables.keys():
            raise place.error(f"'{unknown}' is no variable{similar(unknown, variables)}")
        factor = "rate" if "rate" in parts else "weight"
        return Command(
            guard=self.typed(parts["when"], Kind.BOOL, f"{what}, when"),
            rate=self.typed(parts.get(factor, "1"), Kind.REAL, f"{what}, {factor}"),
            updates=tuple(
                (key, self.typed(text, variables[key].kind, f"{what}, update of {key}"))
                for key, text in updates.items()
            ),
            place=place,
            name=name,
            immediate=not ("rate" in parts or "delay" in parts),
            priority=parts["priority"],
            delay=self._delay(parts["delay"], f"{place}, delay") if "delay" in parts else None,
        )

    def _delay(self, text: str, where: str) -> Expr:
        if "s" in self.values:
            raise InputError(f"{where}: s is the Laplace variable here; rename the model's s")
        document, values = self._document(where, text), self.values | {"s": LAPLACE_VARIABLE}

        def meaning(term: Term, operands: Sequence[Expr]) -> Expr:
            is_transform = any(operand.kind == Kind.TRANSFORM for operand in operands)
            if term.form == "call" and term.text not in c_operators.FUNCTIONS and is_transform:
                hint = c_operators.with_delays(similar(term.text, TRANSFORMS))
                raise document.error(term.at, f"unknown transform '{term.text}'{hint}")
            if is_transform or (term.form == "call" and term.text in TRANSFORMS):
                power = term._replace(form="call", text="pow")
                return c_operators.operate(document, power if term.text == "^" else term, operands)
            return option_meaning(document, values, self.labels, term, operands)

        transform = evaluate(parse_alone(document), meaning)
        if transform.kind != Kind.TRANSFORM:
            raise InputError(f"{where}: give a Laplace transform, such as 'detLT({text}, s)'")
        return transform
