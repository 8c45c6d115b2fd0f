"""A comparison as the terminal shows it."""

import math
import threading
from collections.abc import Callable
from importlib import import_module
from typing import Any

import plantwide as pw
from plantwide.cli.output import cell, print_json, print_table, rounded, say, say_notes

_TUNING_KEYS = ("setpoint", "gain", "integral_time", "derivative_time", "tau_c", "Ms")
_MOST_SEGMENTS = 8


def preparing_report(progress: Callable[[float], None]) -> Callable[[float], None]:
    """`progress`, which also imports what the report needs while the kernel leaves Python idle."""

    def load() -> None:
        for module in ("scipy.special", "plantwide.report.plots"):
            import_module(module)

    first = threading.Lock()

    def tell(share: float) -> None:
        if first.acquire(blocking=False):
            threading.Thread(target=load).start()
        progress(share)

    return tell


def present(result: "pw.Comparison", as_json: bool, format: str = "png") -> None:
    """Print the result, write its report, and say where that is."""
    data = result.to_dict()
    if as_json:
        print_json(data)
        for structure in data["structures"]:
            if structure["failed"] or structure["tripped"]:
                say(f"{structure['name']}: {structure['reason']}")
    else:
        _print_tunings(data)
        _print_segments(data)
        _print_performance(data)
        _print_violations(data)
        _print_local_losses(result)
        print_ranking(data)
    if resumed := data["timing"]["resumed_runs"]:
        say(f"Resumed: {resumed:,} runs were already done.")
    say_notes(data["notes"])
    write_report(result, format)


def write_report(result: "pw.Comparison", format: str = "png") -> None:
    """Write the plots and the page beside the tables."""
    assert result.folder
    pw.plot(result, result.folder, format=format)
    say(f"The report is {result.folder / 'report.html'}")


def print_ranking(data: dict[str, Any]) -> None:
    """The table of losses, and what its marks mean."""
    structures, seconds = data["structures"], data["timing"]["seconds_per_step"]
    ranks, rows = [s["rank"] for s in structures], []
    for s in structures:
        rank = f"{s['rank']}{'=' if ranks.count(s['rank']) > 1 else ''}"
        behind = [None, ""] if s is structures[0] else _estimate(s["behind"], s["behind_ci"])
        loss, time = _estimate(s["loss"], s["loss_ci"]), rounded(1e6 * seconds[s["name"]], 2)
        means = [math.nan if s[key] is None else s[key] for key in ("raw_loss", "mean_cost")]
        rows.append([rank, _name(s), *loss, *behind, rounded(means[0]), means[1], time, _status(s)])
    unit, runs = f" [{data['loss_unit']}]" if data["loss_unit"] else "", structures[0]["runs"]
    title = f"Economic loss{unit} on {data['name']}, {runs:,} run{'s' if runs > 1 else ''}"
    headings = ["rank", "structure", "loss", "±", "behind", "±", "raw loss"]
    headings += [f"mean cost [{data['cost_unit']}]", "µs/step", "status"]
    print_table(title, headings, rows)
    if runs > 1:
        print("± is a 95 % interval. 'behind' is the paired difference from the first.")
    if len(set(ranks)) < len(ranks):
        print("= marks a tie.")
    if any(s["tripped"] for s in structures):
        print("A structure that trips has no mean loss, and ranks behind all that run to the end.")
    if any(s["ideal"] for s in structures):
        print("* is an ideal reference: it reads what no real controller can.")
    for s in structures:
        if s["reason"]:
            print(f"{s['name']}: {s['reason']}.")
        for event, count in s["events"].items():
            if count:
                print(f"{s['name']}: {event} happened {count:.3g} times a run.")


def _print_local_losses(result: "pw.Comparison") -> None:
    about = result.about
    span = about["duration"] * about["cost_scale"]
    rows = [
        [name, rounded(block["local_loss"], 4), rounded(loss / span, 4)]
        for name, loss in zip(result.summary["structure"], result.summary["loss"], strict=True)
        for block in about["tunings"][name]
        if "local_loss" in block
    ]
    if rows:
        title = f"Loss rate [{about['units']['cost']}]"
        print_table(title, ["structure", "local estimate", "simulated mean"], rows)


def _print_performance(data: dict[str, Any]) -> None:
    """A line for each structure; iae.csv and movement.csv have more digits."""

    def moved(name: str, u: dict[str, float]) -> str:
        share = f" ({cell(100 * u['share_at_limit'], 3)} %)" if u["share_at_limit"] else ""
        return f"{name} {cell(u['movement'], 3)}{share}"

    rows = []
    for s in data["structures"]:
        loops = [f"{n} {cell(v['iae'], 3)}" for n, v in s["loops"].items() if v["iae"] is not None]
        inputs = [
            moved(n, u) for n, u in s["inputs"].items() if u["movement"] or u["share_at_limit"]
        ]
        if loops or inputs:
            rows.append([_name(s), ", ".join(loops), ", ".join(inputs)])
    if rows:
        headings = ["structure", f"IAE [× {data['time_unit']}]", "movement (time at a limit)"]
        print_table("Loops and inputs", headings, rows)


def _print_violations(data: dict[str, Any]) -> None:
    rows = [
        [_name(s), name, rounded(v["integral"], 3), rounded(v["peak"], 3), round(100 * share, 1)]
        for s in data["structures"]
        for name, v in s["violation"].items()
        if (share := v["share"])
    ]
    if rows:
        integral = f"integral [× {data['time_unit']}]"
        print_table("Violations", ["structure", "constraint", integral, "peak", "% of time"], rows)


def _print_segments(data: dict[str, Any]) -> None:
    from plantwide.model.times import readable_unit

    segments = data["structures"][0]["segments"]
    if 1 < len(segments) <= _MOST_SEGMENTS:
        unit, size = readable_unit(segments[-1]["end"], data["time_unit"])
        least = 1e-9 * max(abs(s["loss"] or 0.0) for s in data["structures"])
        spans = [f"{s['start'] / size:.4g}-{s['end'] / size:.4g} {unit}" for s in segments]
        rows = (
            [_name(s), *(rounded(part["loss"], 4, least) for part in s["segments"])]
            for s in data["structures"]
        )
        print_table("Loss in each segment", ["structure", *spans], rows)


def _print_tunings(data: dict[str, Any]) -> None:
    loops = [
        (s["name"], block)
        for s in data["structures"]
        for block in s["tunings"]
        if {"cv", "mv"} <= block.keys() and any(key in block for key in _TUNING_KEYS)
    ]
    keys = [key for key in _TUNING_KEYS if any(key in block for _, block in loops)]
    if loops:
        rows = (
            [name, f"{b['cv']} ← {b['mv']}", *(rounded(b.get(key), 4) for key in keys)]
            for name, b in loops
        )
        headings = ["structure", "loop", *(key.replace("_time", "") for key in keys)]
        print_table(f"Tunings (times in {data['time_unit']})", headings, rows)


def _name(structure: dict[str, Any]) -> str:
    return f"{structure['name']}{' *' if structure['ideal'] else ''}"


def _status(structure: dict[str, Any]) -> str:
    if ended := [f"{structure[key]} {key}" for key in ("tripped", "failed") if structure[key]]:
        return ", ".join(ended)
    status = "feasible" if structure["feasible"] else "infeasible"
    return f"{status}, {structure['settling']}" if structure["settling"] else status


def _estimate(mean: float | None, interval: list[float] | None) -> list[Any]:
    if mean is None:
        return [math.nan, ""]
    half = (interval[1] - interval[0]) / 2 if interval else 0.0
    return [rounded(mean), cell(half, 2) if half > 1e-12 * abs(mean) else ""]
