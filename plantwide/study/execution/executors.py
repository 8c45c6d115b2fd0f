"""Work on this machine's threads, in such a way that Ctrl-C is heard."""

import os
import threading
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias, TypeVar

from plantwide.study.execution.chunks import Runner, Tally

Finished: TypeAlias = Generator[tuple[range, dict[str, Tally]], None, None]

MOST_THREADS = 1024
_WAIT_SECONDS = 0.1  # Windows hears Ctrl-C only between two waits
_T = TypeVar("_T")


def interruptibly(work: Callable[[], _T]) -> _T:
    """Do `work` on another thread: solvers swallow Ctrl-C, and the compiler does not hear it."""
    future: Future[_T] = Future()

    def do() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=do, daemon=True).start()
    return next(_as_completed([future])).result()


def usable_cores() -> int:
    """The cores that this process may use: a batch job gets only some."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_threads(
    work: Callable[[Any], _T], items: Sequence[Any], threads: int | None
) -> list[_T]:
    """`work` on each item, in order."""
    with _pool(threads) as pool:
        futures = [pool.submit(work, item) for item in items]
        return [next(_as_completed([future])).result() for future in futures]


def on_threads(
    runner: Runner, chunks: Sequence[range], threads: int | None, on_progress: Callable[[int], None]
) -> Finished:
    """Each chunk with its tallies, as they finish. `on_progress` is told the ticks done."""
    stop, lock = threading.Event(), threading.Lock()

    def heard(ticks: int) -> None:
        if stop.is_set():
            raise CancelledError
        with lock:
            on_progress(ticks)

    with _pool(threads) as pool:
        try:
            pending = {pool.submit(runner, chunk, heard): chunk for chunk in chunks}
            for future in _as_completed(pending):
                yield pending.pop(future), future.result()
        finally:
            stop.set()


def _as_completed(futures: Collection[Future[_T]]) -> Iterator[Future[_T]]:
    done: SimpleQueue[Future[_T]] = SimpleQueue()
    left = len(futures)
    for future in futures:
        future.add_done_callback(done.put)
    while left:
        with suppress(Empty):
            yield done.get(timeout=_WAIT_SECONDS)
            left -= 1


@contextmanager
def _pool(threads: int | None) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(threads or usable_cores())
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
