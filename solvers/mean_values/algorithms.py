"""The algorithms that can solve a closed model, what each would cost, and the choice of one."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any

from sojourn.cluster.memory import available_bytes
from sojourn.core.errors import LimitError, NotApplicable
from sojourn.core.progress import Progress
from sojourn.solvers.mean_values import minors, mom
from sojourn.solvers.mean_values.integers import Constants, Scaling
from sojourn.solvers.mean_values.model import ClassMeans, ClosedModel


class Method(StrEnum):
    """The values of `method`. Each stands for the algorithms among which the cheapest is chosen."""

    AUTO = auto()
    MOM = auto()
    MVA = auto()
    CONVOLUTION = auto()
    DECOMPOSITION = auto()


@dataclass(frozen=True)
class Algorithm:
    """One algorithm on one model, with rough estimates of its time and its bytes of memory."""

    method: Method
    name: str
    run: Callable[[Progress], ClassMeans]
    seconds: float
    memory: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)


def solve_closed(
    model: ClosedModel,
    method: Method,
    progress: Progress,
    *,
    branching: int | str = "auto",
    exact: bool = False,
    max_seconds: float,
) -> tuple[Algorithm, ClassMeans]:
    """Run the cheapest algorithm of a method, or of all methods for AUTO."""
    baselines = _baselines(model, exact)
    forms, never_singular = _moment_algorithms(model, branching)
    asked = [a for a in forms + baselines if method in (Method.AUTO, a.method)]
    if model.load_dependent and not asked:
        name = "the Method of Moments" if method is Method.MOM else "MVA with several classes"
        raise NotApplicable(
            f"{name} needs single servers of fixed rate and delays, but the rate of "
            f"'{model.load_dependent[0].name}' depends on its load; use `method='convolution'`"
        )
    any_form_will_do = method is Method.MOM and branching == "auto"
    none_fits = not any(_fits(algorithm, max_seconds) for algorithm in asked)
    if method is Method.AUTO or (any_form_will_do and none_fits):
        asked += never_singular
    try:
        algorithm = _cheapest(asked, forms + never_singular + baselines, max_seconds)
        return algorithm, algorithm.run(progress)
    except mom.Singular:
        others = never_singular + _baselines(model, exact or method is not Method.AUTO)
        algorithm = _cheapest(others, baselines, max_seconds)
        solution = algorithm.run(progress)
        if method is not Method.AUTO:
            progress.warn(
                "zero, equal or proportional demands make the Method of Moments' linear system "
                f"singular; the result is exact all the same, by {algorithm.name}"
            )
        algorithm.details["singular"] = True
        return algorithm, solution


def _fits(algorithm: Algorithm, max_seconds: float) -> bool:
    return algorithm.seconds <= max_seconds and algorithm.memory <= 0.8 * available_bytes()


def _cheapest(
    algorithms: list[Algorithm], alternatives: list[Algorithm], max_seconds: float
) -> Algorithm:
    fitting = [algorithm for algorithm in algorithms if _fits(algorithm, max_seconds)]
    best = min(fitting or algorithms, key=lambda algorithm: algorithm.seconds)
    if fitting:
        return best
    need = f"about {best.seconds:.2g} s, past the limit of {max_seconds:g} s"
    if best.seconds <= max_seconds:
        need = f"about {best.memory / 1e9:.2g} GB of memory, more than is free"
    advice = "use fewer classes or jobs, or raise `max_seconds`"
    if fitting := [algorithm for algorithm in alternatives if _fits(algorithm, max_seconds)]:
        other = min(fitting, key=lambda algorithm: algorithm.seconds)
        advice = "use `branching='auto'`" if other.method == best.method else ""
        advice = advice or f"use `method='{other.method}'`"
    raise LimitError(f"{best.name} would need {need}; {advice}")


def _moment_algorithms(
    model: ClosedModel, branching: int | str
) -> tuple[list[Algorithm], list[Algorithm]]:
    """Return the forms of the Method of Moments, and the recursion that is never singular."""
    if model.load_dependent:
        return [], []
    scaling = Scaling(model)
    integers = scaling.integers
    queues, classes = len(integers.copies), len(model.classes)

    def run(recursion: Callable[..., Constants], progress: Progress, **options: int) -> ClassMeans:
        return scaling.solution(recursion(integers, progress=progress, **options))

    bases = math.comb(queues + classes, classes)
    by_minors = Algorithm(
        Method.MOM,
        "a recursion on the minors of the demands",
        functools.partial(run, minors.minor_recursion),
        _finite(minors.estimated_seconds, integers),
        _finite(lambda: bases * (3e3 + 24 * integers.words(classes))),
        {"form": "minors"},
    )
    if not queues:
        return [by_minors], []
    forms, factors = [], {"auto": sorted({0, 1, queues}), "all": [queues]}
    for factor in factors[branching] if isinstance(branching, str) else [min(branching, queues)]:
        form = {queues: "multi-branched", 0: "original"}.get(factor, f"B={factor}")
        level = mom.basis_level(classes, queues, factor)
        forms.append(
            Algorithm(
                Method.MOM,
                f"the Method of Moments ({form})",
                functools.partial(run, mom.method_of_moments, branching=factor),
                _finite(mom.estimated_seconds, integers, factor),
                _finite(mom.estimated_memory, integers, factor),
                {"form": form, "branching": factor, "level": level},
            )
        )
    return forms, [by_minors]


def _finite(estimate: Callable[..., float], *arguments: Any) -> float:
    try:
        return float(estimate(*arguments))
    except OverflowError:
        return math.inf


def _baselines(model: ClosedModel, exact: bool) -> list[Algorithm]:
    """Return convolution and MVA. They are imported late, as the others start without numba."""

    def run_mva(progress: Progress) -> ClassMeans:
        from sojourn.solvers.mean_values.mva import mean_value_analysis

        return mean_value_analysis(model, progress)

    def run_convolution(progress: Progress) -> ClassMeans:
        from sojourn.solvers.mean_values.convolution import convolution

        return convolution(model, progress, exact=exact)

    points, classes = _finite(lambda: model.points), len(model.classes)
    queues, dependent = len(model.queues), model.load_dependent
    passes = sum(q.copies + 1 for q in model.queues if q not in dependent) + 1
    passes += sum((len(dependent) * q.copies + 2) * q.levels(model.jobs) for q in dependent)
    if exact:
        times = {*model.delay, *(demand for queue in model.queues for demand in queue.demands)}
        bits = sum(time.numerator.bit_length() + time.denominator.bit_length() for time in times)
        words = model.jobs * (math.log2(model.jobs + 1) + bits / classes) / 64
        seconds = passes * points * classes * (1e-6 + 2e-8 * words**1.3)
        memory = 4 * points * (100 + 8 * words)
    else:
        seconds = passes * (1e-5 + points * (classes + 1) * 8e-9)
        memory = points * (96 if dependent else 56)
    name = "exact convolution" if exact else "convolution"
    by_convolution = Algorithm(Method.CONVOLUTION, name, run_convolution, seconds, memory)
    if exact or (dependent and classes > 1):
        return [by_convolution]
    if dependent:
        seconds, memory = curve_seconds(model), 16 * points * (queues + 4)
    else:
        seconds = points * classes * (queues + 3) * 1e-9
        memory = 8 * queues * points / (max(model.population) + 1)
    return [by_convolution, Algorithm(Method.MVA, "MVA", run_mva, seconds, memory)]


def curve_seconds(model: ClosedModel) -> float:
    """Estimate the time of single-class MVA for all populations, with any stations."""
    dependent = model.load_dependent
    return sum(
        q.copies
        * (len(dependent) if q in dependent else 1)
        * (1e-5 + model.jobs * (q.levels(model.jobs) + 9) * 1e-8)
        for q in model.queues
    )
