"""The benchmarks are too slow to run here, but a renamed module must not break them unseen."""

import importlib.util
import json
import math
import runpy
import sys

import pytest
from rigs import run

from support import ROOT

PEER = ROOT / "benchmarks" / "storm_peer.py"
LIBRARIES = {PEER.with_name("runs.py"), PEER.with_name("peers.py")}
SCRIPTS = sorted(set(ROOT.glob("benchmarks/*.py")) - {PEER, *LIBRARIES})


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_benchmark_imports(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    assert callable(runpy.run_path(str(script))["main"])


@pytest.mark.skipif(not importlib.util.find_spec("stormpy"), reason="this needs stormpy")
def test_the_peer_answers_the_question_that_it_is_asked(tmp_path):
    model = tmp_path / "decay.sm"
    model.write_text("ctmc const double r; module m x: [0..1]; [] x=0 -> r: (x'=1); endmodule")
    done = run(sys.executable, PEER, model, "r=2", "x=1", 0.5, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    assert found["cdf"] == pytest.approx(1 - math.exp(-1), abs=1e-6)
