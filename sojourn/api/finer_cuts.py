"""Asking an open network again, with its unbounded queues cut further out.

The first cut neglects about the tolerance, which leaves a small answer no digits. How small an
answer is shows only once it has been found.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sojourn.api.calls import Call
from sojourn.api.passage_routes import PassageRequest
from sojourn.core.errors import ConvergenceError, InputError, LimitError
from sojourn.distributions import poisson
from sojourn.engine.job import DEFAULT_TOLERANCE, Job
from sojourn.results.passage import PassageResult
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.networks.network import Network

_DIGITS = 1e-6
"""The share of an answer that may be neglected, at the default tolerance."""
_NOTHING = 1e-30
"""An answer of 0 is believed once no more than this is neglected."""
_ROUNDS = 8
_QUICK_STATES = 20_000


class Answer(NamedTuple):
    """A number of a result, as the neglected mass that would leave it no digit."""

    name: str
    share: float
    time: float = math.inf
    """How long the network has run from its initial state, if that is all that matters."""


def with_fine_cuts[R](
    call: Call, ask: Callable[[Call], R], answers: Callable[[Job, Any, R], Iterator[Answer]]
) -> R:
    """Return what `ask` gives once the cuts are fine enough for it, or else warn. Collective."""
    job, network, result = call.job, call.subject, ask(call)
    for rounds in range(1, _ROUNDS + 1):
        if not (isinstance(network, Network) and (neglected := job.record.neglected_mass)):
            break
        digits = _DIGITS * max(job.tolerance / DEFAULT_TOLERANCE, 1)
        spoilt = [a for a in answers(job, network, result) if _is_spoilt(job, network, a, digits)]
        worst = job.comm.broadcast(min(spoilt, key=lambda answer: answer.share, default=None))
        if worst is None:
            break
        goal = min((a.share * digits or _NOTHING for a in spoilt), default=_NOTHING) / 10
        if rounds > 1:  # the answer recedes, as the mean of a fast-growing measure does
            goal = min(goal, neglected**1.5)
        exponent = job.comm.broadcast(math.floor(math.log10(max(goal, 1e-300))))
        finer = _ask_again(call, ask, exponent) if rounds < _ROUNDS else None
        if finer is None:
            job.progress.warn(
                f"the unbounded queues are cut where they neglect a mass of {neglected:.1e}, which "
                f"may spoil the digits of {worst.name}; no finer cut could be used"
            )
            break
        result = finer
    return result


def _is_spoilt(job: Job, network: Network, answer: Answer, digits: float) -> bool:
    risk = job.record.neglected_mass or 0.0
    if answer.time < math.inf and (job.record.states or 0) > _QUICK_STATES:
        # Early values are small, but then too few jobs have arrived to meet a cut.
        room = min(job.queue_bounds[s.name] for s in network.stations if s.capacity is None)
        room -= sum(station.initial for station in network.stations)
        risk = min(risk, poisson.tail_bound(_arrivals(network) * answer.time, room + 1))
    return risk > (answer.share * digits or _NOTHING)


def _ask_again[R](call: Call, ask: Callable[[Call], R], exponent: int) -> R | None:
    """Each cut has a checkpoint of its own, inside that of the first."""
    job, folder = call.job, call.checkpoint_folder
    record, job.finer_cut = replace(job.record), 10.0**exponent
    if folder is not None:
        call.cleanup.close()
        call = replace(call, checkpoint_folder=os.path.join(folder, f"cut-1e{exponent}"))
    # The question has been answered once, so an InputError is a measure that overflows further out.
    with suppress(LimitError, ConvergenceError, InputError):
        return ask(call)
    job.record = record
    return None


def _arrivals(network: Network) -> float:
    return sum(station.arrivals for station in network.stations)


def passage_answers(
    request: PassageRequest, network: Network, result: PassageResult
) -> Iterator[Answer]:
    """Yield what was asked for. A grid that the engine chose has no small values that matter."""
    if not request.method.on_chain:
        return
    # A timing's neglected mass covers its whole length. Other passages risk a loss at each arrival.
    pace = _arrivals(network) if request.timing is None else 0.0
    from_start = request.timing is None and request.source is None
    limit = result.arrival_probability
    if limit is not None:
        yield Answer("the arrival probability", limit)
    if request.wanted.times is not None:
        curves = result.to_arrays()
        for time, cdf, survival in zip(curves["t"], curves["cdf"], curves["sf"], strict=True):
            if time > 0:
                share = min(cdf, survival) / (1 + pace * time)
                yield Answer(f"the curve at t = {time:g}", share, time if from_start else math.inf)
    for level in request.wanted.quantiles:
        if 0 < level < 1 and (time := result.quantiles[level]) < math.inf:
            yield Answer(f"the {level:.15g} quantile", min(level, 1 - level) / (1 + pace * time))
    if result.moments and result.moments[0] < math.inf:
        yield Answer("the mean", 1 / (1 + pace * result.moments[0]))


def measure_answers(
    texts: Mapping[str, Any],
    job: Job,
    network: Network,
    result: Any,
    from_start: bool = False,
) -> Iterator[Answer]:
    """Yield the means of a steady or a transient result, relative to their measures at the cut."""
    from sojourn.statespace.networks.conditions import parse_condition

    times = getattr(result, "times", [math.inf])
    for (name, text), found in zip(texts.items(), result.measures.values(), strict=True):
        size = _size_at_cut(parse_condition(network.names, (), text, ""), job.queue_bounds)
        means, variances = np.atleast_1d(found["mean"], found["variance"])
        for time, mean, variance in zip(times, means / size, variances / size / size, strict=True):
            if time > 0 or not from_start:
                # Terms may cancel in the mean, but E|f| >= E[f^2] / max|f|.
                share = max(abs(mean), variance + mean**2 if variance < math.inf else 0.0)
                yield Answer(f"'{name}'", share, time if from_start else math.inf)


def _size_at_cut(measure: Expr, bounds: Mapping[str, int]) -> float:
    """Return the largest size of a measure where one queue or all are just past their bounds."""
    if measure.kind == Kind.BOOL:
        return 1.0
    past = np.array(list(bounds.values())) + 1
    corners = np.vstack([np.diag(past), np.diag(past) + 1, past])
    sizes = [0.0]
    for corner in corners:
        with suppress(Fault):
            sizes.append(abs(float(evaluate(measure, dict(zip(bounds, corner, strict=True))))))
    return max(filter(math.isfinite, sizes)) or 1.0
