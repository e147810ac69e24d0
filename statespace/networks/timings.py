"""The chains of cycle, response and inter-departure times.

With a product form, a chain starts where the arrival theorem says, and ends in one empty state.
Without one it runs for ever, and marks the states just after the event that starts the clock: the
stationary flow into them is then the distribution at that event.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sojourn.statespace.expressions import Expr, apply, combine, variable
from sojourn.statespace.model import Question, Starts, Variable
from sojourn.statespace.networks.moves import Move, moves
from sojourn.statespace.networks.network import Network, Station, Timing
from sojourn.statespace.networks.product_form import loop_through
from sojourn.statespace.networks.sampling import ProductFormStarts
from sojourn.statespace.networks.starts import (
    Batches,
    QueueVectors,
    completions_to_wait,
    marginal_starts,
)
from sojourn.statespace.networks.tagging import STATION, WAIT, Tag, has_waiting_line

MARK = "just\u00a0after"


@dataclass(frozen=True)
class TimedMoves:
    """The variables that a timing adds to the queue lengths, all moves, and the passage to time."""

    variables: tuple[Variable, ...]
    moves: list[Move]
    question: Question
    starts: Starts | None = None


def product_form_dynamics(network: Network, region: QueueVectors, timing: Timing) -> TimedMoves:
    at = network.index(timing.station)
    station, emptied = network.stations[at], dict.fromkeys(network.names, 0)
    if timing.kind == "interdeparture":
        counted = [
            move.setting(emptied | {MARK: 1}) if move.origin is station else move
            for move in moves(network, region)
        ]
        counted = [move if move.origin else move.when(_is(MARK, 0)) for move in counted]
        starts = ProductFormStarts(network, region, at, departure=True)
        return TimedMoves(
            (Variable(MARK, 0, 1, 0),), counted, Question(target=_is(MARK, 1)), starts
        )
    tag, loop = Tag(network.stations), loop_through(network, station.name)
    arrived, gone = len(network.stations), len(network.stations) + 1
    found = []
    for move in moves(network, region):
        if move.origin is None:
            found.append(move.when(apply("lt", variable(STATION), arrived)))
        elif timing.kind == "response" and move.origin is not station:
            found.append(move)
        else:
            for part, tagged in tag.split(move):
                if not tagged:
                    found.append(part)
                elif timing.kind == "response" or move.to is station:
                    found.append(part.setting(emptied | {STATION: arrived, WAIT: 0}))
                elif move.to is not None and move.to.name in loop:
                    found.append(tag.joining(part))
                else:
                    found.append(part.setting(emptied | {STATION: gone, WAIT: 0}))
    last = gone if timing.kind == "cycle" and not network.is_closed else arrived
    variables = (Variable(STATION, 0, last, arrived), _wait_variable(network, region, tag))
    starts = ProductFormStarts(network, region, at)
    return TimedMoves(variables, found, Question(target=_is(STATION, arrived)), starts)


def single_visit_dynamics(alone: Network, found: np.ndarray) -> TimedMoves:
    """Time a visit that no later job can affect, given the log weights of the queue it finds."""
    station = alone.stations[0]
    region = QueueVectors((len(found),), len(found))
    dynamics = product_form_dynamics(alone, region, Timing("response", station.name))
    return replace(dynamics, starts=partial(marginal_starts, station, found))


def marked_dynamics(network: Network, region: QueueVectors, timing: Timing) -> TimedMoves:
    station = network.stations[network.index(timing.station)]
    marked = apply("gt", variable(MARK), 0)
    if timing.kind == "interdeparture":
        events = [(move, move.origin is station) for move in moves(network, region)]
        question = Question(_is(MARK, 1), marked)
        return TimedMoves(
            (Variable(MARK, 0, 2, 0),), list(_marking(events, repeats=True)), question
        )
    names = loop_through(network, station.name) if timing.kind == "cycle" else [station.name]
    tag = Tag([other for other in network.stations if other.name in names])
    absent = _is(STATION, len(names))
    variables = (
        Variable(STATION, 0, len(names), len(names)),
        _wait_variable(network, region, tag),
        Variable(MARK, 0, 2, 0),
    )
    events = list(_token_moves(network, region, tag, station))
    found = list(_marking(events, repeats=station.name in station.routing))
    question = Question(_is(MARK, 1), marked, None if network.is_closed else absent)
    if timing.kind == "response":
        question = Question(_is(MARK, 1), apply("or", marked, absent))
    stays = network.is_closed and len(names) == len(network.stations)
    return TimedMoves(variables, found, question, partial(_any_job, network) if stays else None)


def _token_moves(
    network: Network, region: QueueVectors, tag: Tag, timed: Station
) -> Iterator[tuple[Move, bool]]:
    """Yield the moves, and whether each is an arrival of the tagged job at the timed station.

    The followed stations share one token for each job that they can hold, and a job that enters
    takes a free one at random. One token is the tag. All tokens being alike, the tag sees what a
    typical job sees, whereas tagging the next job to come would favour short queues.
    """
    bounds = dict(zip(network.names, region.bounds, strict=True))
    tokens = min(sum(bounds[name] for name in tag.names), region.total)
    chance = apply("div", 1.0, apply("sub", tokens, combine("add", map(variable, tag.names), 0)))
    absent = _is(STATION, len(tag.names))
    for move in moves(network, region):
        if tag.follows(move.to) and not tag.follows(move.origin):
            yield move.times(apply("if", absent, apply("sub", 1.0, chance), 1.0)), False
            yield tag.joining(move.when(absent).times(chance)), move.to is timed
            continue
        for part, tagged in tag.split(move):
            if not tagged:
                yield part, False
            elif tag.follows(move.to):
                yield tag.joining(part), move.to is timed
            else:
                yield part.setting({STATION: len(tag.names)}), False


def _marking(events: list[tuple[Move, bool]], repeats: bool) -> Iterator[Move]:
    """Set the mark on an event, and clear it on any other move.

    If one event can follow another at once, it would not enter the marked states from outside. So
    there are two marks, taken at random at first and in turn after that; each gets half the flow.
    """
    for move, is_event in events:
        if not is_event:
            if move.updates:
                yield move.setting({MARK: 0})
        elif repeats:
            for mark in (1, 2):
                yield move.times(0.5).setting({MARK: apply("if", _is(MARK, mark), 3 - mark, mark)})
        else:
            yield move.setting({MARK: 1})


def _any_job(network: Network, rank: int, ranks: int) -> Batches:
    """Tag any of the initial jobs. Full buffers may keep_all jobs from ever changing places."""
    lengths = [station.initial for station in network.stations]
    for at in range(rank, len(lengths), ranks):
        if lengths[at]:
            turns = completions_to_wait(network.stations[at], np.arange(lengths[at]))
            waits, jobs = np.unique(turns, return_counts=True)
            rows = np.tile([*lengths, at, 0, 0], (len(waits), 1))
            rows[:, -2] = waits
            yield rows, jobs.astype(float)


def _wait_variable(network: Network, region: QueueVectors, tag: Tag) -> Variable:
    waits = [
        bound - int(station.servers)
        for station, bound in zip(network.stations, region.bounds, strict=True)
        if tag.follows(station) and has_waiting_line(station)
    ]
    return Variable(WAIT, 0, max([0, *waits]), 0)


def _is(name: str, value: int) -> Expr:
    return apply("eq", variable(name), value)
