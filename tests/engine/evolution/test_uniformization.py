import math

import numpy as np
import pytest
from dense import among, from_arcs, from_rates, generator, passage_curves, prism, rate_matrices
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import sojourn
from sojourn.distributions import poisson
from sojourn.engine.evolution.uniformization.history import History

pytestmark = [pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]
TIMES = [0, 0.01, 0.3, 2, 9]
# "auto" copies a small chain to every rank; the others keep it spread out.
PARTITIONS = st.sampled_from(["auto", "stripes", "random"])
COUNTER = "module m x : [0..{0}]; [] x<{0} -> {1} : (x'=x+1); endmodule"


def uniformized(model, **question):
    return sojourn.passage(model, method="uniformization", lump="never", **question)


@pytest.mark.mpi
@given(rate_matrices(), st.data(), PARTITIONS)
def test_passage_matches_the_matrix_exponential(rates, data, partition):
    states = st.integers(0, len(rates) - 1)
    targets = data.draw(st.lists(states, min_size=1, max_size=3, unique=True))
    avoided = data.draw(st.lists(states, max_size=2, unique=True))
    source = data.draw(st.none() | states)
    result = uniformized(
        from_rates(rates),
        source=None if source is None else f"x={source}",
        target=among(targets),
        avoid=among(avoided),
        times=TIMES,
        partition=partition,
    )
    pdf, cdf = passage_curves(rates, np.eye(len(rates))[source or 0], targets, avoided, TIMES)
    if (source or 0) in targets and not np.delete(rates[source or 0], source or 0).any():
        pdf, cdf = 0 * pdf, 1 + 0 * cdf  # a start in an absorbing target has arrived
    assert result.error_bound <= 1e-10
    np.testing.assert_allclose(result.cdf(TIMES), cdf, rtol=0, atol=result.error_bound + 1e-14)
    np.testing.assert_allclose(result.sf(TIMES), 1 - cdf, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.pdf(TIMES), pdf, rtol=0, atol=1e-10)


@pytest.mark.mpi
@given(rate_matrices(), PARTITIONS)
def test_transient_matches_the_matrix_exponential(rates, partition):
    result = sojourn.transient(from_rates(rates), ["x", "x=1"], TIMES, partition=partition)
    states = np.array([expm(generator(rates) * t)[0] for t in TIMES])
    values = np.arange(len(rates))
    mean, found = states @ values, result.measures
    np.testing.assert_allclose(found["x"]["mean"], mean, rtol=0, atol=1e-9)
    np.testing.assert_allclose(
        found["x"]["variance"], states @ values**2 - mean**2, rtol=0, atol=1e-8
    )
    np.testing.assert_allclose(found["x=1"]["mean"], states[:, 1], rtol=0, atol=1e-11)


@pytest.mark.mpi
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_a_loose_tolerance_still_gives_a_true_bound(tolerance):
    times = np.linspace(0, 900, 46)
    model = prism(COUNTER.format(700, 1))
    result = uniformized(model, target="x=700", times=times, tolerance=tolerance)
    error = np.abs(result.cdf(times) - stats.gamma(700).cdf(times)).max()
    assert error <= result.error_bound <= tolerance


@pytest.mark.mpi
def test_mass_that_moves_across_blocks_and_ranks_is_followed():
    model = prism("""module m a : [0..1500]; b : [0..40];
        [] a<1500 -> 30 : (a'=a+1); [] b<40 -> 2 : (b'=b+1); [] b>0 -> b/4 : (b'=b-1); endmodule""")
    times = [44, 50, 56]
    result = uniformized(model, target="a=1500", times=times)
    assert result.details["states_solved"] > 60_000
    np.testing.assert_allclose(result.cdf(times), stats.gamma(1500, scale=1 / 30).cdf(times), 1e-9)


@pytest.mark.mpi
def test_a_chain_whose_rates_are_all_distinct():
    model = prism("""module m a : [0..3]; b : [0..49999];
        [] a<3 -> 2 : (a'=a+1);
        [] true -> 1 + (b + 50000*a) / 7e5 : (b'=mod(7*b+1, 50000));
        [] true -> 1 + b / 9e4 : (b'=mod(b+1, 50000)); endmodule""")
    result = uniformized(model, target="a=3", times=[1, 3], moments=1, linear_solver="krylov")
    np.testing.assert_allclose(result.cdf([1, 3]), stats.gamma(3, scale=0.5).cdf([1, 3]), 1e-10)
    assert result.mean() == pytest.approx(1.5, rel=1e-9)


def test_the_start_of_the_curve():
    result = uniformized(from_arcs((0, 6, 1)), target="x=1", times="0:1:0.5")
    assert (result.cdf(0), result.pdf(0), result.sf(0)) == (0, 6, 1)


def test_an_impossible_tolerance_says_what_doubles_allow():
    result = uniformized(from_arcs((0, 4, 1)), target="x=1", times=[1], tolerance=1e-25)
    assert "double precision allows" in result.warnings[0]
    assert abs(result.cdf(1) + math.expm1(-4)) <= result.error_bound < 1e-13


def test_parallel_transitions_add_up():
    result = uniformized(from_arcs((0, 1, 1), (0, 2, 1), (0, 3, 1)), target="x=1", times=[0.1])
    assert result.cdf(0.1) == pytest.approx(0.4511883639059736, abs=1e-13)


def test_the_rate_comes_from_the_states_that_matter():
    model = from_arcs((0, 1e-4, 1), (1, 1e6, 2), (2, 1e6, 0))
    for source in (None, "x=0"):
        result = uniformized(model, source=source, target="x=1", times=[30000])
        assert result.cdf(30000) == pytest.approx(0.950212931632136, abs=1e-12)
        assert result.details["steps"] < 50


@pytest.mark.parametrize("method", ["uniformization", "auto"])
def test_a_stiff_chain(method):
    model = from_arcs((0, 1000, 1), (1, 1e-4, 2))
    result = sojourn.passage(model, target="x=2", times=[1e4], method=method)
    assert abs(result.cdf(1e4) - 0.6321205220406099) <= result.error_bound < 2e-8


def test_a_thousand_points_cost_no_more_steps_than_the_last():
    model = prism(COUNTER.format(1000, 1))
    one, many = (uniformized(model, target="x=1000", times=t) for t in ([1000], "1:1000:1"))
    assert many.cdf(1000) == pytest.approx(0.5042052441802155, abs=1e-11)
    assert many.details["steps"] == one.details["steps"]


def test_paths_that_never_arrive():
    model = from_arcs((0, 2, 1), (0, 4, 2))
    result = uniformized(model, target="x=1", times=[1], quantiles=[0.25, 0.5], moments=1)
    assert result.cdf(1) == pytest.approx(0.3325070826077779, abs=1e-13)
    assert result.arrival_probability == pytest.approx(1 / 3, abs=1e-13)
    assert result.quantiles == {0.25: pytest.approx(math.log(4) / 6), 0.5: math.inf}
    assert result.mean() == math.inf
    assert result.to_dict()["quantiles"]["0.5"] is None


def test_small_probabilities_keep_their_digits_at_both_ends():
    exact, model = stats.gamma(20), prism(COUNTER.format(20, 1))
    early, late = exact.ppf(1e-13), exact.isf(1e-12)
    assert uniformized(model, target="x=20", times=[early]).cdf(early) == pytest.approx(
        1e-13, 1e-7, 0
    )
    result = uniformized(model, target="x=20", times=[late])
    assert result.sf(late) == pytest.approx(1e-12, 1e-8, 0)
    assert result.isf(1e-12) == pytest.approx(late, 1e-9)


def test_a_huge_horizon_ends_when_the_mass_has_arrived():
    result = uniformized(from_arcs((0, 1e6, 1)), target="x=1", times=[1e3, 1e300])
    assert result.details["steps"] < 50
    np.testing.assert_allclose(result.to_arrays()["cdf"], 1, rtol=0, atol=1e-15)


@pytest.mark.mpi
def test_a_transient_that_has_settled_stops_early():
    model = from_arcs((0, 1e3, 1), (1, 2e3, 2), (2, 3e3, 0))
    result = sojourn.transient(model, "x=0", [1e6], partition="stripes", method="uniformization")
    assert result.measures["x=0"]["mean"][0] == pytest.approx(6 / 11, abs=1e-10)
    assert 0 < result.details["steps"] < 10_000


def test_a_result_answers_later_questions_on_one_rank():
    result = uniformized(prism(COUNTER.format(50, 1)), target="x=50", times=[1])
    exact = stats.gamma(50)
    assert result.cdf(60) == pytest.approx(exact.cdf(60), abs=1e-11)
    assert result.ppf(0.999) == pytest.approx(exact.ppf(0.999), rel=1e-9)
    assert result.std() == pytest.approx(exact.std(), rel=1e-10)


@pytest.mark.parametrize("mean", [0, 1e-300, 1e-9, 0.7, 25, 745, 1e5, 2.09e6, 3e7, 1e9])
def test_poisson_weights_have_the_right_generating_function(mean):
    steps = int(mean + 20 * math.sqrt(mean)) + 100
    dense = min(steps, 1 << 21)
    kept = np.concatenate([np.arange(dense), np.arange(dense, steps, 128)])
    decay = 0.5 / max(mean, 1)
    history = History(1)
    history.restore(np.exp(kept * math.log1p(-decay))[:, None], steps)
    mixed = history.mix(np.array([mean]), np.zeros(1))
    assert mixed[0, 0] == pytest.approx(math.exp(-mean * decay), rel=1e-12)


@pytest.mark.parametrize("mean", [1e-3, 3, 400, 1e6])
def test_the_poisson_tail_bound_is_true_and_tight(mean):
    steps = poisson.steps_needed(mean, 1e-12)
    tail = stats.poisson(mean).sf(steps - 1)
    assert tail <= poisson.tail_bound(mean, steps) <= min(1.2 * tail, 1e-12)


@pytest.mark.mpi
def test_a_stiff_transient_with_a_billion_steps():
    model = from_arcs((0, 1e6, 1), (1, 1e6, 0), (0, 1e-3, 2), (1, 1e-3, 2))
    times = np.array([0, 1.3e-7, 250, 1000])
    result = sojourn.transient(model, ["x=2", "x=0"], times, method="uniformization")
    left, found = np.exp(-1e-3 * times), result.measures
    assert np.abs(found["x=2"]["mean"] - (1 - left)).max() < 1e-12 < result.error_bound < 1e-4
    np.testing.assert_allclose(found["x=0"]["mean"], left * (1 + np.exp(-2e6 * times)) / 2)
    np.testing.assert_allclose(found["x=2"]["variance"], left * (1 - left), rtol=0, atol=1e-12)
