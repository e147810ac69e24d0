"""Where to cut: the upper variables for which a sample of the states promises the least to store.

That is a link for each block and event, and an entry of a matrix for each event, signature and
lower value. The first guesses are the two ends of an order of the variables, that of the file or
one that keeps neighbours together. Then single variables change sides while that helps.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sojourn.statespace.blocks.events import Event, event_of, moving_event
from sojourn.statespace.blocks.footprints import Footprint
from sojourn.statespace.blocks.walks import distinct_estimate
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import Expr, variables_in, walk
from sojourn.statespace.generator.assembly import Compiled
from sojourn.statespace.model import enabled

type Cut = frozenset[str]

_LINK_COST, _STARTING_COST = 0.5, 4.0
"""In entries of a matrix: to find a link, and to start on it in all the products to come."""
_MANY_LOWERS = 20_000
"""With far more lower values, blocks span several tiles, so their starts cost nothing extra."""
_SET_COST = 1.0
"""For each member of each distinct set."""
_GUESSES = 12
"""The most first guesses whose events are looked at."""
_TRIFLE = 100_000
"""A cost that takes less time than looking for a lower one."""
_WORTH_MOVING = 0.8
"""What must be left of the cost, for a variable to change sides."""
_PRICE_OF_ORDER = 8.0
"""How many times dearer a cut may be that keeps the states in the order of the file."""
_DEAREST_ORDER = 0.2
"""The most that such a cut may cost for each arc of the chain."""
_MOST_SPLITS = 1500
"""Variables stop changing sides once so many activities have been split."""
_MOST_ORDERED = 500
"""The most variables that are ordered by their neighbours."""


class Ranking(NamedTuple):
    """Estimates, in entries of a matrix."""

    costs: dict[Cut, float]
    """Of some cuts, the most promising first."""
    arcs: float
    """Of the whole chain."""


def ranked_cuts(
    code: Compiled,
    footprints: Sequence[Footprint],
    sample: np.ndarray,
    also: Cut | None = None,
    in_order: bool = False,
) -> Ranking:
    """Judge the cuts that seem best, and `also` another.

    With `in_order`, only beginnings of the file's order are offered, if one of them will do.
    """
    judge = _Judge(code, footprints, sample)
    bounds = dict(itertools.chain(*map(judge.ends_of, _orders(judge.names, footprints))))
    for cut in sorted(bounds, key=bounds.__getitem__)[:_GUESSES]:
        if sum(cost < bounds[cut] for cost in judge.costs.values()) < 3:
            judge.cost(cut)
    if also is not None:
        judge.cost(also)
    best, start = min(judge.costs, key=judge.cost), None
    while best != start and judge.cost(best) > _TRIFLE:
        start = best
        for name in judge.names:
            to_beat = _WORTH_MOVING * judge.cost(best)
            if len(judge.events) < _MOST_SPLITS and judge.cost(best ^ {name}, to_beat) < to_beat:
                best ^= {name}
    cuts = [best, *sorted(judge.costs, key=judge.cost)]
    if in_order:
        beginnings = [frozenset(judge.names[:count]) for count in range(1, len(judge.names))]
        most = min(_PRICE_OF_ORDER * judge.cost(best), _DEAREST_ORDER * judge.arcs)
        beginnings = sorted(beginnings, key=bounds.__getitem__)[:_GUESSES]
        if fair := [cut for cut in beginnings if judge.cost(cut, most) <= most]:
            cuts = sorted(fair, key=judge.cost) + ([] if also is None else [also])
    return Ranking({cut: judge.cost(cut) for cut in cuts}, judge.arcs)


def _orders(names: list[str], footprints: Sequence[Footprint]) -> Iterator[list[str]]:
    """Yield the file's order, and that by the Fiedler vector of who shares an event with whom."""
    yield from (names, names[::-1])
    if 3 < len(names) <= _MOST_ORDERED:
        shares = np.array([[name in f.variables for name in names] for f in footprints], float)
        ties = shares.T @ (shares / shares.sum(axis=1, keepdims=True).clip(1) ** 2) + 1e-6
        fiedler = np.linalg.eigh(np.diag(ties.sum(axis=1)) - ties)[1][:, 1]
        order = [names[at] for at in np.argsort(fiedler.round(9), kind="stable")]
        yield from (order, order[::-1])


class _Judge:
    """Estimates what cuts would have to store, from hashes of the values in a sample."""

    def __init__(self, code: Compiled, footprints: Sequence[Footprint], sample: np.ndarray) -> None:
        self._code, self._footprints, self._size = code, footprints, len(sample)
        self._columns, self._random = code.layout.columns(sample), np.random.default_rng(0)
        self.names = list(self._columns)
        self._of_names = {name: self._hashed(column) for name, column in self._columns.items()}
        self._of_all = self._hash_of(self._of_names.values())
        self._of_parts: dict[Expr, np.ndarray] = {}
        self._enabled = {f: self._values(enabled(f.activity)) != 0 for f in footprints}
        self._degree = max(sum(mask.mean() for mask in self._enabled.values()), 1.0)
        self.arcs = self._degree * distinct_estimate(self._of_all)
        self.events: dict[tuple[Footprint, Cut], Event] = {}
        self.costs: dict[Cut, float] = {}

    def ends_of(self, order: list[str]) -> Iterator[tuple[Cut, float]]:
        """Yield each beginning of an order as a cut, with a rough lower bound on its cost."""
        upper = self._hash_of([])
        for count, name in enumerate(order[: max(len(order) - 1, 1)], 1):
            upper = upper + self._of_names[name]
            yield frozenset(order[:count]), self._bound(upper)

    def cost(self, cut: Cut, to_beat: float = math.inf) -> float:
        """Return the cost of a cut; or infinity, if it is clear that it is not below `to_beat`."""
        if cut in self.costs:
            return self.costs[cut]
        upper = self._hash_of(self._of_names[name] for name in cut)
        if self._bound(upper) > to_beat:
            return math.inf
        lower, model = self._of_all - upper, self._code.model
        users = defaultdict(list)
        shaping = set(moving_event(model, self._code.stop, cut).signature)
        for footprint, mask in self._enabled.items():
            if (key := (footprint, footprint.variables & cut)) not in self.events:
                self.events[key] = event_of(model, *key)
            if (event := self.events[key]).lower:
                users[frozenset(event.signature)].append(mask)
                shaping |= _shaping(event, footprint)
        cost = self._link_cost(upper, distinct_estimate(lower))
        cost += _SET_COST * distinct_estimate(lower + self._hash_of(map(self._part, shaping)))
        for needed, masks in users.items():
            degrees = np.sum(masks, axis=0)
            if len(used := np.flatnonzero(degrees)):
                seen = lower + self._hash_of(map(self._part, needed))
                cost += degrees[used].mean() * distinct_estimate(seen[used], used)
        return self.costs.setdefault(cut, cost)

    def _bound(self, upper: np.ndarray) -> float:
        lowers = distinct_estimate(self._of_all - upper)
        return self._link_cost(upper, lowers) + (_SET_COST + 1) * lowers

    def _link_cost(self, upper: np.ndarray, lowers: float) -> float:
        each = _LINK_COST + _STARTING_COST / (1 + lowers / _MANY_LOWERS)
        return each * self._degree * distinct_estimate(upper)

    def _part(self, expr: Expr) -> np.ndarray:
        if expr not in self._of_parts:
            self._of_parts[expr] = self._hashed(self._values(expr).astype(float).view(np.int64))
        return self._of_parts[expr]

    def _values(self, expr: Expr) -> np.ndarray:
        with suppress(Fault):
            return np.broadcast_to(evaluate(expr, self._columns), self._size)
        return self._hash_of(self._of_names[name] for name in variables_in(expr))

    def _hashed(self, values: np.ndarray) -> np.ndarray:
        """Scramble a column in a way of its own, so that sums of such tell rows apart."""
        bits = values.view(np.uint64)
        for factor in self._random.integers(1 << 63, size=2, dtype=np.uint64):
            bits = (bits ^ bits >> np.uint64(32)) * (factor | np.uint64(1))
        return bits

    def _hash_of(self, columns: Iterable[np.ndarray]) -> np.ndarray:
        return sum(columns, np.zeros(self._size, np.uint64))


def _shaping(event: Event, footprint: Footprint) -> set[Expr]:
    """Return what may make blocks differ in their sets: what an event reads, but for its rate."""
    of_rates = set(walk(*(command.rate for command in footprint.commands)))
    return set(event.signature) - of_rates | ({enabled(event.upper)} if event.upper else set())
