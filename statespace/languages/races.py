"""Exponential transitions in a model that has general delays, and so is semi-Markov."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from sojourn.statespace.expressions import LAPLACE_VARIABLE, apply, combine
from sojourn.statespace.model import Command


def races_as_delays(
    commands: Sequence[Command], refusal: Callable[[Command, Command], str]
) -> tuple[Command, ...]:
    """If any delay is general, make each rate a weight with the delay Exp(sum of rival rates).

    A rate cannot race a general delay of its own priority. `refusal` says so, given the two.
    """
    general = {command.priority: command for command in commands if command.delay}
    racing = [c for c in commands if general and not (c.immediate or c.delay)]
    rates = defaultdict(list)
    for command in racing:
        if command.priority in general:
            raise command.place.error(refusal(command, general[command.priority]))
        rates[command.priority].append(apply("if", command.guard, apply("max", command.rate, 0), 0))
    waits = {p: apply("expLT", combine("add", r, 0), LAPLACE_VARIABLE) for p, r in rates.items()}
    delayed = {command: replace(command, delay=waits[command.priority]) for command in racing}
    return tuple(delayed.get(command, command) for command in commands)
