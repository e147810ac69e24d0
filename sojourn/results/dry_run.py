"""The result of a dry run: what a question would take, without its answer."""

from typing import Any

from sojourn.cluster.memory import format_apart
from sojourn.core.errors import InputError
from sojourn.engine.planning.forecast import Forecast
from sojourn.results.base import Facts, Result
from sojourn.results.files import Rows
from sojourn.statespace.sizes import states_text

_FORMS = {"arcs": "each transition is stored", "blocks": "each repeated piece is stored once"}
_METHODS = {
    "explore": "none, as the chain is only generated",
    "direct": "direct (elimination)",
    "bicgstab": "bicgstab (an iterative linear solve)",
    "exact": "exact (a closed form)",
}


class DryRunResult(Result):
    """`bytes_needed` is over all ranks, and `fits` says whether these ranks have as much.

    A method that needs no chain has 0 `states`, and None for its `storage`. With `vary` the figures
    are those of the largest `point`.
    """

    def __init__(self, forecast: Forecast) -> None:
        super().__init__()
        self._forecast = forecast
        self.states, self.states_is_estimate = forecast.states, forecast.states_is_estimate
        self.bytes_needed, self.fits = forecast.bytes_needed, forecast.fits
        self.method, self.storage = forecast.method, forecast.storage
        self.status = InputError.status * forecast.is_partly_refused
        self.point: dict[str, Any] = {}

    def _figures(self) -> dict[str, Any]:
        names = "states", "states_is_estimate", "bytes_needed", "method", "storage", "fits"
        return {name: getattr(self, name) for name in names}

    def _values(self) -> dict[str, Any]:
        found = self._forecast
        return self._figures() | {
            "method_is_likely": found.method_is_likely,
            "bytes_free": found.room.free,
            "ranks_needed": found.ranks_needed,
            **({"point": self.point} if self.point else {}),
        }

    def _table(self) -> Rows:
        return [list(self._figures()), list(self._figures().values())]

    def _facts(self) -> Facts:
        found, room = self._forecast, self._forecast.room
        facts = [("dry run", "the question was checked and sized, but not answered")]
        if self.point:
            values = ", ".join(f"{name}={str(v).lower()}" for name, v in self.point.items())
            facts.append(("largest at", values))
        if self.storage is None:
            facts.append(("states", "none, as this method needs no chain"))
        else:
            how = "an estimate" if self.states_is_estimate else "exact"
            facts.append(("states", f"{states_text(self.states, self.states_is_estimate)} ({how})"))
            facts += [("reduction", text) for text in filter(None, [self._record.reduction])]
            facts.append(("storage", f"{self.storage}: {_FORMS[self.storage]}"))
        likely = ", the likely choice of auto" * found.method_is_likely
        facts.append(("method", _METHODS.get(self.method, self.method) + likely))
        needed, free = format_apart(self.bytes_needed, room.free)
        facts.append(("memory", f"about {needed}" + f" over {room.ranks} ranks" * (room.ranks > 1)))
        verdict = f"{'yes' if self.fits else 'no'}; {free} is free"
        if found.ranks_needed > room.ranks and self.bytes_needed <= room.free:
            verdict += f", but so many states need {found.ranks_needed:,} ranks or more"
        facts.append(("fits here", verdict))
        facts += [("or" if at else "would work", way) for at, way in enumerate(found.remedies)]
        facts += [("note", text) for text in found.remarks]
        return [(label, self._spelled(text)) for label, text in facts]
