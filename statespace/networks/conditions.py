"""Expressions over a network: PRISM's syntax, in which a station's name is its queue length."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

from sojourn.core.errors import InputError, NotApplicable
from sojourn.statespace.expressions import (
    COMPARISONS,
    FALSE,
    TRUE,
    Expr,
    variable,
    variables_in,
    walk,
)
from sojourn.statespace.languages.syntax.options import in_plain_syntax, parse_option
from sojourn.statespace.languages.syntax.throughput import throughputs_in
from sojourn.statespace.networks.network import Network


def parse_condition(names: Sequence[str], left_out: Sequence[str], text: str, option: str) -> Expr:
    """Read an option's expression over the stations `names`. Those `left_out` are refused."""

    def refuse(name: str) -> Expr:
        raise InputError(f"{option}: '{name}' has no effect on this time, and is not in its chain")

    text = in_plain_syntax(text, names)
    values = {"true": TRUE, "false": FALSE} | {name: variable(name) for name in names}
    labels = {name: partial(variable, name) for name in names}
    parsed = parse_option(values, labels | {n: partial(refuse, n) for n in left_out}, text, option)
    for name in throughputs_in(parsed):
        raise NotApplicable(
            f"{option}: throughput({name}) needs a transition or an action, and a network has "
            "none; measure a station's rate times its busy servers, or use the command means"
        )
    return parsed


def stations_read(network: Network, texts: Sequence[tuple[object, str]]) -> set[str]:
    """Name the stations that the options' expressions read: all, unless there are only texts."""
    read: set[str] = set()
    for text, option in texts:
        if not isinstance(text, str):
            return set(network.names)
        read |= variables_in(parse_condition(network.names, (), text, option))
    return read or set(network.names)


def highest_level(conditions: Iterable[Expr], names: set[str]) -> int:
    """Return the largest number that the conditions compare with any of these queue lengths."""
    levels = [
        abs(leaf.value)
        for test in walk(*conditions)
        if test.op in COMPARISONS and variables_in(test) & names
        for leaf in walk(test)
        if leaf.is_constant and math.isfinite(leaf.value)
    ]
    return math.ceil(min(max(levels, default=0), 1e12))


def stopping_levels(network: Network, target: Expr) -> dict[str, int]:
    """Find queue lengths that no path from the initial state passes before it meets `target`."""
    initial = {station.name: station.initial for station in network.stations}
    levels: dict[str, int] = {}
    for test in reversed([*walk(target, within=("or",))]):
        if test.op in ("ge", "gt", "eq") and test.args[1].is_constant:
            total, level = test.args[0], test.args[1].value
            terms = _summands(total)
            # A sum of distinct queue lengths rises by 1 at most, so it cannot jump its level.
            steady = len(set(terms)) == len(terms) and (test.op != "eq" or level % 1 == 0)
            if terms and steady and sum(initial[name] for name in terms) < level < 1e12:
                levels |= dict.fromkeys(terms, math.floor(level) + 1)
    return levels


def _summands(total: Expr) -> list[str]:
    """Return the variables that an expression adds up, or nothing if it does anything else."""
    names, parts = [], [total]
    while parts:
        part = parts.pop()
        if part.op == "variable":
            names.append(part.value)
        elif part.op in ("add", "convert"):
            parts += part.args
        else:
            return []
    return names
