"""How every benchmark measures and prints."""

import math
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import pandas as pd


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several timings, which is the least disturbed by other processes."""
    timings = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        timings.append(time.perf_counter() - started)
    return min(timings)


def processor_seconds(work: Callable[[], object], budget: float = 1.0) -> float:
    """The least processor time, of all threads, in as many repeats as fit in `budget` seconds."""
    timings: list[float] = []
    while sum(timings) < budget:
        started = time.process_time()
        work()
        timings.append(time.process_time() - started)
    return min(timings)


def peak_mebibytes() -> float:
    """The peak resident memory of this process so far, where the system tells."""
    if sys.platform == "win32":
        return math.nan
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (20 if sys.platform == "darwin" else 10)


@contextmanager
def one_core() -> Iterator[None]:
    """Keep this thread, and those that it starts, on one core where the system allows."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def cold_cache() -> Iterator[None]:
    """An empty kernel cache."""
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PLANTWIDE_CACHE"] = folder
        try:
            yield
        finally:
            del os.environ["PLANTWIDE_CACHE"]


def report(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print one table."""
    table = pd.DataFrame(rows, columns=headings)
    text = table.to_string(
        index=False, float_format=lambda x: f"{x:,.0f}" if x > 999 else f"{x:.3g}"
    )
    print(f"\n{title}\n{text}", flush=True)
