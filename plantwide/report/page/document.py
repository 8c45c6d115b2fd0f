"""The page of a comparison: one file, with no script and nothing to fetch."""

import base64
import json
from collections import Counter
from collections.abc import Mapping
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from plantwide.report.figures.style import line_style
from plantwide.report.page.diagram import Diagram
from plantwide.report.page.verdict import verdict
from plantwide.report.words import number, span, spans
from plantwide.study.execution.chunks import BAND_RUNS
from plantwide.study.results.comparison import Comparison
from plantwide.study.results.ranking import status_of

_MOST_SEGMENTS = 200
_ROUNDING = 1e-12  # of the largest loss
_STROKES = {"-": "solid", "--": "dashed", "-.": "dotted"}


def page(result: Comparison, pictures: Mapping[str, bytes], brief: bool = False) -> str:
    """The HTML around the figures' PNG `pictures`. `brief` gives a part of it, for a notebook."""
    about = result.about
    structures = _structures(result)
    template = _templates().get_template("summary.html" if brief else "report.html")
    return template.render(
        about=about,
        verdict=verdict(result),
        span=span(about),
        structures=structures,
        scenario=json.dumps(about["scenario"], indent=2, ensure_ascii=False),
        runs=structures[0]["runs"],
        violations=[
            {"structure": structure, "constraint": name, "unit": _unit_of(about, name), **row}
            for structure in structures
            for name, row in structure["violation"].items()
            if row["share"]
        ],
        loops=[
            (s, row) for s in structures for row in s["loops"].values() if row["iae"] is not None
        ],
        inputs=[
            (structure, name, row)
            for structure in structures
            for name, row in structure["inputs"].items()
            if row["movement"] or row["share_at_limit"]
        ],
        first_runs=f"These are means over the first {BAND_RUNS} runs."
        if structures[0]["runs"] > BAND_RUNS
        else "",
        segments=spans(structures[0]["segments"][:_MOST_SEGMENTS], about["time_unit"]),
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
    )


def _structures(result: Comparison) -> list[dict[str, Any]]:
    """Those of `to_dict`, with what the page adds. Older results have no wiring."""
    about, structures = result.about, result.to_dict()["structures"]
    ranks = Counter(structure["rank"] for structure in structures)
    largest = max(abs(structure["loss"] or 0.0) for structure in structures)
    for index, structure in enumerate(structures):
        name, loss = structure["name"], structure["loss"]
        wiring = about.get("wiring", {}).get(name, [])
        written = {signal for block in wiring for signal in block["writes"]}
        colour, dashes = line_style(index)
        for segment in structure["segments"]:
            if segment["loss"] and abs(segment["loss"]) < _ROUNDING * largest:
                segment["loss"] = 0.0
        structure |= {
            "index": index + 1,
            "status": status_of(structure),
            "tied": ranks[structure["rank"]] > 1,
            "colour": colour,
            "stroke": _STROKES[dashes],
            "rate": loss and loss / (about["duration"] * about.get("cost_scale", 1.0)),
            "diagram": Diagram(wiring, about["sensors"], about["inputs"]) if wiring else None,
            "held": [signal for signal in about.get("inputs", ()) if signal not in written],
        }
    return list(structures)


def _unit_of(about: Mapping[str, Any], constraint: str) -> str:
    signal = about["limits"].get(constraint, {}).get("signal", constraint)
    return str(about["units"].get(f"g({constraint})") or about["units"].get(signal, ""))


def _margin(interval: list[float] | None) -> str:
    """Half an interval, unless it is no more than rounding."""
    half = (interval[1] - interval[0]) / 2 if interval else 0.0
    return f"± {number(half, 2)}" if interval and half > 1e-9 * abs(interval[0]) else ""


def _setting(value: Any) -> str:
    """A block's setting as text, with each row of a matrix on a line."""
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_setting(item)}" for key, item in value.items())
    if isinstance(value, list):
        nested = any(isinstance(item, list | dict) for item in value)
        return ("\n" if nested else ", ").join(map(_setting, value))
    if isinstance(value, bool):
        return str(value).lower()
    return number(value).replace(",", "") if isinstance(value, float | None) else str(value)


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("plantwide.report.page", ""),
        autoescape=True,
        undefined=StrictUndefined,
        optimized=False,  # It would take longer than it saves on one page.
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "margin": _margin, "setting": _setting}
    return environment
