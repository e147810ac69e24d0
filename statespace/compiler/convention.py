"""How successor functions are called, and the IR that reads and writes their arcs.

    i64 f(ptr key, ptr keys, ptr rates, ptr tags, i64 count, i64 capacity, ptr info)

appends the arcs of the state `key` to the three arrays, which hold `count` arcs, and returns the
new count, FAILED or FULL. A tag is the number of a command. The caller leaves room for one arc per
command; only a product of choices, or the merging of copies, can need more.
"""

FAILED, FULL = -1, -2
CULPRIT, DROPPED, ENABLED, SEEN, INFO_SIZE = range(5)
"""Entries of `info`: the command that failed (-1: a condition on the state), 1 + the last command
whose arc was dropped, scratch space, and a bit for each of the model's `watched` conditions that
held in a vanishing state."""
PARAMETERS = "ptr %key, ptr %keys, ptr %rates, ptr %tags, i64 {}, i64 %capacity, ptr %info"


def read_arc(name: str, index: str, words: int) -> str:
    """Load the key, the rate and the tag as %NAME_k, %NAME_r and %NAME_t."""
    return f"""{_addresses(name, index, words)}
  %{name}_k = load <{words} x i64>, ptr %{name}_key, align 8
  %{name}_r = load double, ptr %{name}_rate
  %{name}_t = load i32, ptr %{name}_tag"""


def write_arc(name: str, index: str, words: int, key: str, rate: str, tag: str) -> str:
    return f"""{_addresses(name, index, words)}
  store <{words} x i64> {key}, ptr %{name}_key, align 8
  store double {rate}, ptr %{name}_rate
  store i32 {tag}, ptr %{name}_tag"""


def _addresses(name: str, index: str, words: int) -> str:
    return f"""%{name}_key = getelementptr [{words} x i64], ptr %keys, i64 {index}
  %{name}_rate = getelementptr double, ptr %rates, i64 {index}
  %{name}_tag = getelementptr i32, ptr %tags, i64 {index}"""
