"""Whether a quantity is found by following the distribution over time or from its transform."""

import math

from sojourn.core.errors import NotApplicable
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.options import EVOLUTIONS
from sojourn.statespace.model import Model

_CHEAP_ARCS = 50_000
"""Up to this many arcs, a curve is cheap by any method whose cost does not grow with q t."""
_CHEAP_WORK = 1e9
"""Beyond that, the most transitions times steps of a cheap curve."""
_LIFETIMES = 7
"""A whole curve spans about so many mean times."""


def series_for(job: Job, model: Model) -> str | None:
    """Name the series that inverts a model's Laplace transform; None to follow it over time."""
    if job.method not in EVOLUTIONS:
        return job.method
    if model.is_semi_markov and job.method != "auto":
        cause = f"{job.method} needs exponential delays, and this model is semi-Markov"
        raise NotApplicable(cause, "use `method='euler'`")
    return None if model.is_markov else "euler"


def is_curve_cheap(job: Job, chain: AbsorbingChain, series: str | None) -> bool:
    """Whether a passage's curve is worth giving though only moments were asked for. Collective."""
    arcs = chain.comm.sum(chain.moves.entries - chain.moves.rows)
    lifetime = float(chain.lifetime or math.inf)
    takes_steps = series is None and "rational" not in EVOLUTIONS[job.method]
    if not takes_steps and arcs <= _CHEAP_ARCS and lifetime < 1e300:
        return True
    steps = _LIFETIMES * lifetime * chain.operator().fastest_exit()
    return series is None and steps * (arcs + 100) <= _CHEAP_WORK
