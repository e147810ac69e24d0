"""Sequences over steps, and their Poisson mixtures (Harrison and Knottenbelt, eq. 4).

Weights come from the recurrence outwards from the mode, and are normalised by their sum, so they
neither overflow nor underflow for any q*t.

From step 2^21 on only every 128th step is kept. With q 2% above every exit rate, a component of
period 128 or less has by then shrunk by e^-50, so the coarser sum is as exact as the full one.
"""

import math

import numpy as np

from sojourn.core.jit import kernel

_DENSE_STEPS = 1 << 21
"""Up to this step, every one is kept."""
_STRIDE = 128
"""After it, one in so many is."""


class History:
    """A few values for each step from 0 on."""

    def __init__(self, width: int) -> None:
        self._rows = np.empty((64, width))
        self._count = 0
        self.steps = 0
        """How many steps have been recorded."""

    @property
    def rows(self) -> np.ndarray:
        """The values of the steps that are kept."""
        return self._rows[: self._count]

    def restore(self, rows: np.ndarray, steps: int) -> None:
        """Take back the `rows` of a history of so many steps."""
        self._rows, self._count, self.steps = rows.copy(), len(rows), steps

    def extend(self, values: np.ndarray) -> None:
        """Record the values of the next steps."""
        steps = np.arange(self.steps, self.steps + len(values))
        self.steps += len(values)
        if self.steps > _DENSE_STEPS:
            values = values[(steps < _DENSE_STEPS) | (steps % _STRIDE == 0)]
        if self._count + len(values) > len(self._rows):
            spare = np.empty((self._count + len(values), values.shape[1]))
            self._rows = np.concatenate([self.rows, spare])
        self._rows[self._count : self._count + len(values)] = values
        self._count += len(values)

    def mix(self, means: np.ndarray, afterwards: np.ndarray) -> np.ndarray:
        """Average over Poisson numbers of steps. Later steps have the values `afterwards`.

        A last column gives the weight of those later steps.
        """
        mixed = np.zeros((len(means), self._rows.shape[1] + 1))
        _mix(self.rows, self.steps, np.ascontiguousarray(means, float), afterwards, mixed)
        return mixed


@kernel
def _mix(
    rows: np.ndarray, steps: int, means: np.ndarray, afterwards: np.ndarray, mixed: np.ndarray
) -> None:
    """Add up Poisson(k; mean) rows[k] over k, by mean and column."""
    for point in range(len(means)):
        mean = min(means[point], 1e18)
        # All but 1e-55 of the weight, and all but 1e-290 where that is cheap.
        mode, reach = int(mean), int(min(40 * math.sqrt(mean), 16 * math.sqrt(mean) + 2000)) + 200
        stride = _STRIDE if mode + reach >= _DENSE_STEPS else 1
        total, beyond = 0.0, 0.0
        if mode - reach >= steps:
            total, beyond, reach = 1.0, 1.0, -1
        for direction in (1, -1):
            step, weight = mode, 1.0
            while step >= 0 and abs(step - mode) <= reach and weight > 1e-290:
                if step & (stride - 1) == 0 and (direction > 0 or step != mode):
                    total += weight
                    if step >= steps:
                        beyond += weight
                    else:
                        row = min(step, _DENSE_STEPS) + max(step - _DENSE_STEPS, 0) // _STRIDE
                        for column in range(rows.shape[1]):
                            mixed[point, column] += weight * rows[row, column]
                weight *= mean / (step + 1) if direction > 0 else step / max(mean, 1e-300)
                step += direction
        for column in range(rows.shape[1]):
            mixed[point, column] = (mixed[point, column] + beyond * afterwards[column]) / total
        mixed[point, -1] = beyond / total
