"""The M/G/1 queue with classes: FCFS, or priorities with and without preemption (resume).

Let U(w) be the sum of lambda (1 - B*(w)) / w over some classes, and w the busy root of those that
go first. A job's wait has the transform (idle + U_lower(w)) / (1 - U_higher(w) - U_equal(w))
(Takagi, "Queueing Analysis", volume 1, chapter 3). With preemption the lower classes drop out, and
the service itself is stretched, to B*(w).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from flint import arb_series

from sojourn.core.errors import LimitError
from sojourn.solvers.closed_forms.busy_period import busy_root
from sojourn.solvers.closed_forms.laws import (
    discrete_part,
    own_service,
    part_of,
    residual_part,
    service_of,
)
from sojourn.solvers.closed_forms.parts import Case, Part, Sum
from sojourn.solvers.closed_forms.routes import no_closed_form
from sojourn.solvers.closed_forms.series import series_moments, survival_series
from sojourn.solvers.closed_forms.service import ComplexFunction
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import class_flows, law_at
from sojourn.statespace.networks.service import ServiceLaw

Streams = tuple[tuple[ServiceLaw, float], ...]
"""Service laws, each with the rate of the arrivals that have it."""


def mg1_visit(network: Network, station: Station, job_class: str, with_service: bool) -> Sum:
    """Return a class's wait, or its response time, at a stable station that `is_mg1`."""
    by_rank: list[dict[ServiceLaw, float]] = [{}, {}, {}]
    for name, flow in class_flows(network, station).items():
        lead = network.priorities[name] - network.priorities[job_class]
        streams = by_rank[1 - int(np.sign(lead)) * (station.discipline != "fcfs")]
        streams[law_at(station, name)] = streams.get(law_at(station, name), 0.0) + flow
    higher, equal, lower = (tuple(streams.items()) for streams in by_rank)
    is_preemptive, own = station.discipline == "preemptive", law_at(station, job_class)
    level = _Level(higher, equal, () if is_preemptive else lower)
    if not with_service:
        return _wait(level)
    if not (is_preemptive and higher):
        return _wait(level).then(own_service(own))
    if part_of(own).atoms and any(part_of(law).atoms for law, _ in higher):
        raise no_closed_form(
            f"fixed or measured service times interrupt each other at '{station.name}', which "
            "leaves jumps without end"
        )
    return _wait(level).then(_interrupted(level, own))


@dataclass(frozen=True)
class _Level:
    """The streams that one level of priority meets."""

    higher: Streams
    equal: Streams
    lower: Streams

    @property
    def streams(self) -> Streams:
        return self.higher + self.equal + self.lower

    def root(self, s: np.ndarray) -> np.ndarray:
        return busy_root(s, _rate(self.higher), partial(_work, self.higher)) if self.higher else s

    def root_series(self, s: arb_series, count: int) -> arb_series:
        return (s - s * _work_series(self.higher, count)).reversion() if self.higher else s

    def part(self, transform: ComplexFunction, **known: Any) -> Part:
        laws = [part_of(law) for law, _ in self.streams]
        return Part(
            transform,
            gap=min(law.gap for law in laws),
            corners=max(law.corners for law in laws),
            slack=1 - _load(self.higher + self.equal),
            **known,
        )


@functools.lru_cache(maxsize=16)  # so that the classes of a level share its parts
def _wait(level: _Level) -> Sum:
    """Without priorities, it is a geometric number of residual services.

    The first of those carries the sharpest corners of a discrete law, so it gets a case of its own.
    """
    ahead, load = level.higher + level.equal, _load(level.streams)
    idle, width = 1 - load, load / _rate(level.streams)
    is_split = ahead == level.streams == level.equal and any(part_of(x).atoms for x, _ in ahead)

    def transform(s: np.ndarray) -> np.ndarray:
        w = level.root(s)
        work = _work(ahead, w)
        first = (
            idle * (work / load) ** 2 if is_split else (idle * work + _work(level.lower, w)) / load
        )
        values = first / (1 - work)
        for real in np.unique(s.real[s.real < 0]):
            if not _work(ahead, level.root(np.array([real + 0j])))[0].real < 1:
                values[s.real == real] = np.nan
        return values

    def series(count: int, s: arb_series) -> arb_series:
        w = level.root_series(s, count + 1)
        work, lower = (_work_series(streams, count + 1)(w) for streams in (ahead, level.lower))
        return (1 - work[0] - lower[0] + lower) / (1 - work)

    cases = [Case(idle)]
    if is_split:
        cases += [Case(idle * rate * law.mean, (residual_part(law),)) for law, rate in ahead]
    rest = level.part(transform, widths=(width,) * (1 + is_split))
    cases.append(Case(load ** (1 + is_split), (rest,)))
    return Sum(cases, lambda count: series_moments(partial(series, count), count))


def _interrupted(level: _Level, law: ServiceLaw) -> Sum:
    """Return the time from a job's first start to its end. It keeps atoms where no job comes."""
    own, rate = part_of(law), _rate(level.higher)

    def transform(s: np.ndarray) -> np.ndarray:
        w = level.root(s)
        stretch = np.exp(-w * _work(level.higher, w) * own.least) if own.least else 1
        return own.transform(w) * stretch

    def series(count: int, s: arb_series) -> arb_series:
        w = level.root_series(s, count)
        return 1 - w * _work_series(((law, 1.0),), count)(w)

    def moments(count: int) -> list[float]:
        return series_moments(partial(series, count), count)

    whole = level.part(transform, least=own.least, widths=own.widths)
    if own.atoms is None:
        return Sum.of(whole, moments)
    values, masses = own.atoms
    whole = replace(whole, widths=(min(part_of(other).widths[0] for other, _ in level.higher),))
    left_alone = masses * np.exp(-rate * values)
    alone, disturbed = float(left_alone.sum()), float(masses @ -np.expm1(-rate * values))
    if alone < 1e-300:
        return Sum.of(whole, moments)
    atoms = discrete_part(values, left_alone / alone)
    rest = replace(
        whole,
        transform=lambda s: (transform(s) - alone * atoms.transform(s)) / disturbed,
        slack=whole.slack * disturbed,
        is_difference=True,
    )
    return Sum([Case(alone, (atoms,)), Case(disturbed, (rest,))], moments)


def _rate(streams: Sequence[tuple[ServiceLaw, float]]) -> float:
    return math.fsum(rate for _, rate in streams)


def _load(streams: Streams) -> float:
    return math.fsum(rate * law.mean for law, rate in streams)


def _work(streams: Streams, w: np.ndarray) -> np.ndarray:
    return sum((rate * service_of(law).transforms(w)[1] for law, rate in streams), 0 * w)


def _work_series(streams: Streams, count: int) -> arb_series:
    """Return U about 0, from so many moments of each law."""
    total = arb_series([0])
    for law, rate in streams:
        moments = [law.moment(order) for order in range(1, count + 1)]
        if not math.isfinite(moments[-1]):
            raise LimitError(
                f"a service time's moment {count} passes 1e308; ask for fewer `moments`"
            )
        total += rate * survival_series(moments)
    return total
