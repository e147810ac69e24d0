"""Doctor solves a model. tests/cluster/test_launch.py has its checks of MPI."""

import json

import pytest

from sojourn.cli import checkup
from sojourn.cli.main import run
from sojourn.statespace.compiler import native


@pytest.mark.mpi
def test_a_sound_installation_solves(comm):
    assert checkup.solve(comm).status == "ok"


def test_a_wrong_answer_is_a_failure(comm):
    found = checkup.solve(comm, checkup.TRIAL_MODEL.replace("-> up", "-> 1.000001 * up"))
    assert found.status == "failed" and "gave the probability 0.36" in found.detail


def test_an_llvm_that_cannot_read_our_code_is_a_failure(monkeypatch, capsys):
    real = native._compile
    monkeypatch.setattr(native, "_compile", lambda text: real(text.replace("ptr", "pointer")))
    monkeypatch.setattr(checkup, "ranks", lambda _comm: checkup.Finding("ok", "not tried"))
    assert run(["doctor", "--json"]) == 2
    checks = json.loads(capsys.readouterr().out)["checks"]
    assert [name for name, check in checks.items() if check["status"] == "failed"] == ["solve"]
    assert "LLVM IR parsing error" in checks["solve"]["detail"]
