"""Passage times from independent paths, of a model or of a stored chain."""

from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.quantities import Passage, Sampling
from sojourn.engine.simulation.confidence import wilson_half_width
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.dynamics import ModelDynamics
from sojourn.engine.simulation.empirical import Empirical
from sojourn.engine.simulation.estimate import sampled_distribution
from sojourn.engine.simulation.independent import IndependentLimits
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
    share, error = sample.arrived / sample.samples, None
    if sample.lost and sample.arrived and not sample.cut_off:
        error = float(wilson_half_width(share, sample.samples)) / share
    density = Density(sample, from_zero=bool(at_zero), at_zero=at_zero)
    limits = IndependentLimits(sample, neglected)
    return sampled_distribution(sample, density, limits, details, arrival_error=error)
