"""The distribution of a sample of arrival times, in bounded memory.

The first times become knots. Later ones are only counted, at a knot or between two, so atoms stay
exact, and the whole numbers add up to the same on any number of ranks.
"""

import math
from collections.abc import Mapping

import numpy as np

from sojourn.cluster.comm import Comm

SIMULTANEOUS = 1 + 1e-12
"""Times within this ratio are the same: delays of 0.1 and 0.2 have passed at t = 0.3."""
KEPT = 1 << 18
"""The times that are kept one by one."""
_KNOTS_PER_DOUBLING = 256
_DOUBLINGS_BEYOND = 40
"""How far the knots in equal ratios reach past the kept times, on each side."""


class ArrivalCounter:
    """Takes arrival times round by round. All methods are collective."""

    def __init__(self, comm: Comm) -> None:
        self._comm, self._kept = comm, np.empty(0)
        self._knots: np.ndarray | None = None
        self._counts = np.zeros((2, 0), np.int64)
        self._least, self._most = math.inf, 0.0

    def add(self, times: np.ndarray) -> None:
        """Take this rank's times of a round."""
        comm = self._comm
        self._least = min(self._least, times.min(initial=math.inf))
        self._most = max(self._most, times.max(initial=0.0))
        if len(self._kept) < KEPT:
            self._kept = np.concatenate([self._kept, comm.gather_arrays(times)])
            return
        if self._knots is None:
            self._knots = np.unique(np.concatenate([self._kept, _geometric_knots(self._kept)]))
            self._counts = _count(self._knots, self._kept[comm.rank :: comm.size])
        self._counts += _count(self._knots, times)

    def state(self) -> dict[str, np.ndarray]:
        """Return what all ranks have taken, for `restore` on any number of them."""
        comm, knots = self._comm, np.empty(0) if self._knots is None else self._knots
        ends = np.array([comm.min(self._least), comm.max(self._most)])
        return {"kept": self._kept, "knots": knots, "counts": comm.sum(self._counts), "ends": ends}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from a `state`."""
        self._kept, self._knots = state["kept"], state["knots"] if len(state["knots"]) else None
        self._counts = state["counts"] * (self._comm.rank == 0)
        self._least, self._most = state["ends"].tolist()

    def finish(self, samples: int, cut_off: int = 0, horizon: float = math.inf) -> Empirical:
        """Return the distribution of the times, which were those of some of `samples` paths."""
        comm = self._comm
        if self._knots is None:
            knots = np.unique(self._kept)
            below, through = _count(knots, self._kept)
            return Empirical(knots, below, through, samples, cut_off, horizon)
        below, through = comm.sum(self._counts)
        first, last = np.flatnonzero(through)[0], np.argmax(through)
        knots = self._knots[first : last + 1].copy()
        below, through = below[first : last + 1], through[first : last + 1]
        # The outermost knots move in to the least and the greatest time.
        least, most = comm.min(self._least), comm.max(self._most)
        if least < knots[0]:
            knots, below, through = np.r_[least, knots], np.r_[0, below], np.r_[1, through]
        if most < knots[-1]:
            knots[-1], below[-1] = most, below[-1] - 1
        return Empirical(knots, below, through, samples, cut_off, horizon)


def _geometric_knots(times: np.ndarray) -> np.ndarray:
    """Return knots in equal ratios, for the tails, where the kept times are sparse or absent."""
    positive = np.log2(times[times > 0]) if times.any() else np.zeros(1)
    low = max(math.floor(positive.min()) - _DOUBLINGS_BEYOND, -1000)
    high = min(math.ceil(positive.max()) + _DOUBLINGS_BEYOND, 1000)
    steps = np.arange(low * _KNOTS_PER_DOUBLING, high * _KNOTS_PER_DOUBLING)
    return np.r_[0.0, np.exp2(steps / _KNOTS_PER_DOUBLING), math.inf]


def _count(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    times = np.sort(times)
    return np.array([np.searchsorted(times, knots, side) for side in ("left", "right")], np.int64)


class Empirical:
    """Of `samples` paths, `below[k]` arrived before `knots[k]`, and `through[k]` no later.

    Another `cut_off` were under way at the `horizon`. The rest are `lost`: they never arrive.
    """

    def __init__(
        self,
        knots: np.ndarray,
        below: np.ndarray,
        through: np.ndarray,
        samples: int,
        cut_off: int,
        horizon: float,
    ) -> None:
        self.knots, self.samples, self.cut_off, self.horizon = knots, samples, cut_off, horizon
        self.at = through - below
        self.between = below - np.r_[0, through[:-1]][: len(below)]
        """The times between each knot and the one before, which are taken as evenly spread."""
        self.arrived = int(through[-1]) if len(knots) else 0
        self.lost = samples - self.arrived - cut_off
        self._through, self._spread = through, self.between.cumsum()
        self._exact = np.r_[0, self.at.cumsum()]

    @property
    def resolution(self) -> float:
        """The most by which the CDF can differ from that of the times themselves."""
        return int(self.between.max(initial=0)) / self.samples

    def count(self, times: np.ndarray) -> np.ndarray:
        """Return how many paths had arrived by each time."""
        if not self.arrived:
            return np.zeros(len(times))
        times = times * SIMULTANEOUS
        exact = self._exact[np.searchsorted(self.knots, times, "right")]
        return exact + np.interp(times, self.knots, self._spread)

    def time_of(self, count: float) -> float:
        """Return when so many paths had arrived: 0 for none, and infinity for more than did."""
        if not 0 < count <= self.arrived:
            return 0.0 if count <= 0 else math.inf
        k = int(np.searchsorted(self._through, count))
        short = self._through[k] - self.at[k] - count
        if short <= 0:
            return float(self.knots[k])
        return float(self.knots[k] - (self.knots[k] - self.knots[k - 1]) * short / self.between[k])

    def times_around(self, first: int, last: int) -> tuple[float, float]:
        """Return the earliest time that one rank may have, and the latest that another may have.

        A path that was cut off may arrive at any time after the horizon, or never.
        """
        low, high = self.time_of(first), self.time_of(last)
        if first <= self.arrived + self.cut_off:
            low = min(low, self.horizon)
        return low, high if high <= self.horizon * SIMULTANEOUS else math.inf

    def is_open(self, first: int, last: int) -> bool:
        """Whether `times_around` has an end that no time of the sample gives."""
        low, high = self.times_around(first, last)
        return low < high and (first <= 0 or high == math.inf)

    def moment(self, order: int, unit: float = 1.0) -> float:
        """Return the raw moment in a unit of time, if all paths arrived."""
        knots = self.knots / unit
        middles = (knots + np.r_[knots[:1], knots[:-1]]) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            total = (self.at * knots**order).sum() + (self.between * middles**order).sum()
        return math.inf if math.isnan(total) else float(total) / self.samples
