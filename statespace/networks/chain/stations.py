"""The queues of a network's chain, how long they may grow, and when a fork's job is joined."""

import math
from collections.abc import Mapping
from dataclasses import replace

from sojourn.statespace.expressions import Expr, apply, combine, constant
from sojourn.statespace.networks.chain.question import NetworkQuestion
from sojourn.statespace.networks.chain.queues import Level, Queue
from sojourn.statespace.networks.chain.steps import (
    UNBOUNDED,
    Names,
    NoChain,
    above,
    all_of,
    either,
    equals,
    total,
)
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.traffic import most_jobs

Cuts = Mapping[tuple[str, int], int]
"""The lengths from which jobs are lost, by station and level of priority."""
ALL_LEVELS = -1
"""The level in the key of a cut on a whole queue."""
NETWORK = ("", ALL_LEVELS)
"""The key of the cut on all queues together. It turns away only arrivals from outside."""


def levels_of(network: Network, station: Station) -> list[list[str]]:
    """Return a station's classes by priority, the highest first."""
    priorities = {name: network.priority_at(station, name) for name in station.by_class}
    falling = sorted(set(priorities.values()), reverse=True)
    return [[name for name in priorities if priorities[name] == level] for level in falling]


class Stations:
    """The queues of a network's chain, by the names of their stations."""

    def __init__(self, question: NetworkQuestion, cuts: Cuts) -> None:
        network, tagged = question.network, question.tag.stations
        self.network, self.kinds, self.cuts = network, question.kinds, cuts
        self.is_memoryless = question.is_memoryless
        self.by_name = dict(zip(network.names, network.stations, strict=True))
        self.queues = {
            s.name: self._queue(s, s.name in tagged)
            for s in network.stations
            if s.by_class and not s.fork
        }
        self.jobs = total(queue.length for queue in self.queues.values())

    def _queue(self, station: Station, may_tag: bool) -> Queue:
        # The tagged job and those of closed classes pass the cuts. Stored chains fix these ranges.
        spare = 1 + sum(self.network.population.get(name, 0) for name in station.by_class)
        cut = self.cuts.get((station.name, ALL_LEVELS), math.inf)
        most = int(min(most_jobs(self.network, station), cut + spare, UNBOUNDED))
        levels = []
        for classes in levels_of(self.network, station):
            kinds = list(dict.fromkeys(self.kinds[station.name, name] for name in classes))
            chances = {kinds[0]: 1.0} if len(kinds) == 1 else self._chances(station, classes)
            levels.append(Level(kinds, chances, max(most, 1), may_tag))
        longest = None
        if self.is_memoryless:
            longest = int(min(most, cut + may_tag))
            if not may_tag:  # then it cannot matter who is served
                station = replace(station, discipline="fcfs")
        return Queue(station, Names(station.name, longest), levels, max(most, 1))

    def _chances(self, station: Station, classes: list[str]) -> dict[str, float] | None:
        """Poisson streams from outside are one stream, in which each job draws its class."""
        handlings = [station.by_class[name] for name in classes]
        if (
            any(self.senders(station, name) for name in classes)
            or any(handling.initial for handling in handlings)
            or len({handling.abandonment for handling in handlings}) > 1
        ):
            return None
        whole = math.fsum(handling.arrivals for handling in handlings)
        chances: dict[str, float] = {}
        for name, handling in zip(classes, handlings, strict=True):
            kind = self.kinds[station.name, name]
            chances[kind] = chances.get(kind, 0.0) + handling.arrivals / whole
        return chances

    def senders(self, station: Station, job_class: str) -> list[Station]:
        """Return the stations that send this one jobs or tasks of a class."""
        return [
            other
            for other in self.network.stations
            if job_class in other.by_class
            and station.name in (*other.by_class[job_class].routing, *other.fork)
        ]

    def cut_length(self, key: tuple[str, int]) -> Expr:
        """Return the number of jobs that the cut of this key limits."""
        if key == NETWORK:
            return self.jobs
        queue = self.queues[key[0]]
        has_level = 0 <= key[1] < len(queue.level_lengths)
        return queue.level_lengths[key[1]] if has_level else queue.length

    def is_below(self, *keys: tuple[str, int]) -> Expr:
        """Return the condition that no cut is met, of those of these keys that exist."""
        cut = [key for key in keys if key in self.cuts]
        return all_of(*(above(constant(self.cuts[key]), self.cut_length(key)) for key in cut))

    def level_at(self, station: Station, job_class: str) -> int:
        """Return a class's level of priority at a station, where 0 is the highest."""
        return [job_class in names for names in levels_of(self.network, station)].index(True)

    def joins_in_order(self, fork: Station) -> bool:
        """Whether its branches' lengths tell which tasks of each job are done."""
        branches = [self.by_name[name] for name in fork.fork]
        return (
            len({self.kinds[fork.name, name] for name in fork.by_class}) == 1
            and len(set(fork.fork)) == len(fork.fork)
            and all(
                (branch.discipline, branch.servers, branch.capacity) == ("fcfs", 1, None)
                and not (branch.arrivals or branch.initial)
                and all(
                    not (handling.routing or handling.abandonment)
                    and self.senders(branch, name) == [fork]
                    for name, handling in branch.by_class.items()
                )
                for branch in branches
            )
        )

    def _done_elsewhere(self, fork: Station, branch: str) -> Expr:
        """Count the branches that have finished with the job that this one is serving."""
        if not self.joins_in_order(fork):
            raise NoChain(
                f"a chain can follow the joins of '{fork.name}' only if each branch is one FCFS "
                "server that loses nothing, and serves the tasks of one class alone"
            )
        own = self.queues[branch].length
        others = (self.queues[name].length for name in fork.fork if name != branch)
        return total(either(above(own, length), 1, 0) for length in others)

    def completes_quorum(self, fork: Station, branch: str) -> Expr:
        """Return the condition that the task which this branch serves lets its job go on."""
        return equals(self._done_elsewhere(fork, branch), fork.quorum - 1)

    def length(self, station: Station) -> Expr:
        """Return a station's queue length. A fork's is the jobs that wait to be joined."""
        if not (station.fork and station.by_class):
            return self.queues[station.name].length if station.by_class else constant(0)
        unjoined = []
        for name in station.fork:
            is_awaited = apply("lt", self._done_elsewhere(station, name), station.quorum)
            unjoined.append(either(is_awaited, self.queues[name].length, 0))
        return combine("max", unjoined, 0)
