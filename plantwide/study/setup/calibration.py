"""Choosing a structure's method and tolerance by the error that they leave in the loss.

A few pilot runs are made at falling tolerances, and held against the same runs with far shorter
steps. The tolerance is a slot, so this takes no further kernel unless another method promises to
be cheaper. The pilot runs have a seed of their own, and cost is counted in steps, not seconds:
the choice depends on the scenario and the structure alone.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.engine.integrators.choice import Scheme, for_tolerance, schemes
from plantwide.engine.integrators.integrate import BUDGET, TOLERANCE, Integrator, steps_taken
from plantwide.engine.integrators.methods import midpoint
from plantwide.engine.integrators.step_size import SHARES
from plantwide.engine.loop.dynamics import Dynamics
from plantwide.engine.program import Assign
from plantwide.engine.simulator import Simulator, Watch
from plantwide.model.algebra import Array
from plantwide.model.plant import names, sizes

PILOT_SEED, PILOT_RUNS = 0x9170, 8

_LOSS_ERROR = 1e-3  # of a run's loss
_SPREADS = 10  # standard deviations of the pilot runs' errors, which stand for the worst of many
_UNSEEN = 1.5  # times their mean, as the reference has a part of the same error
_NEAR_ZERO = 0.1  # of the median loss: a smaller loss is held to the error of one this large
_INPUT_ERROR = 1e-3  # of an input's range in the run, at any sample
_STATE_ERROR = 1e-2  # of a state's range in the run, as a root mean square
_PEAK_ERROR = 0.05  # of a constraint's tolerance
_STILL = 1e-6  # of a variable's size: a smaller range is rounding

_LOOSEST = 0.1  # for each state; the errors of n states add up to √n times that
_RUNG, _RUNGS_PER_REFERENCE, _REFERENCES = 10**-0.5, 4, 3
_MARKS, _ROWS = 8, 400
_LEAST_WORK = 5e5  # operations of a run's integration; less cannot repay the measuring
# The same, against the controllers' operations; and what can repay a second kernel.
_LEAST_SHARE, _SHARE_FOR_METHODS = 0.1, 0.5
_MOST_TICKS = 20_000
_WORTH_COMPILING = 0.8  # of the cost so far


class _Pilot(NamedTuple):
    """The first axis is the run. `loss` is the total at some times, of which the end is last."""

    loss: Array
    peaks: Array
    inputs: Array
    states: Array
    steps: float
    """In a sample, for the run that takes the most, since its neighbours wait for it."""


def calibrated(
    build: Callable[[Integrator], Simulator],
    integrator: Integrator,
    own: Callable[[], Mapping[str, Array] | None],
) -> Simulator:
    """What `build` gives for the cheapest method and tolerance that are accurate enough.

    `own` gives the pilot runs' own values, or None if they have no start. Where nothing is
    measured, `integrator` holds as it is.
    """
    started, contenders = time.perf_counter(), list[Scheme]()

    def note(worthy: list[Scheme]) -> bool:
        contenders.extend(worthy if own() is not None else ())
        return bool(contenders)

    best = build(with_first_contender(integrator, note))
    if contenders and (values := own()) is not None:
        best = _cheapest(best, contenders, lambda scheme: build(_using(integrator, scheme)), values)
        best.compile_seconds = time.perf_counter() - started
    return best


def with_first_contender(
    integrator: Integrator, measured: Callable[[list[Scheme]], bool] = bool
) -> Integrator:
    """At its own tolerance, in the kernel that comes first if the schemes are `measured`."""

    def first(dynamics: Dynamics) -> Scheme:
        usual, worthy = _contenders(dynamics, integrator)
        return worthy[0] if worthy and measured(worthy) else usual

    return replace(integrator, choose=first)


def _contenders(dynamics: Dynamics, integrator: Integrator) -> tuple[Scheme, list[Scheme]]:
    """The scheme if nothing is measured, and those that are worth measuring."""
    found = schemes(dynamics, integrator.method, integrator.tolerance)
    usual = for_tolerance(found, integrator.tolerance)
    share = _share_of_the_work(dynamics, usual)
    if share < _LEAST_SHARE:
        return usual, []
    return usual, found if share >= _SHARE_FOR_METHODS else [usual]


def _cheapest(
    best: Simulator,
    contenders: list[Scheme],
    build: Callable[[Scheme], Simulator],
    values: Mapping[str, Array],
) -> Simulator:
    """`best` is that of the first contender. Another is compiled only if it promises a gain."""
    tried, *others = contenders
    if tried.method is midpoint:  # It only pays where it takes hardly more steps than the next.
        most = others[0].cost() / _WORTH_COMPILING / tried.cost() * tried.fewest_steps
        if _loosen(best, values, most) <= most:
            return best
        tried, *others = others
        best = build(tried)
    steps = _loosen(best, values)
    # The rest are of the same order, and so need at least as many steps.
    rival = min(others, key=lambda scheme: scheme.cost(steps), default=tried)
    if rival.cost(steps) < _WORTH_COMPILING * tried.cost(steps):
        other = build(rival)
        if rival.cost(_loosen(other, values)) < tried.cost(steps):
            return other
    return best


def _using(integrator: Integrator, scheme: Scheme) -> Integrator:
    return replace(integrator, choose=lambda _: scheme)


def _share_of_the_work(dynamics: Dynamics, usual: Scheme) -> float:
    """The integration's operations over those of the other stages, or 0 if no step is spare.

    A very long run, or one of single steps, is sampled so densely that it has no step to spare.
    """
    ticks = len(dynamics.timeline)
    if ticks > _MOST_TICKS or dynamics.opening is not None or not dynamics.n_differential:
        return 0.0
    work = usual.cost() * ca.n_nodes(dynamics.at(dynamics.x, 0).rates)
    if work * ticks < _LEAST_WORK:
        return 0.0
    program = dynamics.program
    stages = zip(program.stages, program.rounds(), strict=True)
    others = sum(n * stage.n_nodes() for stage, n in stages if isinstance(stage, Assign))
    return float(work / max(others, 1))


def _loosen(simulator: Simulator, own: Mapping[str, Array], most_steps: float = math.inf) -> float:
    """Give the simulator the loosest tolerance that passes, and return its steps in a sample.

    It keeps its own if a pilot run fails or trips, or if the error does not fall with the steps,
    as in a chaotic loop. The search gives up past `most_steps`.
    """
    program, pilots = simulator.loop.program, _Pilots(simulator, own)
    slot = program.index[TOLERANCE]
    usual, loosest = program.defaults[slot], _LOOSEST * len(simulator.loop.state_names) ** 0.5
    ladder = loosest * _RUNG ** np.arange(_REFERENCES * _RUNGS_PER_REFERENCE)
    ladder[np.argmax(ladder <= usual)] = usual
    for number, rungs in enumerate(np.split(ladder, _REFERENCES), start=1):
        # Samples can be so close that no tolerance would divide them.
        reference = pilots.run(rungs[-1] * _RUNG**2, shortened=2**number)
        if not np.isfinite(reference.loss).all():
            break
        for tolerance in rungs.tolist():
            pilot = pilots.run(tolerance)
            if pilot.steps > most_steps:
                return pilot.steps
            # Only the loss is worth a tolerance that is tighter than the usual one.
            signals_agree = tolerance <= usual or pilots.signals_agree(pilot, reference)
            if signals_agree and _losses_agree(pilot.loss, reference.loss):
                program.defaults[slot] = tolerance
                return pilot.steps
    return pilots.run(usual).steps


def _losses_agree(loss: Array, exact: Array) -> bool:
    """Whether every run's loss is likely to be accurate, given those of the pilot runs."""
    final = exact[:, -1]
    least = _NEAR_ZERO * np.median(np.abs(final)) + 1e-150
    # Among losses of both signs, that of any other run may be near zero.
    scales = least if np.ptp(np.sign(final)) else np.maximum(np.abs(final), least)
    # The largest on the way, since errors of both signs may cancel by chance at the end.
    errors = np.abs(loss - exact).max(axis=1) / scales
    if not np.all(errors <= _LOSS_ERROR):
        return False
    return bool(_UNSEEN * errors.mean() + _SPREADS * errors.std() <= _LOSS_ERROR)


class _Pilots:
    """The pilot runs of one simulator."""

    def __init__(self, simulator: Simulator, own: Mapping[str, Array]) -> None:
        self._simulator, self._own = simulator, own
        self._experiment = experiment = simulator.loop.experiment
        plant, timeline = experiment.plant, experiment.timeline
        self._states = [state for state in plant.states if state.name in simulator.loop.recorded]
        after_jumps = np.flatnonzero(experiment.profile.jumps[:-1])[:_ROWS] + 1
        self._watch = Watch(
            marks=np.unique(np.linspace(0, len(timeline) - 1, _MARKS + 1).astype(int)).tolist(),
            slots=["raw_loss", "charge", BUDGET, *(f"peak.{n}" for n in names(plant.constraints))],
            rows=np.union1d(timeline.rows[:: len(timeline) // _ROWS + 1], after_jumps),
            signals=names([*plant.inputs, *self._states]),
        )

    def run(self, tolerance: float, shortened: int = 1) -> _Pilot:
        """With the longest step `shortened` by a factor. A run that ends early has no loss."""
        program, experiment = self._simulator.loop.program, self._experiment
        shares = SHARES.intersection(program.index)
        given = {n: program.defaults[program.index[n]] / shortened for n in shares}
        own = {n: np.full(PILOT_RUNS, v) for n, v in (given | {TOLERANCE: tolerance}).items()}
        runs = np.arange(PILOT_RUNS)
        outcome = self._simulator.simulate(PILOT_SEED, runs, {**self._own, **own}, self._watch)
        raw, charge, budget = outcome.marked[..., :3].transpose(2, 0, 1)
        loss = raw + experiment.kappa * charge
        loss[list(outcome.failures)] = np.nan
        inputs, states = np.split(outcome.recorded, [len(experiment.plant.inputs)], axis=2)
        ticks = len(experiment.timeline) - 1
        steps = steps_taken(budget[:, -1].min(), ticks) / ticks
        return _Pilot(loss, outcome.marked[:, -1, 3:], inputs, states, steps)

    def signals_agree(self, pilot: _Pilot, reference: _Pilot) -> bool:
        """Whether the inputs, the states and the constraints' peaks are accurate enough to show."""
        inputs = _misses(pilot.inputs, reference.inputs, sizes(self._experiment.plant.inputs))
        states = _misses(pilot.states, reference.states, sizes(self._states))
        peaks = np.abs(pilot.peaks - reference.peaks)
        return bool(
            np.all(inputs <= _INPUT_ERROR)
            and np.all(np.mean(states**2, axis=1) <= _STATE_ERROR**2)
            and np.all(peaks <= _PEAK_ERROR * np.array(self._experiment.tolerances))
        )


def _misses(signals: Array, exact: Array, typical: Array) -> Array:
    """In each signal's range in its run; shape (runs, rows, signals)."""
    ranges = np.maximum(np.ptp(exact, axis=1, keepdims=True), _STILL * typical)
    return np.asarray(np.abs(signals - exact) / ranges)
