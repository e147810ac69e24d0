"""The warnings of many runs, such as the points of a sweep, as one list without repeats."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from sojourn.core.errors import first_few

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
            named = first_few(others, _MOST_NAMED, "; ")
            merged.append(f"{lead}{first} (and likewise {named}): {text}")
        elif names_all or len(texts_by_name) < len(said):
            merged.append(f"{lead}{first_few([first, *others], _MOST_NAMED, '; ')}: {text}")
        else:
            merged.append(text)
    return merged
