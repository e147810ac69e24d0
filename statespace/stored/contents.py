"""A distributed chain as the arrays of a checked file, and back; see docs/file-formats.md."""

import bisect
from typing import Any

import numpy as np

from sojourn.cluster.checked_files import CheckedFile, Share, spans
from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.gathering import merged_table
from sojourn.core.progress import Progress
from sojourn.statespace.arcs import Arcs, ArcsBuilder
from sojourn.statespace.chain import Chain, DelayTable, Weights
from sojourn.statespace.expressions import Expr
from sojourn.statespace.keys import search, sort_order
from sojourn.statespace.layout import Layout
from sojourn.statespace.limits import check_chain_size, check_states
from sojourn.statespace.model import Model
from sojourn.statespace.sizes import Work

KIND = "chain"
MOST_CODES = 1 << 16
"""With more distinct pairs of a rate and a delay, each arc stores its own."""
_STATE_COST = 3
"""The work of a row beside its arcs, in arcs."""
_ALLOWED_IMBALANCE = 0.005
"""The share of a stripe by which a cut may move, to a place that keeps the halo small."""


def chain_contents(chain: Chain) -> tuple[dict[str, Any], dict[str, np.ndarray | Share]]:
    """Return the facts and this rank's arrays, of a chain of arcs. Collective."""
    comm, arcs, layout, source = chain.comm, chain.stored_arcs, chain.layout, chain.model.source
    facts = {
        "source": {
            "language": source.language,
            "name": source.name,
            "text": source.text,
            "constants": {name: np.asarray(v).item() for name, v in source.constants.items()},
            "several_starts": source.several_starts,
        },
        "grammar": 1 if source.first_grammar else 2,
        "variables": [{"name": name, **vars(field)} for name, field in layout.fields.items()],
        "deadlocks": int(chain.deadlocks),
        "whole": chain.stop is None,
        "warnings": list(chain.warnings),
    }
    arrays = {"keys": chain.keys[:], **_structure(arcs), **_values(arcs, chain.delays is not None)}
    arrays["initial_states"] = chain.initial.indices.astype(np.int64) + arcs.halo.first
    arrays["initial_weights"] = chain.initial.values
    if chain.delays is not None:
        facts["commands"] = [command.name for command in chain.model.commands]
        table = np.column_stack([chain.delays.commands, chain.delays.keys])
        arrays["delay_table"] = table[:0] if comm.rank else table
    return facts, arrays


def _structure(arcs: Arcs) -> dict[str, np.ndarray | Share]:
    comm, count = arcs.comm, len(arcs.sources)
    before = offsets_of(comm.gather_counts(count))[comm.rank]
    rows = arcs.rows + (comm.rank == comm.size - 1)
    sources = (arcs.halo.to_global(arcs.sources[span]) for span in spans(0, count))
    return {
        "starts": Share((rows,), np.int64, (arcs.starts[span] + before for span in spans(0, rows))),
        "sources": Share((count,), np.int32 if arcs.halo.total < 1 << 31 else np.int64, sources),
    }


def _values(arcs: Arcs, has_delays: bool) -> dict[str, np.ndarray | Share]:
    """Give each arc a code into one short table or, if there are too many, its own values."""
    comm, count = arcs.comm, len(arcs.sources)

    def by_arc(table: np.ndarray) -> Share:
        return Share((count,), table.dtype, (table[arcs.codes[span]] for span in spans(0, count)))

    arrays: dict[str, np.ndarray | Share]
    arrays = {"rates": by_arc(arcs.rates), "delays": by_arc(arcs.delays)}
    if comm.max(len(arcs.rates)) <= MOST_CODES:
        own = np.column_stack([arcs.rates.view(np.int64), arcs.delays])
        (table,) = merged_table(comm, lambda rows: [np.unique(rows, axis=0)[: MOST_CODES + 1]], own)
        if len(table) <= MOST_CODES:
            codes = search(table, own).astype(np.uint8 if len(table) <= 256 else np.uint16)
            rates, delays = table[: 0 if comm.rank else None].T.copy()
            arrays = {"codes": by_arc(codes), "rates": rates.view(np.float64)}
            arrays["delays"] = delays.astype(np.int32)
    if not has_delays:
        del arrays["delays"]
    return arrays


def read_chain(
    comm: Comm,
    file: CheckedFile,
    model: Model,
    stop: Expr | None,
    max_states: int | None,
    progress: Progress,
) -> Chain:
    """Read this rank's stripe. `stop` is where the chain ends, if it is not whole. Collective."""
    with comm.together():
        layout, states = _layout(file, model), file.rows("keys")
        delays = _delay_table(file, model, layout)
    check_states(states, max_states)
    check_chain_size(comm, states, file.rows("sources"), layout.words, work_of_reading(file))
    with comm.together():
        first = _first_state(file, comm)
    cuts = np.maximum.accumulate(np.append(comm.gather_counts(first), states))
    first, end = cuts[comm.rank : comm.rank + 2].tolist()
    arcs = _read_arcs(comm, file, first, end, progress)
    with comm.together():
        keys, stripe = file.read("keys", slice(first, end)), file.stripe("initial_states", comm)
        starts, weights = file.read("initial_states", stripe), file.read("initial_weights", stripe)
        _check_range(file, starts, states, "initial_states")
    starts, weights = comm.route(arcs.halo.owners(starts), starts, weights)
    initial, facts = Weights(starts - first, weights), file.facts
    stop, warnings = None if facts["whole"] else stop, tuple(facts["warnings"])
    return Chain(model, layout, keys, arcs, initial, facts["deadlocks"], delays, stop, warnings)


def work_of_reading(file: CheckedFile) -> Work:
    """Arcs without codes have their rates sorted into a table, as those of a text have."""
    return Work.BUILDING if "codes" in file else Work.PARSING


def _layout(file: CheckedFile, model: Model) -> Layout:
    stored = file.facts["variables"]
    layout = Layout(model.variables, {v["name"]: (v["low"], v["high"]) for v in stored})
    if stored != [{"name": name, **vars(field)} for name, field in layout.fields.items()]:
        raise file.damaged("its states do not have its model's variables")
    return layout


def _delay_table(file: CheckedFile, model: Model, layout: Layout) -> DelayTable | None:
    commands = None if model.is_markov else [command.name for command in model.commands]
    if file.facts.get("commands") != commands:
        raise file.damaged("its delays are not those of its model's transitions")
    if commands is None:
        return None
    table = file.read("delay_table")
    return DelayTable(model, layout, table[:, 0].copy(), table[:, 1:].copy())


def _first_state(file: CheckedFile, comm: Comm) -> int:
    """Find where this rank's stripe begins, so that all ranks have about the same work."""
    if comm.rank == 0:
        return 0
    states = file.rows("keys")

    def work_before(state: int) -> int:
        return int(file.read("starts", slice(state, state + 1))[0]) + _STATE_COST * state

    even = bisect.bisect_left(
        range(states), work_before(states) * comm.rank / comm.size, key=work_before
    )
    # As in the generator, a cut where an early variable changes keeps the halo small.
    reach = int(_ALLOWED_IMBALANCE * states / comm.size)
    low = max(even - reach, 0)
    keys = file.read("keys", slice(low, even + reach))
    return low + 1 + int(sort_order(keys[1:] ^ keys[:-1])[-1]) if len(keys) > 1 else even


def _read_arcs(comm: Comm, file: CheckedFile, first: int, end: int, progress: Progress) -> Arcs:
    with comm.together():
        starts = file.read("starts", slice(first, end + 1))
        counts, (before, after) = np.diff(starts), starts[[0, -1]].tolist()
        _check_range(file, starts, file.rows("sources") + 1, "starts")
        _check_range(file, counts, after + 1, "starts")
    del starts
    builder = ArcsBuilder(comm, counts)
    with comm.together():
        names = [name for name in ("rates", "delays") if name in file]
        recoded = builder.encode(*map(file.read, names)) if "codes" in file else None
        for span in spans(before, after, 1 << 16):
            sources = file.read("sources", span)
            _check_range(file, sources, file.rows("keys"), "sources")
            if recoded is None:
                builder.put(span.start - before, sources, *(file.read(n, span) for n in names))
            else:
                codes = file.read("codes", span)
                _check_range(file, codes, len(recoded), "codes")
                builder.put_coded(span.start - before, sources, recoded.take(codes))
            progress.advance(span.stop - before, after - before)
    return builder.finish()


def _check_range(file: CheckedFile, indices: np.ndarray, end: int, name: str) -> None:
    """Kernels do not check their indices, and a file may come from another program."""
    if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < end:
        raise file.damaged(f"'{name}' holds a number that is out of range")
