"""What a passage settles at time 0. The methods get the rest, and never see the atom.

A path has entered the state that it starts in if immediate transitions led there, or if the start
counts. Otherwise it has to make a transition first, unless it is in a target with no way out.
All functions but `later_part` are collective.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sojourn.distributions.atom import Atom
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain, absorbing_chain
from sojourn.engine.linear.start import Start, StartError
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.planning.forms import saving_on
from sojourn.engine.planning.passage_chains import saving_instant_ends, with_vanishing_ends
from sojourn.engine.quantities import Passage, Wanted
from sojourn.engine.reduction.vanishing import holds_initially
from sojourn.statespace.chain import Chain, Weights


def after_time_zero(
    job: Job, chain: Chain, passage: Passage, start: Start, target: np.ndarray, avoid: np.ndarray
) -> tuple[Job, AbsorbingChain]:
    """Return the passage of the paths that have not arrived at time 0, with the atom of the others.

    `target` and `avoid` are masks of the owned states. The job is that for work on the passage.
    """
    comm = chain.comm
    if (again := with_vanishing_ends(job, chain, passage, start.weights)) is not None:
        job, chain, initial = saving_on(saving_instant_ends(job), again), again, again.initial
        start = Start(initial, Weights(initial.indices, StartError(comm, start).of(initial.values)))
        target = chain.where(passage.target, "`target`")
        avoid = chain.where(passage.avoid, "`avoid`")
    with job.progress.stage("prune"):
        arrives, fails = _ended(job, chain, passage, start.weights, target, avoid)
        going, values = ~(arrives | fails), start.weights.values
        sums = np.array([values[part].sum() for part in (arrives, fails, going)])
        arrived, lost, under_way = comm.sum(sums).tolist()
        atom, rest, later = Atom(), 1.0, start
        if arrived + lost:
            job = saving_instant_ends(job)
            error = comm.sum(start.part(arrives).errors.values.sum())
            mass, share = (
                part / (arrived + lost + under_way) for part in (arrived, lost + under_way)
            )
            atom = Atom(mass, share, error)
            rest = lost + under_way or 1.0
            start, later = start.part(going, rest), start.part(~arrives, rest)
        absorbing = absorbing_chain(chain, start.weights, target, avoid, start.errors)
    absorbing.atom, absorbing.start_error = atom, StartError(comm, later)
    absorbing.lost_at_start += lost / rest
    return job, absorbing


def later_part(wanted: Wanted, atom: Atom) -> Wanted:
    """Return what must be found of the time, given that it is not 0."""

    def later(levels: Sequence[float]) -> list[float]:
        return [atom.later_shares(p, 1 - p)[0] for p in levels if not atom.covers(p, 1 - p)]

    if not atom.mass:
        return wanted
    usual = () if wanted.quantiles else later(wanted.usual_quantiles)
    return replace(wanted, quantiles=later(wanted.quantiles), usual_quantiles=usual)


def _ended(
    job: Job, chain: Chain, passage: Passage, start: Weights, target: np.ndarray, avoid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mask the entries of `start` that have arrived, and those that have failed."""
    inside = target[start.indices] & (start.values > 0)
    vanishes = passage.source is None and holds_initially(chain, chain.model.vanishing)
    if passage.start_counts or vanishes:
        arrives, fails = inside, avoid[start.indices] & ~inside
        returns = not passage.start_counts and holds_initially(chain, passage.target)
    else:
        arrives, fails = inside.copy(), np.zeros_like(inside)
        if chain.comm.any(inside.any()):
            arrives[inside] = ~_have_way_out(chain, start.indices[inside])
        returns = chain.comm.any((inside & ~arrives).any())
    job.record.return_time = returns or None
    return arrives, fails


def _have_way_out(chain: Chain, indices: np.ndarray) -> np.ndarray:
    """A self-loop is no way out, unless it stands for a round through vanishing states."""
    leaves = operator_of(chain).backward()[indices] > 0
    if chain.comm.any(not leaves.all()) and any(c.immediate for c in chain.model.commands):
        from sojourn.statespace.compiler.native import NativeModel
        from sojourn.statespace.generator.expander import Expander

        with chain.comm.together():
            leaves = Expander(NativeModel(chain.model, chain.layout)).have_way_out(
                chain.keys[indices]
            )
    return leaves
