import csv

import pytest

import sojourn

CHAIN = sojourn.from_generator([[-1, 1], [2, -2]])


def saved_rows(result, path):
    result.save(path)
    return list(csv.reader(path.read_bytes().decode().splitlines()))


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("x\r=3+3", r"x\r=3+3"),
        ("x\n@a\t+b\0\x1b\x85\u2028", r"x\n@a\t+b\x00\x1b\x85\u2028"),
        ("\ufeff=1", r"\ufeff=1"),
        ("\u00a0 -1", "'\u00a0 -1"),
        ("\uff1d1", "'\uff1d1"),
        ('größe, "a"', 'größe, "a"'),
    ],
)
def test_text_stays_text_in_cells_and_headers(tmp_path, name, cell):
    path, measures = tmp_path / "out.csv", {name: [0, 1]}
    assert [row[0] for row in saved_rows(sojourn.steady(CHAIN, measures), path)] == [
        "measure",
        cell,
    ]
    header, _ = saved_rows(sojourn.transient(CHAIN, measures, [1]), path)
    assert header[1] == f"mean({cell.removeprefix("'")})"
