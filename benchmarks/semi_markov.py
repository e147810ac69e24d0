"""The Laplace route on the voting model: semi_markov.py [SYSTEM, from 0 to 5].

Checks the six state counts, a 100-point curve against the simulator's band, and s-points against
the paper's iteration in SciPy. Times that iteration, and the farm on 1 and on 2 ranks.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.engine.laplace.passage import timed_chain
from sojourn.engine.laplace.solver import TransformSolver
from sojourn.engine.linear.absorbing import AbsorbingChain, absorbing_chain
from sojourn.engine.operators.transforms.labels import shifted_labels
from sojourn.engine.operators.transforms.placement import placed_system
from sojourn.engine.options import LinearOptions
from sojourn.statespace.delays.laws import DelayLaws
from sojourn.statespace.generator.generate import generate
from sojourn.statespace.model import Model

VOTING = Path(__file__).resolve().parent.parent / "examples" / "voting.mod"
BIN = Path(sys.executable).parent
SYSTEMS = [
    ((18, 6, 3), 2_061),
    ((60, 25, 4), 106_540),
    ((100, 30, 4), 249_760),
    ((125, 40, 4), 541_280),
    ((150, 40, 5), 778_850),
    ((175, 45, 5), 1_140_050),
]
TOLERANCE = 1e-13
"""Of L(s): what a CDF to 1e-10 needs."""
TERMS, SAMPLED_TERMS = 128, [16, 48, 80, 112]


def constants(system: int) -> dict[str, int]:
    return dict(zip(("CC", "MM", "NN"), SYSTEMS[system][0], strict=True))


def run_command(system: int, times: str, ranks: int) -> tuple[dict[str, Any], float, float]:
    """Return the command's answer, its seconds, and the peak bytes of its largest process."""
    given = ",".join(f"{name}={value}" for name, value in constants(system).items())
    launcher = [str(BIN / "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    command = [str(BIN / "sojourn"), "passage", str(VOTING), "--const", given, "--times", times]
    began = time.perf_counter()
    job = subprocess.Popen([*launcher, *command, "--json"], stdout=subprocess.PIPE)
    output = job.stdout.read() if job.stdout else b""
    _, status, usage = os.wait4(job.pid, 0)
    assert status == 0
    return json.loads(output), time.perf_counter() - began, usage.ru_maxrss * 1024.0


def papers_iteration(chain: AbsorbingChain, delays: DelayLaws, s: complex) -> tuple[complex, float]:
    """Return L(s) by eq. 15, stopped when the mass under way is negligible, and the seconds."""
    arcs, final = chain.moves.listed(), chain.final
    indices, starts = arcs.sources.astype(np.int32), arcs.starts.astype(np.int32)
    began = time.perf_counter()
    table = (delays.shifted(np.array([s]))[:, 0] * np.exp(-s * delays.least))[delays.of_row]
    matrix = sparse.csr_array(((arcs.rates * table[arcs.delays])[arcs.codes], indices, starts))
    matrix.resize(arcs.rows, arcs.rows)
    last, vector = final.rates * table[final.delays], chain.start.dense(arcs.rows).astype(complex)
    total, steps = 0j, 0
    while steps % 10 or np.abs(vector).sum() > TOLERANCE:
        total += vector[final.sources] @ last
        vector, steps = matrix @ vector, steps + 1
    return total, time.perf_counter() - began


def seconds_per_point(model: Model, horizon: float) -> tuple[float, float]:
    """Time both solvers on the points of one Euler band: all for ours, and an even sample."""
    whole = generate(Comm(), model, stop=model.passage.target)
    targets = whole.where(model.passage.target, "the target")
    chain = absorbing_chain(whole, whole.initial, targets, np.zeros_like(targets))
    timed, s = timed_chain(chain), (6.25 + 0.5j * np.pi * np.arange(TERMS)) / horizon
    delays = timed.delays
    assert delays is not None
    began = time.perf_counter()
    labels = shifted_labels(timed)
    with placed_system(timed, labels, 1, Progress()) as system:
        solved = TransformSolver(system, LinearOptions(), TOLERANCE).solve(s)
    ours = (time.perf_counter() - began) / TERMS
    values, seconds = zip(
        *(papers_iteration(chain, delays, z) for z in s[SAMPLED_TERMS]), strict=True
    )
    found = (solved.values * np.exp(-s * labels.shift))[SAMPLED_TERMS]
    np.testing.assert_allclose(found, values, rtol=0, atol=2 * TOLERANCE)
    return ours, float(np.mean(seconds))


def main(system: int) -> None:
    step = SYSTEMS[system][0][0] / 40
    grid = f"{step}:{100 * step}:{step}"
    run_command(0, "20", 2)  # fills the kernel cache
    (one, one_wall, peak), (two, two_wall, _) = (run_command(system, grid, n) for n in (1, 2))
    np.testing.assert_allclose(two["cdf"], one["cdf"], rtol=0, atol=1e-10)
    assert len(one["cdf"]) == 100 and two["computing_ranks"] == 2

    model = sojourn.load(VOTING, constants(system))
    assert isinstance(model, Model)
    simulated = sojourn.passage(model, times=one["times"], method="simulation").to_arrays()
    assert ((simulated["cdf_lower"] <= one["cdf"]) & (one["cdf"] <= simulated["cdf_upper"])).all()
    gap = np.abs(simulated["cdf"] - one["cdf"]).max()
    band = (simulated["cdf_upper"] - simulated["cdf_lower"]).max() / 2
    ours, papers = seconds_per_point(model, 100 * step)
    for other, (_, states) in enumerate(SYSTEMS[: system + 1]):
        assert sojourn.explore(VOTING, constants=constants(other)).states == states

    one_farm, two_farm = one["seconds"]["solve"], two["seconds"]["solve"]
    rows = [
        ("state counts that match the paper", f"{system + 1} of {system + 1}"),
        ("s-points for 100 times", f"{one['s_points']}"),
        ("error estimate of the CDF", f"{one['error_bound']:.1e}"),
        ("largest gap to the simulation", f"{gap:.1e}, in a band of {band:.1e}"),
        ("peak memory on 1 rank", f"{peak / 1e6:.0f} MB"),
        ("per s-point: the paper's iteration in SciPy", f"{papers:.3g} s"),
        ("per s-point: Sojourn, with its set-up", f"{ours:.3g} s"),
        ("their ratio", f"{papers / ours:.0f}"),
        ("the farm on 1 and on 2 ranks", f"{one_farm:.1f} s, {two_farm:.1f} s"),
        ("their ratio", f"{one_farm / two_farm:.2f}"),
        ("the whole command on 1 and on 2 ranks", f"{one_wall:.1f} s, {two_wall:.1f} s"),
        ("their ratio", f"{one_wall / two_wall:.2f}"),
    ]
    print(f"| Voting system {system}, {SYSTEMS[system][1]:,} states | Measured |")
    print("|---|---|")
    for row in rows:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
