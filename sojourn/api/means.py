"""Mean values of a queueing network."""

from typing import Any

from sojourn.api.calls import checked_call
from sojourn.api.subjects import Constants, Subject, as_network
from sojourn.api.sweepable import sweepable
from sojourn.api.variation import Vary
from sojourn.core.progress import Progress
from sojourn.results.means import MeansResult
from sojourn.solvers.mean_values.solve import solve_means


@sweepable()
def means(
    network: Subject,
    method: str = "auto",
    *,
    branching: int | str = "auto",
    admission_limit: int | None = None,
    delay: str | None = None,
    tolerance: float = 1e-3,
    max_seconds: float = 600.0,
    vary: Vary | None = None,
    constants: Constants | None = None,
    comm: Any = None,
    progress: Progress | None = None,
) -> MeansResult:
    """Find throughputs, queue lengths, utilizations and residence times at equilibrium.

    Args:
        network: A path, or what `load` or `network` gave.
        method: "auto", "mom", "mva", "convolution" or "decomposition".
        branching: The Method of Moments' B: 0, 1 or "all".
        admission_limit: For decomposition: the most jobs inside the subnetwork.
        delay: For decomposition: the delay server.
        tolerance: For decomposition: the relative change to stop at.
        max_seconds: A run that is estimated to take longer is refused at once.
        vary: Constants to sweep, as "N=2,4,8", "mu=1:2:0.1", a list of such texts, or a dictionary
            of values by name. The result is then a `Sweep`; see docs/sweeps.md.
        constants: Values that set or override the file's constants, by name.
        comm: An mpi4py communicator; by default all ranks.
        progress: Hears of stages and warnings, which are then not issued as Python's.
    """
    with checked_call(
        network, constants=constants, comm=comm, tolerance=tolerance, progress=progress
    ) as call:
        found = solve_means(
            as_network(call.subject, "means"),
            method,
            branching=int(branching) if str(branching).isdecimal() else branching,
            admission_limit=admission_limit,
            delay=delay,
            tolerance=tolerance,
            max_seconds=max_seconds,
            progress=call.job.progress,
        )
        return call.finish(MeansResult(found), method=method, admission_limit=admission_limit)
