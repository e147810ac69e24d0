"""From a queueing network to the model that the engine solves."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sojourn.statespace.expressions import Expr, Kind, apply
from sojourn.statespace.model import Model, Question, Role, Settings, Variable
from sojourn.statespace.networks.birth_death import log_factors
from sojourn.statespace.networks.conditions import highest_level, parse_condition, stopping_levels
from sojourn.statespace.networks.coverage import has_product_form
from sojourn.statespace.networks.moves import moves
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.product_form import (
    behind_buffers,
    check_timing,
    relevant_part,
    require_routing,
    seen_on_arrival,
)
from sojourn.statespace.networks.stability import stable_traffic
from sojourn.statespace.networks.starts import QueueVectors
from sojourn.statespace.networks.timings import (
    TimedMoves,
    marked_dynamics,
    product_form_dynamics,
    single_visit_dynamics,
)
from sojourn.statespace.networks.truncation import Truncation, truncate

_CYCLE_STATES = 20
"""Roughly how many states each vector of queue lengths becomes once a job is tagged."""


def network_model(
    network: Network,
    timing: Timing | None = None,
    *,
    tolerance: float = 1e-10,
    horizon: float | None = None,
    expressions: Iterable[tuple[str, str]] = (),
    affordable_states: float = 2e7,
) -> Model:
    """Build the chain of queue lengths, with what a timing needs beside them.

    Unbounded queues are cut to neglect less than half the `tolerance`, or more if the chain would
    pass `affordable_states`: at equilibrium, or from the initial state until `horizon`.
    `expressions` are the (text, option) pairs that `Model.parse` will be given; an option may be a
    `Role`. The chain then keeps every station, and reaches past each queue length they mention.
    """
    require_routing(network)
    asked = [(parse_condition(network.names, (), *pair), pair[1]) for pair in expressions]
    unbounded = {station.name for station in network.stations if station.capacity is None}
    longest_asked = highest_level([expr for expr, _ in asked], unbounded)
    if timing is not None:
        return _timed_model(
            network, timing, tolerance, affordable_states, longest_asked, bool(asked)
        )
    options = {option: expr for expr, option in asked}
    cut = None
    if Role.SOURCE in options:
        horizon = None  # sources are weighted at equilibrium
    elif Role.TARGET in options and not network.is_closed:
        levels = stopping_levels(network, options[Role.TARGET])
        if unbounded <= levels.keys():  # the passage ends before any queue can be cut
            bounds = tuple(s.capacity or levels[s.name] for s in network.stations)
            cut = Truncation(QueueVectors(bounds, sum(bounds)))
    cut = cut or truncate(
        network,
        tolerance,
        affordable=affordable_states,
        horizon=horizon,
        longest_asked=longest_asked,
        conditioned=Role.SOURCE in options,
    )
    return _model(
        network, network, cut, TimedMoves((), list(moves(network, cut.region)), Question())
    )


def _timed_model(
    whole: Network,
    timing: Timing,
    tolerance: float,
    affordable: float,
    longest_asked: int,
    keep_all: bool,
) -> Model:
    check_timing(whole, timing)
    network = whole
    if not whole.is_closed:
        stable_traffic(whole)
        network = whole if keep_all else relevant_part(whole, timing.station)
        network = replace(network, stations=tuple(replace(s, initial=0) for s in network.stations))
    at = network.index(timing.station)
    if (
        timing.kind == "response"
        and not keep_all
        and (model := _single_station_model(whole, network, at, tolerance))
    ):
        return model
    affordable /= _CYCLE_STATES if timing.kind != "interdeparture" else 1
    cut = truncate(network, tolerance, affordable=affordable, timed=at, longest_asked=longest_asked)
    build = product_form_dynamics if has_product_form(network) else marked_dynamics
    return _model(whole, network, cut, build(network, cut.region, timing))


def fewest_states(whole: Network, timing: Timing) -> float:
    """Return about how many states a timing's chain has, at the least."""
    check_timing(whole, timing)
    if not whole.is_closed:
        stable_traffic(whole)
    network = relevant_part(whole, timing.station)
    at = network.index(timing.station)
    if timing.kind == "response" and _single_station_model(whole, network, at, 1e-4):
        return 1
    vectors = truncate(network, 1e-4, affordable=math.inf, timed=at).region.size()
    return vectors * (len(network.stations) if timing.kind == "cycle" else 1)


def _single_station_model(
    whole: Network, network: Network, at: int, tolerance: float
) -> Model | None:
    """Model a response time by its station alone, if later jobs cannot affect it."""
    station = network.stations[at]
    if len(set(station.rates)) > 1 or (station.discipline == "ps" and not station.is_delay):
        return None
    alone = replace(
        network,
        population={},
        stations=(replace(station, routing={}, arrivals=0.0, initial=0),),
    )
    found, neglected = seen_on_arrival(network, at), 0.0
    if found is None and not network.is_closed and not behind_buffers(network)[at]:
        inflow = float(network.visits()[at])
        fed = replace(alone, stations=(replace(alone.stations[0], arrivals=inflow),))
        cut = truncate(fed, tolerance, affordable=math.inf, timed=0)
        found, neglected = log_factors(station, inflow, cut.region.total - 1), cut.neglected_mass
    if found is None:
        return None
    if station.is_delay:
        found, neglected = np.zeros(1), 0.0
    cut = Truncation(QueueVectors((len(found),), len(found)), neglected)
    return _model(whole, alone, cut, single_visit_dynamics(alone, found))


def _model(whole: Network, network: Network, cut: Truncation, dynamics: TimedMoves) -> Model:
    # Queue lengths come first, so that neighbouring states differ only in the tagged job's place.
    lengths = (
        Variable(station.name, 0, bound, station.initial)
        for station, bound in zip(network.stations, cut.region.bounds, strict=True)
    )
    left_out = [name for name in whole.names if name not in network.names]

    def parse(text: str, option: str) -> Expr:
        condition = parse_condition(network.names, left_out, text, option)
        # The option replaces the chain's own condition, but a job that has left must stay lost.
        if option == Role.AVOID and dynamics.question.avoid and condition.kind == Kind.BOOL:
            return apply("or", condition, dynamics.question.avoid)
        return condition

    return Model(
        source=whole.source,
        variables=(*lengths, *dynamics.variables),
        activities=tuple(
            move.command(whole.source.name) for move in dynamics.moves if move.updates
        ),
        parse=parse,
        starts=dynamics.starts,
        depends_on_question=True,
        passage=dynamics.question,
        settings=Settings(weights="time" if dynamics.question.source is None else "entry"),
        warnings=cut.warnings,
        neglected_mass=cut.neglected_mass,
    )
