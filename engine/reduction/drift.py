"""The states of a huge or infinite chain from which its target is all but out of reach.

Take V(x) = exp(-w . x) over some counters x. If Q V <= 0 wherever a counter is at least K, then
V is a supermartingale there, and a path from x gets all counters below K with a chance of at most
V(x) / V(K, .., K) (Ville's inequality). If the target lies below K too, that bounds the chance of
ever arriving. So a growing colony or an overloaded queue can be cut where w . x is large.

To prove Q V <= 0, the states are divided into boxes in which few guards change. In each, Q V / V is
a polynomial in how far the counters are above the box's corner. None of its coefficients may be
positive, and each is a convex function of w.

A counter with a limit turns back there. So the upper half of its range is left out of the proof:
V is so small there that Q V adds only a little to the chance in each unit of time.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.engine.reduction.intervals import Interval, Ranges, declared_ranges, ranges_within
from sojourn.statespace.expressions import COMPARISONS, Expr, apply, combine, variable, walk
from sojourn.statespace.invariants import least_values, linear_form
from sojourn.statespace.model import Activity, Choice, Command, Model

_CORNERS = (1, 32)
"""The least values of K to try. A larger one lets fast-growing rates outweigh constant ones."""
_LONG_RANGE = 300
"""A variable with a shorter range is no counter."""
_WORTH_CUTTING = 100_000
"""Counters with fewer combinations of values are left whole, which gives a mean."""
_MOST_VARIABLES = 32
_MOST_WORK = 4000
"""Boxes times transitions."""
_FEW_VALUES = 8
"""A variable with no more values gets a box for each."""
_LEAST_DEPTH, _MOST_DEPTH = 48, 460
"""The cut leaves a chance from e^-48 = 1e-21 down to 1e-200, as far as `_CHEAP_STATES` reach."""
_CHEAP_STATES = 300
_MOST_STATES = 2_500_000
"""A cut with more states below it is of no use."""
_STEEPEST = 5.0
_INSIDE = 0.9
"""The best weights lie on the edge of those that work, so this share of them is taken."""

Polynomial = dict[tuple[str, ...], Interval]
"""By the variables of each term, bounds on its coefficient."""


class Hopeless(NamedTuple):
    """The states with w . x >= `level`, and a bound on the chance of arriving from them."""

    weights: dict[str, float]
    level: float
    chance: float
    leak: float
    """What each unit of time adds to the `chance`; 0 if no counter has a limit."""

    def chance_by(self, times: np.ndarray) -> np.ndarray:
        return np.minimum((self.chance + self.leak * times) * (times > 0), 1.0)

    def condition(self) -> Expr:
        terms = (apply("mul", weight, variable(name)) for name, weight in self.weights.items())
        return apply("ge", combine("add", terms, 0.0), self.level)


class _Move(NamedTuple):
    """One way for a model to fire: its rate, 0 where it is disabled, and its updates."""

    rate: Expr
    updates: tuple[tuple[str, Expr], ...]


def hopeless_states(model: Model, target: Expr, horizon: float = math.inf) -> Hopeless | None:
    """Return where a CTMC may be cut for paths from its initial state, if that is proven.

    Counters with a limit are cut only for a finite `horizon`.
    """
    if all(v.declared and v.high - v.low < _LONG_RANGE for v in model.variables):
        return None
    is_race = not any(c.immediate or c.priority != 1 for c in model.commands)
    if model.starts or not is_race or len(model.variables) > _MOST_VARIABLES:
        return None
    ranges = declared_ranges(model.variables)
    for v, least in zip(model.variables, least_values(model), strict=True):
        if not v.declared and least >= 0:
            ranges[v.name] = least, math.inf
    halves = {
        name: (low + high) // 2 if high < math.inf else high
        for name, (low, high) in ranges.items()
        if low >= 0 and high - low >= (_LONG_RANGE if horizon < math.inf else math.inf)
    }
    moves = list(itertools.islice(_moves(Choice(model.activities)), _MOST_WORK + 1))
    thresholds = _thresholds(target, *(move.rate for move in moves))
    for least_corner in _CORNERS:
        corners = {}
        for name, half in halves.items():
            low, high = ranges[name]
            corner = max(least_corner, low + 1, *(x for x in thresholds[name] if x < half))
            if ranges_within(target, ranges | {name: (corner, high)})[target] == (0, 0):
                corners[name] = corner
        states = math.prod(2 * halves[name] for name in corners)
        if states < _WORTH_CUTTING or (steps := _steps(moves, list(corners))) is None:
            return None
        lower = ranges | {name: (ranges[name][0], halves[name]) for name in corners}
        boxes = _far_boxes(lower, thresholds, corners, _MOST_WORK // len(moves))
        weights = _weights(_coefficients(moves, boxes, corners), steps) if boxes else None
        if weights is not None:
            rates = np.array([ranges_within(move.rate, ranges)[move.rate][1] for move in moves])
            rise = float(rates @ np.exp(np.minimum(-steps @ weights, 700)))
            named = dict(zip(corners, weights.tolist(), strict=True))
            return _cut(model, named, corners, halves, rise, horizon)
    return None


def _cut(
    model: Model,
    weights: Mapping[str, float],
    corners: Mapping[str, float],
    halves: Mapping[str, float],
    rise: float,
    horizon: float,
) -> Hopeless | None:
    """Choose the level of the cut, if one is of use. `rise` bounds Q V / V in any state."""
    counted = {name: weight for name, weight in weights.items() if weight}
    count = len(counted)
    volume = 1 / math.factorial(count) / math.prod(counted.values())
    at_corner = sum(weights[name] * corners[name] for name in counted)
    at_start = sum(counted.get(v.name, 0) * v.initial for v in model.variables)
    limited = [name for name in weights if halves[name] < math.inf]
    at_half = min((weights[name] * halves[name] for name in limited), default=math.inf)
    depth = min((_CHEAP_STATES / volume) ** (1 / count), _MOST_DEPTH, at_half / 2)
    # A start that is far out itself has a small chance, which should keep its digits.
    depth = max(depth, _LEAST_DEPTH) + at_start
    chance, leak = max(1.01 * math.exp(-depth), 1e-280), 0.0
    if limited:
        leak = 1.01 * rise * math.exp(np.clip(at_corner - at_half, -700, 0))
        if not leak * horizon <= chance:
            return None
    if volume * (depth + at_corner) ** count > _MOST_STATES:
        return None
    return Hopeless(counted, depth + at_corner, chance, leak)


def _moves(activity: Activity) -> Iterator[_Move]:
    if isinstance(activity, Command):
        yield _Move(apply("if", activity.guard, activity.rate, 0.0), activity.updates)
    elif isinstance(activity, Choice):
        yield from itertools.chain.from_iterable(map(_moves, activity.parts))
    else:
        for parts in itertools.product(*map(_moves, activity.parts)):
            rate = combine("mul", (part.rate for part in parts), 1.0)
            yield _Move(rate, tuple(update for part in parts for update in part.updates))


def _steps(moves: Sequence[_Move], counters: list[str]) -> np.ndarray | None:
    """Return what each move adds to each counter; None if one is set otherwise, or none falls."""
    steps = np.zeros((len(moves), len(counters)))
    for row, move in enumerate(moves):
        for name, value in move.updates:
            if name in counters:
                names = sorted({name, *(e.value for e in walk(value) if e.op == "variable")})
                form = linear_form(apply("sub", value, variable(name)), names)
                if form is None or any(form[:-1]):
                    return None
                steps[row, counters.index(name)] = form[-1]
    return steps if (steps < 0).any() else None


def _thresholds(*roots: Expr) -> defaultdict[str, set[float]]:
    """Return by variable, for all that are read, the values at which a comparison may change."""
    found = defaultdict[str, set[float]](set)
    for expr in walk(*roots):
        if expr.op == "variable":
            found[expr.value] |= set()
        elif expr.op in (*COMPARISONS, "min", "max"):
            limits = [a.value for a in expr.args if a.is_constant and math.isfinite(a.value)]
            for leaf in (leaf for leaf in walk(expr) if leaf.op == "variable"):
                found[leaf.value] |= {math.floor(x) + side for x in limits for side in (0, 1)}
    return found


def _far_boxes(
    ranges: Ranges, thresholds: Mapping[str, set[float]], corners: Mapping[str, float], most: int
) -> list[Ranges]:
    """Cover the states with a counter at or above its corner; by no box, if `most` are too few."""
    sides = {}
    for name, (low, high) in ranges.items():
        starts = thresholds.get(name, set()) | {corners.get(name, low)}
        if name in thresholds and high - low < _FEW_VALUES:
            starts = set(range(int(low), int(high) + 1))
        rising = [low, *sorted(start for start in starts if low < start <= high)]
        sides[name] = list(zip(rising, [start - 1 for start in rising[1:]] + [high], strict=True))
    if math.prod(map(len, sides.values())) > most:
        return []
    boxes = (dict(zip(sides, box, strict=True)) for box in itertools.product(*sides.values()))
    return [box for box in boxes if any(box[name][0] >= corners[name] for name in corners)]


def _coefficients(
    moves: Sequence[_Move], boxes: Sequence[Ranges], counters: Mapping[str, float]
) -> np.ndarray:
    """Return the two bounds on each move's coefficient, for every term of every box."""
    rows = defaultdict[object, np.ndarray](lambda: np.zeros((len(moves), 2)))
    for number, box in enumerate(boxes):
        for at, move in enumerate(moves):
            for term, bounds in _polynomial(move.rate, box, counters).items():
                rows[number, term][at] = bounds
    return np.unique(list(rows.values()), axis=0)


def _polynomial(root: Expr, box: Ranges, counters: Mapping[str, float]) -> Polynomial:
    """Expand an expression in how far the counters lie above the lower corner of a box."""
    ranges, found = ranges_within(root, box), dict[Expr, Polynomial]()
    for expr in walk(root):
        (low, high), args = ranges[expr], [found[arg] for arg in expr.args]
        found[expr] = {(): (low, high)}
        if low == high:
            continue
        if expr.op == "variable" and expr.value in counters:
            found[expr] = {(): (low, low), (expr.value,): (1, 1)}
        elif expr.op == "convert":
            found[expr] = args[0]
        elif expr.op == "if":
            never, always = (end == ranges[expr.args[0]][1 - end] for end in (0, 1))
            found[expr] = args[2] if never else args[1] if always else _hull(*args[1:])
        elif expr.op in ("add", "sub"):
            last = args[1] if expr.op == "add" else _product(args[1], {(): (-1, -1)})
            found[expr] = _sum([*args[0].items(), *last.items()])
        elif expr.op == "mul":
            found[expr] = _product(*args)
        elif expr.op == "div" and (divisor := ranges[expr.args[1]])[0] > 0:
            found[expr] = _product(args[0], {(): (1 / divisor[1], 1 / divisor[0])})
    return found[root]


def _sum(terms: Sequence[tuple[tuple[str, ...], Interval]]) -> Polynomial:
    total = defaultdict[tuple[str, ...], Interval](lambda: (0, 0))
    for term, (low, high) in terms:
        total[term] = total[term][0] + low, total[term][1] + high
    return dict(total)


def _product(one: Polynomial, other: Polynomial) -> Polynomial:
    terms = []
    for (first, left), (second, right) in itertools.product(one.items(), other.items()):
        corners = [a * b if a and b else 0 for a in left for b in right]
        terms.append((tuple(sorted(first + second)), (min(corners), max(corners))))
    return _sum(terms)


def _hull(one: Polynomial, other: Polynomial) -> Polynomial:
    ends = {term: (*one.get(term, (0, 0)), *other.get(term, (0, 0))) for term in one | other}
    return {term: (min(values), max(values)) for term, values in ends.items()}


def _weights(coefficients: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
    """Return large weights w >= 0 that leave no coefficient of Q V / V positive, if any do."""
    rises = (steps < 0).any(axis=1)
    if not len(coefficients) or not np.isfinite(coefficients[:, rises]).all():
        return None
    # A move that can only lower V counts with its least rate.
    coefficients[:, ~rises, 1] = coefficients[:, ~rises, 0]
    if not np.isfinite(coefficients).all():
        return None
    from scipy.optimize import minimize

    sizes = np.abs(coefficients).max(axis=(1, 2), keepdims=True)
    coefficients = coefficients / np.where(sizes, sizes, 1)

    def terms(weights: np.ndarray) -> np.ndarray:
        return (coefficients * np.expm1(np.minimum(-steps @ weights, 200))[:, None]).max(axis=2)

    best = minimize(
        lambda weights: -weights.sum(),
        np.ones(steps.shape[1]),
        method="SLSQP",
        bounds=[(0, _STEEPEST)] * steps.shape[1],
        constraints={"type": "ineq", "fun": lambda weights: -terms(weights).sum(axis=1)},
    )
    # Few digits keep the weights of like counters equal.
    weights = np.array([float(f"{_INSIDE * w:.4g}") if w > 1e-6 else 0.0 for w in best.x])
    found = terms(weights)
    is_proven = (found.sum(axis=1) + 1e-9 * np.abs(found).sum(axis=1) <= 0).all()
    return weights if is_proven and weights.any() else None
