"""Reading a question's sets of states and measures, given as texts or arrays, for a model."""

import re
from contextlib import suppress
from typing import Any

from sojourn.core.errors import InputError
from sojourn.engine.job import Job
from sojourn.statespace.expressions import Expr, Kind, constant, convert
from sojourn.statespace.languages.syntax.throughput import throughputs_in
from sojourn.statespace.model import Model, Reward


def condition(model: Model, text: Any, option: str, default: Expr | None) -> Expr | None:
    """Read a set of states, or fall back on the one in the model's file."""
    if text is None:
        return default and convert(default, Kind.BOOL)
    expr = expression(model, text, option, is_set=True)
    for name in throughputs_in(expr):
        raise InputError(f"{option}: throughput({name}) is a measure, not a property of a state")
    if expr.kind != Kind.BOOL and not model.numbers_are_conditions:
        raise InputError(f"{option}: '{text}' is a number; give a condition, such as '{text}>0'")
    return convert(expr, Kind.BOOL)


def expression(model: Model, text: Any, option: str, is_set: bool = False) -> Expr:
    """Read an expression, the name of a reward, or an array with a value for each state."""
    if not isinstance(text, str):
        from sojourn.statespace.languages.explicit.by_state import array_expression

        return array_expression(model, text, option, is_set)
    if is_set or not (reward := _named_reward(model, text, option)):
        return model.parse(text, option)
    return reward.rate


def measure_at_a_time(job: Job, model: Model, text: Any) -> Expr:
    """Read a measure for single times: of a reward only the part of states counts, as in I=t."""
    if not (isinstance(text, str) and (reward := _named_reward(model, text, "`measures`"))):
        return expression(model, text, "`measures`")
    if reward.of_transitions is not constant(0.0):
        job.progress.warn(f"{text} has rewards of transitions, which count at no single time")
    return reward.of_states


def _named_reward(model: Model, text: str, option: str) -> Reward | None:
    """A reward goes by R{"name"} or R{1}; and by its name alone, if that means nothing else."""
    rewards = {str(number): reward for number, reward in enumerate(model.rewards, 1)}
    rewards |= {f'"{reward.name}"': reward for reward in reversed(model.rewards) if reward.name}
    if named := re.fullmatch(r"\s*R\s*\{\s*(.*?)\s*\}\s*", text):
        if named[1] not in rewards:
            known = ", ".join(name for name in rewards if name[0] == '"') or len(rewards) or "none"
            raise InputError(f"{option}: there are no rewards {named[1]}; the model has {known}")
        return rewards[named[1]]
    if reward := rewards.get('"{}"'.format(text.strip().strip('"'))):
        with suppress(InputError):
            model.parse(text, option)
            return None
    return reward
