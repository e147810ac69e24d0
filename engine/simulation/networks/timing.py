"""A network's timing at equilibrium, by simulation: how long to warm up, and when to stop.

Each window is three times as long as all before it, which is its warm-up. The first that is both
at equilibrium and accurate enough gives the answer, or else the one that ends at the cap on work.
"""

import math

from sojourn.core.errors import LimitError, NotApplicable
from sojourn.distributions.distribution import Distribution, Unsettled
from sojourn.engine.job import Job
from sojourn.engine.quantities import Sampling, Wanted
from sojourn.engine.simulation.confidence import check_samples, independent_half_width
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.estimate import sampled_distribution
from sojourn.engine.simulation.networks.blueprint import Blueprint
from sojourn.engine.simulation.networks.ensemble import MOST_NODES, Crowded, Ensemble, Window
from sojourn.engine.simulation.networks.equilibrium import GrowthWatch, Prospects, doubt
from sojourn.engine.simulation.networks.limits import ReplicatedLimits, ShareLimits
from sojourn.engine.simulation.networks.long_services import LongServices
from sojourn.engine.simulation.networks.resume import SavedSimulation
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.traffic import check_loads, timed_classes

_STEPS_PER_SAMPLE = 512
"""The usual cap on the steps of all replications. A visit to a station takes about two."""
_LEAST_CAP = 16_000_000
"""The steps that are allowed however few samples are asked for."""
_STEPS_PER_JOB = 160
"""What a replication needs for all its jobs to get round."""
_USUAL_SAMPLES = 100_000
_SHORTEST_WARM_UP = 512
"""The fewest steps of a replication before its first window."""
_KEPT_PER_SAMPLE = 20
"""More timings than this are so correlated that sorting them all would be a waste."""
_NEAR_ENOUGH = 1.15
"""A band that is this many times as wide as asked is not worth another window."""
_TOO_WIDE = 1.25
"""A band that is this many times as wide as asked draws a warning."""


def simulated_timing(
    job: Job,
    network: Network,
    timing: Timing,
    wanted: Wanted,
    sampling: Sampling,
    *,
    max_steps: int | None = None,
) -> Distribution:
    """Simulate until the band is as narrow as that of `sampling.samples` independent timings.

    The result warns if the cap on work comes first: `max_steps` of all replications, by default in
    proportion to the samples. It raises `Unstable` if a queue grows for ever. Of `wanted`, only the
    number of moments matters. Collective.
    """
    samples, orders = sampling.samples, max(wanted.moments, 2)
    with job.progress.stage("simulate"):
        blueprint = checked_blueprint(network, timing, samples)
        prospects, services = Prospects(blueprint, samples), LongServices(blueprint)
        size = _replications(prospects.jobs, samples)
        most = (max_steps or max(_STEPS_PER_SAMPLE * samples, _LEAST_CAP)) / size
        ensemble, watch = Ensemble(job, blueprint, size, sampling.seed), GrowthWatch(prospects)
        saved = SavedSimulation(job.checkpoint, watch, *sampling, orders)
        try:
            cap = _affordable_steps(most, prospects.jobs)
            window, why = _measure(ensemble, saved, services, samples, orders, cap)
        except Crowded as error:
            raise watch.suspicion or error from None
        if not window.timings:
            raise LimitError(
                f"no timing ended in the last {ensemble.count('events') - window.warm_up_events:,} "
                "simulated events: its jobs are very rare, or are never served, or block each "
                "other for good. If they are rare, raise `samples`"
            )
        found = _distribution(window, services, sampling.seed)
    found.warnings[:0] = _warnings(found, why, samples)
    return found


def checked_blueprint(network: Network, timing: Timing, samples: int) -> Blueprint:
    """Return the tables of a simulation, unless it is clear that it cannot be run."""
    _check(network, timing, samples)
    blueprint = Blueprint(network, timing, timed_classes(network, timing))
    check_loads(network)
    return blueprint


def _check(network: Network, timing: Timing, samples: int) -> None:
    check_samples(samples)
    if network.has_only_demands:
        raise NotApplicable(
            "simulation needs rates and routing, but the stations have only demands"
        )
    if timing.kind == "end_to_end":
        timed = timed_classes(network, timing)
        handlings = (h for s in network.stations for c, h in s.by_class.items() if c in timed)
        if not any(handling.arrivals for handling in handlings):
            raise NotApplicable("no such job enters the network at equilibrium; give it arrivals")
    if network.jobs * _replications(network.jobs, samples) > MOST_NODES:
        most = MOST_NODES // _replications(network.jobs, samples)
        raise LimitError(f"simulation has room for {most:,} jobs, but there are {network.jobs:,}")


def _replications(jobs: float, samples: int) -> int:
    """Count the replications. Each must be filled and warmed up, so a large network has few."""
    most = min(32 * math.isqrt(max(samples // _USUAL_SAMPLES, 1)), 1024)
    return int(max(min(most, 1000 * most / max(jobs, 1)), 8 if jobs < 30_000 else 4))


def _affordable_steps(most: float, jobs: float) -> int:
    """Lower a replication's cap, as a step takes longer among many jobs. All must get round."""
    affordable = most / (1 + math.log2(1 + jobs / 16) / 6)
    return int(min(most, max(affordable, _STEPS_PER_JOB * jobs)))


def _measure(
    ensemble: Ensemble,
    saved: SavedSimulation,
    services: LongServices,
    samples: int,
    orders: int,
    cap: int,
) -> tuple[Window, str | None]:
    """Return the window that answers, and any reason to doubt that it shows the equilibrium."""
    watch, windows = saved.watch, int(math.log(cap / _SHORTEST_WARM_UP, 4))
    # Few replications know their spread poorly, and need more timings for the same band.
    kept = _KEPT_PER_SAMPLE * max(samples, _USUAL_SAMPLES) * max(16 / ensemble.size, 1)
    window = Window(ensemble, None, 0, 1.0)
    saved.restore(window)
    if not window.number:
        window.extend(1, cap // 4**windows, saved.offer)
    for number in range(max(window.number, 1), windows + 1):
        if window.number < number:
            share = min(kept * window.kept_share / (4 * max(window.timings, 1)), 1.0)
            window = Window(ensemble, window.sample(), orders, share, number)
        for parts, slack in ((2, 1.0), (4, 1.0), (6, _NEAR_ENOUGH)):
            if ensemble.steps > window.warm_up + parts * (window.warm_up // 2):
                continue  # it was judged before it was saved
            window.extend(parts, window.warm_up // 2, saved.offer)
            tally = window.tally
            limits = ShareLimits(tally, services.share_of_timings(tally, window.kept_share))
            is_narrow = limits.half_width <= slack * independent_half_width(samples)
            why = doubt(window, watch.prospects, samples, limits.bunching) or watch.doubt(window)
            if is_narrow and not why:
                saved.save(window)
                return window, None
        if number == windows:
            saved.save(window)
        watch.check(window, is_last=number == windows)
    return window, why


def _distribution(window: Window, services: LongServices, seed: int) -> Distribution:
    """Return the distribution of a window's timings, of which there must be some. Collective."""
    ensemble, sample, tally = window.ensemble, window.sample(), window.tally
    limits = ReplicatedLimits(window, sample, services)
    details: dict[str, object] = {
        "seed": seed,
        "replications": ensemble.size,
        "events": ensemble.count("events"),
        "services": ensemble.count("services"),
        "warm_up_events": window.warm_up_events,
        "warm_up_time": window.warm_up_time,
    }
    # The density reaches back to 0 if the least durations come as close to that as to each other.
    least = sample.knots[sample.knots > 0][:32]
    found = sampled_distribution(
        sample,
        Density(sample, from_zero=len(least) > 1 and least[0] < least[-1] / 2),
        limits,
        details,
        unit=window.unit,
        moments=limits.moments,
        arrival_error=limits.arrival_error,
    )
    if tally.refused.any():
        found.refused_share = float(tally.refused.sum() / tally.offered.sum())
    return found


def _warnings(found: Distribution, why: str | None, samples: int) -> list[str]:
    warnings, width, goal = list[str](), found.error_bound or 0.0, independent_half_width(samples)
    if why:
        doubt = f"the simulation may not have reached equilibrium, so its band may be wrong: {why}"
        warnings.append(Unsettled(f"{doubt}; raise `samples` for a longer run"))
    if width > _TOO_WIDE * goal:
        warnings.append(
            f"the simulation stopped at its limit of work, with the CDF known to {width:.2g}: its "
            f"{found.details['samples']:,} timings are worth {samples * (goal / width) ** 2:,.0f} "
            f"independent ones, not {samples:,}; raise `samples` for a longer run"
        )
    return warnings
