"""What gives a question its `vary` keyword."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

from sojourn.api.variation import Batching


def sweepable[F: Callable[..., Any]](batching: Batching | None = None) -> Callable[[F], F]:
    """Let a question with a `vary` keyword return a `Sweep`. Its body never sees that keyword.

    The question takes its subject first, and passes any `**options` on to `checked_call`. A row of
    the table is its result's `_headline`.
    """

    def decorate(question: F) -> F:
        @functools.wraps(question)
        def ask(*arguments: Any, vary: Any = None, **keywords: Any) -> Any:
            if vary is None:
                return question(*arguments, **keywords)
            from sojourn.api.sweep import sweep

            signature = inspect.signature(question)
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            given = dict(bound.arguments)
            subject = given.pop(next(iter(signature.parameters)))
            given |= given.pop("options", {})
            del given["vary"]
            return sweep(question, subject, vary, given, batching, "options" in bound.arguments)

        return cast(F, ask)

    return decorate
