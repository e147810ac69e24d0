"""The operator, the vector, the table of methods, and a chain that answers several questions."""

import numpy as np
import pytest
from dense import from_rates, generator, passage_curves, rate_matrices, stationary
from hypothesis import given
from scipy.linalg import expm

from sojourn.cluster.comm import world
from sojourn.cluster.vectors import Vector
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.planning.chains import chain_of
from sojourn.engine.quantities import Passage, Transient, Wanted
from sojourn.engine.questions.passage.answer import passage_on_chain
from sojourn.engine.questions.steady import long_run_measures
from sojourn.engine.questions.transient.answer import measures_on_chain
from sojourn.methods import methods_for
from sojourn.statespace.chain import Weights
from sojourn.statespace.generator.generate import generate
from sojourn.statespace.model import StateMeasure

pytestmark = pytest.mark.mpi


@given(rate_matrices())
def test_the_operator_multiplies_both_ways(rates):
    arcs = chain_of(Job(world()), from_rates(rates)).arcs
    mine, x = slice(arcs.halo.first, arcs.halo.first + arcs.rows), np.cos(np.arange(len(rates)))
    operator, moves = ArcOperator(arcs, Weights.of(x[mine] ** 2)), rates - np.diag(np.diag(rates))
    for found, expected in (
        (operator.forward(x[mine]), x @ moves),
        (operator.backward(x[mine]), moves @ x),
        (operator.exit_rates(), moves.sum(axis=1) + x**2),
    ):
        np.testing.assert_allclose(found, expected[mine], rtol=0, atol=1e-13)


@given(rate_matrices())
def test_each_ghost_of_a_vector_holds_its_owners_value(rates):
    halo = chain_of(Job(world()), from_rates(rates)).arcs.halo
    other, vector = Vector.zeros(halo, 2)
    vector.owned[:] = 1 + halo.first + np.arange(halo.owned)
    vector.scatter()
    assert vector.ghosts.tolist() == (1 + halo.ghosts).tolist()
    assert (vector.padded.sum(), other.padded.any()) == (vector.owned.sum(), False)


@pytest.mark.parametrize("question", ["passage", "transient"])
def test_each_entry_of_the_table_names_code_that_exists(question):
    assert all(m.code(question) for m in methods_for(question).values())


@pytest.mark.long
@given(rate_matrices(irreducible=True))
def test_one_chain_answers_question_after_question(rates):
    job, model, times = Job(world(), partition="random"), from_rates(rates), np.array([0.5, 2])
    chain, states = generate(world(), model), np.arange(len(rates))
    x = model.parse("x", "")
    for target in (1, 0):
        passage = Passage(model.parse(f"x={target}", ""))
        found = passage_on_chain(job, chain, passage, Wanted(times))
        expected = passage_curves(rates, 1.0 * (states == 0), [target], [], times)[1]
        np.testing.assert_allclose(found.cdf(times), expected, rtol=0, atol=1e-10)

        means = measures_on_chain(job, chain, Transient({"x": x}, times)).means[0]
        expected = [expm(generator(rates) * t)[0] @ states for t in times]
        np.testing.assert_allclose(means, expected, rtol=0, atol=1e-9)

        ((mean,),) = long_run_measures(job, chain, [StateMeasure("x", x)])[0].found.means
        assert mean == pytest.approx(stationary(rates) @ states, rel=1e-9)
