"""Queries that share a chain. All methods are collective.

A query is solved forwards if it is asked of the start or of a few states, and else backwards for
all. Queries that differ only in their time are solved in one pass.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.engine.job import Job
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.planning.chains import (
    Need,
    has_saved_chain,
    reduction_for,
    saving_for,
    whole_or_seed,
)
from sojourn.engine.planning.passage_chains import hopeless_for
from sojourn.engine.planning.placement import repartition_for_solve
from sojourn.engine.questions.checking import backward, forward
from sojourn.engine.questions.checking.bounds import Bounds
from sojourn.engine.questions.checking.filters import filtered
from sojourn.engine.questions.checking.formulas import Value, evaluated, family_of
from sojourn.engine.questions.checking.graph import certainties, sharpened
from sojourn.engine.reduction.vanishing import watching
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.model import Model
from sojourn.statespace.properties import (
    Average,
    Filter,
    Next,
    Query,
    Until,
    all_queries,
    innermost_first,
    leaf,
    operands,
    plain_parts,
    queries_in,
)

_FEW_STATES = 2
"""A query that is asked of so few states is solved forwards from each."""
_MOST_WATCHED = 60
"""The generator has one bit for each condition that it watches in vanishing states."""
_EXTREMES = ("min", "max", "range", "forall", "exists")
"""The filters that do not depend on how many states have each value."""
_EVERYWHERE = -1

States = np.ndarray | None
"""A mask of the states in which a value is needed, or None for the start."""


def reads_of(queries: Sequence[Query]) -> tuple[Expr, ...] | None:
    """Return the expressions whose course decides these queries; None if every state counts."""
    roots = list(map(leaf, queries))
    for query in all_queries(*roots):
        if isinstance(query, Next) or (
            isinstance(query, Filter) and query.operation not in _EXTREMES
        ):
            return None
    return tuple(plain_parts(*roots))


def value_at_start(model: Model, expr: Expr) -> Any:
    """Evaluate an expression without queries in a model's initial state."""
    return evaluate(expr, {v.name: np.array(v.initial) for v in model.variables})


class QueryGroup:
    """Queries about one reduced model, those nested in them, and the chain that they share.

    Where that whole chain is not needed or cannot be had, each gets a part of it of its own.
    """

    def __init__(self, job: Job, model: Model, asked: Sequence[Query]) -> None:
        self.job, self.model = job, model
        self.record = job.record
        """The record of the work on the group's last chain."""
        self._queries = list(all_queries(*map(leaf, asked)))
        self._need = Need(reads_of(asked), use=forward.use_of(self._queries))
        self._times = defaultdict[Query, set[float]](set)
        for family, time in map(family_of, self._queries):
            self._times[family].add(time)
        self._known: dict[tuple[Query, int | None], dict[float, Value]] = {}
        self._nested: dict[Expr, Value] = {}
        """The values, in every state, of filters and of operands that hold queries."""
        self._prepared: set[Query] = set()
        """The nested queries that can be solved without going further in."""
        self._shared: tuple[Job, Chain] | None = None
        self._failure: InputError | LimitError | None = None
        """Why there is no whole chain."""
        self._solves = 0

    @property
    def has_chain(self) -> bool:
        return self._shared is not None

    @property
    def chain(self) -> Chain:
        """The whole chain of the smallest model that tells the queries' operands apart."""
        self._share(self._need)
        assert self._shared is not None
        return self._shared[1]

    def _share(self, need: Need) -> None:
        """Build the whole chain, unless a region that meets the need's demand is cheaper."""
        if self._failure:
            raise self._failure
        if self._shared:
            return
        ends = dict.fromkeys(filter(None, map(forward.ends_of, self._queries)))
        if len((model := watching(self.model, ends)).watched) > _MOST_WATCHED:
            raise NotApplicable(
                f"over {_MOST_WATCHED} of the goals may hold in vanishing states; ask for fewer"
            )
        try:
            job, _, found = whole_or_seed(self.job.on_trial(), model, need)
        except (InputError, LimitError) as error:
            self._failure = None if need.demand else error
            raise
        if isinstance(found, Chain):
            found.reusable = True
            repartition_for_solve(job, found)
            self._shared, self.record = (job, found), job.record

    @cached_property
    def _is_sharing(self) -> bool:
        """Whether queries that could each have a chain of their own use the whole one.

        A lone query does not, nor do bounded times for which a cut or a region is cheaper.
        """
        job, model, need = self.job, self.model, self._need
        was_saved = job.checkpoint and has_saved_chain(
            saving_for(job, reduction_for(job, model, need))
        )
        if len(self._times) == 1 and not was_saved:
            return False
        horizons = {query: forward.horizon_of(query) for query in self._queries}
        if (horizon := max(horizons.values())) < math.inf:
            latest = max(horizons, key=horizons.__getitem__)
            if isinstance(latest, Until) and hopeless_for(job, model, latest.goal, horizon)[1]:
                return False
            need = need._replace(demand=partial(forward.demand_for, model, latest, horizon))
        with suppress(LimitError):
            self._share(need)
        return self.has_chain

    def value(self, root: Expr, states: States) -> Value:
        """Evaluate a formula that is part of one of the queries."""

        def of_state(expr: Expr) -> Any:
            if expr.is_constant or states is None:
                return value_at_start(self.model, expr)
            values = self.chain.values(expr, "the property")
            return values.astype(np.int64) if expr.kind == Kind.INT else values

        return evaluated(
            root,
            of_state,
            partial(self.query, states=states),
            partial(self.by_graph, states=states),
        )

    def by_graph(self, query: Until, states: States) -> Value | None:
        """Return bounds that tell only 0 and 1 from the rest, if the graph can be had."""
        try:
            chain = self.chain
        except LimitError:
            return None
        if forward.ends_in_vanishing(self.job, chain, query):
            return None
        found, (ends, is_estimate) = [], self._operands(query)
        for given in ends:
            may, must = certainties(operator_of(chain), query, *given)
            if states is None:
                starts = chain.initial.indices[chain.initial.values > 0]
                may = np.array(chain.comm.any(may[starts].any()))
                must = np.array(not chain.comm.any(not must[starts].all()))
            found.append(sharpened(Bounds(0.5, 0.0, 1.0), may, must))
        return Value(reduce(Bounds.joined, found), is_estimate)

    def query(self, query: Query, states: States) -> Value:
        """Return the value of one of the queries."""
        if isinstance(query, Filter):
            return self._filtered(query)
        if states is None:
            return self._remembered(query, None)
        comm, first = self.chain.comm, operator_of(self.chain).halo.first
        if isinstance(query, Next) or comm.sum(np.count_nonzero(states)) > _FEW_STATES:
            return self._remembered(query, _EVERYWHERE)
        table, is_estimate = np.zeros((3, len(states))), False
        for index in comm.gather_arrays(first + np.flatnonzero(states)).tolist():
            found = self._remembered(query, index)
            is_estimate |= found.is_estimate
            if 0 <= index - first < len(states):
                table[:, index - first] = found.bounds
        return Value(Bounds(*table), is_estimate)

    def _filtered(self, query: Filter) -> Value:
        if query.operation == "range":
            raise NotApplicable("a range is two numbers, so it cannot be part of a formula")
        if (root := leaf(query)) not in self._nested:
            self._prepare_inside(query)
            mask = self.value(query.states, everywhere := self._all_states())
            found = self.value(query.value, everywhere & mask.bounds.high)
            bounds = filtered(self.chain, query.operation, found.bounds, mask.bounds)
            self._nested[root] = Value(bounds, found.is_estimate or mask.is_estimate)
        return self._nested[root]

    def _prepare_inside(self, query: Query) -> None:
        """Evaluate what the queries nested in this one need, innermost first, so none recurses."""
        for inner in innermost_first(*operands(query), skip=self._prepared):
            if isinstance(inner, Filter):
                self._filtered(inner)
            else:
                for part in filter(queries_in, operands(inner)):
                    self._everywhere(part)
            self._prepared.add(inner)

    def _everywhere(self, operand: Expr) -> Value:
        found = self._nested.get(operand) or self.value(operand, self._all_states())
        if queries_in(operand):
            self._nested[operand] = found
        return found

    def _all_states(self) -> np.ndarray:
        return np.ones(operator_of(self.chain).rows, np.bool_)

    def _operands(self, query: Query) -> tuple[list[list[np.ndarray]], bool]:
        """Return a query's operands in every state, and whether they rest on estimates.

        They come once, or at their lowest and at their highest.
        """
        self._prepare_inside(query)
        rows, values = operator_of(self.chain).rows, list(map(self._everywhere, operands(query)))
        found = [value.bounds for value in values]
        is_open = self.chain.comm.any(any(np.any(each.low != each.high) for each in found))
        ends = [[each.low for each in found], [each.high for each in found]][: 1 + is_open]
        columns = [[np.array(np.broadcast_to(each, rows)) for each in end] for end in ends]
        return columns, any(value.is_estimate for value in values)

    def _remembered(self, query: Query, origin: int | None) -> Value:
        """`origin` is a state's global index, None for the start, or `_EVERYWHERE`."""
        family, time = family_of(query)
        if (family, origin) not in self._known:
            times = sorted(self._times[family])
            found = self._solved(family, origin, np.array(times))
            self._known[family, origin] = dict(zip(times, found, strict=True))
        return self._known[family, origin][time]

    def _solved(self, query: Query, origin: int | None, times: np.ndarray) -> list[Value]:
        is_direct = origin is None and not queries_in(*operands(query))
        if is_direct and forward.needs_only_part(query) and not (self._shared or self._is_sharing):
            job = self._apart(self.job.on_trial(), "query" if len(self._times) == 1 else "alone")
            found = forward.in_model(job, self.model, query, times)
            self.record = job.record
            return found
        chain = self.chain
        if is_direct and (passage := forward.as_passage(query)):
            return forward.by_passage(self._apart(), chain, query, times, passage)
        forward.refuse_vanishing_ends(self.job, chain, query)
        if is_direct and isinstance(query, Average):
            return self._averages(query)
        if origin is not None and origin != _EVERYWHERE:
            operator = operator_of(chain)
            own = np.arange(operator.rows) == origin - operator.halo.first
            chain = replace(chain, initial=Weights.of(1.0 * own))
        direction = backward.in_every_state if origin == _EVERYWHERE else forward.on_chain

        def solve(given: list[np.ndarray]) -> list[Value]:
            job = self.job if isinstance(query, Next) else self._apart()
            return direction(job, chain, query, given, times)

        ends, is_estimate = self._operands(query)
        by_end = [forward.with_signs(chain, query, solve, given) for given in ends]
        return [
            Value(
                reduce(Bounds.joined, (each.bounds for each in values)),
                is_estimate or any(each.is_estimate for each in values),
            )
            for values in zip(*by_end, strict=True)
        ]

    def _averages(self, asked: Average) -> list[Value]:
        """One long run serves all the averages that are asked of the start."""
        queries = [q for q in self._queries if isinstance(q, Average) and not queries_in(q.value)]
        columns = []
        for query in queries:
            ((values,),), _ = self._operands(query)
            columns += [np.maximum(values, 0), np.maximum(-1.0 * values, 0)]
        means = forward.averages(self._apart(), self.chain, columns, self.chain.is_generated)
        for query, gain, loss in zip(queries, means[::2], means[1::2], strict=True):
            self._known[query, None] = {math.inf: Value(gain.minus(loss))}
        return [self._known[asked, None][math.inf]]

    def _apart(self, job: Job | None = None, name: str = "query") -> Job:
        """Give a solve, by default on the shared chain, a part of the checkpoint to itself."""
        self._solves += 1
        if job is None:
            assert self._shared is not None
            job = self._shared[0].on_trial()
        return job.within(f"{name}-{self._solves}")
