"""How a run reports on itself: time per stage, progress and warnings."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

on_compile: list[Callable[[], None]] = []
"""Called whenever this process has to compile a kernel."""
lost_shortcuts: dict[str, str] = {}
"""A warning for each shortcut past numba's public interface that has failed in this process."""


class Progress:
    """Collects stage times and warnings in silence. The command line shows them as they come."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.warnings: list[str] = []
        self.current = ""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. Time in a nested stage counts for the inner one alone."""
        outer, self.current = self.current, name
        self.seconds.setdefault(name, 0.0)
        began = time.perf_counter()
        try:
            yield
        finally:
            spent = time.perf_counter() - began
            self.seconds[name] += spent
            if outer:
                self.seconds[outer] -= spent
            self.current = outer

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        """Mark work whose warnings may yet be taken back, so that nobody shows them too soon."""
        yield

    def advance(self, done: float, total: float | None = None, detail: str = "") -> None:
        """Say how far the current stage is. Cheap enough to call a thousand times a second."""

    def note(self, text: str) -> None:
        """Tell someone who is watching; the result does not keep it."""

    def detail(self, text: str) -> None:
        """Note a choice of the solver's, which the command line shows only with --verbose."""
        self.note(text)

    def warn(self, text: str) -> None:
        """Record something that the user should know about the result."""
        if text not in self.warnings:
            self.warnings.append(text)


class Relay(Progress):
    """Keeps the times and warnings of one run among several apart, and passes its progress on."""

    def __init__(self, outer: Progress) -> None:
        super().__init__()
        self._outer = outer

    def advance(self, done: float, total: float | None = None, detail: str = "") -> None:
        self._outer.advance(done, total, detail)
