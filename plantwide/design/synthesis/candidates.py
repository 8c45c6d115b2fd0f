"""Building each kind of structure, with fallbacks, until one of that kind is verified."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import TypeAlias

import numpy as np

from plantwide.design.synthesis.assembly import assembled
from plantwide.design.synthesis.constraint_loops import ConstraintLayer
from plantwide.design.synthesis.economic_loops import on_combinations, on_singles
from plantwide.design.synthesis.gradient_loops import on_gradients, primal_dual
from plantwide.design.synthesis.loop_tuning import settling, tuned_loops
from plantwide.design.synthesis.loops import Limit, LoopSet, Rejected, listed
from plantwide.design.synthesis.pairing import Pairer
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer
from plantwide.design.synthesis.scoring import TARGET, Candidate, Yardstick
from plantwide.design.synthesis.self_optimizing import OptimalData
from plantwide.design.synthesis.trial import Trial, Trouble

_Variants: TypeAlias = Callable[[ConstraintLayer], Iterable[LoopSet]]

_PACES, _HASTE = (1.0, 2.5, 6.0, 15.0), 0.25
_MOST_PAIRINGS = 3
_WORTH_WAITING = 0.01  # of the baseline's loss
_MOST_RUNS, _MOST_RUNS_IF_LARGE = 7, 3  # for one kind of structure


class Search:
    """The candidates on one regulatory layer. `found` has one of each kind, kept or dropped."""

    def __init__(
        self,
        layer: RegulatoryLayer,
        limits: Mapping[str, Limit],
        trial: Trial,
        tell: Callable[[], None],
    ) -> None:
        self.layer, self.trial, self.limits, self._tell = layer, trial, limits, tell
        pairer = Pairer(layer, limits)
        pairings = pairer.ranked()[:_MOST_PAIRINGS]
        self.constraint_layers = [ConstraintLayer(pairer, p) for p in pairings]
        self._guards: dict[str, None] = {}
        self.found = [hold := self._run("hold", LoopSet(), "")]
        if self._guarding(hold) or self.constraint_layers[0].pairing.mvs:
            self.found.append(self._constraints_only())
        self.yardstick = Yardstick(trial, self.found)
        if self.constraint_layers[0].free:
            data = cache(OptimalData)
            self._add(self._attempts("single", lambda c: on_singles(data(c))), aim=0.0)
            self._add(self._attempts("combination", lambda c: on_combinations(data(c))))
            self._add(self._attempts("gradient", on_gradients))
        if any(layer.window.shares) or self.share < TARGET:
            self._add(self._primal_dual())

    @property
    def kept(self) -> list[Candidate]:
        """The verified candidates, and the baselines whatever their faults."""
        baselines = (self.found[0], self.yardstick.baseline)
        return [c for c in self.found if c.verified or c in baselines]

    @property
    def share(self) -> float:
        """The largest share of the baseline's loss that a verified candidate removes."""
        return max((self.yardstick.share(c) for c in self.found if c.verified), default=-math.inf)

    @property
    def withstands(self) -> bool:
        """Whether no candidate that was run ran away, went on oscillating or overshot a bound."""
        return all(
            c.settles and c.trouble is not Trouble.OVERSHOOTS for c in self.found if c.verdict
        )

    def _constraints_only(self) -> Candidate:
        """The better of two: constraints as overrides, or those of the nominal optimum held."""
        constraints = self.constraint_layers[0]
        variants: list[_Variants] = [lambda c: [LoopSet(constants=c.nominal(c.free))]]
        if set(constraints.pairing.holders[self.layer.anchors[0].region]) & set(constraints.free):
            variants.append(lambda _: [LoopSet(keeps_nominal=True)])
        found = [self._chosen(self._attempts("constraints", kind)) for kind in variants]
        return min(found, key=_standing)

    def _add(self, attempts: Iterator[Candidate], aim: float = TARGET) -> None:
        self.found.append(self._useful(self._chosen(attempts, aim)))

    def _chosen(self, attempts: Iterator[Candidate], aim: float | None = None) -> Candidate:
        """The first attempt that removes the share `aim` of the loss, else the best."""
        self._tell()
        tried: list[Candidate] = []
        most = _MOST_RUNS_IF_LARGE if self.layer.window.large else _MOST_RUNS
        for candidate in attempts:
            tried.append(candidate)
            if candidate.verified and (aim is None or self.yardstick.share(candidate) >= aim):
                break
            if len([c for c in tried if c.verdict]) >= most:
                break
        best = min(tried, key=_standing)
        if best.note and tried[0].reason and best.verified:
            return replace(best, note=f"{best.note}, because at first {tried[0].reason}")
        return best

    def _attempts(self, name: str, variants: _Variants) -> Iterator[Candidate]:
        for constraints in self.constraint_layers:
            try:
                for economic in variants(constraints):
                    yield from self._paced(name, constraints, economic)
            except Rejected as error:
                yield Candidate(name, reason=str(error))
            except np.linalg.LinAlgError:
                yield Candidate(name, reason="the constraints that it holds are dependent")

    def _paced(
        self, name: str, constraints: ConstraintLayer, economic: LoopSet
    ) -> Iterator[Candidate]:
        """The loops made ever slower while they are unstable, or faster if they are slack."""
        paces = list(_PACES)
        while paces:
            pace, factor = paces[0], max(paces[0], 1 / paces[0])
            speed = f"its loops were made {factor:g} times {'slower' if pace > 1 else 'faster'}"
            changes = [] if pace == 1 else [speed]
            if constraints is not self.constraint_layers[0]:
                changes.append("its constraints were paired otherwise")
            loop_set = constraints.loop_set(economic, self._guards)
            try:
                loop_set = tuned_loops(self.layer, loop_set, pace)
            except Rejected as error:
                yield Candidate(name, reason=str(error))
                return
            yield (candidate := self._run(name, loop_set, " and ".join(changes)))
            if self._guarding(candidate):
                continue
            if not candidate.settles:
                paces = paces[1:]
            elif pace == 1 and candidate.trouble in (Trouble.CREEPS, Trouble.OVERSHOOTS):
                paces = [_HASTE]
            else:
                return

    def _primal_dual(self) -> Iterator[Candidate]:
        active = self.layer.window.active
        if biased := [name for name, k in self.limits.items() if k.back_off and name in active]:
            reason = f"it cannot back off from {listed(biased)}, as a biased sensor demands"
            yield Candidate("primal-dual", reason=reason)
            return
        try:
            for number, tables in enumerate(primal_dual(self.layer)):
                verdict = self.trial.verdict(tables, 2 * self.layer.window.lag)
                note = "its loops were made slower" if number else ""
                yield Candidate("primal-dual", tables, (), verdict, verdict.reason, note)
        except Rejected as error:
            yield Candidate("primal-dual", reason=str(error))

    def _run(self, name: str, loop_set: LoopSet, note: str) -> Candidate:
        tables, loops = assembled(self.layer, loop_set), (*self.layer.loops, *loop_set.loops)
        try:
            verdict = self.trial.verdict(tables, settling(self.layer, loop_set))
        except Rejected as error:
            return Candidate(name, reason=str(error))
        return Candidate(name, tables, loops, verdict, verdict.reason, note, loop_set.clamps)

    def _guarding(self, candidate: Candidate) -> bool:
        """Guard the inactive constraints that a candidate breaks. Says whether any is new."""
        active = self.layer.window.active
        broken = candidate.verdict.broken if candidate.verdict else ()
        new = [n for n in broken if n in self.limits and n not in active and n not in self._guards]
        self._guards |= dict.fromkeys(new)
        return bool(new)

    def _useful(self, candidate: Candidate) -> Candidate:
        """The candidate, with a reason to drop it if it adds nothing."""
        if not candidate.verified:
            return candidate
        baseline, share = self.yardstick.baseline, self.yardstick.share(candidate)
        for other in self.found:
            if other.tables == candidate.tables:
                return replace(candidate, reason=f"it comes out the same as {other.name}")
        if baseline.verified and share < 0:
            own = [k for k in candidate.loops if not k.limit and k not in self.layer.loops]
            held = listed([k.reading.signal for k in own if not k.reading.blocks])
            reason = f"it loses more at steady state than {baseline.name}"
            return replace(candidate, reason=f"holding {held}, {reason}" if held else reason)
        # The slowest structure sets the length of the script, so it has to be worth the wait.
        if self.trial.is_long(candidate.stay):
            for other in (c for c in self.found if c.verified and not self.trial.is_long(c.stay)):
                if self.yardstick.share(other) >= share - _WORTH_WAITING:
                    reason = f"it is far slower to settle than {other.name}, and no better"
                    return replace(candidate, reason=reason)
        return candidate


def _standing(candidate: Candidate) -> tuple[bool, bool, float]:
    """Verified ones first, by their loss; then those that at least settle."""
    loss = float(f"{np.abs(candidate.losses).mean():.3g}") if candidate.verified else 0.0
    return not candidate.verified, not candidate.settles, loss
