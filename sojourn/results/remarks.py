"""The warnings of many runs, such as the points of a sweep, as one list without repeats."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

_MOST_NAMED = 3  # runs that one warning lists
_NUMBER = re.compile(r"(?<![\w.])\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def said_once(said: Mapping[str, Sequence[str]], lead: str, names_all: bool = False) -> list[str]:
    """Merge what each named run has `said`. Texts that differ only in numbers count as one.

    A text begins with `lead` and the runs that said it, unless all said just that and not
    `names_all`. Where their numbers differ, it has those of the first.
    """
    groups: dict[tuple[str, int], dict[str, str]] = {}
    for name, texts in said.items():
        seen = Counter[str]()  # what one run says twice concerns two things
        for text in texts:
            seen[wording := _NUMBER.sub("", text)] += 1
            groups.setdefault((wording, seen[wording]), {})[name] = text
    merged = []
    for texts_by_name in groups.values():
        (first, *others), text = texts_by_name, next(iter(texts_by_name.values()))
        if len(set(texts_by_name.values())) > 1:
            merged.append(f"{lead}{first} (and likewise {_listed(others)}): {text}")
        elif names_all or len(texts_by_name) < len(said):
            merged.append(f"{lead}{_listed([first, *others])}: {text}")
        else:
            merged.append(text)
    return merged


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return "; ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)
