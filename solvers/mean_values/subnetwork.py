"""A closed network as a delay around a subnetwork, for the decomposition bounds."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from sojourn.core.errors import LimitError, NotApplicable
from sojourn.core.progress import Progress
from sojourn.solvers.mean_values import decomposition
from sojourn.solvers.mean_values.algorithms import Method, curve_seconds
from sojourn.solvers.mean_values.model import Centre, ClosedModel, closed_model, figures_of
from sojourn.solvers.mean_values.mva import population_curves
from sojourn.solvers.mean_values.result import Means, refuse
from sojourn.statespace.networks.coverage import Feature, require
from sojourn.statespace.networks.network import Network


def decompose(
    network: Network,
    delay: str | None,
    admission_limit: int | None,
    tolerance: float,
    max_seconds: float,
    progress: Progress,
) -> Means:
    """Return estimates for the stations, with bounds. The options are those of `solve_means`."""
    if network.open_classes:
        require(network, "decomposition", Feature.GENERAL_SERVICE, Feature.CLASSES)
    model = closed_model(network)
    if delay is not None:
        network.index(delay)
    if len(model.classes) > 1:
        raise NotApplicable("decomposition takes a single class; use `method='auto'`")
    limit = decomposition.checked_limit(model.jobs, admission_limit)
    outside = _delay_station(model, delay)
    inside = tuple(centre for centre in model.centres if centre is not outside)
    if not any(centre.demands[0] for centre in inside):
        raise NotApplicable("decomposition needs a station besides the delay; use `method='mva'`")
    in_station = outside.copies * outside.demands[0] if outside else 0
    think_time = float(model.think_time[0] + in_station)
    inner = ClosedModel(model.classes, (limit,), (Fraction(0),), inside)
    if (seconds := curve_seconds(inner)) > max_seconds:
        raise LimitError(
            f"the subnetwork would need about {seconds:.2g} s, past the limit of "
            f"{max_seconds:g} s; admit fewer jobs, or use `method='auto'`"
        )
    with progress.stage("solve"):
        curves = population_curves(inner)
        found = decomposition.of_curve(curves.throughput, model.jobs, think_time, tolerance)
    for warning in found.warnings:
        progress.warn(warning)
    admitted = np.bincount(np.minimum(np.arange(model.jobs + 1), limit), found.probabilities)[1:]
    solution = curves.reduced(lambda curve: float(admitted @ curve))
    waiting = found.probabilities[limit:] @ range(model.jobs + 1 - limit)
    return Means(
        Method.DECOMPOSITION.value,
        **figures_of(network, model, replace(solution, throughput=[found.throughput]), float),
        _find_exact=partial(refuse, "decomposition gives only estimates; use `method='auto'`"),
        is_estimate=True,
        bounds=found.bounds,
        warnings=list(found.warnings),
        details={
            "delay": outside.name if outside else "think_time",
            "admission_limit": limit,
            "jobs": found.jobs,
            "response_time": found.response_time,
            "waiting_for_admission": float(waiting),
            "points": len(found.points),
            "iterations": found.iterations,
        },
    )


def _delay_station(model: ClosedModel, name: str | None) -> Centre | None:
    delays = [c for c in model.centres if c.servers == math.inf and not c.rate_varies]
    delays = [c for c in delays if c.demands[0] and name in (None, c.name)]
    if name is None and model.think_time[0]:
        return None
    if not delays:
        lack = "has no think_time and no such station" if name is None else f"has none in '{name}'"
        raise NotApplicable(
            f"decomposition needs a delay, with infinite servers of one rate, but the network "
            f"{lack}; use `method='mva'`"
        )
    return max(delays, key=lambda centre: centre.copies * centre.demands[0])
