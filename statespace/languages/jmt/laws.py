"""JMT's distributions, as the `service` tables of a network."""

import math
from collections.abc import Callable
from typing import Any

from sojourn.statespace.languages.jmt.parameters import (
    in_words,
    java_class,
    lacking,
    number_of,
    parts,
)
from sojourn.statespace.languages.xml_text import XmlElement

Law = dict[str, Any]
"""A `service` table, but for an exponential law: that has its "rate", which a mean would round."""

_PRINTED = 1e-9
"""What rounding may add to a row of a subgenerator, relative to its diagonal."""


def _exponential(rate: float) -> Law:
    return {"type": "exponential", "rate": rate}


def _erlang(rate: float, phases: float) -> Law:
    law = {"type": "erlang", "phases": phases, "mean": phases / rate}
    return _exponential(rate) if phases == 1 else law


def _hyperexponential(chance: float, first: float, second: float) -> Law:
    chances, rates = [chance, 1 - chance], [first, second]
    law = {"type": "hyperexponential", "probabilities": chances, "rates": rates}
    return _exponential(first) if first == second else law


def _coxian(first: float, second: float, leaving: float) -> Law:
    generator = [[-first, first * (1 - leaving)], [0, -second]]
    return {"type": "phase-type", "initial": [1, 0], "generator": generator}


def _gamma(shape: float, scale: float) -> Law:
    law = {"type": "gamma", "mean": shape * scale, "cv": 1 / math.sqrt(shape)}
    return _exponential(1 / scale) if shape == 1 else law


def _lognormal(mu: float, sigma: float) -> Law:
    mean, cv = math.exp(mu + sigma**2 / 2), math.sqrt(math.expm1(sigma**2))
    return {"type": "lognormal", "mean": mean, "cv": cv}


def _weibull(scale: float, shape: float) -> Law:
    first, second = math.lgamma(1 + 1 / shape), math.lgamma(1 + 2 / shape)
    cv = math.sqrt(math.expm1(second - 2 * first))
    law = {"type": "weibull", "mean": scale * math.exp(first), "cv": cv}
    return _exponential(1 / scale) if shape == 1 else law


_OF_NUMBERS: dict[str, tuple[int, Callable[..., Law]]] = {
    "Exponential": (1, _exponential),
    "Erlang": (2, _erlang),
    "HyperExp": (3, _hyperexponential),
    "CoxianDistr": (3, _coxian),
    "DeterministicDistr": (1, lambda time: {"type": "deterministic", "mean": time}),
    "Uniform": (2, lambda low, high: {"type": "uniform", "low": low, "high": high}),
    "GammaDistr": (2, _gamma),
    "Lognormal": (2, _lognormal),
    "Weibull": (2, _weibull),
}
"""By Java class: how many numbers it takes, in the order of its constructor, and their law."""


def read_law(strategy: XmlElement, node: str, use: str) -> Law:
    """Read the distribution of a node's strategy. `use` says what it times, for a message."""
    distribution, arguments = parts(strategy, 2)
    if (kind := java_class(distribution)) == "PhaseTypeDistr":
        return _phase_type(*parts(arguments, 2))
    if kind not in _OF_NUMBERS:
        name = distribution.attributes.get("name") or in_words(kind)
        raise lacking(distribution, node, f"{name[:60]} {use}")
    count, law = _OF_NUMBERS[kind]
    numbers = [number_of(part) for part in parts(arguments, count)]
    try:
        return law(*numbers)
    except ArithmeticError, ValueError:
        raise arguments.error(f"these numbers give '{node}' no {in_words(kind)} law") from None


def _phase_type(vector: XmlElement, matrix: XmlElement) -> Law:
    initial = [number_of(entry) for entry in parts(parts(vector, 1)[0])]
    rows = [[number_of(entry) for entry in parts(row, len(initial))] for row in parts(matrix)]
    for phase, row in enumerate(rows[: len(initial)]):
        if 0 < (surplus := math.fsum(row)) < -_PRINTED * row[phase]:
            row[phase] -= surplus
    if initial == [1] and len(rows) == 1:
        return _exponential(-rows[0][0])
    return {"type": "phase-type", "initial": initial, "generator": rows}


def service_keys(laws: dict[str, Law], has_one_class: bool) -> dict[str, Any]:
    """Return a station's `rate` or `service`."""
    key, values = "rate", {name: law.get("rate") for name, law in laws.items()}
    if None in values.values():
        key, values = "service", {name: _as_table(law) for name, law in laws.items()}
    return {key: next(iter(values.values())) if has_one_class else values}


def _as_table(law: Law) -> Law:
    if law["type"] != "exponential":
        return law
    return {"type": "exponential", "mean": 1 / law["rate"] if law["rate"] else 0}
