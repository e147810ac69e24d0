"""From PRISM's CTMC language to a `Model`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from sojourn.statespace.expressions import Expr, Kind, apply, combine, constant, convert, variable
from sojourn.statespace.languages.initial import initial_states
from sojourn.statespace.languages.overrides import constant_of_kind, given_constants, no_value
from sojourn.statespace.languages.prism.composition import Behaviour, compose
from sojourn.statespace.languages.prism.scope import RenamedScope, Scope
from sojourn.statespace.languages.prism.syntax import (
    Branch,
    Declaration,
    Module,
    Program,
    RewardItem,
)
from sojourn.statespace.languages.syntax.grammar import FUNCTIONS
from sojourn.statespace.languages.syntax.options import built_in_labels, parse_option
from sojourn.statespace.languages.syntax.tokens import Document, Word, quote, similar
from sojourn.statespace.limits import INT_RANGE, WIDEST_RANGE
from sojourn.statespace.model import (
    Choice,
    Command,
    Model,
    Reward,
    Source,
    Variable,
    at_start,
    total_rate,
)


class _Instance(NamedTuple):
    """A module's text, and the new names under which it is used."""

    name: Word
    text: Module
    renaming: Mapping[str, Word]

    def rename(self, name: Word) -> Word:
        """Return the name that this copy uses in place of the text's."""
        return self.renaming.get(name.text, name)


def read_prism(source: Source) -> Model:
    """Read a CTMC, with `source.constants` filling in or overriding the file's constants."""
    document = Document(source.name, source.text, first_grammar=source.first_grammar)
    program = Program(document)
    instances = _instances(program)
    scope = _file_scope(program, instances, source)
    formulas = {name: d for name, d in scope.definitions.items() if d.kind is None}

    shared = [_variable(program, scope, d, d.name) for d in program.globals]
    variables, modules, shared_names = list(shared), {}, {v.name for v in shared}
    for instance in instances:
        inner = RenamedScope(scope, formulas, instance.renaming) if instance.renaming else scope
        declared = instance.text.variables
        own = [_variable(program, inner, d, instance.rename(d.name)) for d in declared]
        variables += own
        modules[instance.name.text] = _behaviour(instance, inner, scope, own, shared_names)
    behaviour = compose(program, modules)
    activities = tuple(activity for choices in behaviour.values() for activity in choices)
    rewards = tuple(_reward(scope, behaviour, *structure) for structure in program.rewards)

    starts, is_initial = None, None
    if program.initial:
        is_initial = scope.typed(program.initial, Kind.BOOL, "the initial condition")
        variables, starts = initial_states(document, program.initial.at, is_initial, variables)
    is_initial = is_initial if starts else None
    document.check_distinct(label.name for label in program.labels)
    labels: dict[str, Callable[[], Expr]] = {}
    for (name, at), syntax, _ in program.labels:
        if name in ("init", "deadlock"):
            raise document.error(at, f'the label "{name}" is built in')
        assert syntax is not None
        labels[name] = partial(convert, scope.typed(syntax, Kind.BOOL, "a label"), Kind.BOOL)
    labels |= built_in_labels(is_initial or at_start(variables), activities)
    return Model(
        source,
        tuple(variables),
        activities,
        partial(parse_option, scope.values, labels),
        starts,
        initial_condition=is_initial,
        rewards=rewards,
        warnings=tuple(document.warnings),
        grammars_differ=document.grammars_differ,
    )


def _instances(program: Program) -> list[_Instance]:
    program.document.check_distinct(module.name for module in program.modules)
    modules = {module.name.text: module for module in program.modules}
    formulas = {d.name.text for d in program.definitions if d.kind is None}
    return [_instance(program.document, module, modules, formulas) for module in program.modules]


def _instance(
    document: Document, module: Module, modules: Mapping[str, Module], formulas: set[str]
) -> _Instance:
    if module.base is None:
        return _Instance(module.name, module, {})
    name, at = module.base
    base = modules[document.among(module.base, modules, "module")]
    if base.base:
        raise document.error(at, f"'{name}' is itself a copy; rename the module that it copies")
    document.expand(base.size, at, f"copying the module '{name}'")
    document.check_distinct((old for old, _ in module.renaming), "renamed")
    for word in (word for pair in module.renaming for word in pair if word.text in formulas):
        cause = f"the formula '{word.text}' is expanded before renaming; rename the names in it"
        raise document.error(word.at, cause)
    renaming = {old.text: new for old, new in module.renaming}
    for declaration in base.variables:
        if declaration.name.text not in renaming:
            cause = f"this copy of '{name}' must rename its variable '{declaration.name.text}'"
            raise document.error(module.name.at, cause)
    return _Instance(module.name, base, renaming)


def _file_scope(program: Program, instances: Sequence[_Instance], source: Source) -> Scope:
    declared = [(d.name, d.kind) for d in program.globals]
    declared += [(i.rename(d.name), d.kind) for i in instances for d in i.text.variables]
    names = [*(name for name, _ in declared), *(d.name for d in program.definitions)]
    program.document.check_distinct(names)
    values = {name.text: variable(name.text, kind) for name, kind in declared}
    kinds = {d.name.text: d.kind for d in program.definitions if d.kind is not None}
    given = given_constants(source, kinds)
    missing = [d.name for d in program.definitions if d.value is None and d.name.text not in given]
    if missing:
        cause = no_value({name.text: kinds[name.text] for name in missing})
        raise program.document.error(missing[0].at, cause)
    values |= {name: constant_of_kind(name, value, kinds[name]) for name, value in given.items()}
    scope = Scope(program.document, values, {d.name.text: d for d in program.definitions})
    for definition in program.definitions:
        scope.lookup(*definition.name)
    return scope


def _variable(program: Program, scope: Scope, declaration: Declaration, name: Word) -> Variable:
    _, kind, bounds, start = declaration
    error = program.document.error
    low, high = (0, 1) if kind == Kind.BOOL else INT_RANGE
    if bounds:
        low, high = (scope.integer(bound, kind, f"a bound of '{name.text}'") for bound in bounds)
        if low > high:
            raise error(bounds[0].at, f"the range {low}..{high} of '{name.text}' is empty")
        if low < WIDEST_RANGE[0] or high > WIDEST_RANGE[1]:
            raise error(bounds[0].at, f"the range of '{name.text}' must lie within -2^62..2^62-1")
    initial = low if bounds else 0
    if start:
        if program.initial:
            raise error(start.at, "a model with 'init ... endinit' gives no other initial values")
        initial = scope.integer(start, kind, f"the initial value of '{name.text}'")
        if not low <= initial <= high:
            cause = f"the initial state has {name.text}={initial}, outside the range {low}..{high}"
            raise error(start.at, f"{cause} of '{name.text}'")
    return Variable(name.text, low, high, initial, kind, bool(bounds) or kind == Kind.BOOL)


def _behaviour(
    instance: _Instance, scope: Scope, outer: Scope, own: Sequence[Variable], shared: set[str]
) -> Behaviour:
    document, own_names = scope.document, {v.name for v in own}

    def updates(branch: Branch) -> tuple[tuple[str, Expr], ...]:
        values: dict[str, Expr] = {}
        for written, syntax in branch.assignments:
            name = instance.rename(written).text
            kind = outer.lookup(*instance.rename(written)).kind
            if name not in own_names and name not in shared:
                cause = f"the module '{instance.name.text}' cannot update '{name}'"
                raise document.error(written.at, f"{cause}: only its own and global variables")
            if name in values:
                raise document.error(written.at, f"'{name}' is updated twice at once")
            values[name] = scope.typed(syntax, kind, f"the new value of '{name}'")
        return tuple(values.items())

    actions = {rule.action.text for rule in instance.text.rules}
    for old, new in instance.renaming.items():
        if old not in actions and old not in outer.values and old not in FUNCTIONS:
            document.warn(new.at, f"there is no '{old}' to rename{similar(old, actions)}")

    behaviour: Behaviour = {}
    for rule in instance.text.rules:
        action, place = instance.rename(rule.action).text, document.place(rule.action.at)
        guard = scope.typed(rule.guard, Kind.BOOL, "a guard")
        for branch in rule.branches:
            rate = scope.typed(branch.rate, Kind.REAL, "a rate") if branch.rate else constant(1.0)
            command = Command(guard, rate, updates(branch), place, action)
            behaviour.setdefault(action, []).append(command)
    return behaviour


def _reward(scope: Scope, behaviour: Behaviour, name: Word, items: list[RewardItem]) -> Reward:
    of_states, of_transitions, rates = [], [], {}
    for action, guard, value in items:
        is_earned = scope.typed(guard, Kind.BOOL, "a reward's guard")
        amount = scope.typed(value, Kind.REAL, "a reward")
        if action is None:
            of_states.append(apply("if", is_earned, amount, 0.0))
            continue
        if action.text not in rates:
            if action.text and action.text not in behaviour:
                cause = f"there is no action {quote(action.text)}{similar(action.text, behaviour)}"
                scope.document.warn(action.at, f"this reward is never earned: {cause}")
            rates[action.text] = total_rate(Choice(tuple(behaviour.get(action.text, ()))))
        is_earned = apply("and", is_earned, apply("gt", rates[action.text], 0))
        of_transitions.append(apply("if", is_earned, apply("mul", rates[action.text], amount), 0.0))
    return Reward(name.text, combine("add", of_states, 0.0), combine("add", of_transitions, 0.0))
