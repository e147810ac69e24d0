"""The state of one simulated network, as the kernel sees it.

Whatever comes and goes is a node of one pool, and lines and heaps are links between nodes. So only
that pool ever has to grow.
"""

from typing import NamedTuple

import numpy as np


def _integers(start: int, stop: int) -> list[int]:
    """Return NumPy integers: numba compiles a helper anew for each Python constant it is given."""
    return list(np.arange(start, stop))


LOST, EXIT, NONE = _integers(-3, 0)
"""In place of a handling, the two ways out of the network; and no node, row or station."""
UNLIMITED = 1 << 62
NEVER_ARRIVES, ARRIVES = _integers(0, 2)
ONE_FEWER, _, ONE_MORE = _integers(-1, 2)

SOURCE, ALARM, ENTERING, MOVING, WAITING, SERVED = _integers(0, 6)
"""A node's role: a stream of arrivals, a station's next completion, or what a job is doing."""
NEVER, ON_ENTRY, ON_ARRIVAL, ON_SERVICE, ON_DEPARTURE, BETWEEN_DEPARTURES = _integers(0, 6)
"""When a timing begins or ends."""
MEASURED, PHASES = _integers(-3, -1)
"""The laws that are drawn from tables. One from 0 up is that law of `PARAMETRIC`."""


def _record(instants: str = "", reals: str = "", integers: str = "") -> np.dtype:
    """Return a record type with these fields. All that a heap reads of a node lies side by side."""
    kinds = (instants, np.complex128), (integers, np.int64), (reals, np.float64)
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


NODE = _record(
    "since due",
    "work_left",
    "child sibling above ticket next previous role handling is_timed earlier join needed running",
)
"""A job or task, or something that serves one.

In a heap: `due`, the links `child`, `sibling` and `above`, and the `ticket` that breaks ties.
In a line or a stack: `next` and `previous`.
A job is at, or on its way to, a `handling`. Its `work_left` is negative until it is preempted. If
it `is_timed`, its latest timing began at `since`, and the node `earlier` holds the one before.
A task has a `join`: a node whose own `join` is the job, until that has gone on or is lost. The job
waits for `needed` more of the tasks that are `running`.
"""

STATION = _record(
    "work_done updated",
    "servers speed",
    "slots capacity levels lines preempts speed_varies first_speed speeds jobs busy heap alarm",
)
"""Up to `slots` of its `jobs` are `busy` being served.

From the node `lines` on, each level has the heads of two rings: those waiting, and (if the station
`preempts`) those being served. Level 0 goes first. If its `speed_varies`, completions are due on
the clock `work_done`, in a `heap` of its own, and only its `alarm` is on the calendar.
"""

HANDLING = _record(
    "updated",
    "arrivals abandonment parameter second_parameter area square_area",
    "station level is_closed law first count routes branches quorum begins ends jobs",
)
"""One class at one station. `routes` and a fork's `branches` are lists of choices.

The service `law` has two parameters, or `count` numbers, or a list of choices, at `first`.
`area` and `square_area` are the integrals over time of `jobs` and of its square.
"""

CHOICE = _record("", "bound mean", "target count")
"""A list is named by its first row, which has its `count`. `bound` is the chance up to a row."""

COUNTERS = _record(
    "now last_departure",
    "kept_share",
    "calendar tickets moving vacated free spare headroom ended ends_on_exit "
    "steps events services offered refused",
)
"""`moving` and `free` are stacks of nodes, the latter `spare` high. No step takes more than
`headroom` of them. A job has just left the station `vacated`, whose server has yet to go on.
Each timing that ends is written down with the chance `kept_share`."""


class Floor(NamedTuple):
    """All that the kernel reads and writes."""

    counters: np.ndarray
    nodes: np.ndarray
    stations: np.ndarray
    handlings: np.ndarray
    choices: np.ndarray
    numbers: np.ndarray
    """Speeds and measured times."""
    gaps: np.ndarray
    """By handling, one more that holds the `law` of the times between arrivals: NONE if Poisson."""
    stream: np.ndarray
    durations: np.ndarray
    """Of the timings that have `ended`; infinite for those that never arrive."""
