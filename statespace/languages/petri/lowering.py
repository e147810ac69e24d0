"""From a `PetriNet` to a `Model`: a variable for each counter, a command for each transition."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from sojourn.statespace.expressions import (
    FALSE,
    TRUE,
    Expr,
    Kind,
    apply,
    combine,
    constant,
    substitute,
    variable,
)
from sojourn.statespace.languages.petri.invariants import (
    implied_counters,
    place_invariants,
    token_bounds,
)
from sojourn.statespace.languages.petri.net import (
    MOST_TOKENS,
    ONE,
    ArcKind,
    NetPlace,
    NetTransition,
    PetriNet,
    total,
)
from sojourn.statespace.languages.syntax.c_operators import fault
from sojourn.statespace.languages.syntax.options import in_plain_syntax, parse_option
from sojourn.statespace.languages.syntax.tokens import quote
from sojourn.statespace.layout import compact_layout
from sojourn.statespace.model import (
    Choice,
    Command,
    Model,
    Source,
    StateMeasure,
    Variable,
    can_fire,
)

_ZERO = constant(0)
_WARNINGS_SHOWN = 5


def lower_net(source: Source, net: PetriNet) -> Model:
    _check(net)
    initial = {counter: n for place in net.places for counter, n in place.initial.items()}
    owners = {counter: place for place in net.places for counter in place.initial}
    invariants = place_invariants([*initial], net.transitions)
    bounds = token_bounds(invariants, initial)
    for counter, place in owners.items():
        if place.capacity is not None:
            bounds[counter] = min(place.capacity, bounds.get(counter, MOST_TOKENS))
    variables = tuple(
        Variable(counter, 0, bounds.get(counter, MOST_TOKENS), tokens, declared=counter in bounds)
        for counter, tokens in initial.items()
    )
    commands = [_command(transition, owners, bounds) for transition in net.transitions]
    model = _model(source, net, variables, commands, {})
    words = compact_layout(model).words
    if words > 1:
        smaller = _model(source, net, variables, commands, implied_counters(invariants, initial))
        if smaller.variables and compact_layout(smaller).words < words:
            return smaller
    return model


def _check(net: PetriNet) -> None:
    if not net.places or not net.transitions:
        raise net.where.error(f"the net has no {'transition' if net.places else 'place'}")
    uses = Counter(name for place in net.places for name in {place.name, *place.initial})
    for place in net.places:
        if any(uses[counter] > 1 for counter in place.initial):
            raise place.where.error(
                f"{quote(place.name)} shares a name with another place's colour"
            )
        if place.capacity is not None and sum(place.initial.values()) > place.capacity:
            raise place.where.error(f"{quote(place.name)} starts with more than its capacity")


def _model(
    source: Source,
    net: PetriNet,
    variables: Sequence[Variable],
    commands: Sequence[Command],
    implied: Mapping[Expr, Expr],
) -> Model:
    """Build the model whose states leave out the `implied` counters."""

    def stated(expr: Expr) -> Expr:
        return substitute(expr, implied) if implied else expr

    kept = {v.name: v for v in variables if variable(v.name) not in implied}
    activities = tuple(
        replace(
            command,
            guard=stated(command.guard),
            rate=stated(command.rate),
            updates=tuple((name, stated(new)) for name, new in command.updates if name in kept),
        )
        for command in commands
    )
    markings = {place.name: place.marking for place in net.places}
    markings |= {v.name: variable(v.name) for v in variables}
    values = {"true": TRUE, "false": FALSE} | net.names | markings
    values = {name: stated(value) for name, value in values.items()}
    at_start = [apply("eq", variable(name), v.initial) for name, v in kept.items()]
    labels: dict[str, Callable[[], Expr]] = {
        "init": partial(combine, "and", at_start, True),
        "deadlock": lambda: apply("not", can_fire(Choice(activities))),
    }
    return Model(
        source,
        tuple(kept.values()),
        activities,
        lambda text, option: parse_option(values, labels, in_plain_syntax(text, values), option),
        measures=tuple(StateMeasure(place.name, values[place.name]) for place in net.places),
        warnings=_warnings(net),
    )


def _warnings(net: PetriNet) -> tuple[str, ...]:
    warnings = net.warnings + [
        f"{transition.where}: {quote(transition.name)} has the weight 0, and so never fires"
        for transition in net.transitions
        if transition.is_immediate and transition.rate is constant(0.0)
    ]
    more = len(warnings) - _WARNINGS_SHOWN
    return (*warnings[:_WARNINGS_SHOWN], *[f"{net.where.file}: {more} more warnings"] * (more > 0))


def _command(
    transition: NetTransition, owners: Mapping[str, NetPlace], bounds: Mapping[str, int]
) -> Command:
    taken, given = (_multiplicities(transition, kind) for kind in (ArcKind.INPUT, ArcKind.OUTPUT))
    after = {
        counter: _after(counter, taken.get(counter, _ZERO), given.get(counter, _ZERO))
        for counter in taken | given
        if taken.get(counter) is not given.get(counter)
    }
    # Plain arcs are tested first, so that they shield the expressions of the others from faults.
    needs = sorted(taken.items(), key=lambda need: not need[1].is_constant)
    enough = [apply("ge", variable(counter), tokens) for counter, tokens in needs]
    plain = sum(tokens.is_constant for tokens in taken.values())
    filled = {owners[counter].name: owners[counter] for counter in given if counter in after}
    room = (
        apply("le", total(after.get(c, variable(c)) for c in place.initial), place.capacity)
        for place in filled.values()
        if place.capacity is not None
    )
    tests = [*enough[:plain], *_uninhibited(transition), transition.guard, *enough[plain:], *room]
    guard, updates = combine("and", tests, True), tuple(after.items())
    command = Command(guard, transition.rate, updates, transition.where, transition.name)
    if transition.is_immediate:
        return replace(command, immediate=True, priority=transition.priority)
    busy = _busy_servers(transition.servers, taken, bounds)
    return command if busy is ONE else replace(command, rate=apply("mul", transition.rate, busy))


def _multiplicities(transition: NetTransition, kind: ArcKind) -> dict[str, Expr]:
    """Add up parallel arcs."""
    parallel = defaultdict(list)
    for arc in transition.arcs:
        if arc.kind == kind and arc.multiplicity is not _ZERO:
            parallel[arc.counter].append(arc.multiplicity)
    return {counter: total(parts) for counter, parts in parallel.items()}


def _after(counter: str, taken: Expr, given: Expr) -> Expr:
    """Return a counter's tokens after a firing."""
    if taken.is_constant and given.is_constant:
        change = given.value - taken.value
        return apply("add" if change > 0 else "sub", variable(counter), abs(change))
    tokens = apply("add", apply("sub", variable(counter), taken), given)
    is_negative = apply("lt", apply("min", taken, given), 0)
    return apply("if", is_negative, fault("an arc's multiplicity is negative", Kind.INT), tokens)


def _uninhibited(transition: NetTransition) -> Iterator[Expr]:
    for arc in transition.arcs:
        if arc.kind == ArcKind.INHIBITOR:
            is_absent = apply("eq", arc.multiplicity, 0)
            yield apply("or", is_absent, apply("lt", variable(arc.counter), arc.multiplicity))


def _busy_servers(
    servers: Expr | None, taken: Mapping[str, Expr], bounds: Mapping[str, int]
) -> Expr:
    """Return the lesser of the servers and the enabling degree, in a marking that enables.

    If nothing limits either, there is one server.
    """
    if servers is ONE:
        return ONE
    limits = [] if servers is None else [servers]
    for counter, size in taken.items():
        if size.is_constant and bounds.get(counter, MOST_TOKENS) < 2 * size.value:
            limits = [ONE, *([] if servers is None else [servers])]
            break
        degree = variable(counter) if size is ONE else apply("quotient", variable(counter), size)
        limits.append(apply("if", apply("gt", size, 0), degree, MOST_TOKENS))
    busy = combine("min", limits, 1)
    if servers is None and not any(size.is_constant for size in taken.values()):
        return apply("if", apply("eq", busy, MOST_TOKENS), 1, busy)
    return busy
