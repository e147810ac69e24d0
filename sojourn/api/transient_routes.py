"""From measures over time as they were asked to each kind of method. All collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.api.arguments import recorded
from sojourn.api.by_state import NOTHING_TO_MEASURE, state_columns
from sojourn.api.calls import Call
from sojourn.api.subjects import as_model, as_network, condition, measure_at_a_time
from sojourn.core.errors import InputError, NotApplicable
from sojourn.engine.quantities import Sampling, Transient
from sojourn.methods import Method
from sojourn.results.transient import TransientResult
from sojourn.statespace.expressions import apply
from sojourn.statespace.model import Model


@dataclass(frozen=True)
class TransientRequest:
    """Its measures and its source are still the user's texts or arrays."""

    measures: dict[str, Any]
    times: np.ndarray
    source: Any
    weights: str | None
    method: Method
    sampling: Sampling
    dag: Any
    dimension: int | None
    by_state: bool = False


def on_chain(call: Call, request: TransientRequest) -> TransientResult:
    from sojourn.engine.reduction.projection.answer import measures_in_model

    model, question = _read(call, request)
    method, table = request.method, None
    evolution = method.code("evolution") if method.evolution and not model.is_semi_markov else None
    call.job.method = method.name if evolution else "auto"
    if not (evolution or method.transient):
        raise NotApplicable(
            f"{method.name} needs exponential delays, and this model is semi-Markov; "
            "use `method='euler'`"
        )
    if request.by_state:
        from sojourn.engine.questions.state_vectors import table_over_time

        columns = state_columns(call.subject, model)
        found, table = table_over_time(call.job, model, columns, question, method.name, evolution)
    elif evolution:
        found = measures_in_model(call.job, model, question, evolution)
    else:
        found = method.code("transient")(call.job, model, question)
    curves = question.measures, found.means, found.variances
    error = found.vector_error if found.vector_error < np.inf else None
    result = TransientResult.of(found.method, request.times, *curves, error)
    for measure, errors in zip(result.measures.values(), found.errors, strict=True):
        measure["error_bound"] = float(errors.max())
    result.mean_errors = dict(zip(result.measures, found.errors, strict=True))
    result.error_is_estimate = found.is_estimate
    result.by_state = None if table is None else table._asdict()
    result.details |= found.details
    return result


def by_simulation(call: Call, request: TransientRequest) -> TransientResult:
    from sojourn.engine.questions.simulated import simulated_transient

    model, question = _read(call, request, simulated=request.source is None)
    means, variances, half_widths = simulated_transient(call.job, model, question, request.sampling)
    name = request.method.name
    result = TransientResult.of(name, request.times, question.measures, means, variances, None)
    for measure, half_width in zip(result.measures.values(), half_widths, strict=True):
        measure["half_width"] = half_width
    result.details |= request.sampling._asdict()
    return result


def by_quasi_product_form(call: Call, request: TransientRequest) -> TransientResult:
    from sojourn.solvers.quasi_product_form.transient import qpf_transient
    from sojourn.statespace.networks.conditions import parse_condition

    method = f"`method='{request.method.name}'`"
    network, times = as_network(call.subject, method), request.times
    if request.source is not None:
        raise NotApplicable(f"{method} starts from the initial jobs; use `method='uniformization'`")
    named = {
        name: parse_condition(network.names, (), str(text), "`measures`")
        for name, text in request.measures.items()
    }
    found = qpf_transient(
        network, times, dag=request.dag, dimension=request.dimension, progress=call.job.progress
    )
    curves = {text: found.moments(expr) for text, expr in named.items()}
    curves = curves or {name: (found.means[name], found.variances[name]) for name in network.names}
    means, variances = zip(*curves.values(), strict=True)
    result = TransientResult.of(request.method.name, times, curves, means, variances, None)
    result.marginals = dict(found.marginals)
    result.details |= found.details
    return result


def _read(
    call: Call, request: TransientRequest, simulated: bool = False
) -> tuple[Model, Transient]:
    """Read the texts, and claim the checkpoint for them."""
    texts, last = request.measures, float(request.times.max())
    given = [(request.source, "`source`"), *((text, "`measures`") for text in texts.values())]
    model = as_model(call.job, call.subject, given, horizon=last, simulated=simulated)
    measures = {name: measure_at_a_time(call.job, model, text) for name, text in texts.items()}
    in_file, excluded = model.transient, None
    if not (measures or request.by_state):
        target = condition(model, None, "", in_file.target)
        if target is None:
            raise InputError(NOTHING_TO_MEASURE)
        excluded = in_file.avoid
        measures["target"] = apply("and", target, apply("not", excluded or False))
    source = condition(model, request.source, "`source`", in_file.source)
    call.claim_checkpoint(
        command="transient",
        measures=list(map(recorded, texts.values())),
        source=recorded(request.source),
        weights=request.weights,
        last=last,
        **({"by_state": True} if request.by_state else {}),
    )
    return model, Transient(measures, request.times, source, request.weights, excluded)
