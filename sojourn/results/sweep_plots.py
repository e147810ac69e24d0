"""The figures of a sweep and of a sizing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sojourn.results import plots
from sojourn.results.events import column_title, later, sooner
from sojourn.results.rounding import Reported
from sojourn.results.runs import ARRIVED, FEW_TIMES, NOT_ARRIVED, Run, label_of

_MOST_LINES = 10  # in a panel, as there are so many colours
_MOST_PANELS = 12  # of figures, and as many of curves
_VISIBLE_ERROR = 1e-3  # relative to its value
_SMALL_SHARE = 0.04
"""A goal that lets fewer be late could not be read off a linear axis."""


def sweep_figure(result: Any, runs: Sequence[Run], event: str, log: bool) -> Figure:
    """Draw the figures against the name with the most values, and a curve for each point.

    `event` is what a passage has timed, and empty for other questions.
    """
    across = max(runs[0].point, key=lambda name: len({run.point[name] for run in runs}))
    panels = [name for run in runs for name, row in run.figures.items() if _numbers(row)]
    curves = [name for run in runs for name, c in run.curves.items() if len(c.times) > FEW_TIMES]
    panels = list(dict.fromkeys(panels))[:_MOST_PANELS]
    curves = [name for name in dict.fromkeys(curves) if log or name != NOT_ARRIVED][:_MOST_PANELS]
    count = max(len(panels) + len(curves), 1)
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    figure = plots.new_figure(result, 1 + 4.6 * columns, 0.4 + 3.7 * rows, event)
    cells = (figure.add_subplot(rows, columns, at) for at in range(1, count + 1))
    labels = {"time": event, ARRIVED: sooner(event), NOT_ARRIVED: later(event)} if event else {}
    for name in panels:
        _draw_figures(axes := next(cells), runs, name, across, log)
        plots.label_axes(axes, across, labels.get(name, name))
    for name in curves:
        _draw_curves(axes := next(cells), [run for run in runs if name in run.curves], name, log)
        plots.label_axes(axes, "time t" if event else "time", labels.get(name, name))
    return figure


def _numbers(row: dict[str, Any]) -> list[str]:
    return [k for k, v in row.items() if isinstance(v, int | float) and math.isfinite(v)]


def _draw_figures(axes: Any, runs: Sequence[Run], panel: str, across: str, log: bool) -> None:
    """Each column has its dashes, and each choice of the other constants its colour."""
    columns = list(dict.fromkeys(c for run in runs for c in _numbers(run.figures.get(panel, {}))))
    groups: dict[str, list[Run]] = {}
    for run in sorted(runs, key=lambda run: run.point[across]):
        others = {name: value for name, value in run.point.items() if name != across}
        groups.setdefault(label_of(others), []).append(run)
    drawn, key = [], []
    for number, label in enumerate(_some(list(groups))):
        places = np.array([run.point[across] for run in groups[label]], float)
        key += [Line2D([], [], color=f"C{number}", label=label)] if label else []
        rows = [run.figures.get(panel, {}) for run in groups[label]]
        for kind, column in enumerate(columns):
            values = np.array([r[column] if column in _numbers(r) else np.nan for r in rows], float)
            figures = [run.reported(column) for run in groups[label]]
            errors = np.array([figure.error or 0.0 for figure in figures])
            if log:
                values[np.abs(values) < plots.MARGIN * errors] = np.nan
            style = {"color": f"C{number if label else kind}", "linestyle": plots.DASHES[kind % 4]}
            marker = "o" if len(places) <= 30 else None
            axes.plot(places, values, marker=marker, markersize=4, **style)
            _draw_errors(axes, places, values, figures, style["color"])
            drawn += values[np.isfinite(values)].tolist()
    for kind, column in enumerate(columns):
        color, title = "0.3" if any(groups) else f"C{kind}", column_title(column)
        key.append(Line2D([], [], color=color, linestyle=plots.DASHES[kind % 4], label=title))
    _scale_constant(axes, [run.point[across] for run in runs], log)
    if log and drawn and min(drawn) >= 0 and max(drawn) > 0:
        axes.set_yscale("log", nonpositive="mask")
    if any(isinstance(run.row.get(column), bool) for run in runs for column in columns):
        axes.set(yscale="linear", ylim=(0, 1), yticks=(0, 1), yticklabels=("false", "true"))
    plots.end_at_one(axes)
    plots.tidy(axes)
    plots.add_legend(axes, key, fontsize=8)


def _draw_errors(
    axes: Any, places: np.ndarray, values: np.ndarray, figures: Sequence[Reported], color: str
) -> None:
    """Draw a bar through each value whose error is large enough to see."""
    for place, value, (_, error, interval) in zip(places, values, figures, strict=True):
        if error and _VISIBLE_ERROR * abs(value) < error < math.inf:
            axes.vlines(place, *(interval or (value - error, value + error)), color=color, lw=1)


def _draw_curves(axes: Any, runs: Sequence[Run], panel: str, log: bool) -> None:
    curves = {label_of(run.point): run.curves[panel] for run in _some(runs)}
    plots.draw_curves(axes, curves, log, is_survival=panel == NOT_ARRIVED)
    plots.add_legend(axes, fontsize=8)


def sizing_figure(
    result: Any, event: str, tried: Sequence[float], late: np.ndarray, errors: np.ndarray, log: bool
) -> Figure:
    """Draw, for each goal, the share that is `late` at the values tried, and what it allows."""
    figure = plots.new_figure(result, 7, 4.2, event)
    axes = figure.subplots()
    key: list[Any] = []
    is_logarithmic = log or any(1 - level < _SMALL_SHARE for level, _ in result.goals)
    for number, (level, time) in enumerate(result.goals):
        shares, margins, color = late[:, number], errors[:, number], f"C{number}"
        least = plots.MARGIN * margins if log else 0.0
        is_shown = shares > least if is_logarithmic else np.isfinite(shares)
        points = np.array(tried)[is_shown], shares[is_shown], margins[is_shown]
        label = f"longer than {time:g}"
        key.append(axes.errorbar(*points, fmt="o-", color=color, markersize=4, label=label))
        key.append(axes.axhline(1 - level, color=color, ls=":", label=f"allowed: {1 - level:.6g}"))
    if result.value is not None:
        label = label_of({result.name: result.value})
        key.append(axes.axvline(result.value, color="0.4", linewidth=0.8, label=label))
    _scale_constant(axes, tried, log)
    axes.set_yscale("log" if is_logarithmic else "linear")
    plots.label_axes(axes, result.name, "probability")
    plots.end_at_one(axes)
    plots.tidy(axes)
    plots.add_legend(axes, key, fontsize=8)
    return figure


def _scale_constant(axes: Any, values: Sequence[float], log: bool) -> None:
    axes.update_datalim([(min(values), 0), (max(values), 0)], updatey=False)
    if log and min(values) > 0 and max(values) >= 100 * min(values):
        axes.set_xscale("log")
    elif all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _some(items: Sequence[Any]) -> list[Any]:
    """Keep as many as have colours of their own, from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), _MOST_LINES)).round()
    return [items[int(at)] for at in places]
