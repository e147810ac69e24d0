"""From a JANI file of type `ctmc` or `ma` to a `Model`."""

from collections.abc import Callable
from functools import partial

from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.languages.initial import initial_states
from sojourn.statespace.languages.jani.declarations import Declarations, declare_constants
from sojourn.statespace.languages.jani.json_text import JsonDocument
from sojourn.statespace.languages.jani.queries import PropertyReader, rewards
from sojourn.statespace.languages.jani.scope import JaniScope
from sojourn.statespace.languages.jani.system import System
from sojourn.statespace.languages.overrides import given_constants
from sojourn.statespace.languages.syntax.options import built_in_labels, parse_option
from sojourn.statespace.model import Model, Source

_STORM_PREFIX = "label_"


def read_jani(source: Source) -> Model:
    """Read a model and its properties, with `source.constants` setting the file's constants."""
    document = JsonDocument(source.name, source.text)
    root, scope = document.root(), JaniScope()
    if root["jani-version"].raw != 1:
        raise root["jani-version"].error("only version 1 of JANI is read")
    if (kind := root["type"].text) not in ("ctmc", "ma"):
        cause = f"a model of type '{kind[:60]}' is not supported; only 'ctmc' and 'ma' are"
        raise root["type"].error(cause)
    root.only(
        *("jani-version", "name", "type", "features", "actions", "constants"),
        *("variables", "restrict-initial", "functions", "datatypes", "properties", "automata"),
        "system",
    )
    given = given_constants(source, root.named("constants"))
    scope.declare_functions(root)
    declare_constants(root, scope, given)
    declarations = Declarations(root, scope)
    system = System(root, declarations, is_ctmc=kind == "ctmc")

    variables, is_initial = list(declarations.variables.values()), declarations.initial_condition
    where = root.get("restrict-initial") or root
    variables, starts = initial_states(document, where.at, is_initial, variables)
    reader = PropertyReader(system, None if starts else variables)
    properties = tuple(map(reader.property, root.each("properties")))
    for name, declaration in root.named("constants").items():
        if name in given and name not in scope.used and declaration.get("value"):
            declaration.warn(f"nothing reads {name}: its value was probably written in its place")
    return Model(
        source,
        tuple(variables),
        system.activities,
        _parser(system),
        starts,
        initial_condition=is_initial if starts else None,
        rewards=tuple(rewards(system)),
        properties=properties,
        warnings=tuple(document.warnings),
    )


def _parser(system: System) -> Callable[[str, str], Expr]:
    declarations = system.declarations
    values = declarations.scope.known | declarations.leaves
    labels: dict[str, Callable[[], Expr]] = {}
    for leaf, value in declarations.transients.items():
        values[leaf.value] = value
        if leaf.kind == Kind.BOOL:
            labels[leaf.value] = partial(declarations.in_state, leaf)
    for name, label in list(labels.items()):  # Storm renames a label whose name is taken
        labels.setdefault(name.removeprefix(_STORM_PREFIX), label)
    labels |= built_in_labels(declarations.initial_condition, system.activities)
    for automaton in declarations.automata:
        for name, number in automaton.locations.items() if len(automaton.locations) > 1 else ():
            labels.setdefault(f"{automaton.name}.{name}", partial(automaton.is_at, number))
    return partial(parse_option, values, labels)
