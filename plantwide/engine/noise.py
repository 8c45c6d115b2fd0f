"""Counter-based random numbers: each is a pure function of seed, run, stream name and counter.

So a run does not depend on which other runs, structures or signals are simulated with it.
The bits are SplitMix64 (Steele, Lea and Flood, 2014), started from a key for each stream.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from plantwide.model.algebra import Array

GOLDEN = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def mixed(bits: Any) -> Any:
    """SplitMix64's output function, on unsigned 64-bit integers of NumPy or of the kernel."""
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> shift)) * factor
    return bits ^ (bits >> 31)


def keys(seed: int, runs: Array, stream: str) -> Array:
    """The key of one stream in each run."""
    return np.asarray(keys_of_all(seed, runs, [stream])[0])


def keys_of_all(seed: int, runs: Array, streams: Iterable[str]) -> Array:
    """The keys of several streams at once, shape (streams, runs)."""
    digests = (hashlib.sha256(f"{seed}:{stream}".encode()).digest()[:8] for stream in streams)
    offsets = np.frombuffer(b"".join(digests), dtype="<u8")
    return np.asarray(mixed(runs.astype(np.uint64) * GOLDEN + offsets[:, None]))


def normal(key: Array, counter: int = 0) -> Array:
    """A standard normal number for each key, by Box and Muller's transform.

    Counters 2k and 2k + 1 share a point, and take its sine and its cosine.
    The kernel works this out in single precision, and agrees to about 1e-6.
    """
    pair, is_second = divmod(counter, 2)
    first, second = _uniform_pair(key, pair)
    radius = np.sqrt(-2 * np.log(first.astype(np.float32).astype(float)))
    return np.asarray(radius * (np.cos if is_second else np.sin)(2 * np.pi * second))


def uniform(key: Array) -> Array:
    """A number in (0, 1) for each key."""
    return _uniform_pair(key, 0)[0]


def _uniform_pair(key: Array, counter: int) -> tuple[Array, Array]:
    bits = mixed(key + (counter * GOLDEN) % 2**64)
    return ((bits >> 33) | 1) * 2.0**-31, (bits & 0xFFFFFFFF) * 2.0**-32
