"""The steps before and after a search for states: compile the model, and stripe and link them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.compiler.convention import DROPPED
from sojourn.statespace.compiler.native import NativeModel
from sojourn.statespace.expressions import FALSE, Expr, Kind, apply, combine, convert, variable
from sojourn.statespace.generator.discovery import check_count
from sojourn.statespace.generator.expander import Expander
from sojourn.statespace.generator.linking import link
from sojourn.statespace.keys import search, sort_order, sorted_keys
from sojourn.statespace.layout import Layout, Overflow, compact_layout, key_batches
from sojourn.statespace.limits import check_chain_size, check_share
from sojourn.statespace.model import Model

_ALLOWED_IMBALANCE = 0.005
_STATE_COST = 3
"""The work of a row beside its entries, in entries."""


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model that is ready to be explored, with this rank's tangible initial states."""

    expander: Expander
    seeds: np.ndarray
    weights: np.ndarray
    stop: Expr | None
    """Where states get no successors. It spares an initial state that `asked_stop` does not."""
    asked_stop: Expr | None
    overflows: list[Overflow]

    @property
    def model(self) -> Model:
        return self.expander.native.model

    @property
    def layout(self) -> Layout:
        return self.expander.native.layout

    def endless_variables(self, comm: Comm) -> list[str]:
        """Return variables that are sure to grow for ever, if any can be told. Collective."""
        if all(variable.declared for variable in self.model.variables):
            return []
        from sojourn.statespace.generator.endless import endless_variables

        start = comm.gather_arrays(self.seeds[:1])
        return endless_variables(self.expander, start, self.stop)


def has_wide_pair(code: Compiled) -> bool:
    """Whether the only copies are two that hold most of the key.

    Sorting them saves at most half of the states, and would tie both sides of any cut together. So
    a chain of blocks does without.
    """
    copies, fields = code.model.copies, code.layout.fields
    if [len(group) for group in copies] != [2]:
        return False
    paired = sum(fields[name].bits for copy in copies[0] for name in copy)
    return 2 * paired > sum(field.bits for field in fields.values())


def stripe_splitters(comm: Comm, keys: np.ndarray) -> np.ndarray:
    """Return the first key of each rank but 0, given this rank's stripe. Collective."""
    # A rank without states gets the next one's first key, or one above all keys.
    beyond = np.full((1, keys.shape[1]), np.iinfo(np.int64).max)
    firsts = np.concatenate([comm.gather_arrays(keys[:1]), beyond])
    return firsts[np.cumsum(comm.gather_counts(len(keys)) > 0)[:-1]]


def assemble(
    comm: Comm,
    code: Compiled,
    keys: np.ndarray,
    progress: Progress,
    is_inner: np.ndarray | None = None,
) -> tuple[Chain, np.ndarray | None]:
    """Sort the ranks' `keys` into stripes, and link them. Collective.

    With the mask `is_inner`, other states get no arcs; it is returned in the chain's order.
    """
    with progress.stage("build"):
        inner = None if is_inner is None else sorted_keys(keys[is_inner])
        keys = sorted_keys(keys)
        splitters = _splitters(comm, code.expander, keys if inner is None else inner)
        keys = _striped(comm, keys, splitters)
        if inner is not None:
            is_inner = np.zeros(len(keys), np.bool_)
            is_inner[search(keys, _striped(comm, inner, splitters))] = True
    return linked(comm, code, keys, splitters, progress, is_inner), is_inner


def linked(
    comm: Comm,
    code: Compiled,
    keys: np.ndarray,
    splitters: np.ndarray,
    progress: Progress,
    is_inner: np.ndarray | None,
) -> Chain:
    model, layout, expander, stop = code.model, code.layout, code.expander, code.stop
    with progress.stage("build"):
        arcs, delays, dead_ends = link(comm, expander, keys, splitters, progress, is_inner)
        owners = search(splitters, code.seeds, "right")
        seeds, weights = comm.route(owners, code.seeds, code.weights)
        initial = Weights(search(keys, seeds), weights / comm.sum(weights.sum()))
    with comm.together():
        if not np.isfinite(arcs.rates).all():
            raise InputError(f"{model.source.name}: a product of synchronised rates is not finite")
        ending = apply("or", model.ends_vanishing, stop or FALSE)
        stopped = layout.evaluate(ending, keys[dead_ends], "the question").sum()
    warnings = dropped_rates(comm, expander, progress)
    deadlocks = comm.sum(len(dead_ends) - int(stopped))
    chain = Chain(model, layout, keys, arcs, initial, deadlocks, delays, stop, warnings)
    chain.seen_vanishing = expander.seen_vanishing(comm)
    return chain


def with_arcs(chain: Chain, progress: Progress) -> Chain:
    """Return a chain as sorted stripes of stored arcs, unless those cannot fit. Collective."""
    comm, model, layout, start = chain.comm, chain.model, chain.layout, chain.initial
    if chain.cut is None:
        return chain
    check_chain_size(comm, chain.states, chain.count_arcs(), layout.words)
    with comm.together():
        expander = Expander(NativeModel(model, layout, chain.stop))
        keys = np.empty((len(chain.keys), layout.words), np.int64)
    for states, batch in key_batches(chain.keys):
        keys[states] = batch
    code = Compiled(expander, keys[start.indices], start.values, chain.stop, chain.stop, [])
    return assemble(comm, code, keys, progress)[0]


def dropped_rates(comm: Comm, expander: Expander, progress: Progress) -> tuple[str, ...]:
    """Warn if any arc so far was dropped for its rate, and return that warning. Collective."""
    if not (dropped := comm.max(expander.info[DROPPED])):
        return ()
    place = expander.native.commands[dropped - 1].place
    progress.warn(warning := f"{place}: transitions of rate or weight 0 or less were dropped")
    return (warning,)


def _striped(comm: Comm, keys: np.ndarray, splitters: np.ndarray) -> np.ndarray:
    """Move sorted keys to the ranks whose stripes they lie in."""
    if comm.size == 1:
        return keys
    return sorted_keys(comm.exchange(np.split(keys, search(keys, splitters)))[0], comm.size)


def compiled(
    comm: Comm, model: Model, overflows: list[Overflow], stop: Expr | None, max_states: int | None
) -> Compiled:
    """Compile, and find the initial states. Any overflow on the way is added to the list."""
    while True:
        try:
            return _compiled(comm, model, overflows, stop, max_states)
        except Overflow as overflow:
            overflows.append(overflow)


def _compiled(
    comm: Comm, model: Model, overflows: list[Overflow], asked: Expr | None, max_states: int | None
) -> Compiled:
    """Compile, and find this rank's share of the tangible initial states, with their weights."""
    layout = compact_layout(model, overflows)
    stop = asked and convert(asked, Kind.BOOL)
    expander, vanishes = None, False
    if model.starts is None and any(command.immediate for command in model.commands):
        # All ranks follow the one initial state, so all meet the same overflow.
        expander = Expander(NativeModel(model, layout, stop))
        seeds, weights, vanishes = expander.from_initial()
        seeds, weights = seeds[comm.rank :: comm.size].copy(), weights[comm.rank :: comm.size]
    else:
        guard = MemoryGuard(comm)
        with comm.together():
            batches = _starts(comm, model, layout, guard, max_states)
            seeds, weights = map(np.concatenate, zip(*batches, strict=True))
    if stop is not None and not (vanishes or model.start_counts):
        with comm.together():
            starts_stopped = layout.evaluate(stop, seeds, "the question").any()
        if comm.any(starts_stopped):
            stop, expander = _except_in(comm, stop, layout, seeds), None
    expander = expander or Expander(NativeModel(model, layout, stop))
    with comm.together():
        seeds, weights = expander.tangible(seeds, weights)
    return Compiled(expander, seeds, weights, stop, asked, overflows)


def _starts(
    comm: Comm, model: Model, layout: Layout, guard: MemoryGuard, max_states: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    count = int(model.starts is None and comm.rank == 0)
    yield layout.initial_key()[:count], np.ones(count)
    if model.starts is not None:
        for values, weights in model.starts(comm.rank, comm.size):
            count += len(values)
            check_count(count, max_states)
            check_share(guard, count, layout.words, count)
            yield layout.pack(values), weights


def _except_in(comm: Comm, stop: Expr, layout: Layout, seeds: np.ndarray) -> Expr | None:
    """Exempt the initial state from the stop condition; with several, give up stopping."""
    if comm.sum(len(seeds)) > 1:
        return None
    columns = layout.columns(comm.gather_arrays(seeds))
    differences = (
        apply("ne", variable(name, layout.variables[name].kind), int(column[0]))
        for name, column in columns.items()
    )
    return apply("and", stop, combine("or", differences, False))


def _splitters(comm: Comm, expander: Expander, keys: np.ndarray) -> np.ndarray:
    """Return the first key of each rank but 0, from a sample weighted by its entries."""
    if comm.size == 1:
        return keys[:0]
    stride = max(1, len(keys) // max(256, 16384 // comm.size))
    # Each rank starts elsewhere in its stride, or all samples would bunch at the same quantiles.
    sample = keys[stride * comm.rank // comm.size :: stride].copy()
    costs = np.empty(len(sample))
    for part, batch in expander.batches(sample):
        costs[part] = stride * (batch.degrees + float(_STATE_COST))
    sample, costs = comm.gather_arrays(sample), comm.gather_arrays(costs)
    order = sort_order(sample)
    load = np.cumsum(costs[order])
    share = load[-1] / comm.size
    cuts = share * np.arange(1, comm.size)
    low, high = (
        sample[order[np.searchsorted(load[:-1], cuts + side * _ALLOWED_IMBALANCE * share, "right")]]
        for side in (-1, 1)
    )
    return np.array([_coarsest_boundary(*pair) for pair in zip(low, high, strict=True)])


def _coarsest_boundary(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the key in a range with the most trailing zeros.

    A cut there parts no states that differ only in their last variables. That keeps the halo
    small, and lets Gauss-Seidel keep the model's symmetries, which can halve its iterations.
    """
    key = high.copy()
    for word in np.flatnonzero(low != high)[:1]:
        key[word] &= -1 << (int(low[word] ^ high[word]).bit_length() - 1)
        key[word + 1 :] = 0
    return key
