"""LLVM IR for a model's successor functions, which follow `convention`."""

import itertools
from collections.abc import Sequence

from sojourn.statespace.compiler.convention import ENABLED, PARAMETERS, SEEN
from sojourn.statespace.compiler.copies import folding_functions
from sojourn.statespace.compiler.firing import Firing, SuccessorFunction, Unit
from sojourn.statespace.compiler.loops import Loop
from sojourn.statespace.compiler.sieve import SIEVE_DECLARATIONS, Sieve
from sojourn.statespace.compiler.tables import Table, tabulate
from sojourn.statespace.expressions import Expr
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Activity, Choice, Command, Model, alternatives

# LLVM's time grows faster than a function's length, so long models are cut into parts.
_ACTIVITIES_PER_PART = 48
WORTH_TABLES = 128
"""From so many activities on, those of one shape share a loop, which then runs about as fast."""


class Module(Unit):
    """The functions of one model. The `text` points to the `data`, which must be kept alive."""

    def __init__(self, model: Model, layout: Layout) -> None:
        super().__init__(model, layout)
        self.functions = folding_functions(model.copies, layout, self.room) if model.copies else []
        self.data: list[object] = []

    @property
    def text(self) -> str:
        return "\n".join([*sorted(self.declarations), *self.functions])

    def define_firing(self, name: str, activity: Activity) -> None:
        """Define the function that gives the arcs of one timed activity, whatever the others do."""
        code = SuccessorFunction(self)
        self._fire_all(code, alternatives(activity), ranked=False)
        code.fold("%first")
        self.functions.append(code.finish(f"i64 @{name}"))

    def _fire_all(self, code: SuccessorFunction, activities: list[Activity], ranked: bool) -> None:
        if len(activities) >= WORTH_TABLES:
            tables, activities = tabulate(activities, self.layout, self.numbers)
            if tables:
                self._call(code, self._looping(tables, ranked))
        for first in range(0, len(activities), _ACTIVITIES_PER_PART):
            part = SuccessorFunction(self, ranked)
            for activity in activities[first : first + _ACTIVITIES_PER_PART]:
                part.fire(activity, Firing(None, part.words), is_whole=True)
            self._call(code, part)

    def _call(self, caller: SuccessorFunction, part: SuccessorFunction, more: str = "") -> None:
        """`more` holds further parameters, which have the same names in both functions."""
        name = f"part{len(self.functions)}"
        self.functions.append(part.finish(f"internal i64 @{name}", more))
        caller.continue_with(f"@{name}({PARAMETERS.format(caller.count())}{more})")

    def _looping(self, tables: Sequence[Table], ranked: bool) -> SuccessorFunction:
        code, sieve = SuccessorFunction(self), Sieve(tables, self.layout)
        self.data += [sieve, *(table.cells for table in tables)]
        self.declarations.update(SIEVE_DECLARATIONS)
        code.do(f"%candidates = alloca [{sieve.words} x i64], align 64")
        code.do(sieve.call("%candidates"))
        for table, (start, end) in zip(tables, itertools.pairwise(sieve.starts), strict=True):
            self._call(code, Loop(self, ranked, table, start, end), ", ptr %candidates")
        return code


class SuccessorModule(Module):
    """Defines @timed, which gives no arcs where `stop` holds, and @immediate.

    Neither gives arcs in a vanishing state that the model keeps. The function that `leaving` names
    gives those too.
    """

    def __init__(self, model: Model, layout: Layout, stop: Expr | None) -> None:
        super().__init__(model, layout)
        is_watching = model.kept_vanishing is not None or model.watched
        self.leaving = "leaving" if is_watching else "immediate"
        self._define(self.leaving, immediate=True, stop=None)
        if is_watching:
            self._define_watching("immediate")
        self._define("timed", immediate=False, stop=stop)

    def _define(self, name: str, immediate: bool, stop: Expr | None) -> None:
        levels: dict[int, list[Activity]] = {}
        for activity in alternatives(Choice(self.model.activities)):
            rule = activity if isinstance(activity, Command) else None
            if (rule is not None and rule.immediate) == immediate:
                levels.setdefault(rule.priority if rule else 1, []).append(activity)
        code = SuccessorFunction(self)
        if not immediate:
            if self.model.kept_vanishing is not None:
                code.leave_if_kept(self.model.kept_vanishing)
            code.check_state([invariant for invariant, _ in self.model.invariants], stop)
        # A timed level wins by its guards; an immediate one needs an arc of positive weight.
        ranked = len(levels) > 1 and not immediate
        if ranked:
            code.store("i64", 0, "%info", ENABLED)
        for position, priority in enumerate(sorted(levels, reverse=True)):
            if position:
                count = code.load("i64", "%info", ENABLED) if ranked else code.count()
                code.leave_if(code.let(f"icmp ne i64 {count}, {0 if ranked else '%first'}"), "done")
            self._fire_all(code, levels[priority], ranked)
        if not immediate:
            code.fold("%first")
        self.functions.append(code.finish(f"i64 @{name}"))

    def _define_watching(self, name: str) -> None:
        """Wrap @leaving. The conditions cost nothing in a tangible state."""
        code = SuccessorFunction(self)
        code.continue_with(f"@leaving({PARAMETERS.format('%first')})")
        code.leave_if(code.let(f"icmp eq i64 {code.count()}, %first"), "done")
        for bit, condition in enumerate(self.model.watched):
            flag = code.let(f"select i1 {code.may_hold(condition)}, i64 {1 << bit}, i64 0")
            seen = code.let(f"or i64 {code.load('i64', '%info', SEEN)}, {flag}")
            code.store("i64", seen, "%info", SEEN)
        if self.model.kept_vanishing is not None:
            kept = code.may_hold(self.model.kept_vanishing)
            count = code.let(f"select i1 {kept}, i64 %first, i64 {code.count()}")
            code.store("i64", count, "%count")
        self.functions.append(code.finish(f"i64 @{name}"))
