"""The errors that users can meet, each with its exit status."""

import difflib
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

_WIDEST_EXCERPT = 100


class SojournError(Exception):
    """An error whose message tells the user all there is to know.

    It is raised with a cause, and perhaps apart from that with advice on what to do.
    """

    status = 1

    def __str__(self) -> str:
        return "; ".join(map(str, self.args))

    @property
    def cause(self) -> str:
        """What went wrong, for a caller that has found a way round it and needs no advice."""
        return str(self.args[0])

    @property
    def one_line(self) -> str:
        """The message without its excerpt of a user's text."""
        return str(self).partition("\n")[0]


class InputError(SojournError, ValueError):
    """A model, file or option is wrong."""

    status = 2
    located: tuple[Place, str] | None = None
    """For a fault in a user's text, its place and its cause."""


class NotApplicable(InputError):
    """The method does not cover this model; the message names one that does."""


class BadConstant(InputError):
    """A value in `constants` is wrong. `names` are those of the constants at fault."""

    names: tuple[str, ...] = ()

    def blaming(self, *names: str) -> Self:
        self.names = names
        return self


class UnknownConstant(BadConstant):
    """The model has no constant of a name in `constants`."""


class LimitError(SojournError):
    """A limit on states, memory, disk or work was reached."""

    status = 3


class TooManyStates(LimitError):
    """A chain has more than `max_states`."""


class OutOfMemory(LimitError):
    """Some work needs more memory than there is."""


class ConvergenceError(SojournError):
    """A solver could not vouch for its result."""

    status = 3


class Interrupted(SojournError):
    """A signal stopped the run after a checkpoint was saved."""

    status = 75


class SojournWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


@dataclass(frozen=True)
class Place:
    """A position in a user's text. Line and column count from 1; 0 means unknown."""

    file: str
    line: int = 0
    column: int = 0
    line_text: str = ""

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}" if self.line else self.file

    def error(self, cause: str) -> InputError:
        """Build an error that shows this place, with a caret if the column is known."""
        message = f"{self}: {cause}"
        if self.line_text and self.column:
            first = max(0, self.column - _WIDEST_EXCERPT // 2 - 20)
            excerpt = self.line_text[first : first + _WIDEST_EXCERPT]
            shown = "".join(c if c.isprintable() else " " for c in excerpt).rstrip()
            message += f"\n    {shown}\n    {' ' * (self.column - 1 - first)}^"
        error = InputError(message)
        error.located = self, cause
        return error


def summary(error: Exception) -> str:
    """Return another library's error in one short line."""
    return textwrap.shorten(f"{type(error).__name__}: {error}", 200, placeholder=" ..")


def first_few(names: Sequence[str], most: int, separator: str = ", ") -> str:
    """Join the first `most` names for a message, and count the rest."""
    more = len(names) - most
    return separator.join(names[:most]) + f" and {more:,} more" * (more > 0)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the closest known name, or nothing."""
    by_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower(), by_case, n=1)
    return f"; did you mean '{by_case[close[0]]}'?" if close else ""
