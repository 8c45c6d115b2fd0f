"""The code that a study's runs come from, here and on the workers of a cluster."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from plantwide.engine.program import Assign, Record
from plantwide.errors import InputError
from plantwide.imports import file_digest, imported, source_file
from plantwide.model.block import Block, HostBlock
from plantwide.study.execution import versions
from plantwide.study.execution.chunks import Runner

Marks: TypeAlias = dict[str, Any]
"""What some runs were computed with, in JSON's types."""


class Provenance:
    """What decides a study's numbers, beyond what its id covers.

    A plant and a traced block show all of their code in their equations. A user's host block may
    call anything, so with one, every module counts that has been imported when a run is done.
    `all_modules` asks for that in any case, and must be given if there is no `runner`.
    """

    def __init__(self, runner: Runner | None, *, all_modules: bool = False) -> None:
        self._on_workers: dict[str, tuple[str, str]] = {}
        simulators = runner.simulators.values() if runner else ()
        blocks = [block for simulator in simulators for block in simulator.loop.blocks]
        self._packages = {type(b).__module__.partition(".")[0] for b in blocks} - {"plantwide"}
        hosts = (type(block).__module__ for block in blocks if isinstance(block, HostBlock))
        self._all_modules = all_modules or any(not m.startswith("plantwide.") for m in hosts)
        self._equations = cache(lambda: _equations(runner) if runner else "")
        if self._all_modules:
            imported()

    def marks(self) -> Marks:
        """Those of the runs that are done by now."""
        own = imported() if self._all_modules else {}
        modules = {name: (module.file, module.digest) for name, module in own.items()}
        return {"versions": self._versions(), "modules": modules | self._on_workers}

    def change_since(self, marks: Marks) -> str | None:
        """What differs from when `marks` were taken, if anything does."""
        for what, version in self._versions().items():
            if marks["versions"].get(what) != version:
                return what
        own = imported()
        for name, (file, digest) in marks["modules"].items():
            if name in self._on_workers:
                now = self._on_workers[name][1]
            elif name in own:
                now = own[name].digest
            else:
                now = file_digest(file) if file else digest
            if now != digest:
                return str(file or f"the module {name}")
        return None

    def admit(self, digests: Mapping[str, str]) -> None:
        """Take in a worker's `worker_digests`, if they agree with this machine and the others."""
        for name, digest in digests.items():
            if name not in self._on_workers:
                file = source_file(name) or ""
                # A library's files may differ between platforms; the workers need only agree.
                if _is_library(name, file, self._packages):
                    file = ""
                self._on_workers[name] = file, file_digest(file) if file else digest
            file, expected = self._on_workers[name]
            if digest != expected:
                raise InputError(
                    f"a worker runs another version of the module {name} than "
                    f"{file or 'the others do'}; install the same everywhere, and restart the "
                    "workers"
                )

    def _versions(self) -> dict[str, str]:
        own = {"plantwide's code": versions.CODE, "the plant or a block": self._equations()}
        return {f"the version of {name}": v for name, v in versions.versions().items()} | own


def worker_digests(blocks: Iterable[Block], at_start: Collection[str]) -> dict[str, str]:
    """Of the Python files that a worker runs, but for the libraries that it had `at_start`."""
    packages = {type(block).__module__.partition(".")[0] for block in blocks}
    return {
        name: module.digest
        for name, module in imported().items()
        if module.spec is not None
        and module.file.endswith(".py")
        and name != module.file  # the worker's own script
        and not (name.partition(".")[0] in at_start and _is_library(name, module.file, packages))
    }


def _is_library(name: str, file: str, packages_of_blocks: Collection[str]) -> bool:
    installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return installed and name.partition(".")[0] not in packages_of_blocks


def _equations(runner: Runner) -> str:
    """A digest of the closed loops, and of the plant's limits, guesses and instruments."""
    plant = runner.setup.plant
    variables = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    digest = hashlib.sha256(repr((variables, plant.sensors, plant.constraints)).encode())
    for simulator in runner.simulators.values():
        program = simulator.loop.program
        traced = (stage.results() for stage in program.stages if isinstance(stage, Assign | Record))
        digest.update(program.function(*traced).serialize().encode())
        digest.update(np.array(program.defaults).tobytes())
    return digest.hexdigest()
