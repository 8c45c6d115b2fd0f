"""Machine code for this processor, from LLVM IR or from the disk cache."""

import functools
import gc
import hashlib
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from plantwide import cache

_LOCK = threading.Lock()  # LLVM's global context serves one thread at a time


class NativeCode:
    """The loaded functions of some modules, which may call each other.

    `modules` maps a text that identifies each to the function that writes its IR.
    """

    def __init__(self, modules: Mapping[str, Callable[[], str]]) -> None:
        with _LOCK:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            kept = {identity: cache.load("kernel", _toolchain() + identity) for identity in modules}
            for identity, write_ir in modules.items():
                code = kept[identity] or _object_code(identity, write_ir)
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
        if not all(kept.values()):
            cache.trim()

    def address(self, function: str) -> int:
        """The entry point of a function. It is valid while this object lives."""
        return int(self._engine.get_function_address(function))


def _object_code(identity: str, write_ir: Callable[[], str]) -> bytes:
    with _no_collection():
        code = _compiled(write_ir())
    cache.keep("kernel", _toolchain() + identity, code, then_trim=False)
    return code


@contextmanager
def _no_collection() -> Iterator[None]:
    """A long tape is millions of small objects, which the garbage collector would scan often."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _compiled(text: str) -> bytes:
    # The tape is already simplified, so LLVM's own optimiser would only cost time.
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return bytes(machine.emit_object(module))


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, jit=True
    )


@functools.cache
def has_feature(name: str) -> bool:
    """Whether this processor has an instruction set, by LLVM's name for it."""
    return f"+{name}" in _features().split(",")


@functools.cache
def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on some systems, and goes by the name alone
        return ""


@functools.cache
def _toolchain() -> str:
    """All that shapes the machine code, apart from the program."""
    sources = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    )
    processor = (llvm.get_process_triple(), llvm.get_host_cpu_name(), _features())
    return repr((hashlib.sha256(sources).hexdigest(), llvmlite.__version__, *processor))
