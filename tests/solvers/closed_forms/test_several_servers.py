"""Priorities at several servers, and arrivals that are not Poisson."""

import numpy as np
import pytest
from scipy import linalg, optimize

import sojourn

pytestmark = pytest.mark.filterwarnings("error::sojourn.SojournWarning")
RANKS = {"gold": {"priority": 3}, "silver": {"priority": 2}, "bronze": {"priority": 1}}


def desk(**keys):
    return sojourn.network({"desk": {"rate": 1, "discipline": "priority"} | keys}, classes=RANKS)


BUSY_DESK = desk(arrivals={"gold": 0.85, "silver": 1, "bronze": 1}, servers=3)


def test_the_lowest_of_three_priorities_at_three_servers():
    found = sojourn.passage(BUSY_DESK, waiting="desk", job_class="bronze", times=[5, 200])
    assert found.method == "exact"
    missed = np.abs(found.sf([5, 200]) - [0.642139267779, 2.19584170287e-5])
    errors = np.array(found.to_dict()["sf_errors"])
    assert (missed <= errors).all() and (errors < 1e-6 * found.sf([5, 200])).all()


def test_the_highest_priority_has_an_exponential_tail():
    found = sojourn.passage(BUSY_DESK, waiting="desk", job_class="gold", times=[0, 30])
    assert found.sf(30) / found.sf(0) == pytest.approx(np.exp(-2.15 * 30), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "question", [{"waiting": "desk"}, {"response": "desk", "job_class": "silver"}]
)
def test_priorities_at_two_servers_agree_with_the_chain(question):
    network, times = desk(arrivals=0.2, servers=2), [0.3, 2, 9]
    exact, chain = (
        sojourn.passage(network, **question, times=times, moments=2, method=method)
        for method in ("exact", "uniformization")
    )
    assert exact.sf(times) == pytest.approx(chain.sf(times), rel=1e-6, abs=0)
    assert exact.moments == pytest.approx(chain.moments, rel=1e-7)


def test_a_far_quantile_with_regular_arrivals():
    gaps = {"type": "erlang", "phases": 2, "mean": 1.25}
    gate = sojourn.network({"gate": {"interarrival": gaps, "rate": 1}})
    found = sojourn.passage(gate, response="gate", quantiles=[0.9999999])
    assert found.quantiles[0.9999999] == pytest.approx(61.9576336, rel=1e-8)


def waits_after_fixed_gaps(gap, servers, time, most=300):
    """Return P(wait > time), from the chain of the numbers that arrivals find."""
    rates = np.minimum(np.arange(most + 1), servers)
    deaths = np.diag(rates[1:], -1) - np.diag(rates)
    steps = linalg.expm(gap * deaths)[np.minimum(np.arange(most + 1) + 1, most)]
    found = np.linalg.matrix_power(steps, 1 << 14)[0]
    return found @ linalg.expm(time * deaths)[:, servers:].sum(axis=1)


def gap_with_a_whole_root():
    return optimize.brentq(lambda gap: 3 * -np.expm1(-2 * gap) - 2, 0.34, 2, xtol=1e-15)


@pytest.mark.parametrize(("gap", "servers"), [(1.3, 1), (0.09, 14), (gap_with_a_whole_root(), 3)])
def test_fixed_gaps_at_several_servers(gap, servers):
    station = {
        "interarrival": {"type": "deterministic", "mean": gap},
        "rate": 1,
        "servers": servers,
    }
    found = sojourn.passage(sojourn.network({"q": station}), waiting="q", times=[0.5])
    assert abs(found.sf(0.5) - waits_after_fixed_gaps(gap, servers, 0.5)) < 1e-10
    assert found.error_bound < 1e-8
