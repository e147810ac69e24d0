"""What would a multiplication cost on so many ranks?"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sojourn.api.arguments import whole_number
from sojourn.api.calls import Call, checked_call
from sojourn.api.subjects import Constants, Subject
from sojourn.core.errors import InputError
from sojourn.core.progress import Progress
from sojourn.engine.planning.chains import chain_of
from sojourn.engine.planning.planner import Scope, model_of
from sojourn.results.partition import PartitionReport

if TYPE_CHECKING:
    from sojourn.statespace.arcs import Arcs


def partition_report(
    model: Subject,
    parts: int,
    *,
    partition: str = "auto",
    source: str | None = None,
    target: str | None = None,
    constants: Constants | None = None,
    max_states: int | None = None,
    comm: Any = None,
    progress: Progress | None = None,
) -> PartitionReport:
    """Partition a chain into `parts` parts, on any number of ranks, and measure it. Collective.

    Args:
        model: A path, or what `load`, `network`, `from_generator` or `ModelBuilder` gave.
        parts: How many ranks to plan for.
        partition: "stripes", "metis", "hypergraph" or "random". No run is known here, so "auto"
            takes whichever of "stripes" and "metis" has the smaller halo.
        source: The states that the passage starts in; by default the initial state.
        target: With one, the matrix is that of the states on the way to it. Without, it is the
            whole chain's, with its diagonal.
        max_states: Give up on a chain of more states.
        constants: Values that set or override the file's constants, by name.
        comm: An mpi4py communicator; by default all ranks.
        progress: Hears of stages and warnings, which are then not issued as Python's.
    """
    from sojourn.partition.methods import MOST_PARTS, graph_for, parts_of
    from sojourn.partition.traffic import densities, traffic_of

    options: dict[str, Any] = {"constants": constants, "max_states": max_states, "comm": comm}
    with checked_call(model, partition=partition, progress=progress, **options) as call:
        count, progress = whole_number(parts, "`parts`", 1, MOST_PARTS), call.job.progress
        arcs, trials = _arcs(call, source, target), []
        with progress.stage("partition"):
            graph = graph_for(arcs, partition)
        del arcs
        for method in ("stripes", "metis") if partition == "auto" else (partition,):
            with progress.stage("partition"):
                found = parts_of(graph, count, method, progress)
            with progress.stage("measure"):
                trials.append((method, traffic_of(graph, found, count), found))
        method, traffic, found = min(trials, key=lambda trial: trial[1].halo_bytes)
        with progress.stage("measure"):
            report = PartitionReport(method, traffic, densities(graph, found, count))
        return call.finish(report, parts=count, partition=partition, source=source, target=target)


def _arcs(call: Call, source: str | None, target: str | None) -> Arcs:
    from sojourn.engine.linear.start import Start
    from sojourn.engine.operators.arcs.operator import ArcOperator
    from sojourn.engine.planning.passage_chains import passage_chain
    from sojourn.engine.quantities import Passage
    from sojourn.engine.questions.passage.time_zero import after_time_zero
    from sojourn.engine.questions.texts import condition
    from sojourn.statespace.chain import Weights

    job = replace(call.job, storage="arcs")
    if target is None:
        if source is not None:
            raise InputError("`source` needs `target`; give neither to partition the whole chain")
        return chain_of(*model_of(job, call.subject)).stored_arcs
    _, model = model_of(job, call.subject, Scope([(source, "`source`"), (target, "`target`")]))
    ends = condition(model, target, "`target`", None)
    starts = condition(model, source, "`source`", model.passage.source)
    assert ends is not None
    question = Passage(ends, starts, condition(model, None, "`avoid`", model.passage.avoid))
    chain = passage_chain(job, model, question).chain
    # Only the set of sources matters here, so no stationary vector is needed to weigh them.
    start = chain.initial if starts is None else Weights.of(1.0 * chain.where(starts, "`source`"))
    chain_states = chain.states
    masks = chain.where(ends, "`target`"), chain.where(question.avoid, "`avoid`")
    _, passage = after_time_zero(job, chain, question, Start.exact(start), *masks)
    job.record.return_time = None
    if not passage.comm.any(len(passage.final.sources)):
        raise InputError(
            "no path leads from a source to a target, so there is nothing to partition; "
            "check `source` and `target`"
        )
    job.record.states_explored, job.record.whole_chain = chain_states, False
    assert isinstance(passage.moves, ArcOperator)
    return passage.moves.arcs
