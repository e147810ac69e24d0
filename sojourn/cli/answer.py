"""What every command that takes a model does around its question."""

import json
import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import click

import sojourn
from sojourn.api.variation import read_value, read_variation
from sojourn.cli.display import TERMINAL_VARIABLE, shown_progress
from sojourn.cli.flags import with_flags
from sojourn.cluster.comm import world
from sojourn.core.errors import InputError
from sojourn.results.files import HDF5, PLOT_KINDS, RESULT_KINDS, checked_kind

_DRAWN_ONLY_IN_SWEEPS = ("steady", "means", "check")


def answer(function: str, /, **given: Any) -> int:
    """Call the API with a command's parameters, deliver the result, and return the exit status."""
    path = given.pop("model")
    as_json, output, plot = given.pop("as_json"), given.pop("output"), given.pop("plot", None)
    verbose = given.pop("verbose")
    axes = {"log": True} if given.pop("log", False) else {}
    if axes and not plot:
        raise InputError("--log sets the axes of a plot; give --plot FILE too")
    if plot and not given.get("vary") and function in _DRAWN_ONLY_IN_SWEEPS:
        raise InputError(f"--plot: {function} has nothing to draw without --vary")
    ranks, keywords = given.pop("ranks"), keywords_of(function, given, bool(axes))
    comm = world()
    with comm.together():
        if comm.rank == 0:
            _check_destinations(path, output, plot)
    launch_ranks(ranks)
    progress = shown_progress(comm.rank, verbose)
    if function == "explore" and output and output.lower().endswith(HDF5):
        keywords["output"], output = output, None
    if given.get("dry_run"):  # it must not take the place of an answer
        plot, output = None, output if output and output.lower().endswith(".json") else None
    result = getattr(sojourn, function)(path, progress=progress, **keywords)
    with comm.together():
        if comm.rank == 0:
            for text in result.warnings:
                progress.warn(text)
            result._respell(with_flags)
            printed = json.dumps(result.to_dict()) if as_json else result.summary(verbose)
            try:
                print(printed, flush=True)
            except BrokenPipeError:  # the reader, such as `head`, has seen enough
                sys.stdout = open(os.devnull, "w")  # noqa: SIM115
            if output:
                result.save(output)
            if plot:
                result.plot(plot, **axes)
    return result.status


def keywords_of(function: str, given: dict[str, Any], is_log: bool = False) -> dict[str, Any]:
    """Turn the options of a question into the keywords of its function."""
    keywords = given | {"constants": _read_constants(given["constants"])}
    keywords["vary"] = given.get("vary") or None
    if keywords["vary"] and function != "size":
        keywords["vary"] = replace(read_variation(given["vary"]), reaches_tails=is_log)
    return {name: value for name, value in keywords.items() if value is not None}


def launch_ranks(ranks: int | None) -> None:
    """Obey -n. Returns only in a process that is one of the ranks."""
    size = world().size
    if ranks is None or ranks == size:
        return
    if ranks < 1:
        raise InputError(f"-n must be at least 1, not {ranks}")
    if size > 1:
        raise InputError(
            f"-n {ranks} was given, but a launcher has started {size} ranks; leave it out"
        )
    if sys.stderr.isatty():
        os.environ[TERMINAL_VARIABLE] = "1"
    from sojourn.cluster.spawn import relaunch

    relaunch(ranks, click.get_current_context().obj)


def _check_destinations(model: str, output: str | None, plot: str | None) -> None:
    """Find out before a long run, not after it, that a file cannot be written."""
    for path in filter(None, (output, plot)):
        checked_kind(path, RESULT_KINDS if path is output else PLOT_KINDS)
        if os.path.realpath(path) == os.path.realpath(model):
            raise InputError(f"{path} is the model itself; write the result elsewhere")


def _read_constants(texts: Iterable[str]) -> dict[str, bool | int | float]:
    constants: dict[str, bool | int | float] = {}
    for item in filter(str.strip, ",".join(texts).split(",")):
        name, equals, text = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise InputError(f"--const: '{item}' needs the form NAME=VALUE, with a decimal point")
        if name in constants:
            raise InputError(f"--const: {name} is given twice")
        constants[name] = read_value("--const", name, text)
    return constants
