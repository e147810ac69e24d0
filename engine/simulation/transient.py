"""Transient measures by simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.engine.simulation.dynamics import ModelDynamics
from sojourn.engine.simulation.matrices import transient_matrix
from sojourn.engine.simulation.paths import Simulator
from sojourn.engine.simulation.starts import StartSampler, Weighted, model_starts
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.model import Model

__all__ = ["Estimates", "simulate_chain_transient", "simulate_transient"]

_LARGEST_BLOCK = 4096
_BLOCKS_PER_ROUND = 16
_VALUES_PER_ROUND = 1 << 16


class Estimates(NamedTuple):
    """By measure and time. The half-widths are of 95% intervals for each mean on its own."""

    means: np.ndarray
    variances: np.ndarray
    half_widths: np.ndarray


def simulate_transient(
    comm: Comm,
    model: Model,
    *,
    starts: Weighted | None,
    measures: Sequence[Expr],
    times: np.ndarray,
    samples: int,
    seed: int,
    progress: Progress,
    absorbing: Expr | None = None,
) -> Estimates:
    """Simulate a model without its state space. Collective.

    `starts` is as for a passage. No path leaves a state where `absorbing` holds.
    """
    with progress.stage("compile"), comm.together():
        dynamics = ModelDynamics(model, absorbing)
        dynamics.observe(measures)
    with progress.stage("simulate"):
        sampler = model_starts(comm, model, dynamics.layout, starts)
        moments = _moments(comm, Simulator(dynamics, seed), sampler, times, samples, progress)
        return _estimates(*moments, [measure.kind == Kind.BOOL for measure in measures], samples)


def simulate_chain_transient(
    chain: Chain,
    start: Weights,
    measures: Sequence[np.ndarray],
    times: np.ndarray,
    samples: int,
    seed: int,
    progress: Progress,
) -> Estimates:
    """Simulate a matrix, given the measures' values in the owned states. Collective."""
    with progress.stage("simulate"):
        dynamics, sampler = transient_matrix(chain, start, measures)
        moments = _moments(chain.comm, Simulator(dynamics, seed), sampler, times, samples, progress)
        return _estimates(*moments, [values.dtype == np.bool_ for values in measures], samples)


def _moments(
    comm: Comm,
    simulator: Simulator,
    sampler: StartSampler,
    times: np.ndarray,
    samples: int,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    """Return means and sums of squared deviations.

    Paths form blocks, which are merged in order (Chan, Golub and LeVeque), so that rounding too is
    the same on any number of ranks.
    """
    if samples < 1:
        raise InputError(f"samples must be at least 1, not {samples}")
    rising, places = np.unique(np.asarray(times, float), return_inverse=True)
    shape = (2, len(simulator.dynamics.rules.functions), len(rising))
    means, squares = np.zeros(shape)
    if not means.size:
        return means[:, places], squares[:, places]
    block = min(max(samples // 256, 1), _LARGEST_BLOCK)
    share = block * min(max(_VALUES_PER_ROUND // means.size, 1), _BLOCKS_PER_ROUND)
    for done in range(0, samples, share * comm.size):
        first = done + share * comm.rank
        numbers = np.arange(first, min(first + share, samples))
        starts, cuts = sampler.draw(simulator.key, numbers), range(0, len(numbers), block)
        sums = np.empty((len(cuts), *shape))
        with comm.together():
            for at in cuts:

                def report_done(paths: int, done: int = done, at: int = at) -> None:
                    progress.advance(
                        min(done + (at + paths) * comm.size, samples), samples, "paths"
                    )

                part = slice(at, at + block)
                sums[at // block] = simulator.observations(
                    numbers[part], starts[part], rising, report_done
                )
                report_done(block)
        for position, (block_means, block_squares) in enumerate(comm.gather_arrays(sums)):
            before = done + position * block
            count = min(block, samples - before)
            shift = block_means - means
            means += shift * (count / (before + count))
            squares += block_squares + shift**2 * (before * count / (before + count))
    simulator.report_dropped(comm, progress)
    return means[:, places], squares[:, places]


def _estimates(
    means: np.ndarray, squares: np.ndarray, is_truth: Sequence[bool], samples: int
) -> Estimates:
    """Use Student's interval; for a probability Wilson's, which does not vanish at 0 and 1."""
    from scipy.special import ndtri, stdtrit

    variances = squares / max(samples - 1, 1)
    half_widths = np.full(means.shape, np.inf)
    if samples > 1:
        half_widths = stdtrit(samples - 1, 0.975) * np.sqrt(variances / samples)
    rows, weight = np.flatnonzero(is_truth), ndtri(0.975) ** 2 / samples
    p = means[rows] = np.round(means[rows] * samples) / samples
    reach = np.sqrt(weight * p * (1 - p) + weight**2 / 4)
    half_widths[rows] = (reach + weight * np.abs(0.5 - p)) / (1 + weight)
    return Estimates(means, variances, half_widths)
