"""Random numbers that depend on the seed, the path's number and a counter alone.

A stream is two unsigned words: the path's key, and how many numbers it has drawn. A path therefore
takes the same course on any rank, and can be run again.
"""

import math

import numpy as np

from sojourn.core.jit import inline, kernel

KEY, DRAWN = 0, 1
"""The places of a stream's two words."""
_FOR_STARTS = np.uint64(1 << 63)
"""The counter from which a path's start is drawn, out of reach of its steps."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio: the stride of SplitMix64."""
_FEW_STAGES = 8
"""Up to this many stages, an Erlang variate is faster as a product than by rejection."""


def seed_key(seed: int) -> int:
    """Spread a seed of any size and sign over a signed word."""
    words = np.random.SeedSequence([abs(seed), int(seed < 0)]).generate_state(1, np.uint64)
    return int(words.view(np.int64)[0])


@inline
def _mix(word: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood)."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inline
def open_stream(stream: np.ndarray, key: int, path: int) -> None:
    """Start a path's stream: its key is mix(key + mix((path + 1) * golden)), and its count 0."""
    stream[KEY] = _mix(np.uint64(key) + _mix(np.uint64(path + 1) * _GOLDEN))
    stream[DRAWN] = 0


@inline
def uniform(stream: np.ndarray) -> float:
    """Draw from the open interval (0, 1). Mixing the counter first keeps streams apart."""
    stream[DRAWN] += np.uint64(1)
    word = _mix(stream[KEY] ^ _mix(stream[DRAWN] * _GOLDEN))
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def normal(stream: np.ndarray) -> float:
    """Draw from N(0, 1), by Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@inline
def gamma(stream: np.ndarray, shape: float) -> float:
    """Draw a gamma variate of rate 1: a few stages as a product, else by Marsaglia and Tsang."""
    if shape <= _FEW_STAGES and shape == int(shape):
        product = 1.0
        for _ in range(int(shape)):
            product *= uniform(stream)
        return -math.log(product)
    shrink = 1.0
    if shape < 1:
        shrink, shape = uniform(stream) ** (1 / shape), shape + 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        v, u = (1 + c * x) ** 3, uniform(stream)
        if v > 0 and (u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
            return shrink * d * v


@kernel
def next_uniform(stream: np.ndarray) -> float:
    """Draw from (0, 1), for callers outside a kernel."""
    return uniform(stream)


@kernel
def start_uniforms(key: int, paths: np.ndarray, draw: int) -> np.ndarray:
    """Return each path's draw of this number, among those that choose its start."""
    stream, found = np.empty(2, np.uint64), np.empty(len(paths))
    for row in range(len(paths)):
        open_stream(stream, key, paths[row])
        stream[DRAWN] = _FOR_STARTS + np.uint64(draw)
        found[row] = uniform(stream)
    return found
