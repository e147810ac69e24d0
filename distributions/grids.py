"""The times and the quantiles at which a distribution is reported."""

import math
from decimal import Decimal

import numpy as np

from sojourn.core.errors import InputError, LimitError

MOST_TIMES = 1_000_000
USUAL_QUANTILES = (0.5, 0.9, 0.95, 0.99)
COVERED = 0.999
"""The share of arrivals that a grid covers when the user gives no times."""


def time_grid(start: float, stop: float, step: float) -> np.ndarray:
    """Return the times from `start` to `stop`, which is always among them."""
    if not (0 <= start <= stop and step > 0):
        raise InputError(
            f"the times {start:g}:{stop:g}:{step:g} need 0 <= start <= stop and a step above 0"
        )
    check_time_count((stop - start) / step)
    times = start + step * np.arange(math.ceil((stop - start) / step - 1e-9))
    decimals = max(-int(Decimal(repr(float(x))).as_tuple().exponent) for x in (start, step))
    is_short = 0 < decimals < 16 and stop < 1e15
    # So that the third step of 0.1 is 0.3, as the user would write it.
    return np.append(np.round(times, decimals) if is_short else times, stop)


def covering_grid(last: float) -> np.ndarray:
    """Return 100 to 250 round times from 0 to `last` or a little beyond."""
    if not 0 < last < math.inf:
        last = 1.0
    exponent = math.floor(math.log10(last / 100))
    step = max(s for d in (1, 2, 5) if (s := float(f"{d}e{exponent}")) <= last / 99.9)
    stop = float(f"{math.ceil(last / step) * step:.12g}")
    return time_grid(0.0, stop if stop < math.inf else last, step)


def check_time_count(count: float) -> None:
    """Refuse more times than a result may hold."""
    if count > MOST_TIMES:
        raise LimitError(f"{count:.3g} time points are too many; the limit is {MOST_TIMES:,}")
