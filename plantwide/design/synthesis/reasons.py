"""A design in plain words."""

from dataclasses import replace

import numpy as np
import pandas as pd

from plantwide.design.synthesis.candidates import Search
from plantwide.design.synthesis.gradient_loops import visible
from plantwide.design.synthesis.loops import Loop, listed
from plantwide.design.synthesis.scoring import TARGET, Candidate
from plantwide.model.plant import names

_KINDS = {
    "hold": "Only the loops needed for stability. All other inputs stay where they start.",
    "constraints": "The constraints are held too, and whatever freedom is left stays unused.",
    "single": "The freedom that the constraints leave holds the best single measurements.",
    "combination": "The freedom that the constraints leave holds the best sums of measurements.",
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


def explained(search: Search, candidate: Candidate) -> list[tuple[str, str, str]]:
    """What moves, what it holds, and why: for each loop, and each limit that needs none."""
    rows = [
        (_mover(search, k), k.limit.name if k.limit else k.reading.signal, k.why)
        for k in candidate.loops
    ]
    for mv, limit in (clamp for clamp in candidate.clamps if not clamp[1].bounds):
        why = f"it is kept at {'most' if limit.sign > 0 else 'least'} {limit.setpoint:g}"
        if limit.back_off:
            why += f", which backs off by {limit.back_off:g} for the sensor's bias"
        elif search.layer.outer(mv) and limit.name in names(search.layer.window.plant.constraints):
            why += ", right on the limit, so noise and transients cross it"
        rows.append((search.layer.name(mv), limit.name, why))
    return rows


def stay(search: Search) -> tuple[int, list[str]]:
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


def gaps(search: Search) -> str:
    """A sentence on the part of the range that has no optimum, if there is one."""
    if not (found := search.layer.window.gaps):
        return ""
    return f"The design covers only the disturbances that have an optimum: {listed(found)}."


def comments(search: Search) -> dict[str, str]:
    """What stands above each structure in the scenario file. A loop is explained once."""
    found, told = {}, set[str]()
    for candidate in search.kept:
        loops = ["- {} holds {}: {}.".format(*row) for row in explained(search, candidate)]
        new, result = [text for text in loops if text not in told], outcome(search, candidate)
        lines = [_KINDS[candidate.name], *new, f"{result[0].upper()}{result[1:]}."]
        found[candidate.name] = "\n".join(lines)
        told.update(new)
    return found


def outcome(search: Search, candidate: Candidate) -> str:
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


def conclusion(search: Search, summary: pd.DataFrame) -> str:
    """The verdict, given the ranking under noise, and where it does not hold."""
    return f"{_verdict(search, summary)} {gaps(search)}".rstrip()


def _verdict(search: Search, summary: pd.DataFrame) -> str:
    yardstick, ranking = search.yardstick, summary.set_index("structure")
    winner = next(c for c in search.kept if c.name == ranking.index[0])
    best = max((c for c in search.found if c.verified), key=yardstick.share, default=None)
    if best is None:
        reason = next(c.reason for c in search.found[::-1] if c.verdict)
        return (
            f"No structure keeps within the limits everywhere: {reason}. "
            "Narrow the disturbance ranges, widen the input limits, or add an input or a sensor."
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


def percent(share: float) -> str:
    """A share, which is never rounded up to the target or to all."""
    return f"{np.floor(1000 * share + 1e-3) / 10:g} %"


def _shortfall(search: Search, candidate: Candidate) -> str:
    window, trial = search.layer.window, search.trial
    worst = trial.stops[trial.corners[int(candidate.losses[trial.corners].argmax())]]
    where = f"most of all at {window.box.describe(worst.d)}"
    seen = visible(search.layer)
    another_suffices = any(map(search.yardstick.suffices, search.found))
    if candidate.name in ("constraints", "single") and another_suffices:
        return f"{_LIMITATIONS[candidate.name]}, {where}"
    if margins := [k.limit.name for k in candidate.loops if k.limit and k.limit.back_off]:
        where += f"; the back-off from {listed(margins)} costs too, and less bias would shrink it"
    if hidden := [name for name in names(window.box.variables) if name not in seen]:
        return (
            f"the sensors cannot track {listed(hidden)} as well as {listed(seen)}, "
            f"which costs {where}; add a sensor for {listed(hidden)}"
        )
    return f"{_LIMITATIONS.get(candidate.name, _NOT_OPTIMAL)}, {where}"


def _mover(search: Search, loop: Loop) -> str:
    """What a loop moves: an input, or the setpoint of the loop under it."""
    inner = list(search.layer.loops)
    inner = inner[: inner.index(loop)] if loop in inner else inner
    under = [k.reading.signal for k in inner if k.mv == loop.mv]
    return f"the setpoint of {under[-1]}" if under else loop.mv
