"""Check that each folder, and each room of the engine, imports only from those below it.

Imports inside functions and those for type checkers count too, and none may form a circle. In the
engine, only `operators/` may touch arcs or links. Nor may a string outside `sojourn/cli` hold
one of the long flags that are declared there.
"""

import ast
import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LAYERS = {
    "core": 0,
    "cluster": 1,
    "distributions": 2,
    "statespace": 3,
    "partition": 4,
    "solvers": 5,
    "engine": 5,
    "sojourn": 6,
}
ROOMS = {
    "operators": 1,
    "linear": 2,
    "laplace": 3,
    "regenerative": 3,
    "simulation": 3,
    "evolution": 4,
    "reduction": 5,
    "planning": 6,
    "questions": 7,
}
"""The engine's folders. Its loose files lie below them all."""
ARCS = (
    "sojourn.statespace.arcs.",
    "sojourn.statespace.blocks.links.",
    "sojourn.engine.operators.arcs.",
    "sojourn.engine.operators.blocks.",
)
"""The modules of the storage forms."""
ARCS_OF = ("arcs", "changeable_arcs", "stored_arcs", "links")
"""The attributes of a chain or an operator that give its arcs or links."""
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
DECLARATION = re.compile(r"-[\w-]+( -[\w-]+)*( \w+)?")
"""An option's flags, then perhaps its keyword: "--const constants"."""


def modules(root: Path) -> dict[str, Path]:
    """Return each source file by its dotted name. The links in `sojourn/` are not followed."""
    found = {}
    for folder in LAYERS:
        for path in sorted((root / folder).rglob("*.py")):
            if path.resolve().is_relative_to((root / folder).resolve()):
                parts = path.relative_to(root).with_suffix("").parts
                name = ".".join(parts if folder == "sojourn" else ("sojourn", *parts))
                found[name.removesuffix(".__init__")] = path
    return found


def imported_names(path: Path) -> Iterator[tuple[int, str]]:
    for statement in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(statement, ast.Import):
            yield from ((statement.lineno, alias.name) for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            module = "." * statement.level + (statement.module or "")
            yield from ((statement.lineno, f"{module}.{alias.name}") for alias in statement.names)


def folder_of(name: str) -> str:
    second = [*name.split("."), ""][1]
    return second if second in LAYERS else "sojourn"


def layering_faults(root: Path) -> Iterator[str]:
    for module, path in modules(root).items():
        folder = folder_of(module)
        for line, name in imported_names(path):
            if name.startswith("."):
                yield f"{path}:{line}: use an absolute import"
            elif name.split(".")[0] == "sojourn":
                used = folder_of(name)
                if used != folder and LAYERS[used] >= LAYERS[folder]:
                    yield f"{path}:{line}: {folder} may not import {name}"


def room_faults(root: Path) -> Iterator[str]:
    for module, path in modules(root).items():
        if folder_of(module) != "engine":
            continue
        room = room_of(module)
        if not room and path.parent != root / "engine":
            yield f"{path}: its folder is no room of the engine; give that a place in ROOMS"
        for line, name in imported_names(path):
            used = room_of(name) if folder_of(name) == "engine" else room
            if used != room and ROOMS.get(used, 0) >= ROOMS.get(room, 0):
                yield f"{path}:{line}: {room or 'a loose file'} may not import {name}"
            elif room != "operators" and f"{name}.".startswith(ARCS):
                yield f"{path}:{line}: use the Operator protocol, not {name}"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if room != "operators" and isinstance(node, ast.Attribute) and node.attr in ARCS_OF:
                yield f"{path}:{node.lineno}: use the Operator protocol, not .{node.attr}"


def room_of(name: str) -> str:
    third = [*name.split("."), ""][2]
    return third if third in ROOMS else ""


def circles(root: Path) -> Iterator[str]:
    files = modules(root)
    imports = {
        module: {n if n in files else n.rpartition(".")[0] for _, n in imported_names(path)}
        for module, path in files.items()
    }
    while True:
        try:
            graphlib.TopologicalSorter(imports).prepare()
            return
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            imports[circle[0]].remove(circle[1])
            yield "imports in a circle: " + " -> ".join(circle)


def strings(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the strings of a file with their lines, parts of f-strings too, but no docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        is_string = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_string and node not in docstrings:
            yield node.lineno, node.value


def flag_spellings(root: Path) -> Iterator[str]:
    files = modules(root)
    command_line = {path for module, path in files.items() if module.startswith("sojourn.cli")}
    texts = (text for path in command_line for _, text in strings(path))
    flags = {flag for text in texts if DECLARATION.fullmatch(text) for flag in FLAG.findall(text)}
    for path in sorted(set(files.values()) - command_line):
        for line, text in strings(path):
            for flag in sorted(flags.intersection(FLAG.findall(text)) - {"--help", "--version"}):
                yield f"{path}:{line}: name the keyword in backticks, not the flag {flag}"


if __name__ == "__main__":
    faults = [*layering_faults(ROOT), *room_faults(ROOT), *circles(ROOT), *flag_spellings(ROOT)]
    print("\n".join(faults) or "Layering holds")
    sys.exit(bool(faults))
