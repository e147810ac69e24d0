"""The report on a partition."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.results.base import Facts, Result, evenly_spaced
from sojourn.results.files import Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sojourn.partition.traffic import Traffic

_MOST_DENSE = 256
_MOST_PRINTED = 16


class PartitionReport(Result):
    """What one multiplication costs. `imbalance` is the largest load over the mean load.

    `per_part` has the columns of Harrison and Knottenbelt's table 1, as arrays. `communication`
    lists the messages: their "senders", "receivers" and vector "elements".
    """

    def __init__(self, method: str, traffic: Traffic, densities: np.ndarray) -> None:
        super().__init__()
        self.method, self.parts, self._densities = method, len(traffic.states), densities
        self.states, self.entries = int(traffic.states.sum()), int(traffic.entries.sum())
        self.halo_bytes, self.messages = traffic.halo_bytes, traffic.messages
        self.local_fraction, self.imbalance = traffic.local_fraction, traffic.imbalance
        self.per_part = {
            "states": traffic.states,
            "entries": traffic.entries,
            "local": traffic.local,
            "remote": 1 - traffic.local,
            "reused": traffic.reused,
            "sent": traffic.sent,
            "received": traffic.received,
        }
        self.communication = {
            "senders": traffic.senders,
            "receivers": traffic.receivers,
            "elements": traffic.volumes,
        }

    def communication_matrix(self) -> Any:
        """Return the elements that row's part sends to column's, as a `scipy.sparse.csr_array`."""
        from scipy.sparse import csr_array

        senders, receivers, elements = self.communication.values()
        return csr_array((elements, (senders, receivers)), shape=(self.parts, self.parts))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Return a matplotlib figure of the matrix before and after, and of the messages.

        If `path` is given, rank 0 also saves it there, as .png, .pdf, .svg, .jpg or .eps.
        """
        from sojourn.results import plots

        return plots.finish(plots.partition_figure(self, self._densities), path, self.comm)

    def _dense(self) -> np.ndarray:
        senders, receivers, elements = self.communication.values()
        matrix = np.zeros((self.parts, self.parts), np.int64)
        matrix[senders, receivers] = elements
        return matrix

    def _values(self) -> dict[str, Any]:
        names = ("method", "parts", "states", "entries", "halo_bytes", "messages", "local_fraction")
        values = {name: getattr(self, name) for name in (*names, "imbalance", "per_part")}
        matrix = self._dense() if self.parts <= _MOST_DENSE else None
        return values | {"communication": self.communication, "communication_matrix": matrix}

    def _table(self) -> Rows:
        rows = zip(range(self.parts), *self.per_part.values(), strict=True)
        return [("part", *self.per_part), *rows]

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        """List the parts, and if they are few, what each sends to each."""
        header, *rows = self._table()
        parts: Rows = [header]
        for at in evenly_spaced(self.parts, _MOST_PRINTED):
            parts.append([f"{v:.2%}" if isinstance(v, float) else v for v in rows[at]])
        if not 1 < self.parts <= _MOST_PRINTED:
            return [parts]
        sent: Rows = [("from\\to", *range(self.parts))]
        sent += [(part, *(n or None for n in row)) for part, row in enumerate(self._dense())]
        return [parts, sent]

    def _facts(self) -> Facts:
        pruned = " on the way to the target" * (self._record.states_explored is not None)
        size = self.halo_bytes
        halo = f"{size / 1e6:,.2f} MB" if size >= 1e6 else f"{size:,} bytes"
        return [
            ("states", f"{self.states:,}{pruned}, with {self.entries:,} matrix entries"),
            ("partition", f"{self.method}, {self.parts:,} part{'s' * (self.parts > 1)}"),
            ("halo", f"{halo} per multiplication"),
            ("messages", f"{self.messages:,}"),
            ("local", f"{self.local_fraction:.2%} of the entries"),
            ("imbalance", f"{self.imbalance:.3f}"),
        ]
