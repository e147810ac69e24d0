"""Passage times from their Laplace transform (Harrison and Knottenbelt, section 6)."""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.cluster.checkpoint import Checkpoint
from sojourn.core.errors import ConvergenceError
from sojourn.core.progress import Progress
from sojourn.core.simd import LANES
from sojourn.distributions.distribution import Distribution, beyond_doubles, std_of_moments
from sojourn.distributions.euler import amplification
from sojourn.distributions.grids import COVERED, USUAL_QUANTILES
from sojourn.distributions.inversion import FAR_SCALES, Inversion, KnownParts, attainable
from sojourn.distributions.tails import TailTransforms
from sojourn.engine.laplace.atoms import passage_atoms
from sojourn.engine.laplace.oscillations import CycleOscillations
from sojourn.engine.laplace.placement import choose_group_size, placed_matrix
from sojourn.engine.laplace.points import EARLY, LATE, ORDINARY, Solve, TransformValues, band_points
from sojourn.engine.laplace.relative import RelativeSolver
from sojourn.engine.laplace.shift import label_arcs
from sojourn.engine.laplace.solver import Kinds, TransformSolver
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.options import LinearOptions
from sojourn.statespace.delays.laws import DelayLaws

_SPARE_WORK, _MOST_SPARE_POINTS = 5e6, 4096
"""Arcs and states times s-points, and s-points, for the small values at one end of a curve."""
_EXTENDED_STATES = 40
_RARE_ARRIVAL, _RARE_LOSS = 1e-4, 1e-3
_PLAIN_BATCHES, _LAST_EXPONENT = 4, 1023


def laplace_passage(
    chain: AbsorbingChain,
    method: str,
    *,
    times: np.ndarray | None,
    quantiles: Sequence[float],
    tolerance: float,
    group_size: int | None,
    checkpoint: Checkpoint | None,
    linear: LinearOptions,
    progress: Progress,
    usual_quantiles: Sequence[float] = USUAL_QUANTILES,
) -> Distribution:
    """Solve for these times and quantiles, or without times for the whole curve. Collective.

    `method` is "euler", "laguerre" or "auto". On one rank, the result solves for more s-points
    when it is asked about other times. On several it never communicates, and ends at its horizon.
    """
    method, tolerance = "euler" if method == "auto" else method, attainable(tolerance)
    group_size = choose_group_size(chain, group_size)
    with ExitStack() as stack:
        with progress.stage("order"):
            points, known = _prepare(
                stack, chain, tolerance, group_size, checkpoint, linear, progress
            )
            oscillations = CycleOscillations(chain, points)
        last = 0.0 if times is None else float(times.max(initial=0.0)) - known.shift
        is_typical = 0 < last < FAR_SCALES * float(chain.lifetime or math.inf) and not quantiles
        scale = last if is_typical else _typical_time(chain, points, known)
        most_points = band_points(points.solver)
        late = partial(points.sample, name=LATE) if known.mass > 1 - _RARE_LOSS else None
        extended = partial(_extended, chain, oscillations, points.solver.kinds.delays, known.shift)
        tails = TailTransforms(
            partial(points.sample, name=EARLY),
            late,
            extended if chain.states <= _EXTENDED_STATES and known.loss is not None else None,
        )
        spare = 0 if times is None else min(_SPARE_WORK // points.solver.size, _MOST_SPARE_POINTS)
        spare *= spare >= 256  # what one series takes
        inversion = Inversion(
            points.sample, scale, known, method, tolerance, most_points, oscillations, tails, spare
        )
        _solve_for(inversion, times, quantiles, usual_quantiles)
        inversion.initial_density()
        result = inversion.distribution
        result.details = points.details() | {"least_time": known.least}
        if known.loss == 0:
            result.find_std = _std_finder(chain, points, known.shift)
        if chain.comm.size > 1:
            inversion.freeze()
    if times is not None:
        for text in result.warnings:
            progress.warn(text)
    return result


def _prepare(
    stack: ExitStack,
    chain: AbsorbingChain,
    tolerance: float,
    group_size: int,
    checkpoint: Checkpoint | None,
    linear: LinearOptions,
    progress: Progress,
) -> tuple[TransformValues, KnownParts]:
    comm, mass = chain.comm, 1.0
    delays = None if chain.delays is None else DelayLaws(chain.delays)
    if not chain.always_arrives():
        from sojourn.engine.linear.absorption import arrival_probability

        mass = min(float(arrival_probability(chain, linear, progress)), 1.0)
    labels = label_arcs(chain, delays)
    if delays is None:
        density = chain.start.dense(chain.arcs.rows)[chain.final.sources] @ chain.final.rates
        known = KnownParts(mass, initial_density=comm.sum(density))
    else:
        times, masses, left = passage_atoms(chain, delays, 1e-10 * tolerance * mass)
        known = KnownParts(mass, labels.shift, labels.least, times, masses, beside_atoms=left)
    matrix, halo = stack.enter_context(placed_matrix(chain, labels, group_size, progress))
    kinds = Kinds(delays, labels.delays, labels.slacks)
    accuracy = tolerance / (2 * amplification(tolerance))
    solver = TransformSolver(matrix, halo, kinds, linear, accuracy, mass, 1 / comm.node.size)
    relative = RelativeSolver(solver)
    if chain.always_arrives():
        known = replace(known, loss=0.0)
    elif mass > 1 - _RARE_LOSS:
        unlabelled = chain.start.values[~np.isin(chain.start.indices, labels.start.rows)]
        loss = chain.lost_at_start + comm.sum(unlabelled.sum()) + comm.max(relative.find_loss())
        known = replace(known, mass=1 - loss, loss=loss) if loss < math.inf else known
    # Beside a rare arrival, the rounding in a residual's 1-norm is not small.
    ordinary = relative.transform_or_ordinary if mass < _RARE_ARRIVAL else solver.solve
    transforms: dict[str, Solve] = {
        ORDINARY: ordinary,
        EARLY: relative.transform,
        LATE: relative.complement,
    }
    return TransformValues(comm, solver, transforms, known.shift, checkpoint, progress), known


def _typical_time(chain: AbsorbingChain, points: TransformValues, known: KnownParts) -> float:
    """Find the power of 2 at which L(1 / t) passes a third of its rise, which is near the mean."""
    delays = points.solver.kinds.delays
    if delays is None:
        step = 1 / chain.comm.max(points.solver.matrix.exits.max(initial=1e-300))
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
            1 if batch < _PLAIN_BATCHES else math.ceil((min(high, _LAST_EXPONENT) - low) / LANES)
        )
        exponents = exponents.clip(max=_LAST_EXPONENT)
        reached = points.sample(0.5**exponents + 0j, np.zeros(0, complex))[0].real >= goal
        high = min([high, *exponents[reached].tolist()])
        low = max([low, *exponents[exponents < high].tolist()])
        if high - low <= 1:
            break
        if low == _LAST_EXPONENT:
            raise beyond_doubles("the typical time of the passage")
    return 2.0**high


def _extended(
    chain: AbsorbingChain,
    oscillations: CycleOscillations,
    delays: DelayLaws | None,
    shift: float,
    time: float,
) -> tuple[float, float, float] | None:
    from sojourn.engine.laplace.extended import extended_survival

    if delays is not None and delays.is_integrated:
        return None
    if len(oscillations.periods):  # the steps that they leave would not show in its error
        return None
    return extended_survival(chain, delays, shift, time, oscillations.least_frequency(time))


def _std_finder(
    chain: AbsorbingChain, points: TransformValues, shift: float
) -> Callable[[float], tuple[float, float]] | None:
    """Several ranks cannot solve later, so they do it now if the raw moments may not do."""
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
    values, errors = points.sample(np.array([step, 1j * step]), np.zeros(0, complex), LATE)
    first, second = float(values[1].imag), 2 * float(values[1].real)
    if not np.isfinite(errors).all():
        return 0.0, math.inf
    if not first:
        return 0.0, 0.0
    spread, error = std_of_moments(first, second, 10 * (float(errors[0]) / first + second) + 1e-15)
    return spread / step, error / step


def _solve_for(
    inversion: Inversion,
    times: np.ndarray | None,
    quantiles: Sequence[float],
    usual: Sequence[float],
) -> None:
    """Solve for all that will be asked, by the same steps on any number of ranks."""
    result, mass = inversion.distribution, inversion.known.mass
    if times is None:
        last = inversion.locate(COVERED * mass) if mass else 0.0
        inversion.prepare(np.linspace(0, min(1.06 * last, sys.float_info.max), 400))
        reached = mass
    else:
        reached = result.curves(times)[1].max(initial=0.0)
    result.ppf(quantiles)
    for share in () if len(quantiles) else usual:
        if share < reached:
            with suppress(ConvergenceError):
                inversion.locate(share)
