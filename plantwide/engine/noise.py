"""Counter-based random numbers: each is a pure function of seed, run, stream name and counter.

So a run does not depend on which other runs, structures or signals are simulated with it.
The bits are SplitMix64 (Steele, Lea and Flood, 2014), started from a key for each stream.
"""

import hashlib
import math
from typing import Any

import casadi as ca
import numpy as np

from plantwide.model.symbolic import Array, Expr

GOLDEN = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def mixed(bits: Any) -> Any:
    """SplitMix64's output function, on unsigned 64-bit integers of NumPy or of the kernel."""
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> 31)


def keys(seed: int, runs: Array, stream: str) -> Array:
    """The key of one stream in each run."""
    digest = hashlib.sha256(f"{seed}:{stream}".encode()).digest()
    return np.asarray(mixed(runs.astype(np.uint64) * GOLDEN + int.from_bytes(digest[:8], "little")))


def uniform_pair(key: Array, counter: int) -> tuple[Array, Array]:
    """Two numbers in (0, 1) for each key, from the upper and the lower 32 bits."""
    bits = mixed(key + (counter * GOLDEN) % 2**64)
    return ((bits >> 32) + 0.5) * 2.0**-32, ((bits & 0xFFFFFFFF) + 0.5) * 2.0**-32


def box_muller(first: Expr, second: Expr) -> Expr:
    """A standard normal number from two uniform ones, as arrays or as symbols."""
    library = np if isinstance(first, np.ndarray) else ca
    # Half a turn covers every value of the sine, and its series is short there (error < 1e-9).
    angle = math.pi * second - math.pi / 2
    square, series = angle * angle, 0.0
    for power in range(13, 0, -2):
        series = series * square + (-1) ** (power // 2) / math.factorial(power)
    return library.sqrt(-2 * library.log(first)) * angle * series


def standard_normal(seed: int, runs: Array, stream: str) -> Array:
    """One standard normal number for each run."""
    return np.asarray(box_muller(*uniform_pair(keys(seed, runs, stream), 0)))


def standard_uniform(seed: int, runs: Array, stream: str) -> Array:
    """One number in (0, 1) for each run."""
    return uniform_pair(keys(seed, runs, stream), 0)[0]
