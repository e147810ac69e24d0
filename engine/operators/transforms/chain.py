"""A chain whose transitions take time, with the weights by which paths begin and end in it."""

from dataclasses import dataclass

import numpy as np

from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.operator import Exits
from sojourn.statespace.chain import Weights
from sojourn.statespace.delays.laws import DelayLaws

_ROWS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class TimedChain:
    """A semi-Markov chain or a CTMC, between a start and its targets. Methods are collective."""

    moves: ArcOperator
    start: Weights
    final: Exits
    """The transitions into a target."""
    loss: Weights
    """The weight with which each state leaves the chain in any other way."""
    delays: DelayLaws | None
    """None for a CTMC."""

    def gathered(self) -> TimedChain:
        """Return the whole chain as this rank's own."""
        halo, (sources, rates, rows) = self.moves.halo, self.final
        final = Exits(*map(halo.comm.gather_arrays, (sources + halo.first, rates, rows)))
        start, loss = self.start.gathered(halo), self.loss.gathered(halo)
        return TimedChain(self.moves.gathered(), start, final, loss, self.delays)

    def used_delays(self) -> np.ndarray:
        """Return the numbers of the delays that some transition has."""
        assert self.delays is not None
        arcs, of_row = self.moves.arcs, self.delays.of_row
        on_arcs, used = np.zeros(len(arcs.rates), np.bool_), np.zeros(len(self.delays), np.int32)
        on_arcs[arcs.codes] = True
        used[of_row[arcs.delays[on_arcs]]] = used[of_row[self.final.delays]] = 1
        return np.flatnonzero(arcs.comm.max(used))

    def activity(self, values: np.ndarray) -> np.ndarray:
        """Return by state the mean of the most that its next move changes a column of `values`."""
        arcs, halo = self.moves.arcs, self.moves.halo
        extended = [halo.extended(np.ascontiguousarray(column)) for column in values.T]
        totals = np.zeros(halo.extent)
        for first in range(0, arcs.rows, _ROWS_AT_ONCE):
            starts = arcs.starts[first : first + _ROWS_AT_ONCE + 1]
            at = slice(starts[0], starts[-1])
            ends = first + np.arange(len(starts) - 1).repeat(np.diff(starts))
            changes = np.max([np.abs(f[ends] - f[arcs.sources[at]]) for f in extended], axis=0)
            np.add.at(totals, arcs.sources[at], changes * arcs.rates[arcs.codes[at]])
        halo.reverse(totals)
        return totals[: arcs.rows]
