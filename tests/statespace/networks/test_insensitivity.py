"""Long-run queue lengths that depend on the mean service time alone, and some that do not."""

import numpy as np
import pytest
from scipy import stats

import sojourn
from sojourn.statespace.networks import insensitivity

pytestmark = pytest.mark.filterwarnings("error::sojourn.SojournWarning")
LOGNORMAL = {"type": "lognormal", "mean": 2, "cv": 1.5}
LAW = {"service": {"type": "erlang", "phases": 2, "mean": 1}}
LOSS = {"servers": 2, "capacity": 2, **LAW}
SHARED = {"discipline": "ps", **LAW}
DELAY = {"servers": "infinite", **LAW}
SMALL = {"rate": 1, "capacity": 2}
FED = {"arrivals": 0.3}


def to(**routing):
    return {"routing": routing}


@pytest.mark.mpi
def test_erlangs_loss_formula_holds_for_any_law():
    trunks = {"arrivals": 10, "servers": 30, "capacity": 30, "service": LOGNORMAL}
    found = sojourn.steady(sojourn.network({"trunks": trunks}), {"full": "trunks=30"})
    assert found.measures["full"]["mean"] == pytest.approx(0.0084574983402, rel=1e-9)
    assert not found.error_is_estimate and "fit" not in found.details


def test_ample_servers_hold_a_poisson_number_of_jobs():
    service = {"type": "uniform", "low": 1, "high": 4}
    pool = sojourn.network({"pool": {"arrivals": 8, "servers": "infinite", "service": service}})
    found = sojourn.steady(pool, {"many": "pool>=35"}).measures["many"]
    assert abs(found["mean"] - stats.poisson.sf(34, 20)) <= found["error_bound"] < 1e-9


def test_classes_share_a_server_by_their_means():
    laws = {"a": LOGNORMAL, "b": {"type": "deterministic", "mean": 0.5}}
    station = {"arrivals": {"a": 0.1, "b": 0.4}, "discipline": "ps", "service": laws}
    found = sojourn.steady(sojourn.network({"q": station}), {"long": "q>=9"})
    assert found.measures["long"]["mean"] == pytest.approx(0.4**9, rel=1e-6)


def test_fixed_times_in_a_closed_network_get_a_warning():
    fixed = {"servers": "infinite", "service": {"type": "deterministic", "mean": 1}}
    ring = sojourn.network({"a": fixed | to(b=1), "b": fixed | to(a=1)}, population=2)
    with pytest.warns(sojourn.SojournWarning, match="in step"):
        sojourn.steady(ring, "a=1")


# The stations, the population, those that are read, and those that must keep their laws.
NETWORKS = {
    "feedback at a loss station": ({"a": FED | LOSS | to(a=0.5)}, None, "a", ""),
    "a shared buffer": ({"a": FED | SHARED | {"capacity": 3}}, None, "a", ""),
    "a delay before a buffer": ({"a": FED | DELAY | to(b=1), "b": SMALL}, None, "ab", ""),
    "a delay before a loss": ({"a": FED | DELAY | to(b=1), "b": LOSS}, None, "ab", ""),
    "a queue that is not read": (
        {"a": FED | LOSS | to(b=1), "b": LOSS | {"capacity": 3}},
        None,
        "a",
        "",
    ),
    "Engset's": ({"a": DELAY | to(b=1), "b": LOSS | to(a=1)}, 4, "ab", ""),
    "a ring": (
        {"a": DELAY | to(b=1), "b": SHARED | to(c=1), "c": {"rate": 1} | to(a=1)},
        3,
        "abc",
        "",
    ),
    "a loss before a buffer": ({"a": FED | LOSS | to(b=1), "b": SMALL}, None, "b", "a"),
    "a buffer before a loss": ({"a": FED | SMALL | to(b=1), "b": LOSS}, None, "b", "b"),
    "a loss on a loop": ({"a": FED | LOSS | to(b=1), "b": SMALL | to(a=0.5)}, None, "a", "a"),
    "a waiting place": ({"a": FED | LOSS | {"capacity": 3}}, None, "a", "a"),
    "a ring that blocks": (
        {"a": DELAY | to(b=1), "b": LOSS | to(c=1), "c": SMALL | to(a=1)},
        4,
        "abc",
        "ab",
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_law_is_dropped_just_where_the_chain_of_its_phases_agrees(name, monkeypatch):
    stations, population, read, kept = NETWORKS[name]
    network = sojourn.network(stations, population=population)
    simpler = insensitivity.with_means_alone(network, read)
    general = (s.name for s in simpler.stations if not s.by_class["jobs"].service.is_exponential)
    assert "".join(general) == kept

    def long_run(network):
        measure = "*".join(f"pow({station}+0.5,{k})" for k, station in enumerate(read, 1))
        return sojourn.steady(network, {"f": measure}).measures["f"]["mean"]

    monkeypatch.setattr(insensitivity, "with_means_alone", lambda network, _: network)
    exponential = {"service": {"type": "exponential", "mean": 1}}
    by_means = {
        n: keys | exponential if "service" in keys else keys for n, keys in stations.items()
    }
    pair = long_run(network), long_run(sojourn.network(by_means, population=population))
    assert np.isclose(*pair, rtol=1e-7, atol=0) == (not kept)
