"""Mean values as users get them: in floats, and on request in exact fractions."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NoReturn

from sojourn.core.errors import InputError, NotApplicable, suggestion
from sojourn.statespace.networks.network import Network

__all__ = ["ExactMeans", "Means"]

State = Mapping[str, int | Mapping[str, int]]
"""Jobs by station: a number, or with several classes a table by class."""
BY_STATION = ("queue_length", "utilization", "residence_time")


@dataclass(frozen=True, repr=False)  # Python refuses to print integers of 4,300 digits
class ExactMeans:
    """The figures of `Means` as fractions, with the normalising constant G."""

    throughput: Mapping[str, Fraction]
    queue_length: Mapping[str, Mapping[str, Fraction]]
    utilization: Mapping[str, Mapping[str, Fraction]]
    residence_time: Mapping[str, Mapping[str, Fraction]]
    normalizing_constant: Fraction
    probability: Callable[[State], Fraction] = field(compare=False)
    """As `Means.probability`."""

    @property
    def log_normalizing_constant(self) -> float:
        """The natural logarithm of G, which itself is often beyond the range of floats."""
        numerator, denominator = self.normalizing_constant.as_integer_ratio()
        return math.log(numerator) - math.log(denominator)


@dataclass(frozen=True)
class Means:
    """Mean values at equilibrium, by class, or by station and then class.

    Queue lengths and residence times are of all a station's copies together, and residence times
    of all visits in a cycle. Utilization is that of one server; with infinite servers, it is the
    mean number that are busy.
    """

    method: str
    throughput: Mapping[str, float]
    queue_length: Mapping[str, Mapping[str, float]]
    utilization: Mapping[str, Mapping[str, float]]
    residence_time: Mapping[str, Mapping[str, float]]
    _find_exact: Callable[[], ExactMeans] = field(repr=False, compare=False)
    _find_probability: Callable[[State], float] | None = field(
        default=None, repr=False, compare=False
    )
    is_estimate: bool = False
    """Whether the figures are approximate. They then come with `bounds`, if those exist."""
    bounds: Mapping[str, tuple[float, float]] | None = None
    """From decomposition: (lower, upper) for "throughput", "jobs" and "response_time"."""
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    """Facts about the run, fit for JSON."""

    @functools.cached_property
    def exact(self) -> ExactMeans:
        """The figures of a closed network as fractions, computed now if the method used floats."""
        return self._find_exact()

    def probability(self, state: State) -> float:
        """Return the probability, at equilibrium, that some stations hold just these jobs.

        `state` gives the jobs by station: a number, or with several classes a table by class, as in
        `{"cpu": {"batch": 2}}`. The stations that it leaves out may hold any.
        """
        return float((self._find_probability or self.exact.probability)(state))

    def to_dict(self) -> dict[str, Any]:
        result: dict[str, Any] = {"method": self.method, "throughput": dict(self.throughput)}
        for name in BY_STATION:
            result[name] = {station: dict(row) for station, row in getattr(self, name).items()}
        if self.is_estimate:
            result["bounds"] = self.bounds and {k: list(pair) for k, pair in self.bounds.items()}
        return result | {"warnings": list(self.warnings), "details": dict(self.details)}


def refuse(why: str, *_asked: object) -> NoReturn:
    """Stand in for a way to find exact figures or probabilities, where there is none."""
    raise NotApplicable(why)


def read_state(state: State, network: Network, classes: list[str]) -> dict[str, dict[str, int]]:
    """Check a state, and give it as a table by class for each station that it names."""
    tables = {}
    for station, jobs in state.items():
        network.index(station)
        if not isinstance(jobs, Mapping):
            if len(classes) > 1:
                raise InputError(f"give the jobs at '{station}' by class: {', '.join(classes)}")
            jobs = {classes[0]: jobs}
        for name, count in jobs.items():
            if name not in classes:
                raise InputError(f"unknown class '{name}'{suggestion(name, classes)}")
            if not isinstance(count, numbers.Integral) or count < 0:
                raise InputError(
                    f"jobs at '{station}' must be a whole number from 0, not {count!r}"
                )
        tables[station] = {name: int(count) for name, count in jobs.items()}
    return tables
