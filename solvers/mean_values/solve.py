"""Mean values of a queueing network, by the method asked for or the cheapest."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, NoReturn

from sojourn.core.errors import ConvergenceError, NotApplicable
from sojourn.core.progress import Progress
from sojourn.solvers.mean_values.algorithms import Algorithm, check_branching, solve_closed
from sojourn.solvers.mean_values.methods import AUTO, DECOMPOSITION, chosen_method
from sojourn.solvers.mean_values.mixed import open_lengths, slowed_model
from sojourn.solvers.mean_values.model import ClassMeans, ClosedModel, closed_model
from sojourn.solvers.mean_values.open_classes import OpenClasses, check_coverage
from sojourn.solvers.mean_values.probabilities import state_weight
from sojourn.solvers.mean_values.result import BY_STATION, ExactMeans, Means, State, read_state
from sojourn.statespace.networks.coverage import Feature, is_plain, require, require_poisson
from sojourn.statespace.networks.network import Network

__all__ = ["solve_means"]

_ONLY_CLOSED = "exact fractions are for closed networks; use the floats"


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
    check_branching(branching)
    chosen = chosen_method(
        method,
        admission_limit=admission_limit is not None,
        delay=delay is not None,
        branching=branching != "auto",
    )
    if not (network.is_closed or chosen.takes_open_networks):
        raise NotApplicable(f"`method='{chosen.name}'` is for closed networks; use `method='auto'`")
    require_poisson(network, "`means`")
    check_coverage(network)
    if not network.is_closed:
        return _solve_open(network)
    progress = progress or Progress()
    earlier = len(progress.warnings)

    def solve(model: ClosedModel) -> tuple[Algorithm, ClassMeans]:
        with progress.stage("solve"):
            return solve_closed(
                model, chosen, progress, branching=branching, max_seconds=max_seconds
            )

    if network.open_classes:
        if chosen.is_estimate:
            require(network, "decomposition", Feature.GENERAL_SERVICE, Feature.CLASSES)
        return replace(_solve_mixed(network, solve), warnings=progress.warnings[earlier:])
    model = closed_model(network)
    if chosen.is_estimate:
        return _solve_by_decomposition(
            network, model, delay, admission_limit, tolerance, max_seconds, progress
        )
    algorithm, solution = solve(model)
    figures = _figures(network, model, solution, float)
    _check_population(network, figures, algorithm.name)
    return Means(
        algorithm.method.name,
        **figures,
        _find_exact=partial(_exact_means, network, model, solution, max_seconds),
        warnings=progress.warnings[earlier:],
        details={"exact_arithmetic": solution.constant is not None} | algorithm.details,
    )


def _figures(
    network: Network, model: ClosedModel, solution: ClassMeans, number: Callable[[Any], Any]
) -> dict[str, Any]:
    """Complete a solution by Little's law and the utilization law. Empty classes get zeros."""

    def by_class(values: Any) -> dict[str, Any]:
        known = dict(zip(model.classes, values, strict=True))
        return {name: number(known.get(name, 0)) for name in network.population}

    rates = solution.throughput
    figures: dict[str, Any] = {"throughput": by_class(rates)} | {key: {} for key in BY_STATION}
    for centre in model.centres:
        working = [centre.copies * d * x for d, x in zip(centre.demands, rates, strict=True)]
        lengths = solution.queue_length.get(centre.name, working)
        busy = solution.busy_servers.get(centre.name, working) if centre.rate_varies else working
        servers = 1 if centre.servers == math.inf else centre.copies * int(centre.servers)
        rows = lengths, [b / servers for b in busy], map(lambda q, x: q / x, lengths, rates)
        for key, row in zip(BY_STATION, rows, strict=True):
            figures[key][centre.name] = by_class(row)
    return figures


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
        **_figures(network, model, exact, Fraction),
        normalizing_constant=exact.constant,
        probability=partial(_closed_probability, network, model, exact.constant, max_seconds),
    )


def _solve_exactly(model: ClosedModel, max_seconds: float) -> Any:
    return solve_closed(model, AUTO, Progress(), exact=True, max_seconds=max_seconds)[1]


def _closed_probability(
    network: Network, model: ClosedModel, constant: Fraction, max_seconds: float, state: State
) -> Fraction:
    jobs = read_state(state, network, list(network.population))
    return (
        state_weight(model, jobs, lambda rest: _solve_exactly(rest, max_seconds).constant)
        / constant
    )


def _refuse(why: str) -> NoReturn:
    raise NotApplicable(why)


def _solve_by_decomposition(
    network: Network,
    model: ClosedModel,
    delay: str | None,
    admission_limit: int | None,
    tolerance: float,
    max_seconds: float,
    progress: Progress,
) -> Means:
    from sojourn.solvers.mean_values.subnetwork import decompose

    if delay is not None:
        network.index(delay)
    with progress.stage("solve"):
        found, solution, delay = decompose(model, delay, admission_limit, tolerance, max_seconds)
    for warning in found.warnings:
        progress.warn(warning)
    limit = max(found.points)
    waiting = found.probabilities[limit:] @ range(model.jobs + 1 - limit)
    return Means(
        DECOMPOSITION.name,
        **_figures(network, model, solution, float),
        _find_exact=partial(_refuse, "decomposition gives only estimates; use `method='auto'`"),
        is_estimate=True,
        bounds=found.bounds,
        warnings=list(found.warnings),
        details={
            "delay": delay or "think_time",
            "admission_limit": limit,
            "jobs": found.jobs,
            "response_time": found.response_time,
            "waiting_for_admission": float(waiting),
            "points": len(found.points),
            "iterations": found.iterations,
        },
    )


def _solve_open(network: Network) -> Means:
    classes = OpenClasses(network)
    return Means(
        "jackson" if is_plain(network) else "bcmp",
        **classes.figures({}),
        _find_exact=partial(_refuse, _ONLY_CLOSED),
        _find_probability=classes.probability,
        details={"exact_arithmetic": False},
    )


def _solve_mixed(
    network: Network, solve: Callable[[ClosedModel], tuple[Algorithm, ClassMeans]]
) -> Means:
    """The closed classes meet slower stations, and then lengthen the open classes' queues."""
    model, classes = closed_model(network), OpenClasses(network)
    slowed = slowed_model(model, classes.work)
    algorithm, solution = solve(slowed)
    figures = _figures(network, model, solution, float)
    _check_population(network, figures, algorithm.name)
    of_open = classes.figures(open_lengths(model, slowed, solution, classes.work))
    figures["throughput"] |= of_open["throughput"]
    for key in BY_STATION:
        for station, row in figures[key].items():
            row |= of_open[key][station]
    return Means(
        algorithm.method.name,
        **figures,
        _find_exact=partial(_refuse, _ONLY_CLOSED),
        _find_probability=lambda _: _refuse("a mixed network's states need `sojourn steady`"),
        details=algorithm.details | {"exact_arithmetic": False},
    )
