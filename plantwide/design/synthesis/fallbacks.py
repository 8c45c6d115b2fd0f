"""The search over regulatory layers, back-offs and scripts, until a design reaches the target."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from plantwide.design.synthesis.assembly import assembled
from plantwide.design.synthesis.candidates import Search
from plantwide.design.synthesis.gradient_loops import visible
from plantwide.design.synthesis.limits import backed_off, find_limits
from plantwide.design.synthesis.loop_tuning import settling
from plantwide.design.synthesis.loops import LoopSet, Rejected, listed
from plantwide.design.synthesis.operating_window import OperatingWindow
from plantwide.design.synthesis.regulatory_layer import RegulatoryLayer
from plantwide.design.synthesis.scoring import TARGET
from plantwide.design.synthesis.stabilising import stabilised
from plantwide.design.synthesis.trial import Trial
from plantwide.engine.simulator import Engine
from plantwide.errors import InputError, SolveError
from plantwide.model.plant import names

_MOST_LAYERS = 3


def best_search(
    window: OperatingWindow, keys: Mapping[str, Any], engine: Engine, tell: Callable[[], None]
) -> Search:
    """The first search that reaches the target, else the best. `keys` name the plant."""
    layers = itertools.islice(stabilised(window), _MOST_LAYERS)
    first = next(layers)
    _check_worth_designing(first)
    limits, searches = find_limits(window), list[Search]()
    cautious = backed_off(window, limits)
    margins = [cautious, limits] if any(k.back_off for k in cautious.values()) else [limits]
    steps, ramps = (Trial(window, keys, engine, ramps) for ramps in (False, True))
    for layer in _resting_first(itertools.chain([first], layers), steps):
        for margin, trial in itertools.product(margins, (steps, ramps)):
            # Ramps are only for a plant that a step throws out of control, or out of bounds.
            if trial is ramps and (window.large or searches[-1].withstands):
                continue
            searches.append(search := Search(layer, margin, trial, tell))
            if search.share >= TARGET and (search.found[0].settles or trial is ramps):
                return search
    if not (running := [search for search in searches if search.found[0].verdict]):
        raise SolveError(f"the baseline cannot be run: {searches[0].found[0].reason}")
    return max(running, key=lambda s: (round(min(s.share, TARGET), 2), s.found[0].settles))


def _resting_first(layers: Iterator[RegulatoryLayer], trial: Trial) -> Iterator[RegulatoryLayer]:
    """The layers, but last those that run out of input, or of control, when they act alone."""
    restless, alone = [], LoopSet()
    for layer in layers:
        settles = not layer.loops
        if layer.loops:
            with suppress(Rejected):
                verdict = trial.verdict(assembled(layer, alone), settling(layer, alone))
                settles = verdict.reaches_steady_state
        if settles:
            yield layer
        else:
            restless.append(layer)
    yield from restless


def _check_worth_designing(layer: RegulatoryLayer) -> None:
    window, expected = layer.window, layer.window.expected_move
    if not layer.input_range:
        used = [f"{loop.mv} must hold {loop.reading.signal}" for loop in layer.loops]
        fixed = [f"{name} has equal limits" for name, move in expected.items() if not move]
        raise InputError(
            f"no freedom is left to optimise: {listed(used or fixed)}, and nothing that remains "
            "affects the cost at steady state; add an input, with m.input"
        )
    moves = np.ptp([optimum.u for optimum in window.corners], axis=0)
    least = 1e-6 * np.array([expected[name] for name in names(window.plant.inputs)])
    if not visible(layer) and np.any(moves > least):
        varying = names(window.box.variables)
        raise InputError(
            f"the plant is unobservable: the optimum moves with {listed(varying)}, but no sensor "
            f'does; add one, as in m.measure("{varying[0]}", {varying[0]})'
        )
