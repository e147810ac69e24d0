"""Markov's and Chebyshev's bounds on a distribution, from its moments.

The `cdf` of a result lies below the true one, so its quantiles lie above the true ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.distributions.distribution import Distribution
from sojourn.solvers.bayesian_expansion.equilibrium import exact_mean
from sojourn.statespace.networks.birth_death import OpenQueue
from sojourn.statespace.networks.coverage import has_product_form, require_exponential
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.product_form import behind_buffers, flows
from sojourn.statespace.networks.stability import stable_traffic
from sojourn.statespace.networks.traffic import timed_classes

__all__ = ["Moments", "chebyshev_bound", "markov_bound", "network_moments"]


class Moments(NamedTuple):
    """Raw moments from the first, in the order of the bounds' arguments."""

    values: list[float]
    warnings: list[str]
    exact: int
    """How many of the values the warnings do not concern."""


def markov_bound(
    moments: Sequence[float], warnings: Sequence[str] = (), exact: int = 0
) -> Distribution:
    """Return the bound F(t) >= 1 - mean / t.

    `moments` are raw moments from the first, of which this needs one. `warnings` say why the
    moments are only approximate, if they are, and `exact` how many of them, from the first, are
    exact all the same.
    """
    (mean,) = _checked(moments, 1)
    given = Moments(list(map(float, moments)), list(warnings), exact)
    return _power_law("markov", given, shift=0.0, width=mean, power=1)


def chebyshev_bound(
    moments: Sequence[float], warnings: Sequence[str] = (), exact: int = 0
) -> Distribution:
    """Return the bound F(t) >= 1 - variance / (t - mean)^2, for t above the mean.

    `moments` are raw moments from the first, of which this needs two. `warnings` say why the
    moments are only approximate, if they are, and `exact` how many of them, from the first, are
    exact all the same.
    """
    mean, second = _checked(moments, 2)
    if second < mean * mean * (1 - 1e-6):
        raise InputError(
            f"the second moment {second:g} is below the square of the mean {mean:g}; give raw "
            "moments, not the variance"
        )
    deviation = math.inf if math.isinf(second) else math.sqrt(max(second - mean * mean, 0.0))
    given = Moments(list(map(float, moments)), list(warnings), exact)
    return _power_law("chebyshev", given, shift=mean, width=deviation, power=2)


def network_moments(network: Network, timing: Timing, count: int) -> Moments:
    """Return the first `count` moments of a network's time, without building its chain.

    The mean is exact. Higher moments come from a closed form if there is one, and otherwise from
    Bayesian expansion, scaled to the exact mean.
    """
    from sojourn.solvers.closed_forms.networks import exact_passage

    if count < 1:
        raise InputError(f"ask for at least one moment, not {count}")
    require_exponential(network, timing, "Little's law")
    timed_classes(network, timing)
    mean = _mean_by_littles_law(network, timing)
    if mean is not None and count == 1:
        return Moments([mean], [], 1)
    try:
        exact = exact_passage(network, timing)
        return Moments([exact.moment(order) for order in range(1, count + 1)], [], count)
    except NotApplicable, LimitError:
        if mean is None or not network.is_closed:
            raise NotApplicable(
                f"no formula gives {'the mean' if mean is None else 'the variance'} of this "
                f"{timing.kind} time; use `method='uniformization'` or `method='simulation'`"
            ) from None

    from sojourn.solvers.bayesian_expansion.passage import be_passage

    estimate = be_passage(network, timing)
    scale = mean / estimate.mean()
    higher = [estimate.moment(order) * scale**order for order in range(2, count + 1)]
    return Moments([mean, *higher], ["the variance is an estimate by Bayesian expansion"], 1)


def _mean_by_littles_law(network: Network, timing: Timing) -> float | None:
    at = network.index(timing.station)
    station = network.stations[at]
    if network.is_closed:
        return exact_mean(network, timing) if has_product_form(network) else None
    stable_traffic(network)
    if timing.kind == "cycle" or behind_buffers(network)[at]:
        return None
    flow = float(flows(network)[at])
    return (1.0 if timing.kind == "interdeparture" else OpenQueue(station, flow).length) / flow


def _checked(moments: Sequence[float], count: int) -> list[float]:
    if len(moments) < count:
        raise InputError(f"this bound needs {count} raw moments, but got {len(moments)}")
    if not all(moment >= 0 for moment in moments[:count]):
        raise InputError(f"the moments of a time cannot be {list(moments[:count])}")
    return [float(moment) for moment in moments[:count]]


def _power_law(method: str, given: Moments, shift: float, width: float, power: int) -> Distribution:
    """Return the bound whose survival function is (width / (t - shift))^power, where below 1."""

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pdf, survival = np.zeros(len(times)), np.ones(len(times))
        beyond = times - shift > width
        survival[beyond] = (width / (times[beyond] - shift)) ** power
        pdf[beyond] = power * survival[beyond] / (times[beyond] - shift)
        return pdf, 1 - survival, survival

    is_bound = not given.warnings or given.exact >= power
    consequence = "" if is_bound else ", so this curve is an estimate and not a bound"
    warnings = [caveat + consequence for caveat in given.warnings]
    if math.isinf(width):
        warnings.append("a moment is infinite, so the bound says nothing")
    return Distribution(
        method,
        curves,
        error_bound=None,
        arrival_probability=0.0 if math.isinf(width) else 1.0,
        moments=given.values,
        find_quantile=lambda p, _: shift + width / (1 - p) ** (1 / power) if p < 1 else math.inf,
        is_bound=is_bound,
        warnings=warnings,
    )
