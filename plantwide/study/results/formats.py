"""Results as the content of files: JSON, CSV for people, and NumPy's format for long tables."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

_TEXT_COLUMNS = (
    "structure",
    "other",
    "constraint",
    "signal",
    "reason",
    "failed_signal",
    "trip",
    "loop",
    "cv",
    "mv",
    "input",
    "settling",
    "remark",
)
_CELLS_AT_ONCE = 250_000
_FORMULA = r"^(?=['=+\-@\t\r])(?![-+]?\d*\.?\d+(?:[eE][-+]?\d+)?$)"


def plain(value: Any) -> Any:
    """`value` in JSON's types. NaN and infinity become None, and unknown objects their text."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def as_csv(table: pd.DataFrame) -> bytes:
    """A table for spreadsheets. Text that one would take for a formula gets an apostrophe."""
    return b"".join(_csv_parts(table))


def write_csv(table: pd.DataFrame, file: BinaryIO) -> None:
    """Write what `as_csv` gives, without holding all of it."""
    file.writelines(_csv_parts(table))


def read_csv(path: Path, texts: Sequence[str] = _TEXT_COLUMNS) -> pd.DataFrame:
    """A table that `write_csv` wrote, with the columns `texts` as text."""
    numbers = {str(name): [""] for name in pd.read_csv(path, nrows=0) if name not in texts}
    table = pd.read_csv(
        path, dtype=dict.fromkeys(texts, str), keep_default_na=False, na_values=numbers
    )
    unescaped = {name: _each_text(table[name], "^'", "") for name in texts if name in table}
    return table.assign(**unescaped)


def write_npz(table: pd.DataFrame, file: BinaryIO) -> None:
    """An array for each column. Text is stored as numbers with their labels."""
    arrays: dict[str, Any] = {"columns": np.array(table.columns, dtype=str)}
    for number, (_, column) in enumerate(table.items()):
        if pd.api.types.is_numeric_dtype(column):
            arrays[f"values{number}"] = column.to_numpy()
        else:
            codes, labels = pd.factorize(column)
            arrays |= {f"values{number}": codes, f"labels{number}": np.array(labels, dtype=str)}
    np.savez(file, **arrays)


def read_npz(path: Path) -> pd.DataFrame:
    """A table that `write_npz` wrote."""
    with path.open("rb") as file, np.load(file) as arrays:
        columns = {}
        for number, name in enumerate(arrays["columns"].tolist()):
            values, labels = arrays[f"values{number}"], arrays.get(f"labels{number}")
            columns[name] = values if labels is None else labels[values]
    return pd.DataFrame(columns)


def _csv_parts(table: pd.DataFrame) -> Iterator[bytes]:
    texts = table.select_dtypes(exclude=["number", "bool"]).columns
    step = _CELLS_AT_ONCE // max(len(table.columns), 1)
    for start in range(0, max(len(table), 1), step):
        rows = table.iloc[start : start + step].astype(object)  # Python prints floats sooner.
        for name in texts:
            rows[name] = _each_text(rows[name], _FORMULA, "'")
        yield rows.to_csv(index=False, header=not start, lineterminator="\n").encode()


def _each_text(column: "pd.Series[Any]", pattern: str, replacement: str) -> "pd.Series[str]":
    codes, texts = pd.factorize(column)
    changed = [*(re.sub(pattern, replacement, str(text)) for text in texts), ""]  # -1 is missing
    return pd.Series(np.array(changed, dtype=object)[codes], index=column.index, dtype=str)
