"""SLURM batch scripts that outlive their time limit: a signal, a checkpoint and a requeue."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from sojourn.core.errors import InputError

RANKS = '"${SLURM_NTASKS:-$SLURM_JOB_NUM_NODES}"'
"""Shell text for the number of ranks in the allocation."""
TASK_FOLDER = '"${SLURM_ARRAY_TASK_ID:+/task-$SLURM_ARRAY_TASK_ID}"'
"""Shell text to follow a folder, so that each task of a job array has its own within it."""

_USUAL_WARNING_SECONDS = 300  # between the signal and the time limit
_LONGEST_WARNING_SECONDS = 65_535  # the most that sbatch takes

_RESUMING = """\
# SLURM warns this shell alone, which passes the signal on. The ranks save their work and exit with
# status 75. SIGTERM comes from scancel or preemption, and is no reason to queue again.
warned= cancelled= job=
trap 'warned=yes; kill -USR1 $job' USR1
trap 'cancelled=yes' TERM
{command} &
job=$!
while kill -0 $job 2>/dev/null; do wait $job; done  # a signal cuts `wait` short
wait $job
status=$?

# Ranks that are only just starting die of the signal. Launchers report that in two ways.
signal=$(kill -l USR1)
if [[ $warned ]] && ((status == signal || status == 128 + signal)); then status=75; fi
# If a signal finds the job just ended, bash loses its status, and `wait` gives 255.
if [[ $warned$cancelled ]] && ((status == 255)); then status=75; fi

if ((status == 75)) && [[ ! $cancelled ]]; then
    if ((${{SLURM_RESTART_COUNT:-0}} < {requeues})); then
        echo "sojourn: back in the queue, to resume from the checkpoint" >&2
        # One task of an array has the array's own number, which alone would name all tasks.
        id=$SLURM_JOB_ID
        if [[ $id == "${{SLURM_ARRAY_JOB_ID-}}" ]]; then id+=_$SLURM_ARRAY_TASK_ID; fi
        scontrol requeue "$id" && exit
    fi
    echo "sojourn: not queued again; submit this script once more to resume" >&2
fi
exit $status
"""


class Resumption(NamedTuple):
    """How long before its time limit a job is told to save, and how often it may be requeued."""

    warning_seconds: int
    requeues: int


def batch_script(
    options: Sequence[str],
    folder: str,
    setup: Sequence[str],
    command: str,
    resumption: Resumption | None,
) -> str:
    """Return a script for sbatch. `options` are `--name=value`; `setup` and `command` are shell."""
    if resumption:
        signal = f"--signal=B:USR1@{resumption.warning_seconds}"
        options = [signal, "--requeue", "--open-mode=append", *options]
        body = _RESUMING.format(command=command, requeues=resumption.requeues)
    else:
        body = f"exec {command}\n"
    directives = [f"#SBATCH {_directive(option)}" for option in options]
    start = [f"cd {shell_word(folder)} || exit", *setup]
    return "\n".join(["#!/bin/bash", *directives, "", *start, "", body])


def shell_word(word: str) -> str:
    """Quote for bash, on one line: sbatch looks for directives even within quotes."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = (
        chr(byte) if 32 <= byte < 127 and byte not in b"\\'" else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(escaped)}'"


def _directive(option: str) -> str:
    """Quote for sbatch, to which a backslash is an escape within any quotes."""
    name, equals, value = option.partition("=")
    if not re.fullmatch(r"--[a-z][a-z0-9-]*", name):
        raise InputError(
            f"write an option for sbatch as --OPTION or --OPTION=VALUE, not {option!r}"
        )
    if not value.isprintable():
        raise InputError(f"{name}: sbatch cannot take the control characters in {value!r}")
    if not re.fullmatch(r"[\w%+,./:=@-]*", value, re.ASCII):
        value = '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    # These words start another part of a job, wherever in a line they stand.
    return name + equals + re.sub(r"(?i)(het|pack)(job)", r"\1\\\2", value)


def limit_seconds(text: str) -> int | None:
    """Read a time limit as sbatch does. None is no limit."""
    if text.lower() in ("infinite", "unlimited"):
        return None
    found = re.fullmatch(r"(?:(\d{1,6})-)?(\d{1,9}(?::\d{1,9}){0,2})", text, re.ASCII)
    if found is None:
        raise InputError(
            f"cannot read the time limit {text!r}; write it as 90 (minutes), 1:30:00 or 2-12 "
            "(days-hours)"
        )
    parts = [int(part) for part in found[2].split(":")]
    units = (3600, 60, 1) if found[1] or len(parts) == 3 else (60, 1)
    seconds = sum(part * unit for part, unit in zip(parts, units, strict=False))
    return 86_400 * int(found[1] or 0) + seconds or None


def warning_seconds(given: int | None, limit: int | None) -> int:
    """Choose or check how long before the time limit the signal comes."""
    if given is None:
        return min(_USUAL_WARNING_SECONDS, max(limit // 4, 1)) if limit else _USUAL_WARNING_SECONDS
    longest = min(_LONGEST_WARNING_SECONDS, limit - 1) if limit else _LONGEST_WARNING_SECONDS
    if not 1 <= given <= longest:
        raise InputError(f"`signal_ahead` must lie between 1 and {longest:,} seconds, not {given}")
    return given


def submit(script: str) -> tuple[str, str]:
    """Hand a script to sbatch. Return its answer and its remarks."""
    if shutil.which("sbatch") is None:
        raise InputError("`submit` needs sbatch, which is not on the PATH; run this on the cluster")
    done = subprocess.run(["sbatch"], input=os.fsencode(script), capture_output=True)
    answer, remarks = (text.decode(errors="replace").strip() for text in (done.stdout, done.stderr))
    if done.returncode:
        raise InputError(f"SLURM refused the job:\n{remarks}")
    return answer, remarks
