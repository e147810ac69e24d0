import functools
import math

import pytest
from jani_models import automaton, counter, edge, model, op, saved, to, transient

import sojourn
from support import ROOT, outside

START, SOME, FULL = (op("=", "x", 0), op(">", "x", 0), op("=", "x", 2))
E = math.exp(-2)
AFTER_ZERO = {"lower": 0, "lower-exclusive": True, "upper": 1}


def timed(path, **bounds):
    return op("Pmin", {**path, "time-bounds": bounds})


def mean(value, *ways, **until):
    until = {key.replace("_", "-"): limit for key, limit in until.items()}
    return {"op": "Emax", "exp": value, "accumulate": ways, **until}


def filtered(function, values, states):
    return {"op": "filter", "fun": function, "values": values, "states": states}


def nested(wrap, depth):
    return functools.reduce(lambda inner, _: wrap(inner), range(depth), FULL)


def checked(folder, properties):
    """x counts to 2 at rate 2. A step costs 3 or 5, as a coin that fires with it decides."""
    step = edge(to(x=op("+", "x", 1)), rate=2, guard=op("<", "x", 2), action="go")
    coin = edge(to(chance=0.5, cost=3), to(chance=0.5, cost=5), rate=1, action="go")
    here = {"name": "l", "transient-values": [{"ref": "cost", "value": "x"}]}
    parts = [automaton("a", step, locations=[here]), automaton("b", coin)]
    variables = [counter("x", 2), transient("cost", "real", 0)]
    return saved(folder, model(parts, variables, syncs=[["go", "go"]], properties=properties))


def values(result):
    return {found["name"]: found.get("value", found.get("refused")) for found in result.properties}


def test_properties_match_closed_forms(tmp_path):
    cases = {
        "eventually": (timed(op("F", FULL), upper=1), 1 - 3 * E),
        "until": (timed(op("U", START, FULL), upper=1), 0),
        "always": (timed(op("G", START), upper=1), E),
        "weak": (timed(op("W", START, FULL), upper=1), E),
        "weak later": (timed(op("W", START, FULL), lower=1, upper=2), 1 - E + E * E),
        "open": (timed(op("U", START, SOME), **AFTER_ZERO), 1 - E),
        "open in the goal": (timed(op("U", FULL, START), **AFTER_ZERO), 0),
        "open always": (timed(op("G", START), **AFTER_ZERO), E),
        "release": (timed(op("R", FULL, op("¬", FULL)), upper=1), 3 * E),
        "then": (timed(op("F", op("=", "x", 1)), lower=1, upper=1), 2 * E),
        "instant": (mean("cost", time_instant=1), 2 - 4 * E),
        "time": (mean("cost", "time", reach=FULL), 0.5),
        "steps": (mean("cost", "steps", reach=FULL), 8),
        "squares": (mean(op("*", "cost", "cost"), "steps", reach=FULL), 34),
        "counted": (mean(1, "steps", time_instant=1), 2 - 4 * E),
        "both": (mean("cost", "steps", "time", reach=FULL), 8.5),
        "exit": (mean("cost", "exit", reach=FULL), 1),
        "long": (op("Smax", "cost"), 2),
        "start": (filtered("max", op("Pmax", op("F", {"op": "deadlock"})), {"op": "initial"}), 1),
        "count": (filtered("count", SOME, True), 2),
    }
    path = checked(tmp_path, {name: case[0] for name, case in cases.items()})
    expected = {name: case[1] for name, case in cases.items()}
    assert values(sojourn.check(path)) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    named = sojourn.check(path, properties='"r": R{"cost"}=? [ F x=2 ]')
    assert values(named)["r"] == pytest.approx(8.5, rel=1e-9)


def test_what_is_not_covered_is_refused_alone(tmp_path):
    cases = {
        "LTL": op("Pmin", op("F", op("G", FULL))),
        "step-bounds": op("Pmin", {**op("F", FULL), "step-bounds": {"upper": 3}}),
        "reward-instants": mean("cost", "time", reward_instants=[{"exp": 1}]),
        "time-bounds": {**op("Pmin", op("F", FULL)), "time-bounds": {"upper": 1}},
        "limit is 50": nested(lambda inner: op(">", op("Pmin", op("F", inner)), 0), 60),
        "only transient": mean("x", "steps", reach=FULL),
        "argmin": filtered("argmin", "x", True),
        "empty": timed(op("F", FULL), lower=2, upper=1),
    }
    found = values(sojourn.check(checked(tmp_path, cases | {"fine": op("Smin", FULL)})))
    assert found.pop("fine") == pytest.approx(1, rel=1e-9)
    assert all(cause in refusal for cause, refusal in found.items())


def test_a_property_that_is_too_deep_or_has_no_name_of_its_own_is_refused_alone(tmp_path):
    path = checked(tmp_path, {"deep": "DEEP", "twice": SOME, "again": SOME, "fine": START})
    deep = '{"op":"¬",\n"exp":' * 5000 + "true" + "}" * 5000
    text = path.read_text("utf-8").replace('"DEEP"', deep).replace("again", "twice")
    path.write_text(text.replace('"properties": [', '"properties": [3,'), "utf-8")
    number, deep, first, second, fine = sojourn.check(path).properties
    assert "expected an object" in number["refused"] and "limit is 1,000" in deep["refused"]
    assert "earlier property" in second["refused"]
    assert first["value"] is False and fine["value"] is True


def test_an_open_bound_at_zero_needs_a_start_in_which_time_passes(tmp_path):
    edges = edge(to(x=1), rate=2, guard=START), edge(to(x=2), guard=op("=", "x", 1))
    asked = {"p": timed(op("F", FULL), **AFTER_ZERO)}
    found = []
    for start in (0, 1):
        data = model([automaton("a", *edges)], [counter("x", 2, start)], "ma", properties=asked)
        found.append(values(sojourn.check(saved(tmp_path, data)))["p"])
    assert found[0] == pytest.approx(1 - E, rel=1e-9) and "vanishing start" in found[1]


def test_by_default_a_long_run_value_is_earned_by_steps_too(tmp_path):
    flip = automaton("a", edge(to(x=op("-", 1, "x")), rate=2))
    asked = {"both": op("Smin", "x"), "time": {**op("Smin", "x"), "accumulate": ["time"]}}
    with pytest.warns(sojourn.SojournWarning, match="each step earns this value too"):
        result = sojourn.check(saved(tmp_path, model([flip], [counter("x", 1)], properties=asked)))
    assert values(result) == pytest.approx({"both": 1.5, "time": 0.5}, rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("unary_minus", 13 / 12),
        ("integer_power", 1.75),
        ("integer_quotient", 0.875),
        ("real_remainder", 14 / 3),
        ("open_at_zero", (1 - math.exp(-1)) ** 2),
        ("passive_partner", 11 / 6),
        ("empty_reward_bounds", (1 - math.exp(-1)) ** 3),
        ("schema_key", 11 / 6),
    ],
)
def test_what_storm_reads_beyond_the_specification(name, value):
    found = sojourn.check(ROOT / f"tests/cases/readers/{name}.jani")[0]
    assert found == pytest.approx(value, rel=1e-10)


@pytest.mark.mpi
def test_probabilities_that_fall_short_in_a_state_are_refused():
    with pytest.raises(sojourn.InputError, match=r"automata\[0\].edges\[1\]: .* to 1 .*\(x=1\)"):
        sojourn.check(ROOT / "tests/cases/readers/short_probabilities.jani")


@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("tandem", {"c": 5, "T": 1000, "t": 0.2}),
        ("cluster", {"N": 2, "T": 2000, "t": 20}),
        ("embedded", {"MAX_COUNT": 2, "T": 12}),
    ],
)
def test_qcomp_agrees_with_its_prism_twins(name, constants):
    jani, prism, listed = (outside(f"qcomp/{name}.{end}") for end in ("jani", "prism", "props"))
    twin = values(sojourn.check(prism, listed, constants=constants))
    assert all(isinstance(value, float | int) for value in twin.values())
    assert values(sojourn.check(jani, constants=constants)) == pytest.approx(twin, rel=1e-8)


def test_qcomp_has_its_published_values():
    tree = values(sojourn.check(outside("qcomp/hecs.false-1-1.jani")))
    assert tree == pytest.approx({"Unreliability": 0.000109993954, "Unavailability": 1}, rel=1e-8)
    table = sojourn.check(outside("qcomp/philosophers.12.jani"), constants={"TIME_BOUND": 1})
    assert [*values(table).values()] == pytest.approx([1, 0.000759393967, 9.557359896], rel=1e-6)
