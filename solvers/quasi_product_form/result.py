"""Transient distributions under a quasi product form, and measures on them."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, NotApplicable
from sojourn.solvers.quasi_product_form.dag import Dag, Stations
from sojourn.solvers.quasi_product_form.inference import Eliminations, Factor, sum_onto
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import Expr, variables_in
from sojourn.statespace.networks.network import Network

__all__ = ["QpfTransient"]


class QpfTransient:
    """The first axis of every array is that of `times`.

    `means`, `variances` and `marginals` are by station: `marginals[name][k, n]` is the probability
    of n jobs at `times[k]`. `dag` is the DAG used, as text. `truncated_mass` is the mean number of
    jobs turned away, by the last time, because queues were cut off below their capacities.
    """

    method = "qpf"

    def __init__(
        self,
        network: Network,
        dag: Dag,
        times: np.ndarray,
        joints: Mapping[Stations, np.ndarray],
        truncated_mass: float,
        warnings: list[str],
        details: dict[str, Any],
    ) -> None:
        self._network, self._dag, self._joints = network, dag, joints
        self.times, self.dag = times, dag.text(network.names)
        self.truncated_mass, self.warnings = truncated_mass, warnings
        self.details = {"dag": self.dag, "truncated_mass": truncated_mass} | details
        self.marginals = {name: self.joint(name) for name in network.names}
        self.means, self.variances = {}, {}
        for name, marginal in self.marginals.items():
            jobs = np.arange(marginal.shape[1])
            self.means[name], self.variances[name] = _mean_and_variance(marginal, jobs)

    def __repr__(self) -> str:
        return f"QpfTransient(dag={self.dag!r}, times={len(self.times)})"

    def joint(self, *stations: str) -> np.ndarray:
        """Return the joint distribution of the named `stations`, which must share a marginal.

        Its axes are time, and then the stations in the order given.
        """
        numbers = [self._network.index(name) for name in stations]
        if len(set(numbers)) < len(numbers):
            raise InputError("name each station once")
        holder = self._holder(set(numbers))
        joint = sum_onto(self._joints[holder], holder, numbers).clip(0, 1)
        return joint.transpose(0, *(1 + sorted(numbers).index(i) for i in numbers))

    def moments(self, measure: Expr) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance over time of `measure`, an expression in station names.

        Its stations must share a marginal, or it must be a sum of terms whose stations do. The
        covariances of such terms are those of the quasi product form.
        """
        functions: dict[Stations, np.ndarray] = {}
        for weight, term in self._terms(measure):
            holder = self._holder(self._stations_in(term))
            functions[holder] = functions.get(holder, 0.0) + weight * self._values(term, holder)
        parts = {m: _mean_and_variance(self._joints[m], values) for m, values in functions.items()}
        mean, variance = np.sum(list(parts.values()), axis=0)
        sizes = [marginal.shape[1] for marginal in self.marginals.values()]
        sums, factors = Eliminations(self._dag, sizes), [Factor(("term", m), m) for m in functions]
        covariances = [sums.expectation(pair) for pair in itertools.combinations(factors, 2)]
        for k in range(len(self.times) if covariances else 0):
            centred = {("term", m): values - parts[m][0][k] for m, values in functions.items()}
            arrays = sums.run({m: joint[k] for m, joint in self._joints.items()}, centred)
            variance[k] += 2 * sum(arrays[covariance.key] for covariance in covariances)
        return mean, np.maximum(variance, 0)

    def _stations_in(self, expr: Expr) -> set[int]:
        return {self._network.index(name) for name in variables_in(expr)}

    def _holder(self, stations: set[int]) -> Stations:
        if len(stations) == 1:
            return self._dag.home(self._dag.node_of[min(stations)])
        if (holder := self._dag.holder(stations)) is None:
            names = [self._network.names[i] for i in sorted(stations)]
            raise NotApplicable(
                f"the quasi product form keeps no joint distribution of {', '.join(names)}; "
                f"give it a DAG with the node {'+'.join(names)}, or use `method='uniformization'` "
                "or `method='simulation'`"
            )
        return holder

    def _terms(self, measure: Expr) -> Iterator[tuple[float, Expr]]:
        """Split a sum, but only as far as needed to fit each term into a marginal."""
        waiting = [(1.0, measure)]
        while waiting:
            weight, expr = waiting.pop()
            op, args = expr.op, expr.args
            if self._dag.holder(self._stations_in(expr)) is not None:
                yield weight, expr
            elif op in ("add", "sub"):
                waiting += [(weight, args[0]), (weight if op == "add" else -weight, args[1])]
            elif op in ("neg", "convert"):
                waiting.append((-weight if op == "neg" else weight, args[0]))
            elif op == "mul" and (args[0].is_constant or args[1].is_constant):
                scale, term = args if args[0].is_constant else args[::-1]
                waiting.append((weight * scale.value, term))
            elif op == "div" and args[1].is_constant and args[1].value:
                waiting.append((weight / args[1].value, args[0]))
            else:
                yield weight, expr

    def _values(self, term: Expr, holder: Stations) -> np.ndarray:
        """Evaluate a term in the states of a marginal that have any probability."""
        reached = self._joints[holder].max(axis=0) > 0
        names = [self._network.names[i] for i in holder]
        columns = dict(zip(names, reached.nonzero(), strict=True))
        values = np.zeros(reached.shape)
        try:
            values[reached] = evaluate(term, columns)
        except Fault as fault:
            used = variables_in(term)
            state = [f"{name}={n[fault.index]}" for name, n in columns.items() if name in used]
            raise InputError(f"the measure has no value at {', '.join(state)}: {fault}") from None
        if not np.isfinite(values).all():
            raise InputError("the measure is not a finite number in every state")
        return values


def _mean_and_variance(joint: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights, flat = joint.reshape(len(joint), -1), values.ravel()
    means = (weights @ flat).clip(flat.min(), flat.max())
    return means, np.array([w @ (flat - mean) ** 2 for w, mean in zip(weights, means, strict=True)])
