"""CasADi's generated C for a whole run, compiled for this processor with fast maths."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.peers.entry import Unsuited, entry
from benchmarks.peers.fixed_step import cheapest

_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
_CASADI = Path(ca.__file__).parent
_FATROP = [f"-L{_CASADI}", f"-Wl,-rpath,{_CASADI}", "-lfatrop", "-lblasfeo"]


def compiled(function, solver=None):
    """The function as machine code. `solver` names the plugin of CasADi's that it calls."""
    if not shutil.which("cc"):
        raise Unsuited("no C compiler")
    with tempfile.TemporaryDirectory() as folder:
        generator = ca.CodeGenerator("run.c")
        generator.add(function)
        generator.generate(f"{folder}/")
        # Linked without the flags, fast maths does not change this process's rounding.
        linking = [
            "-shared",
            "run.o",
            "-o",
            "run.so",
            "-lm",
            *(_FATROP if solver == "fatrop" else ()),
        ]
        # The solvers mark a missing bound as infinite.
        solves = ["-fno-finite-math-only"] if solver else []
        for command in ([*_FLAGS, *solves, f"-I{_CASADI}/include", "-c", "run.c"], linking):
            subprocess.run(["cc", *command], cwd=folder, check=True)
        return ca.external(function.name(), str(Path(folder) / "run.so"))


def measure(case):
    method = cheapest(case)
    sample = method.sample.slice("sample", [0, 1, 2], [0])
    buffer, run = compiled(sample.fold(len(case.rows))).buffer()
    final = np.empty(sample.numel_in(0))
    buffer.set_res(0, memoryview(final))

    def losses(memories, normals):
        arguments = [method.states(memories), case.rows, normals.astype(float)]
        for number, argument in enumerate(arguments):
            buffer.set_arg(number, memoryview(argument))
        run()
        return final[[len(case.y0) - 1]]

    return entry(case, method, losses, 1)
