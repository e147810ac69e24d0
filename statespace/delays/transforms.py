"""One formula for a delay's Laplace transform, with many sets of parameters.

Every node is split as exp(-s least) times a shifted part that neither vanishes nor grows
exponentially. So a delay of at least 6 can be evaluated at s = 1000, where it would underflow.
Arrays have a row for each set of parameters, and a column for each s.
"""

import functools
from typing import Any

import numpy as np

from sojourn.distributions.laws import Deterministic, Law
from sojourn.distributions.laws.gamma import complex_log1p
from sojourn.distributions.laws.skewed import Skewed
from sojourn.distributions.steps import SAME_TIME
from sojourn.statespace.delays.series import Series
from sojourn.statespace.delays.standard import STANDARD
from sojourn.statespace.expressions import Expr, Kind, walk

Atoms = list[tuple[np.ndarray, np.ndarray]]
"""Pairs of a time and a mass, by row."""

_SPARE_TERMS = 8
"""Each division by s costs a series one term."""
_NEAR_TERMS = 30
"""The length of the series that stands in near s = 0 for a formula that reads 0 / 0 there."""
_MOST_ATOMS = 256
"""A delay with more atoms than this lists only the least."""
_INFINITY = np.array([1e300 + 0j])
"""The s at which a shifted transform is the mass of the least delay."""


class Formula:
    """A transform without `if`, whose leaves are s and variables that name parameters' columns.

    Call its methods with NumPy's floating-point warnings off: bad parameters give NaN.
    """

    def __init__(self, root: Expr, parameters: np.ndarray) -> None:
        self.root, self.parameters, self.nodes = root, parameters, list(walk(root))
        self.laws = {
            node: STANDARD[node.op].law(*self.arguments(node))
            for node in self.nodes
            if node.op in STANDARD
        }
        """The law of each standard transform in the tree, with a row for each set of parameters."""
        series = self._expand(2)
        self._at_zero = {node: part.starting_at(0)[:, :1] for node, part in series.items()}
        self.at_zero = self._at_zero[root][:, 0]
        self.is_integrated = any(isinstance(law, Skewed) for law in self.laws.values())
        self._has_pole = any(part.lowest < 0 for part in series.values())
        self._affine: set[Expr] = set()
        self._least: dict[Expr, np.ndarray] = {}
        for node in self.nodes:
            if _is_affine(node, self._affine):
                self._affine.add(node)
            self._least[node] = self._least_of(node, series)
        self.least = self._least[root][:, 0]

    def arguments(self, node: Expr) -> list[np.ndarray]:
        """Return the parameters of a standard transform."""
        return [self.parameters[:, [int(arg.value)]] for arg in node.args[:-1]]

    def series(self, order: int) -> np.ndarray:
        """Return the coefficients of s^0 to s^order."""
        infinite = np.inf * (-1.0) ** np.arange(order + 1)
        return np.where(self.diverges(order), infinite, self._terms(order, 0.0))

    def diverges(self, order: int) -> np.ndarray:
        """Mark the moments from 0 to `order` that a heavy tail of some weight makes infinite."""
        if all(np.all(law.tail_index > order + _SPARE_TERMS) for law in self.laws.values()):
            return np.zeros((len(self.least), order + 1), np.bool_)
        change = self._terms(order, 1e100) - self._terms(order, 0.0)
        return np.logical_or.accumulate(np.abs(change) > 0, axis=1)

    def _terms(self, order: int, stand_in: float) -> np.ndarray:
        return self._expand(order, stand_in)[self.root].starting_at(0)[:, : order + 1]

    def shifted(self, s: np.ndarray) -> np.ndarray:
        """Return the transform times exp(s least)."""
        values = np.broadcast_to(self._shifted(s)[self.root], (len(self.least), len(s)))
        if self._has_pole:
            change, converged = self._near_zero(s)
            near = (self.at_zero[:, None] + change) * np.exp(s * self.least[:, None])
            values = np.where(converged, near, values)
        return values

    def complement(self, s: np.ndarray) -> np.ndarray:
        """Return `shifted(0) - shifted(s)`, with all its digits however small s is."""
        direct = self.at_zero[:, None] - self.shifted(s)
        if self._has_pole:
            growth = np.expm1(s * self.least[:, None])
            careful = -self._near_zero(s)[0] * (1 + growth) - self.at_zero[:, None] * growth
        else:
            careful = -self._changes(s)
        return np.where(
            (np.abs(direct) < 0.1) & (np.abs(careful - direct) < 2e-15), careful, direct
        )

    def ball_value(self, row: int, s: Any) -> Any:
        """Return the whole transform for one set of parameters, at a ball s that is not 0."""
        ball, values = type(s), dict[Expr, Any]()
        for node in self.nodes:
            args = [values[arg] for arg in node.args]
            if node.op == "variable":
                values[node] = ball(float(self.parameters[row, int(node.value)]))
            elif node.op == "s":
                values[node] = s
            elif node in self.laws:
                values[node] = STANDARD[node.op].law(*args[:-1]).ball_transform(s)
            else:  # NumPy calls an object's own methods
                values[node] = _ON_VALUES[node.op](*args)
        return values[self.root]

    def converges(self, s: float) -> np.ndarray:
        """Return, as a column, whether the transform exists at an s below 0.

        It ends at its first singularity on the real axis (Pringsheim). So no divisor, and no
        argument of a root or logarithm, may reach 0 on the way: change its sign, or dip and rise.
        """
        exists, values = np.ones((len(self.least), 1), np.bool_), None
        halvings = np.arange(20 if self._has_pole else 60, 0, -0.5)
        way = s * np.append(0.5**halvings, [1 - 1e-6, 1]) + 0j
        for law in self.laws.values():
            exists &= s > law.abscissa
        for node in self.nodes:
            if node.op not in ("div", "pow", "sqrt", "log"):
                continue
            watched = node.args[node.op == "div"]
            if watched.kind != Kind.TRANSFORM:
                continue
            values = values or self._shifted(way)
            path = np.broadcast_to(values[watched].real, (len(self.least), len(way)))
            path = np.hstack([self._at_zero[watched], path])
            steps = np.diff(np.abs(path)) / np.abs(path[:, 1:])
            has_dipped = np.logical_or.accumulate(steps < -1e-9, axis=1)
            is_negative = (path < 0).any(axis=1, keepdims=True)
            vanishes = (has_dipped & (steps > 1e-9)).any(axis=1, keepdims=True)
            vanishes |= is_negative & (path > 0).any(axis=1, keepdims=True)
            if node.op == "div":
                exists &= ~vanishes
            elif node.op == "pow" and node.args[1].op == "variable":
                power = self._at_zero[node.args[1]]
                exists &= np.where(power % 1, ~(vanishes | is_negative), ~vanishes | (power >= 0))
            else:
                exists &= ~(vanishes | is_negative)
        return exists

    def atoms(self) -> Atoms:
        """Return the delays that have positive probability: all, or the least if they are many."""
        limits, found = self._shifted(_INFINITY), dict[Expr, Atoms]()
        for node in self.nodes:
            parts = [found[arg] for arg in node.args]
            atoms = self._combined(node, parts)
            if atoms is None or len(atoms) > _MOST_ATOMS:
                atoms = [(self._least[node], limits[node].real)]
            found[node] = atoms
        rows = len(self.least), 1
        return [
            (time[:, 0], np.broadcast_to(np.where(np.isfinite(mass), mass, 0), rows)[:, 0])
            for time, mass in found[self.root]
        ]

    def _combined(self, node: Expr, parts: list[Atoms]) -> Atoms | None:
        """Return a node's atoms from those of its arguments, or None if there is no rule."""
        if node.op in ("add", "sub", "neg"):
            last = [(time, mass if node.op == "add" else -mass) for time, mass in parts[-1]]
            return _merged([*(parts[0] if node.op != "neg" else []), *last])
        if node.op == "mul":
            return _convolved(*parts)
        if node.op == "div" and len(parts[1]) == 1:
            return _convolved(parts[0], [(-parts[1][0][0], 1 / parts[1][0][1])])
        if node.op == "pow" and len(parts[0]) > 1 and node.args[1].op == "variable":
            count = self._at_zero[node.args[1]]
            if ((count % 1 == 0) & (count >= 0) & (count <= 32)).all():
                atoms = [(0 * count, 1 + 0 * count)]
                for done in range(int(count.max())):
                    more = count > done  # other rows are convolved with no delay
                    factor = [(time * more, mass * more) for time, mass in parts[0]]
                    atoms = _convolved(atoms, _merged([*factor, (0 * count, 1.0 - more)]))
                    if len(atoms) > _MOST_ATOMS:
                        break
                return atoms
        return None

    def _expand(self, order: int, stand_in: float = 0.0) -> dict[Expr, Series]:
        """Return the series of every node about s = 0."""
        rows, length = len(self.parameters), order + 1 + _SPARE_TERMS
        series: dict[Expr, Series] = {}
        for node in self.nodes:
            args = [series[arg] for arg in node.args]
            if node.op == "variable":
                found = Series.line(self.parameters[:, int(node.value)], 0, length)
            elif node.op == "s":
                found = Series.line(np.zeros(rows), 1, length)
            elif node in self.laws:
                found = _law_series(self.laws[node], length, stand_in)
            elif node.op == "pow" and node.args[1].op == "variable":
                found = args[0].power(args[1].terms[:, 0])
            else:
                found = _ON_SERIES[node.op](*args)
            series[node] = found
        return series

    def _least_of(self, node: Expr, series: dict[Expr, Series]) -> np.ndarray:
        """Return a node's least delay, once those of its arguments are known."""
        args, zero = [self._least[arg] for arg in node.args], np.zeros((len(self.parameters), 1))
        match node.op:
            case "variable":  # a term of weight 0 must not count
                return np.where(self._at_zero[node] == 0, np.inf, 0.0)
            case _ if node in self.laws:
                return zero + self.laws[node].least
            case "add" | "sub" | "neg":
                return functools.reduce(np.minimum, args)
            case "mul":
                return args[0] + args[1]
            case "div":
                return args[0] - args[1]
            case "sqrt":
                return args[0] / 2
            case "pow" if node.args[1].op == "variable":
                return np.nan_to_num(args[0] * self._at_zero[node.args[1]], posinf=np.inf)
            case "exp" if node.args[0] in self._affine:
                return zero - series[node.args[0]].starting_at(0)[:, 1:2]
        return zero

    def _later(self, node: Expr, least: Any) -> np.ndarray:
        """Return by how much a node's least delay exceeds another."""
        later = self._least[node] - least
        return np.where((np.abs(later) > SAME_TIME * np.abs(least)) & ~np.isinf(later), later, 0)

    def _shifted(self, s: np.ndarray) -> dict[Expr, np.ndarray]:
        """Return the value of every node, times exp(s least) for its own least delay."""
        values: dict[Expr, np.ndarray] = {}

        def moved(node: Expr, least: Any = 0.0) -> np.ndarray:
            later = self._later(node, least)
            return values[node] * np.exp(-s * later) if later.any() else values[node]

        for node in self.nodes:
            op, args = node.op, node.args
            if op == "variable":
                found = self._at_zero[node] + 0j
            elif op == "s":
                found = s[None, :]
            elif node in self.laws:
                found = self.laws[node].transform(s)
            elif op in ("add", "sub"):
                found = _ON_VALUES[op](*(moved(arg, self._least[node]) for arg in args))
            elif op == "exp" and args[0] in self._affine:
                found = self._at_zero[node] + 0j
            elif op in ("exp", "log") or (op == "pow" and args[1].op != "variable"):
                found = _ON_VALUES[op](*map(moved, args))
            else:
                found = _ON_VALUES[op](*(values[arg] for arg in args))
            values[node] = found
        return values

    def _changes(self, s: np.ndarray) -> np.ndarray:
        """Return shifted(s) - shifted(0), node by node, without subtracting the two."""
        changes: dict[Expr, Any] = {}

        def moved(node: Expr, least: Any = 0.0) -> np.ndarray:
            wait = np.expm1(-s * self._later(node, least))
            return changes[node] * (1 + wait) + self._at_zero[node] * wait

        for node in self.nodes:
            d, zero = [changes[arg] for arg in node.args], self._at_zero[node]
            if node.op in ("add", "sub"):
                d = [moved(arg, self._least[node]) for arg in node.args]
            elif node.op in ("exp", "log") or (node.op == "pow" and node.args[1].op != "variable"):
                d = [moved(arg) for arg in node.args]
            a = [self._at_zero[arg] for arg in node.args]
            match node.op:
                case "variable" | "s":
                    found = s if node.op == "s" else 0j
                case "add" | "sub" | "neg":
                    found = _ON_VALUES[node.op](*d)
                case "mul":
                    found = d[0] * (a[1] + d[1]) + a[0] * d[1]
                case "div":
                    found = (d[0] - zero * d[1]) / (a[1] + d[1])
                case "exp":
                    found = 0j if node.args[0] in self._affine else zero * np.expm1(d[0])
                case "log":
                    found = complex_log1p(d[0] / a[0])
                case "sqrt" | "pow":
                    power, rise = (0.5, 0.0) if node.op == "sqrt" else (a[1] + d[1], d[1])
                    exponent = power * complex_log1p(d[0] / a[0]) + rise * np.log(a[0] + 0j)
                    found = np.where(a[0] == 0, d[0] ** power - zero, zero * np.expm1(exponent))
                case _:
                    found = -self.laws[node].transforms(s)[1]
            changes[node] = found
        return changes[self.root]

    @functools.cached_property
    def _long_series(self) -> np.ndarray:
        return self.series(_NEAR_TERMS)

    def _near_zero(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return value(s) - value(0) by the series, and where that has converged."""
        terms = self._long_series
        change = np.zeros((len(terms), len(s)), complex)
        for order in range(_NEAR_TERMS, 0, -1):
            change = (change + terms[:, [order]]) * s
        first, last = np.abs(terms[:, 1:2] * s), np.abs(terms[:, -1:] * s**_NEAR_TERMS)
        return change, (last <= 1e-17 * first) & (first < 2)


_ON_SERIES: dict[str, Any] = {
    "add": Series.plus,
    "sub": lambda a, b: a.plus(b.negated()),
    "neg": Series.negated,
    "mul": Series.times,
    "div": lambda a, b: a.times(b.power(-1.0)),
    "exp": Series.exp,
    "log": Series.log,
    "sqrt": lambda a: a.power(0.5),
    "pow": lambda a, b: a.log().times(b).exp(),
}
_ON_VALUES: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "neg": np.negative,
    "mul": np.multiply,
    "div": np.divide,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "pow": np.power,
}


def _law_series(law: Law, length: int, stand_in: float) -> Series:
    """Expand a law's transform. An infinite moment counts as `stand_in` times that of `least`."""
    orders, terms = np.arange(length), law.moment_series(length)
    if np.any(is_infinite := orders >= law.tail_index):
        instead = stand_in * Deterministic(law.least).moment_series(length) if stand_in else 0.0
        terms = np.where(is_infinite, instead, terms)
    return Series((-1.0) ** orders * terms)


def _is_affine(node: Expr, known: set[Expr]) -> bool:
    """Whether this is a s + b, given which of its arguments are."""
    is_number = [arg.kind != Kind.TRANSFORM for arg in node.args]
    scaled = (node.op == "mul" and any(is_number)) or (node.op == "div" and is_number[1])
    linear = scaled or node.op in ("variable", "s", "add", "sub", "neg")
    return linear and known.issuperset(node.args)


def _merged(atoms: Atoms) -> Atoms:
    """Add up the masses of atoms whose times agree but for their last 8 bits."""
    by_time: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    for time, mass in atoms:
        key = ((time + 0.0).view(np.int64) >> 8).tobytes()
        by_time[key] = time, mass + by_time.get(key, (time, 0.0))[1]
    return list(by_time.values())


def _convolved(first: Atoms, second: Atoms) -> Atoms:
    return _merged([(a + b, p * q) for a, p in first for b, q in second])
