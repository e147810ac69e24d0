"""How many servers, or how much of anything, does a goal for a passage time need?"""

import inspect
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sojourn.api import arguments
from sojourn.api.passage import passage
from sojourn.api.studies import Study
from sojourn.api.subjects import Subject, loaded
from sojourn.api.variation import Vary, names_in, read_range
from sojourn.core.errors import ConvergenceError, InputError, LimitError
from sojourn.core.progress import Relay
from sojourn.distributions.boundary import Boundary, Outcome
from sojourn.results.runs import Run, label_of, run_of
from sojourn.results.sizing import Goal, Sizing, judged
from sojourn.statespace.expressions import Kind
from sojourn.statespace.generator.reuse import StateSpaces
from sojourn.statespace.model import Model
from sojourn.statespace.networks.traffic import Unstable

_MORE_SAMPLES = 4
_RETRIES = 2
"""The retries of a whole value. A real one gets one, as several of those will be undecided."""
_LONGEST_RETRIED = 15.0
"""Seconds. A simulation that took longer is not done again with more samples."""


def size(
    model: Subject,
    vary: Vary,
    *,
    quantiles: Any,
    within: Any,
    times: Any = None,
    moments: int | None = None,
    **keywords: Any,
) -> Sizing:
    """Find the value of a constant that just meets a goal for a passage time. Collective.

    The goal is taken to be met on one side of a boundary, which may be either.

    Args:
        model: A path, or what `load`, `network` or `ModelBuilder` gave.
        vary: The constant and its range, as "app.servers=1:16" or {"app.servers": (1, 16)}. Names
            that are joined by "+" take the same value.
        quantiles: The share that must have arrived, such as 0.99; or several.
        within: The time by which it must have arrived; one for each of `quantiles`.
        times: Where to give the passage's curve at the value found.
        moments: How many raw moments to find there.
        **keywords: What to time and how, as for `passage`.
    """
    name, low, high = read_range(vary)
    goals, reported = _goals(quantiles, within), {"times": times, "moments": moments}
    arguments.time_points(times)
    study = Study(model, keywords, [{name: low}])
    is_whole = _is_whole(study, name, low, high)
    if is_whole:
        low, high = int(low), math.floor(high)
    with study.checkpointed(command="size", goals=goals):
        trials = _Trials(study, name, goals, _RETRIES if is_whole else 1)
        boundary = Boundary(trials.test, low, high, is_whole)
        if len(boundary.undecided) == len(trials.runs) and (error := trials.runs[low].error):
            raise type(error)(f"at {label_of({name: low})}: {error}")
        if boundary.value is not None:
            trials.complete(boundary.value, reported)
    return study.finish(Sizing(name, goals, boundary, trials.runs), "size", trials.runs.values())


def _goals(quantiles: Any, within: Any) -> list[Goal]:
    levels, limits = arguments.quantile_levels(quantiles), arguments.time_limits(within)
    if not levels or len(levels) != len(limits):
        raise InputError("the goal needs `quantiles`, and one time in `within` for each of them")
    return list(map(Goal, levels, limits))


def _is_whole(study: Study, name: str, low: float, high: float) -> bool:
    """Ask the model. Where a constant has no declared type, the range's spelling counts too."""
    try:
        loaded(study.subject, study.constants({name: low + 2**-10}))
    except InputError:
        return low % 1 == 0
    if not isinstance(study.subject, Model) or isinstance(low + high, float):
        return False
    return any(study.subject.parse(each, "`vary`").kind != Kind.REAL for each in names_in(name))


class _Trials:
    """Each is a passage on all ranks, at only the goals' times."""

    def __init__(self, study: Study, name: str, goals: Sequence[Goal], retries: int) -> None:
        self.study, self.name, self.goals, self.retries = study, name, goals, retries
        self.runs: dict[float, Run] = {}
        self._used: dict[float, int] = {}
        """By value, the samples that were asked for."""
        self._spaces = StateSpaces()
        usual = inspect.signature(passage).parameters["samples"].default
        self._samples = study.keywords.get("samples", usual)

    def test(self, value: float) -> Outcome:
        limits = [goal.within for goal in self.goals]
        for retry in range(self.retries + 1):
            began, samples = time.perf_counter(), self._samples * _MORE_SAMPLES**retry
            run = self._run(value, times=limits, moments=0, samples=samples)
            if run.error and retry:
                break
            self.runs[value], outcome = run, judged(run, self.goals)
            self._used[value] = samples
            is_slow = self.study.comm.any(time.perf_counter() - began > _LONGEST_RETRIED)
            if outcome.passes is not None or "cdf_lower" not in run.values or is_slow:
                break
        return outcome

    def complete(self, value: float, reported: dict[str, Any]) -> None:
        """Ask again at the value found, if its trial does not hold all that is to be reported."""
        run, levels = self.runs[value], [goal.level for goal in self.goals]
        has_quantiles = all(repr(level) in run.values["quantiles"] for level in levels)
        if not has_quantiles or any(given is not None for given in reported.values()):
            full = self._run(value, quantiles=levels, samples=self._used[value], **reported)
            if full.error:
                self.study.progress.warn(f"at {label_of(run.point)}: {full.error}")
            else:
                run.values = full.values

    def _run(self, value: float, **asked: Any) -> Run:
        study, point = self.study, {self.name: value}
        name = repr(sorted(asked.items()))
        study.stop_if_signalled()
        if saved := study.saved([point], name)[0]:
            return saved
        keywords = study.keywords_at(point, name) | asked
        keywords |= {"comm": study.comm, "progress": Relay(study.progress)}
        keywords["state_spaces"] = self._spaces
        with study.progress.stage(label_of(point)):
            try:
                result = passage(study.subject, **keywords)
            except (Unstable, LimitError, ConvergenceError) as error:
                return Run.failed(point, study.constants(point), error)
            except InputError as error:
                raise study.reworded(error) from None
            run = run_of(point, result)
            if "quantiles" not in asked:
                run.values["quantiles"] = {}
                if judged(run, self.goals).passes:
                    with suppress(LimitError, ConvergenceError):
                        # They lie within the times just solved for, so they cost next to nothing.
                        result._ask_quantiles([goal.level for goal in self.goals])
                        run.values = run_of(point, result).values
        study.save(run, name)
        return run
