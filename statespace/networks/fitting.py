"""Replacing a network's service laws by phase-type fits, so that it has a Markov chain."""

import math
from collections.abc import Mapping
from dataclasses import replace

from sojourn.distributions.laws import Law
from sojourn.distributions.laws.fitting import PHASES, Fit, Focus, fit
from sojourn.statespace.networks.network import Network

FINEST_ORDER = len(PHASES) - 1
"""The order of the largest fit that is tried."""
FIRST_TRUSTED_ORDER = 4
"""Smaller fits can match little more than moments, so that they agree says little."""
_SAFETY = 6.5
"""A fit's estimated error over the likeliest one. It takes 6 to cover a jump of the true curve."""
_CAUTIONS = 1.5, 12.0
"""The least and the most of a figure's move that is taken to be still to come."""
_ROUGH_CAUTION = 1.5
"""A further factor for uniform and measured times, whose fits close in unevenly."""


def unfitted_laws(network: Network) -> dict[Law, str]:
    """Return the laws that are not phase-type, each with a station that has it."""
    return {
        handling.service: station.name
        for station in reversed(network.stations)
        for handling in station.by_class.values()
        if handling.service and not handling.service.phase_count
    }


def needs_one_clock(network: Network) -> bool:
    """Whether the laws that are not phase-type are those of one server, which never interrupts.

    Their moments must be finite, as a clock's law is followed only until its tail is negligible.
    """
    laws = unfitted_laws(network)
    general = [s for s in network.stations if any(h.service in laws for h in s.by_class.values())]
    if len(general) != 1 or any(law.tail_index < math.inf for law in laws):
        return False
    return general[0].is_fixed_rate and general[0].discipline in ("fcfs", "priority")


def fits_for(network: Network, order: int, focus: Focus) -> dict[Law | None, Fit]:
    """Fit the laws that are not phase-type, at an order from 0 to `FINEST_ORDER`."""
    return {law: fit(law, order, focus) for law in unfitted_laws(network)}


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


def caution(coarse: Mapping[Law | None, Fit], fine: Mapping[Law | None, Fit]) -> float:
    """Return what the finer fits may still cost, as a multiple of what they have gained.

    The error of an answer is taken to shrink as the misfit of the laws does.
    """
    pairs = ((coarse[law].misfit, fine[law].misfit) for law in fine)
    least, most = _CAUTIONS
    shares = (_SAFETY * new / (old - new) if old > new else most for old, new in pairs)
    is_rough = any(law and len(law.kinks) and law.squared_cv for law in fine)
    return min(max(least, *shares), most) * (_ROUGH_CAUTION if is_rough else 1.0)
