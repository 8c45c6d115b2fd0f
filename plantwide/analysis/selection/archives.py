"""The variables of a NumPy .npz or MATLAB .mat file. Nothing in such a file is run."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.errors import InputError
from plantwide.files import read_bytes

SUFFIXES = (".npz", ".mat")


def read_variables(path: Path) -> dict[str, Any]:
    """The arrays by name. Objects, which cannot be read, are `Opaque`."""
    data, numpy = io.BytesIO(read_bytes(path)), path.suffix.lower() == ".npz"
    try:
        return dict(_npz(data) if numpy else _mat(data))
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's format 7.3; use save(..., '-v7')") from None
    except Exception as error:  # these readers raise all kinds for a damaged file
        writer = "numpy.savez" if numpy else "save(..., '-v7')"
        raise InputError(f"cannot read {path} ({error}); write it with {writer}") from None


class Opaque(str):
    """Stands for a variable that cannot be read: what it is, and how to save it instead."""


def _npz(data: io.BytesIO) -> Iterator[tuple[str, Any]]:
    with np.load(data) as archive:
        for name in archive:
            try:
                yield name, archive[name]
            except ValueError:
                yield name, Opaque("holds Python objects; save it with dtype=str or dtype=float")


def _mat(data: io.BytesIO) -> Iterator[tuple[str, Any]]:
    """Where the matrices are the fields of a struct, those count as variables."""
    from scipy.io import matlab

    # One by one, because all objects go by the name "None" and would replace each other.
    version_5 = matlab.matfile_version(data)[0] == 1
    parts = [part for _, part in matlab.varmats_from_mat(data)] if version_5 else [data]
    variables, structs = {}, []
    for name, value in (item for part in parts for item in matlab.loadmat(part).items()):
        if isinstance(value, matlab.MatlabOpaque):
            name = value[0][0].decode() if name == "None" else name
        if name.startswith("__"):
            continue
        variables[name] = _unless_object(value)
        if type(value) is np.ndarray and value.dtype.names and value.size == 1:
            structs.append({key: _unless_object(value.flat[0][key]) for key in value.dtype.names})
    # Of two structs with matrices, neither is more likely the one that is meant.
    models = [fields for fields in structs if "gy" in map(str.lower, fields)]
    if len(models) == 1 and "gy" not in map(str.lower, variables):
        variables |= models[0]
    yield from variables.items()


def _unless_object(value: Any) -> Any:
    from scipy.io.matlab import MatlabOpaque

    if isinstance(value, MatlabOpaque):
        return Opaque("is a MATLAB object, such as a string array; save cellstr(…) or double(…)")
    return value
