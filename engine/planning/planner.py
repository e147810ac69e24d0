"""The planner: from a model or a network and a question to its answer. All collective.

A model is asked as it is. A network first has to become one, and how finely its queues must be cut
and its service times fitted shows only in the answer. So each answer is judged, and one that falls
short leads to the next `Plan`. `chains` then picks the chain of each model, and `stepping` the
method.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Protocol

from sojourn.core.errors import ConvergenceError, InputError, LimitError
from sojourn.distributions.laws.fitting import Focus
from sojourn.engine.job import FINEST_TOLERANCE, Job, Record
from sojourn.engine.planning.fit_errors import Coarser, FitError, reach_of
from sojourn.engine.planning.forecast import Foreseen
from sojourn.engine.planning.shortfalls import CutTooCoarse, Figure, cut_shortfall
from sojourn.statespace.model import Model
from sojourn.statespace.networks import fitting
from sojourn.statespace.networks.chain.steps import NoChain
from sojourn.statespace.networks.conditions import stations_read
from sojourn.statespace.networks.network import Network, Timing

if TYPE_CHECKING:
    from sojourn.engine.reduction.clocked_cuts import MeasuredCuts
    from sojourn.engine.reduction.cuts import CutModel

Subject = Model | Network

_USUAL_FIT = 4
"""The order of fit for a question that cannot tell what a fit costs."""
_FIT_TOLERANCE = 1e-7
"""A fit costs far more than this, so its chain is solved no closer."""
_FITTED_STATES = 1_500_000
"""Without `max_states`, no fit beyond the first three gets a larger chain."""
_POLISHED_STATES = 300_000
"""The same, once only small figures miss their goals, and each has a right digit."""
_MOST_CUTS = 8
_CLOCK_METHODS = ("auto", "euler", "laguerre")
"""The others follow a CTMC over time, and so need phases."""


class Plan(NamedTuple):
    """How a network becomes a model."""

    fit: int | None = None
    """The order of the phase-type fits of general service times."""
    focus: Focus = Focus()
    """The part of those laws that is fitted."""
    cut: int | None = None
    """The power of ten that the cut of unbounded queues may neglect; by default the tolerance."""
    most_states: int | None = None
    """Above so many states the chain is refused at once, as there is another way."""
    clocked: MeasuredCuts | None = None
    """If general service times keep their true laws, the cuts that have been tried with them."""


FIRST_PLAN = Plan()


class Scope(NamedTuple):
    """What a network's model must be able to express for one question."""

    texts: Sequence[tuple[object, str]] = ()
    """The question's expressions, each with the option that gave it."""
    timing: Timing | None = None
    horizon: float | None = None
    """The last time that is asked about, if there is one."""
    is_simulated: bool = False
    """Whether it is only simulated from its own start, and so may have any number of states."""
    is_uncut: bool = False
    """Whether its queues are to stay unbounded."""
    times: Sequence[float] = ()
    """The times that are asked about."""
    moments: int = 0
    """How many moments of a time are asked for."""
    is_long_run: bool = False
    """Whether it asks only how the queue lengths are distributed in the long run."""
    reads_all: bool = False
    """Whether it reads every queue, whatever its `texts` name."""


class Question[Answer](Protocol):
    """What the planner needs to know of a question."""

    @property
    def scope(self) -> Scope:
        """What the question reads of a network."""

    def answer(self, job: Job, model: Model, plan: Plan) -> Answer:
        """Answer the question about the model that a plan has given."""

    def figures(
        self, answer: Answer, network: Network, queue_bounds: Mapping[str, int]
    ) -> Iterable[Figure]:
        """Yield the numbers of an answer that should keep their digits."""

    def with_fit_error(
        self, fine: Answer, coarser: Sequence[Coarser[Answer]]
    ) -> tuple[Answer, FitError]:
        """Estimate what a fit costs each figure, and add that to the answer's errors."""


class _Attempt[Answer](NamedTuple):
    """One plan, and what it gave."""

    plan: Plan
    answer: Answer
    record: Record
    queue_bounds: Mapping[str, int]


def answered[Answer](
    job: Job,
    subject: Subject,
    question: Question[Answer],
    plan: Plan = FIRST_PLAN,
    worst_fit: float = math.inf,
) -> Answer:
    """Answer on a chain. A fit whose coarseness stays above `worst_fit` is refused."""
    if isinstance(subject, Model):
        return question.answer(*model_of(job, subject), plan)
    if question.scope.is_long_run:
        job, subject = _by_means(job, subject, question.scope)
    if fitting.unfitted_laws(subject):
        with job.progress.tentatively():
            clocked = _with_clock(job, subject, question, plan)
            kept = clocked or _with_fine_fit(job, subject, question, plan, worst_fit)
    else:
        kept = _with_fine_cut(job, subject, question, plan)
    job.record.adopt(kept.record)
    return kept.answer


def model_of(job: Job, subject: Subject, scope: Scope | None = None) -> tuple[Job, Model]:
    """Return a subject's model by the first plan, and the job for work on it."""
    if isinstance(subject, Network):
        cut = _lowered(job, subject, scope or Scope(), FIRST_PLAN)
        return job.within(cut.checkpoint_subfolder), cut.model
    for warning in subject.warnings:
        job.progress.warn(warning)
    return job, subject


def _by_means(job: Job, network: Network, scope: Scope) -> tuple[Job, Network]:
    """Drop the laws of which a long-run question feels only the mean. Return the job for that."""
    from sojourn.statespace.networks import insensitivity

    texts = [] if scope.reads_all else scope.texts
    simpler = insensitivity.with_means_alone(network, stations_read(network, texts))
    if simpler is network:
        return job, network
    for name in insensitivity.classes_in_step(network):
        job.progress.warn(
            f"class '{name}' has only fixed or measured times, which may keep its jobs in step; "
            "this is the equilibrium that the least jitter would lead to"
        )
    return job.within("means"), simpler


def _lowered(job: Job, network: Network, scope: Scope, plan: Plan) -> CutModel:
    """Make a network's model as a plan says, and note what that neglects."""
    from sojourn.engine.reduction.cuts import cut_model
    from sojourn.statespace.networks.chain.question import NetworkQuestion

    record = job.record
    if fitting.unfitted_laws(network) and plan.clocked is None:
        with job.progress.stage("fit"):  # unlike nodes might round to different fits
            order = _USUAL_FIT if plan.fit is None else plan.fit
            fits = job.comm.broadcast(fitting.fits_for(network, order, plan.focus))
        record.fit, network = fitting.described(network, fits), fitting.with_fits(network, fits)
        if plan.fit is None:
            fitted = f"service times were fitted by phases ({record.fit})"
            job.progress.warn(f"{fitted}, and no error figure includes what that costs")
    texts = [(text, option) for text, option in scope.texts if isinstance(text, str)]
    neglect = max(job.tolerance, FINEST_TOLERANCE) if plan.cut is None else 10.0**plan.cut
    try:
        question = NetworkQuestion(network, scope.timing, texts)
        neglect = 0.0 if scope.is_uncut else neglect
        limits = scope.horizon, plan.most_states, scope.is_simulated
        cut = cut_model(job, question, neglect, *limits, plan.clocked)
    except NoChain as error:
        if plan.most_states is not None:
            raise
        advice = "use `method='simulation'`" if scope.timing else "a timing of it can be simulated"
        cause = f"{network.source.name} has no chain that can be solved: {error}"
        raise LimitError(cause, advice) from None
    for warning in cut.model.warnings if plan.cut is None else ():
        job.progress.warn(warning)
    record.neglected_mass = cut.model.neglected_mass or None
    record.neglected_is_estimate = cut.model.neglected_is_estimate or None
    record.refused_share = cut.refused_share
    return cut


def _attempted[Answer](
    job: Job, network: Network, question: Question[Answer], plan: Plan, most_neglected: float = 1.0
) -> _Attempt[Answer]:
    """Carry out a plan, with a record and a part of the checkpoint of its own."""
    job = job.on_trial()
    if plan.fit is not None:
        job = replace(job, tolerance=max(job.tolerance, _FIT_TOLERANCE))
        job = job.within(f"tail-{plan.focus.rarest:.0e}")
    if plan.cut is not None:
        job = job.within(f"cut-1e{plan.cut}")
    if plan.fit is not None:
        job = job.within(f"fit-{plan.fit}")
    cut = _lowered(job, network, question.scope, plan)
    if cut.model.neglected_mass > most_neglected:
        raise LimitError("no finer cut is affordable")
    answer = question.answer(job.within(cut.checkpoint_subfolder), cut.model, plan)
    return _Attempt(plan, answer, job.record, cut.queue_bounds)


def _with_fine_cut[Answer](
    job: Job, network: Network, question: Question[Answer], plan: Plan
) -> _Attempt[Answer]:
    """Cut the queues further out until the answer has its digits, or else warn."""
    tolerance = job.tolerance if plan.fit is None else max(job.tolerance, _FIT_TOLERANCE)
    kept = _attempted(job, network, question, plan)
    for cuts in range(1, _MOST_CUTS + 1):
        if not kept.record.neglected_mass:
            break
        figures = question.figures(kept.answer, network, kept.queue_bounds)
        short: CutTooCoarse | None = job.comm.broadcast(
            cut_shortfall(figures, network, kept.queue_bounds, kept.record, tolerance, cuts > 1)
        )
        if short is None:
            break
        finer = None
        # The question has been answered, so an InputError is a measure that overflows further out.
        with suppress(LimitError, ConvergenceError, InputError):
            if cuts < _MOST_CUTS:
                plan = plan._replace(cut=short.cut)
                finer = _attempted(job, network, question, plan, short.neglected / 10)
        if finer is None:
            job.progress.warn(short.warning)
            break
        kept = finer
    return kept


def _with_clock[Answer](
    job: Job, network: Network, question: Question[Answer], plan: Plan
) -> _Attempt[Answer] | None:
    """Answer with the true laws of one general server, if they can. Otherwise return None."""
    if job.method not in _CLOCK_METHODS or not fitting.needs_one_clock(network):
        return None
    warned = len(job.progress.warnings)
    try:
        return _with_fine_cut(job.within("clock"), network, question, plan._replace(clocked={}))
    except (LimitError, ConvergenceError) as error:
        del job.progress.warnings[warned:]
        job.progress.note(f"the service times must be fitted: {error.cause}")
        return None


def _with_fine_fit[Answer](
    job: Job, network: Network, question: Question[Answer], plan: Plan, worst: float
) -> _Attempt[Answer]:
    """Answer with the first fit that meets the goal, or else with the last affordable one."""
    limit, warned, scope = job.max_states, job.progress.warnings, question.scope
    plan = plan._replace(most_states=plan.most_states and (limit or _FITTED_STATES))
    if job.dry_run:
        _foresee_fit(job, network, question, plan)
    figures: list[Figure] = []
    attempts: list[_Attempt[Answer]] = []
    before, own = len(warned), []
    for order in range(fitting.FINEST_ORDER + 1):
        focus, cut = job.comm.broadcast(reach_of(order, figures, scope.times, scope.moments))
        plan = plan._replace(fit=order, focus=focus, cut=cut)
        try:
            kept = _with_fine_cut(job, network, question, plan)
            own = warned[before:]
        except LimitError, ConvergenceError:
            if order < 3:  # fewer fits say too little of their cost
                raise
            break
        finally:
            del warned[before:]
        figures = [*question.figures(kept.answer, network, kept.queue_bounds)]
        coarser, attempts = attempts[-2:], [*attempts[-2:], kept]
        if len(coarser) < 2:
            continue
        answer, error = _judged(job, network, question, kept, coarser)
        if error.is_settled and order >= fitting.FIRST_TRUSTED_ORDER:
            break
        most = limit or (_POLISHED_STATES if error.is_usable else _FITTED_STATES)
        if (kept.record.states or 0) ** 2 > most * (coarser[-1].record.states or math.inf):
            break  # the next chain is likely to grow by as large a factor
        job, plan = replace(job, max_states=most), plan._replace(most_states=most)
    if error.coarseness > worst:
        cause = "the finest fit of its service times that is affordable costs an estimated"
        raise LimitError(f"{cause} {error.text}")
    kept.record.fit_error = error.headline
    fitted = f"service times were fitted by phases ({kept.record.fit})"
    if (kept.plan.fit or 0) < fitting.FIRST_TRUSTED_ORDER:
        own.append("so few phases were affordable that the fit's estimated cost may be too small")
    for warning in (*own, f"{fitted}, which costs an estimated {error.text}", *error.warnings):
        job.progress.warn(warning)
    return kept._replace(answer=answer)


def _foresee_fit(job: Job, network: Network, question: Question, plan: Plan) -> NoReturn:
    """End a dry run with the coarsest fit that can settle an answer, or the finest affordable."""
    scope, ends = question.scope, []
    for order in (2, fitting.FIRST_TRUSTED_ORDER):  # no answer is given before the third fit
        focus, cut = job.comm.broadcast(reach_of(order, [], scope.times, scope.moments))
        try:
            _attempted(job, network, question, plan._replace(fit=order, focus=focus, cut=cut))
        except Foreseen as end:
            ends.append(end)
        except LimitError:
            if not ends:
                raise
        most = job.max_states or _FITTED_STATES
        job, plan = replace(job, max_states=most), plan._replace(most_states=most)
    raise ends[-1]


def _judged[Answer](
    job: Job,
    network: Network,
    question: Question[Answer],
    fine: _Attempt[Answer],
    coarser: Sequence[_Attempt[Answer]],
) -> tuple[Answer, FitError]:
    """Return an answer with the cost of its fit, as the `coarser` attempts show it."""

    def fits_of(attempt: _Attempt[Answer]) -> dict:
        return fitting.fits_for(network, attempt.plan.fit or 0, attempt.plan.focus)

    cautions = job.comm.broadcast([fitting.caution(fits_of(c), fits_of(fine)) for c in coarser])
    earlier = [Coarser(c.answer, caution) for c, caution in zip(coarser, cautions, strict=True)]
    answer, error = question.with_fit_error(fine.answer, earlier)
    return answer, job.comm.broadcast(error)
