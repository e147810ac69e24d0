"""What every call of the API shares: its options on the way in, and its record on the way out."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypedDict

from sojourn.api.arguments import one_of, seconds_between_saves, whole_number
from sojourn.api.dry_runs import DryRunEnded
from sojourn.api.subjects import Constants, Path, Subject, loaded, provenance
from sojourn.cluster.comm import Comm, as_comm
from sojourn.cluster.memory import MemoryGuard, peak_bytes
from sojourn.core.errors import InputError, SojournWarning
from sojourn.core.progress import Progress, lost_shortcuts
from sojourn.engine.job import DEFAULT_TOLERANCE, FINEST_TOLERANCE, LUMPING, STORAGE, DryRun, Job
from sojourn.engine.options import SOLVERS, LinearOptions
from sojourn.engine.planning.forecast import Foreseen
from sojourn.partition import METHODS as PARTITIONS
from sojourn.results.base import Result
from sojourn.statespace.model import Model, Settings
from sojourn.statespace.networks.network import Network

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint
    from sojourn.statespace.generator.reuse import StateSpaces


class Options(TypedDict, total=False):
    """The keywords that all questions about a chain take."""

    constants: Constants | None
    """Values that set or override the model's constants, by name."""
    comm: Any
    """An mpi4py communicator; by default all ranks."""
    max_states: int | None
    """Give up on a chain of more states."""
    tolerance: float | None
    """The error to stay within; 1e-10 by default."""
    partition: str
    """Which rank holds which states: "auto", "stripes", "metis", "hypergraph" or "random"."""
    lump: str
    """Merge states that the question cannot tell apart: "auto", "always" or "never"."""
    storage: str
    """Keep each transition ("arcs"), or each repeated piece once ("blocks"); "auto" by default."""
    linear_solver: str
    """One of "auto", "direct", "krylov" and "petsc"."""
    max_iterations: int | None
    """Give up a linear solve after so many."""
    petsc_options: str
    """Passed to PETSc, such as "-ksp_type gmres"."""
    checkpoint: Path | None
    """A folder to save work in, and to resume from."""
    checkpoint_interval: float
    """Seconds between saves; 600 by default."""
    progress: Progress | None
    """Hears of stages and warnings, which are then not issued as Python's."""


@dataclass
class Call:
    """One question's subject and checked options. Methods are collective."""

    subject: Model | Network
    job: Job
    checkpoint_folder: Path | None
    checkpoint_interval: float
    is_watched: bool
    cleanup: ExitStack
    checkpoint: Checkpoint | None = None

    def job_for(self, command: str, method: str, label: Callable[[], dict[str, Any]]) -> Job:
        """Return the job that answers by a method. `label` tells its checkpoint from others."""
        job = replace(self.job, method=method)
        if self.checkpoint_folder is None:
            return job
        from sojourn.cluster.checkpoint import Checkpoint

        origin, model = provenance(self.subject), self.subject
        question = {"command": command, **label(), "model": origin["model_sha256"]}
        question |= {"constants": origin["constants"], "tolerance": job.tolerance}
        if isinstance(model, Model) and model.grammars_differ and not model.source.first_grammar:
            question["grammar"] = 2  # what the first release saved is of another chain
        self.checkpoint = self.cleanup.enter_context(
            Checkpoint(
                job.comm, self.checkpoint_folder, question, self.checkpoint_interval, job.progress
            )
        )
        return replace(job, linear=replace(job.linear, checkpoint=self.checkpoint))

    def judge(self, errors: Mapping[str, float], is_estimate: bool) -> None:
        """Warn, once, of the largest of an answer's `errors` if that is above the tolerance.

        They go by what they are errors of. A fit and a coarse cut have warnings of their own.
        """
        job, worst = self.job, max(errors, key=errors.__getitem__, default=None)
        allowed = max(job.tolerance, FINEST_TOLERANCE)
        is_explained = job.record.fit or (job.record.neglected_mass or 0.0) > allowed
        if worst is not None and errors[worst] > allowed and not is_explained:
            job.progress.warn(
                f"the {'estimated error' if is_estimate else 'error bound'} of {worst} is "
                f"{errors[worst]:.1e}, which is above the tolerance {job.tolerance:g}"
            )

    def finish[R: Result](self, result: R, **options: Any) -> R:
        """Give a result the record of its run. Unless someone watches, warn as Python does."""
        job, comm, progress = self.job, self.job.comm, self.job.progress
        if self.checkpoint_folder is not None and not (
            self.checkpoint and self.checkpoint.is_claimed
        ):
            progress.warn("this method saves no checkpoint")
        for text in lost_shortcuts.values():
            progress.warn(text)
        result.seconds = dict(comm.broadcast(progress.seconds))
        gathered = comm.gather_objects(progress.warnings)
        result.warnings = list(dict.fromkeys(text for texts in gathered for text in texts))
        result._record, result.details = replace(job.record), job.record.known() | result.details
        options = {name: value for name, value in options.items() if value is not None}
        origin = provenance(self.subject) | {"options": options | {"tolerance": job.tolerance}}
        return delivered(result, comm, origin, self.is_watched, depth=4)


def delivered[R: Result](
    result: R, comm: Comm, origin: dict[str, Any], is_watched: bool, depth: int
) -> R:
    """Note a result's origin and resources. Unless someone watches, warn `depth` frames up."""
    result.details |= {"ranks": comm.size, "peak_bytes": comm.sum(peak_bytes())}
    result.provenance, result.comm = origin, comm
    if not is_watched and comm.rank == 0:
        for text in result.warnings:
            warnings.warn(text, SojournWarning, stacklevel=depth)
    return result


@contextmanager
def checked_call(
    subject: Subject,
    *,
    constants: Constants | None = None,
    comm: Any = None,
    max_states: int | None = None,
    tolerance: float | None = None,
    partition: str = "auto",
    lump: str = "auto",
    storage: str = "auto",
    linear_solver: str = "auto",
    max_iterations: int | None = None,
    petsc_options: str = "",
    checkpoint: Path | None = None,
    checkpoint_interval: float = 600.0,
    progress: Progress | None = None,
    state_spaces: StateSpaces | None = None,
    dry: DryRun | None = None,
) -> Iterator[Call]:
    """Read the subject, and check the `Options` against what its file asks for. Collective.

    `state_spaces` are those that a sweep has found at its earlier points. A `dry` call ends by
    raising `DryRunEnded`.
    """
    ranks, heard = as_comm(comm), progress or Progress()
    one_of(partition, PARTITIONS, "`partition`")
    one_of(lump, LUMPING, "`lump`")
    one_of(storage, STORAGE, "`storage`")
    if partition == "hypergraph":
        from sojourn.partition.methods import check_installed

        check_installed(ranks, partition)
    with heard.stage("read"), ranks.together():
        subject = loaded(subject, constants)
    settings = subject.settings if isinstance(subject, Model) else Settings()
    tolerance = _tolerance(tolerance, settings.accuracy, heard)
    max_states = _limit(max_states, settings.max_states, "`max_states`")
    linear = LinearOptions(
        one_of(linear_solver, SOLVERS, "`linear_solver`"),
        max(tolerance, 1e-13),
        _limit(max_iterations, settings.max_iterations, "`max_iterations`"),
        petsc_options,
        rank_bytes=ranks.min(MemoryGuard(ranks).share) if ranks.size > 1 else math.inf,
    )
    job = Job(
        ranks,
        heard,
        tolerance,
        max_states,
        "auto",
        partition,
        lump,
        linear,
        storage=storage,
        state_spaces=state_spaces,
        dry_run=dry,
    )
    if linear_solver == "petsc":
        from sojourn.engine.linear.petsc import check_options

        check_options(petsc_options)
    checkpoint_interval = seconds_between_saves(checkpoint_interval)
    with ExitStack() as cleanup:
        call = Call(subject, job, checkpoint, checkpoint_interval, progress is not None, cleanup)
        try:
            yield call
        except Foreseen as end:
            from sojourn.results.dry_run import DryRunResult

            job.record.adopt(end.record)
            raise DryRunEnded(call.finish(DryRunResult(end.forecast))) from None


def _tolerance(given: float | None, from_file: float | None, progress: Progress) -> float:
    if given is None:
        return max(min(from_file or DEFAULT_TOLERANCE, DEFAULT_TOLERANCE), FINEST_TOLERANCE)
    if not (isinstance(given, numbers.Real) and 0 < given < 1):
        raise InputError(f"`tolerance` must lie between 0 and 1, not {given!r}")
    if given < FINEST_TOLERANCE:
        progress.warn(
            f"double precision allows an accuracy of about {FINEST_TOLERANCE:g} at best, so "
            f"a tolerance of {given:g} cannot be met; see the stated error for what was"
        )
    return given


def _limit(given: int | None, from_file: int | None, option: str) -> int | None:
    return from_file if given is None else whole_number(given, option, 1)
