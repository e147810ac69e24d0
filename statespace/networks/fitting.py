"""Replacing a network's service laws by phase-type fits, so that it has a Markov chain."""

from collections.abc import Mapping
from dataclasses import replace

from sojourn.distributions.laws import Law
from sojourn.distributions.laws.fitting import Fit, fit
from sojourn.statespace.networks.network import Network

FINEST_ORDER = 4
"""The order of the largest fit that is tried."""


def unfitted_laws(network: Network) -> dict[Law, str]:
    """Return the laws that are not phase-type, each with a station that has it."""
    return {
        handling.service: station.name
        for station in reversed(network.stations)
        for handling in station.by_class.values()
        if handling.service and not handling.service.phase_count
    }


def fits_for(network: Network, order: int) -> dict[Law | None, Fit]:
    """Fit the laws that are not phase-type, at an order from 0 to `FINEST_ORDER`."""
    return {law: fit(law, order) for law in unfitted_laws(network)}


def with_fits(network: Network, fits: Mapping[Law | None, Fit]) -> Network:
    """Return the network with these fits in place of its service laws."""
    stations = []
    for station in network.stations:
        handlings = station.by_class.items()
        by_class = {c: replace(h, service=fits.get(h.service, h.service)) for c, h in handlings}
        stations.append(replace(station, by_class=by_class))
    return replace(network, stations=tuple(stations))


def described(network: Network, fits: Mapping[Law | None, Fit]) -> str:
    """Say how many phases stand for each law, for a message."""
    laws = reversed(unfitted_laws(network).items())
    return ", ".join(f"{fits[law].phase_count} for {law.name} at '{at}'" for law, at in laws)


def remaining_share(network: Network, order: int) -> float:
    """Return what a fit still costs, as a multiple of what it has gained over the one before."""
    pairs = [(fit(law, order - 1).misfit, fit(law, order).misfit) for law in unfitted_laws(network)]
    shares = (new / max(old - new, new / 5) for old, new in pairs if new > 3e-4)
    return max([1.0, *shares])
