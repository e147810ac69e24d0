"""The methods for mean values, and what each can do."""

import math
from dataclasses import dataclass

from sojourn.core.errors import InputError, suggestion


@dataclass(frozen=True)
class MeansMethod:
    name: str
    options: tuple[str, ...] = ()
    """The keywords that belong to this method alone. Giving one selects it."""
    takes_open_networks: bool = False
    load_dependent_classes: float = math.inf
    """The most classes that it can solve if a station's rate depends on its load."""
    beyond_that: str = ""
    """What a refusal calls it when there are more."""
    may_be_singular: bool = False
    is_estimate: bool = False


AUTO = MeansMethod("auto", takes_open_networks=True)
MOM = MeansMethod(
    "mom",
    ("branching",),
    load_dependent_classes=0,
    beyond_that="the Method of Moments",
    may_be_singular=True,
)
MVA = MeansMethod(
    "mva",
    takes_open_networks=True,
    load_dependent_classes=1,
    beyond_that="MVA with several classes",
)
CONVOLUTION = MeansMethod("convolution")
DECOMPOSITION = MeansMethod("decomposition", ("admission_limit", "delay"), is_estimate=True)
METHODS = {method.name: method for method in (AUTO, MOM, MVA, CONVOLUTION, DECOMPOSITION)}


def chosen_method(name: str, **is_given: bool) -> MeansMethod:
    """Return the method that is named, or that the options given select."""
    if name not in list(METHODS):
        hint = suggestion(str(name), list(METHODS)) or f"; use {', '.join(METHODS)}"
        raise InputError(f"unknown method '{name}'{hint}")
    method = METHODS[name]
    for option in filter(is_given.get, is_given):
        owner = next(other for other in METHODS.values() if option in other.options)
        if method not in (AUTO, owner):
            raise InputError(
                f"`{option}` is for `method='{owner.name}'`, not `method='{method.name}'`"
            )
        method = owner
    return method
