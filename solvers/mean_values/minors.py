"""An exact recursion on the population that no demands make singular.

G(m, N) is the coefficient of x^N in exp(Z.x) / prod_k (1 - D_k.x)^m_k: a residue with poles on R
hyperplanes x_r = 0, of weight N_r, and on M hyperplanes 1 - D_k.x = 0, of weight m_k. A set B of R
hyperplanes whose normals have determinant det(B) != 0 stands for

    w(B) = det(B) G(m + 1_K, N - 1_J),

where K holds the queues in B, and J the classes not in B; det(B) is a minor of the demands. Let 0
be the hyperplane of the class that gains a job, w' the values afterwards, and S(w, B) the
alternating sum of w(0, B - b) over the b in B. Partial fractions give, for B without 0,

    w'(B) = det(B) (w(B) - S(w, B)) / gap(B)    if hyperplane 0 misses the point where B meets,
    w'(B) = S(w', B)                            if it does not: gap(B) = 0.

Integration by parts along the line where the hyperplanes F meet gives

    (N_0 + 1) w'(0, F) + sum_j weight_j w'(j, F) = det(Z, F) w(0, F) / det(0, F).

Only the second case couples unknowns, and it adds a weighted Laplacian to (N_0 + 1) times the
identity, so the system always has one solution.
"""

import itertools
import math
from typing import Any

from flint import fmpz, fmpz_mat

from sojourn.core.progress import Progress
from sojourn.solvers.mean_values.integers import Constants, IntegerModel

Planes = tuple[int, ...]
"""Hyperplanes in rising order. Queue k is k; class r is -1 - r, so the newest comes first."""
Terms = list[tuple[int, Planes]]


def minor_recursion(model: IntegerModel, progress: Progress) -> Constants:
    """Return the normalising constants that give the mean values, in exact integers."""
    classes, queues = range(len(model.population)), range(len(model.copies))
    values, last_fewer = _recurse(model, progress)
    all_classes = tuple(range(-len(classes), 0))
    whole = values[all_classes]
    # Taking class r out leaves r columns after its own, and a queue's normal is -D_k.
    queued = [
        [
            (-1) ** (r + 1) * values.get((*(c for c in all_classes if c != -1 - r), k), fmpz(0))
            for r in classes
        ]
        for k in queues
    ]
    fewer = []
    for r in classes[:-1]:
        if model.delay[r]:  # Little's law, for the jobs in no queue
            waiting = sum(model.copies[k] * queued[k][r] for k in queues)
            fewer.append((model.population[r] * whole - waiting) / model.delay[r])
        else:
            order = [*classes[:r], *classes[r + 1 :], r]
            fewer.append(_recurse(model.reordered(order), progress)[1])
    return Constants(whole, [*fewer, last_fewer], queued)


def _recurse(model: IntegerModel, progress: Progress) -> tuple[dict[Planes, Any], Any]:
    """Return w, and G(m, N - 1_R), both multiplied by the factorials of the populations."""
    values: dict[Planes, Any] = {(): fmpz(1)}
    done, total, fewer = 0, sum(model.population), fmpz(0)
    for r, jobs in enumerate(model.population):
        step = _ClassEquations(model, r)
        values = {(-1 - r, *planes): value for planes, value in values.items()}
        values |= dict.fromkeys(step.apart, fmpz(0))
        for n in range(1, jobs + 1):
            fewer = n * values[tuple(range(-1 - r, 0))]
            values = step.add_job(values, n)
            progress.advance(done := done + 1, total)
        values |= {planes: _sum(terms, values) for planes, terms in step.meeting.items()}
    return values, fewer


class _ClassEquations:
    """The equations for one more job of class r, when the later classes are empty."""

    def __init__(self, model: IntegerModel, r: int) -> None:
        new, columns = -1 - r, range(r, -1, -1)
        normals = {-1 - s: [int(c == s) for c in columns] for s in columns}
        normals |= {k: [-row[c] for c in columns] for k, row in enumerate(model.demands)}
        weights = {-1 - s: model.population[s] for s in range(r)} | dict(enumerate(model.copies))
        minors = {
            planes: minor
            for planes in itertools.combinations(normals, r + 1)
            if (minor := fmpz_mat([normals[p] for p in planes]).det())
        }
        self.apart: dict[Planes, tuple[Any, Any, Terms]] = {}
        self.meeting: dict[Planes, Terms] = {}
        for planes in (planes for planes in minors if planes[0] != new):
            swaps = [((-1) ** i, (new, *planes[:i], *planes[i + 1 :])) for i in range(r + 1)]
            gap = -sum(
                sign * minors.get(swap, 0)
                for (sign, swap), plane in zip(swaps, planes, strict=True)
                if plane >= 0
            )
            swaps = [(sign, swap) for sign, swap in swaps if swap in minors]
            if gap:
                self.apart[planes] = (minors[planes], gap, swaps)
            else:
                self.meeting[planes] = swaps
        self.lines: dict[Planes, tuple[Any, Any, Terms]] = {}
        ties: dict[Planes, Terms] = {}
        for planes in (planes for planes in minors if planes[0] == new):
            line, terms = planes[1:], []
            for plane in weights.keys() - line:
                crossed = tuple(sorted((plane, *line)))
                weight = weights[plane] * (-1) ** crossed.index(plane)
                if crossed in self.apart:
                    terms.append((weight, crossed))
                for sign, swap in self.meeting.get(crossed, ()):
                    ties.setdefault(planes, []).append((weight * sign, swap))
            drift = fmpz_mat([[model.delay[c] for c in columns], *(normals[p] for p in line)]).det()
            self.lines[planes] = (drift, minors[planes], terms)
        self.coupled = _connected(ties)

    def add_job(self, old: dict[Planes, Any], jobs: int) -> dict[Planes, Any]:
        """Every division is exact, and raises if it is not."""
        new = {
            planes: (old[planes] - _sum(swaps, old)) / gap * minor
            for planes, (minor, gap, swaps) in self.apart.items()
        }
        on_lines = {
            planes: old[planes] / minor * drift - _sum(terms, new)
            for planes, (drift, minor, terms) in self.lines.items()
        }
        for members, laplacian in self.coupled:
            matrix: Any = fmpz_mat(laplacian)
            for i in range(len(members)):
                matrix[i, i] += jobs
            inverse, denominator = matrix.inv().numer_denom()
            sides = fmpz_mat(len(members), 1, [jobs * on_lines[planes] for planes in members])
            on_lines.update(zip(members, (inverse * sides / denominator).entries(), strict=True))
        return on_lines | {planes: jobs * value for planes, value in new.items()}


def _sum(terms: Terms, values: dict[Planes, Any]) -> Any:
    return sum((coefficient * values[planes] for coefficient, planes in terms), fmpz(0))


def _connected(ties: dict[Planes, Terms]) -> list[tuple[list[Planes], Any]]:
    """Split the coupled unknowns into groups that share a point, each with its Laplacian."""
    groups, seen = [], set()
    for first in ties:
        if first in seen:
            continue
        members = [first]
        seen.add(first)
        for planes in members:
            fresh = {other for _, other in ties[planes]} - seen
            members.extend(fresh)
            seen |= fresh
        places = {planes: place for place, planes in enumerate(members)}
        laplacian = fmpz_mat(len(members), len(members))
        for planes in members:
            for coefficient, other in ties[planes]:
                laplacian[places[planes], places[other]] += coefficient
        groups.append((members, laplacian))
    return groups


def estimated_seconds(model: IntegerModel) -> float:
    """Estimate the time of `minor_recursion` from its operations on long integers."""
    queues, seconds = len(model.copies), 0.0
    for classes, jobs in enumerate(model.population, 1):
        size = math.comb(queues + classes, classes)
        operations = size * (2 * min(queues, classes) + 5)
        seconds += jobs * operations * (1.5e-7 + 2e-9 * model.words(classes)) + 3e-5 * size
    return seconds * (1 + model.delay[:-1].count(0))
