"""The table of methods. Their code is named, not imported, so that starting is quick."""

import pkgutil
from typing import Any, NamedTuple

from sojourn.engine.options import EVOLUTIONS, SERIES

ON_CHAIN = "engine.planning.planner:answered"
"""The planner, which reads the name of the method in `Job.method`."""


class Method(NamedTuple):
    """A value of `method`. Its code takes a job, a model or a network, and the question."""

    name: str
    passage: str | None = None
    transient: str | None = None
    """Its code for each question, as "module:name"; None for one that it does not answer."""
    trust: int | None = None
    """Its place in `compare`, where the first to answer is the yardstick. None leaves it out."""

    @property
    def is_on_chain(self) -> bool:
        return self.transient == ON_CHAIN

    def code(self, question: str) -> Any:
        return pkgutil.resolve_name(f"sojourn.{getattr(self, question)}")


_TABLE = (
    Method("auto", "api.routes:by_best_method", ON_CHAIN, trust=1),
    *(Method(name, ON_CHAIN, ON_CHAIN) for name in (*EVOLUTIONS, *SERIES) if name != "auto"),
    Method(
        "simulation",
        "engine.questions.passage.question:by_simulation",
        "engine.questions.transient.question:by_simulation",
        trust=2,
    ),
    Method("exact", "api.routes:by_closed_form", trust=0),
    Method("be", "api.routes:by_bayesian_expansion", trust=3),
    Method("qpf", transient="api.routes:by_quasi_product_form", trust=3),
    Method("markov", "api.routes:by_markov_bound", trust=5),
    Method("chebyshev", "api.routes:by_chebyshev_bound", trust=4),
)

MEANS = ("mom", "convolution", "mva", "decomposition")
"""The methods for mean values, in falling order of trust."""


def methods_for(question: str) -> dict[str, Method]:
    """Return by name the methods that answer a "passage" or a "transient"."""
    return {method.name: method for method in _TABLE if getattr(method, question)}
