"""The values of properties."""

from collections.abc import Callable
from typing import Any

from sojourn.results.base import Facts, Result, chain_facts, flagging_estimates
from sojourn.results.files import Rows
from sojourn.results.rounding import NO_DIGIT, Below, Reported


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

    def _headline(self) -> dict[str, Reported]:
        figures: dict[str, Reported] = {}
        for found in self.properties:
            label, value = found["name"] or found["text"], found.get("value")
            values = {label: value}
            if isinstance(value, list):
                values = {f"least {label}": value[0], f"most {label}": value[1]}
            figures |= {name: Reported(v, found.get("error_bound")) for name, v in values.items()}
        return figures

    def _values(self) -> dict[str, Any]:
        return {"properties": self.properties}

    def _table(self) -> Rows:
        rows: Rows = [("name", "property", "value", "error_bound", "refused")]
        for found in self.properties:
            value = found.get("value", "")
            if "refused" not in found and not isinstance(value, float):
                value = _said(found, repr)
            rest = found.get("error_bound", ""), found.get("refused", "")
            rows.append((found["name"] or "", found["text"], value, *rest))
        return flagging_estimates(rows, [p.get("error_is_estimate") for p in self.properties])

    def _facts(self) -> Facts:
        return chain_facts(self._record)

    def summary(self, verbose: bool = False) -> str:
        """Return what the command prints: each value to the digits that its error leaves.

        `verbose` adds the solver's details and the time of each stage.
        """
        lines = []
        for found in self.properties:
            name = f'"{found["name"]}": ' if found["name"] else ""
            lines.append(f"{name}{found['text']}\n    {_answer(found)}")
        return "\n".join([*lines, "", super().summary(verbose)]).rstrip()

    def _repr_html_(self) -> str:
        import html

        return f"<pre>{html.escape(repr(self))}</pre>"


def _said(found: dict[str, Any], written: Callable[[float], str]) -> str:
    """Say a property's value, with its real numbers `written` so."""
    value = found["value"]
    if value is None:
        return "undecided"
    values = value if isinstance(value, list) else [value]
    return " to ".join(written(v) if isinstance(v, float) else str(v).lower() for v in values)


def _answer(found: dict[str, Any]) -> str:
    """Say a property's value and its error, or why it has none."""
    if "refused" in found:
        return f"refused: {found['refused']}"
    error = found["error_bound"]

    def rounded(value: float) -> str:
        text = Reported(value, error).rounded()
        return f"{text}, with {NO_DIGIT}" if isinstance(text, Below) else text

    parts = [f"the value is {rounded(found['compared'])}"] if "compared" in found else []
    if error:
        parts.append(f"within {error:.1e}" + ", as an estimate" * found["error_is_estimate"])
    return _said(found, rounded) + (f"  ({', '.join(parts)})" if parts else "")
