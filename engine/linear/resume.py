"""Linear solves in a checkpoint. What was saved without its bound is only a starting guess."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.engine.linear.solution import Bounded, Solution
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import LinearOptions

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Snapshot

_UNFINISHED = "iteration-*"
_BEGUN_FROM = {"stationary": ("uniformization.h5", "s-points.bin")}
"""The curves that the first release began from source weights which it had not proven."""


def iteration_snapshot(operator: Operator, options: LinearOptions, name: str) -> Snapshot | None:
    """Return the place in the checkpoint for an unfinished solve, if there is one. Collective.

    Ranks with a copy each of a small chain need not iterate in step, so they save nothing.
    """
    if options.checkpoint is None or operator.comm.size < options.checkpoint.comm.size:
        return None
    return operator.snapshot(options.checkpoint, _UNFINISHED.replace("*", name))


def kept_solution(
    operator: Operator,
    options: LinearOptions,
    name: str,
    solve: Callable[[np.ndarray | None], Solution],
    sums: Sequence[np.ndarray],
) -> Solution:
    """Solve, unless the checkpoint has the solution of this name. Collective.

    Of the solution, its products with the `sums` matter.
    """
    snapshot = operator.snapshot(options.checkpoint, name)
    if snapshot is None:
        return solve(None)
    checkpoint, comm = snapshot.checkpoint, operator.comm
    errors, powers = (snapshot.beside(f"{name}-{part}") for part in ("errors", "powers"))
    saved = snapshot.restore()
    if saved and "proof" in (facts := saved.facts):
        parts = [part.restore() for part in (errors, powers)]
        vectors = [part.vector for part in parts if part and part.facts["proof"] == facts["proof"]]
        if len(vectors) == 2:
            checkpoint.resumed(f"the finished {name} distribution")
            known = facts["residual"], facts["solver"], facts["iterations"]
            return Solution(saved.vector, vectors[0], vectors[1].astype(np.int64), *known)
    guess = saved.vector if saved and "proof" not in saved.facts else None
    if guess is not None:
        checkpoint.resumed(f"the finished {name} distribution, as a guess that has to be proven")
    found = solve(guess)
    if curves := checkpoint.among(_BEGUN_FROM.get(name, ())):
        both = None if guess is None else _covering(comm, found, guess, sums, options.tolerance)
        if both is None:  # before the proof is saved, which would vouch for them
            checkpoint.discard(curves, "its source weights were not proven to the tolerance")
        found = both or found
    # The three pieces are of use only together, so each says which solution it belongs to.
    mark = {"proof": comm.sum(float(found.errors.sum()))}
    errors.save(found.errors, mark)
    powers.save(np.broadcast_to(1.0 * found.powers, operator.rows), mark)
    facts = {"residual": found.residual, "solver": found.solver, "iterations": found.iterations}
    snapshot.save(found.values, facts | mark, supersedes=_UNFINISHED)
    return found


def _covering(
    comm: Comm, found: Solution, guess: np.ndarray, sums: Sequence[np.ndarray], tolerance: float
) -> Solution | None:
    """Widen the bounds so that they hold for the guess too, unless that misses the tolerance."""
    matters = np.any([weights > 0 for weights in sums], axis=0)
    scaled, guess = found.on_one_scale(comm, matters), guess * matters
    with np.errstate(all="ignore"):
        gaps = np.abs(guess * comm.sum(scaled.values.sum()) / comm.sum(guess.sum()) - scaled.values)
        errors = found.errors + np.ldexp(gaps, scaled.powers - found.powers)
    if comm.any(not np.isfinite(errors).all() or errors[found.errors == 0].any()):
        return None
    both = replace(found, errors=errors)
    for weights in sums:
        if both.total(comm, weights).error > max(tolerance, 2 * found.total(comm, weights).error):
            return None
    return both


def kept_numbers(
    options: LinearOptions, name: str, find: Callable[[], list[Bounded]]
) -> list[Bounded]:
    """Find numbers that are the same on all ranks, unless the checkpoint has them. Collective."""
    checkpoint = options.checkpoint
    if checkpoint is None or not checkpoint.is_open:
        return find()
    if saved := checkpoint.restore(name, lambda file: file.facts.get("bounded")):
        return [Bounded(*parts) for parts in saved]
    numbers = find()
    checkpoint.save(name, {"bounded": numbers}, {}, supersedes=_UNFINISHED)
    return numbers
