"""The response time of the MM CPP/GE/c G-queue, whose negative customers remove the head job.

Harrison and Knottenbelt, "Quantiles of Sojourn Times", section 3. The number of jobs ahead of an
arrival is matrix-geometric, so their eqs. 2 and 3, summed over that number, are one small linear
system. Its solution is the mixture of exponentials and damped waves of proposition 3.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from sojourn.core.errors import ConvergenceError, InputError, LimitError, NotApplicable
from sojourn.distributions.distribution import Distribution
from sojourn.statespace.networks.network import reachable

__all__ = ["gqueue_response_time"]

_MOST_PHASES = 30
"""The linear system grows with the square of the phases."""
_MOST_SERVERS = 100_000
"""Each server costs one inverse of a matrix."""


class _Queue(NamedTuple):
    """The paper's Q and c, and the diagonals of Lambda, Theta, M, Phi, K and R."""

    generator: np.ndarray
    servers: int
    arrival: np.ndarray
    arrival_batch: np.ndarray
    service: np.ndarray
    service_batch: np.ndarray
    negative: np.ndarray
    negative_batch: np.ndarray


def gqueue_response_time(
    arrival_rate: ArrayLike,
    service_rate: ArrayLike,
    *,
    servers: int = 1,
    negative_rate: ArrayLike = 0.0,
    arrival_batch: ArrayLike = 0.0,
    service_batch: ArrayLike = 0.0,
    negative_batch: ArrayLike = 0.0,
    generator: ArrayLike = ((0.0,),),
) -> Distribution:
    """Return the response time of the jobs that an MM CPP/GE/c G-queue serves.

    Batches of jobs come at `arrival_rate`, and each of the `servers` completes batches at
    `service_rate`. Batches of negative customers, which remove the jobs at the head, come at
    `negative_rate`. Batch sizes are geometric: `arrival_batch`, `service_batch` and
    `negative_batch` are their parameters p, for a mean size of 1 / (1 - p).

    `generator` is that of a Markov chain of phases. Each rate and batch parameter is one number, or
    one for each phase. `details["served"]` is the share of jobs served.
    """
    phases = _generator(generator)
    if not isinstance(servers, int | np.integer) or not 1 <= servers <= _MOST_SERVERS:
        raise InputError(f"servers must be a whole number from 1 to {_MOST_SERVERS:,}")
    given = {
        "arrival_rate": arrival_rate,
        "arrival_batch": arrival_batch,
        "service_rate": service_rate,
        "service_batch": service_batch,
        "negative_rate": negative_rate,
        "negative_batch": negative_batch,
    }
    queue = _Queue(phases, servers, *(_by_phase(*item, len(phases)) for item in given.items()))
    if not (queue.arrival.any() and queue.service.any()):
        raise InputError("arrival_rate and service_rate must each be above 0 in some phase")
    shares = _stationary(phases)
    offered = shares @ (queue.arrival / (1 - queue.arrival_batch))
    removable = shares @ (
        servers * queue.service / (1 - queue.service_batch)
        + queue.negative / (1 - queue.negative_batch)
    )
    if offered >= removable * (1 - 1e-12):
        raise NotApplicable(
            f"the queue is unstable: jobs arrive at rate {offered:.6g}, and leave at "
            f"{removable:.6g} at most; it has no equilibrium"
        )
    system, forcing, weights = _linear_system(queue, offered)
    final = np.linalg.solve(-system, forcing[:, 0])
    served, removed = weights @ final, weights @ np.linalg.solve(-system, forcing[:, 1])
    drift = abs(served + removed - 1)
    if not drift < 1e-7:
        raise ConvergenceError(f"the G-queue's probabilities are off by {drift:.1e}")
    weights = weights / served

    def moments(count: int) -> list[float]:
        found, vector = [], final
        for order in range(1, count + 1):
            vector = order * np.linalg.solve(-system, vector)
            found.append(float(weights @ vector))
        return found

    mean = moments(1)[0]
    # By this time all terms have underflowed.
    underflow_time = 800 / -np.linalg.eigvals(system).real.max()

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.array([weights @ expm(system * min(time, underflow_time)) for time in times])
        survival = np.where(times > 0, np.clip(rows @ final, 0, 1), 1.0)
        return np.maximum(rows @ forcing[:, 0], 0), 1 - survival, survival

    rounding = 1e-15 * (len(system) + np.abs(system).max() * mean / (1 - offered / removable))
    return Distribution(
        "exact",
        curves,
        error_bound=float(drift + rounding),
        error_is_estimate=True,
        scale=mean,
        find_moments=moments,
        details={"served": float(min(served, 1))},
    )


def _generator(value: ArrayLike) -> np.ndarray:
    """Check the generator of the phases, and return it with rows that add up to 0 exactly."""
    matrix = _numbers("generator", value)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise InputError("generator must be a square matrix")
    if len(matrix) > _MOST_PHASES:
        raise LimitError(f"generator has {len(matrix)} phases, and the limit is {_MOST_PHASES}")
    rates = matrix - np.diag(matrix.diagonal())
    if (rates < 0).any() or (np.abs(matrix.sum(axis=1)) > 1e-9 * rates.sum(axis=1)).any():
        raise InputError(
            "generator needs rows that add up to 0, and no negative rate between phases"
        )
    first = np.arange(len(rates)) == 0
    if not (reachable(rates, first) & reachable(rates.T, first)).all():
        raise InputError("each phase of generator must be reachable from every other")
    return rates - np.diag(rates.sum(axis=1))


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    try:
        numbers = np.array(value, float)
    except TypeError, ValueError:
        raise InputError(f"{name} must be made of numbers") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite")
    return numbers


def _by_phase(name: str, value: ArrayLike, phases: int) -> np.ndarray:
    """Check a rate or a batch parameter, and return it for each phase."""
    numbers = _numbers(name, value)
    if numbers.shape not in ((), (phases,)):
        raise InputError(
            f"{name} must be one number, or one for each of generator's {phases} phases"
        )
    below = 1 if name.endswith("batch") else math.inf
    if ((numbers < 0) | (numbers >= below)).any():
        raise InputError(f"{name} must be 0 or more" + (", and below 1" if below == 1 else ""))
    return np.broadcast_to(numbers, phases)


def _stationary(generator: np.ndarray) -> np.ndarray:
    system = generator.T.copy()
    system[0] = 1.0
    return np.linalg.solve(system, np.eye(len(system))[0])


def _blocks(queue: _Queue, jobs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rates (down, level, up) of the queue as a quasi-birth-death process.

    A batch is played out one job at a time while the phase stands still, which leaves the rates of
    all events in proportion. The modes are: at rest, arriving, serving and removing.
    """
    count, servers = len(queue.generator), queue.servers
    down, level, up = np.zeros((3, 4, count, 4, count))
    pace = np.full(count, (queue.arrival + servers * queue.service + queue.negative).max())

    def step(block: np.ndarray, mode: int, rate: np.ndarray, goes_on: np.ndarray) -> None:
        for origin, speed in ((0, rate), (mode, pace)):
            block[origin, :, mode] += np.diag(speed * goes_on)
            block[origin, :, 0] += np.diag(speed * (1 - goes_on))

    busy, waiting = min(jobs, servers), jobs > servers
    step(up, 1, queue.arrival, queue.arrival_batch)
    fewer = down if jobs else level
    step(fewer, 2, busy * queue.service, queue.service_batch * waiting)
    step(fewer, 3, busy / servers * queue.negative, queue.negative_batch * waiting)
    level[0, :, 0] += queue.generator
    down, level, up = (block.reshape(4 * count, -1) for block in (down, level, up))
    return down, level - np.diag((down + level + up).sum(axis=1)), up


def _first_descent(down: np.ndarray, level: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Return the matrix G of a quasi-birth-death process, by logarithmic reduction."""
    fall, rise = np.linalg.solve(-level, down), np.linalg.solve(-level, up)
    descent, pending = fall, rise
    for _ in range(100):
        stay = np.eye(len(level)) - fall @ rise - rise @ fall
        fall, rise = np.linalg.solve(stay, fall @ fall), np.linalg.solve(stay, rise @ rise)
        descent, pending = descent + pending @ fall, pending @ rise
        if np.abs(pending).max() < 1e-18:
            return descent / descent.sum(axis=1, keepdims=True)
    raise ConvergenceError("the G-queue is too near saturation for its queue length to be found")


def _jobs_ahead(queue: _Queue, offered: float) -> tuple[np.ndarray, ...]:
    """Return (b, u, W, C): by phase, P(fewer than c ahead) = b, and P(c + i ahead) = u W^i C."""
    count = len(queue.generator)
    down, level, up = _blocks(queue, queue.servers + 1)
    ratio = up @ np.linalg.inv(-level - up @ _first_descent(down, level, up))
    ratios = [ratio]  # level n + 1 is level n times ratios[c - n]
    for jobs in range(queue.servers, 0, -1):
        below, level, _ = _blocks(queue, jobs)
        censored = level + ratios[-1] @ down
        # Setting the diagonal from the row sums stops rounding errors from growing level by level.
        censored -= np.diag((censored + below).sum(axis=1))
        ratios.append(up @ np.linalg.inv(-censored))
        down = below
    vector, lower = _stationary(_blocks(queue, 0)[1] + ratios[-1] @ down), np.zeros(4 * count)
    for onward in ratios[:0:-1]:
        lower, vector = lower + vector, vector @ onward
        lower, vector = lower / lower.sum(), vector / lower.sum()
    at_rest = (lower + vector @ np.linalg.inv(np.eye(len(ratio)) - ratio))[:count].sum()
    rising = slice(2 * count)
    joins = up.sum(axis=1)[rising, None] * np.tile(np.eye(count), (2, 1)) / (at_rest * offered)
    return lower[rising] @ joins, vector[rising], ratio[rising, rising], joins


def _linear_system(queue: _Queue, offered: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (A, b, w): with x' = A x + b and x(0) = 0, the CDF is w x.

    x holds eq. 3's F_0 by phase, then for each phase the sum of u W^i F_(c + i) of eq. 2. The first
    column of b is for jobs that are served, the second for those that are removed.
    """
    at_once, start, ratio, joins = _jobs_ahead(queue, offered)
    count, width, servers = len(at_once), len(start), queue.servers
    system = np.zeros((count * (1 + width), count * (1 + width)))
    forcing = np.zeros((len(system), 2))
    forcing[:count] = np.column_stack([queue.service, queue.negative / servers])
    system[:count, :count] = queue.generator - np.diag(forcing[:count].sum(axis=1))
    system[count:, count:] = np.kron(queue.generator, np.eye(width))
    exits = ((servers * queue.service, queue.service_batch), (queue.negative, queue.negative_batch))
    for phase in range(count):
        rows = slice(count + phase * width, count + (phase + 1) * width)
        for fate, (rates, batches) in enumerate(exits):
            rate, batch = rates[phase], batches[phase]
            series = np.linalg.inv(np.eye(width) - batch * ratio)
            system[rows, rows] += rate * ((1 - batch) * ratio @ series - np.eye(width)).T
            system[rows, phase] += rate * (1 - batch) * start @ series
            forcing[rows, fate] = rate * batch * start @ series
    return system, forcing, np.concatenate([at_once, joins.T.ravel()])
