"""What one question needs of a network, whatever its queues are then cut at."""

from collections.abc import Iterable
from dataclasses import replace

from sojourn.distributions.laws import exponential
from sojourn.statespace.model import Role
from sojourn.statespace.networks.chain.kinds import kinds_of
from sojourn.statespace.networks.chain.relevance import (
    ignores_later_jobs,
    relevant_network,
    restricted,
)
from sojourn.statespace.networks.chain.tag import TaggedJob
from sojourn.statespace.networks.conditions import highest_level, parse_condition
from sojourn.statespace.networks.coverage import (
    STATION_TIMINGS,
    has_product_form,
    is_exponential,
    require_poisson,
)
from sojourn.statespace.networks.network import DEFAULT_CLASS, Handling, Network, Station, Timing
from sojourn.statespace.networks.traffic import require_routing, timed_classes


class NetworkQuestion:
    """The stations and classes that a question must tell apart, and where its chain starts."""

    def __init__(
        self, whole: Network, timing: Timing | None, expressions: Iterable[tuple[str, str]] = ()
    ) -> None:
        """`expressions` are the (text, option) pairs that `Model.parse` will be given.

        With any, the chain keeps every station.
        """
        require_routing(whole)
        require_poisson(whole, "the chain")
        self.asked = [
            (parse_condition(whole.names, (), text, option), option) for text, option in expressions
        ]
        self.from_start = timing is None and Role.SOURCE not in self.options
        """Whether the question is about paths from the initial jobs, and not from equilibrium."""
        self.timed = timed_classes(whole, timing) if timing else []
        """The classes whose jobs start the clock."""
        self.is_memoryless = is_exponential(whole) and _ignores_classes(whole, timing)
        """Whether the queue lengths and the tagged job's place are all that a state needs."""
        if self.is_memoryless:
            whole, self.timed = _with_one_class(whole, timing), [DEFAULT_CLASS]
        self.whole, self.timing = whole, timing

        self.relevant = whole
        """The stations whose equilibrium the question depends on."""
        if timing and not self.asked:
            self.relevant = relevant_network(whole, timing, self.timed)
        self.network = self.relevant
        """The stations of the chain."""
        self.is_single_visit = self._is_single_visit()
        """Whether a response time depends only on a queue whose length on arrival is known."""
        if timing and self.is_single_visit:
            self.network = restricted(self.relevant, {timing.station})
        self.kinds = kinds_of(self.network, timing, self.timed)
        self.tag = TaggedJob(self.network, timing, self.timed, self.kinds, bool(self.asked))

    @property
    def options(self) -> list[str]:
        """The options that gave an expression."""
        return [option for _, option in self.asked]

    @property
    def has_known_starts(self) -> bool:
        """Whether the arrival theorem gives the states in which the clock starts."""
        if self.timing is None or self.timing.kind not in STATION_TIMINGS:
            return False
        return self.is_single_visit or (self.is_memoryless and has_product_form(self.relevant))

    def longest_asked(self, names: Iterable[str]) -> int:
        """Return the largest number that an expression compares with one of these queues."""
        return highest_level([expr for expr, _ in self.asked], set(names))

    def _is_single_visit(self) -> bool:
        timing, network = self.timing, self.relevant
        if not (timing and timing.kind == "response" and self.is_memoryless) or self.asked:
            return False
        is_known = has_product_form(network) or len(network.stations) == 1
        return is_known and ignores_later_jobs(network.stations[network.index(timing.station)])


def _ignores_classes(network: Network, timing: Timing | None) -> bool:
    """Whether the answer is that for all jobs, given that the classes are served and routed alike.

    By the arrival theorem, a job of any class finds a product form in the same state.
    """
    if timing is None or timing.job_class is None:
        return True
    return timing.kind not in ("interdeparture", "end_to_end") and has_product_form(network)


def _with_one_class(network: Network, timing: Timing | None) -> Network:
    """Merge the classes of an exponential network. A timing forgets an open one's initial jobs."""

    def merged(station: Station) -> Station:
        initial = station.initial if timing is None or network.is_closed else 0
        law = exponential(station.rates[0])
        handling = Handling(law, station.routing, station.arrivals, initial=initial)
        return replace(station, by_class={DEFAULT_CLASS: handling}, initial=initial)

    return replace(
        network,
        stations=tuple(map(merged, network.stations)),
        population={DEFAULT_CLASS: network.jobs} if network.is_closed else {},
        priorities={DEFAULT_CLASS: 0.0},
    )
