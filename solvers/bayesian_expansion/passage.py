"""Passage times by Bayesian expansion.

Casale, "Approximating Passage Time Distributions in Queueing Models by Bayesian Expansion".
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sojourn.core.progress import Progress
from sojourn.distributions.distribution import Distribution
from sojourn.solvers.bayesian_expansion.equilibrium import (
    Equilibrium,
    exact_mean,
    require_closed_product_form,
)
from sojourn.solvers.bayesian_expansion.expansion import Expansion
from sojourn.solvers.bayesian_expansion.stepping import Stepping, integrate
from sojourn.solvers.bayesian_expansion.tree import (
    WEIGHTINGS,
    cheapest_tree,
    edge_costs,
    tree_text,
    users_tree,
)
from sojourn.statespace.networks.coverage import require_exponential
from sojourn.statespace.networks.network import Network, Timing

__all__ = ["be_passage"]

_SUSPECT_MEAN_ERROR = 0.1
"""A larger relative error of the mean draws a warning."""


def be_passage(
    network: Network,
    timing: Timing,
    *,
    tree: str | Mapping[str, str] = "chow-liu",
    balance: bool = True,
    step: float | None = None,
    euler: bool = False,
    average: bool = False,
    stars_only: bool = True,
    step_tolerance: float = 1e-4,
    max_work: float = 1e10,
    progress: Progress | None = None,
) -> Distribution:
    """Approximate a cycle, response or inter-departure time of a closed network.

    `tree` is a weighting (chow-liu, entropy, child-entropy), edges such as "a>b,a>c", or a table
    from child to parent. Without `stars_only`, a response or inter-departure time may use any tree
    that gives the rates it needs. `balance` makes the processes agree on throughputs and on the
    population; without it, the rates are those of eq. 14 as printed. With a `step`, the
    subgenerators are held that long and followed by uniformization, or by eq. 16 if `euler`.
    `average` takes the mean over all processes in place of the timed station's. `max_work` limits
    states times multiplications.
    """
    check_question(network, timing, tree)
    stepping = Stepping(step, euler, average, step_tolerance, max_work)
    progress = progress or Progress()
    with progress.stage("tree"):
        parents = _choose_tree(network, timing, tree, stars_only)
        chosen = tree_text(network, parents)
        mean = exact_mean(network, timing)
    if len(parents) == 1:  # a process needs two stations, so add one that no job visits
        idle = replace(network.stations[0], name="")
        network, parents = replace(network, stations=(*network.stations, idle)), [0, 0]
    with progress.stage("expansion"):
        others = Equilibrium(network, network.jobs - 1)
        longest = others.longest_queues(step_tolerance / 10) + (timing.kind == "interdeparture")
        while True:
            expansion = Expansion(network, timing, parents, longest, balanced=bool(balance))
            start = expansion.start(others)
            curve, occupancy, products = integrate(expansion, start, mean, stepping, progress)
            at_limit = expansion.at_limit(occupancy, 10 * step_tolerance)
            if not at_limit.any():
                break
            longest = np.minimum(longest * (1 + at_limit), expansion.structure.jobs)
    moments = curve.moments(2)
    mean_error = moments[0] / mean - 1
    warnings = []
    arrival_probability = 1.0 if curve.last_hazard else float(curve(curve.times[-1:])[1][0])
    if not curve.last_hazard:
        warnings.append(
            f"without balancing, the processes drift apart and the CDF stops at "
            f"{arrival_probability:.6g}; the true one reaches 1"
        )
    elif abs(mean_error) > _SUSPECT_MEAN_ERROR:
        warnings.append(
            f"Bayesian expansion gives a mean of {moments[0]:.4g}, but the exact mean is "
            f"{mean:.4g}; its quantiles may be as far out, so try another `tree` or `method`"
        )
    return Distribution(
        "be",
        curve,
        error_bound=None,
        scale=mean,
        arrival_probability=arrival_probability,
        moments=moments,
        find_moments=curve.moments,
        details={
            "tree": chosen,
            "states": expansion.states,
            "steps": len(curve.times) - 1,
            "multiplications": products,
            "exact_mean": mean,
            "mean_error": mean_error if math.isfinite(mean_error) else None,
        },
        warnings=warnings,
    )


def check_question(
    network: Network, timing: Timing, tree: str | Mapping[str, str] = "chow-liu"
) -> None:
    """Refuse what Bayesian expansion does not cover, and a faulty tree."""
    require_exponential(network, timing, "Bayesian expansion")
    require_closed_product_form(network)
    network.index(timing.station)
    if not (isinstance(tree, str) and tree in WEIGHTINGS):
        users_tree(network, tree)


def _choose_tree(
    network: Network, timing: Timing, tree: str | Mapping[str, str], stars_only: bool
) -> list[int]:
    if not (isinstance(tree, str) and tree in WEIGHTINGS):
        return users_tree(network, tree)
    costs = edge_costs(Equilibrium(network, network.jobs), tree)
    if stars_only or timing.kind == "cycle" or len(costs) <= 3:
        return cheapest_tree(costs)
    needed = network.routing_matrix() > 0
    needed[network.index(timing.station)] = True
    return cheapest_tree(costs, needed)
