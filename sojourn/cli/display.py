"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from sojourn.cli.flags import with_flags
from sojourn.core.progress import Progress, on_compile

TERMINAL_VARIABLE = "SOJOURN_TERMINAL"
"""Set by -n, because a launcher hides the terminal from its ranks."""
_BAR_SECONDS = 0.25  # between two drawings of the bar
_FIRST_LINE_SECONDS = 5.0  # before a log's first line, and at least between two
_LONGEST_SILENCE = 60.0  # seconds between two lines of a log, at most
_PACE_SECONDS = 1.0  # for measuring the pace anew after compiling


class Display(Progress):
    """Progress that is shown as it comes, but for a stage that is over quickly."""

    def __init__(self, verbose: bool = False) -> None:
        super().__init__()
        self._is_verbose, self._is_tentative = verbose, False
        self._said: set[str] = set()
        terminal = sys.stderr.isatty() or os.environ.get(TERMINAL_VARIABLE) == "1"
        self._on_terminal = terminal and os.environ.get("TERM") != "dumb"
        self._started = self._stage_began = time.monotonic()
        self._next = self._started + (
            2 * _BAR_SECONDS if self._on_terminal else _FIRST_LINE_SECONDS
        )
        self._bar: Any = None
        self._told_of_compiling = self._has_compiled = False
        self._done_before, self._last_note = 0.0, ""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        outer = self._stage_began, self._done_before
        self._stage_began, self._done_before = time.monotonic(), 0.0
        try:
            with super().stage(name):
                yield
        finally:
            self._stage_began, self._done_before = outer
            self._clear()

    def advance(self, done: float, total: float | None = None, detail: str = "") -> None:
        now = time.monotonic()
        if self._has_compiled:  # that time says nothing of the pace
            self._has_compiled, self._stage_began, self._done_before = False, now, done
            self._next = max(self._next, now + _PACE_SECONDS)
        if now < self._next:
            return
        spent, gained = (
            now - self._stage_began,
            done - self._done_before * (done > self._done_before),
        )
        if total:
            left = spent * max(total - done, 0) / gained if gained > 0 else 0
            share = min(max(0.0, done / total), 1.0)
            text = f"{share:.0%}, about {timedelta(seconds=round(min(left, 1e9)))} left"
        else:
            text = f"{done:,.0f} {detail}, {gained / max(spent, 1e-3):,.0f} a second"
        if self._on_terminal:
            self._draw(done, total, text)
            self._next = now + _BAR_SECONDS
        else:
            self.note(f"[{timedelta(seconds=round(now - self._started))}] {self.current}: {text}")
            self._next = now + min(
                _LONGEST_SILENCE, max(_FIRST_LINE_SECONDS, (now - self._started) / 4)
            )

    def _draw(self, done: float, total: float | None, text: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, TextColumn
            from rich.progress import Progress as Bar

            console = Console(stderr=True, force_terminal=True)
            columns = self.current, BarColumn(), TextColumn("{task.description}", markup=False)
            self._bar = Bar(*columns, console=console, transient=True, auto_refresh=False)
            self._bar.start()
            console.show_cursor(True)  # Ctrl-C ends the process before it could be restored
            self._bar.add_task("", total=total)
        self._bar.update(0, completed=done, total=total, description=text, refresh=True)

    def _clear(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def note(self, text: str) -> None:
        self._clear()
        if text != self._last_note:
            print(with_flags(text), file=sys.stderr, flush=True)
        self._last_note = text

    def detail(self, text: str) -> None:
        if self._is_verbose:
            self.note(text)

    def warn(self, text: str) -> None:
        super().warn(text)
        if not self._is_tentative and text not in self._said:
            self._said.add(text)
            self.note(f"warning: {text}")

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """Hold warnings back. Those that stand are shown with the result."""
        outer, self._is_tentative = self._is_tentative, True
        try:
            yield
        finally:
            self._is_tentative = outer

    def compiling(self) -> None:
        """Say once that kernels are being compiled, and keep that time out of the pace."""
        self._has_compiled = True
        if not self._told_of_compiling:
            self._told_of_compiling = True
            self.note("compiling kernels for this machine; later runs will start at once")


def shown_progress(rank: int, verbose: bool = False) -> Progress:
    """Return a display for rank 0, which also tells of compiling. Other ranks stay silent."""
    if rank:
        return Progress()
    display = Display(verbose)
    on_compile.append(display.compiling)
    return display
