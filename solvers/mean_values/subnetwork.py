"""A closed network as a delay around a subnetwork, for the decomposition bounds."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from sojourn.core.errors import LimitError, NotApplicable
from sojourn.solvers.mean_values.algorithms import curve_seconds
from sojourn.solvers.mean_values.decomposition import (
    Decomposition,
    checked_limit,
    decomposition_bounds,
    first_convexity,
    full_decomposition,
)
from sojourn.solvers.mean_values.model import Centre, ClassMeans, ClosedModel
from sojourn.solvers.mean_values.mva import population_curves


def decompose(
    model: ClosedModel,
    delay: str | None,
    admission_limit: int | None,
    tolerance: float,
    max_seconds: float,
) -> tuple[Decomposition, ClassMeans, str | None]:
    """Return the bounds, estimates for the stations, and the station taken as the delay, if any."""
    if len(model.classes) > 1:
        raise NotApplicable("decomposition takes a single class; use `method='auto'`")
    limit = checked_limit(model.jobs, admission_limit)
    outside = _delay_station(model, delay)
    inside = tuple(centre for centre in model.centres if centre is not outside)
    if not any(centre.demands[0] for centre in inside):
        raise NotApplicable("decomposition needs a station besides the delay; use `method='mva'`")
    think_time = float(
        model.think_time[0] + (outside.copies * outside.demands[0] if outside else 0)
    )
    inner = ClosedModel(model.classes, (limit,), (Fraction(0),), inside)
    if (seconds := curve_seconds(inner)) > max_seconds:
        raise LimitError(
            f"the subnetwork would need about {seconds:.2g} s, past the limit of "
            f"{max_seconds:g} s; admit fewer jobs, or use `method='auto'`"
        )
    curves = population_curves(inner)
    # MVA gives all levels on its way to the last, so concavity is checked at every one.
    if convex_at := first_convexity(dict(enumerate(curves.throughput.tolist(), 1))):
        found = full_decomposition(curves.throughput, model.jobs, think_time, convex_at)
    else:
        found = decomposition_bounds(
            lambda jobs: curves.throughput[jobs - 1],
            model.jobs,
            think_time,
            admission_limit=limit,
            tolerance=tolerance,
        )
    admitted = np.bincount(np.minimum(np.arange(model.jobs + 1), limit), found.probabilities)[1:]
    solution = curves.reduced(lambda curve: float(admitted @ curve))
    return (
        found,
        replace(solution, throughput=[found.throughput]),
        outside.name if outside else None,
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
