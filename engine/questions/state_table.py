"""A table of the probability of every state. All functions are collective.

Its chain is the model's whole one: no reduction or projection may lose a state.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard, format_apart
from sojourn.core.errors import LimitError
from sojourn.core.precision import ROUNDING
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import Solution
from sojourn.engine.planning.chains import Need, Planned, planned_chain
from sojourn.engine.planning.forecast import Use
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.model import Model
from sojourn.statespace.sizes import table_bytes

_BY_MEASURES = "the states that matter as `measures`, in place of `by_state`"

Columns = Mapping[str, Expr]
"""What tells the rows of a table apart. States that agree in all share a row."""


class StateTable(NamedTuple):
    """The probability of every state: the same on all ranks, and sorted by `states`."""

    states: dict[str, np.ndarray]
    probabilities: np.ndarray
    """By row, or by time and row."""
    error_bounds: np.ndarray
    """By row, for all times."""


def whole_chain(job: Job, model: Model, columns: Columns, use: Use, times: int = 1) -> Planned:
    """Plan the chain, and see that its table will fit."""
    use = use._replace(table=len(columns) + times + 1, instead=[_BY_MEASURES])
    planned = planned_chain(job, model, Need(lists_chain=True, use=use))
    chain, comm = planned.chain, job.comm
    needed = table_bytes(use.table * chain.states, comm.node.size) / comm.node.size
    share = MemoryGuard(comm).share
    with comm.together():
        if needed > share:
            at, fewer = (f" at {times:,} times", "fewer `times`, or ") if times > 1 else ("", "")
            more, less = format_apart(needed, share)
            raise LimitError(
                f"not enough memory: `by_state` needs {more} on each rank for "
                f"{chain.states:,} states{at}, and there is {less}; ask for "
                f"{fewer}the states that matter as `measures`"
            )
    return planned


def long_run_table(chain: Chain, columns: Columns, solution: Solution) -> StateTable:
    """Tabulate the long-run shares of a chain's states."""
    states, errors = owned_states(chain, columns), solution.errors + chain.model.neglected_mass
    table = gathered_table(chain.comm, chain.model, states, solution.values[None], errors)
    return table._replace(probabilities=table.probabilities[0])


def owned_states(chain: Chain, columns: Columns) -> dict[str, np.ndarray]:
    """Evaluate the columns in this rank's states."""
    keys = chain.keys[:]

    def column(name: str, expr: Expr) -> np.ndarray:
        kinds: dict[Kind, Any] = {Kind.BOOL: np.bool_, Kind.INT: np.int64}
        if expr.op == "variable":  # a double would not hold all its digits
            return chain.layout.fields[expr.value].unpack(keys).astype(kinds[expr.kind])
        return chain.values(expr, name).astype(kinds.get(expr.kind, float))

    return {name: column(name, expr) for name, expr in columns.items()}


def gathered_table(
    comm: Comm, model: Model, states: dict[str, np.ndarray], chances: np.ndarray, errors: np.ndarray
) -> StateTable:
    """Give every rank the table of all ranks' states. `chances` go by time and owned state."""
    gather, names = comm.gather_arrays, model.state_names
    whole = list(map(gather, states.values()))
    order = np.lexsort(whole[::-1])
    is_new = np.arange(len(order)) == 0
    for column in whole:
        column[:] = column[order]
        is_new[1:] |= column[1:] != column[:-1]
    firsts = np.flatnonzero(is_new)
    sums = np.add.reduceat(gather(np.ascontiguousarray(chances.T))[order], firsts).T
    errors = np.add.reduceat(gather(errors)[order], firsts)
    errors += ROUNDING * (np.diff(firsts, append=len(order)) - 1) * sums.max(axis=0)
    states = {name: column[firsts] for name, column in zip(states, whole, strict=True)}
    if names:
        states[next(iter(states))] = np.array(names)
    return StateTable(states, sums.clip(0, 1), errors)
