import csv
import json
import os
import pty
import re
import subprocess

import numpy as np
import pytest

from sojourn.cli.commands import program
from support import EXAMPLES, call_sojourn, command_line, run_sojourn

TREE = [EXAMPLES / "tree.sm", "--const", "N=6"]
CYCLE = [*TREE, "--source", "start", "--target", "finish", "--times", "0:40:0.1"]
TWO_STATES = "ctmc\nmodule m\nx : [0..2];\n[] x=0 -> 6 : (x'=1);\nendmodule\n"


def on_ranks(ranks, *arguments):
    return call_sojourn(*arguments) if ranks == 1 else run_sojourn(*arguments, ranks=ranks)


def answer(*arguments, ranks=1):
    done = on_ranks(ranks, *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def small(tmp_path):
    path = tmp_path / "small.sm"
    path.write_text(TWO_STATES)
    return path


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_any_number_of_ranks_gives_the_reference_curve(ranks):
    options = ["--quantiles", "0.95", "--moments", "1", "--partition", "stripes"]
    found = answer("passage", *CYCLE, *options, "--linear-solver", "krylov", ranks=ranks)
    assert (found["method"], found["weights"], found["ranks"]) == ("uniformization", "time", ranks)
    assert (len(found["times"]), found["times"][3], found["times"][-1]) == (401, 0.3, 40)
    assert abs(found["cdf"][50] - 0.9165421523992) <= found["error_bound"] + 1e-13 <= 2e-10
    assert found["pdf"][50] == pytest.approx(0.04312323949062, abs=1e-10)
    assert found["quantiles"] == {"0.95": pytest.approx(5.978052586508, abs=1e-8)}
    assert found["moments"] == [pytest.approx(2.3209915749203, abs=1e-9)]
    assert {"explore", "stationary", "solve"} <= found["seconds"].keys()


def test_ranks_that_own_no_states(small):
    question = ["--target", "x=1", "--times", "1", "--moments", "2", "--partition", "stripes"]
    found = json.loads(run_sojourn("passage", small, *question, "-n", "4", "--json").stdout)
    assert found["ranks"] == 4
    np.testing.assert_allclose([*found["cdf"], *found["moments"]], [-np.expm1(-6), 1 / 6, 1 / 18])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWO_STATES.replace("->", "-"), ["--target", "x=1"], "line 4"),
        (TWO_STATES, ["--target", "xx=1"], "did you mean 'x'"),
        (TWO_STATES + "const int K;\nformula f = K;", ["--target", "x=f"], "--const K="),
        (TWO_STATES, ["--target", "x=1", "--source", "x=2"], "source set is empty"),
        (TWO_STATES.replace("x'=1", "x'=3"), ["--target", "x=1"], "x would become 3"),
    ],
)
def test_bad_input_ends_all_ranks_with_one_message(small, text, options, message, ranks):
    small.write_text(text)
    done = on_ranks(ranks, "passage", small, *options)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count(message) == done.stderr.count("sojourn:") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--tagret", "x=1"], 2, "--target"),
        (["--target", "x=1", "--const", "a"], 2, "NAME=VALUE"),
        (["--target", "x=1", "--output", "nowhere/out.csv"], 2, "no folder"),
        (["--target", "x=1", "--plot", "out.txt"], 2, ".png"),
        (["--target", "x=1", "--partition", "none"], 2, "sojourn: --partition: "),
        (["--target", "x=1", "--max-states", "1"], 3, "more than 1 states"),
    ],
)
def test_bad_options(small, options, status, message):
    done = call_sojourn("passage", small, *options)
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr


@pytest.mark.parametrize("name", [name for name in program.commands if name != "examples"])
def test_help_lists_a_few_common_options_first_and_every_option_once(name):
    text = call_sojourn(name, "--help").stdout
    (heading, common), *rest = re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", text, re.MULTILINE)
    first, later = (
        re.findall(r"^  (-[\w-]+)", rows, re.MULTILINE)
        for rows in (common, "".join(rows for _, rows in rest))
    )
    assert heading == "Common options" and 0 < len(first) < 10
    flags = [parameter.opts[0] for parameter in program.commands[name].params]
    assert sorted(first + later) == sorted(flag for flag in flags if flag.startswith("-"))


def test_a_target_that_is_never_reached(small):
    done = run_sojourn("passage", small, "--target", "x=2", "--quantiles", "0.5", "--json", ranks=2)
    found = json.loads(done.stdout)
    assert (set(found["cdf"]), found["quantiles"]) == ({0}, {"0.5": None})
    assert done.stderr.count("warning: the target is never reached") == 1


def test_the_summary_files_and_plot(small, tmp_path):
    table, picture = tmp_path / "out.CSV", tmp_path / "out.png"
    done = run_sojourn("passage", small, "--target", "x=1", "--output", table, "--plot", picture)
    for line in ("mean         0.1666666667", "99% by       0.7675283643", "error bound", "time"):
        assert line in done.stdout
    header, *rows = csv.reader(table.read_text().splitlines())
    t, pdf, cdf, sf = np.array(rows, float).T
    assert header == ["t", "pdf", "cdf", "sf"]
    assert cdf[-1] >= 0.999
    np.testing.assert_allclose([pdf / 6, sf], [np.exp(-6 * t)] * 2, rtol=0, atol=1e-12)
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.CSV", "out.png", "small.sm"]


def test_the_keys_of_the_other_commands():
    found = answer("explore", *TREE, ranks=2)
    assert [found[key] for key in ("states", "transitions", "deadlocks")] == [5544, 24192, 0]
    network = [EXAMPLES / "tree.toml", "--const", "population=6"]
    means = answer("means", *network)
    assert means["throughput"] == {"jobs": pytest.approx(6 / 2.3209915749203)}
    length = means["queue_length"]["q1"]["jobs"]
    assert answer("steady", *TREE, "--measure", "n1")["measures"]["n1"]["mean"] == pytest.approx(
        length
    )
    moving = answer("transient", *network, "--measure", "q1", "--times", "0,500")
    assert moving["measures"]["q1"]["mean"] == pytest.approx([6, length])


def test_a_files_own_limit_on_iterations_gives_status_3(tmp_path):
    path = tmp_path / "voting.mod"
    path.write_text((EXAMPLES / "voting.mod").read_text() + r"\solution{\maxiterations{2}}")
    done = run_sojourn("steady", path, "--measure", "p1", ranks=2)
    assert (done.returncode, done.stdout) == (3, "")
    assert done.stderr.count("residual") == 1


def test_a_terminal_gets_a_bar_and_a_log_gets_none(small):
    small.write_text(TWO_STATES.replace("endmodule", "[] x=1 -> 1e-7 : (x'=2);\nendmodule"))
    command = command_line("passage", small, "--target", "x=2", "--times", "3e6")
    command += ["--method", "uniformization"]
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as job:
        os.close(terminal)
        shown = b""
        while b"left" not in shown:
            shown += os.read(screen, 4096)
        job.kill()
    os.close(screen)
    assert b"\x1b[" in shown
    assert b"\x1b[" not in subprocess.run(command, capture_output=True).stderr
