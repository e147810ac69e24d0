"""The model of an explicit chain. Its source text is a short JSON description.

A state's key holds its number, its variables and its labels, so that all three travel with it.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain, ReadyModel
from sojourn.statespace.expressions import Expr, Kind, apply, variable
from sojourn.statespace.languages.explicit.by_state import state_name
from sojourn.statespace.languages.overrides import given_constants
from sojourn.statespace.languages.syntax.options import Labels, parse_option
from sojourn.statespace.limits import WIDEST_RANGE
from sojourn.statespace.model import Model, Question, Reward, Source, Variable

_MANTISSA_BITS = 53


def ready_model(
    name: str,
    load: Callable[[Model, Comm, Progress], Chain],
    *,
    states: int,
    transitions: int,
    first: int,
    digests: Sequence[str],
    variables: Mapping[str, Kind] = {},
    labels: Sequence[str] = (),
    question: Mapping[str, str] = {},
    state_names: Sequence[str] = (),
    rewards: Sequence[tuple[str, bool]] = (),
    has_several_starts: bool = False,
) -> ReadyModel:
    """Describe a chain whose states are numbered from `first`. `digests` cover all its data.

    `rewards` have a name, and say whether transitions earn them too. `has_several_starts` says
    that several states have the label "init", and no distribution over them is given.
    """
    description = {
        "states": states,
        "first": first,
        "variables": {name: kind.name.lower() for name, kind in variables.items()},
        "labels": list(dict.fromkeys(["init", "deadlock", *labels])),
        "question": dict(question),
        "sha256": list(digests),
    }
    if state_names:  # otherwise the text stays the one whose digest older checkpoints hold
        description["names"] = list(state_names)
    if rewards:
        description["rewards"] = list(rewards)
    source = Source("explicit", name, json.dumps(description), several_starts=has_several_starts)
    model = read_description(source)
    return ReadyModel(
        **vars(model), load=partial(load, model), states=states, transitions=transitions
    )


def read_description(source: Source) -> Model:
    """Build the model that a description stands for, without its chain."""
    given_constants(source, ())
    description = json.loads(source.text)
    first, last = description["first"], description["first"] + description["states"] - 1
    number = "(state)" if "state" in description["variables"] else "state"
    fields = [Variable(number, first, last, first)]
    values = {"state": variable(number)}
    for name, kind in description["variables"].items():
        if kind == "real":
            values[name] = _add_real(fields, name)
        else:
            fields.append(_flag(name) if kind == "bool" else Variable(name, *WIDEST_RANGE, 0))
            values[name] = variable(name, fields[-1].kind)
    rewards: list[Reward] = []
    for at, (name, has_transitions) in enumerate(description.get("rewards", ())):
        rates = [_add_real(fields, field) for field in reward_fields(at)]
        rewards.append(Reward(name, *rates[: 1 + has_transitions]))
    labels = {
        name: partial(variable, label_field(name), Kind.BOOL) for name in description["labels"]
    }
    fields += [_flag(label_field(name)) for name in labels]
    names = tuple(description.get("names", ()))
    named = {
        name: partial(apply, "eq", variable(number), at) for at, name in enumerate(names, first)
    }
    parse = partial(_parse, values, labels | named, named)
    question = {role: parse(text, role) for role, text in description["question"].items()}
    passage = Question(question.get("source"), question.get("target"), question.get("avoid"))
    return Model(
        source,
        tuple(fields),
        (),
        parse,
        initial_condition=labels["init"]() if source.several_starts else None,
        numbers_its_states=True,
        state_names=names,
        shown=((number, variable(number)), *((n, values[n]) for n in description["variables"])),
        passage=passage,
        rewards=tuple(rewards),
    )


def _parse(
    values: Mapping[str, Expr], labels: Labels, named: Labels, text: str, option: str
) -> Expr:
    """A state's name needs no quotes if it stands alone, whatever it looks like."""
    if (name := state_name(text)) in named:
        return named[name]()
    return parse_option(values, labels, text, option)


def label_field(name: str) -> str:
    """Name the Boolean variable that holds a label."""
    return f'"{name}"'


def reward_fields(number: int) -> tuple[str, str]:
    """Name the real variables that hold a reward's rates: that of states, and of transitions."""
    return f"R{{{number + 1}}}.states", f"R{{{number + 1}}}.transitions"


def fields_of(name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Turn a variable's values into the integers that keys hold."""
    if values.dtype.kind == "f":
        fractions, exponents = np.frexp(values)
        mantissas = np.ldexp(fractions, _MANTISSA_BITS).astype(np.int64)
        yield from zip(_parts(name), (mantissas, exponents - 1), strict=True)
    else:
        yield name, values


def _add_real(fields: list[Variable], name: str) -> Expr:
    fields += [Variable(part, *WIDEST_RANGE, 0) for part in _parts(name)]
    mantissa, exponent = map(variable, _parts(name))
    scaled = apply("mul", mantissa, 2.0 ** (1 - _MANTISSA_BITS))
    return apply("mul", scaled, apply("exp2", exponent))


def _parts(name: str) -> tuple[str, str]:
    return f"{name}.mantissa", f"{name}.exponent"


def _flag(name: str) -> Variable:
    return Variable(name, 0, 1, 0, Kind.BOOL)
