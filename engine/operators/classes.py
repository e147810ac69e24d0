"""Sums and peaks over the closed classes of a distributed chain. All are collective."""

import math

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.statespace.rowset import numbered


def class_totals(comm: Comm, classes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give each state the sum of `values` over all states with its label."""
    if _is_one_class(comm, classes):
        return np.broadcast_to(math.fsum(comm.gather_objects(float(values.sum()))), values.shape)
    return _over_classes(comm, classes, values, np.add, 0.0)


def class_values(
    comm: Comm, classes: np.ndarray, states: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Give each state the value of its class, given the `values` of one of the `states` of each."""
    if _is_one_class(comm, classes):
        return np.broadcast_to(comm.sum(float(values.sum())), classes.shape)
    spread = np.zeros(len(classes))
    spread[states] = values
    return _over_classes(comm, classes, spread, np.add, 0.0)


def class_peaks(comm: Comm, classes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the owned states that have the largest value of their class: one for each class."""
    if _is_one_class(comm, classes):
        holder = np.argmax(comm.gather_objects(float(values.max()) if len(values) else -math.inf))
        return np.array([values.argmax()] if comm.rank == holder else [], np.int64)
    tops = _over_classes(comm, classes, values, np.maximum, -math.inf)
    names = np.where(values == tops, np.arange(len(values)) * comm.size + comm.rank, -1)
    return np.flatnonzero(names == _over_classes(comm, classes, names, np.maximum, 0.0))


def class_least(comm: Comm, classes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give each state the least of `values` over all states with its label."""
    return _over_classes(comm, classes, values, np.minimum, math.inf)


def _is_one_class(comm: Comm, classes: np.ndarray) -> bool:
    distinct = classes if classes.strides[0] else classes[:1]  # one label may be broadcast
    return comm.max(int(distinct.max(initial=0))) == 0


def _over_classes(
    comm: Comm, classes: np.ndarray, values: np.ndarray, combine: np.ufunc, neutral: float
) -> np.ndarray:
    def combined(places: np.ndarray, parts: np.ndarray) -> np.ndarray:
        results = np.full(places.max(initial=-1) + 1, neutral)
        combine.at(results, places, parts)
        return results

    position, firsts = numbered(classes.astype(np.int64)[:, None])
    labels = classes[firsts]
    # Each label has a keeper, so that no rank needs to hear of all classes.
    order = np.argsort(labels % comm.size, kind="stable")
    cuts = np.bincount(labels % comm.size, minlength=comm.size).cumsum()[:-1]
    kept, counts = comm.exchange(np.split(labels[order], cuts))
    parts, _ = comm.exchange(np.split(combined(position, values)[order], cuts), counts)
    which = numbered(kept.astype(np.int64)[:, None])[0]
    results = np.empty(len(labels))
    results[order] = comm.exchange(np.split(combined(which, parts)[which], counts.cumsum()[:-1]))[0]
    return results[position]
