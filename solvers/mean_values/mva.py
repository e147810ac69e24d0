"""Mean value analysis (Reiser and Lavenberg), in double precision."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sojourn.core.jit import kernel
from sojourn.core.progress import Progress
from sojourn.solvers.mean_values.model import Centre, ClassMeans, ClosedModel

_POINTS_PER_CALL = 1 << 21
"""The population vectors between two reports of progress."""


def mean_value_analysis(model: ClosedModel, progress: Progress) -> ClassMeans:
    """Solve a model with one class, or with no load-dependent station."""
    if model.load_dependent:
        return population_curves(model).reduced(lambda curve: curve[-1])
    queues, classes = model.queues, len(model.classes)
    order = np.argsort(model.population, kind="stable")  # the largest is not kept in memory
    population = np.array(model.population, np.int64)[order]
    demands = np.array([q.demands for q in queues], float).reshape(-1, classes).T[order].copy()
    copies = np.array([q.copies for q in queues], float)
    delay = np.array(model.delay, float)[order]
    strides = np.cumprod([1, *population[:-1] + 1])
    lengths = np.zeros((strides[-1] + 1, len(queues)))
    jobs, rates, by_class = np.zeros_like(population), np.zeros(classes), np.zeros_like(demands)
    given, found = (population, strides, demands, copies, delay), (lengths, jobs, rates, by_class)
    for first in range(1, model.points, _POINTS_PER_CALL):
        _sweep(first, min(first + _POINTS_PER_CALL, model.points), given, found)
        progress.advance(first, model.points)
    back = np.argsort(order)
    return ClassMeans(
        rates[back].tolist(),
        {q.name: (q.copies * by_class[back, k]).tolist() for k, q in enumerate(queues)},
    )


@kernel
def _sweep(first: int, end: int, given: tuple, found: tuple) -> None:
    """Apply R_kr(n) = D_kr (1 + Q_k(n - 1_r)) and Little's law to population vectors in turn.

    `lengths[point % rows, k]` is one copy's Q_k, and `jobs` the vector before point `first`.
    """
    population, strides, demands, copies, delay = given
    lengths, jobs, throughput, by_class = found
    rows, queues = lengths.shape
    row = (first - 1) % rows
    for _ in range(first, end):
        row = row + 1 if row + 1 < rows else 0
        r = 0
        while jobs[r] == population[r]:
            jobs[r] = 0
            r += 1
        jobs[r] += 1
        for k in range(queues):
            lengths[row, k] = 0.0
        for r in range(len(jobs)):
            if jobs[r]:
                before = row - strides[r] if row >= strides[r] else row - strides[r] + rows
                cycle = delay[r]
                for k in range(queues):
                    by_class[r, k] = demands[r, k] * (1 + lengths[before, k])
                    cycle += copies[k] * by_class[r, k]
                throughput[r] = rate = jobs[r] / cycle
                for k in range(queues):
                    by_class[r, k] *= rate
                    lengths[row, k] += by_class[r, k]


@dataclass(frozen=True)
class PopulationCurves:
    """The mean values of a single class with 1, 2, .. jobs; by queue, for all its copies."""

    throughput: np.ndarray
    queue_length: dict[str, np.ndarray]
    busy_servers: dict[str, np.ndarray]

    def reduced(self, value: Callable[[np.ndarray], float]) -> ClassMeans:
        """Take one value of each curve, such as its last."""
        return ClassMeans(
            [value(self.throughput)],
            {name: [value(curve)] for name, curve in self.queue_length.items()},
            {name: [value(curve)] for name, curve in self.busy_servers.items()},
        )


def population_curves(model: ClosedModel) -> PopulationCurves:
    """Solve for every population up to the model's, whatever the stations.

    The textbook recursion for a load-dependent station finds the probability that it is empty by
    subtraction, and loses all digits under load. Here that probability comes from the throughput
    of the other stations, so each station joins a network that is already solved.
    """
    jobs = model.jobs

    def join(gaps: np.ndarray, queue: Centre, copies: int) -> np.ndarray:
        times = np.array([queue.demands[0] / speed for speed in queue.speeds(jobs)], float)
        joined = np.empty((3, jobs))
        joined[0] = gaps
        for _ in range(copies):
            _join(joined, times, float(queue.servers))
        return joined

    lengths, busy = {}, {}
    gaps = float(model.delay[0]) / np.arange(1, jobs + 1)
    fixed = [queue for queue in model.queues if queue.levels(jobs) == 1]
    for queue in fixed:
        gaps = join(gaps, queue, queue.copies)[0]
    whole, dependent = gaps, model.load_dependent
    for last in dependent:
        others = gaps
        for queue in dependent:
            others = join(others, queue, queue.copies - (queue is last))[0]
        whole, length, servers = join(others, last, 1)
        lengths[last.name], busy[last.name] = last.copies * length, last.copies * servers
    for queue in fixed:
        lengths[queue.name] = queue.copies * _fixed_rate_lengths(float(queue.demands[0]) / whole)
    return PopulationCurves(1 / whole, lengths, busy)


@kernel
def _join(curves: np.ndarray, times: np.ndarray, servers: float) -> None:
    """Add a station to a network whose mean time between cycles with n + 1 jobs is `curves[0, n]`.

    Overwrite `curves` with the new gaps, the station's queue length and its busy servers, from
    p(j | n) = X(n) times[j - 1] p(j - 1 | n - 1) and p(0 | n) = p(0 | n - 1) X(n) / X_others(n).
    The last of `logs` lumps all the lengths from len(times) on. Logarithms cannot underflow.
    """
    last = len(times)
    log_times, logs = np.log(times), np.full(last + 1, -np.inf)
    logs[0], beyond = 0.0, 0.0  # the mean number of jobs past `last`, given at least `last`
    for n in range(curves.shape[1]):
        tail = np.logaddexp(logs[last - 1], logs[last])
        if tail > -np.inf:
            beyond = (beyond + 1) * math.exp(logs[last] - tail)
        logs[last] = tail + log_times[last - 1]
        for j in range(last - 1, 0, -1):
            logs[j] = logs[j - 1] + log_times[j - 1]
        logs[0] += np.log(curves[0, n])
        largest, total, length, busy = logs.max(), 0.0, 0.0, 0.0
        for j in range(last + 1):
            weight = math.exp(logs[j] - largest)
            total += weight
            length += weight * (j + beyond if j == last else j)
            busy += weight * min(j, servers)
        logs -= largest + math.log(total)
        curves[0, n] = math.exp(largest) * total
        curves[1, n], curves[2, n] = length / total, busy / total


@kernel
def _fixed_rate_lengths(utilization: np.ndarray) -> np.ndarray:
    """Apply Q(n) = U(n) (1 + Q(n - 1)) from Q(0) = 0. Entry n of an array is for n + 1 jobs."""
    lengths, length = np.empty_like(utilization), 0.0
    for n in range(len(utilization)):
        lengths[n] = length = utilization[n] * (1 + length)
    return lengths
