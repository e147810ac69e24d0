"""Small random CTMC models, with all that a reader can put in one. Some have a fault."""

import itertools

import numpy as np

from sojourn.core.errors import Place
from sojourn.statespace.expressions import TRUE, Kind, apply, constant, convert, variable
from sojourn.statespace.model import Choice, Command, Model, Source, Together, Variable


def random_number(draws, variables, depth=1):
    if depth == 0 or draws.random() < 0.3:
        chosen = draws.choice(variables)
        return convert(variable(chosen.name, chosen.kind), Kind.INT)
    op = draws.choice(["add", "add", "sub", "sub", "min", "max", "mul"])
    left = random_number(draws, variables, depth - 1)
    right = draws.choice([random_number(draws, variables, depth - 1)] * 3 + [draws.randrange(3)])
    return apply(op, left, right)


def random_condition(draws, variables, depth=1):
    if depth and draws.random() < 0.5:
        sides = [random_condition(draws, variables, depth - 1) for _ in range(2)]
        return apply(draws.choice(["and", "or"]), *sides)
    right = draws.choice([random_number(draws, variables, depth), draws.randrange(3), 1])
    op = draws.choice(["lt", "le", "gt", "ge", "eq", "ne", "ne"])
    return apply(op, random_number(draws, variables, depth), right)


def _rate(draws, variables, is_sloppy):
    def factor():
        size = random_number(draws, variables)
        return size if is_sloppy else apply("add", apply("abs", size), draws.choice([0, 1, 0.5]))

    positive = apply("add", apply("abs", random_number(draws, variables)), not is_sloppy)
    base = constant(draws.choice([0.3, 1.0, 2.7]))
    return draws.choice(
        [
            base,
            base,
            factor(),
            apply("mul", apply("mul", base, positive), factor()),
            apply("div", factor(), positive),
            apply("if", random_condition(draws, variables), base, factor()),
        ]
    )


def _update(draws, target, variables, is_sloppy):
    """Return a test that keeps the variable in its range, and its new value."""
    old, high = variable(target.name, target.kind), min(target.high, target.low + 3)
    if target.kind == Kind.BOOL:
        return TRUE, draws.choice([apply("not", old), TRUE, random_condition(draws, variables)])
    wrapped = apply("mod", random_number(draws, variables), high - target.low + 1)
    test, new = draws.choice(
        [
            *[(apply("lt", old, high), apply("add", old, 1))] * 3,
            *[(apply("gt", old, target.low), apply("sub", old, 1))] * 2,
            (TRUE, constant(draws.randint(target.low, high))),
            (TRUE, apply("add", wrapped, target.low)),
        ]
    )
    return (TRUE if is_sloppy and target.high < 9 else test), new


def random_model(draws):
    variables, lines = [], itertools.count(1)
    for name in "abcde"[: draws.randint(2, 5)]:
        low, kind = draws.choice([0, 0, 0, -1, 1]), draws.choice([Kind.INT] * 4 + [Kind.BOOL])
        high = low + draws.choice([1, 2, 2, 3, 3, 1 << 40])
        low, high = (0, 1) if kind == Kind.BOOL else (low, high)
        is_declared = kind == Kind.BOOL or draws.random() < 0.9
        variables.append(Variable(name, low, high, low + draws.randrange(2), kind, is_declared))
    sloppiness = draws.choice([0, 0, 0, 0.15])

    def command(writable, **how):
        near = [*writable, *draws.sample(variables, 1)]
        guard = random_condition(draws, near) if draws.random() < 0.4 else TRUE
        if draws.random() < sloppiness:
            guard = apply("and", guard, apply("gt", apply("div", 2, random_number(draws, near)), 0))
        updates = []
        for target in writable:
            test, new = _update(draws, target, near, draws.random() < sloppiness)
            guard, updates = apply("and", guard, test), [*updates, (target.name, new)]
        rate = _rate(draws, near, draws.random() < sloppiness)
        return Command(guard, rate, tuple(updates), Place("m", next(lines)), **how)

    def some_variables():
        return draws.sample(variables, draws.choice([0, 1, 1, 1, 1, 1, 2, 2]))

    activities = [command(some_variables()) for _ in range(draws.randint(3, 8))]
    if draws.random() < 0.4:
        sides = draws.sample(variables, draws.randint(2, min(3, len(variables))))
        ways = draws.choice([1, 2, 6])
        parts = (Choice(tuple(command([v]) for _ in range(ways))) for v in sides)
        activities.append(Together(tuple(parts)))
    fields = {"drops_negative_rates": draws.random() < 0.2}
    if draws.random() < 0.35:
        for _ in range(draws.randint(1, 3)):
            rule = command(some_variables(), immediate=True, priority=draws.randint(1, 2))
            target = draws.choice([v for v in variables if v.kind == Kind.INT] or variables)
            old = variable(target.name, target.kind)
            top = apply("ge", old, min(target.high, target.low + 2))
            # Most firings end what enabled them, so that few models have a timeless trap.
            updates = dict(rule.updates) | {target.name: convert(constant(target.low), target.kind)}
            guard = apply("and", top, rule.guard)
            activities.append(
                Command(
                    guard, rule.rate, tuple(updates.items()), rule.place, "", True, rule.priority
                )
            )
        if draws.random() < 0.3:
            fields["kept_vanishing"] = random_condition(draws, variables)
        elif draws.random() < 0.4:
            fields["watched"] = (random_condition(draws, variables),)
    elif draws.random() < 0.2:
        activities.append(command(some_variables(), priority=draws.choice([0, 2])))
    if draws.random() < sloppiness * 2:
        fields["invariants"] = ((random_condition(draws, variables), Place("m", next(lines))),)
    if draws.random() < 0.2:
        rows = np.array([[v.low + draws.randrange(2) for v in variables] for _ in range(4)])
        weights = np.arange(1.0, 5.0)
        fields["starts"] = lambda rank, ranks: iter([(rows[rank::ranks], weights[rank::ranks])])
    return Model(Source("", "m", ""), tuple(variables), tuple(activities), None, **fields)
