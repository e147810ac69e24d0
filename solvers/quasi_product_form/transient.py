"""Transient analysis of open networks (Angius, Horváth and Wolf, Approximate Transient Analysis
of Queuing Networks by Quasi Product Forms)."""

import math
import numbers
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import RK45

from sojourn.cluster.memory import available_bytes
from sojourn.core.errors import ConvergenceError, InputError, LimitError, NotApplicable
from sojourn.core.progress import Progress
from sojourn.solvers.quasi_product_form.dag import Dag, DagSpec, Stations, choose_dag, read_dag
from sojourn.solvers.quasi_product_form.equations import MarginalEquations
from sojourn.solvers.quasi_product_form.result import QpfTransient
from sojourn.statespace.networks.coverage import require
from sojourn.statespace.networks.network import Network

__all__ = ["qpf_transient"]

_FIRST_LEVELS = 16
_STABLE_STEP = 1.5
"""Over the fastest rate. Longer steps let noise grow in the tails, which would look like mass."""
_FINEST_TOLERANCE = 1e-12
_OTHER_METHODS = "use `method='uniformization'` or `method='simulation'`"


def qpf_transient(
    network: Network,
    times: ArrayLike,
    *,
    dag: DagSpec = "auto",
    dimension: int | None = None,
    tolerance: float = 1e-8,
    max_steps: int = 200_000,
    progress: Progress | None = None,
) -> QpfTransient:
    """Approximate the queue lengths of an open `network` at `times`, from its initial jobs.

    `dag` is "auto", "product", text such as "a>b,a>c+d", the groups of a partial product form, or a
    mapping from each node to its predecessors. `dimension` limits the stations in one marginal; for
    "auto" it is 2 by default. `tolerance` is the integrator's, not the approximation's, and
    `max_steps` limits its steps. `progress` is told how far the run has come.
    """
    chosen, progress = checked_dag(network, dag, dimension), progress or Progress()
    grid = _checked_times(times)
    if not 0 < tolerance < 1:
        raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance!r}")
    distinct, places = np.unique(grid, return_inverse=True)
    run = _Integration(network, chosen, distinct, max(tolerance, _FINEST_TOLERANCE), max_steps)
    with progress.stage("solve"):
        snapshots = list(run.marginals(progress))
    joints = {}
    for marginal, shape in run.equations.shapes.items():
        joints[marginal] = np.zeros((len(grid), *shape))
        for row, place in zip(joints[marginal], places, strict=True):
            found = snapshots[place][marginal]
            row[tuple(map(slice, found.shape))] = _checked_distribution(found, tolerance)
    warnings = []
    if tolerance < _FINEST_TOLERANCE:
        warnings.append(f"rounding allows this method a tolerance of only {_FINEST_TOLERANCE:g}")
    if run.turned_away > max(tolerance, 1e-6):
        warnings.append(f"the longest queues were left out, which lost {run.turned_away:.2g} jobs")
    for warning in warnings:
        progress.warn(warning)
    details = {
        "dimension": max(map(len, chosen.marginals)),
        "equations": run.equations.count,
        "steps": run.steps,
    }
    return QpfTransient(network, chosen, grid, joints, run.turned_away, warnings, details)


def checked_dag(network: Network, dag: DagSpec, dimension: int | None) -> Dag:
    """Return the graph that was asked for, unless the method does not cover the network."""
    require(network, "the quasi product form")
    if network.is_closed:
        routed = not network.has_only_demands
        advice = _OTHER_METHODS if routed else "'sojourn means' gives its equilibrium"
        raise NotApplicable(f"the quasi product form is for open networks; {advice}")
    return _dag(network, dag, dimension)


def _checked_times(times: ArrayLike) -> np.ndarray:
    try:
        grid = np.atleast_1d(np.array(times, float))
    except TypeError, ValueError:
        grid = np.empty(0)
    if grid.ndim > 1 or not grid.size or not (np.isfinite(grid) & (grid >= 0)).all():
        raise InputError("times must be a list of finite numbers, none below 0")
    return grid


def _dag(network: Network, dag: DagSpec, dimension: int | None) -> Dag:
    if dimension is not None and not (isinstance(dimension, numbers.Integral) and dimension >= 1):
        raise InputError(f"the dimension must be a whole number of at least 1, not {dimension!r}")
    if isinstance(dag, str) and dag == "auto":
        return choose_dag(network, dimension or 2)
    given = read_dag(network, dag)
    widest = max(given.marginals, key=len)
    if dimension is not None and len(widest) > dimension:
        names = ", ".join(network.names[i] for i in widest)
        raise InputError(f"the DAG needs a marginal of {names}, past the dimension {dimension}")
    return given


def _checked_distribution(marginal: np.ndarray, tolerance: float) -> np.ndarray:
    kept = np.maximum(marginal, 0)
    if not abs(kept.sum() - 1) + (kept - marginal).sum() <= max(100 * tolerance, 1e-9):
        raise ConvergenceError(f"the probabilities no longer add up to 1; {_OTHER_METHODS}")
    return kept / kept.sum()


class _Integration:
    """Runge-Kutta steps, on as many levels of each queue as the probability has reached."""

    def __init__(
        self, network: Network, dag: Dag, times: np.ndarray, tolerance: float, max_steps: int
    ) -> None:
        self._network, self._dag, self._times = network, dag, times
        self._tolerance, self._max_steps, self.steps = tolerance, max_steps, 0
        self._resize([station.initial + _FIRST_LEVELS for station in network.stations])
        start = np.zeros(self.equations.count + 1)
        for marginal, view in self.equations.split(start).items():
            view[tuple(network.stations[i].initial for i in marginal)] = 1
        self._restart(0.0, start)

    @property
    def turned_away(self) -> float:
        return max(float(self._solver.y[-1]), 0.0)

    def marginals(self, progress: Progress) -> Iterator[dict[Stations, np.ndarray]]:
        """Yield the marginals at each of the times, which rise."""
        for time in self._times:
            while self._solver.t < time and not self._is_stationary():
                self._add_levels()
                self._step()
                progress.advance(self._solver.t, self._times[-1])
            solver = self._solver
            yield self.equations.split(solver.dense_output()(time) if solver.t > time else solver.y)

    def _step(self) -> None:
        if self.steps >= self._max_steps:
            raise LimitError(
                f"{self.steps:,} steps reached only t = {self._solver.t:.6g}; ask for earlier "
                f"times, or {_OTHER_METHODS}"
            )
        self.steps += 1
        if failure := self._solver.step():
            raise ConvergenceError(f"the integration failed at t = {self._solver.t:g}: {failure}")

    def _is_stationary(self) -> bool:
        """Whether the present rate of change, kept up to the last time, would go unnoticed."""
        speed = np.abs(self._solver.f[:-1]).sum()
        rounding = 1e-15 * len(self._dag.marginals) / self._solver.max_step
        return speed * (self._times[-1] - self._solver.t) < self._tolerance or speed < rounding

    def _add_levels(self) -> None:
        """Give more levels to the stations whose last one has gained some probability."""
        marginals, sizes = self.equations.split(self._solver.y), list(self.equations.sizes)
        for i in self.equations.truncated:
            if self.equations.distribution(marginals, i)[-1] > 1e-4 * self._tolerance:
                sizes[i] += max(8, sizes[i] // 4)
        if sizes != self.equations.sizes:
            self._resize(sizes)
            self._restart(self._solver.t, self.equations.pack(marginals, self.turned_away))

    def _resize(self, wanted: list[int]) -> None:
        stations = self._network.stations
        sizes = [min(n, (s.capacity or n) + 1) for n, s in zip(wanted, stations, strict=True)]
        count = sum(math.prod(sizes[i] for i in marginal) for marginal in self._dag.marginals)
        if count * (600 + 16 * len(self._times)) > 0.8 * available_bytes():
            raise LimitError(
                f"{count:,} equations at {len(self._times):,} times need more memory than is "
                "free; use a lower `dimension`, fewer `times`, or `method='simulation'`"
            )
        self.equations = MarginalEquations(self._network, self._dag, sizes)

    def _restart(self, time: float, unknowns: np.ndarray) -> None:
        step = _STABLE_STEP / self.equations.fastest_rate()
        slowest = min(max(station.rates) for station in self._network.stations)
        # Nothing is stationary before the slowest station has served a few jobs.
        if min(self._times[-1], 10 / slowest) - time > step * self._max_steps:
            raise LimitError(
                f"the rates range from {slowest:g} to {_STABLE_STEP / step:.3g}, too far apart "
                f"for {self._max_steps:,} steps; ask for earlier times, or {_OTHER_METHODS}"
            )
        self._solver = RK45(
            self.equations.derivative,
            time,
            unknowns,
            self._times[-1],
            max_step=step,
            rtol=self._tolerance,
            atol=1e-4 * self._tolerance,
        )
