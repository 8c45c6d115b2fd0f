"""A design in plain words."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from plantwide.design.synthesis.candidates import Candidates
from plantwide.design.synthesis.finishing import peaks
from plantwide.design.synthesis.gradient_loops import visible
from plantwide.design.synthesis.loops import (
    Loop,
    Loops,
    Region,
    inner_loop,
    listed,
    without,
)
from plantwide.design.synthesis.scoring import TARGET, Candidate
from plantwide.model.plant import names
from plantwide.model.signals import APPLIED

_KINDS = {
    "hold": "Only the loops needed for stability. All other inputs stay where they start.",
    "constraints": "The constraints are held too, and whatever freedom is left stays unused.",
    "single": "The freedom that the constraints leave holds the best single measurements.",
    "combination": "The freedom that the constraints leave holds the best sums of measurements.",
    "feedforward": "Measured disturbances move inputs and setpoints before any error shows.",
    "gradient": "The freedom that the constraints leave drives estimated gradients to zero.",
    "primal-dual": "Multipliers keep the constraints, and all inputs drive the Lagrangian's "
    "estimated gradient to zero. It needs no pairing.",
}
_LIMITATIONS = {
    "constraints": "the inputs that hold no constraint do not follow the optimum",
    "single": "no single measurement stays near enough to constant at the optimum",
    "combination": "no linear sum of the signals stays near enough to constant at the optimum",
}
_NOT_OPTIMAL = "it settles away from the optimum"


def explained(search: Candidates, candidate: Candidate) -> Iterator[tuple[str, str, str, float]]:
    """For each loop: what it moves, what it holds, why, and its Ms."""
    loops, found = candidate.layout.loops, peaks(search.switching, candidate.layout)
    for loop in loops:
        limit, inner = search.switching.limit_of(loop), inner_loop(loops, loop.mv)
        moves = f"the setpoint of {inner.cv}" if inner else loop.mv
        why = "; ".join(_why(search, candidate, loop))
        if loop.feedback:
            yield moves, limit.name if limit else loop.cv, why, found.get(loop.key, np.nan)
        else:
            yield (
                moves,
                f"a {'ratio' if loop.ratio else 'linear relation'} to {loop.cv}",
                why,
                np.nan,
            )


def _why(search: Candidates, candidate: Candidate, loop: Loop) -> Iterator[str]:
    loops, window, limit = candidate.layout.loops, search.window, search.switching.limit_of(loop)
    used = [name.removeprefix(APPLIED) for name in loop.reading.weights(window.nominal)]
    stabilises = _stabilises(search, loops, loop)
    if loop.kept:
        yield "it is kept as it was given"
    elif not loop.feedback:
        yield f"{loop.cv} is a measured disturbance, and this acts before feedback could"
    elif loop.handed_from:
        split = any(loop.mv in table.get("outputs", ()) for table in candidate.tables)
        inner = inner_loop(loops, loop.handed_from)
        before = f"the setpoint of {inner.cv}" if inner else loop.handed_from
        how = "in a split range" if split else f"at a setpoint of its own, {loop.setpoint:.5g}"
        yield f"it takes over from {before} when that is saturated or overridden, {how}"
    elif any(other.mv == loop.port and other.feedback for other in loops):
        yield "as the inner loop of a cascade, it takes out upsets before the outer loop sees them"
    elif limit:
        yield _where(search, loop.regions)
        if (back_off := abs(limit.value - loop.setpoint)) > 1e-9 * abs(limit.value):
            yield f"it backs off by {back_off:.2g}"
    elif loop.cv.startswith("slope."):
        yield "at the optimum the cost's gradient is zero; an EKF and the model estimate it"
    elif all(name.startswith(APPLIED) for name in loop.reading.weights(window.nominal)):
        yield f"this valve-position controller brings {listed(used)} back to the best position"
    elif loop.reading.blocks:
        what = f"this weighted sum of {listed(dict.fromkeys(used))}"
        yield f"{what} stays nearest to constant at the optimum"
    elif not stabilises:
        yield f"{loop.cv} is self-optimizing: held constant, it keeps the plant near its optimum"
    if stabilises:
        yield "without it, the plant would not settle"


def _stabilises(search: Candidates, loops: Loops, loop: Loop) -> bool:
    if loop.kept or loop.handed_from or not loop.feedback:
        return False
    region = min(sorted(loop.regions), key=lambda region: region != search.switching.nominal)
    return bool(search.switching.closed(without(loops, [loop]), region).unsettled.any())


def _where(search: Candidates, regions: Collection[Region]) -> str:
    share = sum(search.window.shares.get(region, 0.0) for region in regions)
    if not any(region in search.window.shares for region in regions):
        return (
            "the limit is not active at the optimum there, but would be broken without an override"
        )
    if set(regions) >= set(search.switching.regions):
        return "the limit is active everywhere"
    return (
        f"it holds the limit in {f'{share:.0%}' if 0.005 < share < 0.995 else 'part'} of the range"
    )


def stay(search: Candidates) -> tuple[int, list[str]]:
    """The samples at each stop that let all settle and, if that is long, a note on why."""
    verdicts = {c.name: c.verdict for c in search.kept if c.verdict}
    stays = {n: v.stay for n, v in verdicts.items() if v.reaches_steady_state}
    stays = stays or {n: v.stay for n, v in verdicts.items()}
    if not search.trial.is_long(longest := max(stays.values())):
        return longest, []
    slow = [name for name, samples in stays.items() if samples == longest]
    note = f"the script stays {search.trial.time(longest)} at each stop, for {listed(slow)} to "
    note += "settle, so transients count for little in the ranking"
    if others := [samples for samples in stays.values() if samples < longest]:
        note += f"; {search.trial.time(max(others), [longest])} would do for the others"
    return longest, [note]


def gaps(search: Candidates) -> str:
    """Sentences on the parts of the range that the design does not cover."""
    window, sentences = search.window, []
    if window.gaps:
        sentences.append(
            f"The design covers only the disturbances that have an optimum: {listed(window.gaps)}."
        )
    for nearer, corner in window.too_harsh.items():
        far, near = (window.box.describe(optimum.d) for optimum in (corner, nearer))
        sentences.append(
            f"The best structure trips on a step to {far}, so it is verified up to {near}."
        )
    return " ".join(sentences)


def comments(search: Candidates) -> dict[str, str]:
    """What stands above each structure in the scenario file. A loop is explained once."""
    found, told = {}, set[str]()
    for candidate in search.kept:
        loops = ["- {} holds {}: {}.".format(*row[:3]) for row in explained(search, candidate)]
        new, result = [text for text in loops if text not in told], outcome(search, candidate)
        lines = [_KINDS[candidate.name], *new, f"{result[0].upper()}{result[1:]}."]
        found[candidate.name] = "\n".join(lines)
        told.update(new)
    return found


def outcome(search: Candidates, candidate: Candidate) -> str:
    """How a candidate fared at steady state, with the reason if it falls short."""
    yardstick, baseline = search.yardstick, search.yardstick.baseline.name
    if candidate is yardstick.baseline or candidate.name == "hold":
        role = "it is the baseline" if candidate is yardstick.baseline else "it is not the baseline"
        return f"{role}: {candidate.reason}" if candidate.reason else role
    if not candidate.verified:
        return candidate.reason
    share, parts = yardstick.share(candidate), [candidate.note] if candidate.note else []
    if share < TARGET:
        parts.insert(0, _shortfall(search, candidate))
    if share < 0:
        removed = f"it loses more at steady state than {baseline}"
    elif not np.isnan(yardstick.removed(candidate)):
        removed = f"it removes {percent(share)} of the steady-state loss of {baseline}"
    elif np.isfinite(yardstick.loss(yardstick.baseline)):
        removed = f"it loses no less at steady state than {baseline}, which has no loss to remove"
    else:
        removed = f"it settles, where {baseline} has no steady state to compare with"
    return "; ".join([removed, *parts])


def conclusion(search: Candidates, summary: pd.DataFrame) -> str:
    """The verdict, given the ranking under noise, and where it does not hold."""
    return f"{_verdict(search, summary)} {gaps(search)}".rstrip()


def _verdict(search: Candidates, summary: pd.DataFrame) -> str:
    yardstick, ranking = search.yardstick, summary.set_index("structure")
    winner = next(c for c in search.kept if c.name == ranking.index[0])
    best = max((c for c in search.found if c.verified), key=yardstick.share, default=None)
    if best is None:
        failures = "; ".join(f"{c.name}: {c.reason}" for c in search.found if c.verdict)
        return (
            f"No structure keeps within the limits everywhere. Of {search.contest.count} that "
            f"were run, these are the best of each kind. {failures}. "
            "Narrow the disturbance ranges, or widen the limit that is named."
        )
    if best is yardstick.baseline and yardstick.suffices(best):
        return f"{best.name} is optimal at every corner, which leaves no loss to remove."
    chosen = winner if yardstick.suffices(winner) else best
    if chosen is yardstick.baseline:
        shortfall = _shortfall(search, chosen)
        text = f"Nothing loses less at steady state than {chosen.name}: {shortfall}."
    else:
        text = f"{chosen.name} {outcome(search, replace(chosen, note='')).removeprefix('it ')}."
    if not yardstick.suffices(chosen):
        dropped = [c for c in search.found if c.name == "gradient" and not c.verified]
        text += "".join(f" Gradients would do better, but {c.reason}." for c in dropped)
    if noisy := str(ranking.loc[chosen.name, "reason"]):
        text += f" With transients and noise, however, {noisy}."
        if "leaves its bounds" in noisy:
            text += " Tighten the loop that holds it, or ramp the disturbances."
    if chosen is not winner:
        text += f" With transients and noise counted, {winner.name} ranks first."
    return text


def choice(
    candidates: pd.DataFrame, summary: pd.DataFrame, mismatch: pd.DataFrame
) -> Iterator[str]:
    """Sentences on the best structure of plain blocks, and on what a wrong model does."""
    blocks = dict(zip(candidates["structure"], candidates["blocks"], strict=True))
    plain = best_plain(candidates, summary)
    if plain and plain != summary["structure"].iloc[0]:
        yield f"The best of plain blocks is {plain}, with {blocks[plain]} of them."
    for row in mismatch.to_dict("records"):
        if not row["feasible"]:
            yield f"With a wrong model, {row['structure']} fails: {row['reason']}."


def best_plain(candidates: pd.DataFrame, summary: pd.DataFrame) -> str | None:
    """The first in the ranking that is verified and needs no model while it runs."""
    usable = set(candidates.query("plain and verified")["structure"])
    return next((name for name in summary["structure"] if name in usable), None)


def percent(share: float) -> str:
    """A share, which is never rounded up to the target or to all."""
    return f"{np.floor(1000 * share + 1e-3) / 10:g} %"


def _shortfall(search: Candidates, candidate: Candidate) -> str:
    window, trial = search.window, search.trial
    worst = trial.stops[trial.corners[int(candidate.losses[trial.corners].argmax())]]
    where = f"most of all at {window.box.describe(worst.d)}"
    seen = visible(search.switching, search.regulatory)
    if not search.freedom.free:
        return f"no input is left free, so the loss is that of its setpoints and switching, {where}"
    another_suffices = any(map(search.yardstick.suffices, search.found))
    if candidate.name in ("constraints", "single") and another_suffices:
        return f"{_LIMITATIONS[candidate.name]}, {where}"
    if margins := [n for n, k in search.limits.items() if k.back_off and n in window.active]:
        where += f"; the back-off from {listed(margins)} costs too, and less bias would shrink it"
    # A sensor helps only on a disturbance that moves the optimum, and that none tells apart now.
    if hidden := [name for name in _moving_the_optimum(search) if name not in seen]:
        return (
            f"the sensors cannot track {listed(hidden)} as well as {listed(seen)}, "
            f"which costs {where}; add a sensor for {listed(hidden)}"
        )
    return f"{_LIMITATIONS.get(candidate.name, _NOT_OPTIMAL)}, {where}"


def _moving_the_optimum(search: Candidates) -> list[str]:
    """The disturbances that move the best values of the free inputs, near the nominal point."""
    switching, box = search.switching, search.window.box
    closed = switching.closed(search.yardstick.baseline.layout.loops, switching.nominal)
    distances = closed.outputs[0, closed.model.criterion.economic]
    losses = (np.abs(distances) ** 2).sum(axis=0)[box.indices]
    return list(compress(names(box.variables), losses > 0.01 * losses.sum()))
