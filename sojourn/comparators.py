"""The single-node methods that need more than a network and a method's name.

Those that give a time return the same kind of result as `sojourn.passage`.
"""

import functools
from collections.abc import Callable
from typing import Any

from sojourn.api.arguments import timing_of
from sojourn.core.errors import InputError
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.table import tabulated
from sojourn.results.passage import PassageResult
from sojourn.solvers import inequalities
from sojourn.solvers.bayesian_expansion.passage import be_passage
from sojourn.solvers.closed_forms import gqueue, mg1, networks, sharing
from sojourn.solvers.closed_forms.service import Transform
from sojourn.solvers.mean_values.decomposition import decomposition_bounds
from sojourn.solvers.quasi_product_form.transient import qpf_transient as quasi_product_form
from sojourn.statespace.networks.network import Network

__all__ = [
    "Transform",
    "bayesian_expansion",
    "chebyshev_bound",
    "decomposition_bounds",
    "gqueue_response_time",
    "markov_bound",
    "mg1_busy_period",
    "mg1_queueing_time",
    "mg1_response_time",
    "mm1_ps_response_time",
    "path_time",
    "quasi_product_form",
]


def _as_result[**P](solve: Callable[P, Distribution]) -> Callable[P, PassageResult]:
    @functools.wraps(solve, assigned=("__name__", "__qualname__", "__doc__"))
    def public(*args: P.args, **keywords: P.kwargs) -> PassageResult:
        distribution = solve(*args, **keywords)
        result = PassageResult(tabulated(distribution))
        result.warnings = list(distribution.warnings)
        return result

    return public


@_as_result
def bayesian_expansion(
    network: Network,
    *,
    cycle: str | None = None,
    response: str | None = None,
    interdeparture: str | None = None,
    **options: Any,
) -> Distribution:
    """Approximate a time of a closed product-form `network` by Bayesian expansion.

    Name one station: as `cycle` for the time from a job's arrival there to its next, as `response`
    for one visit, or as `interdeparture` for the gap between departures. The `options` are:

    - `tree`: "chow-liu" (the default), "entropy", "child-entropy", edges such as "a>b,a>c", or a
      table from child to parent.
    - `stars_only`: if False, a response or inter-departure time may use any tree that gives the
      rates it needs.
    - `balance`: if False, the processes are not made to agree on throughputs and the population.
    - `step`: hold the subgenerators for this long, in place of automatic steps.
    - `euler`: follow each `step` by Euler's rule, in place of uniformization.
    - `average`: take the mean over all processes, in place of the timed station's.
    - `step_tolerance`: the error allowed in one automatic step; 1e-4 by default.
    - `max_work`: the limit on states times multiplications; 1e10 by default.
    - `progress`: is told how far the run has come.
    """
    timing = timing_of(cycle, response, interdeparture)
    if timing is None:
        raise InputError("name a station as cycle, response or interdeparture")
    return be_passage(network, timing, **options)


chebyshev_bound = _as_result(inequalities.chebyshev_bound)
gqueue_response_time = _as_result(gqueue.gqueue_response_time)
markov_bound = _as_result(inequalities.markov_bound)
mg1_busy_period = _as_result(mg1.mg1_busy_period)
mg1_queueing_time = _as_result(mg1.mg1_queueing_time)
mg1_response_time = _as_result(mg1.mg1_response_time)
mm1_ps_response_time = _as_result(sharing.mm1_ps_response_time)
path_time = _as_result(networks.path_time)
