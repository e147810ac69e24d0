"""Every question has the same answer on blocks as on arcs, and as dense matrices give."""

import json
import zlib
from dataclasses import replace

import dense
import h5py
import jani_models as jani
import numpy as np
import pytest
from block_chains import choose_cuts
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from petri_nets import as_pipe, as_pnpro, random_game
from random_networks import random_question
from scipy.linalg import expm

import sojourn
from sojourn.core.errors import InputError, SojournError
from sojourn.core.progress import Progress
from sojourn.statespace.load import read_source
from sojourn.statespace.model import Source
from support import EXAMPLES

pytestmark = pytest.mark.mpi
TIMES = [0.0, 0.4, 2.0]
SEEDS = st.integers(0, 2**32)
MOST_TOKENS = 10


@pytest.fixture(autouse=True)
def arbitrary_cuts(monkeypatch):
    """Left to itself, a small model would be one block."""

    def any_cut(code):
        names = list(code.layout.fields)
        random = np.random.default_rng(zlib.crc32(repr((names, code.model.source.text)).encode()))
        return [name for name in names if random.random() < 0.5]

    choose_cuts(monkeypatch, any_cut)


def few(examples):
    """Each example compiles many models, and a seed does not shrink."""
    examples = max(examples, settings().max_examples // 20)
    return settings(max_examples=examples, phases=[Phase.generate])


def changes(move):
    places = move.takes | move.gives
    return {p: move.gives.get(p, 0) - move.takes.get(p, 0) for p in places}


def guard(move):
    enough = [f"{place}>={tokens}" for place, tokens in move.takes.items()]
    return enough + [f"{place}<{tokens}" for place, tokens in move.blocked_by.items()]


def as_prism(game):
    text = "".join(f"{p} : [0..{MOST_TOKENS}] init {n};" for p, n in game.start.items())
    for move in game.moves:
        updates = " & ".join(f"({p}'={p}+({n}))" for p, n in changes(move).items())
        text += f"[{move.name}] {' & '.join(guard(move))} -> {move.rate} : {updates};"
    return f"ctmc module m {text} endmodule"


def as_dnamaca(game):
    text = rf"\statevector{{ \type{{short}}{{ {', '.join(game.start)} }} }}"
    text += rf"\initial{{ {''.join(f'{p} = {n};' for p, n in game.start.items())} }}"
    for move in game.moves:
        action = "".join(f"next->{p} = {p} + ({n});" for p, n in changes(move).items())
        pace = rf"\priority{{{move.priority + 1}}} \weight" if move.priority else r"\rate"
        text += rf"\transition{{{move.name}}}{{ \condition{{ {' && '.join(guard(move))} }}"
        text += rf"\action{{ {action} }} {pace}{{{move.rate}}} }}"
    return rf"\model{{ {text} }}"


def as_jani(game):
    def edge(move):
        tests = [jani.op("≥", *pair) for pair in move.takes.items()]
        tests += [jani.op("<", *pair) for pair in move.blocked_by.items()]
        updates = {p: jani.op("+", p, n) for p, n in changes(move).items()}
        both = tests[0] if len(tests) == 1 else jani.op("∧", *tests)
        return jani.edge(jani.to(**updates), rate=move.rate, guard=both, action=move.name)

    counters = [jani.counter(place, MOST_TOKENS, tokens) for place, tokens in game.start.items()]
    syncs = [[move.name] for move in game.moves]
    data = jani.model([jani.automaton("a", *map(edge, game.moves))], counters, syncs=syncs)
    for sync in data["system"]["syncs"]:
        sync["result"] = sync["synchronise"][0]
    return json.dumps(data)


# The file's name, its writer, and what the language cannot say of a move.
LANGUAGES = [
    ("m.pnpro", as_pnpro, {}),
    ("m.xml", as_pipe, {"servers": 1}),
    ("m.mod", as_dnamaca, {"servers": 1}),
    ("m.sm", as_prism, {"servers": 1, "priority": 0}),
    ("m.jani", as_jani, {"servers": 1, "priority": 0}),
]


class Net:
    """A random token game in one of the languages, and its dense chain."""

    def __init__(self, seed, folder, comm):
        name, write, lacks = LANGUAGES[seed % len(LANGUAGES)]
        self.game = game = random_game(np.random.default_rng(seed))
        game.moves = [replace(move, **lacks) for move in game.moves]
        try:
            self.tokens, generator, self.start = game.chain()
        except TimeoutError:
            assume(False)
        assume(5 <= len(self.start) <= 300)
        self.generator = generator.toarray()
        comm.barrier()
        if comm.rank == 0:
            (folder / name).write_text(write(game))
        comm.barrier()
        self.model = sojourn.load(folder / name)
        self.limits = expm(self.generator).clip(0)
        for _ in range(45):
            self.limits = self.limits @ (self.limits / self.limits.sum(axis=1, keepdims=True))

    def at(self, time):
        return self.start @ expm(self.generator * time)


def on_blocks(question, model, **options):
    found = question(model, storage="blocks", progress=Progress(), **options)
    assert found.to_dict()["storage"] == "blocks"
    return found


def close(expected, error=1e-9):
    return pytest.approx(expected, rel=1e-9, abs=error)


def numbers(result):
    """Return the figures of a result's JSON that the model alone decides."""
    values = result.to_dict()
    kept = "states", "transitions", "deadlocks", "cdf", "moments", "arrival_probability", "sources"
    return np.hstack([np.array(values.get(key, ()), float) for key in kept])


def assert_forms_agree(question, model, error=1e-9, **options):
    try:
        expected = question(model, storage="arcs", progress=Progress(), **options)
    except SojournError as refusal:
        with pytest.raises(type(refusal)):
            question(model, storage="blocks", progress=Progress(), **options)
        return
    found = question(model, storage="blocks", progress=Progress(), **options)
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-7, atol=error)


@few(5)
@given(SEEDS, st.sampled_from(["auto", "stripes"]), st.sampled_from(["always", "never"]))
def test_measures_are_those_of_dense_matrices(comm, shared_path, seed, partition, lump):
    net, options = Net(seed, shared_path, comm), {"partition": partition, "lump": lump}
    method = ["auto", "uniformization", "polynomial", "rational", "euler"][seed // 5 % 5]
    product, firings = net.tokens["p1"] * net.tokens["p4"], net.game.firing_rates()["t0"]
    measures = {"p1*p4": product, "p0>p3": net.tokens["p0"] > net.tokens["p3"]}
    measures["throughput(t0)"] = firings
    asked = options | {"measures": list(measures)}
    over_time = on_blocks(sojourn.transient, net.model, times=TIMES, method=method, **asked)
    long_run = on_blocks(sojourn.steady, net.model, **asked)
    for text, values in measures.items():
        assert over_time.measures[text]["mean"] == close([net.at(t) @ values for t in TIMES], 1e-8)
        assert long_run.measures[text]["mean"] == close(net.start @ net.limits @ values)


@few(3)
@given(SEEDS, st.sampled_from(["auto", "stripes"]))
def test_tables_and_filters_go_by_the_order_of_the_variables(comm, shared_path, seed, partition):
    net, options = Net(seed, shared_path, comm), {"partition": partition}
    order = np.lexsort(list(net.tokens.values())[::-1])
    table = on_blocks(sojourn.transient, net.model, by_state=True, times=TIMES, **options).by_state
    assert table["probabilities"] == close(np.array([net.at(t)[order] for t in TIMES]))
    table = on_blocks(sojourn.steady, net.model, by_state=True, **options).by_state
    assert table["probabilities"] == close((net.start @ net.limits)[order])
    goal, least = net.tokens["p0"] > 0, int(np.median(net.tokens["p4"]))
    chosen = order[net.tokens["p4"][order] >= least]
    cases = {
        "P=? [ F=1.5 p0>0 ]": expm(1.5 * net.generator) @ goal,
        "S=? [p0>0]": net.limits @ goal,
    }
    expected = {f"filter(first, {text}, p4>={least})": v[chosen[0]] for text, v in cases.items()}
    expected |= {f"filter(sum, {text}, p4>={least})": v[chosen].sum() for text, v in cases.items()}
    found = on_blocks(sojourn.check, net.model, properties=list(expected), **options)
    assert [each["value"] for each in found.properties] == close(list(expected.values()), 1e-8)


@few(6)
@given(SEEDS)
def test_passages_are_those_of_arcs(comm, shared_path, seed):
    net, random = Net(seed, shared_path, comm), np.random.default_rng(seed + 1)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def condition():
        place = pick(*net.tokens)
        return f"{place}{pick('>=', '<=')}{pick(*net.tokens[place])}"

    method = pick("auto", "uniformization", "polynomial", "rational", "euler", "laguerre")
    options = {"target": f"{condition()} & {condition()}", "method": method, "times": TIMES}
    options |= {"source": pick(None, condition()), "avoid": pick(None, None, condition())}
    options |= {"weights": pick("time", "jump", "entry")} if options["source"] else {}
    options |= {"moments": pick(None, 2), "start_counts": pick(False, False, True)}
    options |= {"partition": pick("auto", "stripes", "random"), "lump": pick("always", "never")}
    assert_forms_agree(sojourn.passage, net.model, 1e-8, **options)
    assert_forms_agree(sojourn.explore, net.model)


@few(2)
@given(SEEDS)
def test_timings_of_networks_are_those_of_arcs(seed):
    try:
        network, timing = random_question(seed)
    except InputError:
        assume(False)
    options = {"times": TIMES, "method": "uniformization", "max_states": 5000, "tolerance": 1e-7}
    assert_forms_agree(sojourn.passage, network, 1e-6, **timing, **options)


def test_a_passage_between_sets_is_that_of_dense_matrices():
    model = dense.prism(
        "module m x : [0..3]; y : [0..2]; [] x<3 -> 1+y : (x'=x+1); [] x>0 -> 2 : (x'=x-1);"
        "[] y<2 & x>0 -> x : (y'=y+1); [] y>0 -> 1.5 : (y'=0); endmodule"
    )
    x, y = np.divmod(np.arange(12), 3)
    dx, dy = x - x[:, None], y - y[:, None]
    rates = (dy == 0) * ((dx == 1) * (1 + y[:, None]) + 2 * (dx == -1))
    rates = rates + (dx == 0) * ((dy == 1) * x[:, None] + 1.5 * ((y == 0) & (dy < 0)))
    start = dense.stationary(rates) * (x == 1)
    ends = np.flatnonzero(x == 3), np.flatnonzero((x == 0) & (y == 2))
    _, expected = dense.passage_curves(rates, start / start.sum(), *ends, TIMES)
    asked = {"source": "x=1", "target": "x=3", "avoid": "x=0 & y=2", "times": TIMES}
    for method in ("uniformization", "euler"):
        assert on_blocks(sojourn.passage, model, method=method, **asked).cdf(TIMES) == close(
            expected
        )
    simulated = on_blocks(sojourn.passage, model, method="simulation", samples=20_000, **asked)
    assert simulated.cdf(TIMES) == close(expected, 0.015)


def test_counts_and_histograms_of_a_queue():
    text = r"""\model{ \statevector{ \type{short}{ n, phase } } \initial{ n = 0; phase = 0; }
      \transition{flip}{ \action{ next->phase = 1 - phase; } \rate{3} }
      \transition{arrive}{ \condition{ n < 3 } \action{ next->n = n + 1; } \rate{1} }
      \transition{serve}{ \condition{ n > 0 } \action{ next->n = n - 1; } \rate{2} } }
    \performance{ \countmeasure{served}{ \estimator{mean} \transition{serve} }
      \statemeasure{length}{ \estimator{mean distribution} \expression{n} } }"""
    found = on_blocks(sojourn.steady, read_source(Source("dnamaca", "q.mod", text))).measures
    assert found["served"]["mean"] == close(14 / 15)
    assert found["length"]["distribution"]["probabilities"] == close(np.array([8, 4, 2, 1]) / 15)


def test_a_choice_is_judged_on_blocks(comm, shared_path):
    def step(start, end, rate=None):
        return jani.edge(jani.to(x=end), rate=rate, guard=jani.op("=", "x", start))

    edges = step(0, 1, 2), step(1, 2), step(1, 3), step(2, 4, 0.5), step(3, 4, 0.5)
    data = jani.model([jani.automaton("a", *edges)], [jani.counter("x", 4)], "ma")
    path = comm.broadcast(jani.saved(shared_path, data) if comm.rank == 0 else None)
    assert on_blocks(sojourn.passage, path, target="x=4", moments=1).moments == close([2.5])
    with pytest.raises(SojournError, match="nondeterminism"):
        on_blocks(sojourn.passage, path, target="x=2")


def test_a_stored_chain_is_the_same_from_either_form(shared_path):
    contents = []
    for form in ("arcs", "blocks"):
        path = shared_path / f"{form}.h5"
        found = sojourn.explore(EXAMPLES / "workshop.pnpro", output=path, storage=form)
        assert found.details["storage"] == form
        with h5py.File(path) as file:
            contents.append({name: file[name][()] for name in file})
    assert contents[0].keys() == contents[1].keys()
    assert all(np.array_equal(contents[0][name], contents[1][name]) for name in contents[0])
