"""The traffic that each station of an open network must bear, and whether it can."""

import math
from dataclasses import replace

import numpy as np

from sojourn.core.errors import NotApplicable
from sojourn.distributions.roots import bisect
from sojourn.statespace.networks.network import Network, Station
from sojourn.statespace.networks.product_form import behind_buffers, upstream
from sojourn.statespace.networks.traffic import CRITICAL, Unstable

_MOST_PHASES = 10_000
"""The states of the buffers upstream from which a queue's stability is found."""


def final_rate(station: Station) -> float:
    """Return the rate of completions of a full buffer, or of an endless queue."""
    if station.capacity is not None:
        return station.service_rate(station.capacity)
    return station.rates[-1] * station.servers


def never_slows(station: Station) -> bool:
    """Whether more jobs never mean fewer completions."""
    rates = station.service_rates(np.arange(1, len(station.rates) + 1))
    return bool((np.diff(rates) >= -1e-12 * rates[1:]).all())


def traffic_bounds(network: Network) -> np.ndarray:
    """Return arrival rates with no losses but those of overloaded stations, which run flat out.

    Goodman and Massey, "The non-ergodic Jackson network". Where `never_slows` holds, each queue is
    stochastically below a lone one with Poisson arrivals at this rate.
    """
    routing = network.routing_matrix()
    arrivals = np.array([station.arrivals for station in network.stations])
    most = np.array([final_rate(station) for station in network.stations])
    overloaded = np.zeros(len(most), bool)
    for _ in range(len(most) + 1):  # policy iteration: from the second pass on, the set shrinks
        passed = routing * ~overloaded[:, None]
        forced = np.where(overloaded, most, 0.0) @ routing
        inflow = np.linalg.solve(np.eye(len(most)) - passed.T, arrivals + forced)
        if np.array_equal(inflow > most, overloaded):
            break
        overloaded = inflow > most
    return np.maximum(inflow, 0.0)


def is_overloaded(station: Station, inflow: float) -> bool:
    """Whether a queue grows for ever if jobs arrive at this rate."""
    return station.capacity is None and inflow >= CRITICAL * final_rate(station)


def stable_traffic(network: Network) -> tuple[np.ndarray, bool]:
    """Return a Poisson rate for each station that makes its queue no shorter than it is.

    Also return whether that is proved, and not estimated. Refuse an unstable network.
    """
    inflow, shaped = traffic_bounds(network), behind_buffers(network)
    proved = not shaped.any() or all(map(never_slows, network.stations))
    for index in np.argsort(shaped, kind="stable").tolist():
        station = network.stations[index]
        if not is_overloaded(station, inflow[index]):
            continue
        if not shaped[index]:
            raise _unstable(station, inflow[index])
        inflow[index], proved = _traffic_behind_buffers(network, index), False
    return inflow, proved


def _unstable(station: Station, inflow: float) -> Unstable:
    return Unstable(
        f"the network is unstable: jobs reach '{station.name}' at rate {inflow:.6g}, and it serves "
        f"at most {final_rate(station):.6g}",
        "raise its rate or give it a capacity, or follow its growth with `sojourn transient`",
    )


def _traffic_behind_buffers(network: Network, index: int) -> float:
    """Count in the losses upstream, where they decide whether a queue is stable.

    The finite queues are the phase of a quasi-birth-death process whose level is this queue. Other
    unbounded stations are taken to pass their jobs on at once.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    station, rate = network.stations[index], final_rate(network.stations[index])
    down, level, up = _level_blocks(_without_other_queues(network, index), station.name)
    leaving = sparse.diags_array((down + level + up).sum(axis=1))
    balance = (down + level + up - leaving).T.tolil()
    balance[0] = 1.0
    phases = np.atleast_1d(spsolve(balance.tocsc(), np.eye(1, balance.shape[0])[0]))
    inflow = rate + float(phases @ (up - down).sum(axis=1))
    if inflow >= CRITICAL * rate:
        raise _unstable(station, inflow)

    def falls_by(decay: float) -> bool:
        """The tail falls by `decay` a level if this system is an M-matrix."""
        system = (leaving - level - up / decay - down * decay).tocsc()
        return bool((np.atleast_1d(spsolve(system, np.ones(len(phases)))) > 0).all())

    _, high = bisect(falls_by, inflow / rate, 1.0, 14)
    return min(high, 1 - 1e-9) * rate


def _without_other_queues(network: Network, index: int) -> Network:
    """Keep a station and the finite ones upstream of it, with the routes through the others."""
    here = np.arange(len(network.stations)) == index
    finite = np.array([station.capacity is not None for station in network.stations])
    kept = here | (finite & upstream(network, here))
    routing = network.routing_matrix()
    onward = np.linalg.solve(np.eye(len(kept)) - routing * ~kept[:, None], np.diag(kept * 1.0))
    arrivals = np.array([station.arrivals for station in network.stations]) @ onward
    stations, places = [], np.flatnonzero(kept)
    for at in places:
        routes = {network.names[to]: routing[at] @ onward[:, to] for to in places}
        stations.append(replace(network.stations[at], arrivals=arrivals[at], routing=routes))
    return replace(network, stations=tuple(stations))


def _level_blocks(network: Network, name: str) -> list:
    """Return the rates between phases as the endless queue `name` falls, stays and rises."""
    from scipy import sparse

    shape = [(station.capacity or 0) + 1 for station in network.stations]
    if (size := math.prod(shape)) > _MOST_PHASES:
        raise NotApplicable(
            f"'{name}' is stable only if the buffers before it lose enough jobs, and they have too "
            f"many states to tell; give '{name}' a capacity"
        )
    level, lengths = network.index(name), np.indices(shape).reshape(len(shape), -1)
    blocks = [sparse.csr_array((size, size)) for _ in range(3)]

    def add(origin: int | None, to: int | None, rates: np.ndarray) -> None:
        step = np.array([(at == to) - (at == origin) for at in range(len(shape))])
        # Clipping loses a job at a full buffer, and holds the endless queue's own axis at 0.
        after = np.ravel_multi_index(tuple(lengths + step[:, None]), shape, mode="clip")
        blocks[step[level] + 1] += sparse.csr_array((rates, (np.arange(size), after)), (size, size))

    for at, station in enumerate(network.stations):
        rates = station.service_rates(lengths[at]) + (final_rate(station) if at == level else 0.0)
        add(None, at, np.full(size, station.arrivals))
        add(at, None, rates * station.exit_probability)
        for to, share in station.routing.items():
            add(at, network.index(to), rates * share)
    return blocks
