"""What an inversion tells of its accuracy: the error estimate, and the warnings."""

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions.bands import Bands
from sojourn.distributions.distribution import Distribution, FewDigits
from sojourn.distributions.euler import Estimate

ROUGH = 1e-4
"""The largest tolerance that an inversion works to."""
WORST_USABLE = 1e-2
"""The error beyond which an inversion gives no answer."""


class Accuracy:
    """Keeps the `error_bound` and `warnings` of a result up to date. A topic has one warning."""

    def __init__(self, result: Distribution, bands: Bands, shift: float) -> None:
        self.result, self.bands, self.shift = result, bands, shift
        self._worst, self._warned, self._warnings = 0.0, 0.0, dict[str, str]()

    def note_errors(self, times: np.ndarray, cdf: Estimate, is_frozen: bool) -> None:
        """Raise the result's error estimate, and say why if it misses the tolerance."""
        if not len(times):
            return
        at = int(np.argmax(cdf.error))
        error, where = min(float(cdf.error[at]), 1.0), f"t = {times[at]:.6g}"
        is_rough = cdf.truncation[at] > cdf.noise[at]
        needs_smooth = not self.bands.method.handles_kinks
        cause, advice = "rounding", ""
        if is_rough and is_frozen and self.bands.could_refine(float(times[at]) - self.shift):
            cause, advice = (
                "too little solving",
                "; ask for it in `times` or `quantiles`",
            )
            if error > ROUGH:
                raise LimitError(f"this result holds too few s-points for {where}{advice}")
        elif is_rough:
            cause = "a jump, kink or sharp peak in the distribution"
            advice = (
                "; `method='euler'` may do better" if needs_smooth else ", and the density's too"
            )
        if error > WORST_USABLE and (needs_smooth or not is_rough):
            advice = "the model's time scales lie too far apart for the rounding in its transform"
            if is_rough:
                advice = "use `method='euler'`, which copes with jumps and kinks"
            raise ConvergenceError(
                f"the inversion is off by up to {error:.0e} at {where}; {advice}"
            )
        self.result.error_bound = (self.result.error_bound or 0.0) + max(error - self._worst, 0.0)
        self._worst = max(self._worst, error)
        if error > 2 * max(self.bands.tolerance, self._warned):
            text = f"{cause} limits the CDF's accuracy to about {error:.0e} near {where}{advice}"
            self._warn("accuracy", text)
            self._warned = error

    def note_digits(
        self, name: str, times: np.ndarray, found: Estimate, poor: np.ndarray, is_frozen: bool
    ) -> None:
        """Warn of the largest of the `poor` values, unless its absolute error has had a warning."""
        if (poor := poor & (found.error <= 2 * self.bands.tolerance)).any():
            at = np.flatnonzero(poor)[found.cdf[poor].argmax()]
            advice = "; ask for that time in `times`" if is_frozen else ""
            evidence = f"it is {found.cdf[at]:.3g} to within {found.error[at]:.0e}{advice}"
            self._warn(name, FewDigits.about(f"the {name} at t = {times[at]:.6g}", evidence))

    def _warn(self, topic: str, text: str) -> None:
        warnings = self.result.warnings
        warnings[:] = [*(old for old in warnings if old != self._warnings.get(topic)), text]
        self._warnings[topic] = text
