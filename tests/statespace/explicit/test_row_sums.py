import numpy as np
import pytest
from arc_lists import dense_rates
from scipy import io, linalg, sparse

import sojourn
from sojourn import InputError
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress

WALK = np.array([[0, 1, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 1, 0]])
LEAKING = np.array([[-2e-6, 2e-6], [1, -1 - 1e-6]])


def warnings_of(matrix):
    return sojourn.from_generator(matrix).load(Comm(), Progress()).warnings


def generators(dtype=float):
    random = np.random.default_rng(5)
    for states in [2, 3, 3, 4, 6, 30] * 15:
        rates = (10 ** random.uniform(-1, 2, (states, states))).astype(dtype)
        np.fill_diagonal(rates, 0)
        yield rates - np.diag(rates.sum(axis=1))


def written(comm, path, matrix):
    if comm.rank == 0:
        io.mmwrite(path, matrix)
    comm.barrier()
    return path


@pytest.mark.mpi
@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_probabilities_in_a_file_are_pointed_out(comm, shared_path, form):
    path = written(comm, shared_path / "walk.mtx", form(WALK))
    found = sojourn.explore(path, progress=Progress())
    assert "all rows sum to 1, as a DTMC's do" in found.warnings[0]


@pytest.mark.parametrize(
    "matrix", [WALK, WALK.T, 0.333 * (1 - np.eye(4)), WALK * [[1], [1], [1], [0]]]
)
def test_probabilities_in_memory_are_pointed_out(matrix):
    assert "sum to 1, as a DTMC's do" in warnings_of(matrix)[0]


def test_rates_are_read_in_silence():
    for matrix in (WALK - np.eye(4), 2 * WALK, np.zeros((2, 2)), [[0, 1], [0, 0]], *generators()):
        assert not warnings_of(matrix)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e6, 1 / 3])
@pytest.mark.parametrize("leak", [1e-5, 1e-6, 1e-8, 1e-11])
@pytest.mark.parametrize("row", [[1, 0], [0.5, 0.5], [1 / 7, 6 / 7]])
def test_a_small_rate_of_leaving_is_not_rounding(scale, leak, row):
    matrix = scale * np.array([[-2e-6, 2e-6, 0], [row[0], -1 - leak, row[1]], [0, 3, -3]])
    if scale * leak < 1e-15 and leak < 1e-9:  # P - I has such noise
        assert "a rate of leaving" in warnings_of(matrix)[0]
        return
    with pytest.raises(InputError, match=r"row 1 sums to -.*subgenerator, add an absorbing state"):
        sojourn.from_generator(matrix)


@pytest.mark.mpi
def test_a_subgenerator_is_refused_in_a_file_and_in_single_precision(comm, shared_path):
    with pytest.raises(InputError, match=r"row 2 sums to -1e-06.*subgenerator"):
        sojourn.explore(written(comm, shared_path / "leak.mtx", LEAKING))
    with pytest.raises(InputError, match="subgenerator"):
        sojourn.from_generator(LEAKING.astype(np.float32))


def test_the_advice_leads_to_the_right_survival():
    whole = np.pad(LEAKING, (0, 1))
    whole[1, 2] = 1e-6
    found = sojourn.passage(sojourn.from_generator(whole, target=[2]), times=[1e11], method="euler")
    assert found.sf(1e11) == pytest.approx(0.8187312443, abs=1e-8)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("form", ["{:.6g}", "{:.6f}", "{:.7e}", "{:.9g}", "{:.15g}", "{:.18e}"])
def test_rounded_generators_are_read(dtype, form):
    for matrix in generators(dtype):
        printed = np.vectorize(lambda x: float(form.format(x)))(matrix)
        misfit = np.abs(printed.sum(axis=1) / printed.diagonal()).max()
        assert len(warnings_of(printed)) in ((1,) if misfit > 1e-9 else (0, 1))


def test_what_cannot_be_told_from_rounding_is_mentioned():
    thirds = [[-0.666667, 0.333333, 0.333333], [0, 0, 0], [0, 0, 0]]
    assert "a rate of leaving" in warnings_of(thirds)[0]
    steps = np.array([[1 - 1e-6, 1e-6], [3e-6, 1 - 3e-6]])
    assert "only within" in warnings_of(steps - np.eye(2))[0]


ROUNDED = np.array(
    [
        [-0.18434, 0.14118, 0, 0.04317],
        [0.21171, -0.60508, 0.35183, 0.04154],
        [0, 0.12958, -0.44334, 0.31376],
        [0, 0, 0, 0],
    ]
)
LAW = np.array([[-3, 2, 0], [0, -2, 1], [1, 0, -4]])


@pytest.mark.mpi
def test_rates_printed_to_five_decimals(comm, shared_path):
    path = written(comm, shared_path / "q.mtx", ROUNDED)
    found = sojourn.passage(path, target="state=4", moments=1, progress=Progress())
    assert found.mean() == pytest.approx(12.0489025, abs=1e-7)
    assert "only within" in found.warnings[0]


@pytest.mark.parametrize("form", ["{:.3g}", "{:.4g}", "{:.2f}", "{:.3f}", "{:.4f}", "{:.4e}"])
def test_few_digits_are_read_and_never_in_silence(form):
    for matrix in generators():
        printed = np.vectorize(lambda x: float(form.format(x)))(matrix)
        misfit = np.abs(printed.sum(axis=1) / printed.diagonal()).max()
        assert len(warnings_of(printed)) == (misfit > 1e-9)


@pytest.mark.parametrize(
    "row",
    [(-3, 1, 1), (-100, 49, 50), (-1.5, 0.7, 0.7), (-0.101, 0.05, 0.05), (-0.1237, 0.1111, 0.0123)],
)
def test_what_the_digits_do_not_explain_is_refused(row):
    with pytest.raises(InputError, match=r"row 0 sums to -.*subgenerator"):
        sojourn.from_generator([row, [1, -1, 0], [0, 0, 0]])


def logarithms():
    random = np.random.default_rng(2)
    for states in [3, 4, 5, 8, 20] * 6:
        rates = random.uniform(0.1, 1, (states, states)) * (random.random((states, states)) < 0.3)
        rates[random.integers(states)] = 0
        np.fill_diagonal(rates, 0)
        yield rates, linalg.logm(linalg.expm(rates - np.diag(rates.sum(axis=1))))


def test_a_logarithm_gives_the_chain_that_it_came_from():
    noisy = [pair for pair in logarithms() if ((pair[1].real < 0) > np.eye(len(pair[0]))).any()]
    assert len(noisy) > 10
    for rates, logarithm in noisy:
        chain = sojourn.from_generator(logarithm + 1e-17j).load(Comm(), Progress())
        found = dense_rates(chain.arcs)
        np.testing.assert_allclose(found, rates, rtol=1e-10, atol=0)
        assert len(chain.warnings) == 1


@pytest.mark.mpi
def test_noise_in_a_file_and_a_small_rate_beside_it(comm, shared_path):
    matrix = np.array([[-1, 1, -1e-18], [0, -1e-12, 1e-12], [2e-18, 0, -2e-18]])
    found = sojourn.explore(written(comm, shared_path / "q.mtx", matrix), progress=Progress())
    assert (found.transitions, found.deadlocks) == (2, 1)
    assert "taken as 0" in found.warnings[0]
    matrix[0, 2] = -1e-8
    with pytest.raises(InputError, match="row 1, column 3 is negative"):
        sojourn.explore(written(comm, shared_path / "bad.mtx", matrix))


@pytest.mark.parametrize("initial", [[0.5, 0.3, 0.2], [0.5, 0.1, 0]])
def test_a_phase_type_law(initial):
    found = sojourn.passage(sojourn.from_generator(LAW, initial=initial), times=[0, 1])
    assert found.mean() == pytest.approx(initial @ linalg.solve(-LAW, np.ones(3)), rel=1e-10)
    survival = [sum(initial), (initial @ linalg.expm(LAW)).sum()]
    assert found.sf([0, 1]) == pytest.approx(survival, abs=1e-10)


def test_a_phase_type_law_keeps_its_smallest_exit():
    found = sojourn.passage(sojourn.from_generator(LEAKING, initial=[1, 0]), times=[1e11])
    assert found.sf(1e11) == pytest.approx(0.8187312443, abs=1e-8)
