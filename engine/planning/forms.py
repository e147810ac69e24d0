"""The form in which a chain is generated, as arcs or as blocks. All functions are collective.

A checkpoint holds a chain of arcs itself. Of a chain of blocks, which is quickly made again, it
holds only the cut. The cut decides the order of the states, so each has a subfolder for vectors.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.options import SERIES
from sojourn.statespace.chain import Chain, ReadyModel
from sojourn.statespace.model import Model

CHAIN, CUT = "chain", "cut"
"""The pieces of a checkpoint that hold a finished chain of arcs, and the cut of one of blocks."""


class Form(NamedTuple):
    """What a search for states is told to make."""

    storage: str
    """One of `STORAGE`."""
    cut: frozenset[str] | None = None
    """The upper variables of the blocks that an earlier run has worked on."""
    obstacle: str | None = None
    """Why there can be no blocks."""


def form_for(job: Job, model: Model, needs_arcs: bool = False) -> Form:
    """Follow `storage` where that is possible. Left to choose, go on as a checkpoint has begun."""
    if obstacle := _obstacle(model):
        return Form("arcs", obstacle=obstacle)
    if job.checkpoint and job.storage != "arcs":
        from sojourn.statespace.generator.resume import is_bound_to_arcs

        if cut := job.checkpoint.restore(CUT, lambda file: file.facts):
            return Form("blocks", frozenset(cut["upper"]))
        if job.checkpoint.holds(CHAIN) or is_bound_to_arcs(job.checkpoint):
            return Form("arcs", obstacle="the checkpoint has begun on arcs")
    lists_arcs = job.method in SERIES or job.linear.solver in ("direct", "petsc")
    if job.storage == "auto" and (needs_arcs or lists_arcs or model.has_choices):
        return Form("arcs")
    return Form(job.storage)


def _obstacle(model: Model) -> str | None:
    if (stored := model.source.stored) and stored.holds(model):
        return f"{stored.name} is a stored chain"
    if isinstance(model, ReadyModel):
        return f"{model.source.name} lists its transitions"
    if model.clocks:
        return "the model has clocks"
    return "the model is semi-Markov" if model.is_semi_markov else None


def warn_of_arcs(job: Job, cause: str) -> None:
    """Say why a chain is not made of blocks, if those were asked for."""
    if job.storage == "blocks":
        job.progress.warn(f"the chain is kept as arcs, as {cause}")


def saving_on(job: Job, chain: Chain) -> Job:
    """Return the job that saves vectors apart from those whose states come in another order."""
    if isinstance(chain.keys, np.ndarray) or job.checkpoint is None:
        return job
    # Names, not bits: a resumed search may guess other ranges, and so pack its keys differently.
    keys, fields = chain.keys, chain.layout.fields
    tail = [name for name, field in fields.items() if keys.tail[field.word] & field.mask]
    digest = hashlib.sha256(repr((sorted(keys.upper), tail)).encode()).hexdigest()
    return job.within(f"blocks-{digest[:12]}")
