"""The compiled sampler of the parametric laws, for the simulators of both models and networks.

`draw(number, first, second, stream)` returns a variate of the law `PARAMETRIC[number]`, whose
`variate_parameters` are `first` and `second`.
"""

from collections.abc import Callable

import numpy as np

from sojourn.core.jit import inline
from sojourn.distributions.laws import PARAMETRIC
from sojourn.engine.simulation.streams import gamma, normal, uniform

_NOISES = {
    "none": inline(lambda stream, shape: 0.0),
    "uniform": inline(lambda stream, shape: uniform(stream)),
    "normal": inline(lambda stream, shape: normal(stream)),
    "gamma": gamma,
}


def _sampler_from(own: int) -> Callable[[int, float, float, np.ndarray], float]:
    """Return the sampler of the laws from this number on. Inlined, it is a chain of branches."""
    if own == len(PARAMETRIC):
        return inline(lambda number, first, second, stream: np.nan)
    law, draw_later = PARAMETRIC[own], _sampler_from(own + 1)
    noise, variate = _NOISES[law.noise], inline(law.variate)

    @inline
    def draw(number: int, first: float, second: float, stream: np.ndarray) -> float:
        if number == own:
            return variate(first, second, noise(stream, first))
        return draw_later(number, first, second, stream)

    return draw


draw = _sampler_from(0)
