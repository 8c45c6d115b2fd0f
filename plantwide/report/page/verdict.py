"""What a comparison comes to, in a sentence."""

from typing import Any

from plantwide.report.words import listed, number, span
from plantwide.study.results.comparison import Comparison

Row = dict[Any, Any]

_CAVEATS = {
    "oscillates": "keeps oscillating",
    "not yet settled": "has not yet settled when a segment ends",
}


def verdict(result: Comparison) -> str:
    """The answer. A structure that can be built is named ahead of an ideal reference."""
    rows = result.summary.to_dict("records")
    if len(rows) == 1:
        return _alone(result, rows[0])
    feasible = [row for row in rows if row["feasible"]]
    if not feasible:
        if rows[0]["failed"] or rows[0]["tripped"]:
            ways = " or ".join(key for key in ("tripped", "failed") if result.summary[key].any())
            return f"No structure can be recommended: each has runs that {ways}."
        return (
            "No structure keeps the constraints; of those that ran to the end, "
            f"{_name(rows[0])} loses least, {_loss(result, rows[0])}."
        )
    if real := [row for row in feasible if not row["ideal"]]:
        among = " of the structures that can be built" if len(real) < len(feasible) else ""
        return _winner(result, real, among)
    if all(row["ideal"] for row in rows):
        return _winner(result, feasible, " of these ideal references")
    best = feasible[0]
    return (
        "No structure that can be built is feasible; the ideal reference "
        f"{_name(best)} loses {_loss(result, best)}."
    )


def _alone(result: Comparison, row: Row) -> str:
    name = f"The ideal reference {_name(row)}" if row["ideal"] else _name(row)
    if row["tripped"]:
        runs = f" in {row['tripped']:,} of {row['runs']:,} runs, first" if row["runs"] > 1 else ""
        time = f"{number(row['tripped_at'])} {result.about['time_unit']}"
        return f"{name} tripped{runs} on {row['trip']} at {time}."
    if row["failed"]:
        runs = f" in {row['failed']:,} of {row['runs']:,} runs" if row["runs"] > 1 else ""
        return f"{name} failed{runs}."
    if not row["feasible"]:
        return f"{name} is infeasible: {row['reason']}."
    return f"{name} is feasible, and loses {_loss(result, row)} against the optimum.{_caveat(row)}"


def _winner(result: Comparison, rows: list[Row], among: str) -> str:
    return _lead(result, rows, among) + _caveat(rows[0])


def _caveat(row: Row) -> str:
    caveat = _CAVEATS.get(row["settling"])
    return f" But {_name(row)} {caveat}; see the notes." if caveat else ""


def _lead(result: Comparison, rows: list[Row], among: str) -> str:
    best, *others = rows
    name, loss = _name(best), _loss(result, best)
    if not others:
        return f"{name} is the only feasible one{among}: it loses {loss} against the optimum."
    pairs = result.pairs[result.pairs["other"] == best["structure"]].set_index("structure")
    if tied := [_name(row) for row in others if pairs["tie"][row["structure"]]]:
        return f"{listed([name, *tied])} tie for the least loss{among}, about {loss}."
    second = others[0]["structure"]
    lead = _amount(result, pairs["difference"][second])
    doubt = " in this one noisy run" if pairs["low"].isna()[second] else ""
    margin = f"{lead} less than {_name(others[0])}"
    return f"{name} earns the most{among}{doubt}: it loses {loss}, {margin}."


def _name(row: Row) -> str:
    return f"“{row['structure']}”"


def _loss(result: Comparison, row: Row) -> str:
    return f"{_amount(result, row['loss'])} in {span(result.about)}"


def _amount(result: Comparison, value: float) -> str:
    return f"{number(value)} {result.about['loss_unit']}".strip()
