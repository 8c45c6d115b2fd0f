"""Whether a structure keeps its constraints in the end, from its runs and from how it settles."""

from dataclasses import dataclass, field

import numpy as np

from plantwide.model.algebra import Array
from plantwide.model.plant import equalities
from plantwide.study.execution.settling import PATIENCE, Settling
from plantwide.study.setup.setup import Setup

OSCILLATES, SETTLES_PAST, NOT_YET_SETTLED = (
    "oscillates",
    "settles past the limit",
    "not yet settled",
)
_CONFIDENCE = 0.999  # one-sided, as each segment and constraint has a chance to raise an alarm


@dataclass
class Verdict:
    """`reasons` make a structure infeasible, by constraint. `remarks` do not."""

    reasons: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    findings: set[str] = field(default_factory=set)

    @property
    def settling(self) -> str:
        """The gravest of the findings, if there is one."""
        gravest_first = (OSCILLATES, SETTLES_PAST, NOT_YET_SETTLED)
        return next((finding for finding in gravest_first if finding in self.findings), "")


def offsets(setup: Setup, moments: Array, runs: int, quiet: Array, same_plant: bool) -> Array:
    """How far past its limit each constraint's mean ends each segment, apart from chance.

    `moments` is the mean of `Scores.settled_excess` over `runs` runs. The `quiet` offset, without
    noise, stands unless they refute it, as they do when a selector turns noise into an offset.
    Only runs that differ in nothing but their noise (`same_plant`) can show it to be smaller.
    """
    from scipy.special import stdtrit  # late, so that the runs can start before SciPy is loaded

    excess, mean, square = moments
    doubt: Array | float = np.inf
    if runs > 1:
        variance = np.maximum(square - mean**2, 0) / (runs - 1)
        doubt = stdtrit(runs - 1, _CONFIDENCE) * np.sqrt(variance)
    mean = np.where(equalities(setup.plant), np.abs(mean), mean)
    most = np.maximum(mean + doubt, 0) if same_plant else excess
    likely = np.maximum(np.clip(quiet, mean - doubt, most), 0)
    return np.asarray(np.where(setup.segments.restless[:, None], excess, likely))


def verdict(
    setup: Setup, offset: Array, peaks: list[float], quiet: Settling, typical: int
) -> Verdict:
    """From the runs' `offsets`, and each constraint's largest excess in any of them.

    The first `typical` of the `quiet` runs stand for all. The rest count only if they oscillate.
    """
    found, unit, segments = Verdict(), setup.plant.time_unit, setup.segments
    swung, change = (
        np.where(segments.restless[:, None], 0.0, difference[:typical].mean(axis=0))
        for difference in (quiet.excess - quiet.offset, quiet.final - quiet.excess)
    )
    at_end = offset + swung
    for index, constraint in enumerate(setup.plant.constraints):
        name, tolerance = constraint.name, setup.experiment.tolerances[index]
        allowed, now = f"(tolerance {tolerance:.2g})", at_end[:, index]
        later = np.where(now > tolerance, now + change[:, index], 0.0)
        drifts = (change[:, index] > 0) & (quiet.oscillating < 0).all(axis=0)
        cycle = quiet.peak[..., index].max(axis=0)
        if cycle.max() > tolerance:
            start = segments.times[cycle.argmax()]
            prolonged = "" if peaks[index] > cycle.max() / 2 else ", once that is prolonged"
            found.reasons[name] = (
                f"{name} keeps oscillating to {cycle.max():.3g} past its limit "
                f"in the segment from {start:g} {unit}{prolonged} {allowed}"
            )
        elif later.max() > tolerance:
            worst = int(later.argmax())
            start, end = segments.times[worst : worst + 2]
            when = f"on average from {start:g} to" if segments.restless[worst] else "at"
            reason = f"{name} is {now[worst]:.3g} past its limit {when} {end:g} {unit} {allowed}"
            forced = segments.restless[worst] or segments.ramping[worst]
            if swung[worst, index] > offset[worst, index]:
                reason += ", as it breaks it again and again"
                if not forced:
                    found.findings.add(SETTLES_PAST)
            elif not forced and quiet.cut_short[:, worst].any():
                reason += "; where it settles is not known, as the segment could not be prolonged"
            elif not forced:
                moving = bool(quiet.moving[:, worst, index].any())
                by_chance = quiet.final[:, worst, index].max() <= tolerance
                reason += _outlook(now[worst], later[worst], moving and not by_chance)
                found.findings.add(SETTLES_PAST)
            found.reasons[name] = reason
        elif now.max() > tolerance:
            found.findings.add(NOT_YET_SETTLED)
            found.remarks.append(
                f"{name} has not yet settled at {segments.times[now.argmax() + 1]:g} {unit}: it is "
                f"{now.max():.3g} past its limit, and would come within the tolerance of "
                f"{tolerance:.2g} in a longer segment"
            )
        elif (ahead := quiet.final[:typical, :, index].mean(axis=0) * drifts).max() > tolerance:
            found.findings.add(NOT_YET_SETTLED)
            found.remarks.append(
                f"{name} has not yet settled at {segments.times[ahead.argmax() + 1]:g} {unit}: its "
                f"mean holds, but it would go {ahead.max():.3g} past its limit in a longer segment"
            )
    for segment, run in np.argwhere(quiet.trips.T != "")[:1]:
        found.findings.add(NOT_YET_SETTLED)
        found.remarks.append(
            f"without noise, it would trip on {quiet.trips[run, segment]} if the segment that "
            f"ends at {segments.times[segment + 1]:g} {unit} were longer"
        )
    if (quiet.oscillating >= 0).any():
        found.findings.add(OSCILLATES)
        found.remarks.insert(0, _oscillation(setup, quiet))
    return found


def _outlook(now: float, later: float, moving: bool) -> str:
    if not moving:
        close = abs(later - now) < 0.05 * now
        return ", and settles past it" + ("" if close else f" by {later:.3g}")
    if later > now:
        return ", and drifts further past it"
    return f", and still {later:.3g} past it if the segment is {PATIENCE:g} times as long again"


def _oscillation(setup: Setup, quiet: Settling) -> str:
    """The last segment that has a sustained oscillation, where it has grown the longest."""
    segment, run = np.argwhere(quiet.oscillating.T >= 0)[-1]
    signal, unit = quiet.signals[quiet.oscillating[run, segment]], setup.plant.time_unit
    period = float(f"{quiet.period[run, segment]:.2g}")
    return (
        f"a sustained oscillation: without noise, {signal} keeps swinging by "
        f"{quiet.swing[run, segment]:.3g} from peak to peak, with a period of about {period:g} "
        f"{unit}, in the segment from {setup.segments.times[segment]:g} {unit}"
    )
