"""Where the chunks of a study run: on this machine's threads, or on a Dask cluster."""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

from plantwide.errors import InputError, SolveError
from plantwide.registry import USERS_MODULES
from plantwide.study.execution.chunks import Runner, Tally
from plantwide.study.execution.spec import StudySpec
from plantwide.study.execution.versions import CODE

Finished: TypeAlias = Generator[tuple[range, dict[str, Tally]], None, None]

MOST_THREADS = 1024
_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_PREPARING = threading.Lock()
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
    return future.result()


def map_on_threads(
    work: Callable[[Any], _T], items: Sequence[Any], threads: int | None
) -> list[_T]:
    """`work` on each item, in order."""
    with _pool(threads) as pool:
        return list(pool.map(work, items))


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

    pool = _pool(threads)
    try:
        pending = {pool.submit(runner, chunk, heard): chunk for chunk in chunks}
        for future in as_completed(pending):
            yield pending.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def on_cluster(
    spec: StudySpec, chunks: Sequence[range], address: str, on_progress: Callable[[int], None]
) -> Finished:
    """As `on_threads`, but `on_progress` is told runs. Each worker prepares the spec for itself."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler needs Dask; install plantwide with the extra [dask]"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: cannot reach {address} ({error}); "
            "give the address that `dask scheduler` prints"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"scheduler: it has no workers; start `dask worker {address}`"
            ) from None
        # As a task and not as scattered data, the spec outlives the worker that holds it.
        sent = client.submit(bytes, _by_value(spec))
        futures = client.map(_run_chunk, chunks, sent=sent, code=CODE, pure=False)
        pending = dict(zip(futures, chunks, strict=True))
        finished = distributed.as_completed(futures, loop=client.loop)
        del futures
        for future in finished:
            try:
                yield (chunk := pending.pop(future)), future.result()
            except (distributed.KilledWorker, CancelledError, OSError) as error:
                raise SolveError(f"the cluster lost a chunk: {error}") from None
            on_progress(len(chunk))


def _pool(threads: int | None) -> ThreadPoolExecutor:
    """By default a thread for each core that may be used: a batch job gets only some."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(threads or cores)


def _by_value(spec: StudySpec) -> bytes:
    """The workers do not have the user's files, so the classes in them travel whole."""
    import cloudpickle

    for name in list(sys.modules):
        if name.startswith(USERS_MODULES):
            cloudpickle.register_pickle_by_value(sys.modules[name])
    return bytes(cloudpickle.dumps(spec))


def _run_chunk(chunk: range, sent: bytes, code: str) -> dict[str, Tally]:
    if code != CODE:
        raise InputError("a worker has another version of plantwide; install this one there")
    with _PREPARING:
        runner = _prepared(sent)
    return runner(chunk, lambda ticks: None)


@lru_cache(maxsize=2)
def _prepared(sent: bytes) -> Runner:
    spec: StudySpec = pickle.loads(sent)
    return spec.prepare()
