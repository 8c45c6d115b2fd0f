"""Regenerating a publication: its figures and tables, and its numbers checked against print."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from plantwide import registry
from plantwide.errors import InputError
from plantwide.files import check_writable, write_atomically, writing
from plantwide.report.figures.style import check_format, rendered
from plantwide.study.results.formats import as_csv, read_csv
from plantwide.study.results.store import write_files

_CHECKS = "checks.csv"
_COLUMNS = ["publication", "item", "printed", "recomputed", "status", "note"]


@dataclass(frozen=True)
class Check:
    """A printed number, array or statement beside what the model gives.

    Numbers match if none is further off than `tolerance`, which should be what the printed
    digits allow. Statements match if they are equal. `note` gives the cause of a difference.
    """

    item: str
    printed: ArrayLike | str
    recomputed: ArrayLike | str
    tolerance: ArrayLike = 0.0
    note: str = ""

    @property
    def matches(self) -> bool:
        """Whether the model gives what is printed."""
        if isinstance(self.printed, str) or isinstance(self.recomputed, str):
            return _text(self.printed) == _text(self.recomputed)
        difference = np.subtract(self.printed, self.recomputed, dtype=float)
        return bool(np.all(np.abs(difference) <= np.asarray(self.tolerance)))


@dataclass(frozen=True)
class Reproduction:
    """What a publication's `reproduce()` returns. The keys become file names."""

    checks: Sequence[Check]
    figures: Mapping[str, Figure] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


def figures(
    publication: str | None = None,
    *,
    out: str | Path = "results",
    format: str = "png",
    progress: Callable[[float], None] | None = None,
) -> pd.DataFrame:
    """Regenerate one publication, or all, into `out`, and return the checks.

    Each gets a folder of figures and tables. Its rows in `out`/checks.csv are replaced, and those
    of other publications kept. The figures are reconstructions from the captions and the text,
    in the `format` "png", "pdf" or "svg".
    """
    check_format(format)
    chosen = list(registry.entries("publication")) if publication is None else [publication]
    recipes = [registry.lookup("publication", name) for name in chosen]
    out, rows = Path(out), []
    check_writable(out, [_CHECKS])
    for folder in (out / registry.canonical(name) for name in chosen):
        check_writable(folder, [p.name for end in ("csv", format) for p in folder.glob(f"*.{end}")])
    with writing(out):
        _earlier_checks(out / _CHECKS)  # A file of the user's is refused before the work is done.
    for done, (given, reproduce) in enumerate(zip(chosen, recipes, strict=True), start=1):
        name, made = registry.canonical(given), reproduce()
        files = {f"{title}.{format}": rendered(f, format) for title, f in made.figures.items()}
        files |= {f"{title}.csv": as_csv(table) for title, table in made.tables.items()}
        write_files(out / name, files, overwrite=True)
        rows += [_row(name, check) for check in made.checks]
        if progress is not None:
            progress(done / len(chosen))
    checks = pd.DataFrame(rows, columns=_COLUMNS)
    with writing(out):
        earlier = _earlier_checks(out / _CHECKS)
        kept = earlier[~earlier["publication"].isin(checks["publication"])]
        merged = pd.concat([kept, checks]).sort_values("publication", kind="stable")
        write_atomically(out / _CHECKS, as_csv(merged))
    return checks


def _earlier_checks(path: Path) -> pd.DataFrame:
    if not path.exists():
        return pd.DataFrame(columns=_COLUMNS)
    with suppress(ValueError):
        if list(table := read_csv(path, _COLUMNS)) == _COLUMNS:
            return table
    raise InputError(
        f"{path} is not a table of plantwide's checks; move it, or choose another --out"
    )


def _row(publication: str, check: Check) -> tuple[str, ...]:
    status = "matches" if check.matches else "differs"
    printed, recomputed = _text(check.printed), _text(check.recomputed)
    return publication, check.item, printed, recomputed, status, check.note


def _text(value: ArrayLike | str) -> str:
    if isinstance(value, str):
        return value
    numbers = np.asarray(value, dtype=float)
    text = "; ".join(", ".join(f"{number:.6g}" for number in row) for row in np.atleast_2d(numbers))
    return f"({text})" if numbers.ndim else text
