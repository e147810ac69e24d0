"""The mean values of a network."""

from typing import Any

from sojourn.results.base import Result, shown
from sojourn.results.files import Rows
from sojourn.solvers.mean_values.result import BY_STATION, ExactMeans, Means, State


class MeansResult(Result):
    """`throughput` is by class, and the other figures by station and then class.

    Decomposition gives `bounds`: (lower, upper) for "throughput", "jobs" and "response_time".
    """

    def __init__(self, found: Means) -> None:
        super().__init__()
        self._found, self.details = found, dict(found.details)
        self.method, self.bounds = found.method, found.bounds
        self.throughput, self.queue_length = found.throughput, found.queue_length
        self.utilization, self.residence_time = found.utilization, found.residence_time

    @property
    def exact(self) -> ExactMeans:
        """The same figures as fractions, with the `normalizing_constant`."""
        return self._found.exact

    def probability(self, state: State) -> float:
        """Return the probability, at equilibrium, that some stations hold just these jobs.

        `state` gives the jobs by station: a number, or with several classes a table by class, as in
        `{"cpu": {"batch": 2}}`. The stations that it leaves out may hold any.
        """
        return self._found.probability(state)

    def _headline(self) -> dict[str, float | None]:
        return {f"throughput({name})": rate for name, rate in self.throughput.items()}

    def _panels(self) -> dict[str, dict[str, Any]]:
        """A station's figures are summed over the classes. A utilization above 1 is left out."""
        jobs = {name: sum(row.values()) for name, row in self.queue_length.items()}
        busy = {name: sum(row.values()) for name, row in self.utilization.items()}
        return {
            "throughput": self._headline(),
            "queue length": {f"queue_length({name})": mean for name, mean in jobs.items()},
            "utilization": {f"utilization({n})": u for n, u in busy.items() if u <= 1 + 1e-9},
        }

    def _values(self) -> dict[str, Any]:
        names = ("method", "throughput", *BY_STATION)
        bounds = {"bounds": self.bounds} if self._found.is_estimate else {}
        return {name: getattr(self, name) for name in names} | bounds

    def _summary_table(self) -> Rows:
        return [
            ("station", "class", *BY_STATION),
            *(
                (station, name, *(getattr(self, figure)[station][name] for figure in BY_STATION))
                for station, row in self.queue_length.items()
                for name in row
            ),
        ]

    def _table(self) -> Rows:
        header, *rows = self._summary_table()
        return [(*header, "class_throughput"), *((*row, self.throughput[row[1]]) for row in rows)]

    def _facts(self) -> list[tuple[str, str]]:
        rates = ", ".join(f"{name} {shown(rate)}" for name, rate in self.throughput.items())
        bounds = (self.bounds or {}).items()
        spans = [
            (f"{name} bounds", f"{shown(low)} to {shown(high)}") for name, (low, high) in bounds
        ]
        return [("method", self.method), ("throughput", rates), *spans]
