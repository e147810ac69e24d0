"""The long-run distribution of any finite chain. All functions are collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.precision import ROUNDING, SUMMING, UNDERFLOW
from sojourn.core.progress import Progress
from sojourn.engine.costs import STATIONARY_PRODUCTS
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.resume import kept_solution
from sojourn.engine.linear.solution import Solution
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.arcs.reachability import TRANSIENT, closed_classes, reached, reaching
from sojourn.engine.operators.classes import class_peaks, class_totals
from sojourn.engine.operators.lumping import affordable_rounds
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights


@dataclass(frozen=True, eq=False)
class LongRun:
    """A question about the long run. The arcs' values are taken as rates."""

    operator: Operator
    start: Weights
    all_reached: bool = False
    """Whether `start` is known to lead to every state."""
    holding_times: np.ndarray | None = None
    """What the time in each state is multiplied by: the mean delays of a semi-Markov chain."""
    sums: Sequence[np.ndarray] = ()
    """Weights >= 0, whose products with the solution must be right relative to their own size."""
    lump: str = "never"

    @property
    def arcs(self) -> Arcs:
        return self.operator.arcs


def long_run(
    question: LongRun, options: LinearOptions, progress: Progress, name: str = "stationary"
) -> Solution:
    """Return numbers in proportion to each state's long-run share of time.

    Just the states that the chain leaves for good, or never enters, have an error of 0. A
    checkpoint keeps the solution under `name`.
    """

    def solve(guess: np.ndarray | None) -> Solution:
        if not _is_irreducible(question):
            return _over_classes(question, options, progress)
        arcs, holding = question.arcs, question.holding_times
        if guess is None or holding is not None:
            guess = np.ones(arcs.rows)
        return _times(_stationary(question, guess, options, progress), holding)

    return kept_solution(question.arcs, options, name, solve, question.sums)


def _stationary(
    question: LongRun, guess: np.ndarray, options: LinearOptions, progress: Progress
) -> Solution:
    """Solve an irreducible chain, over blocks of equally likely states if it has any."""
    arcs, sums, alike = question.arcs, question.sums, None
    if rounds := affordable_rounds(question.lump, ArcOperator(arcs), STATIONARY_PRODUCTS):
        from sojourn.engine.operators.arcs.lumping.exact import equally_likely

        with progress.stage("lump"):
            alike = equally_likely(arcs, rounds, progress)
    if alike is not None:
        progress.note(f"the long run has {alike.blocks.count:,} blocks of equally likely states")
        arcs, guess = alike.arcs, alike.blocks.totals(guess)
        sums = [alike.blocks.totals(weights) / alike.sizes for weights in sums]
        if alike.blocks.count == 1:
            return alike.of_states(Solution(alike.sizes, 0 * alike.sizes))
    balance = Balance(ArcOperator(arcs), options, progress, sums)
    found = balance.stationary(np.broadcast_to(np.int64(0), arcs.rows), guess)
    return found if alike is None else alike.of_states(found)


def shares_of(comm: Comm, found: Solution) -> Solution:
    """Scale a solution to a sum of 1."""
    found = found.on_one_scale(comm)
    total = found.total(comm)
    values = found.values / total.value
    errors = (found.errors / total.value + total.error * values) / (1 - total.error)
    return replace(found, values=values, errors=errors, powers=0)


def _times(found: Solution, factors: np.ndarray | None) -> Solution:
    if factors is None:
        return found
    values = found.values * factors
    return replace(found, values=values, errors=found.errors * factors + SUMMING * values)


def _is_irreducible(question: LongRun) -> bool:
    arcs, comm, indices = question.arcs, question.arcs.comm, question.start.indices
    starts = indices + arcs.halo.first
    first = comm.min(int(starts.min(initial=arcs.halo.total)))
    origin = np.zeros(arcs.rows, np.bool_)
    origin[indices[starts == first]] = True
    if arcs.halo.total == 1 or comm.any(not reaching(arcs, origin).all()):
        return False
    surely_reached = question.all_reached and not comm.any((starts != first).any())
    return surely_reached or not comm.any(not reached(arcs, origin).all())


def _over_classes(question: LongRun, options: LinearOptions, progress: Progress) -> Solution:
    """Weight the stationary vector of each closed class by the chance of ending in it."""
    arcs, comm, holding = question.arcs, question.arcs.comm, question.holding_times
    classes, start = closed_classes(arcs), question.start.dense(arcs.rows)
    seen = np.ones(arcs.rows, np.bool_) if question.all_reached else reached(arcs, start > 0)
    recurrent = seen & (classes != TRANSIENT)
    highest = comm.max(int(classes.max(initial=TRANSIENT, where=recurrent)))
    if comm.any((classes[recurrent] != highest).any()):
        found = _endings(question, classes, seen & ~recurrent, recurrent, options, progress)
    else:
        classes, found = np.zeros_like(classes), Solution(1.0 * recurrent, SUMMING * recurrent)
    moving = recurrent & (arcs.outflow(loops=False) > 0)
    if not comm.any(moving.any()):
        return found
    sums, classes = [weights[moving] for weights in question.sums], classes[moving]
    balance = Balance(ArcOperator(part_of(arcs, moving)), options, progress, sums)
    within = balance.stationary(classes, np.ones(len(classes)))
    within = normalised(
        comm, classes, _times(within, holding if holding is None else holding[moving])
    )
    values, errors, powers = found.values, found.errors, np.zeros(arcs.rows, np.int64)
    errors[moving] = (
        errors[moving] * (within.values + within.errors) + values[moving] * within.errors
    )
    errors[moving] += UNDERFLOW
    values[moving] *= within.values
    powers[moving] = within.powers
    return Solution(
        values,
        errors,
        powers,
        max(within.residual, found.residual),
        within.solver if within.iterations else found.solver,
        within.iterations + found.iterations,
    )


def normalised(comm: Comm, classes: np.ndarray, found: Solution) -> Solution:
    """Scale each class to a sum of 1."""
    powers, tops = np.broadcast_to(found.powers, len(classes)), np.zeros(len(classes))
    peaks = class_peaks(comm, classes, powers)
    tops[peaks] = powers[peaks]
    powers = powers - class_totals(comm, classes, tops).astype(np.int64)
    plain = replace(found, powers=powers).on_one_scale(comm)
    totals, spread = class_sums(comm, classes, plain.values, plain.errors)
    values = found.values / totals
    return replace(
        found,
        values=values,
        errors=(found.errors + values * spread) / (totals - spread),
        powers=powers,
    )


def class_sums(
    comm: Comm, classes: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each state the sum over its class, and a bound on that sum's error."""
    totals, rounding = class_totals(comm, classes, values), SUMMING
    if comm.any(classes.any()):  # several classes are summed term by term
        rounding += ROUNDING * class_totals(comm, classes, 1.0 * (values > 0))
    return totals, class_totals(comm, classes, errors) + rounding * totals


def _endings(
    question: LongRun,
    classes: np.ndarray,
    transient: np.ndarray,
    recurrent: np.ndarray,
    options: LinearOptions,
    progress: Progress,
) -> Solution:
    """Give each recurrent state the chance that the chain ends in its class."""
    arcs, comm, labels = question.arcs, question.arcs.comm, classes[recurrent]
    start, leak = question.start.dense(arcs.rows), arcs.outflow(recurrent)[transient]
    sums = [leak]
    for weights in question.sums:
        matters = recurrent.copy()
        matters[recurrent] = class_totals(comm, labels, 1.0 * (weights[recurrent] > 0)) > 0
        sums.append(arcs.outflow(matters)[transient])
    balance = Balance(
        ArcOperator(part_of(arcs, transient), Weights.of(leak)), options, progress, sums
    )
    times = balance.solve(start[transient]).on_one_scale(comm, leak > 0)

    def entering(of_transient: np.ndarray) -> np.ndarray:
        spread = np.zeros(arcs.rows)
        spread[transient] = of_transient
        return np.ldexp(arcs.inflow(spread)[recurrent], max(int(times.powers), -2000))

    entries = start[recurrent] + entering(times.values)
    # Rounding the leaks changed their rows, and an entry is a sum over a row.
    rounding = SUMMING + 8 * ROUNDING * comm.sum(np.count_nonzero(leak))
    errors = entering(times.errors) + rounding * entries + UNDERFLOW
    chances = np.zeros((2, arcs.rows))
    chances[:, recurrent] = class_sums(comm, labels, entries, errors)
    return replace(times, values=chances[0], errors=chances[1], powers=0)


def part_of(arcs: Arcs, keep: np.ndarray) -> Arcs:
    """Return the arcs among the masked states."""
    part = arcs.copy()
    part.restrict(keep, np.zeros(len(keep), np.bool_))
    return part
