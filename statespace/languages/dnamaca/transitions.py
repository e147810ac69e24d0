"""From `\\transition` blocks to commands."""

from collections.abc import Sequence

from sojourn.statespace.expressions import LAPLACE_VARIABLE, TRUE, Expr, Kind, apply, constant
from sojourn.statespace.languages.dnamaca.blocks import Block
from sojourn.statespace.languages.dnamaca.contents import BlockScope
from sojourn.statespace.languages.dnamaca.scope import NEXT, Frame
from sojourn.statespace.languages.races import races_as_delays
from sojourn.statespace.model import Command


def transition_name(block: Block) -> str:
    """Return the name of a transition, without its spaces."""
    return ",".join(item.text for item in block.items())


def read_transitions(scope: BlockScope, blocks: Sequence[Block]) -> tuple[Command, ...]:
    """Return a command for each transition, but for those of a negative priority."""
    commands = [_command(scope, block) for block in blocks]
    return races_as_delays([c for c in commands if c.priority >= 0], _race_refusal)


def _race_refusal(command: Command, other: Command) -> str:
    return (
        f"'{command.name}' has a \\rate, but '{other.name}' on line {other.place.line} "
        "has the same priority and a general delay, which cannot race; give it a "
        "\\weight and \\sojourntimeLT{ return expLT(rate, s); }, or another priority"
    )


def _command(scope: BlockScope, block: Block) -> Command:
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
        name=transition_name(block),
        immediate=not (rate or delay),
        priority=scope.integer(priority) if priority else 1,
        delay=_delay(scope, delay) if delay else None,
    )


def _updates(scope: BlockScope, action: Block) -> tuple[tuple[str, Expr], ...]:
    frame = Frame(scope, is_action=True)
    frame.run(scope.statements(action))
    new = ((k.removeprefix(NEXT), v) for k, v in frame.locals.items() if k.startswith(NEXT))
    return tuple((name, value) for name, value in new if value is not scope.variables[name])


def _delay(scope: BlockScope, block: Block) -> Expr:
    frame = Frame(scope)
    frame.locals["s"] = LAPLACE_VARIABLE
    if "return" in block.texts[0].words:
        transform = frame.result(scope.statements(block), Kind.REAL, block.at)
    else:
        transform = frame.value(scope.syntax(block), Kind.REAL)
    if transform.kind == Kind.TRANSFORM:
        return transform
    return apply("mul", transform, apply("detLT", 0.0, LAPLACE_VARIABLE))
