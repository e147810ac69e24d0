"""The verdicts on properties. All methods are collective.

Each query that is asked of the start needs only a reduced model. Queries whose models agree share
one `QueryGroup`, and so one chain.
"""

from collections import defaultdict
from collections.abc import Sequence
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
from sojourn.statespace.expressions import (
    COMPARISONS,
    Expr,
    Kind,
    substitute,
    variable,
    variables_in,
)
from sojourn.statespace.languages.explicit.description import label_field
from sojourn.statespace.model import Model
from sojourn.statespace.properties import Filter, Query, innermost_first, leaf, queries_in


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
        self.job, self.model, self._initial = job, model, _initial_label(model)
        roots = [root for formula in formulas for root in self._roots(formula)]
        self._start_parts: dict[Expr, Expr] = {}
        """What stands for each filter that picks the start, which may be a vanishing state."""
        for query in innermost_first(*roots):
            if part := self._start_part(query):
                self._start_parts[leaf(query)] = substitute(part, self._start_parts)
        asked = queries_in(*(substitute(root, self._start_parts) for root in roots))
        reads = {query: reads_of([query]) for query in asked}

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
        if not isinstance(query, Filter):
            query = self._over_initial_states(formula) or query
        if isinstance(query, Filter) and query.operation == "range":
            return [leaf(replace(query, operation=end)) for end in ("min", "max")]
        return [formula if query is None else leaf(query)]

    def _over_initial_states(self, formula: Expr) -> Filter | None:
        """Return the filter that asks a formula of the start, unless the model's own values do."""
        is_truth = formula.kind == Kind.BOOL
        if (several := self.model.initial_condition) is not None:
            return Filter("forall" if is_truth else "range", formula, several)
        # Only its chain knows what a listed model's variables and labels are at the start.
        if self.model.numbers_its_states and self._initial and variables_in(formula):
            return Filter("forall" if is_truth else "state", formula, self._initial)
        return None

    def _start_part(self, query: Query) -> Expr | None:
        """Return the operand of a filter that picks the one start of a generated model."""
        model = self.model
        if model.starts or model.numbers_its_states or not isinstance(query, Filter):
            return None
        is_of_start = query.states is self._initial and query.operation not in ("count", "range")
        return query.value if is_of_start else None

    def _value(self, root: Expr) -> Value:
        return evaluated(
            substitute(root, self._start_parts),
            lambda expr: value_at_start(self.model, expr),
            lambda query: self._groups[query].query(query, None),
            lambda until: self._groups[until].by_graph(until, None),
        )


def _initial_label(model: Model) -> Expr | None:
    """Return the label "init", if the model's language has it."""
    if model.numbers_its_states:  # a state may be named "init" too
        return variable(label_field("init"), Kind.BOOL)
    with suppress(InputError):
        return model.parse('"init"', "")
    return None
