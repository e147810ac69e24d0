"""The figures of a passage time: its density and CDF, or both tails on logarithmic axes."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sojourn.results import plots
from sojourn.results.events import later, sooner
from sojourn.results.rounding import Reported, percent
from sojourn.results.tails import Tails

_MARKERS = "osD^vP*X"  # one for each quantile that is marked
_MARK_DIGITS = 4
_FLAT = 0.1
"""A CDF that stays below this is not drawn on an axis up to 1, where it would be a flat line."""


def passage_figure(
    result: Any, curves: Mapping[str, Tails], log: bool, without_density: Collection[str] = ()
) -> Figure:
    """Draw labelled curves, and mark the quantiles of `result` on the first, which is its own.

    A lone curve has the label "", and is then named for what it shows.
    """
    event, own = result._event, next(iter(curves.values()))
    figure = plots.new_figure(result, 10, 4.2, event)
    left, right = figure.subplots(1, 2, sharex=not log)
    cdfs = {label or "CDF": found.cdf_curve for label, found in curves.items()}
    known = sorted(item for item in result._quantiles().items() if item[1].has_digit)
    quantiles = dict(known[-len(_MARKERS) :])
    if log:
        sfs = {label or "survival function": found.sf_curve for label, found in curves.items()}
        plots.draw_curves(left, cdfs, log)
        plots.draw_curves(right, sfs, log, is_survival=True)
        _mark(left, own, {level: time for level, time in quantiles.items() if level < 0.5})
        _mark(right, own, {level: time for level, time in quantiles.items() if level >= 0.5})
        plots.label_axes(left, "time t", sooner(event))
        plots.label_axes(right, "time t", later(event))
    else:
        for number, (label, found) in enumerate(curves.items()):
            if label not in without_density or len(curves) == 1:
                plots.draw_line(left, found.times, found.pdf, number, label or "density")
        plots.draw_curves(right, cdfs)
        _mark(right, own, quantiles)
        highest = max(found.cdf.max(initial=0.0) for found in curves.values())
        left.set_ylim(0, None)
        right.set_ylim(0, None if 0 < highest < _FLAT else 1)
        plots.label_axes(left, "time t", "probability density")
        plots.label_axes(right, "time t", sooner(event))
    plots.add_legend(left, fontsize=9, loc="lower right" if log else "best")
    plots.add_legend(right, fontsize=9, loc="best" if log else "lower right")
    return figure


def _mark(axes: Any, tails: Tails, quantiles: Mapping[float, Reported]) -> None:
    """Mark quantiles on a panel's first curve, where that is drawn at their times."""
    heights = axes.lines[0].get_ydata()
    for marker, (level, time) in zip(_MARKERS, quantiles.items(), strict=False):
        is_off_axis = time.value == 0 and axes.get_xscale() == "log"
        at = np.flatnonzero(tails.times == time.value)
        if len(at) and not (math.isnan(heights[at[0]]) or is_off_axis):
            label = f"{percent(level)} by {time.cell(_MARK_DIGITS)}"
            style = {"color": "0.2", "markersize": 4.5, "clip_on": False, "label": label}
            axes.plot(time.value, heights[at[0]], marker, **style)
