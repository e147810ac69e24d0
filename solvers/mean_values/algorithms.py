"""The algorithms that can solve a closed model, what each would cost, and the choice of one."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sojourn.cluster.memory import available_bytes
from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.core.progress import Progress
from sojourn.solvers.mean_values import minors, mom
from sojourn.solvers.mean_values.integers import Constants, Scaling
from sojourn.solvers.mean_values.methods import AUTO, CONVOLUTION, MOM, MVA, MeansMethod
from sojourn.solvers.mean_values.model import ClassMeans, ClosedModel, lattice_points

_SINGULAR = (
    "zero, equal or proportional demands make the Method of Moments' linear system singular; "
    "the result is exact all the same, by {}"
)


@dataclass(frozen=True)
class Algorithm:
    """One algorithm on one model, with rough estimates of its time and its bytes of memory."""

    method: MeansMethod
    name: str
    run: Callable[[Progress], ClassMeans]
    seconds: float
    memory: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)


def solve_closed(
    model: ClosedModel,
    method: MeansMethod,
    progress: Progress,
    *,
    branching: int | str = "auto",
    exact: bool = False,
    max_seconds: float,
) -> tuple[Algorithm, ClassMeans]:
    """Run the cheapest algorithm of a method, or of all methods for AUTO."""
    baselines = _baselines(model, exact)
    if not model.load_dependent:
        forms, never_singular = _moment_algorithms(model, branching)
    elif len(model.classes) > method.load_dependent_classes:
        raise NotApplicable(
            f"{method.beyond_that} needs single servers of fixed rate and delays, but the rate "
            f"of '{model.load_dependent[0].name}' depends on its load; use `method='convolution'`"
        )
    else:
        forms, never_singular = [], []
    everything = forms + never_singular + baselines
    asked = [algorithm for algorithm in forms + baselines if method in (AUTO, algorithm.method)]
    any_form_will_do = method.may_be_singular and branching == "auto"
    if method is AUTO or (any_form_will_do and not any(_fits(r, max_seconds) for r in asked)):
        asked += never_singular
    try:
        algorithm = _cheapest(asked, everything, max_seconds)
        return algorithm, algorithm.run(progress)
    except mom.Singular:
        others = never_singular + (baselines if method is AUTO else _baselines(model, exact=True))
        algorithm = _cheapest(others, baselines, max_seconds)
        solution = algorithm.run(progress)
        if method is not AUTO:
            progress.warn(_SINGULAR.format(algorithm.name))
        algorithm.details["singular"] = True
        return algorithm, solution


def _fits(algorithm: Algorithm, max_seconds: float) -> bool:
    return algorithm.seconds <= max_seconds and algorithm.memory <= 0.8 * available_bytes()


def _cheapest(
    algorithms: list[Algorithm], alternatives: list[Algorithm], max_seconds: float
) -> Algorithm:
    best = min(
        algorithms, key=lambda algorithm: (not _fits(algorithm, max_seconds), algorithm.seconds)
    )
    if _fits(best, max_seconds):
        return best
    need = f"about {best.seconds:.2g} s, past the limit of {max_seconds:g} s"
    if best.seconds <= max_seconds:
        need = f"about {best.memory / 1e9:.2g} GB of memory, more than is free"
    advice = "use fewer classes or jobs, or raise `max_seconds`"
    if fitting := [algorithm for algorithm in alternatives if _fits(algorithm, max_seconds)]:
        other = min(fitting, key=lambda algorithm: algorithm.seconds)
        advice = "use `branching='auto'`" if other.method == best.method else ""
        advice = advice or f"use `method='{other.method.name}'`"
    raise LimitError(f"{best.name} would need {need}; {advice}")


def _moment_algorithms(
    model: ClosedModel, branching: int | str
) -> tuple[list[Algorithm], list[Algorithm]]:
    """Return the forms of the Method of Moments, and the recursion that is never singular."""
    scaling = Scaling(model)
    integers = scaling.integers
    queues, classes = len(integers.copies), len(model.classes)

    def run(recursion: Callable[..., Constants], progress: Progress, **options: int) -> ClassMeans:
        return scaling.solution(recursion(integers, progress=progress, **options))

    by_minors = Algorithm(
        MOM,
        "a recursion on the minors of the demands",
        functools.partial(run, minors.minor_recursion),
        _finite(minors.estimated_seconds, integers),
        _finite(
            lambda: math.comb(queues + classes, classes) * (3e3 + 24 * integers.words(classes))
        ),
        {"form": "minors"},
    )
    if not queues:
        return [by_minors], []
    forms = []
    for factor in _branching_factors(branching, queues):
        form = {queues: "multi-branched", 0: "original"}.get(factor, f"B={factor}")
        level = mom.basis_level(classes, queues, factor)
        forms.append(
            Algorithm(
                MOM,
                f"the Method of Moments ({form})",
                functools.partial(run, mom.method_of_moments, branching=factor),
                _finite(mom.estimated_seconds, integers, factor),
                _finite(mom.estimated_memory, integers, factor),
                {"form": form, "branching": factor, "level": level},
            )
        )
    return forms, [by_minors]


def check_branching(branching: int | str) -> None:
    if branching not in ("auto", "all") and (type(branching) is not int or branching < 0):
        raise InputError(
            f"branching must be 'auto', 'all' or a whole number from 0, not {branching!r}"
        )


def _branching_factors(branching: int | str, queues: int) -> list[int]:
    if isinstance(branching, int):
        return [min(branching, queues)]
    return [queues] if branching == "all" else sorted({0, 1, queues})


def _finite(estimate: Callable[..., float], *arguments: Any) -> float:
    try:
        return float(estimate(*arguments))
    except OverflowError:
        return math.inf


def _baselines(model: ClosedModel, exact: bool) -> list[Algorithm]:
    """Their modules are imported late, so that the Method of Moments starts without numba."""

    def run_mva(progress: Progress) -> ClassMeans:
        from sojourn.solvers.mean_values.mva import mean_value_analysis

        return mean_value_analysis(model, progress)

    def run_convolution(progress: Progress) -> ClassMeans:
        from sojourn.solvers.mean_values.convolution import convolution

        return convolution(model, progress, exact=exact)

    points, classes = _finite(lattice_points, model), len(model.classes)
    queues, dependent = len(model.queues), model.load_dependent
    passes = sum(q.copies + 1 for q in model.queues if q not in dependent) + 1
    passes += sum((len(dependent) * q.copies + 2) * q.levels(model.jobs) for q in dependent)
    if exact:
        bits = sum(d.numerator.bit_length() + d.denominator.bit_length() for d in _times(model))
        words = model.jobs * (math.log2(model.jobs + 1) + bits / classes) / 64
        seconds = passes * points * classes * (1e-6 + 2e-8 * words**1.3)
        memory = 4 * points * (100 + 8 * words)
        return [Algorithm(CONVOLUTION, "exact convolution", run_convolution, seconds, memory)]
    seconds = passes * (1e-5 + points * (classes + 1) * 8e-9)
    memory = points * (96 if dependent else 56)
    algorithms = [Algorithm(CONVOLUTION, "convolution", run_convolution, seconds, memory)]
    if not dependent:
        memory = 8 * queues * points / (max(model.population) + 1)
        algorithms.append(
            Algorithm(MVA, "MVA", run_mva, points * classes * (queues + 3) * 1e-9, memory)
        )
    elif classes == 1:
        algorithms.append(
            Algorithm(MVA, "MVA", run_mva, curve_seconds(model), 16 * points * (queues + 4))
        )
    return algorithms


def curve_seconds(model: ClosedModel) -> float:
    """Estimate the time of single-class MVA for all populations, with any stations."""
    dependent = model.load_dependent
    return sum(
        q.copies
        * (len(dependent) if q in dependent else 1)
        * (1e-5 + model.jobs * (q.levels(model.jobs) + 9) * 1e-8)
        for q in model.queues
    )


def _times(model: ClosedModel) -> set[Any]:
    return {*model.delay, *(demand for queue in model.queues for demand in queue.demands)}
