"""Checking the numbers and names that come with a question."""

import math
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, suggestion
from sojourn.distributions.grids import check_time_count, time_grid
from sojourn.engine.quantities import WEIGHTS, Sampling
from sojourn.methods import Method, methods_for
from sojourn.statespace.networks.network import Timing

MOST_MOMENTS = 100


def one_of(value: str, choices: Sequence[str], option: str) -> str:
    if value not in choices:
        hint = suggestion(str(value), choices) or f"; use one of {', '.join(choices)}"
        raise InputError(f"{option}: '{value}' is not known{hint}")
    return value


def whole_number(value: Any, option: str, least: int, most: float = math.inf) -> int:
    if not (isinstance(value, numbers.Real) and least <= value <= most and value % 1 == 0):  # type: ignore[operator]
        span = f"from {least}" + (f" to {most:,}" if most < math.inf else " up")
        raise InputError(f"{option} must be a whole number {span}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def seconds_between_saves(given: Any) -> float:
    if not (isinstance(given, numbers.Real) and float(given) >= 0):
        raise InputError("`checkpoint_interval` must be a number of seconds")
    return float(given)


def method(question: str, name: str | Method) -> Method:
    """Look up a method of a "passage" or a "transient"."""
    if isinstance(name, Method):
        return name
    methods = methods_for(question)
    return methods[one_of(name, list(methods), "`method`")]


def weights(kind: str | None) -> str | None:
    return None if kind is None else one_of(kind, WEIGHTS, "`weights`")


def sampling(samples: Any, seed: Any) -> Sampling:
    return Sampling(
        whole_number(samples, "`samples`", 2), whole_number(seed, "`seed`", 0, 2**63 - 1)
    )


def named_measures(given: Any) -> dict[str, Any]:
    """Name one measure, a list or a dictionary of them. Each is text, or a value for each state."""
    if isinstance(given, Mapping):
        return {str(name): measure for name, measure in given.items()}
    is_array = getattr(given, "ndim", 0) == 1 and np.asarray(given).dtype.kind in "biuf"
    items = [given] if is_array or isinstance(given, str | numbers.Real) else list(given)
    if items and isinstance(items[0], numbers.Real | np.bool_):
        items = [items]
    return {m if isinstance(m, str) else f"measure {k}": m for k, m in enumerate(items, 1)}


def recorded(given: Any) -> Any:
    """Return a set of states or a measure as a short JSON value. A long array becomes a digest."""
    if given is None or isinstance(given, str):
        return given
    from sojourn.statespace.languages.explicit.by_state import as_array, digest_of, spelt_out

    array = spelt_out(given)
    if array is None:
        array = as_array(given, "a set of states or a measure")
    return array.tolist() if array.size <= 20 else f"array with SHA-256 {digest_of(array)}"


def _numbers(given: Any, option: str, example: str, separator: str = ",") -> np.ndarray:
    try:
        items = given.strip().rstrip(",").split(separator) if isinstance(given, str) else given
        values = np.atleast_1d(np.asarray(items, float))
        if values.ndim == 1 and np.isfinite(values).all():
            return values
    except TypeError, ValueError:
        pass
    raise InputError(f"{option}: cannot read {str(given)[:60]!r} as numbers; write it as {example}")


def time_points(
    given: Any, from_file: tuple[float, float, float] | None = None
) -> np.ndarray | None:
    """Read "START:STOP:STEP", "T1,T2,..", a number or an array."""
    example = "0:40:0.1 (start, stop and step) or 1,2.5,10"
    if given is None:
        return None if from_file is None else time_grid(*from_file)
    if isinstance(given, str) and ":" in given:
        parts = _numbers(given, "`times`", example, ":")
        if len(parts) != 3:
            raise InputError(f"`times`: '{given}' needs three parts; write it as {example}")
        return time_grid(*parts.tolist())
    times = _numbers(given, "`times`", example)
    if not len(times) or times.min() < 0:
        raise InputError("`times` needs at least one time, and none below 0")
    check_time_count(len(times))
    return times


def time_limits(given: Any) -> list[float]:
    limits = _numbers(given, "`within`", "0.25").tolist()
    if min(limits, default=0) < 0:
        raise InputError("`within` must be a time of 0 or more")
    return limits


def quantile_levels(given: Any) -> list[float]:
    if given is None:
        return []
    levels = _numbers(given, "`quantiles`", "0.5,0.99").tolist()
    for level in levels:
        if not 0 < level < 1:
            hint = f"; for a percentile write {level / 100:g}" if 1 < level < 100 else ""
            raise InputError(f"`quantiles`: {level:g} does not lie between 0 and 1{hint}")
    return list(dict.fromkeys(levels))


def timing_of(
    cycle: str | None,
    response: str | None,
    interdeparture: str | None,
    waiting: str | None = None,
    between: Any = None,
    end_to_end: bool = False,
    job_class: str | None = None,
) -> Timing | None:
    """Return the one timing of a network that these keywords ask for, if any."""
    stations: dict[Any, Any] = {"cycle": cycle, "response": response, "waiting": waiting}
    stations["interdeparture"] = interdeparture
    asked = [(kind, [name]) for kind, name in stations.items() if name is not None]
    if between is not None:
        pair = [n.strip() for n in between.split(",")] if isinstance(between, str) else between
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise InputError(f"`between` takes two stations, as in A,B, not {between!r}")
        asked.append(("between", list(pair)))
    if end_to_end not in (True, False):
        raise InputError(f"`end_to_end` must be True or False, not {end_to_end!r}")
    asked += [("end_to_end", [])] * bool(end_to_end)
    if len(asked) > 1:
        raise InputError(f"give only one of `{asked[0][0]}` and `{asked[1][0]}`")
    if not asked:
        if job_class is not None:
            raise InputError("`job_class` goes with a timing, such as `end_to_end` or `response`")
        return None
    kind, names = asked[0]
    station, until = (unicodedata.normalize("NFC", str(name)) for name in [*names, "", ""][:2])
    return Timing(kind, station, until, job_class and unicodedata.normalize("NFC", str(job_class)))
