"""Mean values of a queueing network, by the method asked for or the cheapest."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

from sojourn.core.errors import ConvergenceError, InputError, NotApplicable, suggestion
from sojourn.core.progress import Progress
from sojourn.solvers.mean_values.algorithms import Method, solve_closed
from sojourn.solvers.mean_values.mixed import open_lengths, slowed_model
from sojourn.solvers.mean_values.model import ClassMeans, ClosedModel, closed_model, figures_of
from sojourn.solvers.mean_values.open_classes import OpenClasses, check_coverage
from sojourn.solvers.mean_values.probabilities import state_weight
from sojourn.solvers.mean_values.result import (
    BY_STATION,
    ExactMeans,
    Means,
    State,
    read_state,
    refuse,
)
from sojourn.statespace.networks.coverage import is_exponential, require_poisson
from sojourn.statespace.networks.network import Network
from sojourn.statespace.networks.traffic import most_jobs

__all__ = ["solve_means"]

_ONLY_CLOSED = "exact fractions are for closed networks; use the floats"
_OWNERS = {
    "admission_limit": Method.DECOMPOSITION,
    "delay": Method.DECOMPOSITION,
    "branching": Method.MOM,
}
"""The keywords that belong to one method alone. Giving one selects it."""


def solve_means(
    network: Network,
    method: str = "auto",
    *,
    branching: int | str = "auto",
    admission_limit: int | None = None,
    delay: str | None = None,
    tolerance: float = 1e-3,
    max_seconds: float = 600.0,
    progress: Progress | None = None,
) -> Means:
    """Find throughputs, queue lengths, utilizations and residence times at equilibrium.

    `branching` is the Method of Moments' B: 0 for the original, 1, or "all" for the multi-branched
    form. `admission_limit`, `delay` (a station) and `tolerance` are for decomposition. With "auto",
    `branching`, `admission_limit` and `delay` each select their method. A run that is estimated to
    take longer than `max_seconds` is refused at once.
    """
    if branching not in ("auto", "all") and (type(branching) is not int or branching < 0):
        raise InputError(
            f"branching must be 'auto', 'all' or a whole number from 0, not {branching!r}"
        )
    chosen = _chosen_method(
        method,
        admission_limit=admission_limit is not None,
        delay=delay is not None,
        branching=branching != "auto",
    )
    if not (network.is_closed or chosen in (Method.AUTO, Method.MVA)):
        raise NotApplicable(f"`method='{chosen}'` is for closed networks; use `method='auto'`")
    require_poisson(network, "`means`")
    network = _without_idle_capacities(network)
    check_coverage(network)
    if not network.is_closed:
        return _solve_open(network)
    progress = progress or Progress()
    if chosen is Method.DECOMPOSITION:
        from sojourn.solvers.mean_values.subnetwork import decompose

        return decompose(network, delay, admission_limit, tolerance, max_seconds, progress)
    return _solve_closed_or_mixed(network, chosen, branching, max_seconds, progress)


def _chosen_method(name: str, **is_given: bool) -> Method:
    """Return the method that is named, or that the options given select."""
    if name not in list(Method):
        hint = suggestion(str(name), Method) or f"; use {', '.join(Method)}"
        raise InputError(f"unknown method '{name}'{hint}")
    method = Method(name)
    for option, owner in _OWNERS.items():
        if is_given[option]:
            if method not in (Method.AUTO, owner):
                raise InputError(f"`{option}` is for `method='{owner}'`, not `method='{method}'`")
            method = owner
    return method


def _without_idle_capacities(network: Network) -> Network:
    """Drop each capacity that has room for all the jobs that can come to its station."""
    stations = []
    for station in network.stations:
        unbounded = replace(station, capacity=None)
        is_idle = station.capacity and most_jobs(network, unbounded) <= station.capacity
        stations.append(unbounded if is_idle else station)
    return replace(network, stations=tuple(stations))


def _solve_closed_or_mixed(
    network: Network, method: Method, branching: int | str, max_seconds: float, progress: Progress
) -> Means:
    """Solve the closed classes. Open ones slow their stations, and meet longer queues in turn."""
    model, earlier = closed_model(network), len(progress.warnings)
    others = OpenClasses(network) if network.open_classes else None
    slowed = slowed_model(model, others.work) if others else model
    with progress.stage("solve"):
        algorithm, solution = solve_closed(
            slowed, method, progress, branching=branching, max_seconds=max_seconds
        )
    fields = figures_of(network, model, solution, float)
    _check_population(network, fields, algorithm.name)
    if others:
        of_open = others.figures(open_lengths(model, slowed, solution, others.work))
        fields["throughput"] |= of_open["throughput"]
        for key in BY_STATION:
            for station, row in fields[key].items():
                row |= of_open[key][station]
        fields["_find_exact"] = partial(refuse, _ONLY_CLOSED)
        fields["_find_probability"] = partial(
            refuse, "a mixed network's states need `sojourn steady`"
        )
    else:
        fields["_find_exact"] = partial(_exact_means, network, model, solution, max_seconds)
    is_exact = solution.constant is not None and not others
    return Means(
        algorithm.method.value,
        **fields,
        warnings=progress.warnings[earlier:],
        details={"exact_arithmetic": is_exact} | algorithm.details,
    )


def _check_population(network: Network, figures: dict[str, Any], solver: str) -> None:
    for name, jobs in network.population.items():
        found = figures["throughput"][name] * network.think_time.get(name, 0)
        found += math.fsum(row[name] for row in figures["queue_length"].values())
        if not math.isclose(found, jobs, rel_tol=1e-8):
            raise ConvergenceError(
                f"rounding overcame {solver}: it accounts for {found:.12g} of {jobs} jobs; "
                "try another `method`"
            )


def _exact_means(
    network: Network, model: ClosedModel, solution: ClassMeans, max_seconds: float
) -> ExactMeans:
    exact: Any = _solve_exactly(model, max_seconds) if solution.constant is None else solution
    return ExactMeans(
        **figures_of(network, model, exact, Fraction),
        normalizing_constant=exact.constant,
        probability=partial(_closed_probability, network, model, exact.constant, max_seconds),
    )


def _solve_exactly(model: ClosedModel, max_seconds: float) -> Any:
    return solve_closed(model, Method.AUTO, Progress(), exact=True, max_seconds=max_seconds)[1]


def _closed_probability(
    network: Network, model: ClosedModel, constant: Fraction, max_seconds: float, state: State
) -> Fraction:
    jobs = read_state(state, network, list(network.population))
    weight = state_weight(model, jobs, lambda rest: _solve_exactly(rest, max_seconds).constant)
    return weight / constant


def _solve_open(network: Network) -> Means:
    classes = OpenClasses(network)
    return Means(
        "jackson" if is_exponential(network) else "bcmp",
        **classes.figures({}),
        _find_exact=partial(refuse, _ONLY_CLOSED),
        _find_probability=classes.probability,
        details={"exact_arithmetic": False},
    )
