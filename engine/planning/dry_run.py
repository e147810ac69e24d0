"""A dry run: a question goes its usual way until it asks for a chain, and then ends in a forecast.

Rank 0 alone counts the states, and tries a region where the real run would.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

from sojourn.cluster.comm import Comm
from sojourn.core.errors import ConvergenceError, LimitError, OutOfMemory
from sojourn.engine.costs import STATIONARY_PRODUCTS
from sojourn.engine.job import Job
from sojourn.engine.operators.lumping.choice import LEAST_WORK
from sojourn.engine.planning import race
from sojourn.engine.planning.admission import remedies
from sojourn.engine.planning.forecast import (
    Forecast,
    Foreseen,
    Room,
    Use,
    fewest_ranks,
    given_size,
    is_inverted,
    memory_for,
)
from sojourn.statespace.expressions import Expr
from sojourn.statespace.generator.assembly import compiled
from sojourn.statespace.generator.census import (
    Census,
    OutOfTime,
    Timer,
    census,
    in_little_memory,
    sampled_transitions,
)
from sojourn.statespace.generator.reuse import structure_of
from sojourn.statespace.limits import check_states
from sojourn.statespace.model import Model
from sojourn.statespace.sizes import ChainSize, Work, states_text

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.demands import Demand

_REGION_SHARE = 0.25
"""The share of a dry run's time for which a region may grow, if the whole chain is finite."""
_MOST_GROWTH = 30
"""The largest factor by which the trend of an unfinished region is believed."""
_SERIES_JUMPS, _SERIES_WORK = 3000, 5e8
"""A series is likely from this q t on, if that times the transitions is as large too."""
_CURVE_PRODUCTS = 2000
"""What a whole curve usually takes."""
_DIRECT_STATES = 3000
"""A chain of up to so many states is likely to be eliminated."""


def end_with_chain(
    job: Job, model: Model, stop: Expr | None, use: Use, demand: Callable[[], Demand] | None
) -> NoReturn:
    """End a dry run that asks for a chain. With a `demand`, a region of it may do. Collective."""
    room = Room.of(job)
    found, remarks = job.comm.on_root(lambda: _sized(job, model, stop, demand))
    size = found.stored_as(job.storage)
    if job.lump == "auto" and _products(found, use) * size.transitions < LEAST_WORK:
        job = replace(job, lump="never")
    memory, ranks = memory_for(job, model, size, use), fewest_ranks(size, use)
    fits = memory.needed <= room.free and ranks <= room.ranks
    if memory.least <= room.free < memory.needed and not use.table:
        remarks.append("it would be tried all the same, as the chain may lump, or need no solve")
    if is_refined := bool(model.neglected_mass or job.record.fit):
        remarks.append("the answer may call for longer queues or more phases, and so more states")
    suits_blocks = found.size.storage == "blocks"
    forecast = Forecast(
        *_method(job, model, found, use),
        room.with_ranks(memory.wanted if memory.wanted <= room.free else memory.needed),
        room,
        size.states,
        found.is_estimate or is_refined,
        size.storage,
        ranks,
        fits,
        tuple(remarks),
        () if fits else tuple(remedies(job, model, size, use, room, suits_blocks)),
    )
    raise Foreseen(forecast, job.record)


def _sized(
    job: Job, model: Model, stop: Expr | None, demand: Callable[[], Demand] | None
) -> tuple[Census, list[str]]:
    """Return the size of the chain that would be solved, and remarks on it."""
    assert job.dry_run is not None
    if size := given_size(model):
        check_states(size.states, job.max_states)
        return Census(size, size.states), []
    counts, name = job.dry_run.counts, structure_of(model, stop)
    try:
        if name not in counts:
            deadline = job.dry_run.after(1 - _REGION_SHARE * bool(demand))
            counts[name] = census(model, stop, job.storage, job.max_states, deadline, job.progress)
    except LimitError:
        if demand is None:
            raise
        region, _ = _region(job, model, stop, demand(), job.dry_run.after(0.5), math.inf)
        return region, ["only a region is generated, as the whole chain is infinite or too large"]
    whole: Census = counts[name]
    if demand is None or job.storage == "blocks" or whole.size.states < race.WHOLE_STATES:
        return whole, []
    if (asked := demand()).prefers_whole and whole.size.states < race.WHOLE_PASSAGE_STATES:
        return whole, []
    has_blocks = whole.stored_as(job.storage).storage == "blocks"
    gain = race.least_gain(whole.fastest * asked.horizon, has_blocks)
    most, seconds = whole.size.states / gain, _REGION_SHARE * job.dry_run.seconds
    with suppress(LimitError, ConvergenceError):
        region, is_enough = _region(job, model, stop, asked, time.monotonic() + seconds, most)
        if is_enough:
            states = states_text(whole.size.states, whole.is_estimate)
            return region, [f"only a region is generated, of a whole chain of {states} states"]
    return whole, ["this is the whole chain; a region of it would be tried too, and may be smaller"]


def _region(
    job: Job, model: Model, stop: Expr | None, demand: Demand, deadline: float, most: float
) -> tuple[Census, bool]:
    """Grow a region for a while. Return what it is likely to come to, and whether it got there."""
    from sojourn.engine.planning.stepping import scout
    from sojourn.engine.reduction.projection.growth import Projection

    timer = Timer(job.progress, math.inf)
    alone = replace(job.on_trial(), comm=Comm(), progress=timer, dry_run=None)
    with in_little_memory(), job.progress.stage("count"):
        code = compiled(alone.comm, model, [], stop, job.max_states)
        region = Projection(alone, code, demand, scout)
        region.do_round()
        timer.deadline, states = deadline, region.states
        with suppress(OutOfTime, OutOfMemory):
            while not (region.is_sufficient or region.stuck) and states < most:
                if time.monotonic() > deadline:
                    break
                region.do_round()
                states = region.states
    if region.stuck:
        raise region.stuck
    if not region.is_sufficient:
        states = math.ceil(states * min(max(region.growth, 1), _MOST_GROWTH))
    degree, fastest = sampled_transitions(code)
    size = ChainSize(states, degree * states, code.layout.words, Work.GROWING)
    return Census(size, 0, True, fastest=fastest), region.is_sufficient


def _products(found: Census, use: Use) -> float:
    """Return at most about how many multiplications a use takes."""
    if use.until == math.inf:
        return _CURVE_PRODUCTS
    steps = found.fastest * (use.until or 0.0)
    return steps + 7 * math.sqrt(steps) + STATIONARY_PRODUCTS * (use.solves or use.may_solve)


def _method(job: Job, model: Model, found: Census, use: Use) -> tuple[str, bool]:
    """Name the method that would run, and say whether that is only the likely choice."""
    if (job.method != "auto" and use.until is not None) or job.method == "simulation":
        return job.method, False
    if is_inverted(job, model, use):
        return "euler", False
    if use.until is not None:
        jumps = found.fastest * use.until if use.until < math.inf else 0.0
        is_long = jumps >= _SERIES_JUMPS and jumps * found.size.transitions >= _SERIES_WORK
        return "polynomial" if is_long else "uniformization", True
    if use.is_idle:
        return "explore", False
    if (solver := job.linear.solver) != "auto":
        return "bicgstab" if solver == "krylov" else solver, False
    return "direct" if found.size.states <= _DIRECT_STATES else "bicgstab", True
