"""The differential equations of the marginals (theorem 1).

Summed over the stations outside a marginal, eq. 5 is the forward equation of the stations inside.
All that remains of the others is the rate at which they send jobs in, given the state inside.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from sojourn.solvers.quasi_product_form.dag import Dag, Stations
from sojourn.solvers.quasi_product_form.inference import Eliminations, Factor, sum_onto
from sojourn.statespace.networks.network import Network


class MarginalEquations:
    """The unknowns are the marginals, flat and end to end, with `sizes[i]` levels for station i.

    The last unknown is the mean number of jobs turned away because a station's levels end below
    its capacity.
    """

    def __init__(self, network: Network, dag: Dag, sizes: Sequence[int]) -> None:
        self.dag, self.sizes = dag, list(sizes)
        self.shapes = {marginal: tuple(sizes[i] for i in marginal) for marginal in dag.marginals}
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]
        self._slices = {m: slice(ends[k], ends[k + 1]) for k, m in enumerate(self.shapes)}
        self.count = ends[-1]
        self._homes = [dag.home(dag.node_of[i]) for i in range(len(sizes))]
        self.truncated = [
            i for i, s in enumerate(network.stations) if sizes[i] <= (s.capacity or math.inf)
        ]
        self._rates = {
            ("rate", i): s.service_rates(np.arange(sizes[i]))
            for i, s in enumerate(network.stations)
        }
        self._routing = network.routing_matrix()
        self._arrivals = np.array([station.arrivals for station in network.stations])
        self._inside = self._generator()
        self._sums = Eliminations(dag, sizes)
        self._feeds: dict[tuple[Stations, int], tuple[Factor, Factor]] = {}
        """By marginal and outside station that feeds it, that station's mean rate as a ratio."""
        for marginal in dag.marginals:
            for source, shares in enumerate(self._routing[:, marginal]):
                if source not in marginal and shares.any():
                    rate = Factor(("rate", source), (source,))
                    ratio = self._sums.conditional_expectation(rate, marginal)
                    self._feeds[marginal, source] = ratio

    def split(self, unknowns: np.ndarray) -> dict[Stations, np.ndarray]:
        """Return a view of each marginal, with an axis for each of its stations."""
        return {m: unknowns[self._slices[m]].reshape(shape) for m, shape in self.shapes.items()}

    def pack(self, marginals: Mapping[Stations, np.ndarray], turned_away: float) -> np.ndarray:
        """Undo `split`, filling any new levels with zeros."""
        unknowns = np.append(np.zeros(self.count), turned_away)
        for marginal, view in self.split(unknowns).items():
            view[tuple(map(slice, marginals[marginal].shape))] = marginals[marginal]
        return unknowns

    def distribution(self, marginals: Mapping[Stations, np.ndarray], i: int) -> np.ndarray:
        return sum_onto(marginals[self._homes[i]], self._homes[i], (i,))

    def fastest_rate(self) -> float:
        """Bound the rate at which any marginal leaves a state."""
        most = np.array([rates.max() for rates in self._rates.values()])
        return max(
            most[[*m]].sum()
            + self._arrivals[[*m]].sum()
            + np.delete(most * self._routing[:, m].sum(axis=1), m).sum()
            for m in self.shapes
        )

    def derivative(self, _: float, unknowns: np.ndarray) -> np.ndarray:
        change = self._inside @ unknowns
        marginals, changes = self.split(unknowns), self.split(change)
        arrays = self._sums.run(marginals, self._rates)
        for (marginal, source), (numerator, denominator) in self._feeds.items():
            rate = arrays[numerator.key] / np.maximum(arrays[denominator.key], 1e-300)
            shape = [self.sizes[i] if i in numerator.scope else 1 for i in marginal]
            flow = marginals[marginal] * rate.reshape(shape)
            if not self.dag.is_decomposable and (total := flow.sum()) > 1e-300:
                # The marginals no longer agree in full, but jobs must arrive as fast as they leave.
                sent = self.distribution(marginals, source) @ self._rates["rate", source]
                flow *= sent / total
            for axis, i in enumerate(marginal):
                if not (share := self._routing[source, i]):
                    continue
                moved = share * flow.swapaxes(0, axis)
                into = changes[marginal].swapaxes(0, axis)
                into[:-1] -= moved[:-1]
                into[1:] += moved[:-1]
                if self._counts_losses(marginal, i):
                    change[-1] += moved[-1].sum()
        return change

    def _counts_losses(self, marginal: Stations, i: int) -> bool:
        return i in self.truncated and self._homes[i] == marginal

    def _generator(self) -> sparse.csr_array:
        """Return the transposed generator of the events that each marginal sees in full (eq. 1)."""
        rows, columns, values = [], [], []

        def add(to: np.ndarray, start: np.ndarray, rates: np.ndarray) -> None:
            used = rates != 0
            rows.append(to[used])
            columns.append(start[used])
            values.append(rates[used])

        for marginal, shape in self.shapes.items():
            states = np.arange(self._slices[marginal].start, self._slices[marginal].stop)
            jobs = dict(zip(marginal, np.indices(shape).reshape(len(shape), -1), strict=True))
            strides = {i: math.prod(shape[axis + 1 :]) for axis, i in enumerate(marginal)}
            leaving = np.zeros(len(states))
            for i in marginal:
                served = self._rates["rate", i][jobs[i]]
                outside = max(0.0, 1 - self._routing[i, marginal].sum())
                add(states - strides[i], states, outside * served)
                leaving += outside * served
                joining = [(0, np.full(len(states), self._arrivals[i]))]
                joining += [
                    (strides[k], self._routing[k, i] * self._rates["rate", k][jobs[k]])
                    for k in marginal
                    if k != i and self._routing[k, i]
                ]
                full = jobs[i] == self.sizes[i] - 1
                for stride, rates in joining:
                    add(states - stride + strides[i] * ~full, states, rates)
                    leaving += rates
                    if self._counts_losses(marginal, i):
                        add(np.full_like(states, self.count), states, rates * full)
            add(states, states, -leaving)
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), places), shape=(self.count + 1,) * 2)
