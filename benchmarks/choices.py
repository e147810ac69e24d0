"""`auto` against the best method and lumping chosen by hand, on 2 ranks. All answers must agree.

    python benchmarks/choices.py [--models DIR] [SECTION ...]

A choice by hand is ended once it has taken longer than `auto`. DIR is as for speed.py.
"""

import itertools
from collections.abc import Sequence

from runs import (
    CASES,
    OWN_CASES,
    ROOT,
    Report,
    agree,
    median_run,
    options,
    parser_of,
    present,
    print_table,
    sojourn,
)

METHODS = ("uniformization", "polynomial", "rational")
HARD = [
    "passage storage.sm --target lost --moments 1 --times 43800",
    "passage shards.sm --target lost --quantiles 1e-9,0.5 --times 43800",
    "passage buffer.sm --target n=300",
    "passage ruin.sm --target n=4000 --times 1e5",
    "passage epidemic.sm --target i=0 --times 1e167",
    "passage fast_then_slow.sm --target x=2 --times 1000,28000",
    "passage one_slow_path.sm --target x=2 --times 1000",
    "passage race.sm --const K=320 --target r=1 --avoid r=2 --times 300",
    "passage unbounded_switch.sm --target switched --times 100",
    "transient promoter.sm --measure p --times 1000",
    "transient eleven_decades.sm --measure x=0 --times 3.3e7",
]


def answer(run: Report) -> float:
    return run["cdf"][-1] if "cdf" in run else next(iter(run["measures"].values()))["mean"][-1]


def compared(name: str, question: Sequence[object]) -> tuple[object, ...]:
    auto = median_run(2, *question)
    best, best_wall = "none", auto["wall"]
    for method, lump in itertools.product(METHODS, ("always", "never")):
        run = sojourn(2, *question, "--method", method, "--lump", lump, limit=best_wall)
        if run["wall"] < best_wall:
            agree(answer(run), answer(auto), 1e-7 * max(answer(auto), 1))
            best, best_wall = f"{method}, {lump}", run["wall"]
    return name, auto["method"], f"{auto['wall']:.1f}", best, f"{auto['wall'] / best_wall:.2f}"


def main() -> None:
    given = options(parser_of(__doc__), ("cases", "hard"))
    questions = []
    if "cases" in given.sections:
        cases = present([*CASES, *OWN_CASES], given.models)
        questions += [(case.name, case.question(given.models)) for case in cases]
    if "hard" in given.sections:
        for command, model, *rest in map(str.split, HARD):
            questions.append((model, [command, ROOT / "tests" / "cases" / model, *rest]))
    rows = [compared(*question) for question in questions]
    print_table("Case | `auto` takes | s | Quicker by hand | `auto`'s time over that", rows)


if __name__ == "__main__":
    main()
