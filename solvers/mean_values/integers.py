"""A model of fixed-rate queues in whole numbers, for the recursions on normalising constants.

Scaling a class's times changes no queue length, and once they are whole, so is every constant
multiplied by the factorials of the populations. The recursions then need no fractions.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from flint import fmpq

from sojourn.core.errors import ConvergenceError
from sojourn.solvers.mean_values.model import ClassMeans, ClosedModel, fraction


@dataclass(frozen=True)
class IntegerModel:
    """Distinct queues. `demands[k][r]` is D_kr, `copies[k]` is m_k and `delay[r]` is Z_r."""

    population: tuple[int, ...]
    delay: tuple[int, ...]
    demands: tuple[tuple[int, ...], ...]
    copies: tuple[int, ...]

    def reordered(self, classes: list[int]) -> IntegerModel:
        return IntegerModel(
            tuple(self.population[r] for r in classes),
            tuple(self.delay[r] for r in classes),
            tuple(tuple(row[r] for r in classes) for row in self.demands),
            self.copies,
        )

    def words(self, classes: int) -> float:
        """Estimate the machine words in a constant, halfway through the last of these classes."""
        jobs, bits = sum(self.population[:classes]), 0.0
        for r in range(classes):
            largest = max((row[r] for row in self.demands), default=0)
            per_job = math.log2(1 + self.delay[r] + largest * (jobs + sum(self.copies)))
            bits += per_job * self.population[r] * (0.5 if r == classes - 1 else 1)
        return bits / 64


@dataclass(frozen=True)
class Constants:
    """Normalising constants as `fmpz`, each multiplied by N_1! .. N_R!."""

    whole: Any
    """G(m, N)."""
    fewer: list[Any]
    """G(m, N - 1_r), by class."""
    queued: list[list[Any]]
    """D_kr G(m + 1_k, N - 1_r), by queue and class."""


class Scaling:
    """The way from a model to its integer form, and back."""

    def __init__(self, model: ClosedModel) -> None:
        self._model = model
        queues, delay = model.queues, model.delay
        classes = range(len(delay))
        # Steps cost more with each class, so the class with most jobs goes first.
        self._order = sorted(classes, key=lambda r: -model.population[r])
        self._scales = [
            math.lcm(delay[r].denominator, *(queue.demands[r].denominator for queue in queues))
            for r in classes
        ]
        self._rows = {
            queue.name: tuple(int(queue.demands[r] * self._scales[r]) for r in classes)
            for queue in queues
        }
        self._copies = dict.fromkeys(self._rows.values(), 0)
        for queue in queues:  # queues with the same demands are copies of one
            self._copies[self._rows[queue.name]] += queue.copies
        self.integers = IntegerModel(
            model.population,
            tuple(int(delay[r] * self._scales[r]) for r in classes),
            tuple(self._copies),
            tuple(self._copies.values()),
        ).reordered(self._order)

    def solution(self, constants: Constants) -> ClassMeans:
        """Check the population constraints, then apply eqs. 1 and 2."""
        model, whole = self.integers, constants.whole
        for r, jobs in enumerate(model.population):
            queued = sum(m * row[r] for m, row in zip(model.copies, constants.queued, strict=True))
            if whole <= 0 or jobs * whole != model.delay[r] * constants.fewer[r] + queued:
                raise ConvergenceError(
                    "the normalising constants do not add up; use `method='mva'`"
                )
        places = [self._order.index(r) for r in range(len(self._order))]
        throughput = [
            _ratio(constants.fewer[place] * scale, whole)
            for place, scale in zip(places, self._scales, strict=True)
        ]
        queued_by_row = dict(zip(self._copies, constants.queued, strict=True))
        queue_length = {
            q.name: [_ratio(q.copies * queued_by_row[self._rows[q.name]][p], whole) for p in places]
            for q in self._model.queues
        }
        factor = math.prod(
            math.factorial(jobs) * scale**jobs
            for jobs, scale in zip(self._model.population, self._scales, strict=True)
        )
        return ClassMeans(throughput, queue_length, constant=_ratio(whole, factor))


def _ratio(numerator: Any, denominator: Any) -> Fraction:
    return fraction(fmpq(numerator, denominator))
