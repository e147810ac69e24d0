"""The automatic choice of a method: the built-in one, then PETSc's multigrid if that is slow.

The built-in method is quicker wherever it needs only some hundred steps. Chains that diffuse slowly
need thousands, and there multigrid wins. It loses on chains that drift, so it stays on trial.
"""

import importlib.util
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sojourn.cluster import launch
from sojourn.cluster.comm import node_cpus
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.costs import COSTS
from sojourn.engine.linear.bicgstab import Bicgstab
from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.iteration import Corrector
from sojourn.engine.options import LinearOptions

MULTIGRID = (
    "-pc_type gamg -pc_gamg_agg_nsmooths 0 -pc_mg_cycle_type w "
    "-mg_levels_ksp_type richardson -mg_levels_ksp_max_it 1 -mg_levels_pc_type sor"
)
"""PETSc's own defaults for it suit symmetric matrices only."""

_MULTIGRID_BYTES = 150
"""For each arc and each state, while it is being set up."""
STEPS_BEFORE_MULTIGRID = 600
"""The least that the built-in method takes before it counts as slow."""
SLOW_PACE = 0.012
"""The digits gained per step below which it does."""
_TRIAL_STEPS = 25
"""The least that multigrid takes before it is judged."""
_HOPELESS_PACE = 0.03
"""The digits gained per step below which multigrid is always given up."""


def method_for(equations: Equations, options: LinearOptions, progress: Progress) -> Corrector:
    """Set up the Krylov method that the options ask for. Collective."""
    if options.solver == "petsc":
        from sojourn.engine.linear.petsc import Petsc

        return Petsc(equations, options.petsc_options, progress)
    return Escalating(equations, progress) if options.solver == "auto" else Bicgstab(equations)


class _Trial:
    """A method, with the steps that it has taken and the digits that they have gained."""

    def __init__(self, method: Corrector) -> None:
        self.method, self.steps, self.digits = method, 0, 0.0

    @property
    def pace(self) -> float:
        return self.digits / max(self.steps, 1)


class Escalating:
    """A `Corrector` that changes its method by counts of steps, so that runs repeat exactly."""

    def __init__(self, equations: Equations, progress: Progress) -> None:
        self._equations, self._progress, operator = equations, progress, equations.operator
        # A chain that drifts gains nothing until the steps have crossed it, and then all at once.
        self._steps_before_multigrid = max(STEPS_BEFORE_MULTIGRID, math.isqrt(operator.states))
        self._built_in = self._current = _Trial(Bicgstab(equations))
        self._last = self._built_in.method
        self.name = self._last.name
        self._may_try = operator.comm.min(int(_petsc_is_at_hand())) == 1

    def scaling(self) -> Corrector:
        return self._built_in.method

    def load(self, residual: np.ndarray, scale: np.ndarray | None, may_round: bool) -> None:
        if self._is_outdone():
            challenger = self._multigrid() if self._may_try else None
            self._current = challenger or self._built_in
            self._may_try = False
        self._last = self._current.method
        self._last.load(residual, scale, may_round)

    def relax(self, sweeps: int) -> None:
        self._last.relax(sweeps)

    def add_correction(self, x: np.ndarray) -> None:
        self._last.add_correction(x)

    def unload(self) -> None:
        self._last.unload()

    def iterate(self, enough: Callable[[float], bool], resumes: bool) -> None:
        record, before = self._current, self._current.digits
        self.name = record.method.name

        def watch(left: float) -> bool:
            record.steps += 1
            if 0 < left < 1:
                record.digits = max(record.digits, before - math.log10(left))
            return enough(left) or self._is_outdone()

        try:
            record.method.iterate(watch, resumes)
        except InputError:  # PETSc's, which blames the options
            if record is self._built_in:
                raise
            self._current = self._built_in

    def _is_outdone(self) -> bool:
        record = self._current
        if record is self._built_in:
            is_slow = record.steps >= self._steps_before_multigrid and record.pace < SLOW_PACE
            return self._may_try and is_slow
        dearer = COSTS.multigrid_step.each / COSTS.iteration.each
        to_beat = max(dearer * self._built_in.pace, _HOPELESS_PACE)
        return record.steps >= _TRIAL_STEPS and record.pace < to_beat

    def _multigrid(self) -> _Trial | None:
        from sojourn.engine.linear.petsc import Petsc, check_options

        operator = self._equations.operator
        comm = operator.comm
        if comm.any(comm.node.size > node_cpus(comm)):
            return None  # PETSc holds its core while it waits
        guard = MemoryGuard(comm)
        with suppress(InputError, LimitError):
            with comm.together():
                guard.require(_MULTIGRID_BYTES * operator.entries, "multigrid")
                check_options(MULTIGRID)
            method = Petsc(self._equations, MULTIGRID, Progress())
            self._progress.detail("the chain mixes slowly; trying PETSc's multigrid")
            return _Trial(method)
        return None


def _petsc_is_at_hand() -> bool:
    return importlib.util.find_spec("petsc4py") is not None and launch.may_start_mpi()
