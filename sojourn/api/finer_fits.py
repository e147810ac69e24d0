"""Asking a network again, with ever finer phase-type fits of its service times.

What the last fit costs is estimated from how far the answer moved since the one before.
"""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sojourn.api.calls import Call
from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.grids import COVERED
from sojourn.statespace.networks.fitting import (
    FINEST_ORDER,
    described,
    fits_for,
    remaining_share,
    unfitted_laws,
    with_fits,
)
from sojourn.statespace.networks.network import Network

GOAL = 1e-3
_TAIL_GOAL = 0.05
"""Relative, of the share beyond a quantile."""
_TOLERANCE, _MOST_STATES = 1e-5, 1_500_000
NEIGHBOURS = np.array([0.94, 0.97, 0.985, 1.015, 1.03, 1.06])
"""At a jump of the true curve all fits agree, so they are compared on both sides of each time."""


class Cost(NamedTuple):
    errors: Any
    severity: float
    """1 is the goal."""


def needs_fit(subject: Any) -> bool:
    return isinstance(subject, Network) and bool(unfitted_laws(subject))


def with_fine_fits[R](
    call: Call, ask: Callable[[Call], R], change: Callable[[R, R], Cost]
) -> tuple[R, Cost]:
    """Answer with the first fit that meets the goal, or the last affordable one. Collective."""
    job, network, folder = call.job, call.subject, call.checkpoint_folder
    assert isinstance(network, Network)
    tolerance, most_states = job.tolerance, job.network_states
    answers: list[R] = []
    cost, record = Cost(None, math.inf), job.record
    try:
        job.tolerance = max(tolerance, _TOLERANCE)
        for order in range(FINEST_ORDER + 1):
            if most_states is not None or order > 1:
                job.network_states = job.max_states or _MOST_STATES
            call.cleanup.close()
            with job.progress.stage("fit"):  # unlike nodes might round to different fits
                fits = job.comm.broadcast(fits_for(network, order))
            job.record = replace(record, fit=described(network, fits))
            own_folder = folder and os.path.join(folder, f"fit-{order}")
            try:
                answers.append(
                    ask(
                        replace(
                            call, subject=with_fits(network, fits), checkpoint_folder=own_folder
                        )
                    )
                )
            except LimitError, ConvergenceError:
                if order < 2:
                    raise
                break
            record = job.record
            if order:
                found = change(*answers[-2:]), remaining_share(network, order)
                moved, share = job.comm.broadcast(found)
                cost = Cost(share * moved.errors, share * moved.severity)
                if cost.severity <= 1:
                    break
            del answers[:-1]
    finally:
        job.tolerance, job.network_states, job.record = tolerance, most_states, record
    return answers[-1], cost


def change_of_curve(
    times: np.ndarray | None, levels: list[float], coarse: Distribution, fine: Distribution
) -> Cost:
    """Its errors are that of the CDF, then the relative ones of the moments."""
    if times is None:
        times = np.linspace(0, fine.covering_time(COVERED), 400)
    quantiles = np.array([fine.ppf(level) for level in levels])
    quantiles = quantiles[(quantiles > 0) & (quantiles < math.inf)]
    times, horizon = np.append(times, quantiles), min(coarse.horizon, fine.horizon)
    times = np.minimum(np.append(np.outer(NEIGHBOURS, times), times), horizon)
    (_, cdf, survival), gaps = fine.curves(times), np.abs(fine.cdf(times) - coarse.cdf(times))
    tails = (gaps / np.maximum(np.minimum(cdf, survival), 1e-300))[len(times) - len(quantiles) :]
    pairs = zip(coarse.moments, fine.moments, strict=False)
    of_moments = [abs(old / new - 1) if 0 < new < math.inf else 0.0 for old, new in pairs]
    severity = max(gaps.max() / GOAL, tails.max(initial=0.0) / _TAIL_GOAL)
    return Cost(np.array([gaps.max(), *of_moments]), severity)


def with_fitted_measures(call: Call, ask: Callable[[Call], Any]) -> Any:
    """Answer about measures, and add the cost of any fit to their errors. Collective."""
    if not needs_fit(call.subject):
        return ask(call)

    def change(coarse: Any, fine: Any) -> Cost:
        pairs = list(zip(coarse.measures.values(), fine.measures.values(), strict=True))
        gaps = np.array([np.max(np.abs(old["mean"] - new["mean"])) for old, new in pairs])
        sizes = np.array([np.max(np.sqrt(new["variance"] + new["mean"] ** 2)) for _, new in pairs])
        return Cost(gaps, float((gaps / np.maximum(sizes, 1e-300)).max() / GOAL))

    result, cost = with_fine_fits(call, ask, change)
    for measure, error in zip(result.measures.values(), cost.errors.tolist(), strict=True):
        measure["error_bound"] += error
    result.error_is_estimate, call.job.record.fit_error = True, float(cost.errors.max())
    call.job.progress.warn(fit_warning(call.job.record.fit, f"{cost.errors.max():.1e} in a mean"))
    return result


def fit_warning(fits: str | None, cost: str) -> str:
    return f"service times were fitted by phases ({fits}), which costs an estimated {cost}"
