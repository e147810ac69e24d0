"""A closed product-form model in exact numbers, and the mean values of its solution."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from flint import fmpq, fmpq_mat

from sojourn.core.errors import NotApplicable
from sojourn.distributions.laws import Gamma, Law
from sojourn.solvers.mean_values.result import BY_STATION
from sojourn.statespace.networks.network import Network
from sojourn.statespace.networks.product_form import law_at


def decimal(value: float) -> Fraction:
    """Return the decimal that a float was read from: 0.012 is 12/1000."""
    return Fraction(str(value))


def fraction(value: Any) -> Fraction:
    """Convert an `fmpq`."""
    return Fraction(int(value.p), int(value.q))


@dataclass(frozen=True)
class Centre:
    """A station, with the time that a lone job of each class spends in one copy per cycle."""

    name: str
    demands: tuple[Fraction, ...]
    copies: int = 1
    servers: float = 1
    rates: tuple[Fraction, ...] = (Fraction(1),)
    """One server's rate with 1, 2, .. jobs present, over the first. The last one repeats."""

    @property
    def rate_varies(self) -> bool:
        return len(self.rates) > 1

    def is_delay(self, jobs: int) -> bool:
        return not self.rate_varies and self.servers >= jobs and self.servers > 1

    def levels(self, jobs: int) -> int:
        """Return the queue length from which the station gets no faster or slower."""
        return int(max(1, min(jobs, max(self.servers, len(self.rates)))))

    def speeds(self, jobs: int) -> list[Fraction]:
        """Return the speed of the whole station with 1, 2, .., `levels` jobs present."""
        return [
            self.rates[min(n, len(self.rates)) - 1] * int(min(n, self.servers))
            for n in range(1, self.levels(jobs) + 1)
        ]


@dataclass(frozen=True)
class ClosedModel:
    """The classes that have jobs, and the stations. Tuples by class follow `classes`."""

    classes: tuple[str, ...]
    population: tuple[int, ...]
    think_time: tuple[Fraction, ...]
    centres: tuple[Centre, ...]

    @property
    def jobs(self) -> int:
        return sum(self.population)

    @property
    def points(self) -> int:
        """The number of population vectors from none up to the model's."""
        return math.prod(jobs + 1 for jobs in self.population)

    @property
    def queues(self) -> list[Centre]:
        """The stations in which jobs can delay each other."""
        return [c for c in self.centres if any(c.demands) and not c.is_delay(self.jobs)]

    @property
    def delay(self) -> list[Fraction]:
        """Each class's time per cycle in thought and in stations without a queue."""
        delays = [c for c in self.centres if c.is_delay(self.jobs)]
        return [
            sum((c.copies * c.demands[r] for c in delays), think)
            for r, think in enumerate(self.think_time)
        ]

    @property
    def load_dependent(self) -> list[Centre]:
        return [c for c in self.queues if c.levels(self.jobs) > 1]


@dataclass(frozen=True)
class ClassMeans:
    """Lists by class, all of floats or all of fractions."""

    throughput: list[Any]
    queue_length: Mapping[str, Sequence[Any]]
    """Of all copies together, for each of the model's `queues`."""
    busy_servers: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """Where the rate varies, so that the utilization law does not give them."""
    constant: Fraction | None = None
    """The normalising constant, if the arithmetic was exact."""


def closed_model(network: Network) -> ClosedModel:
    """Turn service and routing into demands, per cycle of each class."""
    classes = tuple(name for name, jobs in network.population.items() if jobs)
    if any(station.demand for station in network.stations):
        once = dict.fromkeys(network.names, Fraction(1))
        centres, visits = [], {name: _per_cycle(network, name, once) for name in classes}
        for station in network.stations:
            name = station.name
            demands = tuple(visits[c][name] * decimal(station.demand.get(c, 0)) for c in classes)
            centres.append(Centre(name, demands, station.copies, station.servers))
    else:
        centres = []
        visits = {c: _per_cycle(network, c, _exact_visits(network, c)) for c in classes}
        for station in network.stations:
            rates = [decimal(rate) for rate in station.rates[: network.jobs] or (1,)]
            while len(rates) > 1 and rates[-1] == rates[-2]:
                rates.pop()
            demands = tuple(
                visits[c][station.name] * _exact_mean(law_at(station, c))
                if c in station.by_class
                else Fraction(0)
                for c in classes
            )
            relative = tuple(rate / rates[0] for rate in rates)
            centres.append(Centre(station.name, demands, 1, station.servers, relative))
    return ClosedModel(
        classes,
        tuple(network.population[name] for name in classes),
        tuple(decimal(network.think_time.get(name, 0)) for name in classes),
        tuple(centres),
    )


def figures_of(
    network: Network, model: ClosedModel, solution: ClassMeans, number: Callable[[Any], Any]
) -> dict[str, Any]:
    """Complete a solution by Little's law and the utilization law. Empty classes get zeros."""

    def by_class(values: Any) -> dict[str, Any]:
        known = dict(zip(model.classes, values, strict=True))
        return {name: number(known.get(name, 0)) for name in network.population}

    rates = solution.throughput
    figures: dict[str, Any] = {"throughput": by_class(rates)} | {key: {} for key in BY_STATION}
    for centre in model.centres:
        working = [centre.copies * d * x for d, x in zip(centre.demands, rates, strict=True)]
        lengths = solution.queue_length.get(centre.name, working)
        busy = solution.busy_servers.get(centre.name, working) if centre.rate_varies else working
        servers = 1 if centre.servers == math.inf else centre.copies * int(centre.servers)
        rows = lengths, [b / servers for b in busy], map(lambda q, x: q / x, lengths, rates)
        for key, row in zip(BY_STATION, rows, strict=True):
            figures[key][centre.name] = by_class(row)
    return figures


def _exact_mean(law: Law) -> Fraction:
    return decimal(law.shape) / decimal(law.rate) if isinstance(law, Gamma) else decimal(law.mean)


def _per_cycle(
    network: Network, job_class: str, visits: dict[str, Fraction]
) -> dict[str, Fraction]:
    """Scale a class's visits to one pass of its reference station, if the network names one."""
    if job_class not in network.cycles_per_visit:
        return visits
    counted = network.cycles_per_visit[job_class].items()
    if not (cycles := sum(visits.get(name, 0) * decimal(count) for name, count in counted)):
        raise NotApplicable(
            f"the jobs of class '{job_class}' never come back to its reference station, so they "
            "have no cycles; choose a station on their route"
        )
    return {name: count / cycles for name, count in visits.items()}


def _exact_visits(network: Network, job_class: str) -> dict[str, Fraction]:
    """Solve a closed class's traffic equations, for one visit to its first station."""
    circuit = [station for station in network.stations if job_class in station.by_class]
    size, names = len(circuit), [station.name for station in circuit]
    balance = fmpq_mat(size, size)
    for i, station in enumerate(circuit):
        shares = {to: decimal(share) for to, share in station.by_class[job_class].routing.items()}
        total = sum(shares.values())  # thirds, written as decimals, fall short of 1
        balance[i, i] += 1
        for to, share in shares.items():
            balance[names.index(to), i] -= fmpq(*(share / total).as_integer_ratio())
    for i in range(size):
        balance[0, i] = int(i == 0)
    visits = balance.solve(fmpq_mat(size, 1, [1] + [0] * (size - 1)))
    return dict(zip(names, map(fraction, visits.entries()), strict=True))
