"""From the DNAmaca language, as HYDRA, PIPE and ipc write it, to a `Model`."""

from collections.abc import Iterator
from dataclasses import replace

from sojourn.statespace import limits
from sojourn.statespace.expressions import (
    LAPLACE_VARIABLE,
    TRUE,
    Expr,
    Kind,
    apply,
    constant,
    variable,
)
from sojourn.statespace.languages.dnamaca import questions, syntax
from sojourn.statespace.languages.dnamaca.blocks import Block, read_blocks
from sojourn.statespace.languages.dnamaca.header import Header
from sojourn.statespace.languages.dnamaca.lexer import tokenize
from sojourn.statespace.languages.dnamaca.scope import NEXT, Frame, Scope
from sojourn.statespace.languages.overrides import given_constants
from sojourn.statespace.languages.races import races_as_delays
from sojourn.statespace.languages.syntax.tokens import Cursor, Document, Word
from sojourn.statespace.model import Command, Model, Source, Variable

_BITS = {"char": 8, "short": 16, "long": 64, "int": 32}


def read_dnamaca(source: Source) -> Model:
    """Read a model and its questions, with `source.constants` overriding each `\\constant`."""
    document = Document(source.name, source.text)
    file = read_blocks(tokenize(document))
    model, header = file.require("model"), Header()
    for block in model.every("header"):
        header.read(block.texts[0])
    scope = Scope(document, header)

    named = _read_definitions(scope, model, source)
    variables = [*_read_variables(scope, model.require("statevector"), named)]
    for name, at in named.items():
        if name in scope.definitions:
            Frame(scope).define(name, at)
    variables = _with_initial_values(scope, variables, model.require("initial"))

    transitions = [_command(scope, block) for block in model.every("transition")]
    return Model(
        source,
        tuple(variables),
        races_as_delays([c for c in transitions if c.priority >= 0], _race_refusal),
        scope.parse_option,
        invariants=tuple(
            (scope.expression(block, Kind.BOOL), document.place(block.at))
            for block in model.every("invariant")
        ),
        drops_negative_rates=True,
        numbers_are_conditions=True,
        passage=questions.read_passage(scope, file),
        transient=questions.read_question(scope, file, "transient"),
        measures=tuple(questions.read_measures(scope, file, {c.name for c in transitions})),
        settings=questions.read_settings(scope, file),
        warnings=tuple(document.warnings),
    )


def _claim(scope: Scope, named: dict[str, int], cursor: Cursor) -> Word:
    """Read a name that the model has not defined yet."""
    name, at = word = cursor.name("a name")
    if name in scope.header.macros and scope.header.macros[name].parameters is None:
        raise scope.document.error(at, f"'{name}' is also a macro of the \\header")
    if name in named:
        scope.document.check_distinct([Word(name, named[name]), word])
    named[name] = at
    return word


def _read_definitions(scope: Scope, model: Block, source: Source) -> dict[str, int]:
    """Enter constants and help values, and return where each name stands."""
    named: dict[str, int] = {}
    for block in model.every("constant"):
        scope.definitions[_claim(scope, named, block.texts[0]).text] = scope.parse(block), None
        block.texts[0].expect("}")
    scope.given = given_constants(source, named)
    for block in model.every("helpvalue"):
        kind, name = syntax.read_kind(block.texts[0]), _claim(scope, named, block.texts[1])
        for text in block.texts[:2]:
            text.expect("}")
        scope.definitions[name.text] = scope.parse(block), kind
    return named


def _read_variables(scope: Scope, statevector: Block, named: dict[str, int]) -> Iterator[Variable]:
    statevector.require("type")
    for block in statevector.every("type"):
        low, high = _range(scope.header.expand(block.texts[0]))
        cursor = block.texts[1]
        while not cursor.accept("}"):
            name = _claim(scope, named, cursor)
            names = [name.text]
            if cursor.accept("["):
                length = scope.arrays[name.text] = _array_length(scope, name, cursor)
                names = [f"{name.text}[{index}]" for index in range(length)]
            if not (cursor.accept(",") or cursor.accept(";") or cursor.word == "}"):
                raise cursor.unexpected("',' or '}'")
            for element in names:
                scope.variables[element] = variable(element)
                yield Variable(element, low, high, 0, declared=False)
    if not scope.variables:
        raise statevector.error("declares no variable")


def _range(cursor: Cursor) -> tuple[int, int]:
    at, words = cursor.at, syntax.read_type(cursor)
    cursor.expect("}")
    if syntax.kind_of(words) != Kind.INT:
        raise cursor.document.error(at, "a state variable is a char, short, int or long")
    bits = next((bits for name, bits in _BITS.items() if name in words), _BITS["int"])
    if "unsigned" in words:
        return 0, (1 << min(bits, 62)) - 1
    return -(1 << min(bits - 1, 62)), (1 << min(bits - 1, 62)) - 1


def _array_length(scope: Scope, name: Word, cursor: Cursor) -> int:
    start = cursor.index
    while cursor.word not in ("]", "}", ""):
        cursor.take()
    cursor.expect("]")
    inside = scope.header.expand(cursor.excerpt(start, cursor.index))
    length = Frame(scope).value(syntax.read_expression(inside))
    inside.expect("]")
    if not length.is_constant or length.kind != Kind.INT or length.value < 1:
        raise scope.document.error(name.at, "an array's length must be a positive integer constant")
    scope.document.limit(length.value, limits.ARRAY_LENGTH, name.at, "this array is too long")
    scope.document.expand(10 * length.value, name.at, f"the array '{name.text}'")
    return length.value


def _with_initial_values(scope: Scope, variables: list[Variable], block: Block) -> list[Variable]:
    """Run `\\initial` on a state of zeros."""
    frame, statements = Frame(scope), scope.statements(block)
    frame.locals = dict.fromkeys(scope.variables, constant(0))
    frame.run(statements)
    values = {v.name: frame.locals[v.name] for v in variables}
    for v in variables:
        value, at = values[v.name], frame.assigned_at.get(v.name, block.at)
        if not value.is_constant:
            cause = "it overflows, divides by zero or reads a value derived from the state"
            raise scope.document.error(at, f"cannot compute the initial '{v.name}': {cause}")
        if not v.low <= value.value <= v.high:
            cause = f"the initial state has {v.name}={value.value}, outside the range"
            raise scope.document.error(at, f"{cause} {v.low}..{v.high} of the type of '{v.name}'")
    return [replace(v, initial=values[v.name].value) for v in variables]


def _race_refusal(command: Command, other: Command) -> str:
    return (
        f"'{command.name}' has a \\rate, but '{other.name}' on line {other.place.line} "
        "has the same priority and a general delay, which cannot race; give it a "
        "\\weight and \\sojourntimeLT{ return expLT(rate, s); }, or another priority"
    )


def _command(scope: Scope, block: Block) -> Command:
    rate, weight, delay = map(block.find, ("rate", "weight", "sojourntimeLT"))
    if rate and (other := weight or delay):
        raise block.document.error(other.at, f"a transition with \\rate has no \\{other.keyword}")
    if not (rate or weight or delay):
        cause = "a transition needs a \\rate, a \\weight or a \\sojourntimeLT"
        raise block.document.error(block.at, cause)
    factor, action, priority = rate or weight, block.find("action"), block.find("priority")
    return Command(
        guard=scope.condition(block.find("condition")) or TRUE,
        rate=scope.expression(factor, Kind.REAL) if factor else constant(1.0),
        updates=_updates(scope, action) if action else (),
        place=block.document.place(block.at),
        name=",".join(item.text for item in block.items()),
        immediate=not (rate or delay),
        priority=scope.integer(priority) if priority else 1,
        delay=_delay(scope, delay) if delay else None,
    )


def _updates(scope: Scope, action: Block) -> tuple[tuple[str, Expr], ...]:
    frame = Frame(scope, is_action=True)
    frame.run(scope.statements(action))
    new = ((k.removeprefix(NEXT), v) for k, v in frame.locals.items() if k.startswith(NEXT))
    return tuple((name, value) for name, value in new if value is not scope.variables[name])


def _delay(scope: Scope, block: Block) -> Expr:
    frame = Frame(scope)
    frame.locals["s"] = LAPLACE_VARIABLE
    if "return" in block.texts[0].words:
        transform = frame.result(scope.statements(block), Kind.REAL, block.at)
    else:
        transform = frame.value(scope.parse(block), Kind.REAL)
    if transform.kind == Kind.TRANSFORM:
        return transform
    return apply("mul", transform, apply("detLT", 0.0, LAPLACE_VARIABLE))
