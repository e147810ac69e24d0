"""The distribution of a timing, from one window of a network's simulation."""

import numpy as np

from sojourn.distributions.distribution import Distribution
from sojourn.engine.simulation.confidence import student
from sojourn.engine.simulation.density import Density
from sojourn.engine.simulation.estimate import sampled_distribution
from sojourn.engine.simulation.networks.band import ReplicatedBand, ShareLimits, ratio_and_error
from sojourn.engine.simulation.networks.ensemble import Window


def window_distribution(window: Window, seed: int) -> Distribution:
    """Return the distribution of a window's timings, of which there must be some. Collective."""
    ensemble, sample, tally = window.ensemble, window.sample(), window.tally
    with np.errstate(over="ignore", invalid="ignore"):
        means, spreads = ratio_and_error(tally.powers, tally.ended)
        moments = (means * window.unit ** np.arange(1, len(means) + 1)).tolist()
        errors = np.nan_to_num(student(ensemble.size) * spreads / means, nan=0.0).tolist()
    arrived, spread = ratio_and_error(tally.through[:, -1], tally.ended)
    margin = student(ensemble.size) * spread
    details: dict[str, object] = {
        "seed": seed,
        "replications": ensemble.size,
        "events": ensemble.count("events"),
        "services": ensemble.count("services"),
        "warm_up_events": window.warm_up_events,
        "warm_up_time": window.warm_up_time,
    }
    if not sample.lost:
        details["mean_interval"] = [moments[0] * (1 - errors[0]), moments[0] * (1 + errors[0])]
    # The density reaches back to 0 if the least durations come as close to that as to each other.
    least = sample.knots[sample.knots > 0][:32]
    found = sampled_distribution(
        sample,
        Density(sample, from_zero=len(least) > 1 and least[0] < least[-1] / 2),
        ReplicatedBand(sample, ShareLimits(tally)),
        details,
        unit=window.unit,
        moments=moments,
        moment_errors=errors,
        arrival_error=float(margin / arrived) if sample.lost and arrived else None,
    )
    if tally.refused.any():
        found.refused_share = float(tally.refused.sum() / tally.offered.sum())
    return found
