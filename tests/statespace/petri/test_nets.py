"""Nets of every format against an independent token game, and against published values."""

import math
import random
import re
from dataclasses import replace

import numpy as np
import petri_nets as nets
import pytest
from petri_nets import Game, Move

import sojourn
from sojourn.core.errors import InputError, SojournError
from sojourn.statespace.languages.petri import invariants
from sojourn.statespace.layout import compact_layout
from sojourn.statespace.load import load_file
from support import EXAMPLES, outside

pytestmark = pytest.mark.filterwarnings("ignore:.*exponential parameters")
FORMATS = {
    "net.PNPRO": (nets.as_pnpro, lambda servers: servers),
    "pipe.xml": (nets.as_pipe, lambda servers: 1 if servers == 1 else np.inf),
    "line.pnml": (lambda game: nets.as_standard(game, nets.line_block), lambda servers: servers),
    "pm4py.pnml": (lambda game: nets.as_standard(game, nets.pm4py_block), lambda servers: 1),
}


def written(folder, name, seed):
    write, servers = FORMATS[name]
    game = nets.random_game(np.random.default_rng(seed))
    game.moves = [replace(move, servers=servers(move.servers)) for move in game.moves]
    game.capacities = {"p1": 2, "p3": 3} if name == "pipe.xml" else {}
    (folder / name).write_text(write(game))
    return folder / name, game


def check_means(path, game, time):
    found = sojourn.transient(path, {place: f'"{place}"' for place in game.start}, [time]).measures
    for place, mean in game.means_at(time).items():
        assert found[place]["mean"][0] == pytest.approx(mean, abs=1e-8), place


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", FORMATS)
def test_random_nets_agree_with_the_token_game(name, seed, tmp_path):
    check_means(*written(tmp_path, name, 10 * len(name) + seed), 1.5)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("Accident & Emergency Unit (basic model)", 2),
        ("Accident & Emergency Unit Coloured", 0.5),
        ("ClassicGSPN", 1),
        ("Courier Protocol", 0.003),
        ("gspn1", 1),
        ("simple_vanishing", 0.3),
    ],
)
def test_pipes_examples_agree_with_the_token_game(name, time):
    path = outside(f"pipe/{name}.xml")
    check_means(path, nets.game_of_pipe(path), time)


def test_pipes_example_without_timed_transitions_loads_and_is_a_trap():
    path = outside("pipe/Coloured Reader Writer.xml")
    model = sojourn.load(path)
    with pytest.raises(TimeoutError):
        nets.game_of_pipe(path).chain()
    with pytest.raises(InputError, match="timeless trap"):
        sojourn.explore(model)


def test_the_long_run_gives_each_places_mean_by_default():
    found = sojourn.steady(outside("pipe/simple_vanishing.xml")).measures
    exact = {"5": 5 / 8 * 0.75, "6": 3 / 8, "7": 5 / 32 * 0.6, "8": 5 / 32 * 0.4, "1": 0}
    assert {place: found[place]["mean"] for place in exact} == pytest.approx(exact, abs=1e-12)


def test_published_passages():
    path = outside("qcomp/philosophers.4.PNPRO")
    assert sojourn.explore(path).states == 34
    dinner = sojourn.passage(path, target='"deadlock"', times=[1], moments=1)
    assert (dinner.cdf(1), dinner.mean()) == pytest.approx((0.09123940783, 550 / 101), rel=1e-9)
    model = sojourn.load(outside("qcomp/readers-writers.pnpro"), {"K": 5})
    requests = sojourn.passage(model, target="p_r+p_w+p_lan_r+p_lan_w > 4", times=[5])
    assert requests.cdf(5) == pytest.approx(0.01643395164, rel=1e-9)


@pytest.mark.mpi
def test_a_passage_ends_in_a_vanishing_marking():
    moves = [
        Move("fail", 0.1, {"working": 1}, {"failed": 1}, servers=np.inf),
        Move("a", 1, {"failed": 1}, {"urgent": 1}, priority=3),
        Move("b", 3, {"failed": 1}, {"routine": 1}, priority=3),
        Move("c", 1, {"urgent": 1, "fitter": 1}, {"patching": 1}, priority=2),
        Move("d", 1, {"routine": 1, "fitter": 1}, {"overhauling": 1}, priority=1),
        Move("e", 2, {"patching": 1}, {"fitter": 1, "working": 1}),
        Move("f", 0.5, {"overhauling": 1}, {"fitter": 1, "working": 1}),
    ]
    start = {place: 0 for move in moves for place in move.takes} | {"working": 6, "fitter": 1}
    exact = Game(start, moves).mean_time(lambda m: (m["failed"] == 1) & (m["urgent"] == 1))
    model = sojourn.load(EXAMPLES / "workshop.pnpro", {"N": 6})
    found = sojourn.passage(model, target="failed=1 & urgent=1", moments=1)
    assert found.mean() == pytest.approx(exact, rel=1e-9)


def test_an_unbounded_place_is_answered_on_a_region(tmp_path):
    moves = [Move("in", 30, {}, {"p": 1}, servers=np.inf), Move("out", 1, {"p": 1}, servers=np.inf)]
    (path := tmp_path / "open.pnpro").write_text(nets.as_pnpro(Game({"p": 0}, moves)))
    found = sojourn.transient(path, {"few": "p <= 1"}, [0.1]).measures["few"]["mean"][0]
    mean = -30 * math.expm1(-0.1)
    assert found == pytest.approx((1 + mean) * math.exp(-mean), abs=1e-8)


def ring(length):
    """One token in a ring, each of whose places has a complement."""
    start = {f"on{k}": int(k == 0) for k in range(length)}
    start |= {f"off{k}": int(k != 0) for k in range(length)}
    pairs = [(k, (k + 1) % length) for k in range(length)]
    moves = [
        Move(f"t{a}", 20 + a, {f"on{a}": 1, f"off{b}": 1}, {f"off{a}": 1, f"on{b}": 1})
        for a, b in pairs
    ]
    return Game(start, moves)


@pytest.mark.parametrize(("length", "drops_places"), [(31, False), (32, True)])
def test_implied_places_leave_the_state_only_to_shorten_keys(length, drops_places, tmp_path):
    (path := tmp_path / "ring.pnpro").write_text(nets.as_pnpro(ring(length)))
    model = load_file(path, {})
    assert (len(model.variables) < 2 * length) == drops_places
    assert compact_layout(model).words == 1
    assert {(v.high, v.declared) for v in model.variables} == {(1, True)}
    check_means(path, ring(length), 1)


def test_a_net_is_still_right_when_the_search_for_invariants_gives_up(monkeypatch, tmp_path):
    monkeypatch.setattr(invariants, "WORK_BUDGET", 40)
    (path := tmp_path / "ring.pnpro").write_text(nets.as_pnpro(ring(5)))
    assert not all(v.declared for v in load_file(path, {}).variables)
    check_means(path, ring(5), 0.1)


@pytest.mark.parametrize("name", FORMATS)
def test_a_stored_chain_carries_its_net_in_any_encoding(name, tmp_path):
    path, game = written(tmp_path, name, 3)
    text = '<?xml version="1.0" encoding="UTF-8"?>\n' + path.read_text().replace("p0", "pé")
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    sojourn.explore(path, output=tmp_path / "chain.h5")
    path.unlink()
    found = sojourn.transient(tmp_path / "chain.h5", "pé", [1]).measures["pé"]["mean"][0]
    assert found == pytest.approx(game.means_at(1)["p0"], abs=1e-8)


@pytest.mark.parametrize("name", FORMATS)
def test_damage_gives_a_model_or_a_message(name, tmp_path):
    path, _ = written(tmp_path, name, 1)
    pieces, chance = re.findall(r"<[^<>]*/>|[\w.]+|.|\n", path.read_text()), random.Random(0)
    junk = ["", "-1", "0", "1e999", "9" * 30, "1/0", "0.5", "#p0", "#(p1)", "a,b", "p2", "t1", "é"]
    refused = 0
    for _ in range(150):
        damaged, at = list(pieces), chance.randrange(len(pieces))
        while not re.search(r"\w", damaged[at]):
            at -= 1
        damaged[at] = chance.choice([*junk, chance.choice(pieces)])
        path.write_text("".join(damaged), "utf-8")
        try:
            load_file(path, {})
        except SojournError as error:
            assert name in str(error)
            refused += 1
    assert 30 < refused < 150
