"""The value of a constant that just meets a goal, and what was tried on the way."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.boundary import Boundary, Outcome
from sojourn.results.base import Facts, error_name
from sojourn.results.files import Rows
from sojourn.results.plotted import PlottedResult
from sojourn.results.rounding import percent, probability, quantile
from sojourn.results.runs import ARRIVED, NOT_ARRIVED, Run, written
from sojourn.results.sweep import accuracy_facts, event_of, merged_failures, merged_warnings
from sojourn.statespace.networks.traffic import Unstable

_VERDICTS = {True: "met", False: "missed", None: "undecided"}


class Goal(NamedTuple):
    level: float
    within: float


def judged(run: Run, goals: Sequence[Goal]) -> Outcome:
    """A goal is met or missed only by more than the error figure, and all goals must be met."""
    if run.error:
        return Outcome(False if isinstance(run.error, Unstable) else None)
    verdicts, scores = [], []
    for level, within in goals:
        (cdf, cdf_error), (sf, sf_error) = (_at(run, c, within) for c in (ARRIVED, NOT_ARRIVED))
        # The smaller share has the digits.
        margin, error = (cdf - level, cdf_error) if level <= 0.5 else (1 - level - sf, sf_error)
        verdicts.append(True if margin >= error else False if margin < -error else None)
        with np.errstate(divide="ignore"):
            scores.append(float(np.log(cdf / level) - np.log(sf / (1 - level))))
    if run.is_unsettled:  # queues may still be filling
        verdicts.append(None)
    return Outcome(False if False in verdicts else None if None in verdicts else True, min(scores))


def _at(run: Run, name: str, time: float) -> tuple[float, float]:
    """Return a curve's value and its error at one of its times."""
    if run.error:
        return math.nan, math.nan
    curve = run.curves[name]
    at = np.searchsorted(curve.times, time)
    return float(curve.values[at]), float(curve.errors[at])


class Sizing(PlottedResult):
    """`value` is the one nearest to the boundary that is sure to meet the goal, or None.

    `quantiles` are those of the passage there, by probability. `undecided` lists the values beyond
    it that may meet the goal too, and `trials` all that were tried.
    """

    def __init__(
        self, name: str, goals: Sequence[Goal], boundary: Boundary, runs: Mapping[float, Run]
    ) -> None:
        super().__init__()
        self.name, self.goals, self._boundary = name, goals, boundary
        self._runs = dict(sorted(runs.items()))
        self.value, self.undecided = boundary.value, boundary.undecided
        self._passage = None if self.value is None else runs[self.value].values
        found = self._passage["quantiles"] if self._passage else {}
        self.quantiles = {float(level): time for level, time in found.items()}
        self.trials = [self._trial(value, run) for value, run in self._runs.items()]
        deciding = [v for v in (self.value, boundary.failing) if v is not None] or [*runs]
        self.warnings = [*merged_warnings([runs[value] for value in deciding[:2]]), *self._doubts()]
        is_cut_short = any(runs[value].error for value in self.undecided)
        self.status = LimitError.status if self.value is None or is_cut_short else 0

    def _trial(self, value: float, run: Run) -> dict[str, Any]:
        trial = {"value": value, "meets": self._boundary.outcomes[value].passes}
        if run.error:
            return trial | {"error": str(run.error)}
        cdf, errors = zip(*(_at(run, ARRIVED, goal.within) for goal in self.goals), strict=True)
        facts = {key: run.values[key] for key in ("method", "samples") if key in run.values}
        return trial | {"cdf": list(cdf), "cdf_errors": list(errors)} | facts

    def _doubts(self) -> list[str]:
        boundary, runs = self._boundary, [self._runs[value] for value in self.undecided]
        texts = merged_failures(runs)
        close = [run.point[self.name] for run in runs if not run.error]
        if close:
            samples = max(run.values.get("samples", 0) for run in runs)
            tool = f"simulation with {samples:,} samples" if samples else "the error figure"
            advice = "raise `samples`" if samples else "a smaller `tolerance` may decide"
            if any("fit" in run.values for run in runs):
                advice = "`method='simulation'` needs no fit"
            apart = (
                "" if self.value is None else f", so it cannot tell that from {written(self.value)}"
            )
            texts.append(
                f"{tool} cannot tell whether {self.name}={_span(close)} meets the goal{apart}; "
                f"{advice}"
            )
        whole_range = f"{self.name} from {written(boundary.low)} to {written(boundary.high)}"
        if self.value is None:
            meets = "is sure to meet" if runs else "meets"
            texts.append(f"no value of {whole_range} {meets} the goal")
        elif boundary.failing is None and not runs:
            texts.append(f"every value of {whole_range} meets the goal; widen the range")
        if self._passage and self._passage["error_bound"] is None:
            texts.append("the goal was judged by an approximation whose error is not known")
        return texts

    def _picture(self, log: bool) -> Any:
        """Draw the share that is late at each value tried."""
        from sojourn.results import sweep_plots

        runs = self._runs.values()
        late = np.array(
            [[_at(run, NOT_ARRIVED, goal.within) for goal in self.goals] for run in runs]
        )
        return sweep_plots.sizing_figure(
            self, event_of([*runs]), [*self._runs], late[..., 0], late[..., 1], log
        )

    def _respell(self, spelled: Callable[[str], str]) -> None:
        super()._respell(spelled)
        for trial in self.trials:
            if "error" in trial:
                trial["error"] = spelled(trial["error"])

    def _values(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "value": self.value,
            "quantiles": {repr(level): time for level, time in self.quantiles.items()},
            "goals": [{"quantile": level, "within": within} for level, within in self.goals],
            "undecided": self.undecided,
            "trials": self.trials,
            "passage": self._passage,
        }

    def _table(self) -> Rows:
        shares = (f"cdf at {goal.within:.10g}" for goal in self.goals)
        errors = error_name(any(run.is_estimate for run in self._runs.values()))
        rows: Rows = [(self.name, *shares, errors, "goal", "method")]
        for trial, run in zip(self.trials, self._runs.values(), strict=True):
            verdict = "unstable" if isinstance(run.error, Unstable) else _VERDICTS[trial["meets"]]
            cdf = trial.get("cdf", [None] * len(self.goals))
            error = None if run.values.get("error_bound") is None else max(trial["cdf_errors"])
            rows.append((trial["value"], *cdf, error, verdict, trial.get("method")))
        return rows

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        header, *rows = self._table()
        table: Rows = [(*header[:-3], *header[-2:])]
        for value, *cdf, error, verdict, method in rows:
            shares = (p if p is None else probability(p, error).cell() for p in cdf)
            table.append((written(value), *shares, verdict, method))
        return [table if verbose else [row[:-1] for row in table]]

    def _facts(self) -> Facts:
        goals = (f"{percent(level)} within {within:.10g}" for level, within in self.goals)
        facts = [("timed", event_of([*self._runs.values()]) or "-"), ("goal", ", ".join(goals))]
        facts.append((self.name, self._answer()))
        passage = self._passage or {}
        for level, time in self.quantiles.items():
            facts.append((f"{percent(level)} by", _quantile_in(passage, level, time)))
        if self.undecided:
            facts.append(("undecided", _span(self.undecided)))
        return facts + accuracy_facts([*self._runs.values()])

    def _answer(self) -> str:
        if self.value is None:
            return "none is sure to meet the goal" if self.undecided else "none meets the goal"
        others = [v for v in (self._boundary.failing, *self.undecided) if v is not None]
        if not others:
            return f"{written(self.value)}, though the whole range meets the goal"
        side = "least" if others[0] < self.value else "most"
        meets = "is sure to meet" if self.undecided else "meets"
        return f"{written(self.value)}, the {side} that {meets} the goal"


def _quantile_in(passage: Mapping[str, Any], level: float, time: float | None) -> str:
    """Write a quantile of a passage's JSON, in which None stands for infinity."""
    ends = passage.get("quantile_intervals", {}).get(repr(level))
    time, low, high = (math.inf if x is None else x for x in (time, *(ends or (0, 0))))
    return quantile(time, (low, high) if ends else None, "samples" in passage).stated()


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(map(written, (values[0], values[-1]))))
