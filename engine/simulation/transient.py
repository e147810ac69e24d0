"""The means and variances of measures over time, from independent paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.operators.operator import Operator
from sojourn.engine.quantities import Sampling, Transient
from sojourn.engine.simulation.confidence import student, wilson_half_width
from sojourn.engine.simulation.dynamics import ModelDynamics
from sojourn.engine.simulation.matrices import transient_matrix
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


class Estimates(NamedTuple):
    """Arrays by measure and time. The half-widths are of 95% intervals for each mean on its own."""

    means: np.ndarray
    variances: np.ndarray
    half_widths: np.ndarray


def simulate_transient(
    job: Job, model: Model, question: Transient, starts: Weighted | None, sampling: Sampling
) -> Estimates:
    """Simulate a model without its state space. Collective.

    `starts` is this rank's share of variable values and weights, or None for the model's own start.
    """
    measures = list(question.measures.values())
    with job.progress.stage("compile"), job.comm.together():
        dynamics = ModelDynamics(model, question.absorbing)
        dynamics.observe(measures)
    with job.progress.stage("simulate"):
        sampler = model_starts(job.comm, model, dynamics.layout, starts)
        simulator = Simulator(job, dynamics, sampler, sampling)
        return _estimates(simulator, question.times, [m.kind == Kind.BOOL for m in measures])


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
        return _estimates(simulator, times, [values.dtype == np.bool_ for values in measures])


def _estimates(simulator: Simulator, times: np.ndarray, is_truth: Sequence[bool]) -> Estimates:
    """Give each mean Student's interval, or Wilson's if the measure is true or false."""
    rising, places = np.unique(np.asarray(times, float), return_inverse=True)
    means, squares = _sums(simulator, rising)[..., places]
    samples, truths = simulator.samples, np.flatnonzero(is_truth)
    variances = squares / max(samples - 1, 1)
    half_widths = np.full(means.shape, np.inf)
    if samples > 1:
        half_widths = student(samples) * np.sqrt(variances / samples)
    means[truths] = np.round(means[truths] * samples) / samples
    half_widths[truths] = wilson_half_width(means[truths], samples)
    return Estimates(means, variances, half_widths)


def _sums(simulator: Simulator, times: np.ndarray) -> np.ndarray:
    """Return the means and the sums of squared deviations, by measure and rising time.

    Paths form blocks, which are merged in order (Chan, Golub and LeVeque), so that rounding too is
    the same on any number of ranks.
    """
    comm, samples = simulator.job.comm, simulator.samples
    means, squares = sums = np.zeros((2, len(simulator.dynamics.rules.functions), len(times)))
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
        for position, (block_means, block_squares) in enumerate(blocks):
            before = done + position * block
            count = min(block, samples - before)
            shift = block_means - means
            means += shift * (count / (before + count))
            squares += block_squares + shift**2 * (before * count / (before + count))
        simulator.report(before + count)
    simulator.warn_of_dropped_arcs()
    return sums
