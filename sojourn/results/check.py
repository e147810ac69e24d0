"""The values of properties."""

import math
from dataclasses import replace
from typing import Any

from sojourn.results.base import Result, chain_facts, shown
from sojourn.results.files import Rows


class CheckResult(Result):
    """`properties` has a dictionary for each, in order, with its "name" and "text".

    One that is answered has a "value" and its "error_bound". The value is a number, a truth value,
    or the least and the most over several initial states. It is None if "undecided". One that is
    not answered has "refused", which says why.
    """

    def __init__(self, properties: list[dict[str, Any]]) -> None:
        super().__init__()
        self.properties = properties
        self.status = 2 * any("refused" in found for found in properties)

    def __getitem__(self, which: int | str) -> Any:
        """Return a value, by the property's position from 0, its name or its text."""
        if isinstance(which, int):
            return self.properties[which]["value"]
        return {key: p for p in self.properties[::-1] for key in (p["text"], p["name"])}[which][
            "value"
        ]

    def _respell(self, spelled: Any) -> None:
        super()._respell(spelled)
        for found in self.properties:
            if "refused" in found:
                found["refused"] = spelled(found["refused"])

    def _headline(self) -> dict[str, Any]:
        figures: dict[str, Any] = {}
        for found in self.properties:
            label, value = found["name"] or found["text"], found.get("value")
            if isinstance(value, list):
                figures |= {f"least {label}": value[0], f"most {label}": value[1]}
            else:
                figures[label] = value
        return figures

    def _values(self) -> dict[str, Any]:
        return {"properties": self.properties}

    def _table(self) -> Rows:
        rows: Rows = [("name", "property", "value", "error_bound", "refused")]
        for found in self.properties:
            value = found.get("value")
            value = (
                value if isinstance(value, float) else "" if "refused" in found else _said(found)
            )
            rows.append(
                (
                    found["name"] or "",
                    found["text"],
                    value,
                    found.get("error_bound", ""),
                    found.get("refused", ""),
                )
            )
        return rows

    def _facts(self) -> list[tuple[str, str]]:
        return chain_facts(replace(self._record, states_solved=None, lumped_states=None))

    def __repr__(self) -> str:
        lines = []
        for found in self.properties:
            name = f'"{found["name"]}": ' if found["name"] else ""
            lines.append(f"{name}{found['text']}\n    {_said(found)}{_accuracy(found)}")
        return "\n".join([*lines, "", super().__repr__()])

    def _repr_html_(self) -> str:
        import html

        return f"<pre>{html.escape(repr(self))}</pre>"


def _said(found: dict[str, Any]) -> str:
    if "refused" in found:
        return f"refused: {found['refused']}"
    value = found["value"]
    if isinstance(value, list):
        return " to ".join(map(shown, value))
    if value is None or isinstance(value, bool):
        return "undecided" if value is None else str(value).lower()
    if isinstance(value, int):
        return str(value)
    return "-infinite" if value == -math.inf else shown(value)


def _accuracy(found: dict[str, Any]) -> str:
    parts = [f"the value is {shown(found['compared'])}"] if "compared" in found else []
    if found.get("error_bound"):
        parts.append(
            f"within {found['error_bound']:.1e}" + ", as an estimate" * found["error_is_estimate"]
        )
    return f"  ({', '.join(parts)})" if parts else ""
