"""A filter: one value from those of many states. Collective."""

import math
from typing import Any

import numpy as np

from sojourn.core.errors import InputError
from sojourn.core.precision import SUMMING
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.questions.checking.bounds import Bounds
from sojourn.statespace.chain import Chain
from sojourn.statespace.keys import sort_order
from sojourn.statespace.layout import Keys

_BATCH = 1 << 18
"""The most keys that are listed at once."""


def filtered(chain: Chain, operation: str, values: Bounds, states: Bounds) -> Bounds:
    """Combine the values of the masked states by an operation: any of `FILTERS` but "range"."""
    comm, rows = chain.comm, operator_of(chain).rows
    values, states = (
        Bounds(*(np.broadcast_to(each, rows) for each in b)) for b in (values, states)
    )
    if operation in ("count", "exists", "forall"):
        if operation == "forall":
            misses = (
                comm.any((s & ~v).any())
                for s, v in zip((states.value, states.high, states.low), values, strict=True)
            )
            return Bounds(*(not missed for missed in misses))
        counts = [comm.sum(np.count_nonzero(s & v)) for s, v in zip(states, values, strict=True)]
        return Bounds(*(counts if operation == "count" else (count > 0 for count in counts)))
    if comm.any((states.low != states.high).any()):
        raise InputError("the states of its filter rest on a threshold that lies within the error")
    mask = states.low
    if not (count := comm.sum(np.count_nonzero(mask))) and operation != "sum":
        raise InputError(f"no reachable state meets the condition of its filter '{operation}'")
    if operation == "state" and count > 1:
        raise InputError(
            f"its filter needs one state, and {count:,} meet its condition; use min, max or first"
        )
    if operation in ("first", "state"):
        offers = comm.gather_objects(
            [(key, *(each[state] for each in values)) for key, state in _least(chain.keys, mask)]
        )
        return Bounds(*min(offer for offered in offers for offer in offered)[1:])
    chosen = [each[mask] for each in values]
    if operation in ("min", "max"):
        sign = 1.0 if operation == "max" else -1.0
        return _as_kind(
            Bounds(*(sign * comm.max((sign * c).max(initial=-math.inf)) for c in chosen)), values
        )
    total, low, high = (comm.sum(each.sum(dtype=float)) for each in chosen)
    if values.value.dtype.kind == "f" and math.isfinite(total):
        rounding = SUMMING * comm.sum(np.abs(chosen[0]).sum())
        low, high = low - rounding, high + rounding
    if operation == "avg":
        return Bounds(total / count, low / count, high / count)
    return _as_kind(Bounds(total, low, high), values)


def _least(keys: Keys, mask: np.ndarray) -> list[tuple[list[int], int]]:
    """Return the least key among the masked states and its position, or else nothing."""
    found = []
    for part in (slice(first, first + _BATCH) for first in range(0, len(mask), _BATCH)):
        if len(states := part.start + np.flatnonzero(mask[part])):
            least = states[sort_order(keys[states])[:1]]
            found.append((keys[least][0].tolist(), int(least[0])))
    return sorted(found)[:1]


def _as_kind(found: Bounds, like: Bounds) -> Bounds:
    kind: Any = int if like.value.dtype.kind == "i" else float
    return Bounds(*map(kind, found))
