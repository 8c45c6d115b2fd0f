"""Layouts on the nonlinear plant, which decides among them: run, guarded and tuned."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from plantwide.design.synthesis.assembly import Assembly
from plantwide.design.synthesis.clock import Clock
from plantwide.design.synthesis.finishing import Contender
from plantwide.design.synthesis.loops import Layout, Rejected, keys_of
from plantwide.design.synthesis.scoring import Candidate
from plantwide.design.synthesis.switching import Switching
from plantwide.design.synthesis.trial import Trial, Trouble

_MOST_GUARDS = 3  # times that overrides are added
_MOST_PATIENCE = 3  # layouts that get a longer script to settle in
_TOLL = 0.2  # of the loss, for each unit of the price of a structure's loops
_TUNING_SECONDS, _TUNING_SECONDS_IF_LARGE = 1.5, 15.0


class Standing(NamedTuple):
    """Less is better. A layout is sound if it settles within the limits, or soon will."""

    unsound: bool
    share_tripped: float
    restless: bool
    excess: float
    loss: float


def standing(candidate: Candidate) -> Standing:
    """Where a candidate ranks."""
    sound = candidate.settles and candidate.verdict is not None and not candidate.verdict.met
    tripped = float(np.isnan(candidate.losses).mean())
    return Standing(not sound, tripped, not candidate.settles, *candidate.merit)


class Contest:
    """Layouts that meet one `trial`."""

    def __init__(
        self, switching: Switching, trial: Trial, threads: int | None, clock: Clock
    ) -> None:
        self.trial, self._switching, self._threads, self._clock = trial, switching, threads, clock
        self._noisy = not switching.window.very_large
        self._large, self._known = switching.window.large, dict[Layout, Candidate]()

    @property
    def count(self) -> int:
        """How many layouts were run."""
        return len(self._known)

    def winner(self, name: str, layouts: Sequence[Layout], *, tuned: bool = True) -> Candidate:
        """All are run, two are tuned briefly, and the best of them for longer."""
        field = self.field(layouts)
        count, (best, *others) = len(field), field
        seconds = (tuned and self._noisy) * (
            _TUNING_SECONDS_IF_LARGE if self._large else _TUNING_SECONDS
        )
        # What the linear model likes best may fail only by its tuning, or for want of a back-off.
        first = [c for c in field if keys_of(c.layout.loops) >= keys_of(layouts[0].loops)][:1]
        rivals = [c for c in others[:1] if c.settles >= best.settles] if best in first else first
        if rivals and not self._large:
            field += [self._tuned(candidate, seconds / 3) for candidate in (best, *rivals)]
        if not self._large or self._is_promising(best):
            field.append(self._tuned(min(field, key=standing), seconds))
        ranked = []
        for candidate in sorted(dict.fromkeys(field), key=standing)[:_MOST_PATIENCE]:
            ranked.append(self.settled(candidate))
            if ranked[-1].verified:
                break
        note = f"it is the best of {count} that were run" if count > 1 else ""
        return replace(ranked[-1] if ranked[-1].verified else ranked[0], name=name, note=note)

    def field(self, layouts: Sequence[Layout], *, guarded: bool = True) -> list[Candidate]:
        """Each different layout, run and given the overrides that it lacks; the best first."""
        switching, field = self._switching, list[Candidate]()
        for layout in layouts:
            if field and (self._clock.is_over(0.7) or (field[-1].verified and not self._noisy)):
                break
            tables = Assembly(switching.window.plant, switching.limits, layout).tables
            if all(tables != other.tables for other in field):
                field.append(self.judged(layout))
        field.sort(key=standing)
        count = guarded * (1 if self._large else len(field))
        return sorted([*map(self._guarded, field[:count]), *field[count:]], key=standing)

    def judged(self, layout: Layout) -> Candidate:
        """A layout's run without noise, and its merit with noise."""
        if layout not in self._known:
            self._known[layout] = self._run(layout)
        return self._known[layout]

    def settled(self, candidate: Candidate) -> Candidate:
        """With the verdict of a longer script, if it was still on its way."""
        if candidate.trouble is not Trouble.CREEPS:
            return candidate
        verdict = self.trial.verdict(candidate.tables)
        return replace(candidate, verdict=verdict, reason=verdict.reason)

    def _is_promising(self, candidate: Candidate) -> bool:
        """Whether tuning could make it the best of all that were run."""
        least = min(map(standing, self._known.values())).loss
        return candidate.settles and standing(candidate).loss <= least + abs(least)

    def _run(self, layout: Layout) -> Candidate:
        switching = self._switching
        tables = Assembly(switching.window.plant, switching.limits, layout).tables
        try:
            verdict, merit = self.trial.verdict(tables, patient=False), self._merit(layout)
        except Rejected as error:
            return Candidate("", layout=layout, reason=str(error))
        return Candidate("", tables, layout, verdict, verdict.reason, merit=merit)

    def _merit(self, layout: Layout) -> tuple[float, float]:
        switching = self._switching
        if not self._noisy:
            return 0.0, switching.score(layout.loops)
        excess, loss = Contender(switching, layout, self.trial.setup(self.trial.stay)).merit
        price = switching.search(switching.nominal).pairs.price(layout.loops)
        return excess, loss + _TOLL * price * abs(loss)

    def _guarded(self, candidate: Candidate) -> Candidate:
        """The candidate, with overrides for the limits that it would otherwise break."""
        tried = [candidate]
        while len(tried) <= _MOST_GUARDS and (verdict := tried[-1].verdict) and verdict.met:
            found = (self._switching.guarded(tried[-1].layout, *met) for met in verdict.met)
            if self._clock.is_over(0.7) or not (guarded := next(filter(None, found), None)):
                break
            tried.append(self.judged(guarded))
            if self._large and standing(tried[-1])[:2] >= standing(tried[-2])[:2]:
                break
        return min(tried, key=standing)

    def _tuned(self, candidate: Candidate, seconds: float) -> Candidate:
        if not seconds or candidate.verdict is None or self._clock.is_over(0.8):
            return candidate
        setup = self.trial.setup(self.trial.stay)
        contender = Contender(self._switching, candidate.layout, setup, pilots=True)
        layout = contender.tuned(seconds, self._threads, self._clock)
        if layout.loops == candidate.layout.loops:
            return candidate
        return min(candidate, self._guarded(self.judged(layout)), key=standing)
