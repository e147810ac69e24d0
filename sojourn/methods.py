"""The table of methods. Their code is named, not imported, so that starting is quick."""

import pkgutil
from typing import Any, NamedTuple


class Method(NamedTuple):
    name: str
    evolution: str | None = None
    """An `Evolution`, as "module:name". It answers passages and transients of any CTMC."""
    passage: str | None = None
    """What finds a passage time otherwise; None if the method finds none."""
    transient: str | None = None
    """Likewise for measures over time."""
    on_chain: bool = False
    """Whether that code is the engine's, and takes a chain. Other code takes the whole call."""
    takes_steps: bool = False
    """Whether its cost grows with q*t."""
    trust: int | None = None
    """Its place in `compare`, where the first to answer is the yardstick. None leaves it out."""

    def code(self, field: str) -> Any:
        return pkgutil.resolve_name(f"sojourn.{getattr(self, field)}")


_TABLE = (
    Method(
        "auto",
        "engine.planning.stepping:evolution_of",
        "engine.questions.passage.inverted:EULER",
        "engine.questions.inverted:EULER",
        on_chain=True,
        trust=1,
    ),
    Method(
        "uniformization",
        "engine.planning.stepping:evolution_of",
        on_chain=True,
        takes_steps=True,
    ),
    Method(
        "polynomial",
        "engine.planning.stepping:evolution_of",
        on_chain=True,
        takes_steps=True,
    ),
    Method("rational", "engine.planning.stepping:evolution_of", on_chain=True),
    Method(
        "euler",
        passage="engine.questions.passage.inverted:EULER",
        transient="engine.questions.inverted:EULER",
        on_chain=True,
    ),
    Method(
        "laguerre",
        passage="engine.questions.passage.inverted:LAGUERRE",
        transient="engine.questions.inverted:LAGUERRE",
        on_chain=True,
    ),
    Method(
        "simulation",
        passage="api.passage_routes:by_simulation",
        transient="api.transient_routes:by_simulation",
        trust=2,
    ),
    Method("exact", passage="api.passage_routes:by_closed_form", trust=0),
    Method("be", passage="api.passage_routes:by_bayesian_expansion", trust=3),
    Method("qpf", transient="api.transient_routes:by_quasi_product_form", trust=3),
    Method("markov", passage="api.passage_routes:by_markov_bound", trust=5),
    Method("chebyshev", passage="api.passage_routes:by_chebyshev_bound", trust=4),
)

MEANS = ("mom", "convolution", "mva", "decomposition")
"""The methods for mean values, in falling order of trust."""


def methods_for(question: str) -> dict[str, Method]:
    """Return by name the methods that answer a "passage" or a "transient"."""
    return {
        method.name: method for method in _TABLE if method.evolution or getattr(method, question)
    }
