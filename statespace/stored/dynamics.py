"""Telling whether two models have the same chain, without generating either."""

import hashlib

from sojourn.statespace.expressions import Expr, walk
from sojourn.statespace.model import Model
from sojourn.statespace.networks.network import Network


def dynamics_digest(subject: Model | Network) -> str:
    """Digest all that a constant or a network's question can change about the chain."""
    if isinstance(subject, Network):
        return repr((subject.stations, subject.population, subject.think_time, subject.priorities))
    roots: list[Expr] = [test for test, _ in subject.invariants]
    if subject.initial_condition is not None:
        roots.append(subject.initial_condition)
    for command in subject.commands:
        roots += [command.guard, command.rate, *(value for _, value in command.updates)]
        roots += [command.delay] if command.delay else []
    numbers = {expr: number for number, expr in enumerate(walk(*roots))}
    description = (
        [(v.name, int(v.low), int(v.high), int(v.initial)) for v in subject.variables],
        [(c.priority, [name for name, _ in c.updates]) for c in subject.commands],
        [(expr.op, expr.value, [numbers[arg] for arg in expr.args]) for expr in numbers],
        [numbers[root] for root in roots],
        *(command.clock for command in subject.commands if command.clock),
    )
    return hashlib.sha256(ascii(description).encode()).hexdigest()
