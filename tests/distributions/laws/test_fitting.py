import numpy as np
import pytest
from scipy import linalg

from sojourn.distributions.laws import Gamma, Lognormal, Samples, Uniform, Weibull
from sojourn.distributions.laws.fitting import Focus, fit

LAWS = {
    "lognormal": (Lognormal.of(2, 1.5), 1e-3),
    "narrow lognormal": (Lognormal.of(2, 0.15), 2e-2),
    "weibull": (Weibull.of(2, 0.5), 2e-3),
    "gamma": (Gamma(0.5, 0.25), 2e-2),
    "uniform": (Uniform(0, 4), 6e-2),
    "measured": (Samples.of(np.random.default_rng(0).gamma(2.5, size=4000)), 2e-2),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_fit_has_the_laws_mean_and_variance_and_nearly_its_curve(name):
    law, allowed = LAWS[name]
    fitted, times = fit(law, 6, Focus()), law.mean * np.array([0.1, 0.5, 0.9, 1.1, 2, 5])
    assert fitted.mean == pytest.approx(law.mean, rel=1e-12)
    assert fitted.moment(2) == pytest.approx(law.moment(2), rel=2e-3)
    phases = fitted.phases
    survival = [phases.initial @ linalg.expm(t * phases.generator()).sum(axis=1) for t in times]
    assert np.abs(survival - law.sf(times)).max() < allowed


@pytest.mark.parametrize("law", [Lognormal.of(2, 1.5), Weibull.of(2, 2), Gamma(2.5, 1)], ids=str)
def test_a_fit_follows_the_tail_as_far_as_its_focus(law):
    phases, times = fit(law, 9, Focus(1e-15)).phases, np.geomspace(1, 1e4, 25)
    times = times[law.sf(times) > 1e-13]
    survival = [phases.initial @ linalg.expm(t * phases.generator()).sum(axis=1) for t in times]
    assert survival == pytest.approx(law.sf(times), rel=1e-2, abs=0)
