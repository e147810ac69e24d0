"""Passage times from their Laplace transform (Harrison and Knottenbelt, section 6)."""

import itertools
import math
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.simd import LANES
from sojourn.distributions.distribution import Distribution, beyond_doubles, std_of_moments
from sojourn.distributions.euler import amplification
from sojourn.distributions.grids import COVERED
from sojourn.distributions.inversion import FAR_SCALES, Inversion, KnownParts, attainable
from sojourn.distributions.tails import TailTransforms
from sojourn.engine.job import Job
from sojourn.engine.laplace.oscillations import CycleOscillations
from sojourn.engine.laplace.points import EARLY, LATE, ORDINARY, TransformValues
from sojourn.engine.laplace.relative import RelativeSolver
from sojourn.engine.laplace.solver import TransformSolver
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.operators.storage import arc_operator
from sojourn.engine.operators.transforms.chain import TimedChain
from sojourn.engine.operators.transforms.labels import shifted_labels
from sojourn.engine.operators.transforms.paths import passage_atoms
from sojourn.engine.operators.transforms.placement import choose_group_size, placed_system
from sojourn.engine.quantities import Wanted
from sojourn.statespace.delays.laws import DelayLaws

_SPARE_WORK = 5e6
"""States and arcs, times s-points, that the small values at one end of a curve may take."""
_MOST_SPARE_POINTS = 4096
"""The limit on those s-points, however small the chain."""
_EXTENDED_STATES = 40
"""The most states for which a tail is found in more than double precision."""
_RARE_ARRIVAL = 1e-4
"""A chance of arriving below this has its transform solved to a relative tolerance."""
_RARE_LOSS = 1e-3
"""A chance of never arriving below this is found without subtraction."""
_NEAR_BATCHES = 4
"""The batches of consecutive powers of 2 that are tried for the typical time."""
_LAST_EXPONENT = sys.float_info.max_exp - 1


def laplace_passage(job: Job, chain: AbsorbingChain, series: str, wanted: Wanted) -> Distribution:
    """Solve for the wanted times and quantiles, or without times for the whole curve. Collective.

    `series` is "euler", "laguerre" or "auto". On one rank, the result solves for more s-points
    when it is asked about other times. On several it never communicates, and ends at its horizon.
    """
    method, tolerance = "euler" if series == "auto" else series, attainable(job.tolerance)
    times, timed = wanted.times, timed_chain(chain)
    group_size = choose_group_size(timed.moves, wanted.group_size)
    with ExitStack() as stack:
        with job.progress.stage("order"):
            points, known = _prepare(stack, job, chain, timed, group_size)
            oscillations = CycleOscillations(points)
        last = 0.0 if times is None else float(times.max(initial=0.0)) - known.shift
        is_typical = 0 < last < FAR_SCALES * float(chain.lifetime or math.inf)
        scale = last if is_typical and not wanted.quantiles else _typical_time(points, known)
        most_points, tails = points.most_in_band, _tails(chain, oscillations, known)
        spare = 0 if times is None else min(_SPARE_WORK // points.system.size, _MOST_SPARE_POINTS)
        spare *= spare >= 256  # what one series takes
        inversion = Inversion(
            points.sample, scale, known, method, tolerance, most_points, oscillations, tails, spare
        )
        _solve_for(inversion, wanted)
        inversion.initial_density()
        result = inversion.distribution
        result.details = points.details() | {"least_time": known.least}
        if known.loss == 0:
            result.find_std = _std_finder(chain, points, known.shift)
        if chain.comm.size > 1:
            inversion.freeze()
    return result


def timed_chain(chain: AbsorbingChain) -> TimedChain:
    """Return a passage's chain with the laws of its delays."""
    delays = None if chain.delays is None else DelayLaws(chain.delays)
    return TimedChain(arc_operator(chain.moves), chain.start, chain.final, chain.loss, delays)


def _prepare(
    stack: ExitStack, job: Job, chain: AbsorbingChain, timed: TimedChain, group_size: int
) -> tuple[TransformValues, KnownParts]:
    """Place the system until the `stack` closes, and find what is known without inversion."""
    comm, mass, always_arrives = chain.comm, 1.0, chain.always_arrives()
    tolerance = attainable(job.tolerance)
    if not always_arrives:
        from sojourn.engine.linear.absorption import arrival_probability

        mass = min(float(arrival_probability(job, chain)), 1.0)
    labels = shifted_labels(timed)
    if timed.delays is None:
        density = chain.start.dense(chain.moves.rows)[chain.final.sources] @ chain.final.rates
        known = KnownParts(mass, initial_density=comm.sum(density))
    else:
        atoms, left = passage_atoms(timed, 1e-10 * tolerance * mass)
        left = left if always_arrives else None
        known = KnownParts(mass, labels.shift, labels.least, *atoms, beside_atoms=left)
    system = stack.enter_context(placed_system(timed, labels, group_size, job.progress))
    accuracy = tolerance / (2 * amplification(tolerance))
    solver = TransformSolver(system, job.linear, accuracy, mass, 1 / comm.node.size)
    relative = RelativeSolver(solver)
    if always_arrives:
        known = replace(known, loss=0.0)
    elif mass > 1 - _RARE_LOSS:
        unlabelled = chain.start.values[~np.isin(chain.start.indices, labels.start.rows)]
        loss = chain.lost_at_start + comm.sum(unlabelled.sum()) + comm.max(relative.find_loss())
        known = replace(known, mass=1 - loss, loss=loss) if loss < math.inf else known
    # Beside a rare arrival, the rounding in a residual's 1-norm is not small.
    ordinary = relative.transform_or_ordinary if mass < _RARE_ARRIVAL else solver.solve
    transforms = {ORDINARY: ordinary, EARLY: relative.transform, LATE: relative.complement}
    return TransformValues(job, comm, system, transforms, known.shift), known


def _typical_time(points: TransformValues, known: KnownParts) -> float:
    """Find the power of 2 at which L(1 / t) passes a third of its rise, which is near the mean."""
    delays = points.system.kinds.delays
    if delays is None:
        step = 1 / points.system.fastest_rate
    else:
        means = delays.moments(1)[:, 1]
        step = means.min(where=means > 0, initial=math.inf)
    at_once = known.atom_masses[known.atom_times <= known.shift * (1 + 1e-12)].sum()
    goal = at_once + (known.mass - at_once) / 3
    if known.atom_masses.sum() >= known.mass * (1 - 1e-14):
        return float(known.atom_times.max(initial=0.0) - known.shift) or 1.0
    # The exponent sought is above `low`. After some steps of 1, the rest is cut in 8 each time.
    low, high = math.floor(math.log2(step)) - 1 if step < math.inf else -1, math.inf
    for batch in itertools.count():
        exponents = low + np.arange(1, LANES + 1) * (
            1 if batch < _NEAR_BATCHES else math.ceil((min(high, _LAST_EXPONENT) - low) / LANES)
        )
        exponents = exponents.clip(max=_LAST_EXPONENT)
        reached = points.sample(0.5**exponents + 0j)[0].real >= goal
        high = min([high, *exponents[reached].tolist()])
        low = max([low, *exponents[exponents < high].tolist()])
        if high - low <= 1:
            break
        if low == _LAST_EXPONENT:
            raise beyond_doubles("the typical time of the passage")
    return 2.0**high


def _tails(chain: AbsorbingChain, cycles: CycleOscillations, known: KnownParts) -> TailTransforms:
    """Return the ways to the small values at both ends of the curve that suit this chain."""
    points, delays = cycles.points, cycles.points.system.kinds.delays

    def extended(time: float) -> tuple[float, float, float] | None:
        from sojourn.engine.laplace.extended import extended_survival

        # The steps that periods leave would not show in its error.
        if len(cycles.periods) or (delays is not None and delays.is_integrated):
            return None
        return extended_survival(chain, delays, known.shift, time, cycles.least_frequency(time))

    late = partial(points.sample, name=LATE) if known.mass > 1 - _RARE_LOSS else None
    is_small = chain.states <= _EXTENDED_STATES and known.loss is not None
    return TailTransforms(partial(points.sample, name=EARLY), late, extended if is_small else None)


def _std_finder(
    chain: AbsorbingChain, points: TransformValues, shift: float
) -> Callable[[float], tuple[float, float]] | None:
    """Return what finds the standard deviation from the transform, given the mean.

    Several ranks cannot solve later, so they do it at once if the raw moments may not do.
    """
    if chain.comm.size == 1:
        return partial(_standard_deviation, points)
    mean = math.inf if chain.lifetime is None else float(chain.lifetime)
    if mean in (0, math.inf) or (shift < 0.9 * mean and 1e-150 < mean < 1e150):
        return None
    found = _standard_deviation(points, mean)
    return lambda _: found


def _standard_deviation(points: TransformValues, mean: float) -> tuple[float, float]:
    """For a tiny h, 1 - L(i h) is i h E[T] + h^2 E[T^2] / 2, where T counts from the shift."""
    step = max(max(1e-30, 1e-305 / mean) / mean, 1e-307)  # neither h nor h mean^2 may underflow
    values, errors = points.sample(np.array([step, 1j * step]), name=LATE)
    first, second = float(values[1].imag), 2 * float(values[1].real)
    if not np.isfinite(errors).all():
        return 0.0, math.inf
    if not first:
        return 0.0, 0.0
    spread, error = std_of_moments(first, second, 10 * (float(errors[0]) / first + second) + 1e-15)
    return spread / step, error / step


def _solve_for(inversion: Inversion, wanted: Wanted) -> None:
    """Solve for all that will be asked, by the same steps on any number of ranks."""
    result, mass = inversion.distribution, inversion.known.mass
    if wanted.times is None:
        last = inversion.locate(COVERED * mass) if mass else 0.0
        inversion.prepare(np.linspace(0, min(1.06 * last, sys.float_info.max), 400))
        reached = mass
    else:
        reached = result.curves(wanted.times)[1].max(initial=0.0)
    result.ppf(wanted.quantiles)
    for share in () if len(wanted.quantiles) else wanted.usual_quantiles:
        if share < reached:
            with suppress(ConvergenceError):
                inversion.locate(share)
