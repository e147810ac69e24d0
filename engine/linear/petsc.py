"""PETSc's Krylov methods and preconditioners for the balance equations, on the chain's partition.

The matrix is I - P, transposed, for the jump chain P, so its unknowns are flows.
`Iteration` decides when to stop, and the result is proven as for the built-in method.
"""

import functools
import importlib.util
import math
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from sojourn.cluster import launch
from sojourn.cluster.comm import mpi
from sojourn.cluster.libraries import MPI_LIBRARY, loaded
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import ConvergenceError, InputError, LimitError
from sojourn.core.jit import kernel
from sojourn.core.progress import Progress
from sojourn.engine.linear.bicgstab import DAMPING, Bicgstab
from sojourn.engine.linear.equations import Equations

_PREFIX = "sojourn_"
"""Keeps our options apart from those of a program that uses PETSc itself."""
_DEFAULTS = {"ksp_type": "bcgs", "pc_type": "bjacobi"}
_TWO_SIDED = ("bcgs", "bcgsl", "gmres", "lgmres")
_SHIFT = 1e-12
"""On the diagonal, so that a singular matrix can be factorised. Later rounds make up for it."""
_OUT_OF_MEMORY = 55
"""PETSc's error code."""
_INSTALL = (
    "run `make petsc` in Sojourn's source folder, or `pip install petsc petsc4py` with your "
    "site's MPI loaded (either compiles it)"
)


@functools.cache
def started_petsc() -> Any:
    """Return petsc4py's PETSc module, or say how to get it. Not collective."""
    if importlib.util.find_spec("petsc4py") is None:
        raise InputError(f"`linear_solver='petsc'` needs PETSc, which is not installed; {_INSTALL}")
    launch.checked_world()  # first, so that PETSc finds this MPI library loaded
    try:
        import petsc4py.lib

        before = loaded(MPI_LIBRARY)
        petsc = petsc4py.lib.ImportPETSc()
    except (ImportError, AttributeError) as error:
        raise InputError(f"PETSc cannot be loaded ({error}); {_INSTALL}") from None
    if others := set(loaded(MPI_LIBRARY)) - set(before):
        raise InputError(
            f"PETSc was built with {others.pop()}, but the ranks use {launch.library()}; "
            "build it again with that MPI loaded"
        )
    if petsc.ScalarType is not np.float64:
        raise InputError(f"PETSc must be built for real doubles; {_INSTALL}")
    if not petsc.Sys.isInitialized():
        # Each rank starts it alone, because only some of them may ever come here.
        petsc4py.init(["sojourn", "-no_signal_handler"], comm=mpi().COMM_SELF)
    return petsc


def check_options(text: str) -> None:
    """Fail before any long work if PETSc is absent or rejects the options. Not collective."""
    petsc, options = started_petsc(), _Options(text)
    with options.in_force():
        options.applied(petsc.KSP().create(petsc.COMM_SELF)).destroy()


class _Options:
    """A user's options. They are in PETSc's database, which is global, only while needed."""

    def __init__(self, text: str) -> None:
        self.text, self.given = text, _parsed(text)
        self.unused = set(self.given)

    def applied(self, ksp: Any) -> Any:
        """Configure a Krylov solver of PETSc with these options, and return it."""
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setFromOptions()
        if ksp.type in _TWO_SIDED and not {"ksp_pc_side", "ksp_norm_type"} & set(self.given):
            ksp.setPCSide(started_petsc().PC.Side.RIGHT)  # so that it sees the true residual
        return ksp

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Also turn PETSc's errors into ours, and send what it prints to standard error."""
        petsc = started_petsc()
        database, values = petsc.Options(_PREFIX), _DEFAULTS | self.given
        for name, value in values.items():
            database.setValue(name, value)
        try:
            with _printing_to_stderr() if self.given else nullcontext():
                yield
        except petsc.Error as error:
            raise self._translated(error) from None
        finally:
            is_used = getattr(database, "used", lambda _name: True)  # PETSc tells from 3.23 on
            self.unused = {name for name in self.unused if not is_used(name)}
            for name in values:
                database.delValue(name)

    def _translated(self, error: Any) -> Exception:
        if error.ierr == _OUT_OF_MEMORY:
            return MemoryError()
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
        cause = "; ".join(line for line in lines if line and "() at " not in line)
        cause = cause.replace(_PREFIX, "")
        if self.given:
            return InputError(f"`petsc_options`: PETSc rejects '{self.text}': {cause}")
        return ConvergenceError(f"PETSc failed: {cause}", "leave `linear_solver` out")


def _parsed(text: str) -> dict[str, str | None]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"`petsc_options`: {str(error).lower()}") from None
    values: dict[str, str | None] = {}
    name = None
    for word in words:
        if word[:1] == "-" and word[1:2].isalpha():
            name = word[1:]
            values[name] = None
        elif name is None:
            raise InputError(
                f"`petsc_options`: '{word}' follows no option; write them as '-ksp_type gmres'"
            )
        else:
            values[name], name = word, None
    return values


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


class Petsc:
    """A Krylov method and preconditioner of PETSc. `Corrector` says what each method does."""

    name = "petsc"

    def __init__(self, equations: Equations, options: str, progress: Progress) -> None:
        self._petsc = petsc = started_petsc()
        self._equations, self._options, self._progress = equations, _Options(options), progress
        self._running = False
        with self._options.in_force():
            self._matrix = _matrix(petsc, equations)
            self._flow, self._given = self._matrix.createVecs()
            self._ksp = petsc.KSP().create(self._matrix.comm)
            self._ksp.setOperators(self._matrix)
            self._options.applied(self._ksp).setUp()
        if self._ksp.getNormType() == petsc.KSP.NormType.NONE and self._ksp.type != "preonly":
            raise InputError("`petsc_options`: the method must compute a norm; see -ksp_norm_type")

    def scaling(self) -> Bicgstab:
        built_in = Bicgstab(self._equations)
        built_in.name = self.name
        return built_in

    def load(self, residual: np.ndarray, scale: np.ndarray | None, may_round: bool) -> None:
        self._given.array[:] = residual

    def unload(self) -> None:
        """PETSc keeps its vectors."""

    def relax(self, sweeps: int) -> None:
        kind = self._petsc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP
        kind |= self._petsc.Mat.SORType.ZERO_INITIAL_GUESS
        step, product = self._flow.duplicate(), self._flow.duplicate()
        self._flow.zeroEntries()
        for _ in range(sweeps):
            self._matrix.SOR(self._given, step, sortype=kind)
            self._flow.axpy(DAMPING, step)
            self._matrix.mult(step, product)
            self._given.axpy(-DAMPING, product)
        step.destroy()
        product.destroy()

    def iterate(self, enough: Callable[[float], bool], resumes: bool) -> None:
        reasons, first, steps = self._petsc.KSP.ConvergedReason, math.nan, 0
        failure: BaseException | None = None

        def test(_ksp: Any, step: int, norm: float) -> int:
            nonlocal first, steps, failure
            if step == 0:
                first = norm
                return reasons.ITERATING if norm > 0 else reasons.CONVERGED_ATOL
            steps += 1
            try:
                stop = enough(norm / first)
            except BaseException as error:  # it must not unwind through PETSc
                stop, failure = True, error
            return reasons.CONVERGED_RTOL if stop else reasons.ITERATING

        if self._equations.is_singular:
            self._given.array[:] = self._solvable(self._given.array)
        self._ksp.setConvergenceTest(test)
        with self._options.in_force():
            self._running = True
            try:
                self._ksp.solve(self._given, self._flow)
            finally:
                self._running = False
                self._ksp.setConvergenceTest(None)
        if failure is not None:
            raise failure
        if self._ksp.getConvergedReason() == reasons.DIVERGED_PCSETUP_FAILED:
            raise (InputError if self._options.given else ConvergenceError)(
                f"PETSc could not set up its preconditioner '{self._ksp.pc.type}'; "
                "choose another with `petsc_options`"
            )
        if not steps:  # a direct method
            enough(self._true_residual())
        if unused := " ".join(f"-{name}" for name in sorted(self._options.unused)):
            self._progress.warn(f"PETSc did not use these options: {unused}")

    def _solvable(self, residual: np.ndarray) -> np.ndarray:
        """Without a leak it must add up to 0: a factorisation would magnify what rounding left."""
        sizes = np.abs(residual)
        excess, whole = self._equations.operator.comm.sum(np.array([residual.sum(), sizes.sum()]))
        return residual - sizes * (excess / whole) if whole else residual

    def _true_residual(self) -> float:
        left = self._given.duplicate()
        self._matrix.mult(self._flow, left)
        left.axpy(-1.0, self._given)
        size, given = left.norm(), self._given.norm()
        left.destroy()
        return size / given if given else 0.0

    def add_correction(self, x: np.ndarray) -> None:
        flow = self._ksp.buildSolution(self._flow.duplicate()) if self._running else self._flow
        x += flow.array_r / self._equations.exit_rates
        if self._running:
            flow.destroy()


def _matrix(petsc: Any, equations: Equations) -> Any:
    operator = equations.operator
    comm, entries, rows = operator.comm, operator.entries, operator.rows
    guard, index = MemoryGuard(comm), np.dtype(petsc.IntType)
    with comm.together():
        if max(operator.states, entries) > np.iinfo(index).max:
            raise LimitError(
                "the chain is too large for PETSc's indices; build it --with-64-bit-indices, "
                "or leave `linear_solver` out"
            )
        guard.require(2 * (8 + index.itemsize) * entries + 120 * rows, "PETSc")
    starts, columns = np.empty(rows + 1, index), np.empty(entries, index)
    values, listed = np.empty(entries), operator.listed()
    names = listed.halo.to_global(np.arange(listed.halo.extent))
    holds = listed.halo.extended(1 / equations.exit_rates)
    _fill(*listed[:4], holds, names, starts, columns, values)
    matrix = petsc.Mat().create(mpi().COMM_SELF if comm.raw is None else comm.raw)
    petsc.garbage_cleanup(matrix.comm)  # earlier solves' objects can only be freed collectively
    matrix.setSizes(((rows, operator.states),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationCSR((starts, columns[: starts[-1]], values[: starts[-1]]))
    return matrix


@kernel
def _fill(
    arc_starts: np.ndarray,
    sources: np.ndarray,
    codes: np.ndarray,
    rates: np.ndarray,
    holds: np.ndarray,
    names: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write I - P, transposed, as compressed rows with rising global columns and none twice."""
    count = starts[0] = 0
    for row in range(len(starts) - 1):
        for part in range(3):  # the ghosts of lower ranks; left of the diagonal; the rest
            if part == 2:
                columns[count], values[count] = names[row], 1 + _SHIFT
                count += 1
            for arc in range(arc_starts[row], arc_starts[row + 1]):
                source = sources[arc]
                column = names[source]
                place = 0 if column < names[0] else 1 if column < names[row] else 2
                if source == row or part != place:
                    continue
                if count == starts[row] or columns[count - 1] != column:
                    columns[count], values[count] = column, 0.0
                    count += 1
                values[count - 1] -= rates[codes[arc]] * holds[source]
        starts[row + 1] = count
