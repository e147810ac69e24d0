"""The time along overtake-free paths, as sums of polynomials times exponentials.

Harrison and Knottenbelt, "Quantiles of Sojourn Times", propositions 4 to 7. The terms of
proposition 6 cancel by hundreds of digits, so they are summed in ball arithmetic, at a precision
that is raised until the result is certain.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_poly, ctx

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.distribution import Distribution

_GUARD_BITS = 96
"""The bits that must be left after all cancellation."""
_MOST_BITS = 1 << 32
"""The bits that all coefficients together may take."""
_NUDGE_BITS = 100
"""Identical stages are moved apart by 2^-100 of their rate."""
_SAME_RATE = 4e-16
"""Rates that differ by less than this share count as equal."""

Polynomials = dict[float, list[arb]]
"""For each rate, the coefficients of the polynomial in t that multiplies exp(-rate t)."""


@dataclass(frozen=True)
class Term:
    """The transform [z^n] H(z) prod_j rate_j / (s + rate_j - z flow_j): proposition 5.

    `stages` are (rate, flow) pairs; one of flow 0 is an exponential delay. `rest` has the
    logarithms of H's coefficients up to z^n, which weigh the jobs that are off the path.
    """

    stages: tuple[tuple[float, float], ...]
    rest: np.ndarray

    @classmethod
    def of_delays(cls, probability: float, *rates: float) -> Term:
        """Return the term of exponential delays in series, which has this probability."""
        return cls(tuple((rate, 0.0) for rate in rates), np.log([probability], dtype=np.longdouble))


def path_distribution(
    terms: Sequence[Term], mass: float = 1.0, rounding: float = 0.0
) -> Distribution:
    """Invert a sum of terms, whose value at s = 0 must be `mass`.

    `rounding` is what the errors in their parameters can do to the CDF.
    """
    terms = _merge_rates(terms)
    bits = 2 * _GUARD_BITS
    while True:
        with ctx.workprec(bits):
            density = _density(terms)
            survival = {rate: _integrated(rate, p) for rate, p in density.items()}
            # The integral of the absolute values, which bounds all that can cancel.
            sizes = (_integrated(r, [abs(c) for c in p])[0] for r, p in density.items())
            size, total = sum(sizes, arb(0)), sum((p[0] for p in survival.values()), arb(0))
            lost = max(_log2(size.upper()), _log2(total.rad()) + bits, 0) - min(math.log2(mass), 0)
        if bits >= lost + _GUARD_BITS:
            break
        bits = int(lost) + 2 * _GUARD_BITS
        if bits * sum(map(len, density.values())) > _MOST_BITS:
            raise LimitError(
                f"the closed form needs numbers of {bits:,} bits at this population, which is too "
                "costly; try fewer jobs, or `method='simulation'`"
            )
    drift = abs(float(total) / mass - 1)
    if not drift < 1e-8:
        raise ConvergenceError(f"the closed form's total probability is off by {drift:.1e}")
    with ctx.workprec(bits):
        norm = (mass / total).mid()  # a ball's radius would not cancel with the terms
        parts = [(r, arb_poly(density[r]) * norm, arb_poly(survival[r]) * norm) for r in density]

    @functools.lru_cache(maxsize=4096)  # pdf, cdf and sf each ask for the same grid
    def at(time: float) -> tuple[float, float, float]:
        with ctx.workprec(bits):
            t, pdf, later = arb(time), arb(0), arb(0)
            for rate, of_density, of_survival in parts:
                decay = (-t * rate).exp()
                pdf, later = pdf + of_density(t) * decay, later + of_survival(t) * decay
            return (
                _nonnegative(pdf * mean) / mean,
                _nonnegative(mass - later),
                _nonnegative(later + 1 - mass),
            )

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pdf, cdf, later = np.reshape([at(time) for time in times.tolist()], (-1, 3)).T
        return pdf, cdf, later

    def moment(order: int) -> float:
        """Corollary 1 for any rates: the integral of t^(i + k) exp(-rate t) is a factorial."""
        with ctx.workprec(bits + 64 * order):
            raised = (_integrated(r, [arb(0)] * order + p)[0] for r, p in density.items())
            return float(sum(raised, arb(0)) / total)

    mean = moment(1)
    jobs = max(len(term.rest) + len(term.stages) for term in terms)
    largest = max(float(np.abs(term.rest[term.rest > -np.inf]).max()) for term in terms)
    rounding += 2e-15 * jobs + float(np.finfo(np.longdouble).eps) * math.sqrt(jobs) * largest
    return Distribution(
        "exact",
        curves,
        error_bound=drift + rounding,
        scale=mean,
        arrival_probability=mass,
        find_moments=lambda count: [
            moment(order) if mass == 1 else math.inf for order in range(1, count + 1)
        ],
        details={"precision_bits": bits},
    )


def _merge_rates(terms: Sequence[Term]) -> list[Term]:
    """Make rates that differ only by rounding equal."""
    merged, last = {}, 0.0
    for rate in sorted({rate for term in terms for rate, _ in term.stages}):
        last = merged[rate] = last if rate - last <= _SAME_RATE * rate else rate
    return [Term(tuple((merged[r], flow) for r, flow in t.stages), t.rest) for t in terms]


def _density(terms: Sequence[Term]) -> Polynomials:
    """Return the density of a sum of terms, as the sum of their residues."""
    density: Polynomials = {}
    for term in terms:
        rates = [rate for rate, _ in term.stages]
        scale = math.prod(map(arb, rates))
        rest = [scale * _exp(log) for log in term.rest]
        if len(set(rates)) == 1:
            residues = [_erlang_mixture([arb(flow) for _, flow in term.stages], rest)]
        else:
            # Moving the flows of identical stages apart, by far less than a double can show,
            # makes all poles simple.
            nudge = arb(2) ** -_NUDGE_BITS
            flows = [
                flow + nudge * rate * term.stages[:at].count((rate, flow))
                for at, (rate, flow) in enumerate(term.stages)
            ]
            residues = [_residue(rates, flows, pole, rest) for pole in range(len(rates))]
        for rate, residue in zip(rates, residues, strict=False):
            density[rate] = (arb_poly(density.get(rate, [])) + arb_poly(residue)).coeffs()
    return {rate: polynomial for rate, polynomial in density.items() if polynomial}


def _erlang_mixture(flows: list[arb], rest: list[arb]) -> list[arb]:
    """Proposition 7: with equal rates, c jobs on a path of m stages give t^(c + m - 1)."""
    on_path = [arb(1)] + [arb(0)] * (len(rest) - 1)
    for flow in flows:
        on_path = _divided(on_path, arb(1), flow)
    coefficients, factorial = [arb(0)] * (len(flows) - 1), arb.fac_ui(len(flows) - 1)
    for jobs, (inside, outside) in enumerate(zip(on_path, reversed(rest), strict=True)):
        coefficients.append(inside * outside / factorial)
        factorial *= jobs + len(flows)
    return coefficients


def _residue(rates: list[float], flows: list[arb], pole: int, rest: list[arb]) -> list[arb]:
    """Proposition 6: the residue at s = z flow - rate, as a polynomial in t.

    Each other stage divides H by (its rate - rate) - z (its flow - flow). Where the rates are
    equal, that only shifts the series, which is how partly equal rates are covered.
    """
    series = rest + [arb(0)] * (rates.count(rates[pole]) - 1)
    for stage, (rate, flow) in enumerate(zip(rates, flows, strict=True)):
        if rate != rates[pole]:
            series = _divided(series, arb(rate) - rates[pole], flow - flows[pole])
        elif stage != pole:
            series = _divided(series, flows[pole] - flow, arb(0))
    coefficients, power = [], arb(1)
    for degree, value in enumerate(reversed(series), 1):
        coefficients.append(value * power)
        power *= flows[pole] / degree
    return coefficients


def _divided(series: list[arb], constant: arb, slope: arb) -> list[arb]:
    """Divide a power series by constant - slope z: one step of Buzen's algorithm."""
    quotient, last = [], arb(0)
    for value in series:
        last = (value + slope * last) / constant
        quotient.append(last)
    return quotient


def _integrated(rate: float, polynomial: list[arb]) -> list[arb]:
    """Return P such that P(t) exp(-rate t) is the integral of p(x) exp(-rate x) from t on."""
    integral, last = [], arb(0)
    for degree in range(len(polynomial), 0, -1):
        last = (polynomial[degree - 1] + degree * last) / rate
        integral.append(last)
    return integral[::-1]


def _exp(log: np.longdouble) -> arb:
    """Return a weight as an exact number. Its error is harmless, as no weight is negative."""
    if log == -np.inf:
        return arb(0)
    with ctx.workprec(128):
        return (arb(float(log)) + float(log - float(log))).exp().mid()


def _log2(value: arb) -> float:
    """Return the bits of a size. An unbounded one asks for twice the present precision."""
    if not value.is_finite():
        return 2.0 * ctx.prec
    return float(value.log()) / math.log(2) if value > 0 else -math.inf


def _nonnegative(value: arb) -> float:
    """Return a value that cannot be negative, and 0 if that is all that is known of it."""
    if not value.rad() < 1e-18 * max(float(value), 1.0):
        raise ConvergenceError("the closed form lost its precision; use `method='uniformization'`")
    return float(value) if value > 0 else 0.0
