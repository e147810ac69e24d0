"""The kernel of a network's simulation: events, and the moves of jobs that follow at once."""

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.engine.simulation.networks.agenda import elapsed, without_node
from sojourn.engine.simulation.networks.draws import choose, interarrival_time
from sojourn.engine.simulation.networks.records import (
    ALARM,
    ARRIVES,
    BETWEEN_DEPARTURES,
    ENTERING,
    EXIT,
    LOST,
    MOVING,
    NEVER_ARRIVES,
    NONE,
    ON_ARRIVAL,
    ON_DEPARTURE,
    ON_ENTRY,
    ONE_FEWER,
    SERVED,
    SOURCE,
    Floor,
)
from sojourn.engine.simulation.networks.stations import (
    assign_servers,
    count_job,
    join_line,
    schedule,
    start_patience,
    start_work,
    unlink,
)
from sojourn.engine.simulation.networks.stopwatches import (
    begin_timing,
    end_timings,
    free_node,
    new_node,
    write_duration,
)


@inline
def _send(counters: np.ndarray, nodes: np.ndarray, job: int, target: int) -> None:
    """Put a job on its way to a handling, or out of the network."""
    own = nodes[job]
    own.role, own.handling, own.next = MOVING, target, counters[0].moving
    counters[0].moving = job


@inline
def _route(floor: Floor, job: int) -> int:
    """Draw where a job goes next."""
    routes = floor.handlings[floor.nodes[job].handling].routes
    return floor.choices[choose(floor.choices, routes, floor.stream)].target


@inline
def _time_departure(floor: Floor, job: int) -> None:
    """End the timings that a job's departure ends."""
    count, ends = floor.counters[0], floor.handlings[floor.nodes[job].handling].ends
    if ends == ON_DEPARTURE:
        end_timings(floor, job, ARRIVES)
    elif ends == BETWEEN_DEPARTURES:
        write_duration(floor, elapsed(count.last_departure, count.now))
        count.last_departure = count.now


@inline
def _leave_station(floor: Floor, job: int) -> None:
    """Send on a job whose service or patience has ended, unless it is closed and finds no room."""
    count, own = floor.counters[0], floor.nodes[job]
    of, is_served = floor.handlings[own.handling], own.role == SERVED
    station = floor.stations[of.station]
    target = _route(floor, job) if is_served or of.is_closed else LOST
    count.services += is_served
    if of.is_closed and target >= 0 and target != own.handling:
        ahead = floor.stations[floor.handlings[target].station]
        if ahead.jobs >= ahead.capacity:
            if is_served:
                count.vacated = of.station
                start_work(floor, job)
            else:
                start_patience(floor, job)
            return
    if station.preempts or not is_served:
        unlink(floor.nodes, job)
    if is_served:
        station.busy -= 1
        _time_departure(floor, job)
    else:
        end_timings(floor, job, NEVER_ARRIVES)
    count_job(floor, own.handling, ONE_FEWER)
    count.vacated = of.station
    _send(floor.counters, floor.nodes, job, target)


@inline
def _next_event(floor: Floor) -> None:
    """Move the clock to the first node on the calendar, and do what it stands for."""
    count, nodes = floor.counters[0], floor.nodes
    node = count.calendar
    count.calendar, count.now = without_node(nodes, node, node), nodes[node].due
    count.events += 1
    of = floor.handlings[nodes[node].handling]
    if nodes[node].role == SOURCE:
        schedule(floor.counters, nodes, node, interarrival_time(floor, nodes[node].handling))
        job = new_node(floor.counters, nodes)
        _send(floor.counters, nodes, job, nodes[node].handling)
        nodes[job].role, nodes[job].join = ENTERING, NONE
        return
    if nodes[node].role == ALARM:
        station = floor.stations[of.station]
        node = station.heap
        station.heap = without_node(nodes, node, node)
        station.work_done, station.updated, station.speed = nodes[node].due, count.now, 0.0
    _leave_station(floor, node)


@inline
def _fork(floor: Floor, job: int) -> None:
    """Send a task to each branch, the first listed first."""
    nodes, of = floor.nodes, floor.handlings[floor.nodes[job].handling]
    join, tasks = new_node(floor.counters, nodes), floor.choices[of.branches].count
    nodes[join].join, nodes[join].needed, nodes[join].running = job, of.quorum, tasks
    while tasks:
        tasks -= 1
        task = new_node(floor.counters, nodes)
        nodes[task].join = join
        _send(floor.counters, nodes, task, floor.choices[of.branches + tasks].target)


@inline
def _leave_network(floor: Floor, node: int) -> None:
    """End a job or a task. A task may decide the fate of the job that waits for it."""
    nodes, is_done = floor.nodes, floor.nodes[node].handling == EXIT
    end_timings(floor, node, floor.counters[0].ends_on_exit * is_done)
    join = nodes[node].join
    free_node(floor.counters, nodes, node)
    if join == NONE:
        return
    waiting = nodes[join]
    waiting.running -= 1
    waiting.needed -= is_done
    if waiting.join != NONE and (waiting.needed == 0 or waiting.needed > waiting.running):
        job, target = waiting.join, LOST
        if waiting.needed == 0:
            _time_departure(floor, job)
            target = _route(floor, job)
        waiting.join = NONE
        _send(floor.counters, nodes, job, target)
    if waiting.running == 0:
        free_node(floor.counters, nodes, join)


@inline
def _move(floor: Floor) -> int:
    """Bring the latest job that is on its way to its target. Return the station that it joins."""
    count = floor.counters[0]
    job = count.moving
    own = floor.nodes[job]
    count.moving = own.next
    if own.handling < 0:
        _leave_network(floor, job)
        return NONE
    of = floor.handlings[own.handling]
    station = floor.stations[of.station]
    begins = of.begins == ON_ARRIVAL or (of.begins == ON_ENTRY and own.role == ENTERING)
    count.offered += begins
    if station.jobs >= station.capacity:
        count.refused += begins
        _send(floor.counters, floor.nodes, job, LOST)
        return NONE
    if of.ends == ON_ARRIVAL:
        end_timings(floor, job, ARRIVES)
    if begins:
        begin_timing(floor, job)
    if of.quorum:
        _fork(floor, job)
        return NONE
    join_line(floor, job)
    return of.station


@kernel
def run_events(floor: Floor, last_step: int) -> None:
    """Simulate up to a step, or until the pool of nodes or the room for durations runs low.

    A step is at most one event, one move, and one station's choice of whom to serve.
    """
    count, room = floor.counters[0], len(floor.durations) - len(floor.nodes)
    while count.steps < last_step and count.spare >= count.headroom and count.ended < room:
        count.steps += 1
        if count.moving == NONE and count.vacated == NONE:
            _next_event(floor)
        changed = _move(floor) if count.moving != NONE else NONE
        if changed == NONE and count.moving == NONE:
            changed, count.vacated = count.vacated, NONE
        if changed != NONE:
            assign_servers(floor, changed)
