"""Passage times in very large Markov and semi-Markov chains.

The names in `__all__` are the public API. Each is imported on first use, so that starting is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sojourn.core.version import __version__ as __version__

if TYPE_CHECKING:
    from sojourn.api.check import check
    from sojourn.api.compare import compare
    from sojourn.api.explore import explore
    from sojourn.api.means import means
    from sojourn.api.partitioning import partition_report
    from sojourn.api.passage import passage
    from sojourn.api.size import size
    from sojourn.api.steady import steady
    from sojourn.api.subjects import load
    from sojourn.api.transient import transient
    from sojourn.builder import ModelBuilder, network
    from sojourn.core.errors import (
        ConvergenceError,
        InputError,
        Interrupted,
        LimitError,
        NotApplicable,
        SojournError,
        SojournWarning,
    )
    from sojourn.statespace.languages.explicit.matrices import from_generator

__all__ = [
    "ConvergenceError",
    "InputError",
    "Interrupted",
    "LimitError",
    "ModelBuilder",
    "NotApplicable",
    "SojournError",
    "SojournWarning",
    "check",
    "compare",
    "explore",
    "from_generator",
    "load",
    "means",
    "network",
    "partition_report",
    "passage",
    "size",
    "steady",
    "transient",
]

_HOMES = {
    "ModelBuilder": "builder",
    "check": "api.check",
    "compare": "api.compare",
    "explore": "api.explore",
    "means": "api.means",
    "from_generator": "statespace.languages.explicit.matrices",
    "load": "api.subjects",
    "network": "builder",
    "partition_report": "api.partitioning",
    "passage": "api.passage",
    "size": "api.size",
    "steady": "api.steady",
    "transient": "api.transient",
}


def __getattr__(name: str) -> Any:
    if name == "comparators":
        return importlib.import_module("sojourn.comparators")
    if name not in __all__:
        raise AttributeError(f"module 'sojourn' has no attribute '{name}'")
    return getattr(importlib.import_module(f"sojourn.{_HOMES.get(name, 'core.errors')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
