"""The choice among the methods for x exp(Q t): uniformization while that is quick, else a rival.

Each method makes an `Offer`, and quotes its cost and what it can promise. The choice is made again
for each new question, and whenever the work spent has doubled. A rival that does not know its cost
gets only a share of what the best other method would take, so a wrong guess costs little.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.engine.evolution.driver import Forecast, Method, Offer, Quote, SteppingMethod
from sojourn.engine.evolution.problem import (
    DIGITS,
    Observed,
    PassageProblem,
    VectorProblem,
    likely_time,
    negligible_in,
)
from sojourn.engine.evolution.rational.method import quote_solves
from sojourn.engine.job import Job


class Worth(NamedTuple):
    """What each thing is worth, in modelled seconds."""

    trial: float = 0.01
    """The steps that come first in any case: they may end early, and show what a step costs."""
    change: float = 0.15
    """Staying with uniformization."""
    proof: float = 0.5
    """Having bounds, and not estimates."""
    accuracy: float = 5.0
    """Keeping within the tolerance."""
    digits: float = 60.0
    """Having the digits of small values."""


_TRIAL_STEPS = 50
"""The fewest steps before a rival is tried."""
_SETTLING_STEPS = 100_000
"""The most steps for which a rival that works in one piece is kept waiting."""
_TRIAL_SHARE = 0.04
"""The share of a method's time that another gets, to show that it is the quicker."""
_LEAST_GAIN = 1.4
"""How many times quicker than uniformization a rival must expect to be."""
_OPEN_SHARE = 0.6
"""The share of the best other method's price that a rival of unknown cost gets."""
_RETRY = 2.5
"""Such a rival is tried again once it can have so many times the seconds that were too few."""
_LAST_RESORT = 5e-8
"""A method with more rounding than this waits until those of unknown cost have failed."""
_ALWAYS_ENOUGH = 1e-11
"""A method whose vector is within this may give the small values, whatever the tolerance."""
_FACTORED_STATES = 3000
"""A chain of up to so many states is factored at once, so its linear solves are cheap."""
_LIFETIMES = 50
"""After so many mean lifetimes, a passage has as a rule nothing left under way."""
_SPAN = 101
"""The ratio of the times that are chosen for together, which one Krylov space can serve."""


@dataclass(eq=False)
class _Rival:
    """A method that may take over from uniformization. It is begun when it is first tried."""

    offer: Offer
    method: Method | None = None
    refused: float = 0.0
    """The seconds with which it has failed."""

    @property
    def is_open_ended(self) -> bool:
        return self.offer.forecast is Forecast.UNKNOWN

    @property
    def horizon(self) -> float:
        return self.method.horizon if self.method else 0.0


class Chooser:
    """An `Evolution` that covers each time by the method that is expected to be cheapest."""

    def __init__(self, job: Job, problem: Any, offers: Sequence[Offer], worth: Worth) -> None:
        """The first offer is uniformization's. The others follow in falling order of trust."""
        self.job, self.problem, self.worth, self._first = job, problem, worth, offers[0]
        self.stepped = cast(SteppingMethod, offers[0].begin(job, problem, None))
        self._rivals = [_Rival(offer) for offer in offers[1:]]
        self._asked = np.zeros(0)

    def _methods(self) -> list[Method]:
        return [self.stepped, *(rival.method for rival in self._rivals if rival.method)]

    @property
    def furthest(self) -> Method:
        """The method that has covered the latest time."""
        return max(self._methods(), key=lambda method: method.horizon)

    @property
    def name(self) -> str:
        return self.furthest.name

    @property
    def horizon(self) -> float:
        return self.furthest.horizon

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        """Take the times from the last, in spans that may each suit another method."""
        while len(times):
            is_early = (times < times.max() / _SPAN) & (times.max() > self.stepped.horizon)
            self._asked = times
            self._cover_span(times[~is_early], floor)
            times = times[is_early]
            floor = floor or negligible_in(self.problem, self.job.tolerance) / DIGITS
        return True

    def _cover_span(self, times: np.ndarray, floor: float) -> None:
        stepped, rivals = self.stepped, list(self._rivals)
        while len(times):
            early, late = times[times <= stepped.horizon], times[times > stepped.horizon]
            winner = self._covering(late, floor, rivals) if len(late) else None
            if winner and winner.method:  # what has too few digits is left to the others
                rivals.remove(winner)
                late = late[winner.method.lacks_digits(late, floor)]
            may_solve = any(r.is_open_ended and (winner or not r.refused) for r in rivals)
            if len(rivals) < len(self._rivals) and not may_solve:
                late = self._worth_digits(late, rivals)
            times = np.append(early, late)
            if len(times) and not winner:
                if not may_solve:
                    stepped.refuse_if_hopeless(float(self._until_end(times).max()))
                trial = max(self.worth.trial, _TRIAL_STEPS * stepped.stepper.step_seconds())
                if stepped.cover(times, floor, max(trial, stepped.seconds)):
                    return

    def _worth_digits(self, times: np.ndarray, rivals: list[_Rival]) -> np.ndarray:
        """Return the times that uniformization or a rival can reach in what digits are worth."""

        def is_affordable(quote: Quote) -> bool:
            if quote.keeps_digits:
                return quote.seconds <= self.worth.digits
            return quote.seconds <= self.worth.digits / 3 and quote.rounding <= _LAST_RESORT / 10

        def is_too_dear(time: np.ndarray) -> bool:
            quotes = [self._quote(rival, time) for rival in rivals if not rival.is_open_ended]
            return not any(map(is_affordable, [self._first.quote(self.stepped, time), *quotes]))

        times = np.sort(times)
        return times[: bisect.bisect(times[:, None], False, key=is_too_dear)]

    def _covering(self, times: np.ndarray, floor: float, rivals: list[_Rival]) -> _Rival | None:
        """Return the rival that has covered these times, if one beats uniformization."""
        for rival in rivals:
            if rival.method and rival.method.cover(times, floor, 0.0):
                return rival
        while turn := self._next_turn(times, rivals):
            if self._covers(*turn, times, floor):
                return turn[0]
        return None

    def _next_turn(self, times: np.ndarray, rivals: list[_Rival]) -> tuple[_Rival, float] | None:
        """Compare the quotes. Return a rival with its seconds, or None if steps are to go on."""
        stepped, worth, times = self.stepped, self.worth, self._until_end(times)
        own, quotes = self._first.quote(stepped, times), {r: self._quote(r, times) for r in rivals}
        certain = [rival for rival in rivals if rival.offer.forecast is Forecast.CERTAIN]
        for rival in certain:  # where steps would miss the tolerance, it need not be the quicker
            is_closer = own.rounding > max(self.job.tolerance, quotes[rival].rounding)
            if is_closer and quotes[rival].seconds <= worth.proof / 2:
                return rival, math.inf
        if stepped.seconds < worth.trial or stepped.steps < _TRIAL_STEPS:
            return None

        prices = {r: self._price(r, quotes[r]) for r in rivals if not r.is_open_ended}
        allowed = _OPEN_SHARE * min([own.seconds, *prices.values()])
        for rival in rivals:
            least = max(self._least_allowance(rival, quotes[rival]), _RETRY * rival.refused)
            if rival.is_open_ended and allowed > least:
                return rival, allowed

        trial = _TRIAL_SHARE * (own.seconds + stepped.seconds)
        for rival in sorted(prices, key=prices.__getitem__) if own.seconds >= worth.change else ():
            seconds, spent = quotes[rival].seconds, rival.method.seconds if rival.method else 0.0
            is_on_trial = rival.method and spent < trial and seconds < math.inf
            if _LEAST_GAIN * seconds < own.seconds or is_on_trial:
                is_young = stepped.steps < _SETTLING_STEPS
                if rival in certain and is_young and stepped.seconds < _TRIAL_SHARE * seconds:
                    return None  # it cannot be stopped, and the steps may yet settle
                return rival, max(min(trial, seconds), spent / 2)
        return None

    def _until_end(self, times: np.ndarray) -> np.ndarray:
        """Cut the times at that by which a long passage has as a rule ended.

        Not once steps have passed it: they would seem to have nothing left to do, and keep on.
        """
        stepped = self.stepped
        if isinstance(self.problem, PassageProblem):
            end = _LIFETIMES * self.problem.lifetime(False)
            least = [self._least_allowance(r, self._quote(r, times)) for r in self._open_ended()]
            is_long = stepped.seconds_left(float(times.max())) > 3 * min(least, default=0.0)
            marched = max(m.horizon for m in self._methods() if isinstance(m, SteppingMethod))
            if is_long and stepped.steps + 1 < end * stepped.rate and marched < end:
                return np.minimum(times, end)
        return times

    def _open_ended(self) -> list[_Rival]:
        return [rival for rival in self._rivals if rival.is_open_ended]

    def _quote(self, rival: _Rival, times: np.ndarray) -> Quote:
        """Return a rival's quote, with what its work so far has shown."""
        if rival.offer.forecast is Forecast.CERTAIN:
            times = np.union1d(times, self._asked)
        quote = rival.offer.quote(self.stepped, times)
        if rival.is_open_ended or quote.seconds == math.inf:
            return quote
        must_wait = quote.rounding > _LAST_RESORT and not all(r.refused for r in self._open_ended())
        if rival.refused or must_wait:
            return quote._replace(seconds=math.inf)
        if isinstance(rival.method, SteppingMethod):
            return quote._replace(seconds=rival.method.seconds_left(float(times.max())))
        if isinstance(self.problem, VectorProblem) and not quote.keeps_digits:
            # Some state is always rare, so a quicker method would be followed by this one anyway.
            return quote._replace(seconds=max(quote.seconds, self.worth.digits))
        return quote

    def _price(self, rival: _Rival, quote: Quote) -> float:
        """Return a quote's seconds, or more where linear solves are likely to do much better."""
        is_loose = quote.rounding > 10 * self.job.tolerance
        is_small = self.problem.operator.states <= _FACTORED_STATES
        is_slow = rival.offer.forecast is Forecast.LIKELY and quote.seconds > 0.3 * self.worth.proof
        if is_loose or (is_small and is_slow):
            return max(quote.seconds, self.worth.accuracy)
        return quote.seconds

    def _least_allowance(self, rival: _Rival, quote: Quote) -> float:
        """Return the fewest seconds for which a rival of unknown cost is tried."""
        worth = self.worth.change if rival.offer.is_proven else self.worth.proof
        # Once it has answered, it is loaded, and the result has lost its proof already.
        return max(_OPEN_SHARE * worth / (15 if rival.horizon else 1), quote.seconds)

    def _covers(self, rival: _Rival, seconds: float, times: np.ndarray, floor: float) -> bool:
        """Give a rival its turn, and note if it fails."""
        if rival.method is None or rival.is_open_ended:
            self.save()
        if rival.offer.forecast is Forecast.CERTAIN:  # earlier times then come for nothing
            times = np.union1d(times, self._asked)
        try:
            rival.method = rival.method or rival.offer.begin(self.job, self.problem, self.stepped)
            is_covered = rival.method.cover(times, floor, seconds)
            if is_covered or not rival.is_open_ended:
                return is_covered
        except ConvergenceError, LimitError:
            # Steps are no way out then, unless a whole vector settles soon.
            is_last = rival.is_open_ended and not isinstance(self.problem, VectorProblem)
            if is_last and self.stepped.is_hopeless(float(times.max())):
                raise
        rival.refused = seconds
        return False

    def next_time(self, time: float, share: float) -> float:
        stepped = self.stepped
        solvers = [rival.method for rival in self._open_ended() if rival.method and rival.horizon]
        if solvers and time > stepped.horizon:
            later = solvers[0].next_time(time, share)
        else:
            may_solve = stepped.seconds > quote_solves(stepped, np.zeros(0)).seconds
            later = likely_time(self.problem, share, may_solve)
            later = max(later, 2 * time) if later < math.inf else 2 * time
        if later > stepped.horizon and self._covering(np.array([later]), share, self._rivals):
            return later
        return stepped.next_time(time, share)

    def _sources(self, times: np.ndarray) -> list[tuple[Method, np.ndarray]]:
        """Say which method gives which times: the most trusted one that has them with digits."""
        methods = [method for method in self._methods() if method.horizon or method is self.stepped]
        sources = np.full(len(times), methods.index(self.furthest))
        for rank, method in reversed(list(enumerate(methods))):
            sources[has := times <= method.horizon] = rank
            if 0 < rank < len(methods) - 1 and has.any():
                enough = max(10 * self.job.tolerance, _ALWAYS_ENOUGH)
                is_known = methods[rank + 1].observe(times).vector_errors <= enough
                lacks = method.lacks_digits(np.minimum(times, method.horizon), 0.0)
                sources[has & is_known & lacks] = rank + 1
        return [(methods[rank], sources == rank) for rank in np.unique(sources)]

    def observe(self, times: np.ndarray) -> Observed:
        shape = len(self.problem.offsets), len(times)
        found = Observed(np.zeros(shape), np.zeros(shape), np.zeros(len(times)))
        for method, at in self._sources(times):
            for whole, part in zip(found, method.observe(times[at]), strict=True):
                whole[..., at] = part
        return found

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        lacks = np.zeros(len(times), np.bool_)
        for method, at in self._sources(times):
            lacks[at] = method.lacks_digits(times[at], floor)
        return lacks

    def estimates(self, times: np.ndarray) -> bool:
        return any(method.estimates(times[at]) for method, at in self._sources(times))

    def save(self) -> None:
        for method in self._methods():
            method.save()

    def details(self) -> dict[str, Any]:
        parts = [method.details() for method in self._methods()]
        merged = {key: value for part in parts for key, value in part.items()}
        return merged | {"steps": sum(part.get("steps", 0) for part in parts)}
