"""Petri nets apart from the product: a token game with dense solves, and writers of each format."""

from dataclasses import dataclass, field
from xml.etree import ElementTree

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply


@dataclass
class Move:
    name: str
    rate: float
    takes: dict = field(default_factory=dict)
    gives: dict = field(default_factory=dict)
    blocked_by: dict = field(default_factory=dict)
    priority: int = 0  # 0 if it is timed
    servers: float = 1


@dataclass
class Game:
    start: dict
    moves: list
    capacities: dict = field(default_factory=dict)

    def successors(self, state):
        """Return whether the marking is vanishing, and its successors with rates and names."""
        marking, found = dict(zip(self.start, state, strict=True)), []
        for move in self.moves:
            degree = min((marking[p] // n for p, n in move.takes.items()), default=1)
            if not degree or any(marking[p] >= n for p, n in move.blocked_by.items()):
                continue
            new = {p: n - move.takes.get(p, 0) + move.gives.get(p, 0) for p, n in marking.items()}
            if all(new[p] <= most for p, most in self.capacities.items()):
                busy = 1 if move.priority else min(degree, move.servers)
                found.append((move.priority, tuple(new.values()), move.rate * busy, move.name))
        top = max((priority for priority, *_ in found), default=0)
        return top > 0, [way for priority, *way in found if priority == top]

    def chain(self, stop=lambda marking: False):
        """Return the tangible markings by place, their generator and the initial distribution."""
        states, arcs, vanishes = [tuple(self.start.values())], [], []
        numbers = {states[0]: 0}
        for number, state in enumerate(states):
            stops = stop(dict(zip(self.start, state, strict=True)))
            is_vanishing, ends = (False, []) if stops else self.successors(state)
            vanishes.append(is_vanishing)
            scale = sum(rate for _, rate, _ in ends) if is_vanishing else 1
            for end, rate, _ in ends:
                if numbers.setdefault(end, len(states)) == len(states):
                    states.append(end)
                arcs.append((rate / scale, number, numbers[end]))
        rates, *ends = np.array(arcs).reshape(-1, 3).T
        step = sparse.csr_array((rates, np.array(ends, int)), shape=(len(states),) * 2)
        vanishes = np.array(vanishes)
        settle = sparse.diags_array(1.0 * vanishes) @ step + sparse.diags_array(1.0 - vanishes)
        for _ in range(12):
            settle = settle @ settle
        if settle[:, vanishes].sum() > 1e-14:
            raise TimeoutError("a timeless trap")
        flow = (step @ settle)[~vanishes][:, ~vanishes]
        markings = dict(zip(self.start, np.array(states)[~vanishes].T, strict=True))
        generator = flow - sparse.diags_array(flow.sum(axis=1))
        return markings, generator, settle[[0]].toarray()[0, ~vanishes]

    def firing_rates(self):
        """Return by move the firings that each tangible marking causes in a unit of time."""
        states, arcs, vanishes = [tuple(self.start.values())], [], []
        for number, state in enumerate(states):
            is_vanishing, ends = self.successors(state)
            vanishes.append(is_vanishing)
            scale = sum(rate for _, rate, _ in ends) if is_vanishing else 1
            for end, rate, name in ends:
                states += [end] * (end not in states)
                arcs.append((number, states.index(end), name, rate / scale))
        names, vanishes = [move.name for move in self.moves], np.array(vanishes)
        step, own = np.zeros((len(states), len(states))), np.zeros((len(states), len(names)))
        for start, end, name, rate in arcs:
            step[start, end] += rate
            own[start, names.index(name)] += rate
        onward = np.eye(vanishes.sum()) - step[vanishes][:, vanishes]
        set_off = step[~vanishes][:, vanishes] @ np.linalg.solve(onward, own[vanishes])
        return dict(zip(names, (own[~vanishes] + set_off).T, strict=True))

    def means_at(self, time):
        markings, generator, start = self.chain()
        shares = expm_multiply(generator.T * time, start)
        return {place: tokens @ shares for place, tokens in markings.items()}

    def mean_time(self, target):
        markings, generator, start = self.chain(target)
        way = ~target(markings)
        return start[way] @ linalg.solve(-generator.toarray()[way][:, way], np.ones(way.sum()))


def game_of_pipe(path):
    """Read a file with constant weights, no inhibitors and no capacities, by place and colour."""
    net = ElementTree.parse(path).find("net")
    colours = [token.get("id") for token in net.iter("token")] or ["Default"]

    def counts(node, label, place):
        words = (node.findtext(f"{label}/value") or "0").split(",")
        words = words if len(words) > 1 else ["Default", *words]
        given = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        return {f"{place}.{c}" if len(colours) > 1 else place: given.get(c, 0) for c in colours}

    names = {place.get("id"): place.findtext("name/value") for place in net.iter("place")}
    start, moves = {}, {}
    for place in net.iter("place"):
        start |= counts(place, "initialMarking", names[place.get("id")])
    for node in net.iter("transition"):
        move = moves[node.get("id")] = Move(node.get("id"), float(node.findtext("rate/value")))
        if node.findtext("timed/value") == "false":
            move.priority = int(node.findtext("priority/value", "1"))
    for arc in net.iter("arc"):
        source, target = arc.get("source"), arc.get("target")
        place, side = (
            (source, moves[target].takes) if source in names else (target, moves[source].gives)
        )
        side.update({p: n for p, n in counts(arc, "inscription", names[place]).items() if n})
    return Game(start, [*moves.values()])


def random_game(random):
    """Make a net in which no firing adds tokens, and immediate ones only move them onwards."""
    places, moves = [f"p{k}" for k in range(5)], []
    for number in range(9):
        source, target, other = (places[k] for k in random.permutation(5)[:3])
        size = int(random.choice([1, 1, 1, 2]))
        move = Move(f"t{number}", float(random.integers(1, 9)) / 4, {source: size}, {target: size})
        move.servers = random.choice([1, 2, np.inf])
        if random.random() < 0.3:
            move.takes[other], move.gives[other] = 1, int(random.random() < 0.8)
        elif random.random() < 0.4:
            move.blocked_by[other] = int(random.integers(1, 4))
        if source < target and random.random() < 0.5:
            move.priority = int(random.integers(1, 3))
        move.gives = {place: tokens for place, tokens in move.gives.items() if tokens}
        moves.append(move)
    return Game({place: int(random.integers(0, 3)) for place in places}, moves)


def _arcs(game):
    for move in game.moves:
        yield from (("INPUT", p, move.name, n) for p, n in move.takes.items())
        yield from (("OUTPUT", move.name, p, n) for p, n in move.gives.items())
        yield from (("INHIBITOR", p, move.name, n) for p, n in move.blocked_by.items())


def project(nodes, edges=""):
    page = f'<gspn name="n">\n<nodes>\n{nodes}\n</nodes>\n<edges>\n{edges}\n</edges>\n</gspn>'
    return f"<project>\n{page}\n</project>"


def as_pnpro(game):
    nodes = [f'<place name="{place}" marking="{n}"/>' for place, n in game.start.items()]
    for move in game.moves:
        servers = "" if move.servers == np.inf else f'nservers="{int(move.servers)}"'
        timing = f'type="EXP" delay="{move.rate}" {servers}'
        if move.priority:
            timing = f'type="IMM" weight="{move.rate}" priority="{move.priority}"'
        nodes.append(f'<transition name="{move.name}" {timing}/>')
    edges = ('<arc kind="{}" tail="{}" head="{}" mult="{}"/>'.format(*arc) for arc in _arcs(game))
    return project("\n".join(nodes), "\n".join(edges))


def pipe_node(tag, attributes, **labels):
    inside = "".join(f"<{name}><value>{text}</value></{name}>" for name, text in labels.items())
    return f"<{tag} {attributes}>{inside}</{tag}>"


def pnml(*nodes, net=' id="n" type="P/T net"'):
    return "\n".join([f"<pnml><net{net}>", *nodes, "</net></pnml>"])


def _pnml_arcs(game, holder):
    for kind, source, target, tokens in _arcs(game):
        inhibits = '<type value="inhibitor"/>' * (kind == "INHIBITOR")
        weight = f"<inscription><{holder}>{tokens}</{holder}></inscription>"
        yield f'<arc source="{source}" target="{target}">{weight}{inhibits}</arc>'


def as_pipe(game):
    """PIPE has one server or infinitely many. Its timed transitions get idle priorities."""
    nodes = [
        pipe_node("place", f'id="{p}"', initialMarking=n, capacity=game.capacities.get(p, 0))
        for p, n in game.start.items()
    ]
    for number, move in enumerate(game.moves):
        labels = {"rate": move.rate, "timed": not move.priority, "infiniteServer": move.servers > 1}
        labels["priority"] = move.priority or number
        nodes.append(pipe_node("transition", f'id="{move.name}"', **labels))
    return pnml(*nodes, *_pnml_arcs(game, "value"))


def as_standard(game, block, header=""):
    nodes = [
        f'<place id="{place}"><initialMarking><text>{n}</text></initialMarking></place>'
        for place, n in game.start.items()
    ]
    nodes += [f'<transition id="{move.name}">{block(move)}</transition>' for move in game.moves]
    return pnml(header, "<page>", *nodes, *_pnml_arcs(game, "text"), "</page>")


def line_block(move):
    timing, servers = "immediate" if move.priority else "timed", f"{move.servers:g}".title()
    law = f'<distribution name="Exp"><parameter name="lambda" value="{move.rate}"/></distribution>'
    mode = f'timing="{timing}" servers="{servers}" priority="{move.priority}" weight="{move.rate}"'
    return (
        f'<toolspecific tool="LINE"><mode {mode}>{law * (not move.priority)}</mode></toolspecific>'
    )


def prom_block(**properties):
    inside = "".join(f'<property key="{key}">{text}</property>' for key, text in properties.items())
    return f'<toolspecific tool="StochasticPetriNet" version="0.2">{inside}</toolspecific>'


def pm4py_block(move):
    law = "IMMEDIATE" if move.priority else "EXPONENTIAL"
    return prom_block(
        distributionType=law,
        distributionParameters=move.rate,
        weight=move.rate,
        priority=move.priority,
    )
