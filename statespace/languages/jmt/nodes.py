"""A node of a JSIM model: its kind, which its sections show, and what it does with each class."""

import math
from collections.abc import Collection
from typing import Any

from sojourn.core.errors import InputError
from sojourn.statespace.languages.jmt.laws import Law, read_law
from sojourn.statespace.languages.jmt.parameters import (
    Section,
    for_class,
    in_words,
    is_null,
    java_class,
    lacking,
    number_of,
    parts,
    value_of,
    whole_of,
)
from sojourn.statespace.languages.xml_text import XmlElement

_KINDS = {
    "RandomSource ServiceTunnel Router": "source",
    "JobSink": "sink",
    "Queue Server Router": "queue",
    "Queue PreemptiveServer Router": "queue",
    "Queue PSServer Router": "shared",
    "Queue Delay Router": "delay",
    "Queue ServiceTunnel Router": "router",
    "Queue LogTunnel Router": "router",
    "Queue ClassSwitch Router": "router",
    "Queue ServiceTunnel Fork": "fork",
    "Join ServiceTunnel Router": "join",
}
_OTHER_SECTIONS = {
    "Storage": "a place of a Petri net",
    "Timing": "a transition of a Petri net",
    "Polling": "a polling server",
    "Semaphore": "a semaphore",
    "Cache": "a cache",
    "Join": "a scaler",
}
_DISCIPLINES = {
    "TailStrategy": "fcfs",
    "FCFSPRStrategy": "fcfs",
    "TailStrategyPriority": "priority",
    "FCFSPRStrategyPriority": "preemptive",
}
_ORDERS = {"head": "LCFS", "rand": "random"}
_LIMITS = {"maxRunning": "the jobs in service", "block": "forked jobs"}
_OF_WAITING = (
    *("dropStrategies", "drop", "retrialDistributions", "Impatience"),
    *("FCFSstrategy", "LCFSstrategy", "QueuePutStrategy", "PSStrategy", "serviceWeights"),
    *("maxJobs", "numberOfVisits", "classParallelism", "serversNumRequired", "schedulingPolicy"),
    *("serverNames", "serversPerServerType", "serverCompatibilities"),
)
"""The parameters that are read wherever jobs can wait or be turned away, and are idle elsewhere."""
_ROUNDED = 0.011
"""How far from 1 probabilities may add up to: three of 0.33 are thirds."""


class JsimNode:
    def __init__(self, name: str, element: XmlElement) -> None:
        self.name, self.element = name, element
        self.sections = [Section(name, section) for section in element.all("section")]
        shape = " ".join(section.kind for section in self.sections)
        if shape not in _KINDS:
            known = (words for part, words in _OTHER_SECTIONS.items() if part in shape)
            raise element.error(
                f"'{name}' is {next(known, f'a node of the sections {shape[:80]!r}')}, "
                "which Sojourn's networks lack"
            )
        self.kind = _KINDS[shape]
        self.links: list[JsimNode] = []
        limits = ((s.get(key), whose) for s in self.sections for key, whose in _LIMITS.items())
        self.limits = [(limit, whose) for limit, whose in limits if limit and _is_set(limit)]
        """The parameters that bound some of its jobs, each with words for those jobs."""

    def lacking(self, feature: str) -> InputError:
        """Return the error for a feature of this node that networks do not have."""
        return lacking(self.element, self.name, feature)

    @property
    def serves(self) -> bool:
        return self.kind in ("queue", "shared", "delay")

    def interarrival(self, job_class: str) -> Law | None:
        """Return None if this source sends no such jobs."""
        strategy = for_class(self.sections[0]["ServiceStrategy"], job_class)
        law = None if is_null(strategy) else read_law(strategy, self.name, "times between arrivals")
        return law if law and law.get("rate") != 0 else None

    def service(self, job_class: str) -> Law | None:
        """Return None if it takes no time."""
        array = self.sections[1]["ServiceStrategy"]
        if parts(array) and not array.all("refClass"):
            raise lacking(array, self.name, "heterogeneous servers")
        strategy = for_class(array, job_class)
        if (kind := java_class(strategy)) == "ZeroServiceTimeStrategy":
            return None
        if is_null(strategy):
            cause = f"the class '{job_class}' comes to '{self.name}', where its service is disabled"
            raise strategy.error(cause)
        if kind == "LoadDependentStrategy":
            raise strategy.error(
                f"'{self.name}' has load-dependent service times that are fixed when a service "
                "starts, which Sojourn's networks lack; their `rates` follow the load throughout"
            )
        law = read_law(strategy, self.name, "service times")
        return None if law == {"type": "deterministic", "mean": 0} else law

    def routing(self, job_class: str, is_closed: bool) -> dict[JsimNode, float]:
        if self.sections[1].kind == "ClassSwitch":
            row = for_class(self.sections[1]["matrix"], job_class)
            if any(number_of(to) for to in parts(row) if to is not for_class(row, job_class)):
                raise lacking(row, self.name, "class switching")
        strategy = for_class(self.sections[2]["RoutingStrategy"], job_class)
        kind = java_class(strategy)
        links = [node for node in self.links if not (is_closed and node.kind == "sink")]
        if not links or kind == "DisabledRoutingStrategy":
            cause = f"the class '{job_class}' comes to '{self.name}', but has no way on from it"
            raise strategy.error(cause)
        if kind == "RandomStrategy" or (len(self.links) == 1 and "ClassSwitch" not in kind):
            return dict.fromkeys(links, 1 / len(links))
        if kind != "EmpiricalStrategy":
            raise lacking(strategy, self.name, f"{in_words(kind)} routing")
        shares: dict[JsimNode, float] = {}
        for entry in parts(parts(strategy, 1)[0]):
            if chance := _chance(entry):
                node = self._linked(parts(entry)[0], links)
                shares[node] = shares.get(node, 0.0) + chance
        if abs((total := math.fsum(shares.values())) - 1) > _ROUNDED:
            cause = f"the routing of '{job_class}' at '{self.name}' adds up to {total:g}, not 1"
            raise strategy.error(cause)
        return {node: share / total for node, share in shares.items()}

    def _linked(self, name: XmlElement, links: list[JsimNode]) -> JsimNode:
        for node in links:
            if node.name == value_of(name):
                return node
        raise name.error(f"this class cannot go from '{self.name}' to {value_of(name)[:60]!r}")

    def tasks(self, job_class: str) -> list[tuple[JsimNode, int]]:
        """Return how many a fork sends along each of its links."""
        fork = self.sections[2]
        each, strategies = whole_of(fork["jobsPerLink"]), fork.get("ForkStrategy")
        simplified = fork.get("isSimplifiedFork")
        if strategies is None or simplified is None or value_of(simplified).lower() == "true":
            return [(node, each) for node in self.links]
        strategy = for_class(strategies, job_class)
        if (kind := java_class(strategy)) != "ProbabilitiesFork":
            raise lacking(strategy, self.name, f"a strategy of the kind '{in_words(kind)}'")
        found = []
        for path in parts(parts(strategy, 1)[0]):
            branch, numbers = parts(path, 2)
            counts = [whole_of(parts(entry)[0]) for entry in parts(numbers) if _chance(entry)]
            if chance := _chance(branch):
                if chance != 1 or len(counts) != 1:
                    raise lacking(path, self.name, "a random number of tasks")
                found.append((self._linked(parts(branch)[0], self.links), counts[0]))
        return found

    def quorum(self, job_class: str) -> int | None:
        """Return how many tasks a join waits for; None for all."""
        if (strategies := self.sections[0].get("JoinStrategy")) is None:
            return None
        strategy = for_class(strategies, job_class)
        if (kind := java_class(strategy)) not in ("NormalJoin", "PartialJoin"):
            raise lacking(strategy, self.name, f"a strategy of the kind '{in_words(kind)}'")
        required = whole_of(parts(strategy, 1)[0]) if kind == "PartialJoin" else 0
        return required if required > 0 else None

    @property
    def capacity(self) -> int | None:
        size = whole_of(self.sections[0]["size"])
        return size if size >= 0 else None

    def when_full(self, job_class: str) -> str:
        if rules := self.sections[0].get("dropStrategies"):
            return value_of(for_class(rules, job_class))
        return "drop" if value_of(self.sections[0]["drop"]) == "true" else "waiting queue"

    def station_keys(self, classes: Collection[str], closed: Collection[str]) -> dict[str, Any]:
        """Return how it shares itself among the classes that it serves."""
        keys: dict[str, Any] = {"servers": "infinite", "capacity": self.capacity}
        if self.kind != "delay" and (servers := self._servers(classes)) >= 0:
            keys["servers"] = servers
        if self.kind == "shared":
            self._check_sharing(classes)
            keys["discipline"] = "ps"
        elif keys["servers"] != "infinite":
            keys["discipline"] = self._discipline(classes)
        keys["abandonment"] = self._abandonment(classes, closed) or None
        return keys

    def refuse_unread(self) -> None:
        """Refuse any parameter in use that has not been read, once its classes have been."""
        if self.sections[0].kind == "Queue" and self.capacity == 0:
            raise self.lacking("no room for any job")
        for section in self.sections:
            if section.kind != "LogTunnel":
                section.refuse_unread(harmless=_OF_WAITING)

    def _servers(self, classes: Collection[str]) -> int:
        server = self.sections[1]
        servers = whole_of(server["maxJobs"])
        for names, feature in (
            (("classParallelism", "serversNumRequired"), "jobs that need several servers"),
            (("numberOfVisits",), "repeated visits"),
        ):
            array = server.get(*names)
            if array and any(whole_of(for_class(array, name)) != 1 for name in classes):
                raise lacking(array, self.name, feature)
        types = server.get("serversPerServerType")
        if types and [*map(whole_of, parts(types))] not in ([], [servers]):
            raise lacking(types, self.name, "heterogeneous servers")
        able = server.get("serverCompatibilities")
        if able and any(part.text == "false" for part in able.descendants()):
            raise lacking(able, self.name, "servers that do not take every class")
        return servers

    def _discipline(self, classes: Collection[str]) -> str:
        queue = self.sections[0]
        if other := queue.get("LCFSstrategy"):
            raise lacking(other, self.name, "the service order LCFS")
        found = set()
        # A preemptive server has a list of its own, which says who displaces whom.
        orders = self.sections[1].get("QueuePutStrategy") or queue["QueuePutStrategy"]
        for name in classes:
            strategy = for_class(orders, name)
            if (kind := java_class(strategy)) not in _DISCIPLINES:
                order = " with ".join(_ORDERS.get(word, word) for word in in_words(kind).split())
                raise lacking(strategy, self.name, f"the service order {order}")
            found.add(_DISCIPLINES[kind])
        if len(found) > 1:
            raise lacking(queue.element, self.name, "a service order that differs by class")
        return found.pop()

    def _check_sharing(self, classes: Collection[str]) -> None:
        server = self.sections[1]
        strategies, weights = server.get("PSStrategy"), server.get("serviceWeights")
        if server.element.attributes.get("psPriority") == "true":
            raise lacking(server.element, self.name, "processor sharing with priorities")
        if strategies is None:
            return
        kinds = {java_class(for_class(strategies, name)) for name in classes}
        shares = {number_of(for_class(weights, name)) if weights else 1 for name in classes}
        equal = {"EPSStrategy"}
        if len(shares) == len(kinds) == 1:
            equal.add("DPSStrategy")
        if len(classes) == 1:
            equal.add("GPSStrategy")
        for kind in sorted(kinds - equal):
            raise lacking(strategies, self.name, f"unequal processor sharing ({in_words(kind)})")

    def _abandonment(self, classes: Collection[str], closed: Collection[str]) -> dict[str, float]:
        rates, array = {}, self.sections[0].get("Impatience")
        for name in classes:
            if array is None or is_null(strategy := for_class(array, name)):
                continue
            if (kind := java_class(strategy)) != "Reneging":
                raise lacking(strategy, self.name, in_words(kind))
            if name in closed:
                raise lacking(strategy, self.name, f"reneging that loses the closed jobs '{name}'")
            if (law := read_law(strategy, self.name, "patience"))["type"] != "exponential":
                raise lacking(strategy, self.name, f"{law['type']} patience (not exponential)")
            rates[name] = law["rate"]
        return rates


def _is_set(limit: XmlElement) -> bool:
    return not is_null(limit) and whole_of(limit) > 0


def _chance(entry: XmlElement) -> float:
    if not 0 <= (chance := number_of(parts(entry, 2)[1])) <= 1:
        raise entry.error(f"{chance:g} is not a probability")
    return chance
