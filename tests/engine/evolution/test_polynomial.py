"""The polynomial method, against the matrix exponential in hundreds of digits."""

import numpy as np
import pytest
from dense import awkward_chains
from hypothesis import given, settings
from hypothesis import strategies as st
from precise import distributions, gap
from scipy import sparse, stats

import sojourn
from sojourn.engine.evolution.polynomial.march import March
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.options import EVOLUTIONS

pytestmark = [pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]

PARTITIONS = st.sampled_from(["auto", "random"])


@pytest.fixture
def without_solves(monkeypatch):
    """`auto` chooses as it would if linear solves were slow."""
    proven = tuple(name for name in EVOLUTIONS["auto"] if name != "rational")
    monkeypatch.setitem(EVOLUTIONS, "auto", proven)


def beside_flips(rates, speed, count=1):
    """Return the chain beside independent fast switches, and its own state in each."""
    whole = sparse.csr_array(rates)
    for k in range(count):
        whole = sparse.kronsum(speed * np.array([[0, 1.0], [1 + k / 7, 0]]), whole, "csr")
    return sojourn.from_generator(whole, initial=0), np.repeat(np.arange(len(rates)), 2**count)


@pytest.mark.parametrize("beta", [0, 0.03, 0.5, 1])
@pytest.mark.parametrize("length", [1e-9, 3, 4000])
def test_the_weights_are_those_of_a_difference_of_poisson_counts(beta, length):
    series = FaberSeries(beta, length)
    chances, occupancies = series.weights(series.momenta())
    terms, up = np.arange(len(chances)), length / (1 + series.rho)
    law = stats.skellam(up, series.rho * up) if beta < 1 else stats.poisson(up)
    exact = law.pmf(terms) + (terms > 0) * law.pmf(-terms)
    np.testing.assert_allclose(chances, exact, rtol=1e-9, atol=1e-30)
    assert occupancies.sum() == pytest.approx(length, rel=1e-12)


@pytest.mark.long
@pytest.mark.mpi
@given(awkward_chains(), PARTITIONS, st.sampled_from([0.01, 1, 20]))
def test_a_passage_is_within_its_bound(rates, partition, time):
    target, times = len(rates) - 1, time * np.array([0, 0.02, 0.3, 1])
    model = sojourn.from_generator(rates - np.diag(np.diag(rates)), initial=0)
    options = {"method": "polynomial", "partition": partition, "times": times}
    result = sojourn.passage(model, target=[target], **options)
    found, arrival = result.to_dict(), np.append(rates[:target, target], 0)
    assert not result.error_is_estimate and result.error_bound < 2e-9
    rates[target] = 0
    for at, exact in enumerate(distributions(rates, times)):
        assert gap(found["cdf"][at], exact[target]) <= found["cdf_errors"][at] <= result.error_bound
        assert gap(found["sf"][at], sum(exact[:target])) <= found["sf_errors"][at]
        density = sum(p * rate for p, rate in zip(exact, arrival.tolist(), strict=True))
        assert gap(found["pdf"][at], density) <= (result.error_bound + 1e-15) * arrival.max()


@pytest.mark.mpi
@settings(max_examples=12)
@given(awkward_chains(), PARTITIONS, st.sampled_from([0.1, 10]))
def test_a_transient_is_within_its_bound(rates, partition, time):
    model = sojourn.from_generator(rates - np.diag(np.diag(rates)), initial=0)
    measures = {"one": np.arange(len(rates)) == 1, "wide": 1e6 * np.arange(len(rates)) - 7}
    found = sojourn.transient(model, measures, time, method="polynomial", partition=partition)
    (shares,) = distributions(rates, [time])
    for name, values in measures.items():
        exact = sum(p * value for p, value in zip(shares, (1.0 * values).tolist(), strict=True))
        measure = found.measures[name]
        assert gap(measure["mean"][0], exact) <= measure["error_bound"] <= 2e-9 * values.max()


@pytest.mark.mpi
def test_steps_grow_with_the_square_root_where_the_spectrum_is_real():
    model, stage = beside_flips(np.eye(3, k=1), 1e6)
    result = sojourn.passage(model, target=stage == 2, times=[1, 4], method="polynomial")
    assert np.abs(result.cdf([1, 4]) - stats.gamma(2).cdf([1, 4])).max() <= result.error_bound
    assert result.details["steps"] < 40 * np.sqrt(4e6)


def test_growth_in_the_last_terms_of_a_window_does_not_stall_the_march():
    sources = [0, 0, 0, 1, 2, 2, 2, 3, 3, 4, 4, 4, 5, 5]
    ends = [1, 4, 6, 2, 0, 3, 5, 0, 4, 1, 3, 5, 0, 6]
    rates = np.zeros((7, 7))
    rates[sources, ends] = [7e-3, 4e3, 7e3, 0.02, 5e3, 2e-4, 8e3, 9e3, 4e3, 8e3, 0.2, 4e3, 7e3, 0.6]
    model = sojourn.from_generator(rates, initial=0)
    result = sojourn.passage(model, target=[6], times=0.074, method="polynomial")
    assert gap(result.cdf(0.074), distributions(rates, [0.074])[0][6]) <= result.error_bound < 1e-10


def test_a_march_goes_on_even_if_every_ellipse_but_the_disc_fails(monkeypatch):
    def has_grown(self, window, *_):
        return window.series.beta < 1 and len(window.terms) > min(window.series.usual_terms, 110)

    monkeypatch.setattr(March, "has_grown", has_grown)
    rates = np.array([[0, 400, 0], [400, 0, 1], [0, 0, 0.0]])
    model = sojourn.from_generator(rates, initial=0)
    result = sojourn.passage(model, target=[2], times=2, method="polynomial")
    assert gap(result.cdf(2), distributions(rates, [2])[0][2]) <= result.error_bound < 1e-10


def test_a_long_one_way_path_and_its_quantiles():
    model, stage = beside_flips(np.eye(401, k=1), 200)
    result = sojourn.passage(model, target=stage == 400, quantiles=0.999, method="polynomial")
    exact = stats.gamma(400)
    assert np.abs(result.cdf(result.times) - exact.cdf(result.times)).max() <= result.error_bound
    assert result.ppf(0.999) == pytest.approx(exact.ppf(0.999), rel=1e-8)
    assert result.details["steps"] < 0.3 * 200 * result.times[-1]


@pytest.mark.mpi
@pytest.mark.parametrize("rare", [1.0, 1e-6])
@pytest.mark.usefixtures("without_solves")
def test_auto_takes_the_series_on_a_large_stiff_chain_and_keeps_small_values(rare):
    rates = np.diag([rare, rare, 0], k=1) + np.diag([1.0, 0, 0], k=-1)
    model, state = beside_flips(rates[:3, :3], 25, count=14)
    times = np.array([1e-7, 0.3, 75.0])
    result = sojourn.passage(model, target=state == 2, times=times, lump="never")
    assert (result.method, result.error_is_estimate) == ("polynomial", rare < 1)
    exact = np.array([[float(p) for p in row] for row in distributions(rates[:3, :3], times)])
    np.testing.assert_allclose(result.cdf(times), exact[:, 2], rtol=1e-7, atol=1e-25)
    np.testing.assert_allclose(result.sf(times), exact[:, :2].sum(axis=1), rtol=1e-7, atol=0)
    assert abs(result.cdf(75.0) - exact[-1, 2]) <= result.error_bound <= 1e-6 * exact[-1, 2]


def test_auto_keeps_to_uniformization_where_the_chain_drifts():
    model = sojourn.from_generator(sparse.eye_array(40_001, k=1), initial=0)
    result = sojourn.passage(model, target=[40_000], times=40_000)
    assert result.method == "uniformization"
    assert abs(result.cdf(40_000) - stats.gamma(40_000).cdf(40_000)) <= result.error_bound


@pytest.mark.usefixtures("without_solves")
def test_far_quantiles_from_a_series():
    model, stage = beside_flips(np.eye(4, k=1), 200, count=12)
    result = sojourn.passage(model, target=stage == 3, times=1, quantiles=1 - 2**-30, lump="never")
    assert result.method == "polynomial"
    assert result.isf(2**-30) == pytest.approx(stats.gamma(3).isf(2**-30), rel=1e-8)
