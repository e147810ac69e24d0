"""How often commands fire, immediate ones included, given weights of the tangible states."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.core.jit import kernel
from sojourn.statespace.chain import Chain
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.expressions import Kind, convert
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.generator.vanishing import Closure, fill_closure
from sojourn.statespace.keys import copy_row
from sojourn.statespace.model import CountMeasure


class _Firings(NamedTuple):
    """For each of some firings: the states before and after, its rate, and its command."""

    before: np.ndarray
    after: np.ndarray
    flows: np.ndarray
    tags: np.ndarray


def firing_rates(chain: Chain, weights: np.ndarray, measures: Sequence[CountMeasure]) -> np.ndarray:
    """Return each measure's rate; an arc fires at its value times its state's weight.

    Collective.
    """
    totals, layout = np.zeros(len(measures)), chain.layout
    with chain.comm.together():
        expander = Expander(NativeModel(chain.model, layout))
        names = [command.name for command in expander.native.commands]
        counted = [
            np.array([m.commands is None or n in m.commands for n in names]) for m in measures
        ]
        for firings in _firings(expander, chain.keys, weights):
            for which, measure in enumerate(measures):
                chosen = np.flatnonzero(counted[which][firings.tags])
                tests = (measure.before, firings.before), (measure.after, firings.after)
                for test, keys in tests:
                    holds = layout.evaluate(convert(test, Kind.BOOL), keys[chosen], measure.name)
                    chosen = chosen[holds]
                totals[which] += firings.flows[chosen].sum()
    return chain.comm.sum(totals)


def _firings(expander: Expander, keys: np.ndarray, weights: np.ndarray) -> Iterator[_Firings]:
    for part, batch in expander.batches(keys, eliminate=False):
        flows, after = batch.rates * np.repeat(weights[part], batch.degrees), batch.keys.copy()
        yield _Firings(np.repeat(keys[part], batch.degrees, axis=0), after, flows, batch.tags)
        while expander.closure is not None and len(after):
            closure = expander.closure
            like = closure.keys, closure.keys, closure.probabilities, closure.tags
            out = _Firings(*map(np.empty_like, like))
            followed, count, status = _immediate_firings(closure, after, flows, expander.info, out)
            if not followed:
                expander.handle(status, closure.nodes[0])
            yield _Firings(*(array[:count] for array in out))
            after, flows = after[followed:], flows[followed:]


@kernel
def _immediate_firings(
    graph: Closure, states: np.ndarray, inflows: np.ndarray, info: np.ndarray, out: _Firings
) -> tuple[int, int, int]:
    """List the immediate firings that follow the flows into `states`.

    A firing's flow is inflow * visits(node) * probability(move). Return (states done, firings,
    status).
    """
    before, after, flows, tags = out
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
                tags[count] = graph.tags[move]
                count += 1
    return len(states), count, 0
