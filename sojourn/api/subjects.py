"""What a question is asked of: a model or a network, and the expressions over its states."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.engine.job import FINEST_TOLERANCE, Job
from sojourn.statespace.expressions import Expr, Kind, constant, convert
from sojourn.statespace.load import load_file, read_source
from sojourn.statespace.model import Model, Reward
from sojourn.statespace.networks.chain.steps import NoChain
from sojourn.statespace.networks.network import Network, Timing

type Path = str | os.PathLike[str]
type Subject = Model | Network | Path
type Constants = Mapping[str, bool | int | float]

_USUAL_FIT = 1


def load(path: Path, constants: Constants | None = None) -> Model | Network:
    """Read a model, a network or a chain, to ask several questions of it.

    Args:
        path: The file. Its extension, or else its contents, tell its format.
        constants: Values that set or override the file's constants, by name.
    """
    return load_file(path, constants or {})


def loaded(subject: Subject, constants: Constants | None) -> Model | Network:
    if isinstance(subject, str | os.PathLike):
        return load(subject, constants)
    if not isinstance(subject, Model | Network):
        hint = "; sojourn.from_generator takes a matrix" * hasattr(subject, "shape")
        raise InputError(
            f"a model or the path of one is needed, not {type(subject).__name__}{hint}"
        )
    if not constants:
        return subject
    source = subject.source
    return read_source(replace(source, constants={**source.constants, **constants}))


def provenance(subject: Model | Network) -> dict[str, Any]:
    source = subject.source
    digest = hashlib.sha256(source.text.encode(errors="surrogateescape")).hexdigest()
    constants = {name: getattr(v, "item", lambda v=v: v)() for name, v in source.constants.items()}
    return {"model": source.name, "model_sha256": digest, "constants": constants}


def as_network(subject: Model | Network, wanted_by: str) -> Network:
    if not isinstance(subject, Network):
        raise NotApplicable(
            f"{wanted_by} needs a queueing network (.toml, or of JMT), and {subject.source.name} "
            "is none; the engine takes any model: use passage, steady or transient with "
            "`method='auto'`"
        )
    return subject


def as_model(
    job: Job,
    subject: Model | Network,
    expressions: Iterable[tuple[Any, str]] = (),
    timing: Timing | None = None,
    horizon: float | None = None,
    simulated: bool = False,
) -> Model:
    """Return the model. A network's depends on the (text, option) pairs that it must parse.

    One that is `simulated` from its own start may have any number of states.
    """
    if isinstance(subject, Network):
        texts = [pair for pair in expressions if isinstance(pair[0], str)]
        tolerance = job.finer_cut or max(job.tolerance, FINEST_TOLERANCE)
        subject = _of_network(job, subject, timing, tolerance, texts, horizon, simulated)
        if job.finer_cut and subject.neglected_mass > (job.record.neglected_mass or 0) / 10:
            raise LimitError("no finer cut is affordable")
    for warning in () if job.finer_cut else subject.warnings:
        job.progress.warn(warning)
    job.record.neglected_mass = subject.neglected_mass or None
    return subject


def _of_network(
    job: Job,
    network: Network,
    timing: Timing | None,
    tolerance: float,
    texts: list[tuple[str, str]],
    horizon: float | None,
    simulated: bool,
) -> Model:
    from sojourn.engine.reduction.cuts import cut_model
    from sojourn.statespace.networks.fitting import described, fits_for, unfitted_laws, with_fits

    if unfitted_laws(network):  # the questions that can tell what a fit costs have made their own
        fits = job.comm.broadcast(fits_for(network, _USUAL_FIT))
        job.record.fit, network = described(network, fits), with_fits(network, fits)
        job.progress.warn(f"service times were fitted by phases ({job.record.fit})")
    try:
        cut = cut_model(
            job, network, timing, tolerance, texts, horizon, job.network_states, simulated
        )
    except NoChain as error:
        advice = "use `method='simulation'`" if timing else "a timing of it can be simulated"
        message = f"{network.source.name} has no chain that can be solved: {error}; {advice}"
        raise error if job.network_states else LimitError(message) from None
    job.queue_bounds, job.record.refused_share = cut.queue_bounds, cut.refused_share
    job.checkpoint_subfolder = cut.checkpoint_subfolder
    job.record.neglected_is_estimate = cut.is_estimate or None
    return cut.model


def condition(model: Model, text: Any, option: str, default: Expr | None) -> Expr | None:
    """Read a set of states, or fall back on the one in the model's file."""
    if text is None:
        return default and convert(default, Kind.BOOL)
    expr = expression(model, text, option, is_set=True)
    if expr.kind != Kind.BOOL and not model.numbers_are_conditions:
        raise InputError(f"{option}: '{text}' is a number; give a condition, such as '{text}>0'")
    return convert(expr, Kind.BOOL)


def expression(model: Model, text: Any, option: str, is_set: bool = False) -> Expr:
    if not isinstance(text, str):
        from sojourn.statespace.languages.explicit.by_state import array_expression

        return array_expression(model, text, option, is_set)
    if is_set or not (reward := _named_reward(model, text, option)):
        return model.parse(text, option)
    return reward.rate


def measure_at_a_time(job: Job, model: Model, text: Any) -> Expr:
    """Like `expression`, but of a reward only the part of states counts, as in PRISM's I=."""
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
