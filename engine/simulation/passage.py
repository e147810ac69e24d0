"""Passage times from independent paths, of a model or of a stored chain."""

import math

import numpy as np

from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.quantities import Passage, Sampling
from sojourn.engine.simulation.confidence import NORMAL_ERRORS, independent_half_width
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.dynamics import ModelDynamics
from sojourn.engine.simulation.empirical import Empirical
from sojourn.engine.simulation.estimate import sampled_distribution
from sojourn.engine.simulation.initial_density import matrix_initial_density, model_initial_density
from sojourn.engine.simulation.matrices import passage_matrix
from sojourn.engine.simulation.rounds import Patience, Rounds
from sojourn.engine.simulation.simulator import Simulator
from sojourn.engine.simulation.starts import Weighted, model_starts
from sojourn.statespace.model import Model


def simulate_passage(
    job: Job,
    model: Model,
    passage: Passage,
    starts: Weighted | None,
    sampling: Sampling,
    patience: Patience,
) -> Distribution:
    """Simulate a model, without its state space, until the ends of a passage. Collective.

    The model must keep the vanishing states in which the passage ends. `starts` is this rank's
    share of variable values and their weights, or None for the model's own start.
    """
    with job.progress.stage("compile"), job.comm.together():
        dynamics = ModelDynamics(model)
        dynamics.end_at(passage.target, passage.avoid)
    with job.progress.stage("simulate"):
        sampler = model_starts(job.comm, model, dynamics.layout, starts)
        simulator = Simulator(job, dynamics, sampler, sampling)
        sample, steps = Rounds(simulator, patience).run()
        typical = sampler.typical(simulator.key)
        with job.comm.together():
            at_zero = model_initial_density(dynamics, *typical)
        found = _distribution(sample, steps, sampling.seed, at_zero, model.neglected_mass)
    found.is_return_time = job.comm.any(simulator.times_returns)
    return found


def simulate_chain_passage(
    job: Job, chain: AbsorbingChain, sampling: Sampling, patience: Patience
) -> Distribution:
    """Simulate a chain that exists only as a matrix. Every rank gets a copy of it. Collective."""
    with job.progress.stage("simulate"):
        dynamics, starts = passage_matrix(chain)
        sample, steps = Rounds(Simulator(job, dynamics, starts, sampling), patience).run()
        at_zero = matrix_initial_density(dynamics.rules.matrix, chain.delays, starts)
        return _distribution(sample, steps, sampling.seed, at_zero)


def _distribution(
    sample: Empirical, steps: int, seed: int, at_zero: float | None, neglected: float = 0.0
) -> Distribution:
    """`at_zero` is the density at t = 0, if known. The model leaves out the mass `neglected`."""
    details: dict[str, object] = {"seed": seed, "cut_off": sample.cut_off, "steps": steps}
    if sample.arrived == sample.samples > 1 and math.isfinite(square := sample.moment(2)):
        mean = sample.moment(1)
        margin = NORMAL_ERRORS * math.sqrt(max(square - mean**2, 0.0) / (sample.samples - 1))
        details["mean_interval"] = [mean - margin, mean + margin]
    density = Density(sample, from_zero=bool(at_zero), at_zero=at_zero)
    return sampled_distribution(sample, density, _IndependentBand(sample, neglected), details)


class _IndependentBand:
    """The `Band` of independent paths: of one width, but for those cut off at the horizon."""

    method = "Dvoretzky-Kiefer-Wolfowitz"

    def __init__(self, sample: Empirical, neglected: float) -> None:
        self._sample = sample
        self.half_width = independent_half_width(sample.samples) + (sample.resolution + neglected)

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sample, times, width = self._sample, np.asarray(times, float), self.half_width
        cdf = sample.count(times.ravel()).reshape(times.shape) / sample.samples
        unknown = np.where(times > sample.horizon, sample.cut_off / sample.samples, 0.0)
        return np.maximum(cdf - width, 0.0), np.minimum(cdf + unknown + width, 1.0)

    def quantile_interval(self, share: float) -> list[float | None]:
        """Return the order statistics around a quantile; None for one that was not reached."""
        sample, middle = self._sample, self._sample.samples * share
        margin = NORMAL_ERRORS * math.sqrt(middle * (1 - share))
        times = map(sample.time_of, (math.floor(middle - margin), math.ceil(middle + margin) + 1))
        return [time if time <= sample.horizon and time < math.inf else None for time in times]
