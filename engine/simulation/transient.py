"""The means and variances of measures over time, from independent paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.distributions.quantiles import Interval
from sojourn.engine.job import Job
from sojourn.engine.operators.operator import Operator
from sojourn.engine.quantities import Sampling, Transient
from sojourn.engine.simulation.confidence import FEWEST_WITNESSES, mean_margin, wilson_half_width
from sojourn.engine.simulation.dynamics import ModelDynamics
from sojourn.engine.simulation.matrices import transient_matrix
from sojourn.engine.simulation.paths import empty_sums
from sojourn.engine.simulation.simulator import Simulator
from sojourn.engine.simulation.starts import Weighted, model_starts
from sojourn.statespace.chain import DelayTable, Weights
from sojourn.statespace.expressions import Kind
from sojourn.statespace.model import Model

_LARGEST_BLOCK = 4096
"""The paths whose values are summed in one run of the kernel."""
_BLOCKS_PER_ROUND = 16
"""The most that a rank follows between two meetings of the ranks."""
_VALUES_PER_ROUND = 1 << 16
"""A round has fewer blocks, if each rank would otherwise send more means than this."""
_UNSEEN = 2.0
"""A value that no path has shown is expected this many times as far out as any that one has."""


class Estimates(NamedTuple):
    """Arrays by measure and time. The half-widths are of 95% intervals for each mean on its own."""

    means: np.ndarray
    variances: np.ndarray
    half_widths: np.ndarray


def simulate_transient(
    job: Job,
    model: Model,
    question: Transient,
    starts: Weighted | None,
    sampling: Sampling,
    ranges: Sequence[Interval] = ((-np.inf, np.inf),),
) -> Estimates:
    """Simulate a model without its state space. Collective.

    `starts` is this rank's share of variable values and weights, or None for the model's own start.
    `ranges` hold all values of the measures: one for each, or one for all.
    """
    measures = list(question.measures.values())
    with job.progress.stage("compile"), job.comm.together():
        dynamics = ModelDynamics(model, question.absorbing)
        dynamics.observe(measures)
    with job.progress.stage("simulate"):
        sampler = model_starts(job.comm, model, dynamics.layout, starts)
        simulator = Simulator(job, dynamics, sampler, sampling)
        is_truth = [measure.kind == Kind.BOOL for measure in measures]
        return _estimates(simulator, question.times, is_truth, ranges)


def simulate_chain_transient(
    job: Job,
    moves: Operator,
    delays: DelayTable | None,
    start: Weights,
    measures: Sequence[np.ndarray],
    times: np.ndarray,
    sampling: Sampling,
) -> Estimates:
    """Simulate a stored chain, given the measures' values in the owned states. Collective."""
    with job.progress.stage("simulate"):
        simulator = Simulator(job, *transient_matrix(moves, delays, start, measures), sampling)
        is_truth = [values.dtype == np.bool_ for values in measures]
        ranges = [
            (job.comm.min(own.min(initial=np.inf)), job.comm.max(own.max(initial=-np.inf)))
            for own in (np.asarray(values, float) for values in measures)
        ]
        return _estimates(simulator, times, is_truth, ranges)


def _estimates(
    simulator: Simulator, times: np.ndarray, is_truth: Sequence[bool], ranges: Sequence[Interval]
) -> Estimates:
    """Give each mean its interval, which is Wilson's if the measure is true or false."""
    rising, places = np.unique(np.asarray(times, float), return_inverse=True)
    means, squares, _, _ = sums = _sums(simulator, rising)[..., places]
    samples, truths = simulator.samples, np.flatnonzero(is_truth)
    half_widths = mean_margin(samples, squares, reaches(sums, samples, ranges))
    if (at_zero := rising[places] == 0).any() and _starts_surely(simulator):
        half_widths[:, at_zero] = 0.0
    means[truths] = np.round(means[truths] * samples) / samples
    half_widths[truths] = wilson_half_width(means[truths], samples)
    return Estimates(means, squares / max(samples - 1, 1), half_widths)


def reaches(sums: np.ndarray, samples: int, ranges: Sequence[Interval]) -> np.ndarray:
    """Return how far a value is expected to lie from its mean at most, by measure and time.

    Where nearly all paths agree, they say nothing of the others. The reach is then taken from the
    times at which they do not, and failing those from the measure's range.
    """
    means, _, least, most = sums
    lowest, highest = np.reshape(ranges, (-1, 2)).T[..., None]
    spread = most - least
    # At least nearer * samples / spread paths differ from the least value, and from the greatest.
    nearer = np.minimum(means - least, most - means)
    is_seen = (spread > 0) & (nearer * samples >= FEWEST_WITNESSES * spread)
    widest = np.where(is_seen.any(axis=1), spread.max(axis=1, initial=0.0), np.inf)[:, None]
    seen = np.where(is_seen, spread - nearer, widest)
    return np.minimum(_UNSEEN * seen, np.maximum(highest - means, means - lowest))


def _starts_surely(simulator: Simulator) -> bool:
    """Whether all paths are in one and the same state at time 0. Collective."""
    dynamics, listed = simulator.dynamics, simulator.starts.listed()
    may_move_at_once = dynamics.rules.immediate or len(dynamics.delays.program.entries)
    return listed is not None and len(listed[0]) == 1 and not may_move_at_once


def _sums(simulator: Simulator, times: np.ndarray) -> np.ndarray:
    """Return the `sums` of a `PathBatch` of all paths, at rising times.

    Paths form blocks, which are merged in order (Chan, Golub and LeVeque), so that rounding too is
    the same on any number of ranks.
    """
    comm, samples = simulator.job.comm, simulator.samples
    sums = empty_sums(len(simulator.dynamics.rules.functions), len(times))
    means, squares, least, most = sums
    if not sums.size:
        return sums
    span = 0.0, times[-1]
    block = min(max(samples // 256, 1), _LARGEST_BLOCK)
    share = block * min(max(_VALUES_PER_ROUND // means.size, 1), _BLOCKS_PER_ROUND)
    for done in range(0, samples, share * comm.size):
        first = done + share * comm.rank
        numbers = np.arange(first, min(first + share, samples))
        starts = simulator.starts.draw(simulator.key, numbers)
        parts = [slice(at, at + block) for at in range(0, len(numbers), block)]
        with comm.together():
            own = [simulator.follow(numbers[p], starts[p], span, times=times).sums for p in parts]
        blocks = comm.gather_arrays(np.reshape(own, (-1, *sums.shape)))
        for position, (block_means, block_squares, _, _) in enumerate(blocks):
            before = done + position * block
            count = min(block, samples - before)
            shift = block_means - means
            means += shift * (count / (before + count))
            squares += block_squares + shift**2 * (before * count / (before + count))
        np.minimum(least, blocks[:, 2].min(axis=0), out=least)
        np.maximum(most, blocks[:, 3].max(axis=0), out=most)
        simulator.report(before + count)
    simulator.warn_of_dropped_arcs()
    return sums
