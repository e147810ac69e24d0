"""Evaluating properties on one chain. All methods are collective.

A query is solved forwards if it is asked of the start or of a few states, and else backwards for
all. Queries that differ only in their time are solved in one pass.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.engine.costs import STATIONARY_PRODUCTS
from sojourn.engine.evolution.problem import Evolution, Problem
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import dot
from sojourn.engine.planning.chains import chain_of, repartition
from sojourn.engine.planning.reduced import reduced
from sojourn.engine.questions.checking.bounds import Bounds, operated
from sojourn.engine.questions.checking.filters import filtered
from sojourn.engine.questions.checking.forward import Forward, Found, as_measure, as_passage
from sojourn.engine.questions.checking.graph import certainties, next_chances, sharpened
from sojourn.engine.questions.passage.vanishing import seen_vanishing, watching
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.expressions import COMPARISONS, Expr, Kind, apply, walk
from sojourn.statespace.model import Model
from sojourn.statespace.properties import (
    Accumulated,
    Average,
    Earned,
    Filter,
    Instant,
    Next,
    Query,
    Until,
    all_queries,
    leaf,
    operands,
    plain_parts,
    queries_in,
)

_FEW_STATES, _MOST_WATCHED = 2, 60
States = np.ndarray | None
"""A mask of the states in which a value is needed, or None for the start."""


class Verdict(NamedTuple):
    values: list[Bounds]
    """One, or the least and the most."""
    compared: Bounds | None
    """The number behind a truth value, if it is one threshold."""
    is_estimate: bool


class Checker:
    def __init__(
        self,
        job: Job,
        model: Model,
        formulas: Sequence[Expr],
        evolution: Callable[[Job, Problem], Evolution],
    ) -> None:
        """Only the `formulas` may be asked for."""
        self.job, self.model, self.formulas = job, model, formulas
        self._forward, self._start = Forward(job, evolution), _only_start(model)
        self._queries = [q for q in all_queries(*formulas) if not self._picks_start(q)]
        self._times: dict[Query, set[float]] = {}
        for family, time in map(_family, self._queries):
            self._times.setdefault(family, set()).add(time)
        self._known: dict[tuple[Query, Any], tuple[dict[float, Bounds], bool]] = {}
        self._is_estimate, self._solves = False, 0
        self._failure: InputError | LimitError | None = None
        """Why there is no whole chain."""
        self.record = replace(job.record)

    def verdict(self, formula: Expr) -> Verdict:
        self._is_estimate, compared = False, None
        query = formula.value if formula.op == "query" else None
        if self.model.initial_condition is not None and not isinstance(query, Filter):
            operation = "forall" if formula.kind == Kind.BOOL else "range"
            query = Filter(operation, formula, self.model.initial_condition)
        if isinstance(query, Filter) and query.operation == "range":
            ends = [leaf(replace(query, operation=end)) for end in ("min", "max")]
            values = [self._value(end, None) for end in ends]
        else:
            values = [self._value(formula if query is None else leaf(query), None)]
            if query is None and formula.op in COMPARISONS and not _is_qualitative(formula):
                sides = [
                    side for side in formula.args if side.op == "query" and side.kind == Kind.REAL
                ]
                compared = self._value(sides[0], None) if len(sides) == 1 else None
        if any(np.isnan(each).any() for bounds in values for each in bounds):
            raise InputError("it has no value, as in 0/0 or infinity less infinity")
        return Verdict(values, compared, self._is_estimate)

    @functools.cached_property
    def chain(self) -> Chain:
        """The whole chain of the smallest model that tells the formulas' parts apart."""
        if self._failure:
            raise self._failure
        job, model = self.job, self.model
        counts_states = any(isinstance(query, Filter | Next) for query in self._queries)
        if not (counts_states or model.initial_condition):
            model = reduced(job, model, plain_parts(*self.formulas)).model
        ends = list(dict.fromkeys(filter(None, map(_ends, self._queries))))
        if len((model := watching(model, ends)).watched) > _MOST_WATCHED:
            raise NotApplicable(
                f"over {_MOST_WATCHED} of the goals may hold in vanishing states; ask for fewer"
            )
        try:
            chain = chain_of(job, model, reusable=True)
        except (InputError, LimitError) as error:
            self._failure = error
            raise
        repartition(job, chain, STATIONARY_PRODUCTS)
        self.record = replace(job.record)
        return chain

    def _value(self, root: Expr, states: States) -> Bounds:
        plain, found = set(plain_parts(root, nested=False)), {}
        qualitative = {e for e in walk(root, skip=plain) if _is_qualitative(e)}
        waiting = [(root, False)]
        while waiting:
            expr, is_ready = waiting.pop()
            if expr in found:
                continue
            if expr in plain:
                found[expr] = Bounds.exact(self._plain(expr, states))
            elif expr.op == "query":
                found[expr] = self._query(expr.value, states)
            elif expr in qualitative and (chance := self._by_graph(expr.args[0].value, states)):
                found[expr] = operated(expr, [chance, Bounds.exact(expr.args[1].value)])
            elif is_ready:
                found[expr] = operated(expr, [found[arg] for arg in expr.args])
            else:
                qualitative.discard(expr)
                waiting += [(expr, True), *((arg, False) for arg in expr.args)]
        return found[root]

    def _plain(self, expr: Expr, states: States) -> Any:
        if expr.is_constant or states is None:
            return evaluate(expr, {v.name: np.array(v.initial) for v in self.model.variables})
        values = self.chain.values(expr, "the property")
        return values.astype(np.int64) if expr.kind == Kind.INT else values

    def _operands(self, query: Query) -> list[list[np.ndarray]]:
        """Return them in every state: once, or at their lowest and at their highest."""
        comm, rows = self.chain.comm, self.chain.arcs.rows
        found = [self._value(part, np.ones(rows, np.bool_)) for part in operands(query)]
        is_open = comm.any(any(np.any(each.low != each.high) for each in found))
        ends = [[each.low for each in found], [each.high for each in found]][: 1 + is_open]
        return [[np.array(np.broadcast_to(each, rows)) for each in end] for end in ends]

    def _by_graph(self, query: Until, states: States) -> Bounds | None:
        """Return bounds that tell only 0 and 1 from the rest, if the graph can be had."""
        try:
            chain = self.chain
        except LimitError:
            return None
        if self._ends_in_vanishing(query):
            return None
        found = []
        for ends in self._operands(query):
            may, must = certainties(chain.arcs, query, *ends)
            if states is None:
                starts = chain.initial.indices[chain.initial.values > 0]
                may = np.array(chain.comm.any(may[starts].any()))
                must = np.array(not chain.comm.any(not must[starts].all()))
            found.append(sharpened(Bounds(0.5, 0.0, 1.0), may, must))
        return functools.reduce(Bounds.joined, found)

    def _picks_start(self, query: Query) -> bool:
        """Such a filter needs no chain, and the start may be a vanishing state."""
        if not isinstance(query, Filter):
            return False
        return query.states is self._start and query.operation not in ("count", "range")

    def _query(self, query: Query, states: States) -> Bounds:
        if isinstance(query, Filter):
            if self._picks_start(query):
                return self._value(query.value, None)
            if query.operation == "range":
                raise NotApplicable("a range is two numbers, so it cannot be part of a formula")
            mask = self._value(query.states, np.ones(self.chain.arcs.rows, np.bool_))
            needed = np.broadcast_to(mask.high, self.chain.arcs.rows)
            return filtered(self.chain, query.operation, self._value(query.value, needed), mask)
        if states is None:
            return self._remembered(query, None)
        comm, first = self.chain.comm, self.chain.arcs.halo.first
        if isinstance(query, Next) or comm.sum(np.count_nonzero(states)) > _FEW_STATES:
            return self._remembered(query, "all")
        found = np.zeros((3, len(states)))
        for index in comm.gather_arrays(first + np.flatnonzero(states)).tolist():
            bounds = self._remembered(query, index)
            if 0 <= index - first < len(states):
                found[:, index - first] = bounds
        return Bounds(*found)

    def _remembered(self, query: Query, origin: int | str | None) -> Bounds:
        """`origin` is a state's global index, None for the start, or "all"."""
        family, time = _family(query)
        if (family, origin) not in self._known:
            outer, self._is_estimate = self._is_estimate, False
            times = np.array(sorted(self._times[family]))
            found = self._solved(family, origin, times)
            by_time = dict(zip(times.tolist(), found.by_time, strict=True))
            self._known[family, origin] = by_time, found.is_estimate or self._is_estimate
            self._is_estimate = outer
        by_time, is_estimate = self._known[family, origin]
        self._is_estimate |= is_estimate
        return by_time[time]

    def _solved(self, query: Query, origin: int | str | None, times: np.ndarray) -> Found:
        is_plain = not queries_in(*operands(query))
        passage = as_passage(query) if is_plain and origin is None else None
        measure = as_measure(query) if is_plain and origin is None else None
        if (passage or measure) and not self._has_chain():
            with self._apart():
                found = self._forward.in_model(self.model, query, times)
            self.record = replace(self.job.record)
            return found
        chain = self.chain
        if passage is not None:
            with self._apart():
                return self._forward.by_passage(chain, query, times, passage)
        if self._ends_in_vanishing(query):
            raise NotApplicable(
                "its path may end in a vanishing state, which is covered only for a passage from "
                "the start, with no lower bound on time"
            )
        if isinstance(origin, int):
            own = np.arange(chain.arcs.rows) == origin - chain.arcs.halo.first
            chain = replace(chain, initial=Weights.of(1.0 * own))
        if isinstance(query, Average) and is_plain and origin is None:
            return self._plain_averages(query)
        solve = functools.partial(self._of_positive, chain, query, origin == "all", times)
        low, *high = (self._with_signs(query, solve, given) for given in self._operands(query))
        for other in high:
            low = Found(
                [*map(Bounds.joined, low.by_time, other.by_time)],
                low.is_estimate or other.is_estimate,
            )
        return low

    def _has_chain(self) -> bool:
        """A lone query does better with a chain of its own. So does any, if no whole fits."""
        if len(self._times) == 1 and "chain" not in vars(self):
            return False
        try:
            return bool(self.chain)
        except LimitError:
            return False

    def _with_signs(
        self, query: Query, solve: Callable[[list[np.ndarray]], Found], given: list[np.ndarray]
    ) -> Found:
        """Solve for the gains and for the losses of a reward apart."""
        first, *rest = given
        if not self.chain.comm.any((first < 0).any()):
            return solve(given)
        gains, losses = (solve([np.maximum(part, 0), *rest]) for part in (first, -first))
        by_time = [*map(Bounds.minus, gains.by_time, losses.by_time)]
        if isinstance(query, Earned):  # infinite by definition where the goal may be missed
            by_time = [by_time[0].where(np.isinf(gains.by_time[0].value), math.inf)]
        return Found(by_time, gains.is_estimate or losses.is_estimate)

    def _of_positive(
        self,
        chain: Chain,
        query: Query,
        is_everywhere: bool,
        times: np.ndarray,
        given: list[np.ndarray],
    ) -> Found:
        if isinstance(query, Next):
            chances, start = next_chances(chain.arcs, query, given[0]), chain.initial
            if is_everywhere:
                return Found([chances])
            return Found(
                [Bounds(*(dot(chain.comm, start.values, c[start.indices]) for c in chances))]
            )
        with self._apart():
            if not is_everywhere:
                if isinstance(query, Average):
                    return Found(self._forward.averages(chain, given, False))
                return self._forward.on_chain(chain, query, given, times)
            from sojourn.engine.questions.checking.everywhere import everywhere

            found = everywhere(self.job, chain.arcs, query, given, times)
        is_share = isinstance(query, Average) and given[0].dtype == np.bool_
        most = 1.0 if is_share or isinstance(query, Until) else math.inf
        by_time = [Bounds.around(each.values, each.errors, most) for each in found]
        return Found(by_time, any(each.is_estimate for each in found))

    def _plain_averages(self, asked: Average) -> Found:
        """One long run serves all that are asked of the start."""
        queries = [q for q in self._queries if isinstance(q, Average) and not queries_in(q.value)]
        columns = []
        for query in queries:
            ((values,),) = self._operands(query)
            columns += [np.maximum(values, 0), np.maximum(-1.0 * values, 0)]
        with self._apart():
            means = self._forward.averages(self.chain, columns, self.chain.is_generated)
        for query, gain, loss in zip(queries, means[::2], means[1::2], strict=True):
            self._known[query, None] = {math.inf: gain.minus(loss)}, False
        return Found([self._known[asked, None][0][math.inf]])

    def _ends_in_vanishing(self, query: Query) -> bool:
        if isinstance(query, Next):
            return False
        return _ends(query) in seen_vanishing(self.job, self.chain)

    @contextmanager
    def _apart(self) -> Iterator[None]:
        """Give a solve a part of the checkpoint to itself."""
        checkpoint, self._solves = self.job.checkpoint, self._solves + 1
        with checkpoint.within(f"query-{self._solves}") if checkpoint else nullcontext():
            yield


def _only_start(model: Model) -> Expr | None:
    """Return the label "init", if it holds in one state."""
    with suppress(InputError):
        return None if model.starts else model.parse('"init"', "")
    return None


def _family(query: Query) -> tuple[Query, float]:
    """Return what stands for all queries that differ only in one time, and this one's time."""
    if isinstance(query, Until) and query.first == query.last > 0:
        return replace(query, first=1.0, last=1.0), query.last
    if (
        isinstance(query, Until | Instant | Accumulated)
        and query.last < math.inf
        and not getattr(query, "first", 0)
    ):
        return replace(query, last=1.0), query.last
    return query, math.inf


def _is_qualitative(expr: Expr) -> bool:
    """Whether it compares the chance of a path with 0 or 1."""
    if expr.op not in COMPARISONS:
        return False
    chance, threshold = expr.args
    return isinstance(chance.value, Until) and threshold.is_constant and threshold.value in (0, 1)


def _ends(query: Query) -> Expr | None:
    """Return the condition at which the query's paths end, if that needs no other query."""
    if not isinstance(query, Until | Earned) or queries_in(*operands(query)) or as_measure(query):
        return None
    passage = as_passage(replace(query, first=0.0) if isinstance(query, Until) else query)
    return apply("or", query.goal, False) if passage is None else passage.ends
