"""What each key of a network's description means, for a message about a value of the wrong form."""

from sojourn.statespace.languages.network.toml_text import KeyPath

LAW_KEYS = ("service", "interarrival")
"""The keys whose value is a law: a table with a type."""

_OF_KEY = {
    "population": "give the number of jobs, as in population = 10, or by class as in "
    "{ gold = 4, basic = 6 }",
    "think_time": "give the mean time that a job thinks in each cycle, as in think_time = 5",
    "classes": "give each class a table [classes.NAME], with a line such as priority = 1",
    "priority": "write it in [classes.NAME], as in priority = 1; the larger goes first",
    "stations": "give each station a table [stations.NAME], with lines such as rate = 2",
    "rate": "give the jobs that one server completes in a unit of time, as in rate = 2; a law "
    "goes under service, and a list by queue length under rates",
    "rates": "give one server's rate with 1, 2, .. jobs present, as in rates = [1, 1.8, 2.4]; a "
    "single rate, or one for each class, goes under rate",
    "service": 'give a law, as in service = { type = "erlang", phases = 3, mean = 0.5 }, or one '
    "for each class; a plain exponential rate goes under rate",
    "servers": 'give one count for all classes, as in servers = 4 or servers = "infinite"',
    "discipline": 'give one word for all classes, as in discipline = "ps"',
    "routing": "give the chance of each next station, as in routing = { disk = 0.7, cpu = 0.3 }, "
    "or by class as in { gold = { disk = 1 } }",
    "arrivals": "give the rate of Poisson arrivals, as in arrivals = 0.5, or by class as in "
    "{ gold = 0.2, basic = 0.3 }; a law of the times between them goes under interarrival",
    "interarrival": 'give a law, as in interarrival = { type = "deterministic", mean = 2 }, or one '
    "for each class; a plain Poisson rate goes under arrivals",
    "abandonment": "give the rate at which each waiting job gives up, as in abandonment = 0.5 for "
    "a mean patience of 2; patience is always exponential, and the same at any queue length",
    "capacity": "give one limit for all classes, jobs in service included, as in capacity = 10",
    "initial": "give the number of jobs here at time 0, as in initial = 3",
    "fork": "name the stations that each get a task",
    "quorum": "give how many tasks a job waits for, as in quorum = 2, or leave it out for all",
    "demand": "give the mean service time that a job needs here in a cycle, as in demand = 0.2",
    "copies": "give the number of identical stations, as in copies = 4",
}
_OF_LAW_KEY = {
    "mean": "give the mean time, as in mean = 0.5; classes that differ each get a whole law",
    "cv": "give the standard deviation over the mean, as in cv = 1.5",
    "phases": "give the number of equal exponential phases, as in phases = 3",
    "low": "give the shortest time, as in low = 1",
    "high": "give the longest time, as in high = 3",
    "probabilities": "give the chance of each branch, as in probabilities = [0.9, 0.1]",
    "rates": "give the rate of each branch, as in rates = [10, 0.5]",
    "initial": "give the chance of starting in each phase, as in initial = [1, 0]",
    "generator": "give the rates between phases by row, as in generator = [[-2, 2], [0, -3]]",
    "values": "give the measured times, as in values = [0.8, 1.1, 3.2]",
}


def advice(path: KeyPath) -> str:
    """Say what to write at a key's path, as the end of a message."""
    # A station's or a class's name stands second, and may be any word.
    key, *inner = path[2:] if path[2:] and path[0] in ("stations", "classes") else path
    if key in LAW_KEYS and inner and inner[-1] in _OF_LAW_KEY:
        return f"; {_OF_LAW_KEY[inner[-1]]}"
    return f"; {_OF_KEY[key]}" if key in _OF_KEY else ""
