"""What happens inside a station: waiting, service, preemption and changes of speed."""

import numpy as np

from sojourn.core.jit import inline
from sojourn.engine.simulation.networks.agenda import after, elapsed, with_node, without_node
from sojourn.engine.simulation.networks.draws import exponential, service_time
from sojourn.engine.simulation.networks.records import (
    ARRIVES,
    ON_SERVICE,
    ONE_MORE,
    SERVED,
    WAITING,
    Floor,
)
from sojourn.engine.simulation.networks.stopwatches import end_timings


@inline
def schedule(counters: np.ndarray, nodes: np.ndarray, node: int, delay: float) -> None:
    """Put a node on the calendar. Of those due at once, the first to be put there goes first."""
    count = counters[0]
    count.tickets += 1
    nodes[node].due, nodes[node].ticket = after(count.now, delay), count.tickets
    count.calendar = with_node(nodes, count.calendar, node)


@inline
def _link(nodes: np.ndarray, node: int, previous: int) -> None:
    """Put a node into a ring, behind another."""
    following = nodes[previous].next
    nodes[node].previous, nodes[node].next = previous, following
    nodes[previous].next = nodes[following].previous = node


@inline
def unlink(nodes: np.ndarray, node: int) -> None:
    """Take a node out of its ring."""
    previous, following = nodes[node].previous, nodes[node].next
    nodes[previous].next, nodes[following].previous = following, previous


@inline
def count_job(floor: Floor, handling: int, change: int) -> None:
    """Add to the jobs present, after bringing all that depends on their number up to now."""
    of, now = floor.handlings[handling], floor.counters[0].now
    station, area = floor.stations[of.station], of.jobs * elapsed(of.updated, now)
    of.area += area
    of.square_area += area * of.jobs
    of.updated, of.jobs = now, of.jobs + change
    station.jobs += change
    if station.speed_varies:
        station.work_done = after(station.work_done, station.speed * elapsed(station.updated, now))
        station.updated = now


@inline
def start_patience(floor: Floor, job: int) -> None:
    """Draw when a waiting job gives up, if its class does."""
    rate = floor.handlings[floor.nodes[job].handling].abandonment
    if rate:
        schedule(floor.counters, floor.nodes, job, exponential(floor.stream) / rate)


@inline
def join_line(floor: Floor, job: int) -> None:
    """Admit a job to the back of its level."""
    nodes, own = floor.nodes, floor.nodes[job]
    of = floor.handlings[own.handling]
    count_job(floor, own.handling, ONE_MORE)
    own.role, own.work_left = WAITING, -1.0
    _link(nodes, job, nodes[floor.stations[of.station].lines + 2 * of.level].previous)
    start_patience(floor, job)


@inline
def start_work(floor: Floor, job: int) -> None:
    """Set when a job's service ends: what was left of it, or else a fresh one."""
    count, own = floor.counters[0], floor.nodes[job]
    station = floor.stations[floor.handlings[own.handling].station]
    work = own.work_left if own.work_left >= 0 else service_time(floor, own.handling)
    own.role, own.work_left = SERVED, -1.0
    if station.speed_varies:
        count.tickets += 1
        own.due, own.ticket = after(station.work_done, work), count.tickets
        station.heap = with_node(floor.nodes, station.heap, job)
    else:
        schedule(floor.counters, floor.nodes, job, work)


@inline
def _preempt(floor: Floor, at: int, line: int) -> bool:
    """Send the last job in service back to the front of its level, if that is behind `line`."""
    count, nodes, station = floor.counters[0], floor.nodes, floor.stations[at]
    served = station.lines + 2 * station.levels - 1
    while served > line + 1 and nodes[served].next == served:
        served -= 2
    if served == line + 1:
        return False
    job = nodes[served].previous
    rest = without_node(nodes, station.heap if station.speed_varies else count.calendar, job)
    if station.speed_varies:
        station.heap, nodes[job].work_left = rest, elapsed(station.work_done, nodes[job].due)
    else:
        count.calendar, nodes[job].work_left = rest, elapsed(count.now, nodes[job].due)
    unlink(nodes, job)
    _link(nodes, job, served - 1)
    nodes[job].role = WAITING
    station.busy -= 1
    start_patience(floor, job)
    return True


@inline
def _set_alarm(floor: Floor, at: int) -> None:
    """Find a station's speed, and by it the time of its next completion."""
    count, nodes, station = floor.counters[0], floor.nodes, floor.stations[at]
    if station.speed:
        count.calendar = without_node(nodes, count.calendar, station.alarm)
    station.speed = 0.0
    if station.busy:
        listed = station.jobs if station.jobs < station.speeds else station.speeds
        share = station.servers / station.busy if station.busy > station.servers else 1.0
        station.speed = floor.numbers[station.first_speed + listed - 1] * share
        work = elapsed(station.work_done, nodes[station.heap].due)
        schedule(floor.counters, nodes, station.alarm, work / station.speed)


@inline
def assign_servers(floor: Floor, at: int) -> None:
    """Start the services that a change at a station allows."""
    count, nodes, station = floor.counters[0], floor.nodes, floor.stations[at]
    while station.busy < station.jobs and (station.busy < station.slots or station.preempts):
        line = station.lines
        while nodes[line].next == line:
            line += 2
        if station.busy == station.slots and not _preempt(floor, at, line):
            break
        job = nodes[line].next
        of = floor.handlings[nodes[job].handling]
        unlink(nodes, job)
        if station.preempts:
            _link(nodes, job, nodes[line + 1].previous)
        if of.abandonment:
            count.calendar = without_node(nodes, count.calendar, job)
        if of.ends == ON_SERVICE:
            end_timings(floor, job, ARRIVES)
        station.busy += 1
        start_work(floor, job)
    if station.speed_varies:
        _set_alarm(floor, at)
