"""The verdicts on properties. All methods are collective.

Each query that is asked of the start needs only a reduced model. Queries whose models agree share
one `QueryGroup`, and so one chain.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import InputError
from sojourn.engine.job import Job
from sojourn.engine.planning.chains import Need, reduction_for
from sojourn.engine.questions.checking.bounds import Bounds
from sojourn.engine.questions.checking.formulas import Value, evaluated, is_qualitative
from sojourn.engine.questions.checking.group import QueryGroup, reads_of, value_at_start
from sojourn.statespace.expressions import COMPARISONS, Expr, Kind
from sojourn.statespace.model import Model
from sojourn.statespace.properties import Filter, Query, leaf, queries_in


class Verdict(NamedTuple):
    """What a property comes to."""

    values: list[Bounds]
    """One, or the least and the most."""
    compared: Bounds | None
    """The number behind a truth value, if it is one threshold."""
    is_estimate: bool


class Checker:
    """Evaluates the `formulas` that it is given, and no others, from a model's start."""

    def __init__(self, job: Job, model: Model, formulas: Sequence[Expr]) -> None:
        self.job, self.model, self._start = job, model, _only_start(model)
        roots = [root for formula in formulas for root in self._roots(formula)]
        reads = {query: reads_of([query]) for query in self._asked_of_start(*roots)}

        @cache
        def digest(read: tuple[Expr, ...] | None) -> str:
            return reduction_for(job, model, Need(read)).digest

        members, are_alike = defaultdict(list), len(set(reads.values())) == 1
        for query, read in reads.items():
            members["" if are_alike else digest(read)].append(query)
        self._groups: dict[Query, QueryGroup] = {}
        for name, queries in members.items():
            own_job = job if len(members) == 1 else job.within(f"chain-{name}")
            self._groups |= dict.fromkeys(queries, QueryGroup(own_job, model, queries))

    @property
    def has_chain(self) -> bool:
        """Whether any whole chain could be built."""
        return any(group.has_chain for group in self._groups.values())

    def note_largest_chain(self) -> None:
        """Let the job's record speak of the largest chain that was needed."""
        records = [self.job.record, *(group.record for group in self._groups.values())]
        self.job.record.adopt(max(records, key=lambda record: record.states or 0))

    def verdict(self, formula: Expr) -> Verdict:
        """Evaluate one of the formulas."""
        roots, compared = self._roots(formula), None
        found = list(map(self._value, roots))
        if roots == [formula] and formula.op in COMPARISONS and not is_qualitative(formula):
            sides = [side for side in formula.args if side.op == "query" and side.kind == Kind.REAL]
            compared = self._value(sides[0]).bounds if len(sides) == 1 else None
        if any(np.isnan(each).any() for bounds, _ in found for each in bounds):
            raise InputError("it has no value, as in 0/0 or infinity less infinity")
        values, are_estimates = zip(*found, strict=True)
        return Verdict(list(values), compared, any(are_estimates))

    def _roots(self, formula: Expr) -> list[Expr]:
        """Return what is evaluated for a formula: over several states, a number has two ends."""
        query = formula.value if formula.op == "query" else None
        if self.model.initial_condition is not None and not isinstance(query, Filter):
            operation = "forall" if formula.kind == Kind.BOOL else "range"
            query = Filter(operation, formula, self.model.initial_condition)
        if isinstance(query, Filter) and query.operation == "range":
            return [leaf(replace(query, operation=end)) for end in ("min", "max")]
        return [formula if query is None else leaf(query)]

    def _asked_of_start(self, *roots: Expr) -> Iterator[Query]:
        for query in queries_in(*roots):
            inner = self._start_part(query)
            yield from [query] if inner is None else self._asked_of_start(inner)

    def _start_part(self, query: Query) -> Expr | None:
        """Return the operand of a filter that picks the start, which may be a vanishing state."""
        if not isinstance(query, Filter) or query.operation in ("count", "range"):
            return None
        return query.value if query.states is self._start else None

    def _value(self, root: Expr) -> Value:
        def of_query(query: Query) -> Value:
            inner = self._start_part(query)
            return self._groups[query].query(query, None) if inner is None else self._value(inner)

        return evaluated(
            root,
            lambda expr: value_at_start(self.model, expr),
            of_query,
            lambda until: self._groups[until].by_graph(until, None),
        )


def _only_start(model: Model) -> Expr | None:
    """Return the label "init", if it holds in one state."""
    with suppress(InputError):
        return None if model.starts else model.parse('"init"', "")
    return None
