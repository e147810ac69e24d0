"""The one `plot` of the results that can be drawn."""

import os
from typing import Any

from sojourn.results.base import Result


class PlottedResult(Result):
    """A result that can be drawn."""

    def plot(self, path: str | os.PathLike[str] | None = None, log: bool = False) -> Any:
        """Return the result as a matplotlib figure.

        If `path` is given, rank 0 also saves it there, as .png, .pdf, .svg, .jpg or .eps. With
        `log` it has logarithmic axes, on which small probabilities can be read.
        """
        from sojourn.results import plots

        return plots.finish(self._picture(log), path, self.comm)

    def _picture(self, log: bool) -> Any:
        """Draw the figure. Plots are imported only here, as matplotlib is slow to load."""
        raise NotImplementedError
