"""From listed arcs, variables and labels to a distributed chain of equal stripes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.statespace.arcs import Arcs, ArcsBuilder
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.languages.explicit.description import fields_of, label_field
from sojourn.statespace.languages.explicit.row_sums import Rates, probability_warnings
from sojourn.statespace.languages.explicit.scanning import Body, Parse
from sojourn.statespace.layout import Layout
from sojourn.statespace.limits import check_chain_size
from sojourn.statespace.model import Model
from sojourn.statespace.sizes import Work

_BATCH = 1 << 16


class Loader:
    """Gathers a listed chain as the ranks parse it. Each gets an equal stripe. All collective."""

    def __init__(
        self, model: Model, comm: Comm, progress: Progress, arcs: int, words: int = 1
    ) -> None:
        """Check that there is room for so many arcs, and for `words` beside a state's number."""
        self.model, self.comm, self.progress = model, comm, progress
        self.states = model.variables[0].high - model.variables[0].low + 1
        check_chain_size(comm, self.states, arcs, 1 + words, Work.PARSING)
        self._cuts = [self.states * rank // comm.size for rank in range(comm.size + 1)]
        self.own = range(*self._cuts[comm.rank : comm.rank + 2])
        self.variables: dict[str, np.ndarray] = {}
        self.labels: dict[str, np.ndarray] = {}
        self._arcs = [[np.empty(0, dtype)] for dtype in (np.int32, np.int64, np.float64)]

    def read(self, body: Body, parse: Parse, counted: str = "") -> Iterator[list[np.ndarray]]:
        """Yield the columns of this rank's pieces. The header may say how many are `counted`."""
        seen = 0
        for columns in body.rounds(self.comm, parse, self.progress):
            seen += len(columns[0])
            yield columns
        if counted and body.sizes and (seen := self.comm.sum(seen)) != body.sizes[1]:
            cause = f"this announces {body.sizes[1]:,} {counted}, but there are {seen:,}"
            raise body.header.error(cause)

    def read_states(self, body: Body, parse: Parse, *kinds: tuple[int, type]) -> list[np.ndarray]:
        """Read a list that has each state once, into a table for each (width, type) of `kinds`.

        `parse` gives states, and their rows of each table. Any further columns are arcs.
        """
        tables: list[np.ndarray] = [
            np.zeros((len(self.own), width), dtype) for width, dtype in kinds
        ]
        listed = np.zeros(len(self.own), np.int64)
        for states, *parts in self.read(body, parse):
            if arcs := parts[len(tables) :]:
                self.add_arcs(*arcs)
            np.add.at(listed, self.deliver(states)[0], 1)
            for table, part in zip(tables, parts, strict=False):
                if table.shape[1]:
                    rows, part = self.deliver(states, part)
                    table[rows] = part
        with self.comm.together():
            for row in np.flatnonzero(listed != 1)[:1]:
                fault = "is listed twice" if listed[row] else "is missing"
                raise InputError(f"{body.file.name}: state {self.own[row]} {fault}")
        return tables

    def deliver(self, states: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Send items to the owners of their states. Return the states' local indices, then them."""
        if self.comm.size == 1:
            return [states, *arrays]
        owners = np.searchsorted(self._cuts, states, "right") - 1
        states, *delivered = self.comm.route(owners, states, *arrays)
        return [states - self.own.start, *delivered]

    def add_arcs(self, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray) -> None:
        """Keep those of a positive rate, but not the loop that PRISM gives each deadlock."""
        rows, sources, rates = self.deliver(targets, sources, rates)
        kept = rates > 0
        if "deadlock" in self.labels:
            kept &= (sources != rows + self.own.start) | ~self.labels["deadlock"][rows]
        for parts, part in zip(self._arcs, (rows, sources, rates), strict=True):
            parts.append(part[kept].astype(parts[0].dtype, copy=False))

    def arcs(self, noise: float = 0.0) -> Arcs:
        """Build the arcs, without those whose rate is at most `noise`."""
        rows, sources, rates = map(_joined, self._arcs)
        if noise:
            rows, sources, rates = (part[rates > noise] for part in (rows, sources, rates))
        counts = np.bincount(rows, minlength=len(self.own))
        return build_arcs(self.comm, counts, sources, rates, np.argsort(rows, kind="stable"))

    def labelled_chain(self, arcs: Arcs) -> Chain:
        """Return the chain that starts in the states labelled "init", or else in state 0."""
        name, initial = self.model.source.name, self.labels.pop("init", np.zeros(0, np.bool_))
        warnings = []
        if not (count := self.comm.sum(initial.sum())):
            initial = np.arange(self.own.start, self.own.stop) == 0
            warnings.append(f'{name}: no state has the label "init", so state 0 is taken')
        elif count > 1:
            warnings.append(f"{name}: {count:,} states are initial; they are weighted equally")
        warnings += probability_warnings(name, Rates.of(arcs))
        return assemble(self.model, arcs, initial, self.variables, self.labels, warnings)


def build_arcs(
    comm: Comm,
    counts: np.ndarray,
    sources: np.ndarray,
    rates: np.ndarray,
    order: np.ndarray | None = None,
) -> Arcs:
    """Store arcs that `order` sorts by target, of which each state has `counts`. Collective."""
    builder = ArcsBuilder(comm, counts)
    for at in range(0, len(sources), _BATCH):
        batch = slice(at, at + _BATCH) if order is None else order[at : at + _BATCH]
        builder.put(at, sources[batch], rates[batch])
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
    """Pack arrays over the owned states into a chain. `initial` need not sum to 1. Collective."""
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
