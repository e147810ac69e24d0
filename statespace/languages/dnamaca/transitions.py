"""From `\\transition` blocks to commands."""

from collections.abc import Sequence

from sojourn.statespace.expressions import (
    LAPLACE_VARIABLE,
    TRUE,
    Expr,
    Kind,
    apply,
    constant,
)
from sojourn.statespace.languages.dnamaca.blocks import Block
from sojourn.statespace.languages.dnamaca.contents import (
    condition_in,
    expression_in,
    integer_in,
    statements_in,
    syntax_in,
)
from sojourn.statespace.languages.dnamaca.scope import NEXT, Frame, Scope
from sojourn.statespace.languages.races import races_as_delays, unsupported_races
from sojourn.statespace.model import Command


def transition_name(block: Block) -> str:
    return ",".join(item.text for item in block.items())


def read_transitions(scope: Scope, blocks: Sequence[Block]) -> tuple[Command, ...]:
    commands = [_command(scope, block) for block in blocks]
    commands = [command for command in commands if command.priority >= 0]
    for command, other in unsupported_races(commands):
        raise command.place.error(
            f"'{command.name}' has a \\rate, but '{other.name}' on line {other.place.line} "
            "has the same priority and a general delay, which cannot race; give it a "
            "\\weight and \\sojourntimeLT{ return expLT(rate, s); }, or another priority"
        )
    if any(command.delay for command in commands):
        return races_as_delays(commands)
    return tuple(commands)


def _command(scope: Scope, block: Block) -> Command:
    rate, weight, delay = map(block.find, ("rate", "weight", "sojourntimeLT"))
    if rate and (other := weight or delay):
        raise block.document.error(other.at, f"a transition with \\rate has no \\{other.keyword}")
    if not (rate or weight or delay):
        cause = "a transition needs a \\rate, a \\weight or a \\sojourntimeLT"
        raise block.document.error(block.at, cause)
    factor, action, priority = rate or weight, block.find("action"), block.find("priority")
    return Command(
        guard=condition_in(scope, block, "condition") or TRUE,
        rate=expression_in(scope, factor, Kind.REAL) if factor else constant(1.0),
        updates=_updates(scope, action) if action else (),
        place=block.document.place(block.at),
        name=transition_name(block),
        immediate=not (rate or delay),
        priority=integer_in(scope, priority) if priority else 1,
        delay=_delay(scope, delay) if delay else None,
    )


def _updates(scope: Scope, action: Block) -> tuple[tuple[str, Expr], ...]:
    frame = Frame(scope, is_action=True)
    frame.run(statements_in(scope, action))
    new = ((k.removeprefix(NEXT), v) for k, v in frame.locals.items() if k.startswith(NEXT))
    return tuple((name, value) for name, value in new if value is not scope.variables[name])


def _delay(scope: Scope, block: Block) -> Expr:
    frame = Frame(scope)
    frame.locals["s"] = LAPLACE_VARIABLE
    if "return" in block.texts[0].words:
        transform = frame.result(statements_in(scope, block), Kind.REAL, block.at)
    else:
        transform = frame.value(syntax_in(scope, block), Kind.REAL)
    if transform.kind == Kind.TRANSFORM:
        return transform
    return apply("mul", transform, apply("detLT", 0.0, LAPLACE_VARIABLE))
