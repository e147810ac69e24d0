"""Results as files."""

import csv
import io
import json
import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sojourn.core.errors import InputError
from sojourn.core.files import atomic_path

Rows = list[Sequence[Any]]

HDF5 = (".h5", ".hdf5")
RESULT_KINDS = (".csv", ".json", *HDF5)
PLOT_KINDS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff]")
"""Some readers of CSV files split at these, or drop them. They are written as Python's escapes."""
_FORMULA_STARTS = ("=", "+", "-", "@")
"""Some spreadsheets take the full-width forms of these too."""


def checked_kind(path: str | os.PathLike[str], kinds: Collection[str]) -> str:
    """Return a path's extension, once it is clear that such a file can be written there."""
    place = Path(path)
    if place.suffix.lower() not in kinds:
        raise InputError(f"cannot tell how to write {path}; end its name in {', '.join(kinds)}")
    if not place.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {place.parent}")
    if place.is_dir() or not os.access(place.parent, os.W_OK):
        cause = "it is a folder" if place.is_dir() else "its folder is read-only"
        raise InputError(f"cannot write {path}: {cause}")
    return place.suffix.lower()


def write_result(path: str | os.PathLike[str], values: Mapping[str, Any], table: Rows) -> None:
    """Write `table` as CSV, or `values` as JSON or HDF5, as the path's extension says."""
    kind = checked_kind(path, RESULT_KINDS)
    with atomic_path(path) as scratch:
        if kind in HDF5:
            _write_hdf5(scratch, values)
            return
        with scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            if kind == ".json":
                file.write(json.dumps(values, allow_nan=False) + "\n")
            else:
                csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in table)


def _cell(value: Any) -> Any:
    """Keep the user's text from starting a new row or cell, and from being run as a formula."""
    if not isinstance(value, str):
        return value.item() if isinstance(value, np.generic) else value
    text = _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], value)
    is_formula = unicodedata.normalize("NFKC", text).lstrip().startswith(_FORMULA_STARTS)
    return "'" + text if is_formula else text


def _write_hdf5(path: Path, values: Mapping[str, Any]) -> None:
    import h5py

    def fill(group: Any, items: Mapping[str, Any]) -> None:
        for key, value in items.items():
            name = key.replace("%", "%25").replace("/", "%2F") if key.strip(".") else repr(key)
            if isinstance(value, Mapping):
                fill(group.create_group(name, track_order=True), value)
            elif isinstance(value, list) and value and all(isinstance(v, Mapping) for v in value):
                fill(group, {key: {str(at): item for at, item in enumerate(value)}})
            elif isinstance(value, list):
                try:
                    if any(isinstance(item, str) for item in value):
                        raise TypeError
                    group[name] = np.array(value, float)
                except TypeError, ValueError:
                    texts = [item if isinstance(item, str) else json.dumps(item) for item in value]
                    group[name] = np.array([_text(text) for text in texts], h5py.string_dtype())
            else:
                group.attrs[name] = (
                    _text(value) if isinstance(value, str) else np.nan if value is None else value
                )

    image = io.BytesIO()  # HDF5 cannot close a file on a full disk
    with h5py.File(image, "w", track_order=True) as file:
        file.attrs["kind"] = "sojourn result"
        fill(file, values)
    path.write_bytes(image.getbuffer())


def _text(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
