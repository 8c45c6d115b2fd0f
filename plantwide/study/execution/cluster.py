"""Running the chunks of a study on a Dask cluster."""

import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from plantwide.engine.simulator import Simulator
from plantwide.errors import InputError, SolveError
from plantwide.imports import imported
from plantwide.registry import USERS_MODULES
from plantwide.study.execution.executors import Finished, interruptibly
from plantwide.study.execution.provenance import Provenance, worker_digests
from plantwide.study.execution.spec import StudySpec
from plantwide.study.execution.versions import CODE, versions

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_SIMULATING = ("casadi", "llvmlite", "numpy", "scipy")  # the libraries that a run depends on
_PREPARING = threading.Lock()


class Prepared(Protocol):
    """What does the jobs of a study, as a `Runner` does its chunks."""

    @property
    def simulators(self) -> Mapping[str, Simulator]:
        """Those that it runs."""

    def __call__(self, job: Any, on_progress: Callable[[int], None], /) -> Any:
        """The result of one job."""


class Spec(Protocol):
    """What is sent to the workers, as a `StudySpec` is."""

    def prepare(self) -> Prepared:
        """Solve, tune and compile."""


Submit: TypeAlias = Callable[[Sequence[Any]], Iterator[tuple[int, Any]]]
"""From some jobs to the index and the result of each, as they finish."""


def on_cluster(
    spec: StudySpec,
    chunks: Sequence[range],
    address: str,
    provenance: Provenance,
    on_progress: Callable[[int], None],
) -> Finished:
    """As `on_threads`, but `on_progress` is told runs."""
    with connected(spec, address, provenance) as submit:
        for index, tallies in submit(chunks):
            yield chunks[index], tallies
            on_progress(len(chunks[index]))


@contextmanager
def connected(spec: Spec, address: str, provenance: Provenance) -> Iterator[Submit]:
    """The cluster at `address`, each of whose workers prepares the spec for itself."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler needs Dask; install plantwide with the extra [dask]"
        ) from None
    try:
        client = interruptibly(
            lambda: distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: cannot reach {address} ({error}); "
            "give the address that `dask scheduler` prints"
        ) from None
    with client:
        try:
            interruptibly(lambda: client.wait_for_workers(1, timeout=_WORKER_SECONDS))
        except TimeoutError:
            raise InputError(
                f"scheduler: it has no workers; start `dask worker {address}`"
            ) from None
        # As a task and not as scattered data, the spec outlives the worker that holds it.
        sent = client.submit(bytes, by_value(spec))

        def submit(jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
            futures = client.map(_run_job, jobs, sent=sent, code=_code(), pure=False)
            pending = {future: index for index, future in enumerate(futures)}
            finished = distributed.as_completed(futures, loop=client.loop)
            del futures
            for future in finished:
                try:
                    result, digests = future.result()
                except (distributed.KilledWorker, CancelledError, OSError) as error:
                    raise SolveError(f"the cluster lost a chunk: {error}") from None
                provenance.admit(digests)
                yield pending.pop(future), result

        yield submit


def _code() -> dict[str, str]:
    return {"plantwide": CODE} | {name: versions()[name] for name in _SIMULATING}


def by_value(spec: object) -> bytes:
    """The workers do not have the user's files, so the classes in them travel whole."""
    import cloudpickle

    class Portable(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, Path):  # Linux cannot make a WindowsPath, nor Windows a PosixPath.
                return Path, (value.as_posix(),)
            return super().reducer_override(value)

    for name in list(sys.modules):
        if name.startswith(USERS_MODULES):
            cloudpickle.register_pickle_by_value(sys.modules[name])
    Portable(buffer := io.BytesIO()).dump(spec)
    return buffer.getvalue()


def _run_job(job: Any, sent: bytes, code: dict[str, str]) -> tuple[Any, dict[str, str]]:
    for name, version in _code().items():
        if code[name] != version:
            wanted = "this one" if name == "plantwide" else code[name]
            raise InputError(f"a worker has another version of {name}; install {wanted} there")
    with _PREPARING:
        at_start = _packages_at_start()
        prepared = _prepared(sent)
    result = prepared(job, lambda ticks: None)
    blocks = (
        block for simulator in prepared.simulators.values() for block in simulator.loop.blocks
    )
    return result, worker_digests(blocks, at_start)


@cache
def _packages_at_start() -> frozenset[str]:
    """What Dask and plantwide themselves have imported, before the first study arrives."""
    return frozenset(name.partition(".")[0] for name in imported())


@lru_cache(maxsize=2)
def _prepared(sent: bytes) -> Prepared:
    imported()
    try:
        spec: Spec = pickle.loads(sent)
    except ImportError as error:
        raise InputError(f"a worker cannot import {error.name}; install it there") from None
    return spec.prepare()
