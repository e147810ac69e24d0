"""Drawing routes, service times and times between arrivals."""

import math

import numpy as np

from sojourn.core.jit import inline
from sojourn.engine.simulation.networks.records import MEASURED, NONE, Floor
from sojourn.engine.simulation.streams import uniform
from sojourn.engine.simulation.variates import draw


@inline
def exponential(stream: np.ndarray) -> float:
    """Draw an exponential variate of rate 1."""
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
    """Draw the work that a job of this handling needs."""
    return _drawn(floor, floor.handlings, handling)


@inline
def interarrival_time(floor: Floor, handling: int) -> float:
    """Draw the time until the next arrival from outside at this handling."""
    if floor.gaps[handling].law == NONE:
        return exponential(floor.stream) / floor.handlings[handling].arrivals
    return _drawn(floor, floor.gaps, handling)


@inline
def _drawn(floor: Floor, laws: np.ndarray, row: int) -> float:
    """Draw from a parametric law, from measured times, or by walking through phases."""
    of, stream = laws[row], floor.stream
    if of.law >= 0:
        return draw(of.law, of.parameter, of.second_parameter, stream)
    if of.law == MEASURED:
        return floor.numbers[of.first + int(of.count * uniform(stream))]
    total, onward = 0.0, of.first
    while True:
        phase = floor.choices[choose(floor.choices, onward, stream)]
        if phase.target == NONE:
            return total
        total, onward = total + phase.mean * exponential(stream), phase.target
        floor.counters[0].steps += 1  # a law of many phases must not outlast the cap on work
