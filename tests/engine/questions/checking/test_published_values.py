"""Property files of the PRISM and QComp suites, against the values that come with them."""

import re
from fractions import Fraction

import pytest

import sojourn
from support import outside


@pytest.mark.parametrize(
    "name",
    [
        "ctmc_csl.sm.props",
        "ctmc_csl.sm.ss.props",
        pytest.param("ctmc_rewards.sm.props", marks=pytest.mark.mpi),
    ],
)
def test_prisms_own(name):
    path = outside(f"prism-tests/{name}")
    results = re.findall(r"// RESULT: (\S+)", path.read_text())
    found = sojourn.check(path.with_name(f"{name.partition('.')[0]}.sm"), path)
    for answer, text in zip(found.properties, results, strict=True):
        expected = float(Fraction(text) if "/" in text else text)
        assert answer["value"] == pytest.approx(expected, rel=1e-5, abs=1e-6), answer


@pytest.mark.parametrize(
    ("model", "constants", "exact", "storms"),
    [
        (
            "tandem",
            {"c": 5, "T": 1000, "t": 0.2},
            {"customers": 5.679249959967679},
            {"first_queue": 0.3352605619, "network": 0.8437906963},
        ),
        (
            "cluster",
            {"N": 2, "T": 2000, "t": 20},
            {"premium_steady": 0.9999615335623628, "qos3": 1},
            {"qos1": 0.001158395575, "qos2": 2.201599927e-6},
        ),
        (
            "embedded",
            {"MAX_COUNT": 2, "T": 12},
            {
                "actuators": 0.08767819037331588,
                "danger_time": 0.2931856862419295,
                "up_time": 423.8443172811176,
            },
            {"io_T": 0.006797071997},
        ),
    ],
)
def test_qcomp(model, constants, exact, storms):
    path = outside(f"qcomp/{model}.prism")
    result = sojourn.check(path, path.with_suffix(".props"), constants=constants)
    assert result.status == 0
    for found in (found for found in result.properties if found["name"] in exact):
        expected = exact[found["name"]]
        assert (
            abs(found["value"] - expected)
            <= found["error_bound"] + 1e-14 * expected
            < 1e-8 * expected
        )
    assert [result[name] for name in storms] == pytest.approx(list(storms.values()), rel=1e-6)
