"""Passage times by simulation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.quantities import Passage
from sojourn.engine.questions.passage.vanishing import ending_model
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.dynamics import ARRIVED, LOST, ModelDynamics
from sojourn.engine.simulation.empirical import KEPT, ArrivalCounter, Empirical
from sojourn.engine.simulation.initial_density import chain_initial_density, model_initial_density
from sojourn.engine.simulation.matrices import passage_matrix
from sojourn.engine.simulation.paths import CENSORED, UNFINISHED, Simulator
from sojourn.engine.simulation.pinning import pinned_state
from sojourn.engine.simulation.rounds import Rounds
from sojourn.engine.simulation.starts import StartSampler, Weighted, model_starts
from sojourn.statespace.expressions import Expr
from sojourn.statespace.model import Model

__all__ = ["pinned_state", "simulate_chain_passage", "simulate_passage"]

CONFIDENCE = 0.95
_FIRST_ROUND, _LARGEST_ROUND = 64, 1 << 19
_Z = 1.959963984540054


@dataclass(frozen=True)
class _Run:
    """What became of all paths. Up to the `horizon`, the outcome of every one is known."""

    sample: Empirical
    lost: int
    cut_off: int
    horizon: float
    steps: int


def simulate_passage(
    comm: Comm,
    model: Model,
    *,
    starts: Weighted | None,
    target: Expr,
    avoid: Expr | None,
    last_time: float | None,
    samples: int,
    seed: int,
    progress: Progress,
    least_time: float = 0.0,
    start_counts: bool = False,
) -> Distribution:
    """Simulate a model without its state space. Collective.

    `starts` is this rank's share of variable values and their weights, or None for the model's
    own start. Paths are cut off at `last_time`. Without one, those that seem endless are given
    up with a warning, but not before `least_time`.
    """
    with progress.stage("compile"), comm.together():
        dynamics = ModelDynamics(
            ending_model(model, Passage(target, None, avoid, None, start_counts))
        )
        dynamics.end_at(target, avoid)
    with progress.stage("simulate"):
        simulator = Simulator(dynamics, seed)
        sampler = model_starts(comm, model, dynamics.layout, starts)
        run = _simulate(comm, simulator, sampler, (least_time, last_time), samples, progress)
        typical = sampler.typical(simulator.key)
        with comm.together():
            initial_density = model_initial_density(dynamics, *typical)
        distribution = _distribution(run, initial_density, seed, model.neglected_mass)
    if comm.any(simulator.times_returns):
        distribution.details["return_time"] = True
    return distribution


def simulate_chain_passage(
    chain: AbsorbingChain,
    *,
    last_time: float | None,
    samples: int,
    seed: int,
    progress: Progress,
    least_time: float = 0.0,
) -> Distribution:
    """Simulate a chain that exists only as a matrix. Every rank gets a copy of it. Collective."""
    with progress.stage("simulate"):
        whole, dynamics, sampler = passage_matrix(chain)
        simulator = Simulator(dynamics, seed)
        run = _simulate(chain.comm, simulator, sampler, (least_time, last_time), samples, progress)
        return _distribution(run, chain_initial_density(whole), seed)


def _rounds(samples: int) -> Iterator[range]:
    """Small rounds come first, so that little is wasted while the step limit is found."""
    done = 0
    while done < samples:
        end = max(8 * done, _FIRST_ROUND) if done < KEPT else done + min(done, _LARGEST_ROUND)
        yield range(done, min(end, samples))
        done = end


def _simulate(
    comm: Comm,
    simulator: Simulator,
    sampler: StartSampler,
    span: tuple[float, float | None],
    samples: int,
    progress: Progress,
) -> _Run:
    if samples < 1:
        raise InputError(f"samples must be at least 1, not {samples}")
    least_time, last_time = span
    rounds, counter = (
        Rounds(comm, simulator, samples, least_time, last_time, progress.note),
        ArrivalCounter(comm),
    )
    counts, earliest = np.zeros(UNFINISHED + 1, np.int64), math.inf
    for paths in _rounds(samples):

        def report_done(done: int, before: int = paths.start) -> None:
            progress.advance(min(before + done * comm.size, samples), samples, "paths")

        numbers = np.arange(paths.start + comm.rank, paths.stop, comm.size)
        outcomes, clocks = rounds.run(numbers, sampler.draw(simulator.key, numbers), report_done)
        counter.add(clocks[outcomes == ARRIVED])
        counts += np.bincount(outcomes, minlength=len(counts))
        earliest = min(earliest, clocks[outcomes == UNFINISHED].min(initial=math.inf))
        progress.advance(paths.stop, samples, "paths")
    lost, cut, unfinished = comm.sum(counts)[[LOST, CENSORED, UNFINISHED]].tolist()
    horizon = last_time if cut and last_time is not None else comm.min(earliest)
    simulator.report_dropped(comm, progress)
    if rounds.trap:
        progress.warn(f"some paths never arrive: no target can be reached from {rounds.trap}")
    if unfinished:
        progress.warn(
            f"{unfinished:,} of {samples:,} paths were given up after {rounds.step_limit:,} or "
            f"more transitions, and may never arrive; the result ends at t = {horizon:g}, which "
            "all of them had passed. To go further, ask for later `times`"
        )
    return _Run(counter.finish(samples), lost, cut + unfinished, horizon, rounds.steps)


def _distribution(
    run: _Run, initial_density: float | None, seed: int, neglected: float = 0.0
) -> Distribution:
    """`initial_density` is the density at t = 0, if it is known."""
    sample, samples = run.sample, run.sample.samples
    # Dvoretzky, Kiefer and Wolfowitz's inequality, with Massart's constant.
    half_width = math.sqrt(math.log(2 / (1 - CONFIDENCE)) / (2 * samples))
    half_width += sample.resolution + neglected
    density = Density(sample, bool(initial_density), run.horizon)

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pdf, count = density(times), sample.count(times)
        if initial_density is not None:
            pdf[times == 0] = initial_density
        return pdf, count / samples, (samples - count) / samples

    def band(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = np.asarray(times, float)
        cdf = sample.count(times.ravel()).reshape(times.shape) / samples
        unknown = np.where(times > run.horizon, run.cut_off / samples, 0.0)
        return np.maximum(cdf - half_width, 0.0), np.minimum(cdf + unknown + half_width, 1.0)

    def paths_for(share: float) -> int:
        return max(math.ceil(share * samples * (1 - 1e-15)), 1)

    def find_quantile(share: float, _rest: float) -> float:
        time = sample.time_of(paths_for(share))
        if time > run.horizon * (1 + 1e-9):
            raise LimitError(f"the {share:g} quantile is not known: {unfinished}")
        return time

    def find_moments(order: int) -> list[float]:
        if run.cut_off and not run.lost:
            raise LimitError(f"the moments are not known: {unfinished}")
        return [math.inf if run.lost else sample.moment(k) for k in range(1, order + 1)]

    unfinished = f"{run.cut_off:,} of {samples:,} paths were under way at t = {run.horizon:g}"
    typical = min(sample.time_of(sample.arrived / 2), run.horizon)
    return Distribution(
        "simulation",
        curves,
        half_width,
        error_is_estimate=True,
        scale=typical or min(1.0, run.horizon) or 1.0,
        horizon=run.horizon,
        arrival_probability=None if run.cut_off else sample.arrived / samples,
        moments=find_moments(2) if run.lost or not run.cut_off else [],
        find_moments=find_moments,
        find_quantile=find_quantile,
        reaches=lambda share: paths_for(share) <= samples - run.lost,
        band=band,
        details=_details(run, seed),
    )


def _details(run: _Run, seed: int) -> dict[str, object]:
    sample, samples = run.sample, run.sample.samples
    details: dict[str, object] = {
        "samples": samples,
        "seed": seed,
        "arrived": sample.arrived,
        "lost": run.lost,
        "cut_off": run.cut_off,
        "steps": run.steps,
        "confidence": CONFIDENCE,
        "band_method": "Dvoretzky-Kiefer-Wolfowitz",
        "quantile_intervals": {
            f"{share:g}": _quantile_interval(run, share) for share in USUAL_QUANTILES
        },
    }
    if sample.arrived == samples > 1 and math.isfinite(square := sample.moment(2)):
        mean = sample.moment(1)
        margin = _Z * math.sqrt(max(square - mean**2, 0.0) / (samples - 1))
        details["mean_interval"] = [mean - margin, mean + margin]
    return details


def _quantile_interval(run: _Run, share: float) -> list[float | None]:
    """Return the order statistics around a quantile; None for one that the run did not reach."""
    samples = run.sample.samples
    margin = _Z * math.sqrt(samples * share * (1 - share))
    ranks = math.floor(samples * share - margin), math.ceil(samples * share + margin) + 1
    times = map(run.sample.time_of, ranks)
    return [time if time <= run.horizon and time < math.inf else None for time in times]
