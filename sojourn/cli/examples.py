"""The example models that come with the package."""

import textwrap
from pathlib import Path

import click

from sojourn.cli.options import Command
from sojourn.cluster.comm import world
from sojourn.core.errors import InputError, suggestion
from sojourn.core.files import atomic_path

_COMMENTS = {".sm": "//", ".mod": "%", ".toml": "#", ".pnpro": "<!--"}


@click.command(cls=Command)
@click.argument("name", required=False)
@click.argument("to", default=".")
def examples(name: str | None, to: str) -> None:
    """List the example models, or copy one out.

    NAME is copied to the folder or file TO; by default, to this folder.
    """
    from importlib import resources

    files = resources.files("sojourn.examples").iterdir()
    texts = {f.name: f.read_text("utf-8") for f in files if Path(f.name).suffix in _COMMENTS}
    if name is None:
        for file, text in sorted(texts.items()):
            label = file.ljust(max(map(len, texts)) + 2)
            print(
                textwrap.fill(
                    _heading(file, text),
                    100,
                    initial_indent=label,
                    subsequent_indent=" " * len(label),
                )
            )
        print("\nCopy one here with: sojourn examples NAME")
        return
    if name not in texts:
        hint = suggestion(name, texts) or "; 'sojourn examples' lists them"
        raise InputError(f"there is no example '{name}'{hint}")
    path = Path(to, name) if Path(to).is_dir() else Path(to)
    with world().together():
        if world().rank == 0:
            if path.exists() and path.read_bytes() != texts[name].encode():
                raise InputError(f"{path} exists and differs from the example; give another name")
            with atomic_path(path) as scratch:
                scratch.write_text(texts[name], "utf-8")
            print(path)


def _heading(name: str, text: str) -> str:
    """Return a file's opening comment, up to the first line that ends a sentence or a command."""
    mark, words = _COMMENTS[Path(name).suffix], []
    for line in text.splitlines():
        if not line.startswith(mark):
            break
        words.append(line.removeprefix(mark).strip())
        if line.endswith(".") or "Try:" in line:
            break
    return " ".join(words)
