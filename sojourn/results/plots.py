"""Figures. They use no pyplot, so they need no screen and leave the caller's settings alone."""

import io
import math
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator

from sojourn.cluster.comm import Comm
from sojourn.core.files import atomic_path
from sojourn.results.by_state import ByState, likeliest, state_labels
from sojourn.results.files import PLOT_KINDS, checked_kind
from sojourn.results.tails import Tails

DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
_FEW_POINTS = 15  # a curve of no more gets markers
_MOST_RULED = 64  # parts whose borders are drawn
_MOST_CELLS = 256  # along a side of the communication matrix
_MOST_STATES = 10  # in a plot by state
_DECADES = 200
"""Times that differ by this factor get a logarithmic axis."""
_LEAST_SHOWN = 1e-30
"""Of the largest value on a logarithmic axis."""
MARGIN = 2
"""A value is drawn on a logarithmic axis if it is this many times its error."""

Curve = tuple[np.ndarray, np.ndarray, np.ndarray, bool]
"""Times, values, their absolute errors, and whether those are a simulation's band."""


class DrawnPassage(Protocol):
    """What is drawn of a `PassageResult`."""

    quantiles: dict[float, float]
    _is_inequality: bool

    def to_arrays(self) -> dict[str, np.ndarray]: ...


class DrawnTransient(Protocol):
    """What is drawn of a `TransientResult`."""

    times: np.ndarray
    measures: dict[str, dict[str, np.ndarray]]

    def _mean_errors(self, name: str) -> np.ndarray: ...


class Picture(Figure):
    """A figure that a notebook shows even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(result: Any, width: float, height: float) -> Picture:
    """Start a figure, titled with the result's model."""
    figure = Picture(figsize=(width, height), layout="constrained")
    origin = result.provenance
    constants = [f"{name}={value}" for name, value in origin.get("constants", {}).items()]
    title = ", ".join([os.path.basename(origin.get("model", "")), *constants])
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure


def finish(figure: Figure, path: str | os.PathLike[str] | None, comm: Comm) -> Figure:
    """Return the figure, which rank 0 first saves if a path is given."""
    if path is not None and comm.rank == 0:
        kind = checked_kind(path, PLOT_KINDS)
        with atomic_path(path) as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(scratch, format=kind[1:], dpi=130)
    return figure


def tidy(axes: Any) -> None:
    """Give a panel a faint grid, and no frame above or to the right."""
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(axes: Any, lines: Sequence[Any] | None = None, **style: Any) -> None:
    """Name some lines, by default all of the panel, with their labels as they are written."""
    lines = axes.lines if lines is None else lines
    # To matplotlib, a leading underscore hides a label, and a dollar starts a formula.
    legend = axes.legend(lines, [f" {line.get_label()}" for line in lines], frameon=False, **style)
    for text in legend.get_texts():
        text.set_parse_math(False)


def draw_curves(
    axes: Any, curves: Mapping[str, Curve], log: bool = False, is_survival: bool = False
) -> None:
    """Draw labelled curves over time. `log` applies unless they are negative, or 0 throughout."""
    log = log and _suits_logarithms(curves.values())
    _draw_panel(axes, curves, log, is_survival)


def _draw_panel(axes: Any, curves: Mapping[str, Curve], log: bool, is_survival: bool) -> None:
    for number, (label, curve) in enumerate(curves.items()):
        _draw_uncertain(axes, curve, number, label, log)
    if not log:
        return
    pairs = [curve[:2] for curve in curves.values()]
    if any(_falls_early(t, values) if is_survival else _spans_decades(t) for t, values in pairs):
        axes.set_xscale("log", nonpositive="mask")
    high = axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1.0
    low = min(max(axes.dataLim.minposy, _LEAST_SHOWN * high, 1e-300), high / 5)
    axes.set_ylim(low / 2, 2 * high)
    axes.yaxis.set_major_locator(LogLocator(numticks=16))


def _draw(axes: Any, times: np.ndarray, values: np.ndarray, number: int, label: str) -> None:
    order = np.argsort(times)
    marker = "o" if len(times) <= _FEW_POINTS else None
    style = {"color": f"C{number}", "linestyle": DASHES[number % 4], "marker": marker}
    axes.plot(times[order], values[order], label=label, **style)
    tidy(axes)


def _shade(axes: Any, times: np.ndarray, low: np.ndarray, high: np.ndarray, number: int) -> None:
    order = np.argsort(times)
    axes.fill_between(times[order], low[order], high[order], color=f"C{number}", alpha=0.25, lw=0)


def _draw_uncertain(axes: Any, curve: Curve, number: int, label: str, log: bool) -> None:
    """Draw a curve, and the band of one that is sampled.

    With `log`, a value must stand clear of its error to be drawn. Otherwise its range is hatched.
    """
    *columns, is_sampled = curve
    order = np.argsort(curve[0])
    times, values, errors = (np.broadcast_to(column, len(order))[order] for column in columns)
    is_clear = values > MARGIN * errors if log else np.full(len(times), True)
    most = (np.maximum(values, 0) if log else values) + errors
    if log:
        axes.set_yscale("log")
    _draw(axes, times, np.where(is_clear, values, np.nan), number, label)
    if is_sampled:
        _shade(axes, times, np.where(is_clear, values - errors, np.nan), most, number)
    # At time 0 a value of 0 is sure, whatever the error figure of the whole curve.
    is_hidden = ~is_clear & (errors > 0) & (most < math.inf) & (times > 0)
    if is_hidden.any():
        style = {"facecolor": "none", "edgecolor": f"C{number}", "alpha": 0.35, "linewidth": 0}
        axes.fill_between(times, 0, most, is_hidden, hatch="///", **style)
        axes.set_title("hatched: within its error of 0", loc="right", fontsize=8, color="0.4")


def _suits_logarithms(curves: Collection[Curve]) -> bool:
    """Whether some values are above 0, and none is below 0 by more than its error."""
    is_negative = any((values < -errors).any() for _, values, errors, _ in curves)
    return not is_negative and any((values > 0).any() for _, values, _, _ in curves)


def _spans_decades(times: np.ndarray) -> bool:
    later = times[times > 0]
    return bool(len(later) and later.max() >= _DECADES * later.min())


def _falls_early(times: np.ndarray, survival: np.ndarray) -> bool:
    """Whether a survival function's bulk, or most of its times, would be lost on a linear axis."""
    return _spans_decades(times) and bool(
        _spans_decades(times[survival < survival[0] / 2]) or 20 * np.median(times) < times[-1]
    )


def tails_figure(first: DrawnPassage, curves: Mapping[str, Tails]) -> Figure:
    """Draw both tails on logarithmic axes, and mark the quantiles of the `first` result."""
    figure = new_figure(first, 10, 4.4)
    early, late = figure.subplots(1, 2)
    cdfs = {label: (t.times, t.cdf, t.cdf_errors, t.is_sampled) for label, t in curves.items()}
    sfs = {label: (t.times, t.sf, t.sf_errors, t.is_sampled) for label, t in curves.items()}
    _draw_panel(early, cdfs, log=True, is_survival=False)
    _draw_panel(late, sfs, log=True, is_survival=True)
    early.set(xlabel="time", ylabel="probability of having arrived")
    late.set(xlabel="time", ylabel="probability of not having arrived")
    for level, time in first.quantiles.items():
        if 0 < time < math.inf:
            axes, share = (early, level) if level < 0.5 else (late, 1 - level)
            label = f"{100 * level:.12g}%: {time:.4g}"
            axes.plot(time, share, "o", color="0.2", markersize=4)
            place = {"xytext": (7, -2), "textcoords": "offset points"}
            if level not in (0.5, 0.95) or len(first.quantiles) < 3:  # these would overprint 90%
                axes.annotate(label, (time, share), fontsize=8, **place)
    early.legend(frameon=False, loc="lower right")
    return figure


def passage_figure(results: Mapping[str, DrawnPassage]) -> Figure:
    """Draw each pdf and cdf, and mark the quantiles of the first."""
    first = next(iter(results.values()))
    figure = new_figure(first, 10, 3.8)
    density, cumulative = figure.subplots(1, 2, sharex=True)
    for number, (label, result) in enumerate(results.items()):
        arrays = result.to_arrays()
        # The slope of an inequality's curve is no density to compare with the others.
        if not result._is_inequality or len(results) == 1:
            _draw(density, arrays["t"], arrays["pdf"], number, label)
        _draw(cumulative, arrays["t"], arrays["cdf"], number, label)
        if "cdf_lower" in arrays:
            _shade(cumulative, arrays["t"], arrays["cdf_lower"], arrays["cdf_upper"], number)
    marks = [(time, level) for level, time in first.quantiles.items() if time < math.inf]
    for position, (time, level) in enumerate(sorted(marks, reverse=True)[:8]):
        density.axvline(time, color="0.4", linewidth=0.8, linestyle=":")
        cumulative.plot([time, time], [0, level], color="0.4", linewidth=0.8, linestyle=":")
        cumulative.plot(time, level, "o", color="0.2", markersize=4)
        # Labels step down the page, so that close quantiles do not overprint.
        cumulative.annotate(
            f"{100 * level:.10g}%: {time:.4g}",
            (time, level * (0.9 - 0.1 * position)),
            xytext=(3, 0),
            textcoords="offset points",
            fontsize=9,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.85},
        )
    density.set(xlabel="time", ylabel="probability density", ylim=(0, None))
    cumulative.set(xlabel="time", ylabel="probability of having arrived", ylim=(0, None))
    density.legend(*cumulative.get_legend_handles_labels(), frameon=False, loc="best")
    return figure


def transient_figure(results: Mapping[str, DrawnTransient], log: bool = False) -> Figure:
    """Draw a row of mean and variance for each measure."""
    first = next(iter(results.values()))
    figure = new_figure(first, 10, 1 + 2.4 * len(first.measures))
    rows = figure.subplots(len(first.measures), 2, sharex=True, squeeze=False)
    for name, row in zip(first.measures, rows, strict=True):
        means = {}
        for number, (label, result) in enumerate(results.items()):
            found, errors = result.measures[name], result._mean_errors(name)
            means[label] = result.times, found["mean"], errors, "half_width" in found
            _draw(row[1], result.times, found["variance"], number, label)
        draw_curves(row[0], means, log)
        for axes, statistic in zip(row, ("mean", "variance"), strict=True):
            axes.set_title(f"{statistic} of {name}", parse_math=False, fontsize=10, loc="left")
    for axes in rows[-1]:
        axes.set_xlabel("time")
    rows[0, 0].legend(frameon=False)
    return figure


def states_figure(result: DrawnTransient, table: ByState, log: bool = False) -> Figure:
    """Draw the probabilities of the likeliest states."""
    figure, table = new_figure(result, 8, 4.5), likeliest(table, _MOST_STATES)
    axes = figure.subplots()
    states = zip(state_labels(table), table["probabilities"].T, table["error_bounds"], strict=True)
    draw_curves(axes, {f"P({name})": (result.times, p, e, False) for name, p, e in states}, log)
    axes.set(xlabel="time", ylabel="probability")
    add_legend(axes)
    return figure


def means_figure(results: Mapping[str, Any], log: bool = False) -> Figure:
    """Draw each method's mean queue lengths, over all classes, as bars."""
    first = next(iter(results.values()))
    stations = list(first.queue_length)
    figure = new_figure(first, 7, 1.6 + 0.18 * len(stations) * (len(results) + 1))
    axes, width = figure.subplots(), 0.8 / len(results)
    for number, (label, result) in enumerate(results.items()):
        lengths = [sum(result.queue_length[station].values()) for station in stations]
        axes.barh(np.arange(len(stations)) + number * width, lengths, width, label=label, log=log)
    axes.set_yticks(np.arange(len(stations)) + 0.4 - width / 2, stations, parse_math=False)
    axes.invert_yaxis()
    axes.set_xlabel("mean queue length")
    axes.legend(frameon=False)
    return figure


def partition_figure(report: Any, densities: np.ndarray) -> Figure:
    """Draw a `PartitionReport`: the matrix before and after, and the messages.

    `densities` has the binned matrix in state order, and sorted by part.
    """
    figure = new_figure(report, 13, 4.4)
    before, after, messages = figure.subplots(1, 3)
    _draw_counts(before, densities[0], report.states, densities.max())
    image = _draw_counts(after, densities[1], report.states, densities.max())
    figure.colorbar(image, ax=after, label="entries in a cell", shrink=0.8)
    before.set(title="in state order", xlabel="from state", ylabel="to state")
    after.set(title=f"{report.method}: {report.local_fraction:.1%} local", xlabel="from state")
    if report.parts <= _MOST_RULED:
        for border in np.cumsum(report.per_part["states"])[:-1] - 0.5:
            after.axhline(border, color="0.5", linewidth=0.5)
            after.axvline(border, color="0.5", linewidth=0.5)

    cells = min(report.parts, _MOST_CELLS)
    senders, receivers, elements = report.communication.values()
    matrix = np.zeros((cells, cells))
    np.add.at(
        matrix, (senders * cells // report.parts, receivers * cells // report.parts), elements
    )
    image = _draw_counts(messages, matrix, report.parts, matrix.max())
    figure.colorbar(image, ax=messages, label="elements sent", shrink=0.8)
    title = f"messages: {report.messages:,}, {EngFormatter('B', places=1)(report.halo_bytes)}"
    messages.set(title=title, xlabel="to part", ylabel="from part")
    return figure


def _draw_counts(axes: Any, counts: np.ndarray, size: int, most: float) -> Any:
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axis.set_major_formatter(EngFormatter(sep=""))
    return axes.imshow(
        np.ma.masked_equal(counts, 0),
        cmap="viridis_r",
        norm=LogNorm(0.5, max(most, 2)),
        extent=(-0.5, size - 0.5, size - 0.5, -0.5),
        interpolation="nearest",
    )
