"""From a `PetriNet` to a `Model`: a variable for each counter, a command for each transition."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from sojourn.statespace.expressions import (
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
    ZERO,
    ArcKind,
    NetPlace,
    NetTransition,
    PetriNet,
    total,
)
from sojourn.statespace.languages.syntax.c_operators import fault
from sojourn.statespace.languages.syntax.options import (
    built_in_labels,
    in_plain_syntax,
    parse_option,
)
from sojourn.statespace.languages.syntax.tokens import quote
from sojourn.statespace.layout import compact_layout
from sojourn.statespace.model import Command, Model, StateMeasure, Variable, at_start

_WARNINGS_SHOWN = 5


def lower_net(net: PetriNet) -> Model:
    """Return the net's model. Places that invariants imply are left out if that shortens keys."""
    _check(net)
    initial = {counter: n for place in net.places.values() for counter, n in place.initial.items()}
    owners = {counter: place for place in net.places.values() for counter in place.initial}
    invariants = place_invariants([*initial], [*net.transitions.values()])
    bounds = token_bounds(invariants, initial)
    for counter, place in owners.items():
        if place.capacity is not None:
            bounds[counter] = min(place.capacity, bounds.get(counter, MOST_TOKENS))
    variables = tuple(
        Variable(counter, 0, bounds.get(counter, MOST_TOKENS), tokens, declared=counter in bounds)
        for counter, tokens in initial.items()
    )
    commands = [_command(transition, owners, bounds) for transition in net.transitions.values()]
    model = _model(net, variables, commands, {})
    words = compact_layout(model).words
    if words > 1:
        smaller = _model(net, variables, commands, implied_counters(invariants, initial))
        if smaller.variables and compact_layout(smaller).words < words:
            return smaller
    return model


def _check(net: PetriNet) -> None:
    if not net.places or not net.transitions:
        raise net.element.error(f"the net has no {'transition' if net.places else 'place'}")
    uses = Counter(name for place in net.places.values() for name in {place.name, *place.initial})
    for place in net.places.values():
        if any(uses[counter] > 1 for counter in place.initial):
            raise place.where.error(
                f"{quote(place.name)} shares a name with another place's colour"
            )
        if place.capacity is not None and sum(place.initial.values()) > place.capacity:
            raise place.where.error(f"{quote(place.name)} starts with more than its capacity")


def _model(
    net: PetriNet,
    variables: Sequence[Variable],
    commands: Sequence[Command],
    implied: Mapping[Expr, Expr],
) -> Model:
    """Build the model whose states leave out the `implied` counters."""

    kept = {v.name: v for v in variables if variable(v.name) not in implied}
    if implied:
        trimmed = (
            replace(c, updates=tuple(u for u in c.updates if u[0] in kept)) for c in commands
        )
        commands = [command.substituted(implied) for command in trimmed]
    places = {place.name: place.marking for place in net.places.values()}
    markings = places | {v.name: variable(v.name) for v in variables}
    values = {name: substitute(value, implied) for name, value in (net.names | markings).items()}
    labels = built_in_labels(at_start(kept.values()), tuple(commands))
    return Model(
        net.source,
        tuple(kept.values()),
        tuple(commands),
        lambda text, option: parse_option(values, labels, in_plain_syntax(text, values), option),
        measures=tuple(StateMeasure(name, values[name]) for name in places),
        warnings=_warnings(net),
    )


def _warnings(net: PetriNet) -> tuple[str, ...]:
    warnings = net.warnings + [
        f"{transition.where}: {quote(transition.name)} has the weight 0, and so never fires"
        for transition in net.transitions.values()
        if transition.is_immediate and transition.rate is constant(0.0)
    ]
    more = len(warnings) - _WARNINGS_SHOWN
    return (*warnings[:_WARNINGS_SHOWN], *[f"{net.source.name}: {more} more warnings"] * (more > 0))


def _command(
    transition: NetTransition, owners: Mapping[str, NetPlace], bounds: Mapping[str, int]
) -> Command:
    taken, given = (_multiplicities(transition, kind) for kind in (ArcKind.INPUT, ArcKind.OUTPUT))
    after = {
        counter: _after(counter, taken.get(counter, ZERO), given.get(counter, ZERO))
        for counter in taken | given
        if taken.get(counter) is not given.get(counter)
    }
    # Constant arcs are tested first, so that they shield the expressions of the others from faults.
    needs = sorted(taken.items(), key=lambda need: not need[1].is_constant)
    enough = [apply("ge", variable(counter), tokens) for counter, tokens in needs]
    fixed = sum(tokens.is_constant for tokens in taken.values())
    filled = {owners[counter].name: owners[counter] for counter in given if counter in after}
    room = (
        apply("le", total(after.get(c, variable(c)) for c in place.initial), place.capacity)
        for place in filled.values()
        if place.capacity is not None
    )
    uninhibited = (
        apply("or", apply("eq", size, 0), apply("lt", variable(counter), size))
        for kind, counter, size in transition.arcs
        if kind == ArcKind.INHIBITOR
    )
    tests = [*enough[:fixed], *uninhibited, transition.guard, *enough[fixed:], *room]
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
        if arc.kind == kind and arc.multiplicity is not ZERO:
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
