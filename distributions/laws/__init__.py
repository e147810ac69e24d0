"""The laws of delays: service times, and the standard delays of semi-Markov models.

To add one, subclass `Law` and list it in `PARAMETRIC`, from which the simulators' sampler is
compiled. An entry in a language's own table then gives it a name in files.
"""

from sojourn.distributions.laws.discrete import Deterministic, Samples
from sojourn.distributions.laws.gamma import Gamma, exponential
from sojourn.distributions.laws.law import Law, Pair
from sojourn.distributions.laws.phase_type import PhaseType
from sojourn.distributions.laws.phases import Phases
from sojourn.distributions.laws.skewed import Lognormal, Pareto, Weibull
from sojourn.distributions.laws.uniform import Uniform

__all__ = [
    "PARAMETRIC",
    "Deterministic",
    "Gamma",
    "Law",
    "Lognormal",
    "Pair",
    "Pareto",
    "PhaseType",
    "Phases",
    "Samples",
    "Uniform",
    "Weibull",
    "exponential",
]

PARAMETRIC: tuple[type[Law], ...] = (Gamma, Deterministic, Uniform, Lognormal, Weibull, Pareto)
"""The laws that are drawn from at most two numbers, the commonest first."""
