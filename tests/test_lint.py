import runpy

from support import ROOT

CHECKS = runpy.run_path(str(ROOT / "tools" / "layering.py"))


def write(root, texts):
    for name, text in texts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def test_an_import_from_above_or_beside_is_found(tmp_path):
    texts = {
        "engine/a.py": "from sojourn.solvers.mean_values import mva",
        "cluster/a.py": "def late():\n    from sojourn import passage",
        "partition/a.py": "import sojourn.statespace.arcs\nfrom sojourn.core import simd",
    }
    write(tmp_path, texts)
    faults = CHECKS["layering_faults"](tmp_path)
    assert [fault.split(": ")[1].split()[0] for fault in faults] == ["cluster", "engine"]


def test_the_rooms_of_the_engine_keep_their_order_and_leave_arcs_alone(tmp_path):
    texts = {
        "engine/job.py": "from sojourn.engine.operators.operator import Operator",
        "engine/laplace/a.py": "def late():\n    from sojourn.engine.simulation import paths",
        "engine/linear/a.py": "from sojourn.statespace import arcs\nrows = chain.arcs.rows",
        "engine/lumping/a.py": "import math",
        "engine/operators/a.py": "from sojourn.statespace.arcs import Arcs\nchain.arcs",
        "engine/questions/a.py": "from sojourn.engine.planning import planner",
    }
    write(tmp_path, texts)
    faults = [
        fault.removeprefix(f"{tmp_path}/engine/") for fault in CHECKS["room_faults"](tmp_path)
    ]
    places = ["job.py:1", "laplace/a.py:2", "linear/a.py:1", "linear/a.py:2", "lumping/a.py"]
    assert [fault.split(": ")[0] for fault in faults] == places


def test_a_circle_is_found_even_through_a_late_import(tmp_path):
    texts = {
        "engine/a.py": "from sojourn.engine import b, c",
        "engine/b.py": "def late():\n    from sojourn.engine.a import thing",
        "engine/c.py": "import math",
    }
    write(tmp_path, texts)
    (circle,) = CHECKS["circles"](tmp_path)
    assert "sojourn.engine.a" in circle and "sojourn.engine.b" in circle
    assert "sojourn.engine.c" not in circle


def test_a_flag_below_the_command_line_is_found(tmp_path):
    texts = {
        "sojourn/cli/a.py": 'option("-m --max-states limit", "Unlike --requeue of sbatch.")',
        "engine/a.py": '"""Serves --max-states."""\nfail(f"{n} states; raise --max-states")',
        "cluster/a.py": 'run("sbatch", "--requeue", "--max-states-of-theirs", "`max_states`")',
    }
    write(tmp_path, texts)
    (fault,) = CHECKS["flag_spellings"](tmp_path)
    assert fault.startswith(f"{tmp_path}/engine/a.py:2: ") and fault.endswith("--max-states")


def test_an_absolute_tolerance_alone_is_found(tmp_path):
    lines = [
        "np.testing.assert_allclose(a, b, atol=1e-15)",
        "np.testing.assert_allclose(a, b, rtol=0, atol=1e-15)",
        "assert_allclose(a, b, 1e-9, atol=1e-15)",
        "assert np.allclose(a, b, atol=1e-15)",
    ]
    write(tmp_path, {"a.py": "\n".join(lines)})
    find = runpy.run_path(str(ROOT / "tools" / "tolerances.py"))["hidden_tolerances"]
    assert sorted(fault.split(":")[1] for fault in find(tmp_path)) == ["1", "4"]
