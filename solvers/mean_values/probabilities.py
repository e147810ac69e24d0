"""Exact state probabilities of a closed model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction

from sojourn.solvers.mean_values.model import Centre, ClosedModel


def state_weight(
    model: ClosedModel,
    state: Mapping[str, Mapping[str, int]],
    constant: Callable[[ClosedModel], Fraction],
) -> Fraction:
    """Return G times the probability of some stations' contents.

    That is their factors in the product form, times the constant of the other stations with the
    jobs that are left.
    """
    left = dict(zip(model.classes, model.population, strict=True))
    for jobs in state.values():
        for name, count in jobs.items():
            left[name] = left.get(name, 0) - count
    if min(left.values()) < 0:
        return Fraction(0)
    weight = Fraction(1)
    for centre in model.centres:
        if centre.name in state:
            weight *= _factor(centre, [state[centre.name].get(name, 0) for name in model.classes])
    kept = [r for r, name in enumerate(model.classes) if left[name]]
    rest = ClosedModel(
        tuple(model.classes[r] for r in kept),
        tuple(left[model.classes[r]] for r in kept),
        tuple(model.think_time[r] for r in kept),
        tuple(
            replace(centre, demands=tuple(centre.demands[r] for r in kept))
            for centre in model.centres
            if centre.name not in state
        ),
    )
    for r, think_time in enumerate(rest.think_time):
        if not think_time and not any(centre.demands[r] for centre in rest.centres):
            return Fraction(0)  # the class's other jobs have nowhere to be
    return weight * constant(rest) if kept and weight else weight


def _factor(centre: Centre, jobs: list[int]) -> Fraction:
    """Return n! prod_r (D_r^n_r / n_r!) / (a_1 .. a_n), summed over the ways to share n out."""
    total, speeds = sum(jobs), centre.speeds(sum(jobs))
    if len(speeds) == 1:
        shared = Fraction(math.comb(total + centre.copies - 1, total))
    elif centre.is_delay(total):
        shared = Fraction(centre.copies**total, math.factorial(total))
    else:
        one = [Fraction(1)]
        for n in range(total):
            one.append(one[-1] / speeds[min(n, len(speeds) - 1)])
        ways = one
        for _ in range(centre.copies - 1):
            ways = [
                sum((ways[j] * one[n - j] for j in range(n)), ways[n]) for n in range(total + 1)
            ]
        shared = ways[total]
    for demand, count in zip(centre.demands, jobs, strict=True):
        shared *= demand**count / math.factorial(count)
    return shared * math.factorial(total)
