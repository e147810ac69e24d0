"""What the manual prints runs as printed, and gives the output that it shows.

The blocks of a page run in order, in one scratch folder that has `examples/`:

- `sh` and `python` are run, unless their first line is a comment that begins `# Needs`.
- `text` holds lines that the last command must have printed. What follows a ± may differ.
- Any other is a file, and is saved if the text before it ends with its name and a colon.
"""

import os
import re
import shlex
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

from sojourn.cli.commands import program
from sojourn.statespace.readers import READERS
from support import BIN, EXAMPLES, ROOT, call_sojourn

MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These set up an environment, and CI runs them itself.
SETUP = re.compile(r"make (demo|test)\b|pip install")


class Block(NamedTuple):
    file: str
    language: str
    text: str

    @property
    def is_run(self):
        return self.language in ("sh", "python") and not self.text.startswith("# Needs")

    @property
    def lines(self):
        return self.text.replace("\\\n", " ").splitlines()


def blocks(page):
    pattern = r"(?:`([\w.]+)`:\n\n)?^```(\w*)\n(.*?)^```"
    return [Block(*found) for found in re.findall(pattern, page.read_text(), re.S | re.M)]


def without_errors(lines):
    return {re.sub(r"± \S+", "±", line) for line in lines}


def output_of(line):
    """Run a line of shell. Starting Python takes a second, so one rank runs in this process."""
    name, *arguments = shlex.split(line, comments=True)
    if name == "sojourn" and "-n" not in arguments:
        done = call_sojourn(*arguments)
    else:
        variables = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(["bash", "-c", line], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stderr}"
    return done.stdout.splitlines()


@pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
@pytest.mark.parametrize(
    "page", [p for p in MANUAL if any(b.is_run for b in blocks(p))], ids=lambda page: page.name
)
def test_commands_and_snippets_run(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    printed, names = [], {}
    for block in blocks(page):
        if block.is_run and block.language == "python":
            exec(compile(block.text, f"a snippet of {page.name}", "exec"), names)
        elif block.is_run:
            for line in block.lines:
                printed = [] if SETUP.match(line) else output_of(line)
        elif block.language == "text":
            assert without_errors(block.lines) <= without_errors(printed)
        elif block.file:
            Path(block.file).write_text(block.text)


def test_few_blocks_cannot_run_here_and_their_options_exist():
    every = [block for page in MANUAL for block in blocks(page)]
    assert all(block.language for block in every)
    marked = [block for block in every if block.text.startswith("# Needs")]
    assert len(marked) <= 4
    for line in (line for block in marked for line in block.lines if line.startswith("sojourn ")):
        _, name, *arguments = shlex.split(line)
        program.commands[name].make_context(name, arguments)


def links(page):
    """Return the file and the anchor of each link that stays within the project."""
    targets = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text())
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in targets]


@pytest.mark.parametrize("page", [*MANUAL, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        if anchor:
            prose = re.sub(r"^```.*?^```", "", target.read_text(), flags=re.S | re.M)
            headings = re.findall(r"^#+ (.*)", prose, re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_links_to_every_page():
    readme, *pages = MANUAL
    assert set(pages) <= {target for target, _ in links(readme)}


def test_the_table_of_formats_has_every_reader():
    table = (ROOT / "docs/file-formats.md").read_text().partition("## What is written")[0]
    assert [r.name for r in READERS if r.suffixes and f"`{r.suffixes[0]}`" not in table] == []
