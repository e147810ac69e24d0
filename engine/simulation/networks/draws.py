"""Drawing routes, service times and times between arrivals."""

import math

import numpy as np

from sojourn.core.jit import inline
from sojourn.engine.simulation.networks.records import (
    FIXED,
    GAMMA,
    LOGNORMAL,
    MEASURED,
    NONE,
    UNIFORM,
    WEIBULL,
    Floor,
)
from sojourn.engine.simulation.streams import gamma, normal, uniform


@inline
def exponential(stream: np.ndarray) -> float:
    """Draw at rate 1."""
    return -math.log(uniform(stream))


@inline
def choose(choices: np.ndarray, first: int, stream: np.ndarray) -> int:
    """Draw a row of a list of choices, by bisection."""
    low, high = first, first + choices[first].count - 1
    level = uniform(stream) if low < high else 0.0
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if choices[middle].bound < level else (low, middle)
    return low


@inline
def service_time(floor: Floor, handling: int) -> float:
    return _drawn(floor, floor.handlings, handling)


@inline
def interarrival_time(floor: Floor, handling: int) -> float:
    if floor.gaps[handling].law == NONE:
        return exponential(floor.stream) / floor.handlings[handling].arrivals
    return _drawn(floor, floor.gaps, handling)


@inline
def _drawn(floor: Floor, laws: np.ndarray, row: int) -> float:
    of, stream = laws[row], floor.stream
    if of.law == GAMMA:
        return of.scale * gamma(stream, of.shape)
    if of.law == FIXED:
        return of.scale
    if of.law == LOGNORMAL:
        return of.scale * math.exp(of.shape * normal(stream))
    if of.law == UNIFORM:
        return of.scale + of.shape * uniform(stream)
    if of.law == WEIBULL:
        return of.scale * exponential(stream) ** of.shape
    if of.law == MEASURED:
        return floor.numbers[of.first + int(of.count * uniform(stream))]
    total, onward = 0.0, of.first
    while True:
        phase = floor.choices[choose(floor.choices, onward, stream)]
        if phase.target == NONE:
            return total
        total, onward = total + phase.mean * exponential(stream), phase.target
        floor.counters[0].steps += 1  # a law of many phases must not outlast the cap on work
