"""Exponential transitions in a model that has general delays, and so is semi-Markov."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sojourn.statespace.expressions import LAPLACE_VARIABLE, apply, combine
from sojourn.statespace.model import Command


def unsupported_races(commands: Sequence[Command]) -> Iterator[tuple[Command, Command]]:
    """Yield each exponential command that shares a priority with a general delay, and that one."""
    general = {command.priority: command for command in commands if command.delay}
    for command in filter(_is_exponential, commands):
        if command.priority in general:
            yield command, general[command.priority]


def races_as_delays(commands: Sequence[Command]) -> tuple[Command, ...]:
    """Make each rate a weight, with the delay Exp(sum of the enabled rates of its priority)."""
    races = defaultdict(list)
    for command in filter(_is_exponential, commands):
        rate = apply("if", command.guard, apply("max", command.rate, 0), 0)
        races[command.priority].append(rate)
    waits = {
        p: apply("expLT", combine("add", rates, 0), LAPLACE_VARIABLE) for p, rates in races.items()
    }
    return tuple(replace(c, delay=waits[c.priority]) if _is_exponential(c) else c for c in commands)


def _is_exponential(command: Command) -> bool:
    return not (command.immediate or command.delay)
