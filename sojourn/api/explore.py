"""How large is the chain?"""

from typing import Unpack

from sojourn.api.calls import Options, checked_call
from sojourn.api.dry_runs import may_run_dry
from sojourn.api.subjects import Path, Subject
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.planning.chains import chain_of
from sojourn.engine.planning.planner import model_of
from sojourn.results.files import HDF5, checked_kind
from sojourn.results.measures import ExploreResult


@may_run_dry
def explore(
    model: Subject, *, output: Path | None = None, dry_run: bool = False, **options: Unpack[Options]
) -> ExploreResult:
    """Generate the whole chain, and count its states, transitions and deadlocks. Collective.

    Args:
        model: A path, or what `load`, `network`, `from_generator` or `ModelBuilder` gave.
        output: An HDF5 file to store the chain in. Every question takes that file as its model.
        dry_run: Only check the question, and say how many states and how much memory it takes.
        **options: `constants`, `comm`, `tolerance` and the others of `Options`.
    """
    with checked_call(model, **options) as call:
        with call.job.comm.together():
            if output is not None and call.job.comm.rank == 0:
                checked_kind(output, HDF5)
        job, lowered = model_of(call.job_for("explore", "auto", dict), call.subject)
        job.claim_checkpoint()
        chain = chain_of(job, lowered, lists_chain=output is not None)
        if output is not None:
            from sojourn.statespace.generator.assembly import with_arcs
            from sojourn.statespace.stored.chain_file import store_chain

            chain = with_arcs(chain, job.progress)
            with call.job.progress.stage("store"):
                store_chain(chain, output)
        result = ExploreResult(chain.states, operator_of(chain).distinct_pairs(), chain.deadlocks)
        call.job.record.state_bytes = 8 * chain.layout.words
        return call.finish(result)
