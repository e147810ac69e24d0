"""The methods that call a comparator of `solvers`, which the engine may not. All collective."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sojourn.api.subjects import as_network
from sojourn.core.errors import NotApplicable
from sojourn.distributions.budget import ErrorBudget
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.table import Tabulation
from sojourn.engine.job import Job
from sojourn.engine.planning import fallbacks
from sojourn.engine.planning.forecast import end_if_dry
from sojourn.engine.planning.planner import Subject, answered
from sojourn.engine.quantities import OverTime
from sojourn.engine.questions.measures import Measured
from sojourn.engine.questions.passage.question import (
    PassageQuestion,
    by_event_simulation,
    raw_moments,
)
from sojourn.engine.questions.transient.question import TransientQuestion
from sojourn.statespace.networks.network import Network, Timing


def by_best_method(job: Job, subject: Subject, question: PassageQuestion) -> Tabulation:
    """Answer on the chain. A network's timing may fall back on a closed form or on simulation."""
    if not (isinstance(subject, Network) and question.is_whole_timing):
        return answered(job, subject, question)
    others = (partial(way, job, subject, question) for way in (by_closed_form, by_event_simulation))
    return fallbacks.by_best_method(job, subject, question, *others)


def by_chain_in_reach(job: Job, subject: Subject, question: PassageQuestion) -> Tabulation:
    """Answer on the chain, but refuse where `by_best_method` would simulate."""
    if not (isinstance(subject, Network) and question.is_whole_timing):
        return answered(job, subject, question)
    return fallbacks.by_chain_in_reach(job, subject, question)


def by_closed_form(job: Job, subject: Subject, question: PassageQuestion) -> Tabulation:
    from sojourn.solvers.closed_forms.networks import exact_passage

    with job.progress.stage("solve"):
        found = exact_passage(*_timed_network(job, subject, question))
        end_if_dry(job, "exact")
        found.mean()  # cheap here, so the summary can show it
    return question.tabulated(job, found)


def by_bayesian_expansion(job: Job, subject: Subject, question: PassageQuestion) -> Tabulation:
    from sojourn.solvers.bayesian_expansion.passage import be_passage, check_question

    tree: dict[str, Any] = {} if question.tree is None else {"tree": question.tree}
    network, timing = _timed_network(job, subject, question)
    if job.dry_run:
        check_question(network, timing, **tree)
    end_if_dry(job, job.method)
    found = be_passage(network, timing, progress=job.progress, **tree)
    return question.tabulated(job, found)


def by_markov_bound(job: Job, subject: Subject, question: PassageQuestion) -> Tabulation:
    from sojourn.solvers.inequalities import markov_bound

    return question.tabulated(job, _from_moments(job, subject, question, markov_bound, 1))


def by_chebyshev_bound(job: Job, subject: Subject, question: PassageQuestion) -> Tabulation:
    from sojourn.solvers.inequalities import chebyshev_bound

    return question.tabulated(job, _from_moments(job, subject, question, chebyshev_bound, 2))


def by_quasi_product_form(job: Job, subject: Subject, question: TransientQuestion) -> Measured:
    from sojourn.solvers.quasi_product_form.transient import checked_dag, qpf_transient
    from sojourn.statespace.networks.conditions import parse_condition

    method = f"`method='{job.method}'`"
    network, times = as_network(subject, method), question.times
    if question.source is not None:
        raise NotApplicable(f"{method} starts from the initial jobs; use `method='uniformization'`")
    named = {
        name: parse_condition(network.names, (), str(text), "`measures`")
        for name, text in question.measures.items()
    }
    if job.dry_run:
        checked_dag(network, question.dag, question.dimension)
    end_if_dry(job, job.method)
    found = qpf_transient(
        network, times, dag=question.dag, dimension=question.dimension, progress=job.progress
    )
    curves = {name: found.moments(expr) for name, expr in named.items()}
    curves = curves or {name: (found.means[name], found.variances[name]) for name in network.names}
    means, variances = map(np.array, zip(*curves.values(), strict=True))
    over_time = OverTime(job.method, means, variances, ErrorBudget(), None, found.details)
    return Measured([*curves], times, over_time, marginals=dict(found.marginals))


def _from_moments(
    job: Job,
    subject: Subject,
    question: PassageQuestion,
    bound: Callable[..., Distribution],
    needed: int,
) -> Distribution:
    """Bound a CDF by its moments: from a formula if there is one, and else from the chain."""
    from sojourn.solvers.inequalities import network_moments

    count = max(needed, question.wanted.moments)
    if question.is_whole_timing:
        with suppress(NotApplicable), job.progress.stage("moments"):
            moments = network_moments(*_timed_network(job, subject, question), count)
            end_if_dry(job, job.method)
            return bound(*moments)
    atom, later = raw_moments(job, subject, question, count)
    return atom.added_to(bound(later))


def _timed_network(job: Job, subject: Subject, question: PassageQuestion) -> tuple[Network, Timing]:
    method = f"`method='{job.method}'`"
    network = as_network(subject, method)
    if question.timing is None or not question.is_whole_timing:
        raise NotApplicable(
            f"{method} answers only timings, such as `cycle` and `response`; "
            "for sets of states use `method='auto'`"
        )
    return network, question.timing
