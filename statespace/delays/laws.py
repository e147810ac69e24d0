"""The distinct delay distributions of a semi-Markov chain: their transforms, moments and atoms."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from sojourn.core.errors import ConvergenceError, InputError
from sojourn.statespace.chain import DelayTable
from sojourn.statespace.delays.standard import STANDARD
from sojourn.statespace.delays.transforms import Formula
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import (
    Expr,
    Kind,
    node,
    substitute,
    variable,
    variables_in,
    walk,
)

_UNIT = 1e-9
"""A transform this close to 1 at s = 0 is scaled to 1."""
_FAR = 1e15
"""From this |s| on, a transform that overflows counts as 0."""


class DelayLaws:
    """The distinct delays of a `DelayTable`, numbered. Arrays have a row for each of them.

    All ranks hold the same table, so all raise the same errors.
    """

    def __init__(self, table: DelayTable) -> None:
        self.table, self._commands = table, table.model.commands
        self.of_row = np.zeros(len(table.commands), np.int32)
        """The delay of each row of the table."""
        self._formulas: list[Formula] = []
        examples = [np.zeros(0, np.int64)]
        with np.errstate(all="ignore"):
            for root, (rows, parameters) in self._by_formula().items():
                distinct, first, which = np.unique(
                    parameters, axis=0, return_index=True, return_inverse=True
                )
                self.of_row[rows] = sum(map(len, examples)) + which.ravel()
                examples.append(rows[first])
                self._formulas.append(Formula(root, distinct))
                self._check(self._formulas[-1], examples[-1])
        self._examples = np.concatenate(examples)
        self._at_zero = self._joined(lambda formula: formula.at_zero[:, None], 1)
        self.least = self._joined(lambda formula: formula.least[:, None], 1)[:, 0].clip(min=0)
        """No delay is shorter than this."""
        self.is_integrated = any(formula.is_integrated for formula in self._formulas)
        """Whether some transform has no formula."""
        mean = self._moments(1)[:, 1]
        self._refuse(mean < self.least * (1 - _UNIT), "is not that of a delay: its mean is too low")

    def __len__(self) -> int:
        return len(self._examples)

    def ball_value(self, delay: int, s: Any) -> Any:
        """Return a delay's whole transform in ball arithmetic, at a `flint.acb` that is not 0."""
        for formula in self._formulas:
            if delay < len(formula.least):
                break
            delay -= len(formula.least)
        return formula.ball_value(delay, s)

    def shifted(self, s: np.ndarray) -> np.ndarray:
        """Return E[exp(-s (delay - least))], with a column for each s.

        To the left of 0, it is NaN where it does not converge.
        """
        values = self._joined(lambda formula: formula.shifted(s), len(s)) / self._at_zero
        # A hand-written formula may overflow on its way to a limit.
        values = np.where(np.isfinite(values) | (np.abs(s) < _FAR) | (s.real < 0), values, 0)
        for real in np.unique(s.real[s.real < 0]):
            converges = self._joined(partial(Formula.converges, s=real), 1)
            values[(converges == 0) & (s.real == real)] = np.nan
        if not (valid := (np.abs(values) <= 1 + 1e-6) | (s.real < 0)).all():
            delay, point = np.argwhere(~valid)[0]
            raise self._error(
                self._examples[delay],
                f"the transform is {values[delay, point]:.4g} at s = {s[point]:.4g}, but that of a "
                "delay never exceeds 1 in modulus; check it, or write it with the standard ones",
            )
        return values

    def complement(self, s: np.ndarray) -> np.ndarray:
        """Return 1 - `shifted(s)`, without cancellation where s is small."""
        values = self._joined(lambda formula: formula.complement(s), len(s)) / self._at_zero
        return np.where(np.isfinite(values) | (s.real < 0), values, 1)

    def moments(self, count: int, needed: np.ndarray | None = None) -> np.ndarray:
        """Return E[delay^k] / k! for k = 0 to `count`.

        NaN stands for one that does not exist, unless that delay is among the `needed`.
        """
        moments = self._moments(count)
        if needed is not None and np.isnan(moments[needed]).any():
            delay = needed[np.isnan(moments[needed]).any(axis=1)][0]
            cause = "the transform has no Taylor series at s = 0, so its moments are out of reach"
            raise ConvergenceError(str(self._error(self._examples[delay], cause)))
        return moments

    def finite_moments(self, count: int, needed: np.ndarray) -> int:
        """Return how many of the first `count` moments are finite for all the `needed` delays."""
        diverges = self._joined(lambda formula: formula.diverges(count), count + 1)[needed]
        return count - int(diverges[:, 1:].any(axis=0).sum())

    def require_means(self) -> None:
        """Refuse a delay whose mean is infinite."""
        self._refuse(
            self._joined(lambda formula: formula.diverges(1), 2)[:, 1] > 0,
            "has an infinite mean, so the states have no long-run shares of time",
        )

    def atoms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the delay, time and mass of each value of positive probability, by delay."""
        found, first = [np.zeros((0, 3))], 0
        with np.errstate(all="ignore"):
            for formula in self._formulas:
                delays = first + np.arange(len(formula.least))
                found += [np.column_stack([delays, *atom]) for atom in formula.atoms()]
                first += len(delays)
        rows = np.vstack(found)
        rows = rows[(rows[:, 2] > 1e-20) & np.isfinite(rows[:, 1])]
        delays, times, masses = rows[np.argsort(rows[:, 0], kind="stable")].T
        delays = delays.astype(np.int64)
        return delays, times.clip(min=0), masses / self._at_zero[delays, 0]

    def _moments(self, count: int) -> np.ndarray:
        series = self._joined(lambda formula: formula.series(count), count + 1)
        return series * (-1.0) ** np.arange(count + 1) / self._at_zero

    def _joined(self, part: Callable[[Formula], np.ndarray], columns: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.vstack([np.zeros((0, columns)), *map(part, self._formulas)])

    def _by_formula(self) -> dict[Expr, tuple[np.ndarray, np.ndarray]]:
        """Return the table's rows and their parameters, for each formula whatever its numbers."""
        groups = defaultdict(list)
        order = np.argsort(self.table.commands, kind="stable")
        commands, firsts = np.unique(self.table.commands[order], return_index=True)
        for command, all_rows in zip(commands, np.split(order, firsts[1:]), strict=False):
            delay = self._commands[command].delay
            assert delay is not None
            for tree, rows in self._branches(delay, all_rows):
                root, numbers = _template(tree)
                columns = [np.zeros((len(rows), 0)), *(self._values(x, rows) for x in numbers)]
                groups[root].append((rows, np.column_stack(columns) + 0.0))
        return {
            root: (np.concatenate([r for r, _ in parts]), np.vstack([p for _, p in parts]))
            for root, parts in groups.items()
        }

    def _branches(self, delay: Expr, rows: np.ndarray) -> Iterator[tuple[Expr, np.ndarray]]:
        """Resolve each choice between transforms, outermost first: an unused side may fault."""
        pending = [(delay, rows)]
        while pending:
            tree, rows = pending.pop()
            choices = [e for e in walk(tree) if e.op == "if" and e.kind == Kind.TRANSFORM]
            if not choices:
                yield tree, rows
                continue
            test, *sides = choices[-1].args
            holds = self._values(test, rows) != 0
            for side, part in zip(sides, (rows[holds], rows[~holds]), strict=True):
                if len(part):
                    pending.append((substitute(tree, {choices[-1]: side}), part))

    def _values(self, expr: Expr, rows: np.ndarray) -> np.ndarray:
        """Evaluate a parameter in the states of these rows of the table."""
        columns = self.table.layout.columns(self.table.keys[rows], variables_in(expr))
        try:
            values = np.broadcast_to(evaluate(expr, columns), len(rows)).astype(float)
        except Fault as fault:
            raise self._error(rows[fault.index], f"its delay meets {fault}") from None
        if not (finite := np.isfinite(values)).all():
            raise self._error(rows[np.argmin(finite)], "its delay has a number that is not finite")
        return values

    def _check(self, formula: Formula, rows: np.ndarray) -> None:
        """Refuse parameters with which a formula is not the transform of a delay."""
        for call in formula.laws:
            standard, arguments = STANDARD[call.op], formula.arguments(call)
            for at in np.flatnonzero(~standard.is_valid(*arguments))[:1]:
                given = ", ".join(f"{argument[at, 0]:g}" for argument in arguments)
                raise self._error(rows[at], f"{call.op}({given}, s) needs {standard.needs}")
        for at in np.flatnonzero(~(np.abs(formula.at_zero - 1) <= _UNIT))[:1]:
            value = formula.at_zero[at]
            found = f"is {value:.12g}" if np.isfinite(value) else "has no value"
            raise self._error(
                rows[at],
                f"the transform {found} at s = 0, where it must be 1; the weights of a mixture "
                "must add up to 1",
            )
        for at in np.flatnonzero(~(formula.least >= -1e-15))[:1]:
            raise self._error(rows[at], "the transform is that of a delay that can be negative")

    def _refuse(self, wrong: np.ndarray, cause: str) -> None:
        for delay in np.flatnonzero(wrong)[:1]:
            raise self._error(self._examples[delay], f"the transform {cause}")

    def _error(self, row: int, cause: str) -> InputError:
        command, layout = self._commands[self.table.commands[row]], self.table.layout
        read = variables_in(command.delay) if command.delay else set()
        columns = layout.columns(self.table.keys[[row]], (n for n in layout.fields if n in read))
        state = ", ".join(f"{name}={column[0]}" for name, column in columns.items())
        where = f", in the states with {state}" if state else ""
        return command.place.error(f"transition '{command.name}'{where}: {cause}")


def _template(tree: Expr) -> tuple[Expr, list[Expr]]:
    """Replace each largest part that is free of s by a numbered variable. Return them too."""
    numbers: list[Expr] = []
    new: dict[Expr, Expr] = {}

    def replaced(part: Expr) -> Expr:
        if part not in new:
            new[part] = variable(str(len(numbers)), Kind.REAL)
            numbers.append(part)
        return new[part]

    for part in walk(tree):
        if part.kind == Kind.TRANSFORM:
            new[part] = node(part.op, part.kind, tuple(map(replaced, part.args)), part.value)
    return replaced(tree), numbers
