"""One point of a sweep, as plain values that can be sent to other ranks and saved."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sojourn.core.errors import SojournError
from sojourn.distributions.distribution import Unsettled
from sojourn.results.base import Result, plain
from sojourn.results.passage import PassageResult
from sojourn.results.rounding import Reported
from sojourn.results.tails import Curve
from sojourn.results.transient import TransientResult

ARRIVED, NOT_ARRIVED = "probability of having arrived", "probability of not having arrived"
"""The keys of a passage's two curves, as checkpoints hold them."""
FEW_TIMES = 4
"""Up to this many times each get a column of a sweep's table. Of more, only the last does."""


@dataclass
class Run:
    point: dict[str, Any]
    """The values of the varied names."""
    values: dict[str, Any]
    """The command's usual JSON."""
    figures: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Its row of the table. Columns are grouped by the panel of the plot that they share."""
    series: dict[str, np.ndarray] = field(default_factory=dict)
    """Its columns over the times that were asked for."""
    curves: dict[str, Curve] = field(default_factory=dict)
    """By panel."""
    status: int = 0
    error: SojournError | None = None
    is_unsettled: bool = False
    """Whether it is a simulation that may not have reached equilibrium."""
    errors: dict[str, Sequence[Any]] = field(default_factory=dict)
    """By column, the `error` and the `interval` of its figure."""

    @classmethod
    def failed(
        cls, point: dict[str, Any], constants: Mapping[str, Any], error: SojournError
    ) -> Run:
        values = plain({"constants": constants, "error": str(error)})
        return cls(point, values, status=error.status, error=error)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that its question was asked with."""
        return self.values.get("options", {})

    @property
    def is_estimate(self) -> bool:
        """Whether any of its errors is only estimated."""
        answers = [self.values, *self.values.get("properties", ())]
        return any(answer.get("error_is_estimate") for answer in answers)

    @property
    def row(self) -> dict[str, Any]:
        return {name: value for panel in self.figures.values() for name, value in panel.items()}

    def reported(self, column: str) -> Reported:
        """Return the figure in one column of its row, with its error."""
        return Reported(self.row.get(column), *self.errors.get(column, [None]))

    def add_panel(self, name: str, columns: Mapping[str, Reported]) -> None:
        self.figures[name] = {column: figure.value for column, figure in columns.items()}
        self.errors |= {column: figure[1:] for column, figure in columns.items()}

    def to_json(self) -> str:
        return json.dumps(vars(self), default=lambda array: array.tolist())

    @classmethod
    def from_json(cls, text: str) -> Run:
        run = cls(**json.loads(text))
        run.series = {name: np.array(column) for name, column in run.series.items()}
        for name, (times, values, errors, is_sampled) in run.curves.items():
            run.curves[name] = Curve(
                np.array(times), np.array(values), np.array(errors), is_sampled
            )
        return run


def label_of(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={written(value)}" for name, value in point.items())


def written(value: Any) -> str:
    """Write a constant's value as the command line takes it, where 3.0 is not 3."""
    return repr(float(f"{value:.12g}")) if isinstance(value, float) else str(value).lower()


def run_of(point: dict[str, Any], result: Result, reaches_tails: bool = False) -> Run:
    """Take from a result what a sweep shows, so that its chain can be freed."""
    values = result.to_dict()
    run = Run(point, {"constants": values["constants"]} | values, status=result.status)
    run.is_unsettled = any(isinstance(text, Unsettled) for text in result.warnings)
    if isinstance(result, PassageResult):
        _add_passage(run, result, reaches_tails)
    elif isinstance(result, TransientResult):
        _add_transient(run, result)
    else:
        for name, columns in result._panels().items():
            run.add_panel(name, columns)
    return run


def _add_passage(run: Run, result: PassageResult, reaches_tails: bool) -> None:
    run.add_panel("time", result._headline())
    shares = {}
    if not result._chose_times:
        run.series = result.to_arrays()
        shares = _at_some_times("cdf", result.times, lambda at: result._shares(at)[0])
    if result.arrival_probability not in (None, 1):
        shares["ever arrive"] = result._ever_arriving()
    run.add_panel("probability", shares)
    tails = result._tails(None if reaches_tails else result.times)
    run.curves = {ARRIVED: tails.cdf_curve, NOT_ARRIVED: tails.sf_curve}


def _add_transient(run: Run, result: TransientResult) -> None:
    run.series, times = result.to_arrays(), result.times
    for name, found in result.measures.items():
        run.add_panel(name, _at_some_times(f"mean({name})", times, partial(result._mean, name)))
        errors = result._mean_errors(name)
        run.curves[f"mean of {name}"] = Curve(times, found["mean"], errors, result._is_sampled)


def _at_some_times(
    name: str, times: np.ndarray, figure_at: Callable[[int], Reported]
) -> dict[str, Reported]:
    chosen = range(len(times)) if len(times) <= FEW_TIMES else [int(np.argmax(times))]
    return {f"{name} at {times[at]:.10g}": figure_at(at) for at in chosen}
