"""What a passage times, in the words of its model."""

from collections.abc import Mapping
from typing import Any

_TIMINGS = {
    "cycle": "cycle time at {}",
    "response": "response time at {}",
    "interdeparture": "time between departures from {}",
    "waiting": "waiting time at {}",
    "between": "time from {} through {}",
    "end_to_end": "end-to-end time",
}
_LONGEST_CONDITION = 48  # characters


def timed_event(options: Mapping[str, Any]) -> str:
    """Name the time that these keywords of `passage` ask for, as in "response time at app"."""
    for keyword, words in _TIMINGS.items():
        if keyword in options:
            stations = str(options[keyword]).split(",", words.count("{}") - 1)
            of_class = f" for class {options['job_class']}" if "job_class" in options else ""
            return words.format(*stations) + of_class
    return f"time to reach {target_name(options)}" if options else "time"


def column_title(column: str) -> str:
    """Reword a column of a passage's table for a reader, to whom an arrival starts a job."""
    return column.replace("of arrivals", "of finished").replace("ever arrive", "ever finish")


def sooner(event: str) -> str:
    """Name the CDF of a `timed_event`."""
    return f"P({event} ≤ t)"


def later(event: str) -> str:
    """Name the survival function of a `timed_event`."""
    return f"P({event} > t)"


def target_name(options: Mapping[str, Any]) -> str:
    """Quote the start of the target's condition, if the keywords of `passage` hold its text."""
    target = options.get("target", options.get("target_in_file"))
    if isinstance(target, str):
        text = " ".join(target.split())
        return text if len(text) <= _LONGEST_CONDITION else f"{text[: _LONGEST_CONDITION - 2]}.."
    return "the target"
