"""The pool of nodes, and the timings that jobs carry."""

import math

import numpy as np

from sojourn.core.jit import inline
from sojourn.engine.simulation.networks.agenda import elapsed
from sojourn.engine.simulation.networks.records import NONE, Floor
from sojourn.engine.simulation.streams import uniform


@inline
def new_node(counters: np.ndarray, nodes: np.ndarray) -> int:
    """Take a node from the pool, without a timing."""
    count = counters[0]
    node = count.free
    count.free, count.spare = nodes[node].next, count.spare - 1
    return node


@inline
def free_node(counters: np.ndarray, nodes: np.ndarray, node: int) -> None:
    """Give a node that is not timed back to the pool."""
    count = counters[0]
    nodes[node].next = count.free
    count.free, count.spare = node, count.spare + 1


@inline
def begin_timing(floor: Floor, job: int) -> None:
    """Start one more timing of a job."""
    own, earlier = floor.nodes[job], NONE
    if own.is_timed:
        earlier = new_node(floor.counters, floor.nodes)
        kept = floor.nodes[earlier]
        kept.since, kept.earlier, kept.is_timed = own.since, own.earlier, 1
    own.since, own.earlier, own.is_timed = floor.counters[0].now, earlier, 1


@inline
def write_duration(floor: Floor, duration: float) -> None:
    """Keep a share of the durations, at random: a fixed stride could fall in step with the jobs."""
    count = floor.counters[0]
    if count.kept_share == 1 or uniform(floor.stream) < count.kept_share:
        floor.durations[count.ended] = duration
        count.ended += 1


@inline
def end_timings(floor: Floor, job: int, has_arrived: int) -> None:
    """Write down the durations of all the timings of a job."""
    count, node = floor.counters[0], job if floor.nodes[job].is_timed else NONE
    while node != NONE:
        timed = floor.nodes[node]
        write_duration(floor, elapsed(timed.since, count.now) if has_arrived else math.inf)
        timed.is_timed = 0
        if node != job:
            free_node(floor.counters, floor.nodes, node)
        node = timed.earlier
