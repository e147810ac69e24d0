"""Checking the values of a network's description, and blaming the line or constant behind each."""

import numbers
from collections.abc import Callable, Collection, Iterator
from typing import Any

from sojourn.core.errors import BadConstant, InputError, Place, UnknownConstant, suggestion
from sojourn.statespace.languages.network.advice import advice
from sojourn.statespace.languages.network.toml_text import KeyPath

TOP_KEYS = ("population", "think_time", "classes", "stations")
SCALAR_KEYS = (
    *("rate", "servers", "arrivals", "capacity", "initial", "demand", "copies"),
    *("abandonment", "quorum"),
)
SLACK = 1e-9
"""Probabilities whose sum is this close to 1 are scaled to add up to 1."""
_SMALLEST, _LARGEST, _LARGEST_COUNT = 1e-100, 1e100, 10**12


class Values:
    def __init__(self, places: Callable[..., Place]) -> None:
        self._places = places
        self._overridden: dict[KeyPath, str] = {}

    def error(self, path: KeyPath, cause: str) -> InputError:
        if path in self._overridden:
            name = self._overridden[path]
            return BadConstant(f"{name} in `constants`: {cause}").blaming(name)
        return self._places(*path).error(cause)

    def override(self, data: dict[str, Any], name: str, value: Any) -> None:
        """Set a number by its dotted name. A station's keys begin with the station's name."""
        stations = self.stations(data)
        paths = {".".join(path[path[0] == "stations" :]): path for path in _numbers_in(data)}
        if isinstance(classes := data.get("population"), dict) and len(classes) == 1:
            paths["population"] = ("population", *classes)
        elif classes is not None and not isinstance(classes, dict):
            paths["population"] = ("population",)
        for station, keys in stations.items():
            self.table(keys, ("stations", station))
            paths |= {f"{station}.{key}": ("stations", station, key) for key in SCALAR_KEYS}
        if name not in paths:
            hint = suggestion(name, paths) or (
                f"; use population, population.CLASS or STATION.KEY ({', '.join(SCALAR_KEYS)})"
            )
            if name == "population" and classes is None:
                hint = ": the network is open"
            error = self.error((), f"`constants` cannot set '{name}'{hint}")
            raise UnknownConstant(*error.args).blaming(name)
        *tables, key = paths[name]
        for table in tables:
            data = data[table]
        if key == "arrivals" and isinstance(data.get(key), dict) and len(tables) == 2:
            if len(data[key]) != 1:
                cause = f"`constants`: '{tables[1]}' has arrivals by class; set {name}.CLASS"
                raise BadConstant(*self.error(paths[name], cause).args).blaming(name)
            value = dict.fromkeys(data[key], value)
        data[key] = value
        if key == "rate" and len(tables) == 2:
            data.pop("rates", None)
        self._overridden[paths[name]] = name

    def stations(self, data: Any) -> dict[str, Any]:
        self.table(data, (), TOP_KEYS)
        if not data.get("stations"):
            raise self.error((), "there are no stations; give each a table [stations.NAME]")
        return self.table(data["stations"], ("stations",))

    def table(
        self, value: Any, path: KeyPath, known: Collection[str] | None = None, what: str = "key"
    ) -> dict[str, Any]:
        if not isinstance(value, dict):
            if not path:
                raise self.error(path, f"a network must be a table of names, not {_shown(value)}")
            raise self.misshapen(value, path, "a table")
        for key in value:
            if known is not None and key not in known:
                if key in TOP_KEYS and len(path) == 2:
                    cause = f"{key} belongs above the first [{path[0]}.NAME]"
                    raise self.error((*path, key), cause)
                if key == "priority" and len(path) == 2:
                    cause = f"priority is a key of a class{advice((key,))}"
                    raise self.error((*path, key), cause)
                cause = unknown(what, key, known)
                is_explained = what == "key" or suggestion(key, known)
                raise self.error((*path, key), cause if is_explained else cause + advice(path))
        return value

    def signed(self, value: Any, path: KeyPath) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
            raise self.misshapen(value, path, "a number")
        number: Any = value
        if number and not _SMALLEST <= abs(number) <= _LARGEST:
            raise self.wrong(value, path, f"between {_SMALLEST:g} and {_LARGEST:g}")
        return float(number)

    def number(self, value: Any, path: KeyPath, *, positive: bool = False) -> float:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if (is_number and value < 0) or (self.signed(value, path) <= 0 and (positive or value)):
            raise self.wrong(value, path, "above 0" if positive else "0 or more")
        return float(value)

    def numbers(self, value: Any, path: KeyPath, *, positive: bool = False) -> list[float]:
        if not isinstance(value, list) or not value:
            raise self.misshapen(value, path, "a list of numbers")
        return [self.number(item, path, positive=positive) for item in value]

    def count(self, value: Any, path: KeyPath, least: int, alternative: str = "") -> int:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or value < least:
            raise self.misshapen(value, path, f"a whole number of at least {least}{alternative}")
        if value > _LARGEST_COUNT:
            raise self.wrong(value, path, f"at most {_LARGEST_COUNT:.0e}{alternative}")
        return value

    def wrong(self, value: Any, path: KeyPath, wanted: str, then: str = "") -> InputError:
        """Return the error for a value that is not as `wanted`, with `then` at its end."""
        is_named = path[0] in ("stations", "classes") and len(path) > 2
        label = f"{'.'.join(path[2:])} of '{path[1]}'" if is_named else ".".join(path)
        return self.error(path, f"{label} must be {wanted}, not {_shown(value)}{then}")

    def misshapen(self, value: Any, path: KeyPath, wanted: str) -> InputError:
        """Return the error for a value of the wrong form, which says what to write in its place."""
        return self.wrong(value, path, wanted, advice(path))


def is_law(value: Any) -> bool:
    """Whether a value is meant as a law, and not as a table by class or by station."""
    return isinstance(value, dict) and isinstance(value.get("type"), str)


def unknown(what: str, name: str, known: Collection[str]) -> str:
    return f"unknown {what} '{name}'" + (suggestion(name, known) or f"; use {', '.join(known)}")


def _numbers_in(value: Any, path: KeyPath = ()) -> Iterator[KeyPath]:
    if isinstance(value, dict):
        for key, item in value.items() if len(path) < 6 else ():
            yield from _numbers_in(item, (*path, key))
    elif isinstance(value, numbers.Real):
        yield path


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        keys = ", ".join(f"{key} = .." for key in list(value)[:3])
        return "a law" if is_law(value) else f"the table {{ {keys[:60]} }}"
    if isinstance(value, list):
        return "a list" if value else "an empty list"
    if isinstance(value, str):
        return f'the text "{value[:40]}"' if value.isprintable() else repr(value)[:40]
    if isinstance(value, int) and abs(value) > _LARGEST:
        return "a number that large"
    return str(value).lower() if isinstance(value, bool) else str(value)[:40]
