"""What the engine works with while it answers a question, and what it notes on the way."""

import time
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.engine.options import LinearOptions

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint
    from sojourn.cluster.team import Team
    from sojourn.statespace.generator.reuse import StateSpaces

DEFAULT_TOLERANCE = 1e-10
FINEST_TOLERANCE = 1e-15
LUMPING = ("auto", "always", "never")
STORAGE = ("auto", "arcs", "blocks")


@dataclass
class Record:
    """What a result says about its run. The names are keys of its JSON; None leaves one out."""

    neglected_mass: float | None = None
    """The probability of the states beyond the cut of a network's queues."""
    neglected_is_estimate: bool | None = None
    refused_share: float | None = None
    """Of the arrivals that would start a network's timing, those that find their station full."""
    fit: str | None = None
    """The phases that stand for service times which have none."""
    fit_error: float | None = None
    why_simulated: str | None = None
    stored_chain: str | None = None
    storage: str | None = None
    """The form in which the chain was generated or read: "arcs" or "blocks"."""
    states: int | None = None
    reused_states: bool | None = None
    """True if a sweep had the states already, and did not explore them again."""
    whole_chain: bool | None = None
    reduction: str | None = None
    """What was dropped from the model, or counted, before its `states` were generated."""
    escaped_mass: float | None = None
    """A bound on what the states that were not generated can add to a probability."""
    states_explored: int | None = None
    state_bytes: int | None = None
    sources: int | None = None
    weights: str | None = None
    linear_solver: str | None = None
    iterations: int | None = None
    states_solved: int | None = None
    lumped_states: int | None = None
    return_time: bool | None = None
    """True if some paths start in the target, and are timed until they enter it again."""

    def known(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def adopt(self, other: Record) -> None:
        """Become the record of the attempt whose answer is kept."""
        vars(self).update(vars(other))


@dataclass(frozen=True)
class DryRun:
    """The time that a dry run has for counting states, and what it has counted."""

    seconds: float = 16.0
    began: float = field(default_factory=time.monotonic)
    counts: dict[Hashable, Any] = field(default_factory=dict)
    """By the structure of a model, its census."""

    @property
    def share_left(self) -> float:
        return max(1 - (time.monotonic() - self.began) / self.seconds, 0.0)

    def after(self, share: float) -> float:
        """Return the instant by which this share of the time that is left will have passed."""
        return time.monotonic() + share * self.share_left * self.seconds


@dataclass(frozen=True, eq=False)
class Job:
    """The ranks, and the options that hold for every stage of one attempt at a question."""

    comm: Comm
    progress: Progress = field(default_factory=Progress)
    tolerance: float = DEFAULT_TOLERANCE
    max_states: int | None = None
    method: str = "auto"
    """The method that was asked for, by its name in the table of methods."""
    partition: str = "auto"
    lump: str = "auto"
    """One of `LUMPING`: whether to merge states that the question cannot tell apart."""
    linear: LinearOptions = field(default_factory=LinearOptions)
    record: Record = field(default_factory=Record)
    copies: Team | None = None
    """Ranks with a copy each of a small chain, for as long as they share its steps."""
    storage: str = "auto"
    """One of `STORAGE`: the form in which a generated chain keeps its transitions."""
    state_spaces: StateSpaces | None = None
    """What a sweep keeps from one point to the next."""
    dry_run: DryRun | None = None
    """With one, the job ends in a forecast where its work would begin."""
    admit: Callable[[int], None] = lambda _: None
    """Refuses to solve for so many states, where lumping has left more than fit. Collective."""

    @property
    def checkpoint(self) -> Checkpoint | None:
        """Where to save work, while that is open."""
        checkpoint = self.linear.checkpoint
        return checkpoint if checkpoint and checkpoint.is_open else None

    def claim_checkpoint(self) -> None:
        """Open the checkpoint, if one was given, for a method that saves its work. Collective.

        A question does so once its texts are read, so that a typing error labels no folder.
        """
        if self.linear.checkpoint:
            self.linear.checkpoint.claim()

    def within(self, name: str) -> Job:
        """Return the job that saves its work in this subfolder of the checkpoint."""
        checkpoint = self.linear.checkpoint
        inner = checkpoint and checkpoint.within(name)
        return replace(self, linear=replace(self.linear, checkpoint=inner))

    def on_trial(self) -> Job:
        """Return the job with a record of its own, for an attempt that may be given up."""
        return replace(self, record=replace(self.record))
