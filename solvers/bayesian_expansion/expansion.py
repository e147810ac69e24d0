"""The aggregated processes of a Bayesian tree (Casale, definition 1), and where they start."""

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.solvers.bayesian_expansion import generator
from sojourn.solvers.bayesian_expansion.equilibrium import Equilibrium, service_rates
from sojourn.solvers.bayesian_expansion.generator import Conditionals, Product, Structure
from sojourn.solvers.bayesian_expansion.population import restoring_rates
from sojourn.statespace.networks.network import Network, Timing

_MOST_STATES = 5_000_000
"""The limit on the states of all processes together."""


class Expansion:
    """One process for each edge of the tree, with no queue longer than `longest`."""

    def __init__(
        self,
        network: Network,
        timing: Timing,
        parents: list[int],
        longest: np.ndarray,
        balanced: bool,
    ) -> None:
        self.timed = network.index(timing.station)
        self.tagged = timing.kind != "interdeparture"
        self._next_station = network.routing_matrix()[self.timed]
        pairs = [(parent, child) for child, parent in enumerate(parents) if parent != child]
        if len(parents) <= 3:  # one process is the whole chain, so take the smallest
            pairs, balanced = [min(pairs, key=lambda pair: longest[list(pair)].prod())], False
        self.can_stall = len(pairs) > 1 and not balanced
        self.structure = structure = _structure(network, timing, pairs, longest, balanced)
        self.shapes = [(len(structure.marks), longest[u] + 1, longest[v] + 1) for u, v in pairs]
        self.sizes = np.prod(self.shapes, axis=1)
        self.states = int(self.sizes.sum())
        if self.states > _MOST_STATES:
            raise LimitError(
                f"Bayesian expansion would need {self.states:,} states, and its limit is "
                f"{_MOST_STATES:,}; use `method='simulation'`"
            )
        # The process of the timed station; for the root, that of its first child.
        holding = [i for i, pair in enumerate(pairs) if self.timed in pair]
        own = [i for i in holding if pairs[i][1] == self.timed]
        self.reference = (own or holding or [0])[0]
        entries = len(structure.marks) * np.prod(longest[structure.tables[:, :2]] + 1, axis=1).sum()
        self._known = Conditionals(np.zeros(self.states), *np.zeros((4, entries)))
        self._restoring = np.zeros(self.states)
        self._top = int(np.argmax([parents[u] == u for u, _ in pairs]))
        self._scratch = tuple(np.zeros((3, self.sizes.max() // len(structure.marks))))

    def multiply(self, state: np.ndarray, *, define: bool) -> tuple[np.ndarray, float]:
        """Return a vector times the subgenerators, and a bound on their exit rates.

        With `define`, the subgenerators are first made anew from this vector.
        """
        structure, known, change = self.structure, self._known, np.zeros(len(state))
        if define:
            np.maximum(state, 0.0, out=known.state)
            generator.condition(structure, known)
        work = Product(known, state, change, *self._scratch)
        fastest = generator.apply(structure, work)
        if self.tagged or not structure.balanced:  # a tagged job always moves on
            return change, fastest
        if define:
            restoring_rates(structure, work, self._top, self._restoring)
        change += self._restoring * state
        return change, fastest - min(self._restoring.min(), 0.0)

    def totals(self, vector: np.ndarray) -> np.ndarray:
        """Sum a vector over each process."""
        return np.add.reduceat(vector, self.structure.pairs[:, 2])

    def blocks(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return a view of each process, indexed by mark and two queue lengths."""
        parts = np.split(vector, self.structure.pairs[1:, 2])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def start(self, others: Equilibrium) -> np.ndarray:
        """Return the state as the passage starts, given the equilibrium with one job less."""
        state = np.zeros(self.states)
        for (u, v, _), block in zip(self.structure.pairs, self.blocks(state), strict=True):
            found = np.zeros(block.shape[1:])
            joint = others.pair(u, v, (len(found) - 1, len(found[0]) - 1))
            found[: len(joint), : len(joint[0])] = joint
            if self.tagged:
                self._start_tagged(others, u, v, found, block)
            else:
                to_u, to_v = self._next_station[[u, v]]
                block[0] = max(1 - to_u - to_v, 0.0) * found
                block[0, 1:] += to_u * found[:-1]
                block[0, :, 1:] += to_v * found[:, :-1]
            block /= block.sum()
        return state

    def _start_tagged(
        self, others: Equilibrium, u: int, v: int, found: np.ndarray, block: np.ndarray
    ) -> None:
        structure, timed = self.structure, self.timed
        first, places = structure.first_mark[timed], structure.places[timed]
        a, b = np.indices(found.shape)
        if timed in (u, v) or places > structure.longest[timed]:
            block[first + ((a if timed == u else b) - places + 1).clip(0), a, b] = found
            return
        shares = others.share_of_rest(timed, (u, v), structure.longest[timed])
        ahead = shares[:, (structure.jobs - a - b).clip(0)] * found
        block[first] = ahead[:places].sum(axis=0)
        block[first + 1 : first + 1 + len(ahead) - places] = ahead[places:]

    def at_limit(self, occupancy: np.ndarray, share: float) -> np.ndarray:
        """Say which shortened queues were at their limit for more than this share of the time."""
        at_limit = np.zeros(len(self.structure.longest), bool)
        for (u, v, _), block in zip(self.structure.pairs, self.blocks(occupancy), strict=True):
            at_limit[u] |= block[:, -1].sum() > share * block.sum()
            at_limit[v] |= block[:, :, -1].sum() > share * block.sum()
        return at_limit & (self.structure.longest < self.structure.jobs)


def _structure(
    network: Network,
    timing: Timing,
    pairs: list[tuple[int, int]],
    longest: np.ndarray,
    balanced: bool,
) -> Structure:
    size, timed = len(longest), network.index(timing.station)
    routing, ending = network.routing_matrix(), np.zeros(size)
    tag_routing = routing * (timing.kind == "cycle")
    tag_routing[:, timed] = 0.0
    servers = [s.servers if s.discipline == "fcfs" else np.inf for s in network.stations]
    places = np.minimum(servers, network.jobs + 1).astype(np.int64)
    marks, first_mark = [], np.full(size, -1)
    if timing.kind == "interdeparture":
        routing[timed], ending[timed] = 0.0, 1.0
        marks.append((-1, 0, 0))
    else:
        for station in range(size) if timing.kind == "cycle" else [timed]:
            first_mark[station] = len(marks)
            marks.append((station, 0, 0))
            lengths = range(places[station], longest[station] + 1)
            marks += [(station, n - places[station] + 1, n) for n in lengths]
    blocks = [len(marks) * (longest[u] + 1) * (longest[v] + 1) for u, v in pairs]
    needed = (routing > 0) | (ending > 0)[:, None] | (first_mark >= 0)[:, None]
    tables, table_of = _tables(pairs, needed, longest, len(marks))
    rates = _rates(network, places, int(longest.max()))
    return Structure(
        jobs=network.jobs - (timing.kind != "interdeparture"),
        longest=longest,
        rates=rates,
        ceilings=np.maximum.accumulate(rates, axis=2),
        balanced=balanced,
        routing=routing,
        ending=ending,
        tag_routing=tag_routing,
        places=places,
        marks=np.array(marks, np.int64),
        first_mark=first_mark,
        pairs=np.column_stack([pairs, np.cumsum([0, *blocks[:-1]])]),
        tables=tables,
        table_of=table_of,
    )


def _rates(network: Network, places: np.ndarray, most: int) -> np.ndarray:
    """Split each station's rate between the tagged job and the others, by number of others."""
    total = service_rates(network, most + 1)
    in_service = np.minimum(np.arange(1, most + 2), places[:, None])
    rates = np.empty((4, len(total), most + 1))
    rates[generator.ABSENT] = total[:, :-1]
    rates[generator.WAITING] = total[:, 1:]
    rates[generator.OWN] = total[:, 1:] / in_service
    rates[generator.SERVED] = rates[generator.OWN] * (in_service - 1)
    return rates


def _tables(
    pairs: list[tuple[int, int]], needed: np.ndarray, longest: np.ndarray, marks: int
) -> tuple[np.ndarray, np.ndarray]:
    """List the tables that the processes read, each after those that it is made from."""
    size = len(longest)
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for u, v in pairs:
        neighbours[u].append(v)
        neighbours[v].append(u)
    numbers: dict[tuple[int, int], int] = {}
    rows: list[tuple[int, ...]] = []
    table_of = np.full((len(pairs), size), -1)

    def table(anchor: int, station: int, previous: dict[int, int]) -> int:
        if (anchor, station) not in numbers:
            if station not in previous:
                recipe = generator.ALONE, 0, 0
            elif (between := previous[station]) != anchor:
                sources = table(anchor, between, previous), table(between, station, previous)
                recipe = generator.CHAINED, *sources
            elif (anchor, station) in pairs:
                recipe = generator.DIRECT, pairs.index((anchor, station)), 0
            else:
                recipe = generator.REVERSED, pairs.index((station, anchor)), 0
            numbers[anchor, station] = len(rows)
            rows.append((anchor, station, 0, *recipe))
        return numbers[anchor, station]

    for process, (u, v) in enumerate(pairs):
        anchors, previous, reached = {u: u, v: v}, {}, [u, v]
        for station in reached:
            for further in set(neighbours[station]) - set(anchors):
                anchors[further], previous[further] = anchors[station], station
                reached.append(further)
        for station in range(size):
            if station not in (u, v) and (needed[station, u] or needed[station, v]):
                table_of[process, station] = table(anchors.get(station, u), station, previous)
    tables = np.array(rows, np.int64).reshape(-1, 6)
    blocks = marks * np.prod(longest[tables[:, :2]] + 1, axis=1)
    tables[:, 2] = np.cumsum(blocks) - blocks
    return tables, table_of
