"""Work in other processes, for jobs that are mostly Python and so gain nothing from threads.

`multiprocessing` would run a user's script again in each of them, unless it guards its top level.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from itertools import cycle
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from plantwide.errors import SolveError

_WAIT_SECONDS = 0.1  # Windows hears Ctrl-C only between two waits
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Ctrl-C is for the parent, which then ends the workers.
_START = f"""\
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import serve
serve()
"""
_T = TypeVar("_T")


class WorkerDiedError(SolveError):
    """A process ended in the middle of a job, as when memory runs out."""


def in_processes(
    jobs: Sequence[Callable[[], _T]], count: int
) -> Generator[tuple[int, _T | Exception], None, None]:
    """The index of each job with its result, or what it raised, as they finish.

    Half of the processes start from the first job and half from the last, so that neighbours, which
    share what a process has set up, mostly stay together. Jobs and results must suit `pickle`.
    """
    waiting = deque(range(len(jobs)))
    done: SimpleQueue[tuple[int, _T | Exception]] = SimpleQueue()
    workers = [_Worker() for _ in range(min(count, len(jobs)))]

    def feed(worker: _Worker, take: Callable[[], int]) -> None:
        with suppress(IndexError):
            while True:
                index = take()
                try:
                    done.put((index, worker.call(jobs[index])))
                except Exception as error:
                    done.put((index, error))

    try:
        for worker, take in zip(workers, cycle([waiting.popleft, waiting.pop])):
            threading.Thread(target=feed, args=(worker, take), daemon=True).start()
        left = len(jobs)
        while left:
            with suppress(Empty):
                yield done.get(timeout=_WAIT_SECONDS)
                left -= 1
    finally:
        for worker in workers:
            worker.close()


class _Worker:
    """A process that is started when it is needed, and again if it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), False

    def call(self, job: Callable[[], Any]) -> Any:
        with self._lock:
            if self._closed:
                raise WorkerDiedError("its process was stopped")
            first = b"" if self._process else pickle.dumps(sys.path)
            self._process = process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
            )
        assert process.stdin and process.stdout
        message = first + pickle.dumps(job)
        try:
            process.stdin.write(message)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError):
            self._end()
            raise WorkerDiedError(f"its process ended with code {process.returncode}") from None

    def close(self) -> None:
        self._closed = True
        self._end()

    def _end(self) -> None:
        with self._lock:
            if self._process is not None:
                with suppress(OSError), self._process as process:
                    process.kill()
                self._process = None


def serve() -> None:
    """Do the jobs that come in on stdin. What they print goes to stderr."""
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    gc.set_threshold(100_000)  # tracing makes millions of objects, and hardly any cycles
    with suppress(EOFError, BrokenPipeError):  # The parent is gone.
        while True:
            job = pickle.load(sys.stdin.buffer)
            try:
                result = job()
            except Exception as error:
                result = error
            sys.stdout.flush()
            results.write(pickle.dumps(result))
            results.flush()
