"""The convolution algorithm (Buzen; Reiser and Kobayashi), for any stations and classes.

A table holds G(n) for all population vectors n, as the coefficients of a series in x. A station
with speeds a_1, a_2, .. multiplies it by the sum over j of (D.x)^j / (a_1 .. a_j). Horner's rule
does that without a subtraction, and the part past the last distinct speed is a geometric series.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from sojourn.core.jit import kernel
from sojourn.core.progress import Progress
from sojourn.solvers.mean_values.model import Centre, ClassMeans, ClosedModel, fraction

_ZERO_EXPONENT = -(2.0**60)


def convolution(model: ClosedModel, progress: Progress, *, exact: bool = False) -> ClassMeans:
    """Solve a closed model by convolution, in doubles or, if `exact`, in fractions."""
    tables = _Rationals(model) if exact else _Doubles(model)
    jobs, queues, dependent = model.jobs, model.queues, model.load_dependent
    numbers = itertools.count(1)
    total = sum(q.copies * (len(dependent) if q in dependent else 1) for q in queues) + len(queues)

    def include(table: Any, queue: Centre, copies: int) -> Any:
        steps = _steps(queue, jobs)
        for _ in range(copies):
            table = _horner(tables, table, steps, [1] * len(steps))
            progress.advance(next(numbers), total)
        return table

    base = tables.delays()
    for queue in queues:
        if queue not in dependent:
            base = include(base, queue, queue.copies)
    whole, lengths, busy = base, {}, {}

    def means(table: Any, queue: Centre) -> list[Any]:
        return [
            tables.fewer(table, r, whole, queue.copies * demand)
            for r, demand in enumerate(queue.demands)
        ]

    for last in dependent:
        others = base
        for queue in dependent:
            others = include(others, queue, queue.copies - (queue is last))
        whole = include(others, last, 1)
        # Weighing j jobs by j, or by their servers, leaves a factor D.x that the classes share.
        steps, counts = _steps(last, jobs), range(1, last.levels(jobs) + 1)
        steps = [*steps[1:], steps[-1]]
        lengths[last.name] = means(_horner(tables, others, steps, counts, growing=True), last)
        if last.rate_varies:
            servers = [int(min(count, last.servers)) for count in counts]
            busy[last.name] = means(_horner(tables, others, steps, servers), last)
    for queue in queues:
        if queue not in dependent:
            lengths[queue.name] = means(include(whole, queue, 1), queue)
    throughput = [tables.fewer(whole, r, whole, Fraction(1)) for r in range(len(model.classes))]
    return ClassMeans(throughput, lengths, busy, fraction(whole[-1]) if exact else None)


def _steps(queue: Centre, jobs: int) -> list[list[Fraction]]:
    return [[demand / speed for demand in queue.demands] for speed in queue.speeds(jobs)]


def _horner(
    tables: _Doubles | _Rationals,
    table: Any,
    steps: list[list[Fraction]],
    weights: Sequence[int],
    growing: bool = False,
) -> Any:
    """Multiply by w_0 + y_0 (w_1 + y_1 (w_2 + ..)), where y_j = steps[j].x and w_j = weights[j].

    The last step repeats for ever, and so does the last weight, unless it keeps `growing` by 1.
    """
    result = tables.step(1 if growing else weights[-1], table, steps[-1], None)
    if growing:
        result = tables.step(1, tables.step(weights[-1], table, steps[-1], result), steps[-1], None)
    for weight, step in zip(weights[:-1][::-1], steps[:-1][::-1], strict=True):
        result = tables.step(weight, table, step, result)
    return result


class _Lattice:
    """The population vectors in C order."""

    def __init__(self, model: ClosedModel) -> None:
        self.delay = model.delay
        self.sizes = [jobs + 1 for jobs in model.population]
        self.strides = [math.prod(self.sizes[r + 1 :]) for r in range(len(self.sizes))]


class _Doubles(_Lattice):
    """Tables of (mantissa, exponent) rows, for constants outgrow doubles at a few hundred jobs."""

    def delays(self) -> np.ndarray:
        """Return the table of a network without queues: the product of Z_r^n_r / n_r!."""
        mantissas, exponents = np.ones(1), np.zeros(1)
        for size, delay in zip(self.sizes, self.delay, strict=True):
            terms = _exponential_series(float(delay), size)
            mantissas = np.multiply.outer(mantissas, terms[:, 0]).ravel()
            exponents = np.add.outer(exponents, terms[:, 1]).ravel()
        return np.column_stack([mantissas, exponents])

    def step(self, weight: int, table: Any, demands: list[Fraction], other: Any) -> np.ndarray:
        """Return weight * table + (demands.x) * other, where None stands for the result itself."""
        result = np.empty_like(table)
        shape = np.array([self.sizes, self.strides], np.int64)
        factors = np.array([weight, *demands], float)
        _convolve_step(result, table, result if other is None else other, factors, shape)
        return result

    def fewer(self, table: Any, r: int, whole: Any, factor: Fraction) -> float:
        """Return factor * table(N - 1_r) / whole(N)."""
        (above, raised), (below, lowered) = table[-1 - self.strides[r]], whole[-1]
        return math.ldexp(float(factor) * above / below, int(max(raised - lowered, -5000)))


@kernel
def _exponential_series(delay: float, size: int) -> np.ndarray:
    """Return delay^n / n! for n below `size`, as rows of (mantissa, binary exponent)."""
    terms, mantissa, exponent = np.empty((size, 2)), 1.0, 0.0
    for n in range(size):
        terms[n, 0], terms[n, 1] = mantissa, exponent if mantissa else _ZERO_EXPONENT
        mantissa, shift = math.frexp(mantissa * delay / (n + 1))
        exponent += shift
    return terms


@kernel
def _convolve_step(
    result: np.ndarray, table: np.ndarray, other: np.ndarray, factors: np.ndarray, shape: np.ndarray
) -> None:
    """Set result(n) = factors[0] table(n) + sum_r factors[1 + r] other(n - 1_r), in rising order.

    `shape` holds the sizes and the strides of the lattice.
    """
    jobs = np.zeros(shape.shape[1], np.int64)
    for point in range(len(result)):
        total, exponent = factors[0] * table[point, 0], table[point, 1]
        for r in range(len(jobs)):
            if jobs[r] and factors[1 + r]:
                before = point - shape[1, r]
                term, gap = factors[1 + r] * other[before, 0], other[before, 1] - exponent
                if gap > 0:
                    total, term, gap, exponent = term, total, -gap, other[before, 1]
                total += math.ldexp(term, int(max(gap, -5000.0))) if gap else term
        result[point, 0], shift = math.frexp(total)
        result[point, 1] = exponent + shift if total else _ZERO_EXPONENT
        r = len(jobs) - 1
        while r > 0 and jobs[r] == shape[0, r] - 1:
            jobs[r] = 0
            r -= 1
        jobs[r] += 1


class _Rationals(_Lattice):
    """Tables as lists of exact fractions, with the methods of `_Doubles`."""

    def delays(self) -> list[Any]:
        table = [fmpq(1)]
        for size, delay in zip(self.sizes, self.delay, strict=True):
            terms = [fmpq(1)]
            for n in range(1, size):
                terms.append(terms[-1] * fmpq(delay.numerator, delay.denominator * n))
            table = [value * term for value in table for term in terms]
        return table

    def step(self, weight: int, table: Any, demands: list[Fraction], other: Any) -> list[Any]:
        factors = [fmpq(*demand.as_integer_ratio()) for demand in demands]
        result = [weight * value for value in table]
        other = result if other is None else other
        for point, jobs in enumerate(itertools.product(*map(range, self.sizes))):
            for count, factor, stride in zip(jobs, factors, self.strides, strict=True):
                if count:
                    result[point] += factor * other[point - stride]
        return result

    def fewer(self, table: Any, r: int, whole: Any, factor: Fraction) -> Fraction:
        return factor * fraction(table[-1 - self.strides[r]] / whole[-1])
