"""From listed arcs, variables and labels to a distributed chain of equal stripes."""

from collections.abc import Mapping, Sequence

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError
from sojourn.statespace.arcs import Arcs, ArcsBuilder
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.languages.explicit.description import fields_of, label_field
from sojourn.statespace.layout import Layout
from sojourn.statespace.limits import check_chain_size
from sojourn.statespace.model import Model

_BATCH = 1 << 16
_BYTES_PER_ARC = 56


class Stripes:
    """Which rank gets which states, and the arcs that have reached this one. All collective."""

    def __init__(self, comm: Comm, states: int, arcs: int, fields: int = 1) -> None:
        check_chain_size(comm, states, arcs, 1 + fields, _BYTES_PER_ARC)
        self.comm, self.states = comm, states
        self._cuts = np.array([states * rank // comm.size for rank in range(comm.size + 1)])
        self.own = slice(*self._cuts[comm.rank : comm.rank + 2].tolist())
        self.rows = self.own.stop - self.own.start
        self._arcs = [[np.empty(0, dtype)] for dtype in (np.int32, np.int64, np.float64)]

    def deliver(self, states: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Send items to the owners of their states. Return the states' local indices, then them."""
        if self.comm.size == 1:
            return [states, *arrays]
        owners = np.searchsorted(self._cuts, states, "right") - 1
        states, *delivered = self.comm.route(owners, states, *arrays)
        return [states - self.own.start, *delivered]

    def require_once(self, file: str, listed: np.ndarray) -> None:
        """`listed` has how often the file lists each owned state."""
        with self.comm.together():
            for row in np.flatnonzero(listed != 1)[:1]:
                fault = "is listed twice" if listed[row] else "is missing"
                raise InputError(f"{file}: state {self.own.start + row} {fault}")

    def initial(self, file: str, labelled: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
        """Return the mask of the initial states and any warning, given those labelled "init"."""
        if labelled is None or not (count := self.comm.sum(labelled.sum())):
            first = np.arange(self.own.start, self.own.stop) == 0
            return first, [f'{file}: no state has the label "init", so state 0 is taken']
        several = f"{file}: {count:,} states are initial; they are weighted equally"
        return labelled, [several] if count > 1 else []

    def add_arcs(self, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray) -> None:
        arrived = self.deliver(targets, sources, rates)
        for parts, part in zip(self._arcs, arrived, strict=True):
            parts.append(part.astype(parts[0].dtype, copy=False))

    def arcs(self, noise: float = 0.0) -> Arcs:
        """Build the arcs, without those whose rate is at most `noise`."""
        targets, sources, rates = map(_joined, self._arcs)
        if noise:
            targets, sources, rates = (part[rates > noise] for part in (targets, sources, rates))
        builder = ArcsBuilder(self.comm, np.bincount(targets, minlength=self.rows))
        order = np.argsort(targets, kind="stable")
        for at in range(0, len(order), _BATCH):
            builder.put(at, sources[order[at : at + _BATCH]], rates[order[at : at + _BATCH]])
        return builder.finish()


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(parts)
    parts.clear()
    return whole


def assemble(
    model: Model,
    arcs: Arcs,
    initial: np.ndarray,
    variables: Mapping[str, np.ndarray],
    labels: Mapping[str, np.ndarray],
    warnings: Sequence[str],
) -> Chain:
    """All arrays are over the owned states. `initial` need not sum to 1. Collective."""
    comm, number, outflow = arcs.comm, model.variables[0], arcs.outflow()
    if comm.any(not np.isfinite(outflow).all()):
        raise InputError(f"{model.source.name}: the rates out of a state add up to infinity")
    is_dead = outflow == 0
    labels = {"init": initial > 0, **labels, "deadlock": is_dead | labels.get("deadlock", False)}
    columns = {number.name: number.low + arcs.halo.first + np.arange(arcs.rows)}
    columns |= {field: part for item in variables.items() for field, part in fields_of(*item)}
    columns |= {label_field(name): mask for name, mask in labels.items()}
    extremes = [
        (-int(c.min()), int(c.max())) if len(c) else (-1 << 62,) * 2 for c in columns.values()
    ]
    spans = zip(columns, comm.max(np.array(extremes)).tolist(), strict=True)
    layout = Layout(model.variables, {name: (-low, high) for name, (low, high) in spans})
    keys = np.empty((arcs.rows, layout.words), np.int64)
    for at in range(0, arcs.rows, _BATCH):
        batch = [columns[name][at : at + _BATCH].astype(np.int64) for name in layout.fields]
        keys[at : at + _BATCH] = layout.pack(np.array(batch).T)
    start, deadlocks = Weights.of(initial / comm.sum(initial.sum())), comm.sum(is_dead.sum())
    return Chain(model, layout, keys, arcs, start, deadlocks, warnings=tuple(warnings))
