"""The folder of a study: whose it is, and the results in it. Nothing else there is replaced."""

import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import pandas as pd

import plantwide
from plantwide.errors import InputError
from plantwide.files import Content, check_writable, read_text, write_together, writing
from plantwide.model.plant import Plant
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.formats import plain, read_csv, read_npz, write_csv, write_npz
from plantwide.study.results.sweep_result import Sweep

FORMAT = 1
_MANIFEST = "result.json"
_CSV_TABLES = ("summary", "runs", "pairs", "violations", "segments")
_LATER_TABLES = ("iae", "movement")  # which an earlier release did not write
_ARRAY_TABLES = ("bands", "trajectories")
_FIGURES = ("trajectories", "accumulated-loss", "losses", "sweep", "step-test", "regions", "loss")
_MAP_TABLES = ("regions", "points", "boundaries")
_SELECTION_TABLES = ("subsets", "H", "nonlinear")
_OTHER_TABLES = ("trajectory", "sweep", *_MAP_TABLES, *_SELECTION_TABLES)
_ONLY_IN_MANIFEST = {"fit": "a step test", "map": "a map of regions", "selection": "a selection"}
_TABLES = (
    *(f"{table}.csv" for table in (*_CSV_TABLES, *_LATER_TABLES, *_OTHER_TABLES)),
    *(f"{table}.npz" for table in _ARRAY_TABLES),
)
_OUTPUTS = (
    *_TABLES,
    *(f"{figure}.{format}" for figure in _FIGURES for format in ("png", "pdf", "svg")),
    "report.html",
)
_LATER_IN_RUNS = {"tripped": False, "tripped_at": math.nan, "trip": "", "mean_cost": math.nan}
_LATER_IN_SUMMARY = {"settling": "", "remark": "", **_LATER_IN_RUNS, "tripped": 0}
_DAMAGED = (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile, RecursionError)
_WAY_OUT = "choose another --out, or pass --overwrite (in Python, overwrite=True)"


def identify(name: str, data: Any, plant: Plant | None = None) -> str:
    """A name for a folder that changes with `data`, the plant's equations and the release."""
    text = json.dumps([plantwide.__version__, plain(data), plant and plant.function.serialize()])
    stem = re.sub(r"[^A-Za-z0-9-]", "_", name)[:60]
    return f"{stem}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def folder_for(out: str | Path, study_id: str) -> Path:
    """The folder that `out` stands for, if it can be written."""
    folder = Path(str(out).replace("{id}", study_id))
    check_writable(folder)
    return folder


def claim(out: str | Path, study_id: str, overwrite: bool, also: Sequence[str] = ()) -> Path:
    """The folder for a study, made sure of before the work is done.

    It must hold no file of a name that studies write, or among `also`, unless this study wrote it.
    """
    folder = folder_for(out, study_id)
    if not overwrite and owner(folder) != study_id:
        for name in (_MANIFEST, *_OUTPUTS, *also):
            if (folder / name).exists():
                raise InputError(f"{folder} holds other results, such as {name}; {_WAY_OUT}")
    check_closed(folder, also)
    return folder


def check_closed(folder: Path, also: Sequence[str] = ()) -> None:
    """Refuse a folder in which another program has a table open, or a file among `also`."""
    check_writable(folder, (_MANIFEST, *_TABLES, *also))


def save_data(out: str | Path, name: str, overwrite: bool, **data: Any) -> Path:
    """Claim a folder for a result that is plain `data`, and store that in its manifest."""
    study_id = identify(name, data)
    folder = claim(out, study_id, overwrite)
    save_tables(folder, {}, {"format": FORMAT, "id": study_id, **data})
    return folder


def owner(folder: Path) -> str | None:
    """The id of the study that is stored in a folder, if one is."""
    try:
        return str(json.loads((folder / _MANIFEST).read_bytes())["id"])
    except _DAMAGED:
        return None


def check_unchanged(folder: Path, files: Mapping[str, bytes | None]) -> None:
    """Refuse files, by name, of which one is in the folder with other content."""
    for name, content in files.items():
        if (path := folder / name).exists() and path.read_bytes() != content:
            raise InputError(f"{path} would be replaced; {_WAY_OUT}")


def write_files(folder: Path, files: Mapping[str, bytes | None], overwrite: bool) -> None:
    """Write files by name, or remove them for None: all, or none. Others need `overwrite`."""
    with writing(folder):
        if not overwrite:
            check_unchanged(folder, files)
        write_together([(folder / name, content) for name, content in files.items()])


def save(result: Comparison, folder: Path, **more: pd.DataFrame) -> None:
    """Write a comparison, and `more` tables beside it."""
    tables = {
        name: getattr(result, name) for name in (*_CSV_TABLES, *_LATER_TABLES, *_ARRAY_TABLES)
    }
    if len(result.runs) == 1:
        tables["trajectory"] = result.trajectory()
    save_tables(folder, tables | more, result.about)


def save_tables(folder: Path, tables: Mapping[str, pd.DataFrame], about: dict[str, Any]) -> None:
    """Write tables in place of any study's, or leave that as it is if they cannot be written.

    In case the process is killed, the manifest says that they are whole only once they are.
    """
    changes: list[tuple[str, Content]] = []
    if (earlier := owner(folder)) not in (None, about["id"]):
        # What is left of the other study would pass for part of this one.
        changes.append((_MANIFEST, json.dumps({"id": earlier}).encode()))
        changes += [(name, None) for name in _OUTPUTS]
    changes.append((_MANIFEST, json.dumps({"id": about["id"]}).encode()))
    for name, table in tables.items():
        suffix, write = ("npz", write_npz) if name in _ARRAY_TABLES else ("csv", write_csv)
        changes.append((f"{name}.{suffix}", partial(write, table)))
    changes.append((_MANIFEST, json.dumps(about, indent=1).encode()))
    with writing(folder):
        write_together([(folder / name, content) for name, content in changes])


def load_results(folder: str | Path) -> Comparison | Sweep:
    """The comparison or the sweep that was stored in `folder`. No plant or block file is run."""
    folder = Path(folder)
    try:
        about = json.loads(read_text(folder / _MANIFEST))
        if about["format"] > FORMAT:
            raise InputError(f"its format, {about['format']}, is newer than this plantwide reads")
        if "sweep" in about:
            table = _filled(read_csv(folder / "sweep.csv"), _LATER_IN_SUMMARY)
            return Sweep(about["key"], table, about, folder)
        for key, what in _ONLY_IN_MANIFEST.items():
            if key in about:
                raise InputError(f"it holds {what}, which is all in {_MANIFEST}")
        found = {name: read_csv(folder / f"{name}.csv") for name in _CSV_TABLES}
        if "mean_cost" in found["summary"]:
            found |= {name: read_csv(folder / f"{name}.csv") for name in _LATER_TABLES}
        found |= {name: read_npz(folder / f"{name}.npz") for name in _ARRAY_TABLES}
    except _DAMAGED as error:
        reason = "it was not written to the end" if isinstance(error, KeyError) else error
        raise InputError(f"{folder} does not hold whole results: {reason}") from None
    found["summary"] = _filled(found["summary"], _LATER_IN_SUMMARY)
    found["runs"] = _filled(found["runs"], _LATER_IN_RUNS)
    return Comparison(**found, about=about, folder=folder)


def _filled(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """With these values in the columns that an earlier release did not write."""
    return table.assign(**{name: value for name, value in columns.items() if name not in table})
