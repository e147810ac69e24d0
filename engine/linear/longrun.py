"""The long-run distribution of any finite chain. All functions are collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.precision import ROUNDING, SUMMING, UNDERFLOW
from sojourn.core.progress import Progress
from sojourn.engine.costs import STATIONARY_PRODUCTS
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.resume import kept_solution
from sojourn.engine.linear.solution import Solution
from sojourn.engine.operators.classes import class_peaks, class_totals
from sojourn.engine.operators.lumping.choice import affordable_rounds
from sojourn.engine.operators.operator import TRANSIENT, Operator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.chain import Weights


@dataclass(frozen=True, eq=False)
class LongRun:
    """A question about the long run. A semi-Markov chain's probabilities count as rates."""

    operator: Operator
    start: Weights
    all_reached: bool = False
    """Whether `start` is known to lead to every state."""
    holding_times: np.ndarray | None = None
    """What the time in each state is multiplied by: the mean delays of a semi-Markov chain."""
    sums: Sequence[np.ndarray] = ()
    """Weights >= 0, whose products with the solution must be right relative to their own size."""
    lump: str = "never"
    admit: Callable[[int], None] = lambda _: None
    """As in a `Job`."""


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
        holding = question.holding_times
        guess = guess if holding is None else None
        return _times(_stationary(question, guess, options, progress), holding)

    return kept_solution(question.operator, options, name, solve, question.sums)


def _stationary(
    question: LongRun, guess: np.ndarray | None, options: LinearOptions, progress: Progress
) -> Solution:
    """Solve an irreducible chain, over lumps of equally likely states if it has any."""
    operator, sums, alike = question.operator, question.sums, None
    if rounds := affordable_rounds(question.lump, operator, STATIONARY_PRODUCTS):
        with progress.stage("lump"):
            alike = operator.equally_likely(rounds, progress)

    def solved(chain: Operator, sums: Sequence[np.ndarray], guess: np.ndarray) -> Solution:
        question.admit(chain.states)
        one_class = np.broadcast_to(np.int64(0), chain.rows)
        return Balance(chain, options, progress, sums).stationary(one_class, guess)

    if alike is None:
        return solved(operator, sums, np.ones(operator.rows) if guess is None else guess)
    lumps, quotient, error = alike
    progress.detail(f"the long run has {lumps.count:,} lumps of equally likely states")
    sizes = lumps.totals()
    found = Solution(sizes, 0 * sizes)
    if lumps.count > 1:
        guess = sizes.copy() if guess is None else lumps.totals(guess)
        found = solved(quotient, [lumps.totals(f) / sizes for f in sums], guess)
    errors = (found.errors + error * found.values) * (1 + error) / sizes
    values, errors = lumps.spread(found.values / sizes), lumps.spread(errors + UNDERFLOW)
    powers = lumps.spread(found.powers) if isinstance(found.powers, np.ndarray) else found.powers
    return replace(found, values=values, errors=errors, powers=powers)


def shares_of(comm: Comm, found: Solution) -> Solution:
    """Scale a solution to a sum of 1."""
    found = found.on_one_scale(comm)
    total = found.total(comm)
    values = found.values / total.value
    errors = (found.errors / total.value + total.error * values) / (1 - total.error)
    return replace(found, values=values, errors=errors, powers=0)


def _times(found: Solution, factors: np.ndarray | None) -> Solution:
    """Multiply a solution by a factor for each state, if there are any."""
    if factors is None:
        return found
    values = found.values * factors
    return replace(found, values=values, errors=found.errors * factors + SUMMING * values)


def _is_irreducible(question: LongRun) -> bool:
    chain, comm, indices = question.operator, question.operator.comm, question.start.indices
    starts = indices + chain.halo.first
    first = comm.min(int(starts.min(initial=chain.states)))
    origin = np.zeros(chain.rows, np.bool_)
    origin[indices[starts == first]] = True
    if chain.states == 1 or comm.any(not chain.reaching(origin).all()):
        return False
    surely_reached = question.all_reached and not comm.any((starts != first).any())
    return surely_reached or not comm.any(not chain.reached(origin).all())


def _over_classes(question: LongRun, options: LinearOptions, progress: Progress) -> Solution:
    """Weight the stationary vector of each closed class by the chance of ending in it."""
    chain, comm, holding = question.operator, question.operator.comm, question.holding_times
    classes, start = chain.closed_classes(), question.start.dense(chain.rows)
    seen = np.ones(chain.rows, np.bool_) if question.all_reached else chain.reached(start > 0)
    recurrent = seen & (classes != TRANSIENT)
    highest = comm.max(int(classes.max(initial=TRANSIENT, where=recurrent)))
    if comm.any((classes[recurrent] != highest).any()):
        found = _endings(question, classes, seen, options, progress)
    else:
        classes, found = np.zeros_like(classes), Solution(1.0 * recurrent, SUMMING * recurrent)
    moving = recurrent & (chain.backward() > 0)
    if not comm.any(moving.any()):
        return found
    sums, classes = [weights[moving] for weights in question.sums], classes[moving]
    balance = Balance(chain.part(moving), options, progress, sums)
    within = balance.stationary(classes, np.ones(len(classes)))
    within = _times(within, None if holding is None else holding[moving])
    within = normalised(comm, classes, within)
    values, errors, powers = found.values, found.errors, np.zeros(chain.rows, np.int64)
    errors[moving] *= within.values + within.errors
    errors[moving] += values[moving] * within.errors + UNDERFLOW
    values[moving] *= within.values
    powers[moving] = within.powers
    residual = max(within.residual, found.residual)
    solver = within.solver if within.iterations else found.solver
    return Solution(values, errors, powers, residual, solver, within.iterations + found.iterations)


def normalised(comm: Comm, classes: np.ndarray, found: Solution) -> Solution:
    """Scale each class to a sum of 1."""
    powers, tops = np.broadcast_to(found.powers, len(classes)), np.zeros(len(classes))
    peaks = class_peaks(comm, classes, powers)
    tops[peaks] = powers[peaks]
    powers = powers - class_totals(comm, classes, tops).astype(np.int64)
    scaled = replace(found, powers=powers).on_one_scale(comm)
    totals, spread = class_sums(comm, classes, scaled.values, scaled.errors)
    values = found.values / totals
    errors = (found.errors + values * spread) / (totals - spread)
    return replace(found, values=values, errors=errors, powers=powers)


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
    seen: np.ndarray,
    options: LinearOptions,
    progress: Progress,
) -> Solution:
    """Give each recurrent state that is `seen` the chance that the chain ends in its class."""
    transient, recurrent = seen & (classes == TRANSIENT), seen & (classes != TRANSIENT)
    chain, comm, labels = question.operator, question.operator.comm, classes[recurrent]
    start, leak = question.start.dense(chain.rows), chain.backward(recurrent)[transient]
    sums = [leak]
    for weights in question.sums:
        matters = recurrent.copy()
        matters[recurrent] = class_totals(comm, labels, 1.0 * (weights[recurrent] > 0)) > 0
        sums.append(chain.backward(matters)[transient])
    balance = Balance(chain.part(transient).with_leak(Weights.of(leak)), options, progress, sums)
    times = balance.solve(start[transient]).on_one_scale(comm, leak > 0)

    def entering(of_transient: np.ndarray) -> np.ndarray:
        spread = np.zeros(chain.rows)
        spread[transient] = of_transient
        return np.ldexp(chain.forward(spread)[recurrent], max(int(times.powers), -2000))

    entries = start[recurrent] + entering(times.values)
    # Rounding the leaks changed their rows, and an entry is a sum over a row.
    rounding = SUMMING + 8 * ROUNDING * comm.sum(np.count_nonzero(leak))
    errors = entering(times.errors) + rounding * entries + UNDERFLOW
    chances = np.zeros((2, chain.rows))
    chances[:, recurrent] = class_sums(comm, labels, entries, errors)
    return replace(times, values=chances[0], errors=chances[1], powers=0)
