"""Figures. They use no pyplot, so they need no screen and leave the caller's settings alone."""

import io
import math
import os
import textwrap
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
from sojourn.results.tails import Curve

DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
_FEW_POINTS = 15  # a curve of no more gets markers
_MOST_RULED = 64  # parts whose borders are drawn
_MOST_CELLS = 256  # along a side of the communication matrix
_MOST_STATES = 10  # in a plot by state
_TITLE_LETTERS = 10  # to an inch
_LONGEST_LABEL = 44  # letters in a line beside an axis
_ROUNDED = 1e-9  # how far rounding may carry a probability past 0 or 1
_DECADES = 200
"""Times that differ by this factor get a logarithmic axis."""
_LEAST_SHOWN = 1e-30
"""Of the largest value on a logarithmic axis."""
MARGIN = 2
"""A value is drawn on a logarithmic axis if it is this many times its error."""
BAND = "95% confidence band"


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


def new_figure(result: Any, width: float, height: float, subject: str = "") -> Picture:
    """Start a figure, titled with the result's model and with what is drawn of it."""
    figure = Picture(figsize=(width, height), layout="constrained")
    origin = result.provenance
    constants = [f"{name}={value}" for name, value in origin.get("constants", {}).items()]
    title = ", ".join([os.path.basename(origin.get("model", "")), *constants])
    title = ": ".join(filter(None, [title, subject]))
    figure.suptitle(textwrap.fill(printable(title), int(_TITLE_LETTERS * width)), parse_math=False)
    return figure


def printable(text: str) -> str:
    """Replace the bytes of a file's name or an argument that are no characters."""
    return text.encode(errors="replace").decode()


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


def label_axes(axes: Any, across: str, up: str) -> None:
    """Name both axes, with the texts as they are written."""
    axes.set_xlabel(printable(across), parse_math=False)
    axes.set_ylabel(textwrap.fill(printable(up), _LONGEST_LABEL), parse_math=False)


def add_legend(axes: Any, lines: Sequence[Any] | None = None, **style: Any) -> None:
    """Name some lines, by default all of the panel, with their labels as they are written."""
    lines = list(axes.lines if lines is None else lines)
    lines += [shape for shape in axes.collections if shape.get_label() == BAND][:1]
    # To matplotlib, a leading underscore hides a label, and a dollar starts a formula.
    labels = [f" {printable(line.get_label())}" for line in lines]
    for text in axes.legend(lines, labels, edgecolor="0.85", **style).get_texts():
        text.set_parse_math(False)


def end_at_one(axes: Any) -> None:
    """Keep an axis from passing 0 or 1 if all its curves lie between those, as probabilities do."""
    values = np.concatenate([(), *(line.get_ydata() for line in axes.lines)])
    if not ((values < -_ROUNDED) | (values > 1 + _ROUNDED)).any():
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, 0), min(high, 1))
        for line in axes.lines:  # or else the frame would cut one that runs along it in half
            line.set_clip_on(bool((np.asarray(line.get_ydata()) < low).any()))


def draw_curves(
    axes: Any, curves: Mapping[str, Curve], log: bool = False, is_survival: bool = False
) -> None:
    """Draw labelled curves over time. `log` applies unless they are negative, or 0 throughout."""
    log = log and _suits_logarithms(curves.values())
    for number, (label, curve) in enumerate(curves.items()):
        _draw_uncertain(axes, curve, number, label, log)
    if log:
        _fit_logarithms(axes, curves.values(), is_survival)
    end_at_one(axes)


def _fit_logarithms(axes: Any, curves: Collection[Curve], is_survival: bool) -> None:
    pairs = [curve[:2] for curve in curves]
    if any(_falls_early(t, values) if is_survival else _spans_decades(t) for t, values in pairs):
        axes.set_xscale("log", nonpositive="mask")
    high = axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1.0
    low = min(max(axes.dataLim.minposy, _LEAST_SHOWN * high, 1e-300), high / 5)
    axes.set_ylim(low / 2, 2 * high)
    axes.yaxis.set_major_locator(LogLocator(numticks=16))


def draw_line(axes: Any, times: np.ndarray, values: np.ndarray, number: int, label: str) -> None:
    """Draw a curve in the colour and the dashes of its `number`."""
    order = np.argsort(times)
    marker = "o" if len(times) <= _FEW_POINTS else None
    style = {"color": f"C{number}", "linestyle": DASHES[number % 4], "marker": marker}
    axes.plot(times[order], values[order], label=label, **style)
    tidy(axes)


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
    draw_line(axes, times, np.where(is_clear, values, np.nan), number, label)
    if is_sampled:
        least = np.where(is_clear, values - errors, np.nan)
        axes.fill_between(times, least, most, color=f"C{number}", alpha=0.25, lw=0, label=BAND)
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


def transient_figure(results: Mapping[str, DrawnTransient], log: bool = False) -> Figure:
    """Draw a row of mean and variance for each measure. A lone result needs no label."""
    first = next(iter(results.values()))
    figure = new_figure(first, 10, 1 + 2.4 * len(first.measures))
    rows = figure.subplots(len(first.measures), 2, sharex=True, squeeze=False)
    for name, row in zip(first.measures, rows, strict=True):
        means = {}
        for number, (label, result) in enumerate(results.items()):
            found, errors = result.measures[name], result._mean_errors(name)
            curve = Curve(result.times, found["mean"], errors, "half_width" in found)
            means[label or f"mean of {name}"] = curve
            draw_line(row[1], result.times, found["variance"], number, label)
        draw_curves(row[0], means, log)
        row[1].set_visible(not np.isnan(first.measures[name]["variance"]).all())  # of a throughput
        for axes, statistic in zip(row, ("mean", "variance"), strict=True):
            axes.set_title(
                printable(f"{statistic} of {name}"), parse_math=False, fontsize=10, loc="left"
            )
    for axes in rows[-1]:
        axes.set_xlabel("time")
    add_legend(rows[0, 0])
    return figure


def states_figure(result: DrawnTransient, table: ByState, log: bool = False) -> Figure:
    """Draw the probabilities of the likeliest states."""
    figure, table = new_figure(result, 8, 4.5), likeliest(table, _MOST_STATES)
    axes = figure.subplots()
    states = zip(state_labels(table), table["probabilities"].T, table["error_bounds"], strict=True)
    curves = {f"P({name})": Curve(result.times, p, errors, False) for name, p, errors in states}
    draw_curves(axes, curves, log)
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
    _add_scale(after, image, "entries in a cell")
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
    _add_scale(messages, image, "elements sent")
    title = f"messages: {report.messages:,}, {EngFormatter('B', places=1)(report.halo_bytes)}"
    messages.set(title=title, xlabel="to part", ylabel="from part")
    return figure


def _add_scale(axes: Any, image: Any, label: str) -> None:
    """Show which colour stands for which count, with whole numbers as ticks."""
    ticks = LogLocator(subs=(1, 2, 5) if image.norm.vmax < 1000 else (1,))
    scale = axes.figure.colorbar(image, ax=axes, label=label, shrink=0.8, ticks=ticks)
    scale.ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    scale.minorticks_off()
    scale.ax.set_ylim(1, None)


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
