"""A model and a question as one graph, in which the order of operands and of commands is gone.

Equal terms are one node. A renaming of the variables that maps the root to itself therefore keeps
every rate, and the value of each of the question's expressions.
"""

import heapq
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence

from sojourn.statespace.expressions import Expr, Kind, convert, walk
from sojourn.statespace.model import Activity, Choice, Command, Model, alternatives

Edges = tuple[tuple[int, int], ...]
"""Sorted pairs of a role and a node. A role is an operand's position, or its multiplicity."""

_Term = tuple[Expr, bool]
"""An expression, and whether its rounding matters, as it does in a comparison."""

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
_IDEMPOTENT = ("and", "or", "min", "max", "bitand", "bitor")
_COMMUTATIVE = ("eq", "ne", "add", "mul", "bitxor")
_MIRRORED = {"gt": "lt", "ge": "le"}


class NormalForm:
    """Nodes are numbered after their operands: first the model's variables, and last the root."""

    def __init__(self, model: Model, question: Sequence[Expr]) -> None:
        self.labels: list[Hashable] = [(v.kind, v.low, v.high) for v in model.variables]
        self.edges: list[Edges] = [() for _ in model.variables]
        self.parents: list[list[int]] = [[] for _ in model.variables]
        self._variables = {v.name: number for number, v in enumerate(model.variables)}
        self._nodes: dict[tuple[Hashable, Edges], int] = {}
        self._terms: dict[_Term, int] = {}
        parts = [self._activity(Choice(model.activities)), *map(self._expression, question)]
        self.root = self._node("root", enumerate(parts))

    def is_symmetry(self, renaming: Mapping[int, int]) -> bool:
        """Whether this permutation of variables leaves everything as it is."""
        if any(self.labels[old] != self.labels[new] for old, new in renaming.items()):
            return False
        images = dict(renaming)
        queued = {parent for node in images for parent in self.parents[node]}
        waiting = sorted(queued)
        while waiting:
            node = heapq.heappop(waiting)
            edges = sorted((role, images.get(child, child)) for role, child in self.edges[node])
            image = self._nodes.get((self.labels[node], tuple(edges)))
            if image is None:  # there is only one root, so this is how any difference ends
                return False
            if image != node:
                images[node] = image
                for parent in set(self.parents[node]) - queued:
                    queued.add(parent)
                    heapq.heappush(waiting, parent)
        return True

    def _node(self, label: Hashable, operands: Iterable[tuple[int, int]]) -> int:
        edges = tuple(sorted(operands))
        node = self._nodes.setdefault((label, edges), len(self.labels))
        if node == len(self.labels):
            self.labels.append(label)
            self.edges.append(edges)
            self.parents.append([])
            for _, child in edges:
                self.parents[child].append(node)
        return node

    def _activity(self, activity: Activity) -> int:
        if isinstance(activity, Command):
            edges = [(0, self._expression(activity.guard)), (1, self._expression(activity.rate))]
            for name, value in dict(activity.updates).items():
                pair = self._variables[name], self._expression(convert(value, Kind.INT))
                edges.append((2, self._node("update", enumerate(pair))))
            return self._node("command", edges)
        parts = alternatives(activity) if isinstance(activity, Choice) else activity.parts
        if len(parts) == 1:
            return self._activity(parts[0])
        return self._node(type(activity).__name__, [(0, self._activity(part)) for part in parts])

    def _expression(self, root: Expr) -> int:
        terms, stack = self._terms, [(root, False)]
        opened: dict[_Term, tuple[Hashable, list[tuple[int, _Term]]]] = {}
        while stack:
            term = stack[-1]
            if term in terms:
                stack.pop()
            elif term[0].op == "variable":
                terms[term] = self._variables[term[0].value]
            elif term in opened:
                label, operands = opened.pop(term)
                terms[term] = self._joined(term[0], label, [(r, terms[t]) for r, t in operands])
            else:
                opened[term] = _split(*term)
                stack += [operand for _, operand in opened[term][1]]
        return terms[root, False]

    def _joined(self, expr: Expr, label: Hashable, edges: list[tuple[int, int]]) -> int:
        if expr.op in _IDEMPOTENT:
            return self._node(label, {(0, child) for _, child in edges})
        if label in ("sum", "product"):
            weights: dict[int, int] = defaultdict(int)
            for weight, child in edges:
                weights[child] += weight
            # A real term stays even if it cancels: it may be infinite.
            edges = [(w, child) for child, w in weights.items() if w or expr.kind == Kind.REAL]
        return self._node((label, expr.kind), edges)


def _split(expr: Expr, rounding_matters: bool) -> tuple[Hashable, list[tuple[int, _Term]]]:
    """Return an expression's label, and its operands with their roles."""
    op, args = expr.op, expr.args
    if expr.is_constant:
        return repr(expr.value), []
    regroups = expr.kind != Kind.REAL or not rounding_matters
    operands: Iterable[tuple[int, Expr]]
    if op in _IDEMPOTENT:
        operands = _flattened(expr, {op: (1, 1)})
    elif regroups and op in _SIGNS:
        op, operands = "sum", _flattened(expr, _SIGNS)
    elif regroups and op == "mul":
        op, operands = "product", _flattened(expr, {op: (1, 1)})
    elif op in _COMMUTATIVE:
        operands = ((0, arg) for arg in args)
    elif op in _MIRRORED:
        op, operands = _MIRRORED[op], enumerate(reversed(args))
    else:
        operands = enumerate(args)
    matters = rounding_matters or expr.kind != Kind.REAL or op == "fmod"
    return op, [(role, (arg, matters and arg.kind == Kind.REAL)) for role, arg in operands]


def _flattened(root: Expr, weights: Mapping[str, tuple[int, ...]]) -> list[tuple[int, Expr]]:
    """Return the operands of a nest of these operations, and how often each counts in it."""
    order = [expr for expr in walk(root, within=weights) if expr.op in weights]
    counts = defaultdict(int, {root: 1})
    for expr in reversed(order):
        count = counts.pop(expr)
        for weight, arg in zip(weights[expr.op], expr.args, strict=True):
            counts[arg] += weight * count
    return [(count, expr) for expr, count in counts.items()]
