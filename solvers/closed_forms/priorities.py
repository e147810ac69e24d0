"""Classes at an M/G/1 queue, under FCFS or priorities with and without preemption; and at M/M/c.

With U and the busy root w of the classes that go first as in `workload`, a job's wait has the
transform (idle + U_lower(w)) / (1 - U_higher(w) - U_equal(w)) (Takagi, "Queueing Analysis", volume
1, chapter 3). With preemption the lower classes drop out, and the service itself is stretched, to
B*(w).

While several like exponential servers are all busy, they act as one that is so many times as fast.
So without preemption, a job that has to wait does so as it would there (Davis, "Waiting-Time
Distribution of a Multi-Server, Priority Queuing System").
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from flint import arb_series

from sojourn.distributions.laws import Law, exponential
from sojourn.solvers.closed_forms.parts import (
    Case,
    ComplexFunction,
    Part,
    Sum,
    discrete_part,
    own_service,
    part_of,
    residual_part,
    series_moments,
)
from sojourn.solvers.closed_forms.routes import no_closed_form
from sojourn.solvers.closed_forms.workload import Workload
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import class_flows, law_at


def mg1_visit(network: Network, station: Station, job_class: str, with_service: bool) -> Sum:
    """Return a class's wait, or its response time, at a stable station that `is_mg1`."""
    higher, equal, lower = _by_rank(network, station, job_class)
    is_preemptive, own = station.discipline == "preemptive", law_at(station, job_class)
    wait = _wait(higher, equal, Workload() if is_preemptive else lower)
    if not with_service:
        return wait
    if not (is_preemptive and higher.streams):
        return wait.then(own_service(own))
    if own.atoms and any(law.atoms for law, _ in higher.streams):
        raise no_closed_form(
            f"fixed or measured service times interrupt each other at '{station.name}', which "
            "leaves jumps without end"
        )
    return wait.then(_interrupted(own, higher, equal))


def wait_at_busy_servers(network: Network, station: Station, job_class: str) -> Sum:
    """Return the wait of a job that finds all of a station's like exponential servers busy."""
    together = exponential(station.servers / law_at(station, job_class).mean)
    higher, equal, lower = _by_rank(network, station, job_class, together)
    wait, load = _wait(higher, equal, lower), (higher + equal + lower).load
    (part,) = wait.cases[-1].parts
    return Sum.of(part, lambda count: [moment / load for moment in wait.moments(count)])


def _by_rank(
    network: Network, station: Station, job_class: str, common: Law | None = None
) -> list[Workload]:
    """Return the work of higher, equal and lower priority. A `common` law stands for all others."""
    by_rank: list[dict[Law, float]] = [{}, {}, {}]
    for name, flow in class_flows(network, station).items():
        lead = network.priorities[name] - network.priorities[job_class]
        streams = by_rank[1 - int(np.sign(lead)) * (station.discipline != "fcfs")]
        law = common or law_at(station, name)
        streams[law] = streams.get(law, 0.0) + flow
    return [Workload(tuple(streams.items())) for streams in by_rank]


def _part(transform: ComplexFunction, met: Workload, ahead: Workload, **known: Any) -> Part:
    """Return a part that is as rough as the laws it has `met`, at the load of those `ahead`."""
    laws = [part_of(law) for law, _ in met.streams]
    gap, corners = min(law.gap for law in laws), max(law.corners for law in laws)
    return Part(transform, gap=gap, corners=corners, slack=1 - ahead.load, **known)


@functools.lru_cache(maxsize=16)  # so that the classes of one priority share its parts
def _wait(higher: Workload, equal: Workload, lower: Workload) -> Sum:
    """Return the wait of a job among those of higher, equal and lower priority.

    Without priorities, it is a geometric number of residual services. The first of those carries
    the sharpest corners of a discrete law, so it gets a case of its own.
    """
    ahead, met = higher + equal, higher + equal + lower
    load, idle = met.load, 1 - met.load
    is_split = met == equal and any(law.atoms for law, _ in met.streams)

    def transform(s: np.ndarray) -> np.ndarray:
        w = higher.root(s)
        work = ahead.transform(w)
        first = idle * (work / load) ** 2 if is_split else (idle * work + lower.transform(w)) / load
        values = first / (1 - work)
        for real in np.unique(s.real[s.real < 0]):
            if not ahead.transform(higher.root(np.array([real + 0j])))[0].real < 1:
                values[s.real == real] = np.nan
        return values

    def series(s: arb_series, count: int) -> arb_series:
        w = higher.root_series(s, count + 1)
        work, behind = ahead.series(count + 1)(w), lower.series(count + 1)(w)
        return (1 - work[0] - behind[0] + behind) / (1 - work)

    cases = [Case(idle)]
    if is_split:
        cases += [Case(idle * rate * law.mean, (residual_part(law),)) for law, rate in met.streams]
    rest = _part(transform, met, ahead, widths=(load / met.rate,) * (1 + is_split))
    cases.append(Case(load ** (1 + is_split), (rest,)))
    return Sum(cases, functools.partial(series_moments, series))


def _interrupted(law: Law, higher: Workload, equal: Workload) -> Sum:
    """Return the time from a job's first start to its end. It keeps atoms where no job comes."""
    own, rate, ahead = part_of(law), higher.rate, higher + equal

    def transform(s: np.ndarray) -> np.ndarray:
        w = higher.root(s)
        stretch = np.exp(-w * higher.transform(w) * own.least) if own.least else 1
        return own.transform(w) * stretch

    def series(s: arb_series, count: int) -> arb_series:
        w = higher.root_series(s, count)
        return 1 - w * Workload(((law, 1.0),)).series(count)(w)

    moments = functools.partial(series_moments, series)
    whole = _part(transform, ahead, ahead, least=own.least, widths=own.widths)
    if own.atoms is None:
        return Sum.of(whole, moments)
    values, masses = own.atoms
    whole = replace(whole, widths=(min(part_of(other).widths[0] for other, _ in higher.streams),))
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
