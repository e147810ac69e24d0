"""What gives a question its `dry_run` keyword."""

import functools
from collections.abc import Callable
from typing import Any, cast

from sojourn.core.errors import InputError
from sojourn.engine.job import DryRun
from sojourn.results.base import Result


class DryRunEnded(Exception):
    """Carries the result of a dry run past the rest of its question."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def may_run_dry[F: Callable[..., Any]](question: F) -> F:
    """Let a question with a `dry_run` keyword return a forecast. Its body never sees that keyword.

    The question passes its `**options` on to `checked_call`.
    """

    @functools.wraps(question)
    def ask(*arguments: Any, dry_run: bool | DryRun = False, **keywords: Any) -> Any:
        if not (isinstance(dry_run, DryRun) or dry_run in (True, False)):
            raise InputError(f"`dry_run` must be True or False, not {dry_run!r}")
        if not dry_run:
            return question(*arguments, **keywords)
        keywords |= {
            "checkpoint": None,
            "dry": dry_run if isinstance(dry_run, DryRun) else DryRun(),
        }
        try:
            question(*arguments, **keywords)
        except DryRunEnded as end:
            return end.result
        raise AssertionError("a dry run has answered its question")

    return cast(F, ask)
