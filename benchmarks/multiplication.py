"""One full multiplication on one core in both storage forms, beside SciPy and PETSc, as JSON.

    python benchmarks/multiplication.py MODEL CONSTANTS TARGET

The chain is the one that a passage to TARGET multiplies, unlumped. On a processor with AVX-512, set
NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES=+avx2,+fma,+bmi2 to time AVX2 alone.
"""

import argparse
import json
import math
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.engine.job import Job
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.stepper import Stepper
from sojourn.engine.planning.passage_chains import passage_chain
from sojourn.engine.quantities import Passage
from sojourn.engine.questions.passage.answer import on_the_way
from sojourn.statespace.chain import Weights

BATCH_ENTRIES = 5e6
"""Small chains are multiplied several times in a row, as a run does."""


def least_seconds(works: dict[str, Callable[[], object]], repeats: int = 25) -> dict[str, float]:
    """The works take turns, so that a busy spell of the machine hits them alike."""
    least = dict.fromkeys(works, math.inf)
    for _ in range(repeats):
        for name, work in works.items():
            began = time.perf_counter()
            work()
            least[name] = min(least[name], time.perf_counter() - began)
    return least


def operator_of(options: argparse.Namespace, storage: str) -> Operator:
    pairs = (pair.split("=") for pair in options.constants.split(",") if pair)
    model = sojourn.load(options.model, {name: json.loads(value) for name, value in pairs})
    job, passage = Job(Comm(), storage=storage), Passage(model.parse(options.target, "TARGET"))
    _, chain = on_the_way(job, passage_chain(job, model, passage).chain, passage)
    return chain.operator()


def checked_stepper(operator: Operator, x: np.ndarray) -> tuple[Stepper, sparse.csr_array]:
    """Return a stepper, and the matrix by which its first step from x was found right."""
    stepper, listed = operator.step_matrix().stepper(), operator.listed()
    rate = stepper.matrix.rate
    arrays = listed.rates[listed.codes] / rate, listed.sources.copy(), listed.starts.copy()
    matrix = sparse.csr_array(arrays, shape=(listed.rows, listed.rows))
    matrix += sparse.diags_array(1 - operator.exit_rates() / rate)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    stepper.start(Weights.of(x))
    stepper.advance(1, 0.0)
    np.testing.assert_allclose(stepper.vector, matrix @ x, rtol=1e-13)
    return stepper, matrix


def measured(arcs: Operator, blocks: Operator) -> dict[str, object]:
    # Every state holds probability, so that no tile is skipped.
    x = np.random.default_rng(0).random(arcs.rows) + 0.5
    of_blocks, _ = checked_stepper(blocks, x)
    of_arcs, matrix = checked_stepper(arcs, x)
    count = math.ceil(BATCH_ENTRIES / matrix.nnz)

    def repeated(multiply: Callable[[], object]) -> Callable[[], object]:
        return lambda: [multiply() is None for _ in range(count)]

    works = {
        "arcs": lambda: of_arcs.advance(count, 0.0),
        "blocks": lambda: of_blocks.advance(count, 0.0),
        "scipy": repeated(lambda: matrix @ x),
    }
    with suppress(ImportError):
        from petsc4py import PETSc

        parts = (matrix.indptr, matrix.indices, matrix.data)
        peer = PETSc.Mat().createAIJ(matrix.shape, csr=parts, comm=PETSc.COMM_SELF)
        given, product = PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF), peer.createVecLeft()
        peer.mult(given, product)
        np.testing.assert_allclose(product.array, matrix @ x, rtol=1e-13)
        works["petsc"] = repeated(lambda: peer.mult(given, product))
    seconds = {name: spent / count for name, spent in least_seconds(works).items()}
    return {"states": arcs.rows, "entries": matrix.nnz, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "constants", "target"):
        parser.add_argument(name)
    given = parser.parse_args()
    print(json.dumps(measured(operator_of(given, "arcs"), operator_of(given, "blocks"))))


if __name__ == "__main__":
    main()
