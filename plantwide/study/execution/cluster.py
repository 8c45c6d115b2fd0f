"""Running the chunks of a study on a Dask cluster."""

import io
import pickle
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from plantwide.errors import InputError, SolveError
from plantwide.imports import imported
from plantwide.registry import USERS_MODULES
from plantwide.study.execution.chunks import Runner, Tally
from plantwide.study.execution.executors import Finished, interruptibly
from plantwide.study.execution.provenance import Provenance, worker_digests
from plantwide.study.execution.spec import StudySpec
from plantwide.study.execution.versions import CODE, versions

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60
_SIMULATING = ("casadi", "llvmlite", "numpy", "scipy")  # the libraries that a run depends on
_PREPARING = threading.Lock()


def on_cluster(
    spec: StudySpec,
    chunks: Sequence[range],
    address: str,
    provenance: Provenance,
    on_progress: Callable[[int], None],
) -> Finished:
    """As `on_threads`, but `on_progress` is told runs. Each worker prepares the spec for itself."""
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
        sent = client.submit(bytes, _by_value(spec))
        futures = client.map(_run_chunk, chunks, sent=sent, code=_code(), pure=False)
        pending = dict(zip(futures, chunks, strict=True))
        finished = distributed.as_completed(futures, loop=client.loop)
        del futures
        for future in finished:
            try:
                tallies, digests = future.result()
            except (distributed.KilledWorker, CancelledError, OSError) as error:
                raise SolveError(f"the cluster lost a chunk: {error}") from None
            provenance.admit(digests)
            yield (chunk := pending.pop(future)), tallies
            on_progress(len(chunk))


def _code() -> dict[str, str]:
    return {"plantwide": CODE} | {name: versions()[name] for name in _SIMULATING}


def _by_value(spec: StudySpec) -> bytes:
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


def _run_chunk(
    chunk: range, sent: bytes, code: dict[str, str]
) -> tuple[dict[str, Tally], dict[str, str]]:
    for name, version in _code().items():
        if code[name] != version:
            wanted = "this one" if name == "plantwide" else code[name]
            raise InputError(f"a worker has another version of {name}; install {wanted} there")
    with _PREPARING:
        at_start = _packages_at_start()
        runner = _prepared(sent)
    tallies = runner(chunk, lambda ticks: None)
    return tallies, worker_digests(runner, at_start)


@cache
def _packages_at_start() -> frozenset[str]:
    """What Dask and plantwide themselves have imported, before the first study arrives."""
    return frozenset(name.partition(".")[0] for name in imported())


@lru_cache(maxsize=2)
def _prepared(sent: bytes) -> Runner:
    imported()
    try:
        spec: StudySpec = pickle.loads(sent)
    except ImportError as error:
        raise InputError(f"a worker cannot import {error.name}; install it there") from None
    return spec.prepare()
