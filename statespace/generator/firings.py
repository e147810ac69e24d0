"""How often commands fire, immediate ones included, for each tangible state."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import NotApplicable
from sojourn.core.jit import kernel
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.expressions import Kind, convert
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.generator.vanishing import Closure, fill_closure
from sojourn.statespace.keys import copy_row
from sojourn.statespace.layout import Keys, key_batches
from sojourn.statespace.model import CountMeasure


class _Firings(NamedTuple):
    """For each of some firings: the states before and after, its rate, and its command."""

    before: np.ndarray
    after: np.ndarray
    flows: np.ndarray
    tags: np.ndarray
    origins: np.ndarray
    """The row of the tangible state that it starts from, or whose timed firing set it off."""


def firing_rates(expander: Expander, keys: Keys, measures: Sequence[CountMeasure]) -> np.ndarray:
    """Return the rate of counted firings, by measure and tangible state.

    In a semi-Markov model that is their expected number for each visit to the state.
    """
    native, layout = expander.native, expander.native.layout
    rates = np.zeros((len(measures), len(keys)))
    names = [command.name for command in native.commands]
    counted = [np.array([m.commands is None or n in m.commands for n in names]) for m in measures]
    has_choices = native.model.has_choices
    batches = (_firings(expander, batch, states.start) for states, batch in key_batches(keys))
    for firings in chain.from_iterable(batches):
        if has_choices:
            _refuse_open_choice(native, firings, measures[0].name)
        for which, measure in enumerate(measures):
            chosen = np.flatnonzero(counted[which][firings.tags])
            for test, states in (measure.before, firings.before), (measure.after, firings.after):
                holds = layout.evaluate(convert(test, Kind.BOOL), states[chosen], measure.name)
                chosen = chosen[holds]
            np.add.at(rates[which], firings.origins[chosen], firings.flows[chosen])
    return rates


def _refuse_open_choice(native: NativeModel, firings: _Firings, what: str) -> None:
    """Two choices may end in the same state, and yet fire different commands on the way."""
    choices = np.array([command.choice for command in native.commands])[firings.tags]
    is_same_state = (firings.before[1:] == firings.before[:-1]).all(axis=1)
    for at in np.flatnonzero(is_same_state & (choices[1:] != choices[:-1]))[:1]:
        raise NotApplicable(
            f"{what} may depend on which immediate transition fires in the state "
            f"({native.layout.describe(firings.before[at])}), and {native.model.source.name} "
            "leaves that open; give them probabilities, or ask about a timed transition"
        )


def _firings(expander: Expander, keys: np.ndarray, first: int) -> Iterator[_Firings]:
    """List the timed firings of the states from row `first`, and the immediate ones set off."""
    for part, batch in expander.batches(keys, eliminate=False):
        rows, after, flows = part.start + batch.rows, batch.keys.copy(), batch.rates.copy()
        origins = first + rows
        yield _Firings(keys[rows], after, flows, batch.tags, origins)
        while expander.closure is not None and len(after):
            closure = expander.closure
            like = closure.keys, closure.keys, closure.probabilities, closure.tags, closure.ends
            out = _Firings(*map(np.empty_like, like))
            followed, count, status = _immediate_firings(
                closure, after, flows, origins, expander.info, out
            )
            if not followed:
                expander.handle(status, closure.nodes[0])
            yield _Firings(*(array[:count] for array in out))
            after, flows, origins = after[followed:], flows[followed:], origins[followed:]


@kernel
def _immediate_firings(
    graph: Closure,
    states: np.ndarray,
    inflows: np.ndarray,
    sources: np.ndarray,
    info: np.ndarray,
    out: _Firings,
) -> tuple[int, int, int]:
    """List the immediate firings that follow the flows into `states`, from these `sources`.

    A firing's flow is inflow * visits(node) * probability(move). Return (states done, firings,
    status).
    """
    before, after, flows, tags, origins = out
    count = 0
    for row in range(len(states)):
        nodes = fill_closure(graph, states, row, info)
        if nodes < 0 or count + graph.starts[nodes] > len(flows):
            return row, count, nodes if nodes < 0 else FULL
        for node in range(nodes):
            for move in range(graph.starts[node], graph.starts[node + 1]):
                copy_row(before, count, graph.nodes, node)
                copy_row(after, count, graph.keys, move)
                flows[count] = inflows[row] * graph.visits[node] * graph.probabilities[move]
                tags[count], origins[count] = graph.tags[move], sources[row]
                count += 1
    return len(states), count, 0
