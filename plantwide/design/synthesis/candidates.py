"""Each kind of structure: the linear search proposes, and the nonlinear plant decides."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress, islice
from typing import Any

import numpy as np

from plantwide.design.synthesis import diagnosis
from plantwide.design.synthesis.clock import Clock
from plantwide.design.synthesis.contest import Contest, standing
from plantwide.design.synthesis.gradient_loops import on_gradients, primal_dual
from plantwide.design.synthesis.limits import find_limits
from plantwide.design.synthesis.loops import Layout, Loops, Rejected, acting, keys_of, listed
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.scoring import TARGET, Candidate, Yardstick
from plantwide.design.synthesis.search import Search
from plantwide.design.synthesis.self_optimizing import Freedom, on_combinations
from plantwide.design.synthesis.switching import Switching
from plantwide.design.synthesis.trial import Trial
from plantwide.engine.simulator import Engine

_PAIRINGS, _RIVALS = 6, 4  # that the linear search offers, and of each kind that are run
_RETREATS = 2  # from the corners at which a large plant trips under its best structure
_SAMPLES_A_RADIAN = 8  # at the crossover of the quickest loop
_WORTH_WAITING = 0.01  # of the baseline's loss
_TOO_LATE = "the time was up before it was tried"


class Candidates:
    """The structures for one plant. `found` has one of each kind, kept or dropped.

    `keys` name the plant in a scenario, and `given` are the user's loops.
    """

    def __init__(
        self,
        window: OperatingWindow,
        keys: Mapping[str, Any],
        given: Loops,
        engine: Engine,
        threads: int | None,
        clock: Clock,
    ) -> None:
        self.window, self.limits, self.clock = window, find_limits(window), clock
        self._trial, self._threads = partial(Trial, window, keys, engine), threads
        diagnosis.check_setpoints(given, self.limits.values())
        self.switching = self._switching(given)
        self._search = self.switching.search(self.switching.nominal)
        pairings = self._search.best(given, _PAIRINGS)
        diagnosis.check_stabilised(pairings[0].closed)
        first = self._nominal_only(pairings[0].loops).loops
        diagnosis.check_worth_designing(self.switching, self.switching.regulatory(first))
        clock.tell(0.15)
        self.contest = self._contest(ramps=False)
        layouts = self._laid_out([each.loops for each in pairings])
        layouts = self._hardened(layouts) if window.large else layouts
        single = self.contest.winner("single", layouts)
        clock.tell(0.3)
        forward = self._with_feedforward(single)
        if not window.large and not (single.verified or (forward and forward.verified)):
            ramps = self._contest(ramps=True)
            if (ramped := ramps.winner("single", layouts)).verified:
                self.contest, single = ramps, ramped
                forward = self._with_feedforward(single)
        clock.tell(0.45)
        best = forward if forward and forward.verified and not single.verified else single
        loops = self._add_baselines(best.layout, single)
        self.yardstick = Yardstick(self.trial, self.found)
        self.freedom = Freedom(self.switching, loops)
        self._add_the_others(self.freedom, best.layout, single, forward)

    @property
    def trial(self) -> Trial:
        """The script that all have met."""
        return self.contest.trial

    @property
    def kept(self) -> list[Candidate]:
        """The verified candidates, and the baselines whatever their faults."""
        baselines = (self.found[0], self.yardstick.baseline)
        return [c for c in self.found if c.verified or c in baselines]

    def _switching(self, given: Loops) -> Switching:
        """The linear models, at a sample time that suits the loops of a first quick search."""
        window = self.window

        def models() -> Switching:
            stay = self._trial(ramps=False).stay * window.dt
            return Switching(window, self.limits, stay, self.clock)

        if given or window.large:
            return models()
        search = (switching := models()).search(switching.nominal)
        first, before = search.grown(search.scored(())), window.dt
        if first.loops and not first.closed.faults:
            fastest = search.model.contour.omega[first.closed.crossovers().max()]
            window.suit_sample_time(1 / (_SAMPLES_A_RADIAN * fastest))
        return switching if window.dt == before else models()

    def _contest(self, *, ramps: bool) -> Contest:
        return Contest(self.switching, self._trial(ramps=ramps), self._threads, self.clock)

    def _laid_out(self, pairings: list[Loops]) -> list[Layout]:
        """Layouts for all regions, from loops for the nominal one; the most promising first."""
        switching = self.switching
        layouts = [switching.everywhere(loops) for loops in pairings]
        layouts.sort(key=lambda layout: round(switching.score(layout.loops), 4))
        if self.window.large:
            return [*layouts, self._nominal_only(pairings[0])]
        assisted = map(switching.everywhere, list(switching.assisted(pairings[0]))[:1])
        simpler = replace(layouts[0], split=False), self._nominal_only(pairings[0])
        return [*layouts[:_RIVALS], *assisted, *simpler]

    def _nominal_only(self, loops: Loops) -> Layout:
        return self.switching.within([self.switching.nominal]).everywhere(loops)

    def _hardened(self, layouts: list[Layout]) -> list[Layout]:
        """A large plant's, with the pairs that trip least, and a script that they survive."""
        leader, *others = self.contest.field(layouts, guarded=False)
        frail = [c for c in others if standing(c).share_tripped > standing(leader).share_tripped]
        if frail:
            weak, own = keys_of(k for c in frail for k in c.layout.loops), self._bare(leader)
            like = tuple(loop for loop in own if loop.key not in weak)
            near = Search(self._search.model, self.clock, like=like).best(own, _PAIRINGS)
            layouts = [*self._laid_out([each.loops for each in near])[:_RIVALS], leader.layout]
        for _ in range(_RETREATS):
            field = self.contest.field(layouts)
            layouts, tripped = [each.layout for each in field], np.isnan(field[0].losses)
            if not field[0].verdict or not tripped.any():
                break
            self.window.retreat_from(list(compress(self.trial.stops, tripped)))
            self.contest, layouts = self._contest(ramps=False), layouts[:_RIVALS]
        return layouts

    def _bare(self, candidate: Candidate) -> Loops:
        """Its loops in the nominal region, with their setpoints still to be chosen."""
        loops = acting(candidate.layout.loops, self.switching.nominal)
        return tuple(loop if loop.kept else replace(loop, setpoint=math.nan) for loop in loops)

    def _with_feedforward(self, single: Candidate) -> Candidate | None:
        like = single.layout.loops if self.window.large else ()
        search = Search(self._search.model, self.clock, feedforward=True, like=like)
        if not search.pairs.sources or self.clock.is_over(0.7):
            return None
        found = [each.loops for each in search.best(self._bare(single), _RIVALS)]
        found = [loops for loops in found if not all(loop.feedback for loop in loops)]
        return self.contest.winner("feedforward", self._laid_out(found)) if found else None

    def _add_baselines(self, best: Layout, single: Candidate) -> Loops:
        """`hold` and `constraints`, paired as in `best`. Returns the loops of the latter."""
        switching, contest, loops = self.switching, self.contest, best.loops
        if len(best.regions) < len(switching.regions):
            loops = switching.everywhere(acting(loops, switching.nominal)).loops
        loops = switching.needed(loops)
        self.regulatory = switching.regulatory(loops)
        hold = switching.within([switching.nominal]).laid_out(switching.retuned(self.regulatory))
        self.found = [replace(contest.settled(contest.judged(hold)), name="hold")]
        if keys_of(loops) == keys_of(single.layout.loops) != keys_of(hold.loops):
            self.found.append(replace(single, name="constraints"))
            return loops
        layout = replace(switching.laid_out(switching.retuned(loops)), split=best.split)
        # Without a constant to override, a loop holds its constraint everywhere.
        layouts = [layout, replace(layout, constants={})]
        closed = contest.winner("constraints", layouts, tuned=False)
        if closed.settles and not (closed.verified or self.window.large):
            closed = contest.winner("constraints", layouts)
        if keys_of(closed.layout.loops) != keys_of(hold.loops):
            self.found.append(closed)
        return loops

    def _add_the_others(
        self, freedom: Freedom, best: Layout, single: Candidate, forward: Candidate | None
    ) -> None:
        if self.found[-1].tables != single.tables:
            self._add(single)
        if freedom.free:
            self._try("combination", partial(on_combinations, freedom), best)
        if forward:
            self._add(forward)
        self.clock.tell(0.6)
        if freedom.free:
            self._try("gradient", partial(on_gradients, freedom, self.regulatory), best)
        self.clock.tell(0.7)
        share = max((self.yardstick.share(c) for c in self.found if c.verified), default=0.0)
        if any(self.window.shares) or share < TARGET:
            self._add(self._primal_dual())

    def _try(self, name: str, variants: Callable[[], Iterable[Loops]], like: Layout) -> None:
        switching = self.switching
        try:
            if self.clock.is_over(0.7):
                raise Rejected(_TOO_LATE)
            found = sorted(variants(), key=lambda loops: round(switching.score(loops), 4))
            if not found:
                raise Rejected("no stable tuning was found for its loops")
            layouts = [replace(switching.laid_out(loops), split=like.split) for loops in found]
            self._add(self.contest.winner(name, layouts[: 2 if self.window.large else _RIVALS]))
        except Rejected as error:
            self.found.append(Candidate(name, reason=str(error)))

    def _primal_dual(self) -> Candidate:
        active, name, hold = self.window.active, "primal-dual", self.found[0]
        if biased := [n for n, k in self.limits.items() if k.back_off and n in active]:
            reason = f"it cannot back off from {listed(biased)}, as a biased sensor demands"
            return Candidate(name, reason=reason)
        found, tries = Candidate(name, reason=_TOO_LATE), 1 if self.window.large else 2
        variants = islice(primal_dual(self.switching, self.regulatory, hold.tables), tries)
        try:
            for number, tables in enumerate(variants):
                if found.verified or self.clock.is_over(0.7):
                    break
                verdict = self.trial.verdict(tables)
                note = "its loops were made slower" if number else ""
                found = Candidate(name, tables, hold.layout, verdict, verdict.reason, note)
        except Rejected as error:
            return Candidate(name, reason=str(error))
        return found

    def _add(self, candidate: Candidate) -> None:
        """A candidate, with a reason to drop it if it adds nothing."""
        self.found.append(replace(candidate, reason=candidate.reason or self._useless(candidate)))

    def _useless(self, candidate: Candidate) -> str:
        for other in self.found:
            if other.tables == candidate.tables:
                return f"it comes out the same as {other.name}"
        # The slowest structure sets the length of the script, so it has to be worth the wait.
        if self.trial.is_long(candidate.stay):
            for other in (c for c in self.found if c.verified and c.stay < candidate.stay):
                if self.yardstick.share(other) >= self.yardstick.share(candidate) - _WORTH_WAITING:
                    return f"it is far slower to settle than {other.name}, and no better"
        return ""
