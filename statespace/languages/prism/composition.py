"""Parallel composition of modules, as a tree of choices and joint firings of linear size."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from functools import partial

from sojourn.statespace import limits
from sojourn.statespace.languages.prism.syntax import Process, Program
from sojourn.statespace.languages.syntax.tokens import Word
from sojourn.statespace.model import Activity, Command, Together, joint, with_commands

Behaviour = dict[str, list[Activity]]
"""The alternatives for each action of a process's alphabet; "" has the unlabelled ones.

An action that is blocked has none, but stays in the alphabet, and so blocks partners further out.
"""


def compose(program: Program, modules: Mapping[str, Behaviour]) -> Behaviour:
    """Follow the first `system ... endsystem`, or else put all modules in parallel."""
    if program.systems:
        system, (main, process) = _System(program, modules), program.systems[0]
        behaviour = system.behaviour(process, 0)
        for name in modules:
            if ("module", name) not in system.used:
                cause = f"the module '{name}' is missing from the system"
                raise program.document.error(main.at, cause)
    else:
        behaviour = _parallel([*modules.values()], None)
    for choices in behaviour.values():
        for activity in choices:
            _writers(activity)
    return behaviour


def _parallel(parts: Iterable[Behaviour], shared: Container[str] | None) -> Behaviour:
    """Synchronise on the `shared` actions, or on all if that is None."""
    offers = defaultdict(list)
    for part in parts:
        for action, choices in part.items():
            offers[action].append(choices)
    behaviour: Behaviour = {}
    for action, sides in offers.items():
        if action and len(sides) > 1 and (shared is None or action in shared):
            behaviour[action] = [joint(sides)] if all(sides) else []
        else:
            behaviour[action] = [activity for choices in sides for activity in choices]
    return behaviour


def _writers(activity: Activity) -> dict[str, Command]:
    """Return a command that updates each variable, and refuse two that do so at once."""
    if isinstance(activity, Command):
        return {name: activity for name, _ in activity.updates}
    writers: dict[str, Command] = {}
    for part in activity.parts:
        for name, command in _writers(part).items():
            if name in writers and isinstance(activity, Together):
                raise command.place.error(
                    f"this command fires together with the one on line {writers[name].place.line}, "
                    f"and both update the global variable '{name}'"
                )
            writers[name] = command
    return writers


class _System:
    """Follows the process algebra of `system ... endsystem`, in which each module stands once."""

    def __init__(self, program: Program, modules: Mapping[str, Behaviour]) -> None:
        self.document, self.modules = program.document, modules
        self.systems: dict[str, Process] = {}
        for name, process in program.systems:
            if name.text in self.systems:
                raise self.document.error(name.at, "two systems need two different names")
            self.systems[name.text] = process
        self.used = {("system", program.systems[0][0].text)}
        self.actions = {action for module in modules.values() for action in module}

    def behaviour(self, process: Process, depth: int) -> Behaviour:
        """Return what a process offers, and note the modules and systems that it uses."""
        limits.check_depth(depth, self.document.place(process.word.at), "processes")
        if process.form == "module":
            return self.modules[self._use("module", process.word, self.modules)]
        if process.form == "system":
            name = self._use("system", process.word, self.systems)
            return self.behaviour(self.systems[name], depth + 1)
        parts = [self.behaviour(part, depth + 1) for part in process.parts]
        actions = self._actions(process)
        if process.form == "relabel":
            relabelled: Behaviour = {}
            for action, choices in parts[0].items():
                new = actions.get(action, action)
                renamed = (with_commands(each, partial(replace, name=new)) for each in choices)
                relabelled.setdefault(new, []).extend(renamed)
            return relabelled
        # A listed action needs both sides, even if one of them never offers it.
        offered: Behaviour = {
            action: [] for action in actions if any(action in part for part in parts)
        }
        return _parallel((offered | p for p in parts), None if process.form == "||" else actions)

    def _use(self, form: str, name: Word, known: Mapping[str, object]) -> str:
        self.document.among(name, known, form)
        if (form, name.text) in self.used:
            raise self.document.error(name.at, f"the {form} '{name.text}' is in the system twice")
        self.used.add((form, name.text))
        return name.text

    def _actions(self, process: Process) -> dict[str, str]:
        actions: dict[str, str] = {}
        for (old, at), new in process.actions:
            self.document.among(Word(old, at), self.actions, "action")
            if actions.setdefault(old, new) != new:
                raise self.document.error(at, f"the action '{old}' is renamed twice")
        self.actions.update(actions.values())
        return actions
