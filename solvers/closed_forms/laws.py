"""The service laws of a network, as transforms and as parts of a sum."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions import skewed
from sojourn.distributions.distribution import Curves
from sojourn.solvers.closed_forms.panels import step_and_ramp
from sojourn.solvers.closed_forms.parts import Part, Sum
from sojourn.solvers.closed_forms.samples import discrete_transforms
from sojourn.solvers.closed_forms.service import Service
from sojourn.statespace.networks import service as laws
from sojourn.statespace.networks.service import ServiceLaw

_MOST_PHASES = 64
_REGULAR = 0.2
"""The standard deviation over the mean, below which a law counts as periodic."""

Pair = tuple[np.ndarray, np.ndarray]


def own_service(law: ServiceLaw) -> Sum:
    return Sum.of(part_of(law), lambda count: [law.moment(k) for k in range(1, count + 1)])


def atoms_of(law: ServiceLaw) -> Pair | None:
    """Return the values and masses of a discrete law."""
    if isinstance(law, laws.Deterministic):
        return np.array([law.time]), np.ones(1)
    if isinstance(law, laws.Samples):
        values, counts = np.unique(law.times, return_counts=True)
        return values, counts / len(law.times)
    return None


@functools.lru_cache(maxsize=64)
def service_of(law: ServiceLaw) -> Service:
    """Its transforms hold to the left of 0 too, and are NaN where they do not converge."""
    if atoms := atoms_of(law):
        least = float(atoms[0][0])
        return Service(least, law.moment, discrete_transforms(atoms[0] - least, atoms[1]))
    match law:
        case laws.Gamma(shape, rate):
            return Service(0.0, law.moment, partial(_gamma, shape, rate))
        case laws.Uniform(low, high):
            return Service(low, law.moment, partial(_uniform, high - low))
        case laws.Weibull(shape, scale):
            unit = partial(skewed.weibull_transform, shape)
        case laws.Lognormal(mu, sigma):
            unit, scale = partial(skewed.lognormal_transform, sigma), math.exp(mu)
        case _:
            return Service(0.0, law.moment, _phase_type(law.phases))

    def excess(s: np.ndarray) -> Pair:
        value, complement = unit(s * scale)
        return value, complement / s

    return Service(0.0, law.moment, excess)


@functools.lru_cache(maxsize=64)
def part_of(law: ServiceLaw) -> Part:
    if atoms := atoms_of(law):
        return discrete_part(*atoms)
    service, cv = service_of(law), math.sqrt(law.squared_cv)
    return Part(
        lambda s: service.excess(s)[0],
        service.least,
        _curves_of(law),
        rate=1 / law.mean if law.is_exponential else 0.0,
        widths=(law.mean * max(cv, 1e-8) / (1 + cv**3),),
        gap=law.mean if cv < _REGULAR else math.inf,
    )


def discrete_part(values: np.ndarray, masses: np.ndarray) -> Part:
    transforms, gaps = discrete_transforms(values - values[0], masses), np.diff(values, prepend=0)
    gap = float(gaps.min(where=gaps > 0, initial=math.inf))
    return Part(
        lambda s: transforms(s)[0],
        float(values[0]),
        atoms=(values, masses),
        gap=gap,
        corners=len(values),
    )


def residual_part(law: ServiceLaw) -> Part:
    """Return what is left of a service at a random moment. Its density is P(X > t) / mean."""
    service, own, mean = service_of(law), part_of(law), law.mean
    part = Part(
        lambda s: service.transforms(s)[1] / mean, widths=(mean,), gap=own.gap, corners=own.corners
    )
    if own.atoms is None:
        return part
    knots, heights = np.append(0.0, own.atoms[0]), own.atoms[1][::-1].cumsum()[::-1] / mean
    areas = heights * np.diff(knots)
    below, above = np.append(0.0, areas.cumsum()), np.append(areas[::-1].cumsum()[::-1], 0.0)
    heights = np.append(heights, 0.0)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        density = heights[np.searchsorted(knots[1:], times, "right")]
        return density, np.interp(times, knots, below), np.interp(times, knots, above)

    return replace(part, curves=curves)


def _gamma(shape: float, rate: float, s: np.ndarray) -> Pair:
    from scipy.special import log1p

    exponent = np.where(s.real > -rate, -shape * log1p(s / rate), np.nan)
    return np.exp(exponent), -np.expm1(exponent) / s


def _uniform(width: float, s: np.ndarray) -> Pair:
    step, ramp = step_and_ramp(s, width)
    return step / width, ramp


def _phase_type(phases: laws.Phases) -> Callable[[np.ndarray], Pair]:
    if (count := len(phases.exits)) > _MOST_PHASES:
        raise LimitError(f"the closed forms take a phase-type law of at most {_MOST_PHASES} phases")
    generator, ends = phases.generator(), np.column_stack([phases.exits, np.ones(count)])
    pole = np.linalg.eigvals(generator).real.max()

    def excess(s: np.ndarray) -> Pair:
        found, inside = np.full((len(s), 2), complex(np.nan)), np.flatnonzero(s.real > 0.999 * pole)
        for at in np.array_split(inside, len(inside) * count**2 // (1 << 20) + 1):
            systems = s[at, None, None] * np.eye(count) - generator
            found[at] = phases.initial @ np.linalg.solve(systems, ends[None])
        return found[:, 0], found[:, 1]

    return excess


def _curves_of(law: ServiceLaw) -> Curves | None:
    from scipy.special import gammainc, gammaln, ndtr, xlogy

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            match law:
                case laws.Gamma(shape, rate):
                    x = rate * times
                    pdf = rate * np.exp(xlogy(shape - 1, x) - x - gammaln(shape))
                    cdf = gammainc(shape, x)
                case laws.Uniform(low, high):
                    pdf = ((times >= low) & (times < high)) / (high - low)
                    cdf = np.clip((times - low) / (high - low), 0, 1)
                case laws.Weibull(shape, scale):
                    x = times / scale
                    pdf = shape / scale * np.exp(xlogy(shape - 1, x) - x**shape)
                    cdf = -np.expm1(-(x**shape))
                case laws.Lognormal(mu, sigma):
                    z = (np.log(times) - mu) / sigma
                    pdf = np.exp(-z * z / 2) / (times * sigma * math.sqrt(2 * math.pi))
                    cdf = ndtr(z)
        return np.where(np.isnan(pdf), 0.0, pdf), cdf, law.sf(times)

    return None if isinstance(law, laws.PhaseType) else curves
