import math
import tomllib

import numpy as np
import pytest
from random_networks import network_model
from scipy import linalg, stats
from simulated import assert_in_band, chain_model, delay, dnamaca, passage, prism

import sojourn
from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.simulation.pinning import pinned_state
from sojourn.statespace.languages.network.reader import network_from_dict
from sojourn.statespace.networks.network import Timing
from support import EXAMPLES

TIMES = np.linspace(0, 4, 41)
ONE_STEP = chain_model([(0, 6.0, 1)])
ARRIVES_OR = ("x==0", "next->x=1;", r"\rate{2}"), ("x==0", "next->x=2;", r"\rate{4}")


def test_one_exponential_step():
    found = passage(ONE_STEP, "x=1", samples=200_000)
    assert (found.cdf(0), found.pdf(0), found.arrival_probability) == (0, 6, 1)
    assert found.error_bound == pytest.approx(math.sqrt(math.log(40) / 400_000))
    assert_in_band(found, TIMES / 4, stats.expon(scale=1 / 6).cdf)
    assert found.pdf(TIMES / 4) == pytest.approx(6 * np.exp(-1.5 * TIMES), abs=0.15)
    assert [found.moment(k) for k in (1, 2, 3)] == pytest.approx([1 / 6, 2 / 36, 6 / 216], rel=0.03)
    low, high = found.details["quantile_intervals"]["0.95"]
    assert low < found.ppf(0.95) < high < low * 1.02
    assert found.ppf(0.95) == pytest.approx(math.log(20) / 6, abs=high - low)


def test_bands_and_intervals_cover_as_often_as_they_claim():
    times, misses = np.linspace(0, 1, 400), np.zeros(3)
    for seed in range(80):
        found = passage(ONE_STEP, "x=1", samples=400, seed=seed)
        low, high = found.band(times)
        cdf = 1 - np.exp(-6 * times)
        median, mean = found.details["quantile_intervals"]["0.5"], found.details["mean_interval"]
        misses += [
            not ((low <= cdf) & (cdf <= high)).all(),
            not median[0] <= math.log(2) / 6 <= median[1],
            not mean[0] <= 1 / 6 <= mean[1],
        ]
    assert (misses >= 1).all() and (misses <= 10).all()


def test_a_large_sample_keeps_its_atoms_and_its_tail():
    model = dnamaca(("x==0", "next->x=1;", delay("0.25*detLT(0.1,s)*detLT(0.2,s)+0.75/(1+s)")))
    found = passage(model, "x==1", samples=2_000_000)
    times = np.append(TIMES, [0.3 - 1e-9, 0.3])
    assert_in_band(found, times, lambda t: 0.25 * (t >= 0.3) + 0.75 * (1 - np.exp(-t)))
    assert found.error_bound < 1.1e-3 and found.cdf(100) == 1
    assert found.ppf(0.3) == pytest.approx(0.3, abs=1e-15)
    assert found.isf(1e-4) == pytest.approx(math.log(7500), abs=0.25)
    assert found.moment(2) == pytest.approx(0.25 * 0.09 + 1.5, rel=0.006)
    assert found.pdf([0.29, 0.3, 0.31]) == pytest.approx(0.75 * math.exp(-0.3), rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_random_chains_match_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.2, 2, (7, 7)) * (rng.random((7, 7)) < 0.6)  # self-loops too
    model = chain_model([(a, float(rates[a, b]), b) for a, b in np.argwhere(rates)])
    weights = np.array([0.5, 0.3, 0.2])  # the sources are the target, avoided, and neither
    found = passage(model, "x=0", "x=1", starts=(np.arange(3)[:, None], 10 * weights))
    generator = np.zeros((8, 8))
    generator[:7, 2:7], generator[:7, 7] = rates[:, 2:], rates[:, 0]
    generator[:7, :7] -= np.diag(rates.sum(1))
    assert_in_band(found, TIMES, [weights @ linalg.expm(generator * t)[:3, 7] for t in TIMES])
    assert found.pdf(0) == pytest.approx(weights @ rates[:3, 0], rel=1e-14)


def test_synchronised_choices_multiply():
    module = (
        "module m{0} x{0}:[0..3]; [go] x{0}=0 -> 1:(x{0}'=1)+1:(x{0}'=2)+1:(x{0}'=3); endmodule"
    )
    found = passage(prism("\n".join(map(module.format, range(5)))), "x0=1 & x4>1")
    assert_in_band(found, TIMES / 243, 2 / 9 * (1 - np.exp(-TIMES)))
    assert found.pdf(0) == 54


def test_vanishing_cycles_are_left_and_priorities_hold():
    model = dnamaca(
        ("x==0", "next->x=1;", r"\rate{2} \priority{2}"),
        ("x==0", "next->x=3;", r"\rate{50}"),
        ("x==1", "next->x=2;", r"\weight{1e9}"),  # a cycle that no sampling would leave
        ("x==2", "next->x=1;", r"\weight{1}"),
        ("x==1", "next->x=3;", r"\weight{1}"),
        ("x==1", "next->x=4;", r"\weight{3}"),
    )
    found = passage(model, "x==3", samples=4000)
    assert_in_band(found, TIMES, 0.25 * (1 - np.exp(-2 * TIMES)))
    assert found.pdf(0) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "trap",
    [
        [],
        [("x==2", "", r"\rate{1}")],
        [("x>=2", "next->x=2+(x-1)%500;", r"\rate{1}")],
        [("x==2", "next->n=n+1;", r"\rate{1}")],
    ],
    ids=["deadlock", "loop", "cycle", "counter"],
)
def test_paths_that_never_arrive(trap):
    progress = Progress()
    found = passage(dnamaca(*ARRIVES_OR, *trap), "x==1", progress=progress)
    assert_in_band(found, TIMES, (1 - np.exp(-6 * TIMES)) / 3)
    assert found.arrival_probability == pytest.approx(1 / 3, abs=0.012)
    assert found.median() == found.mean() == found.horizon == math.inf
    assert found.details["arrived"] + found.details["lost"] == 20_000
    assert len(progress.warnings) == (bool(trap) and trap[0][1] != "")


def test_a_drift_that_nothing_proves_is_given_up_aloud():
    model = dnamaca(
        ("x>0", "next->x=x+1;", r"\rate{2}"), ("x>0", "next->x=x-1;", r"\rate{1}"), initial="x=1;"
    )
    progress = Progress()
    found = passage(model, "x==0", progress=progress, samples=2000, least_time=3000, effort=1 << 20)
    assert "given up" in progress.warnings[0]
    assert 3000 < found.horizon < math.inf and found.arrival_probability is None
    assert_in_band(found, [3000], [0.5])
    for unknown in (lambda: found.ppf(0.9), found.mean, lambda: found.cdf(2 * found.horizon)):
        with pytest.raises(LimitError):
            unknown()


def test_long_paths_are_waited_for():
    model = prism("module m x:[0..5000]; [] x<5000 -> 1:(x'=x+1); endmodule")
    progress = Progress()
    found = passage(model, "x=5000", samples=1000, progress=progress, effort=1 << 20)
    assert_in_band(found, np.arange(4800, 5200), stats.gamma(5000).cdf)
    assert not progress.warnings and found.details["steps"] == 5_000_000


def test_paths_are_cut_at_the_last_time():
    found = passage(ONE_STEP, "x=1", last_time=0.2)
    assert (found.horizon, found.arrival_probability, found.moments) == (0.2, None, [])
    assert_in_band(found, TIMES / 20, 1 - np.exp(-0.3 * TIMES))
    assert found.pdf(0.2) == pytest.approx(6 * math.exp(-1.2), rel=0.15)
    with pytest.raises(LimitError, match=r"0\.9 quantile"):
        found.ppf(0.9)
    none = passage(ONE_STEP, "x=1", last_time=0.0)
    assert (none.cdf(0), none.pdf(0), none.details["cut_off"]) == (0, 6, 20_000)


def test_timeless_traps_end():
    circle = ("x==2", "next->x=3;", r"\weight{1}"), ("x==3", "next->x=2;", r"\weight{1}")
    with pytest.raises(InputError, match=r"timeless trap: from the state \(x=[23]"):
        passage(dnamaca(*ARRIVES_OR, *circle), "x==1", last_time=1.0)
    progress = Progress()
    instant = dnamaca(("1", "next->n=1-n;", delay("detLT(0,s)")))
    assert passage(instant, "n==2", last_time=1.0, progress=progress).arrival_probability == 0
    assert "never arrive" in progress.warnings[0]
    with pytest.raises(LimitError, match="no time passed"):
        passage(dnamaca(("1", "next->n=n+1;", delay("detLT(0,s)"))), "n<0", last_time=1.0)


def test_faults_name_their_state():
    counter = "module m x:[0..3];\n[] true -> {}:(x'=x+1); endmodule"
    with pytest.raises(InputError, match=r"line 3: the rate is negative .*x=3"):
        passage(prism(counter.format("2.5-x")), "false")
    with pytest.raises(InputError, match=r"x would become 4.*x=3"):
        passage(prism(counter.format(1)), "x>3")
    with pytest.raises(InputError, match=r"the target: mod with a divisor below 1 .*x=2"):
        passage(prism(counter.format(1)), "mod(7,2-x)>5")


def test_voting_needs_no_state_space():
    found = sojourn.passage(EXAMPLES / "voting.mod", method="simulation", moments=1)
    assert "states" not in found.details
    assert_in_band(found, [20, 25, 30], [0.2700581, 0.8078984, 0.9757949])
    assert found.pdf([20, 25, 30]) == pytest.approx([0.1165094, 0.0687320, 0.0110799], abs=0.002)
    assert found.mean() == pytest.approx(22.2372310652, abs=0.04)


def test_which_sources_are_one_state():
    def pinned(model, text):
        state = pinned_state(model, model.parse(text, "source"))
        return None if state is None else state.tolist()

    voting = sojourn.load(EXAMPLES / "voting.mod")
    assert pinned(voting, "p1==CC && p3==MM && p5==NN") == [18, 0, 6, 0, 3, 0, 0]
    assert pinned(voting, "p2==5 && p3==4 && p7==1 && p6>=NN") == [13, 5, 4, 1, 0, 3, 1]
    assert pinned(voting, "p1==CC && p3==MM-1 && p5==NN") is None
    pair = prism(
        "module a x:[0..4]; b:bool; [m] x<4 -> (x'=x+1); [] true -> (b'=!b); endmodule\n"
        "module c y:[0..4] init 4; [m] y>0 -> (y'=y-1); endmodule"
    )
    assert pinned(pair, "x>3 & !b") == [4, 0, 0]
    assert pinned(pair, "x=1") is pinned(pair, "x=1 & x=2 & b") is None
    below_zero = dnamaca(("x<3", "next->x=x+1; next->n=n-1;", r"\rate{1}"))
    assert pinned(below_zero, "x>=0") is None and pinned(below_zero, "x==2") == [2, -2]
    squares = dnamaca(("x<3", "next->x=x+1;", r"\rate{1}"), ("1", "next->n=x*x;", r"\rate{1}"))
    assert pinned(squares, "x==2") is None
    vanishing = dnamaca(("x==0", "next->x=1;", r"\weight{1}"))
    assert pinned(vanishing, "x==0 && n==0") is None


OPEN = {
    "stations": {
        "a": {"rate": 9, "arrivals": 1, "routing": {"a": 0.2, "b": 0.4}},
        "b": {"rate": 1.5, "servers": 2, "routing": {"a": 0.5}},
    }
}
CLOSED = tomllib.loads((EXAMPLES / "tree.toml").read_text()) | {"population": 4}


@pytest.mark.parametrize("kind", ["cycle", "interdeparture"])
@pytest.mark.parametrize(("data", "station"), [(OPEN, "a"), (CLOSED, "q1")], ids=["open", "closed"])
def test_sampled_starts_have_the_listed_weights(data, station, kind):
    model = network_model(network_from_dict(data), Timing(kind, station), tolerance=1e-2)
    rows, weights = map(np.concatenate, zip(*model.starts(0, 1), strict=True))
    rng, count = np.random.default_rng(0), 100_000
    drawn = model.starts.sample(lambda paths, _: rng.random(len(paths)), np.arange(count))
    places = {tuple(row): place for place, row in enumerate(rows.tolist())}
    seen = np.bincount([places[tuple(row)] for row in drawn.tolist()], minlength=len(rows))
    expected = count * weights / weights.sum()
    common = expected > 5
    statistic = ((seen - expected)[common] ** 2 / expected[common]).sum()
    assert stats.chi2.sf(statistic, common.sum()) > 1e-3


def test_a_ring_with_too_many_starts_to_list():
    stations = {f"q{k}": {"rate": 2, "routing": {f"q{(k + 1) % 16}": 1}} for k in range(16)}
    ring = network_from_dict({"population": 50, "stations": stations})
    found = passage(network_model(ring, Timing("cycle", "q0")), samples=3000)
    assert_in_band(found, np.arange(20, 50), stats.gamma(50 + 15, scale=0.5).cdf)
