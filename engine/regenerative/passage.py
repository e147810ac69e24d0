"""A passage time in a process with clocks: moments by linear solves, and curves by inversion."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.atom import Atom
from sojourn.distributions.budget import Source
from sojourn.distributions.distribution import Distribution, FurtherError
from sojourn.distributions.euler import NO_POINTS
from sojourn.distributions.inversion import Inversion, KnownParts
from sojourn.distributions.roots import bracket
from sojourn.distributions.steps import Steps
from sojourn.distributions.tails import Tail, TailTransforms
from sojourn.engine.job import Job
from sojourn.engine.linear.absorption import INFINITE
from sojourn.engine.linear.solution import Bounded, dot
from sojourn.engine.quantities import Passage, Wanted
from sojourn.engine.regenerative.beginnings import Beginnings, Origin
from sojourn.engine.regenerative.oscillations import Ripples
from sojourn.engine.regenerative.paths import Paths
from sojourn.engine.regenerative.process import ENDED, NeedsPhases, Process
from sojourn.engine.regenerative.ticks import Discount
from sojourn.statespace.chain import Chain

_RARE_LOSS = 1e-3
"""Below this chance of never arriving, the far tail is inverted for its own digits."""
_FAR_TAIL = 1e-30
"""High moments are found again without this much of each law, to show what its far end adds."""
_TAIL_GOAL = 1e-8
"""The relative error that a series for one value of a heavy tail aims at."""
_SPARED = 1.25
"""Such a series ends rounds at a power of this, and at least this multiple of its time."""
_STEEP = 2.0**22
"""The s, over the fastest rate, at which s L(s) shows the density at 0."""


def clocked_passage(job: Job, chain: Chain, passage: Passage, wanted: Wanted) -> Distribution:
    """Find a passage time in the chain of a model with clocks. Collective."""
    origin = Origin(job, chain, passage.source, passage.weights)
    process, beginnings, comm = origin.process, origin.beginnings, origin.process.comm
    target = origin.held(chain.where(passage.target, "`target`"))
    closed = target | origin.held(chain.where(passage.avoid, "`avoid`"))
    ends = closed | ~process.stand_in.reaching(target, ~closed)
    weights = beginnings.weights
    # A path that begins where it would end has to make a transition first, if it can.
    leaves = closed & (process.stand_in.backward(loops=True) > 0) & (not passage.start_counts)
    is_over = ends & ~leaves
    job.record.return_time = comm.any((target & leaves)[weights > 0].any()) or None
    arrived, lost, going = (
        dot(comm, mask, weights) for mask in (is_over & target, is_over & ~target, ~is_over)
    )
    if not going:
        raise NeedsPhases("no path gets under way")
    rest = lost + going
    process, keep = _under_way(replace(process, ends=ends), (weights > 0) & ~is_over)
    beginnings = beginnings.times(~is_over / rest).part(keep)
    job.record.states_solved = process.moves.states
    with job.progress.stage("solve"):
        paths = Paths(job, process, beginnings)
        later = _Passage(job, paths, target[keep], lost / rest).distribution(wanted)
    _add_start_error(later, beginnings, rest)
    if chain.model.neglected_mass:
        _add_cut_error(later, chain, beginnings)
    error = float(beginnings.error.of(np.array(arrived))) if beginnings.error else 0.0
    return Atom(arrived / (arrived + rest), rest / (arrived + rest), error).added_to(later)


def _under_way(process: Process, origins: np.ndarray) -> tuple[Process, np.ndarray]:
    """Return the part of a process that paths from the `origins` pass or end in, and its mask."""
    passed = process.stand_in.reached(origins, ~process.ends)
    keep = passed | (process.stand_in.forward(1.0 * passed) > 0)
    return replace(process, clocks=np.where(passed, process.clocks, ENDED)).part(keep), keep


def _add_start_error(found: Distribution, beginnings: Beginnings, share: float) -> None:
    """Allow for the long run's errors, in the paths that are this `share` of all."""
    if (error := beginnings.error) is None:
        return
    part = FurtherError(Source.START, lambda _, p: error.of(p * share) / share, True)
    found.further_errors.append(part)
    found.moment_errors = [each + error.total / share for each in found.moment_errors]


def _add_cut_error(found: Distribution, chain: Chain, beginnings: Beginnings) -> None:
    """Allow for a network's cut, which a path between sets of states risks in every round."""
    model = chain.model
    mass, pace = model.neglected_mass, 0.0
    if model.settings.weights != "probe":
        pace = max(1 / clock.law.mean for clock in model.clocks)
        mass /= min(beginnings.frequency, beginnings.frequency / pace, 1.0)

    def error(times: np.ndarray, _: object) -> np.ndarray:
        return np.minimum(mass * (1 + pace * times), 1.0)

    found.further_errors.append(FurtherError(Source.CUT, error, True))
    # The paths that meet the cut may take as many rounds as the longest queue has jobs.
    longest = max(high for _, high in chain.layout.ranges.values())
    for order, moment in enumerate(found.moments):
        if moment < math.inf:
            found.moment_errors[order] += mass * (longest**order + pace * found.moments[0])


class _Passage:
    """The time until `paths` enter a target, given that it is not 0."""

    def __init__(self, job: Job, paths: Paths, target: np.ndarray, lost_at_start: float) -> None:
        self.job, self.paths, self.target = job, paths, target
        self.failure = failure = paths.process.ends & ~target
        self.arrives, self.is_lost = Bounded(1.0, 0.0), Bounded(0.0, 0.0)
        self._lost_on_way = Bounded(0.0, 0.0)
        if lost_at_start or paths.comm.any(failure.any()):
            found, errors = paths.course()

            def chance(states: np.ndarray, more: float = 0.0) -> Bounded:
                value = dot(paths.comm, states, found.entered) + more
                return Bounded(value, dot(paths.comm, states, errors.entered) / (value or 1.0))

            self.arrives, self._lost_on_way = chance(target), chance(failure)
            self.is_lost = chance(failure, lost_at_start)
        self._sums = cache(self._summed)
        self._far_tails: dict[float, Tail] = {}
        """By the age at which they end rounds. Each serves all times a little below that."""

    def distribution(self, wanted: Wanted) -> Distribution:
        """Return the passage time, whose curves are found when they are asked for."""
        moments = self._moments(wanted.moments or 1)
        only_moments = wanted.moments and wanted.times is None and not wanted.quantiles
        if points := self.paths.affordable_points():
            result = self._inverted(points, wanted)
            result.has_curve = wanted.has_curve
        elif only_moments or not wanted.has_curve:
            result = Distribution("euler", _no_curves, 0.0, True, has_curve=False)
        else:
            raise NeedsPhases("the chain is too large for a curve with the true law")

        def given(moments: list[Bounded]) -> list[float]:
            known = result.moment_errors
            result.moments = [float(moment) for moment in moments]
            result.moment_errors = known + [moment.error for moment in moments[len(known) :]]
            return result.moments

        given(moments)
        if self.paths.comm.size == 1:
            result.find_moments = lambda count: given(self._moments(count))
        result.arrival_probability = min(self.arrives.value, 1.0)
        result.arrival_probability_error = self.arrives.error
        result.loss_probability = self.is_lost.value
        result.loss_probability_error = self.is_lost.value * self.is_lost.error
        return result

    def _moments(self, count: int) -> list[Bounded]:
        paths = self.paths
        if self.is_lost.value:
            return [INFINITE] * count
        with np.errstate(over="ignore", invalid="ignore"):
            moments = paths.moments(count)
        if not all(0 < moment.value < math.inf for moment in moments):
            raise LimitError(f"moment {count} lies beyond the range of doubles")
        panels = [ticks.panels for ticks in paths.rounds.ticks.values() if ticks.panels.neglected]
        if not panels or count <= 2:
            return moments
        until = max(each.nodes[each.survival > _FAR_TAIL].max() for each in panels)
        pairs = zip(moments, paths.moments(count, until), strict=True)
        return [
            whole._replace(error=whole.error + abs(1 - shorter.value / whole.value))
            for whole, shorter in pairs
        ]

    def _inverted(self, most_points: int, wanted: Wanted) -> Distribution:
        paths, laws, mass = self.paths, self.paths.laws, min(self.arrives.value, 1.0)
        pace = max([paths.process.exit_rates.max(), *(1 / law.mean for law in laws)])
        jumps = [(time, entered @ self.target) for time, _, entered in paths.instants()]
        times, masses = np.reshape([jump for jump in jumps if jump[1]], (-1, 2)).T
        least = 0.0 if self._may_be_instant() else min((law.least for law in laws), default=0.0)
        density = 0.0 if least else self._initial_density(_STEEP * pace)
        known = KnownParts(mass, 0.0, least, times, masses, density, self.is_lost.value)
        _, scale = bracket(lambda time: self._real(1 / time) >= mass / 3, 1 / pace, 1e300)
        late = self._complement if self.is_lost.value < _RARE_LOSS else None
        is_heavy = paths.rounds.neglected and not (self.is_lost.value or len(times))
        far = partial(self._far_survival, most_points) if is_heavy else None
        series = "euler" if self.job.method == "auto" else self.job.method
        result = Inversion(
            self._transform,
            scale,
            known,
            series,
            self.job.tolerance,
            most_points,
            Ripples(laws, self._transform, most_points),
            TailTransforms(self._transform, late, far),
            0 if wanted.times is None else most_points,
        ).distribution
        # The errors of the kernel are alike at all s-points, so the inversion does not see them.
        relative, neglected = 2 * len(self.target) * paths.rounds.error, paths.rounds.neglected

        def of_kernel(times: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
            return relative * probabilities + neglected * (1 + pace * times)

        result.further_errors.append(FurtherError(Source.METHOD, of_kernel, True))
        return result

    def _far_survival(self, most_points: int, time: float) -> tuple[float, float, float]:
        """Return the density, P(T > time) and its error, where a heavy tail leaves few digits.

        Rounds that outlast the time may as well end there. Without them the transform converges
        to the left of 0, so the curve can be tilted until its bulk no longer swamps its tail.
        """
        until, times = _SPARED ** math.ceil(math.log(time, _SPARED) + 1), np.array([time])
        if until not in self._far_tails:
            sample, no_atoms = partial(self._complement, until=until), Steps(times[:0], times[:0])
            ripples = Ripples(self.paths.laws, self._transform, most_points)
            self._far_tails[until] = Tail(sample, True, no_atoms, most_points, ripples)
            self._far_tails[until].refine(until / _SPARED, 0.0, _TAIL_GOAL)
        found = self._far_tails[until].estimate(times)
        return found.pdf.item(), found.cdf.item(), found.error.item()

    def _may_be_instant(self) -> bool:
        """Whether a path can arrive before any clock that was drawn on its way runs out."""
        paths, kernel = self.paths, self.paths.visits.kernel
        aged = kernel.moved_from(paths.beginnings.aged_weights > 0)
        fired = paths.process.firings.forward(1.0 * aged, loops=True) > 0
        return bool(kernel.moved_from(aged | fired | (paths.beginnings.fresh > 0)) @ self.target)

    def _initial_density(self, s: float) -> float:
        """Return the limit of s L(s), from its values at a large s and at twice that."""
        first, second = s * self._real(s), 2 * s * self._real(2 * s)
        if abs(second - first) > 1e-3 * first:
            return math.inf if second > first else 0.0
        return 2 * second - first

    def _real(self, s: float) -> float:
        return float(self._transform(np.array([s + 0j]), NO_POINTS)[0][0].real)

    def _summed(self, discount: Discount) -> np.ndarray:
        """Return the transforms of arriving, being under way and failing; then their errors."""
        if (found := self.paths.transform(discount)) is None:
            return np.array([[0.0] * 3, [math.inf] * 3])
        return np.array([(x @ self.target, time.sum(), x @ self.failure) for x, time in found])

    def _sampled(
        self, points: np.ndarray, until: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        sums = np.array([self._sums(Discount(s, until)) for s in points.tolist()], complex)
        return sums[:, 0].T, sums[:, 1].T.real

    def _transform(self, points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return L(s) and its errors."""
        sums, errors = self._sampled(points)
        return sums[0], errors[0]

    def _complement(
        self, points: np.ndarray, _: np.ndarray, until: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return L(0) - L(s), from the time under way less what is yet to fail, and its errors."""
        (_, under_way, failed), errors = self._sampled(points, until)
        lost = self._lost_on_way
        values = points * under_way - (lost.value - failed)
        return values, np.abs(points) * errors[1] + errors[2] + lost.value * lost.error


def _no_curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if len(times):
        raise LimitError("this result holds only moments; ask for `times` or `quantiles` too")
    return times, times, times
