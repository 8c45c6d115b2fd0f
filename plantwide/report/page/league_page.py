"""The league as spreadsheets and as a Markdown page."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import plantwide as pw
from plantwide.design.league.entry import CASES, TRUE, WRONG
from plantwide.report.league_rows import HEADINGS, Division, Line, Row, divisions, rank
from plantwide.report.words import number
from plantwide.study.results.formats import as_csv

_LEGEND = (
    "Ranks on each plant, by feasibility and then by loss, as **default → tuned**; structures that "
    "tie share one. Brackets mark a structure that is infeasible, has failed or trips, and a dash "
    "one that does not apply. A star says that the script is too short for the method. All are "
    "tuned with the true model and the same budget, on other runs than they are ranked on."
)
_NUMBER = re.compile(r"(?<!\w)\d[\d.]*(e[-+]?\d+)?")
_MOST_TUNINGS = 6  # of a structure; the spreadsheet has them all


def files(league: "pw.League", picture: str) -> dict[str, bytes]:
    """league.csv, league-results.csv, and league.md, which shows the file `picture`."""
    return {
        "league.csv": as_csv(league.table),
        "league-results.csv": as_csv(league.results),
        "league.md": "\n".join(_page(list(divisions(league)), picture)).encode(),
    }


def _page(plants: Sequence[Division], picture: str) -> Iterator[str]:
    yield from ("# League", "", _LEGEND, "")
    for model in (TRUE, WRONG):
        yield from (f"## With a {model} model", "", *_overview(plants, model))
    yield from (f"![The loss of each structure on each plant]({picture})", "")
    for plant in plants:
        yield from _section(plant)


def _overview(plants: Sequence[Division], model: str) -> Iterator[str]:
    lines = [line for plant in plants for line in plant.lines]
    methods = sorted({(k.kind, k.structure) for k in lines if k.kind in ("feedback", "rival")})
    groups: dict[str, Callable[[Line], bool]] = {
        "best of the scenario's own": lambda line: line.kind == "own",
        **{name: _named(name) for _, name in methods},
        "regulatory layer alone": lambda line: bool(line.first("baseline")),
    }
    rows = [
        [title, *(_best(list(filter(belongs, plant.lines)), model) for plant in plants)]
        for title, belongs in groups.items()
    ]
    return _markdown(["", *(plant.plant for plant in plants)], rows)


def _named(name: str) -> Callable[[Line], bool]:
    return lambda line: line.structure == name


def _best(lines: Sequence[Line], model: str) -> str:
    """The best rank among some structures, at the defaults and tuned."""
    if not lines:
        return ""
    best = [
        min((line.cases[index] for line in lines), key=lambda row: row.get("rank", float("inf")))
        for index, case in enumerate(CASES)
        if case[1] == model
    ]
    if not any("rank" in row for row in best):
        return "–"
    short = bool(best[0].get("script_too_short"))
    return " → ".join(map(rank, best)) + " ☆" * short


def _section(plant: Division) -> Iterator[str]:
    yield from (f"## {_text(plant.plant)}", "")
    yield _text(f"The {plant.loss} with its 95 % interval, and the rank in bold.")
    yield from (f"Paired runs of each structure: {plant.runs}.", "")
    rows = []
    for line in plant.lines:
        time = 1e6 * (line.first("seconds_per_step") or float("nan"))
        name, steps = _text(line.structure), number(float(f"{time:.2g}"))
        rows.append([name, line.kind, *map(_result, line.cases), steps])
    yield from _markdown(["structure", "kind", *HEADINGS, "µs a step"], rows, escaped=True)
    facts = {"Wrong model": plant.first("mismatch"), "Tuning": plant.first("budget")}
    yield from (f"- {title}: {_text(text)}." for title, text in facts.items() if text)
    notes = [[line.structure, _tunings(line), _notes(line)] for line in plant.lines]
    yield from (
        "",
        "<details><summary>Tunings, reasons and remarks; league-results.csv has them all</summary>",
        "",
    )
    yield from _markdown(["structure", "tuned", "notes"], notes)
    yield from ("</details>", "")


def _result(row: Row) -> str:
    if "loss" not in row:
        return f"**{rank(row)}** {row['status']}" if "rank" in row else str(row.get("status", ""))
    spread = row.get("loss_high", row["loss"]) - row["loss"]
    interval = f" ± {number(spread, 2)}" if spread > 0 else ""
    return f"**{rank(row)}** {number(row['loss'])}{interval}"


def _tunings(line: Line) -> str:
    changes = (line.first("tunings") or "").split(", ")
    more = len(changes) - _MOST_TUNINGS
    return ", ".join(changes[:_MOST_TUNINGS]) + f" and {more} more" * (more > 0)


def _notes(line: Line) -> str:
    """Each note once, after the cases that it is about unless it is about all.

    Of notes that differ only in their numbers, the spreadsheet has the later ones.
    """
    alike: dict[str, dict[str, str]] = {}
    for heading, row in zip(HEADINGS, line.cases, strict=True):
        notes = [f"{row['status']}: {row['reason']}"] if row.get("reason") else []
        notes += row["remark"].split("; ") if row.get("remark") else []
        for note in notes:
            alike.setdefault(_NUMBER.sub("", note), {}).setdefault(heading, note)
        if row.get("failed_solves"):
            note = f"failed solves in a run: {row['failed_solves']:g}"
            alike.setdefault(note, {})[heading] = note
    every, texts = sum(map(bool, line.cases)), []
    for cases in alike.values():
        first, *later = cases.values()
        where = "" if len(cases) == every else f"[{'; '.join(cases)}] "
        texts.append(
            where + first + " (the figures are the first case's)" * bool({*later} - {first})
        )
    return ". ".join(texts)


def _markdown(
    headings: list[str], rows: Iterable[list[Any]], *, escaped: bool = False
) -> Iterator[str]:
    for cells in (headings, ["---"] * len(headings), *rows):
        yield f"| {' | '.join(cells if escaped else map(_text, cells))} |"
    yield ""


def _text(value: object) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\|*`<\[$]|(?<!\w)_)", r"\\\1", " ".join(str(value).split()))
