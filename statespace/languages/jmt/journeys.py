"""Where one class goes in a JSIM model, with the nodes that take no time left out."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from sojourn.statespace import limits
from sojourn.statespace.languages.jmt.laws import Law
from sojourn.statespace.languages.jmt.nodes import JsimNode

Shares = dict[JsimNode, float]


class Journey:
    """`routes` has the stations and forks that it comes to, and where it goes from each."""

    def __init__(
        self, job_class: str, starts: Iterable[JsimNode], reference: JsimNode | None = None
    ) -> None:
        """A closed class has a `reference` node, where its cycles are counted."""
        self._class, self._reference = job_class, reference
        self.passed: set[JsimNode] = set()
        """All nodes that it goes through, but for forks."""
        self.laws: dict[JsimNode, Law] = {}
        self.skipped: set[JsimNode] = set()
        """The stations that serve it in no time."""
        self.routes: dict[JsimNode, Shares] = {}
        self.forks: dict[JsimNode, dict[str, Any]] = {}
        """The keys that each fork has in the TOML form."""
        self._joins: dict[JsimNode, JsimNode] = {}
        self._onward: dict[JsimNode, Shares] = {}
        self._cycles: dict[JsimNode, float] = {}
        for end in self._ends([stop for start in starts for stop in self.stops_at(start)], 0):
            if end.kind == "join":
                raise end.lacking(f"jobs of '{job_class}' that were not forked")

    def stops_at(self, node: JsimNode) -> Shares:
        """Return where a job that comes to this node first stops."""
        return {node: 1.0} if self._is_stop(node) else self._after(node)

    def routing(self, node: JsimNode) -> dict[str, float]:
        """Return a station's `routing`. A job leaves at a sink, and a task is done at a join."""
        return {to.name: share for to, share in self.routes[node].items() if to in self.routes}

    def cycles_per_visit(self) -> dict[str, float]:
        """Return by station how often a job passes the reference from there to its next stop."""
        return {node.name: self._cycles[node] for node in self.routes if self._cycles.get(node)}

    def _routing(self, node: JsimNode) -> Shares:
        self.passed.add(node)
        return node.routing(self._class, is_closed=self._reference is not None)

    def _is_stop(self, node: JsimNode) -> bool:
        if node.serves and node not in self.laws and node not in self.skipped:
            if (law := node.service(self._class)) is None:
                self.skipped.add(node)
            else:
                self.laws[node] = law
        return node in self.laws or node.kind in ("fork", "join", "sink")

    def _after(self, node: JsimNode) -> Shares:
        """Return the next stops, by eliminating the nodes on the way one after another."""
        if node in self._onward:
            return self._onward[node]
        first = self._routing(node)
        rows, waiting = dict[JsimNode, Shares](), list(first)
        for other in waiting:
            if other not in rows and not self._is_stop(other):
                rows[other] = self._routing(other)
                waiting += rows[other]
        # By row, its passes of the reference on the way to its targets. None stands for `first`.
        cycles: dict[JsimNode | None, float] = {n: float(n is self._reference) for n in rows}
        cycles[None] = float(node is self._reference)
        while rows:
            passed, row = rows.popitem()
            row.pop(passed, None)
            if not (leaving := sum(row.values())):
                cause = f"jobs of '{self._class}' go round '{passed.name}' for ever, in no time"
                raise passed.element.error(cause)
            for origin, shares in ((None, first), *rows.items()):
                if passed in shares:
                    share = shares.pop(passed) / leaving
                    cycles[origin] += share * cycles[passed]
                    for to, onward in row.items():
                        shares[to] = shares.get(to, 0.0) + share * onward
        self._onward[node], self._cycles[node] = first, cycles[None]
        return first

    def _ends(self, stops: Iterable[JsimNode], depth: int) -> list[JsimNode]:
        """Follow jobs or tasks from these stops, and return the sinks and joins that they reach."""
        reached = dict.fromkeys(stops)
        waiting = list(reached)
        for node in waiting:
            if node.kind not in ("sink", "join"):
                last = self._join_of(node, depth + 1) if node.kind == "fork" else node
                self.routes[node] = self._after(last)
                waiting += [to for to in self.routes[node] if to not in reached]
                reached |= dict.fromkeys(self.routes[node])
        return [node for node in reached if node.kind in ("sink", "join")]

    def _join_of(self, fork: JsimNode, depth: int) -> JsimNode:
        if fork in self._joins:
            return self._joins[fork]
        if depth > limits.BLOCK_DEPTH:
            raise fork.lacking("tasks that are forked again without end")
        tasks: dict[JsimNode, int] = defaultdict(int)
        for link, count in (pair for pair in fork.tasks(self._class) if pair[1] > 0):
            stop, *others = self.stops_at(link)
            if others or stop.kind in ("join", "sink"):
                feature = "is routed at random before its first station" if others else "is empty"
                raise fork.lacking(f"a branch that {feature}")
            tasks[stop] += count
        if sum(tasks.values()) > limits.ARRAY_LENGTH:
            cause = f"'{fork.name}' makes too many tasks"
            raise limits.past_limit(fork.element.place, cause, limits.ARRAY_LENGTH)
        ends = self._ends(tasks, depth)
        if len(ends) != 1 or ends[0].kind != "join":
            raise fork.lacking("tasks that do not all meet at one join")
        branches = [stop.name for stop, count in tasks.items() for _ in range(count)]
        self.forks[fork] = {"fork": branches, "quorum": ends[0].quorum(self._class)}
        self._joins[fork] = ends[0]
        return ends[0]
