"""Telling what `plot` wrote earlier, which it may replace, from other files of the same names."""

import re
from collections.abc import Iterable
from pathlib import Path

from plantwide.files import read_bytes

# What every release has left in its files. A picture has the house style's 110 dots per inch,
# which a PNG counts per metre, or lacks the date that Matplotlib otherwise adds.
_MARKS = {
    ".png": rb"\x89PNG.{,200}pHYs(\x00\x00\x10\xeb){2}",
    ".pdf": rb"%PDF(?!.*/CreationDate).*/Creator \(Matplotlib",
    ".svg": rb"<\?xml(?!.*<dc:date>).*<dc:title>Matplotlib",
    "report.html": rb'<!DOCTYPE html>.*<main class="plantwide">',
    "league.md": rb"# League\s+Ranks on each plant",
    "league.csv": rb"plant,rank,structure,kind,",
    "league-results.csv": rb"plant,tuning,model,rank,",
    "regions.csv": rb"region,active,status,",
    "points.csv": rb"region,[^\n]*\bcost\b",
    "boundaries.csv": rb"region,other\b",
    "subsets.csv": rb"subset,[^\n]*\bmeasurements,",
    "H.csv": rb"subset,c,y,weight",
    "nonlinear.csv": rb"subset,case,",
}


def is_earlier_output(path: Path) -> bool:
    """Whether `path` is a file that `plot` wrote."""
    mark = _MARKS.get(path.name) or _MARKS[path.suffix]
    return path.is_file() and re.match(mark, read_bytes(path), re.DOTALL) is not None


def others_files(folder: Path, names: Iterable[str]) -> list[str]:
    """Those of `names` that stand for a file in `folder` which `plot` did not write."""
    return [n for n in names if (folder / n).exists() and not is_earlier_output(folder / n)]
