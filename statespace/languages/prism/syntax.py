"""PRISM's grammar: from text to the declarations of a file, with no name looked up yet."""

from collections.abc import Sequence
from typing import NamedTuple

from sojourn.statespace import limits
from sojourn.statespace.expressions import Kind
from sojourn.statespace.languages.syntax.grammar import GRAMMAR, KEYWORDS, tokenize
from sojourn.statespace.languages.syntax.parsing import Grammar, Syntax, parse_expression
from sojourn.statespace.languages.syntax.tokens import END, Cursor, Document, Word, is_name

_RESERVED = KEYWORDS | {"true", "false"}
_KINDS = {"int": Kind.INT, "bool": Kind.BOOL} | dict.fromkeys(("double", "rate", "prob"), Kind.REAL)
_DEFINING = ("const", "rate", "prob", "formula", "label")
_OTHER_MODEL_TYPES = frozenset(
    {"dtmc", "probabilistic", "mdp", "nondeterministic", "pta", "pomdp", "popta", "ctmdp"}
    | {"smg", "csg", "tptg", "lts", "ma", "idtmc", "imdp"}
)


class Definition(NamedTuple):
    """A constant, a formula or a label. Only a constant has a kind, and may lack a value."""

    name: Word
    value: Syntax | None
    kind: Kind | None = None


class Declaration(NamedTuple):
    """A variable as written. A Boolean has no bounds, and an integer may have none."""

    name: Word
    kind: Kind
    bounds: tuple[Syntax, Syntax] | None
    initial: Syntax | None


class Branch(NamedTuple):
    """One outcome of a command: its rate, if it gives one, and its updates."""

    rate: Syntax | None
    assignments: list[tuple[Word, Syntax]]


class Rule(NamedTuple):
    """A command as written. Its action is empty if it has none."""

    action: Word
    guard: Syntax
    branches: list[Branch]


class RewardItem(NamedTuple):
    """A line of a reward structure. States earn it, unless it has an action."""

    action: Word | None
    guard: Syntax
    value: Syntax


class Module(NamedTuple):
    """A module as written, or a copy of the module `base`."""

    name: Word
    variables: Sequence[Declaration] = ()
    rules: Sequence[Rule] = ()
    size: int = 0
    """Its length in words."""
    base: Word | None = None
    renaming: Sequence[tuple[Word, Word]] = ()
    """Pairs of an old name and a new one."""


class Process(NamedTuple):
    """A term of `system ... endsystem`: `form` is module, system, ||, |||, |[]| or relabel.

    `actions` maps those it synchronises to themselves, or those it relabels to their new names,
    which are empty if they are hidden.
    """

    form: str
    word: Word
    parts: tuple[Process, ...] = ()
    actions: tuple[tuple[Word, str], ...] = ()


def read_definition(cursor: Cursor, grammar: Grammar) -> Definition:
    """Read a constant, a formula or a label, from its keyword up to its semicolon."""
    keyword, kind = cursor.take().text, None
    if keyword not in ("formula", "label"):
        kind = _KINDS.get(keyword, Kind.INT)
        if keyword == "const" and cursor.word in _KINDS and cursor.peek(1) not in ("=", ";"):
            kind = _KINDS[cursor.take().text]
    what = f"the {'constant' if kind is not None else keyword}'s name"
    name = _string(cursor) if keyword == "label" else cursor.name(what, _RESERVED)
    if name is None:
        raise cursor.unexpected(f"{what} in double quotes")
    value = None
    if kind is None or cursor.word == "=":
        cursor.expect("=")
        value = parse_expression(cursor, grammar)
    return Definition(name, value, kind)


def declared_word(words: Sequence[str], keyword: int) -> int:
    """Return the index of the name in the definition that begins at this index, however it ends."""
    first, second, *_ = *words[keyword + 1 : keyword + 3], END, END
    return keyword + 1 + (words[keyword] == "const" and first in _KINDS and is_name(second))


def _string(cursor: Cursor) -> Word | None:
    if len(cursor.word) < 2 or cursor.word[0] != '"':
        return None
    text, at = cursor.take()
    return Word(text[1:-1], at)


class Program:
    """The declarations of a file, in order, which are parsed as it is made."""

    def __init__(self, document: Document) -> None:
        self.cursor, self.document = tokenize(document), document
        self.definitions: list[Definition] = []
        self.labels: list[Definition] = []
        self.globals: list[Declaration] = []
        self.modules: list[Module] = []
        self.rewards: list[tuple[Word, list[RewardItem]]] = []
        self.systems: list[tuple[Word, Process]] = []
        self.initial: Syntax | None = None
        cursor, is_ctmc = self.cursor, False
        readers = {
            "global": lambda _: self.globals.append(self._declaration()),
            "module": self._module,
            "rewards": self._rewards,
            "init": self._initial,
            "system": self._system,
        }
        while cursor.word != END:
            if cursor.word in _DEFINING:
                found = self.labels if cursor.word == "label" else self.definitions
                found.append(read_definition(cursor, GRAMMAR))
                cursor.expect(";")
            elif cursor.word in readers:
                readers[cursor.word](cursor.take())
            elif cursor.accept("ctmc") or cursor.accept("stochastic"):
                is_ctmc = True
            elif cursor.word in _OTHER_MODEL_TYPES:
                cause = f"this model is of type '{cursor.word}'; Sojourn reads only 'ctmc' models"
                raise cursor.error(cause)
            else:
                wanted = "a declaration such as 'const' or 'module'"
                raise cursor.unexpected(wanted, [*_DEFINING, *readers, "ctmc", "stochastic"])
        if not self.modules:
            raise cursor.error("the model has no module")
        if not is_ctmc:
            cause = "the model states no type, so PRISM takes it for an MDP"
            raise self.document.error(
                cursor.offsets[0], f"{cause}; if its numbers are rates, begin the file with 'ctmc'"
            )

    def _expression(self, *then: str) -> Syntax:
        syntax = parse_expression(self.cursor, GRAMMAR)
        self.cursor.expect(*then)
        return syntax

    def _name(self, what: str = "a name") -> Word:
        return self.cursor.name(what, _RESERVED)

    def _declaration(self) -> Declaration:
        cursor = self.cursor
        name, kind, bounds = self._name("a variable's name"), Kind.INT, None
        cursor.expect(":")
        if cursor.accept("["):
            bounds = self._expression(".."), self._expression("]")
        elif cursor.accept("bool"):
            kind = Kind.BOOL
        elif not cursor.accept("int"):
            raise cursor.unexpected("a range such as [0..9], 'bool' or 'int'", ["bool", "int"])
        initial = self._expression() if cursor.accept("init") else None
        cursor.expect(";")
        return Declaration(name, kind, bounds, initial)

    def _module(self, _: Word) -> None:
        cursor, start = self.cursor, self.cursor.index
        name = self._name("the module's name")
        if cursor.accept("="):
            base = self._name("the name of the module to copy")
            cursor.expect("[")
            renaming = cursor.separated(",", lambda: self._pair("="))
            cursor.expect("]", "endmodule")
            self.modules.append(Module(name, base=base, renaming=renaming))
            return
        variables, rules = [], []
        while not cursor.accept("endmodule"):
            if cursor.word in ("[", "<"):
                rules.append(self._rule())
            elif cursor.peek(1) in (":", "[", "bool", "int") and cursor.word not in _RESERVED:
                variables.append(self._declaration())
            else:
                raise cursor.unexpected("a variable, a command or 'endmodule'", ["endmodule"])
        self.modules.append(Module(name, variables, rules, cursor.index - start))

    def _pair(self, *between: str) -> tuple[Word, Word]:
        old = self._name()
        self.cursor.expect(*between)
        return old, self._name()

    def _action(self) -> Word:
        bracket, at = self.cursor.take()
        if bracket == "<":  # Storm's mark of a command that has rates
            self.cursor.expect(">")
            return Word("", at)
        name = "" if self.cursor.word == "]" else self._name("an action or ']'").text
        self.cursor.expect("]")
        return Word(name, at)

    def _rule(self) -> Rule:
        action, guard = self._action(), self._expression("->")
        branches = self.cursor.separated("+", self._branch)
        self.cursor.expect(";")
        return Rule(action, guard, branches)

    def _branch(self) -> Branch:
        cursor = self.cursor
        is_update = cursor.word == "(" and cursor.peek(2) == "'"
        is_idle = cursor.word == "true" and cursor.peek(1) in (";", "+")
        rate = None if is_update or is_idle else self._expression(":")
        return Branch(rate, [] if cursor.accept("true") else cursor.separated("&", self._update))

    def _update(self) -> tuple[Word, Syntax]:
        if not self.cursor.accept("("):
            raise self.cursor.unexpected("an update in brackets, such as (x'=x+1)")
        name = self._name("the variable to update")
        if not self.cursor.accept("'"):
            raise self.cursor.unexpected(f"a prime, as in ({name.text}'=...)")
        self.cursor.expect("=")
        return name, self._expression(")")

    def _rewards(self, keyword: Word) -> None:
        items: list[RewardItem] = []
        self.rewards.append((_string(self.cursor) or Word("", keyword.at), items))
        while not self.cursor.accept("endrewards"):
            if self.cursor.word == END or self.cursor.word in KEYWORDS:
                raise self.cursor.unexpected("a reward or 'endrewards'")
            action = self._action() if self.cursor.word == "[" else None
            items.append(RewardItem(action, self._expression(":"), self._expression(";")))

    def _initial(self, keyword: Word) -> None:
        if self.initial:
            raise self.document.error(keyword.at, "there is already an 'init ... endinit'")
        self.initial = self._expression("endinit")

    def _system(self, keyword: Word) -> None:
        is_reference = self.cursor.peek(1) in ("|", "/", "{", "endsystem")
        name = None if is_reference else _string(self.cursor)
        self.systems.append((name or Word("", keyword.at), self._process(0)))
        self.cursor.expect("endsystem")

    def _process(self, depth: int, operator: str = "|||") -> Process:
        """Read `|||` over `||` over `|[..]|`: PRISM's grouping wherever it allows a mixture."""
        word, parts = Word(operator, self.cursor.at), []
        while True:
            parts.append(self._process(depth, "||") if operator == "|||" else self._joined(depth))
            if (self.cursor.peek(2) == "|") != (operator == "|||"):
                break
            if not self.cursor.accept(*operator):
                break
        return Process(operator, word, tuple(parts)) if len(parts) > 1 else parts[0]

    def _joined(self, depth: int) -> Process:
        cursor, process = self.cursor, self._relabelled(depth)
        while cursor.accept("|", "["):
            word = Word("|[]|", cursor.at)
            names = [] if cursor.word == "]" else cursor.separated(",", self._name)
            cursor.expect("]", "|")
            actions = tuple((name, name.text) for name in names)
            process = Process("|[]|", word, (process, self._relabelled(depth)), actions)
        return process

    def _relabelled(self, depth: int) -> Process:
        cursor = self.cursor
        limits.check_depth(depth, self.document.place(cursor.at), "processes")
        if cursor.accept("("):
            process = self._process(depth + 1)
            cursor.expect(")")
        elif name := _string(self.cursor):
            process = Process("system", name)
        else:
            process = Process("module", self._name("a module's name"))
        while cursor.word in ("/", "{"):
            word = cursor.take()
            if word.text == "/":
                cursor.expect("{")
                actions = tuple((name, "") for name in cursor.separated(",", self._name))
            else:
                pairs = cursor.separated(",", lambda: self._pair("<", "-"))
                actions = tuple((old, new.text) for old, new in pairs)
            cursor.expect("}")
            process = Process("relabel", word, (process,), actions)
        return process
