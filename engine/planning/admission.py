"""Refusing at the start a job that cannot fit, with its size and what would work instead."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from sojourn.cluster.memory import format_apart
from sojourn.core.errors import LimitError, OutOfMemory
from sojourn.engine.job import Job
from sojourn.engine.planning.forecast import Room, Use, fewest_ranks, memory_for
from sojourn.statespace.expressions import Expr
from sojourn.statespace.limits import STRIPE_STATES
from sojourn.statespace.model import Model
from sojourn.statespace.sizes import ChainSize, states_text

if TYPE_CHECKING:
    from sojourn.statespace.generator.census import Census
    from sojourn.statespace.generator.generate import Search

_COUNTING_SECONDS = 5.0
_USUAL_DEGREE = 10
"""The arcs of a state, until a census has shown them."""
_EARLY_SHARE = 1 / 16
"""A census is taken once a search could have listed states that fill this share of memory."""
_MOST_NODES = 10_000
"""More are not worth proposing."""


class TooLarge(OutOfMemory):
    """A whole chain does not fit. The message has its size, and what would work."""


class Admission:
    """Judges whether one chain fits in what was free before its search. All is collective."""

    def __init__(
        self, job: Job, model: Model, stop: Expr | None, use: Use, room: Room | None = None
    ) -> None:
        self._job, self._model, self._stop, self._use = job, model, stop, use
        self._room = room or Room.of(job)
        self._census: Census | None = None
        self._seconds = 0.0
        """The time that the census has had."""

    def require(self, size: ChainSize) -> None:
        """Refuse a chain of known size."""
        if not self._fits(size):
            raise self._refusal(size)

    def review(self, search: Search) -> None:
        """Refuse a chain as soon as a search shows that it is too large, or a census does."""
        job, states, words = self._job, search.states, search.code.layout.words
        size = ChainSize(states, _USUAL_DEGREE * states, words, storage=search.storage)
        spent = ChainSize(int(search.work), _USUAL_DEGREE * search.work, words)
        if self._fits(size) and (search.is_complete or self._fits(spent, _EARLY_SHARE)):
            return
        # A second search is for blocks that have not been tried, or for the size in a refusal.
        if size.storage == "arcs":
            counts = job.storage == "arcs" or not self._model.is_markov
        else:
            counts = not (search.is_complete or self._fits(size))
        found = self._counted(_COUNTING_SECONDS * counts)
        size = found.size._replace(storage=size.storage)
        if search.is_complete or not found.is_estimate:
            self.require(size.scaled_to(states) if search.is_complete else size)
        elif not self._fits(guess := size.scaled_to(max(size.states, states))):
            refusal = self._refusal(guess, is_estimate=True)
            if not self._fits(size.scaled_to(max(states, found.counted))):
                raise refusal
            if job.max_states is None and not self._fits(size.scaled_to(int(found.likely_least))):
                raise TooLarge(*refusal.args, "if it is smaller after all, set `max_states`")
            job.progress.note(f"searching on, perhaps in vain: {refusal.cause}")

    @contextmanager
    def explaining(self, tries_region: bool = False) -> Iterator[None]:
        """If the work runs out of memory, say how large the whole chain is, where that is why."""
        try:
            yield
        except TooLarge:
            raise
        except OutOfMemory as error:
            found = None
            with suppress(LimitError):  # such as that the chain is infinite
                found = self._counted(_COUNTING_SECONDS)
            if found is None or self._fits(size := found.stored_as(self._job.storage)):
                raise
            refusal = self._refusal(size, found.is_estimate)
            region = ["the states that are likely by the last time do not fit either"]
            raise TooLarge(refusal.cause, *region * tries_region, *refusal.args[1:]) from error

    def _counted(self, seconds: float) -> Census:
        from sojourn.statespace.generator.census import census

        if self._census is None or (self._census.is_estimate and seconds > self._seconds):
            job, deadline, self._seconds = self._job, time.monotonic() + seconds, seconds
            asked = self._model, self._stop, job.storage, job.max_states, deadline, job.progress
            self._census = job.comm.on_root(lambda: census(*asked))
        return self._census

    def _fits(self, size: ChainSize, share: float = 1.0) -> bool:
        least = memory_for(self._job, self._model, size, self._use).least
        return least <= share * self._room.free and self._is_numbered(size)

    def _is_numbered(self, size: ChainSize) -> bool:
        return fewest_ranks(size, self._use) <= self._room.ranks

    def _refusal(self, size: ChainSize, is_estimate: bool = False) -> TooLarge:
        room, needed = self._room, memory_for(self._job, self._model, size, self._use).needed
        name = self._model.source.name
        chain = f"the chain of {name} has {states_text(size.states, is_estimate)} states"
        if needed > room.free:
            more, less = format_apart(room.with_ranks(needed), room.free)
            cause = f"not enough memory: {chain}, for which this question needs about {more}"
            cause += f", and {less} is free" + f" on {room.nodes} nodes" * (room.nodes > 1)
        else:
            cause = f"{chain}, and one rank cannot hold over {STRIPE_STATES:,}"
        suits_blocks = self._census is not None and self._census.size.storage == "blocks"
        ways = remedies(self._job, self._model, size, self._use, room, suits_blocks)
        return TooLarge(cause, f"what would work: {'; or '.join(ways)}")


def remedies(
    job: Job, model: Model, size: ChainSize, use: Use, room: Room, suits_blocks: bool
) -> list[str]:
    """List what would let a job run that does not fit."""
    ways, ranks = [], fewest_ranks(size, use)
    nodes = room.nodes_for(memory_for(job, model, size, use).needed)
    if size.storage == "arcs" and job.storage == "arcs" and suits_blocks:
        of_blocks = memory_for(job, model, size._replace(storage="blocks"), use).needed
        ways += ["`storage='blocks'`"] * (of_blocks <= room.free)
    if room.nodes < nodes <= _MOST_NODES:
        with_ranks = f", with at least {ranks:,} ranks in all" * (ranks > nodes)
        ways.append(f"{nodes:,} nodes like this one{with_ranks}")
    elif nodes <= room.nodes:
        ways.append(f"at least {ranks:,} ranks")
    return [*ways, *use.instead, "a smaller model"]
