"""The mean values of a network."""

from typing import Any

from sojourn.results.base import Facts, Result, approximation_fact
from sojourn.results.files import Rows
from sojourn.results.rounding import Reported, span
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

    def _reported(self, value: float) -> Reported:
        return Reported(value, None if self._found.is_estimate else 0.0)

    def _headline(self) -> dict[str, Reported]:
        return {f"throughput({name})": self._reported(x) for name, x in self.throughput.items()}

    def _panels(self) -> dict[str, dict[str, Reported]]:
        """A station's figures are summed over the classes. A utilization above 1 is left out."""
        jobs, busy = (
            {name: self._reported(sum(row.values())) for name, row in table.items()}
            for table in (self.queue_length, self.utilization)
        )
        return {
            "throughput": self._headline(),
            "queue length": {f"queue_length({name})": mean for name, mean in jobs.items()},
            "utilization": {f"utilization({n})": u for n, u in busy.items() if u.value <= 1 + 1e-9},
        }

    def _values(self) -> dict[str, Any]:
        names = ("method", "throughput", *BY_STATION)
        bounds = {"bounds": self.bounds} if self._found.is_estimate else {}
        return {name: getattr(self, name) for name in names} | bounds

    def _station_rows(self) -> Rows:
        return [
            ("station", "class", *BY_STATION),
            *(
                (station, name, *(getattr(self, figure)[station][name] for figure in BY_STATION))
                for station, row in self.queue_length.items()
                for name in row
            ),
        ]

    def _table(self) -> Rows:
        header, *rows = self._station_rows()
        return [(*header, "class_throughput"), *((*row, self.throughput[row[1]]) for row in rows)]

    def _summary_tables(self, verbose: bool) -> list[Rows]:
        header, *rows = self._station_rows()
        return [[header, *([self._reported(cell).rounded() for cell in row] for row in rows)]]

    def _facts(self) -> Facts:
        rates = (f"{name} {self._reported(x).rounded()}" for name, x in self.throughput.items())
        facts = [("throughput", ", ".join(rates))]
        facts += [(f"{name} bounds", span(*ends)) for name, ends in (self.bounds or {}).items()]
        is_unbounded = self._found.is_estimate and not self.bounds
        return [*facts, approximation_fact(self.method)] if is_unbounded else facts

    def _solver_facts(self) -> Facts:
        return [("method", self.method)]
