"""Random questions about queues that have formulas, for the true law and for any fit of it.

The planner's loop over fits is run as it is, but a formula stands in for each chain.
"""

import math
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import linalg, special, stats

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.core.errors import LimitError
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.distributions.laws.fitting import Fit, fit
from sojourn.engine.job import Job, Record
from sojourn.engine.planning import planner
from sojourn.engine.planning.fit_errors import neighbours
from sojourn.engine.quantities import OverTime
from sojourn.engine.questions.measures import Measured
from sojourn.engine.questions.steady import SteadyQuestion
from sojourn.engine.questions.transient.question import TransientQuestion

SMOOTH = [
    {"type": name, "mean": 1, "cv": cv}
    for name, cvs in (("lognormal", (0.4, 1, 2.5)), ("weibull", (0.5, 1.8)), ("gamma", (0.6, 1.5)))
    for cv in cvs
]
ROUGH = [
    {"type": "uniform", "low": 0, "high": 2},
    {"type": "uniform", "low": 0.6, "high": 1.4},
    {"type": "samples", "values": [0.2, 0.3, 0.5, 0.6, 0.9, 3.5]},
]
NARROW = [{"type": "deterministic", "mean": 1}, {"type": "lognormal", "mean": 1, "cv": 0.12}]


def integral_rule(law, last=1e7):
    """Return times, and weights that integrate a function times the survival function."""
    corners = [*(law.atoms[0] if law.atoms else ()), law.least, getattr(law, "high", 0)]
    edges = np.unique(np.minimum([0, *np.geomspace(1e-12, 1e7, 500), *corners], last))
    nodes, weights = special.roots_legendre(8)
    halves = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    return times, (halves * weights).ravel() * law.sf(times)


def arrivals_in_a_service(law, rate, count):
    """Return P(A > k) and E[max(A - k, 0)] for k below `count`."""
    if not isinstance(law, Fit):
        times, weights = integral_rule(law)
        counts = np.arange(count)[:, None]
        terms = stats.poisson.pmf(counts, rate * times)
        beyond = special.gammainc(count, rate * times) + terms[::-1].cumsum(axis=0)[::-1]
        return rate * terms @ weights, rate * beyond @ weights
    stays = np.array(law.stays)
    bands = np.array([np.append(0, -1 / stays[:-1]), rate + 1 / stays])
    ends, rows = np.column_stack([np.ones(len(stays)), rate * stays[::-1].cumsum()[::-1]]), []
    for _ in range(count + 1):
        rows.append(law.entries @ ends)
        ends = linalg.solve_banded((0, 1), bands, rate * ends)
    return np.array(rows)[1:, 0], np.array(rows)[:-1, 1]


def loss_probability(law, _time, rate, capacity):
    """Return that of an M/G/1/K queue, from the chain at departures, with no subtraction."""
    more, excess = arrivals_in_a_service(law, rate, capacity)
    left = np.ones(1)
    for jobs in range(capacity - 1):
        left = np.append(left, (more[jobs] + left[1:] @ more[jobs:0:-1]) / (1 - more[0]))
    lost = left @ excess[capacity - np.maximum(np.arange(capacity), 1)] / left.sum()
    return lost / (1 + lost)


def crowded_by(law, time, rate, jobs):
    """Return P(N >= jobs) at a time, for infinite servers that start with one job."""
    if isinstance(law, Fit) and len(set(law.stays)) == 1:  # maybe thousands: a mixture of Erlangs
        left, pace = np.arange(law.phase_count, 0, -1), time / law.stays[0]
        stays = special.gammaincc(left, pace) @ law.entries
        served = time * stays + law.stays[0] * left * special.gammainc(left + 1, pace) @ law.entries
    elif isinstance(law, Fit):
        generator = np.pad(law.phases.generator(), (0, 1))
        generator[:-1, -1] = 1
        *phases, served = np.append(law.entries, 0) @ linalg.expm(time * generator)
        stays = sum(phases)
    else:
        served, stays = integral_rule(law, time)[1].sum(), law.sf(np.array([time]))[0]
    others = stats.poisson(rate * served)
    return others.sf(jobs - 1) + stays * others.pmf(jobs - 1)


class Trial(NamedTuple):
    what: str
    truth: float
    value: float
    error: float
    warnings: list[str]


def random_trial(seed, laws):
    """Ask a random question whose answer is above 1e-13. Only some fits may be affordable."""
    rng = np.random.default_rng(seed)
    while True:
        service, time = laws[rng.integers(len(laws))], math.inf
        network = sojourn.network({"q": {"arrivals": 0.1, "service": service}})
        law = network.stations[0].by_class["jobs"].service
        if service in NARROW or rng.random() < 0.6:
            formula, given = loss_probability, (rng.uniform(0.05, 1.1), int(2 ** rng.uniform(1, 7)))
            question = SteadyQuestion(measures={"p": "q>0"})
        else:
            time = float(rng.choice([0.5, 2, 8, 40]))
            formula, given = crowded_by, (10 ** rng.uniform(-12, 1), int(2 ** rng.uniform(0, 5)))
            unused = dict.fromkeys(("source", "weights", "sampling", "dag", "dimension"))
            question = TransientQuestion(measures={"p": "q>0"}, times=np.array([time]), **unused)
        if 1e-13 < (truth := formula(law, time, *given)) < 0.9:
            break
    finest = rng.integers(2, 15)

    def by_formula(job, network, question, plan):
        if plan.fit > finest:
            raise LimitError("too many states")
        fitted, times = fit(law, plan.fit, plan.focus), np.unique(neighbours([time]))
        means = np.array([[formula(fitted, t, *given) for t in times]])
        errors = ErrorBudget.of(Source.METHOD, 1e-10 * means)
        found = OverTime("formula", means, means * (1 - means), errors, None, {})
        return planner._Attempt(plan, Measured(["p"], times, found), Record(), {"q": 1})

    job = Job(Comm())
    with mock.patch.object(planner, "_with_fine_cut", by_formula):
        found = planner._with_fine_fit(
            job, network, question, planner.Plan(), math.inf
        ).answer.found
    what = f"seed {seed}: {service}, {formula.__name__}{given}, t = {time}, order <= {finest}"
    return Trial(what, truth, found.means.item(), found.errors.total.item(), job.progress.warnings)
