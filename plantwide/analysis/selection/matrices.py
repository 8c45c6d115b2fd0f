"""A user's own local model, from arrays or a file, and the checks that every one must pass."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from plantwide.analysis.selection.archives import Opaque
from plantwide.analysis.steady.local import LocalModel
from plantwide.errors import InputError
from plantwide.model.algebra import Array

_MATRICES = ("Gy", "Gyd", "Juu", "Jud", "Wd", "Wn")
_ASYMMETRY = 1e-2  # finite differences leave some
_SINGULAR = 1e-13  # least eigenvalue of Juu with ones on its diagonal


def from_matrices(given: Mapping[str, Any]) -> LocalModel:
    """The model of Gy, Gyd, Juu, Jud, Wd, Wn and optional `names`, if their shapes agree.

    The keys may be in any letter case, and a matrix of one row or column may be any kind of vector.
    """
    found = {name: _variable(given, name) for name in _MATRICES}
    if missing := [name for name, value in found.items() if value is None]:
        raise InputError(
            f"{', '.join(missing)} missing among {', '.join(map(str, given)) or 'nothing'}; "
            f"give all of {', '.join(_MATRICES)}"
        )
    Gy, Gyd, Juu, Jud, Wd, Wn = (_numbers(name, value) for name, value in found.items())
    n_y, n_u = (Gy.size, 1) if _is_vector(Gy) and Juu.size == 1 else np.atleast_2d(Gy).shape
    n_d = Gyd.size if n_y == 1 or not Gyd.size else 1 if _is_vector(Gyd) else Gyd.shape[1]
    of_gy = f"Gy has {n_y} measurement(s) and {n_u} input(s)"
    of_gyd = f"Gyd has {n_d} disturbance(s)"
    return LocalModel(
        Gy=Gy.reshape(n_y, n_u),
        Gyd=_shaped("Gyd", Gyd, (n_y, n_d), of_gy),
        Juu=_shaped("Juu", Juu, (n_u, n_u), of_gy),
        Jud=_shaped("Jud", Jud, (n_u, n_d), f"{of_gy} and {of_gyd}"),
        Wd=_diagonal("Wd", Wd, n_d, of_gyd),
        Wn=_diagonal("Wn", Wn, n_y, of_gy),
        measurements=_names(_variable(given, "names"), n_y),
        inputs=tuple(f"u{i + 1}" for i in range(n_u)),
        disturbances=tuple(f"d{i + 1}" for i in range(n_d)),
    )


def checked(local: LocalModel) -> LocalModel:
    """The model with Juu exactly symmetric, if there is anything to select from it."""
    if name := next(compress(local.disturbances, np.isinf(local.Wd)), None):
        raise InputError(f"Wd: the disturbance {name!r} has no range; give it lower and upper")
    n_y, n_u = len(local.measurements), len(local.inputs)
    if not n_u:
        raise InputError("no input is left free by the active constraints; control those")
    if n_y < n_u:
        raise InputError(f"Gy has {n_y} measurement(s) for {n_u} free inputs; give at least {n_u}")
    made = from_matrices({**vars(local), "names": local.measurements})
    roots = np.sqrt(np.abs(made.Juu.diagonal()))
    scaled = made.Juu / np.outer(*[np.where(roots > 0, roots, 1.0)] * 2)
    if np.abs(scaled - scaled.T).max() > _ASYMMETRY:
        raise InputError("Juu is not symmetric; give the Hessian of the cost to the inputs")
    Juu = (made.Juu + made.Juu.T) / 2
    if np.linalg.eigvalsh(scaled + scaled.T)[0] <= _SINGULAR:
        raise InputError(
            f"Juu is not positive definite (least eigenvalue {np.linalg.eigvalsh(Juu)[0]:.3g}); "
            "take it at a minimum of a cost that every free input affects, active constraints held"
        )
    return replace(made, Juu=Juu, inputs=local.inputs, disturbances=local.disturbances)


def _variable(given: Mapping[str, Any], name: str) -> Any:
    """The value under that name, else under its only other spelling, else None."""
    keys = [name] if name in given else [key for key in given if str(key).lower() == name.lower()]
    if len(keys) > 1:
        raise InputError(f"both {keys[0]} and {keys[1]} could be {name}; keep one")
    value = given[keys[0]] if keys else None
    if isinstance(value, Opaque):
        raise InputError(f"{keys[0]} {value}")
    return value


def _is_vector(array: Array) -> bool:
    return array.ndim < 2 or min(array.shape) <= 1


def _numbers(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give a matrix") from None
    if array.dtype.kind not in "iufb" or array.ndim > 2:
        raise InputError(f"{name} is not a matrix of real numbers; give one")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        kind = "NaN" if np.isnan(np.atleast_1d(array)[tuple(place)]) else "infinity"
        where = ", column ".join(str(i + 1) for i in place)
        raise InputError(f"{name} holds {kind} in row {where}; give finite numbers")
    return array.astype(float)


def _shaped(name: str, array: Array, shape: tuple[int, int], because: str) -> Array:
    flat = _is_vector(array) and min(shape) <= 1 and array.size == shape[0] * shape[1]
    if not (flat or array.shape == shape):
        raise InputError(f"{name} has shape {array.shape}, but {because}; give it shape {shape}")
    return array.reshape(shape)


def _diagonal(name: str, array: Array, size: int, because: str) -> Array:
    if array.shape == (size, size):
        if np.any(array != np.diag(array.diagonal())):
            raise InputError(f"{name} is not diagonal; give a diagonal matrix or a vector")
        array = array.diagonal()
    if array.size != size or (size > 1 and size not in array.shape):
        raise InputError(
            f"{name} has shape {array.shape}, but {because}; "
            f"give a vector of {size} or a diagonal matrix"
        )
    if (array < 0).any():
        raise InputError(f"{name} holds {array.min():g}; give magnitudes, zero or more")
    return array.flatten()


def _names(given: Any, n_y: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"y{i + 1}" for i in range(n_y))
    if isinstance(given, str):
        given = given.split(",")
    # A MATLAB cell array nests each name in an array, and a character matrix pads with spaces.
    cells = (np.ravel(cell) for cell in np.ravel(np.asarray(given, dtype=object)))
    texts = [cell[0] if len(cell) == 1 else None for cell in cells]
    texts = [text.decode(errors="replace") if isinstance(text, bytes) else text for text in texts]
    if len(texts) != n_y or not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(
            f"names: give {n_y} texts, one for each row of Gy (in MATLAB, a cell array)"
        )
    names = tuple(str(text).strip() for text in texts)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"names: {name!r} is there twice; give each measurement its own")
    return names
