"""A plant that differs from the controllers' model, made by one rule for any scenario."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from plantwide.analysis.steady.least_violation import LeastViolation
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.errors import PlantwideError, SolveError
from plantwide.model.algebra import Array, divisor
from plantwide.model.plant import function_like, sizes
from plantwide.model.point import Optimum
from plantwide.study.scenario.reading import Scenario, load_scenario
from plantwide.study.scenario.schema import Random
from plantwide.study.setup.setup import Setup

_LARGEST = 0.1  # of a parameter
_TRIAL = 1e-3  # of a parameter, for its effect
# How far the optimum may move, as a root mean square.
_OF_THE_SCRIPT, _OF_AN_INPUT, _OF_A_READING = 0.5, 0.01, 0.001
_FELT = 0.01  # of that
_RETREAT = (1, 0.5, 0.25)
_INPUT_GAIN = 0.8


class WrongModel(NamedTuple):
    """The runs on a plant that the model does not match, and in words how it does not."""

    setup: Setup
    mismatch: str


def with_true_model(scenario: Scenario) -> Scenario:
    """The scenario without its mismatch."""
    return load_scenario(scenario, mismatch={}) if scenario.document.mismatch else scenario


def wrong_model(scenario: Scenario, true: Setup) -> WrongModel:
    """The scenario's own mismatch; else errors in the parameters; else in the input gains."""
    if scenario.document.mismatch:
        return WrongModel(Setup(scenario), f"the scenario's own mismatch, {_listed(scenario)}")
    errors, infeasible = _parameter_errors(true), _is_infeasible(true)
    for share in _RETREAT if errors.any() else ():
        pairs = zip(scenario.plant.parameters, share * errors, strict=True)
        mismatch = {p.name: float(f"{p.value * (1 + e):.6g}") for p, e in pairs if e}
        with suppress(PlantwideError):
            setup = Setup(load_scenario(scenario, mismatch=mismatch))
            if infeasible or not _is_infeasible(setup):
                return WrongModel(setup, _listed(setup.scenario))
    words = f"each input has {100 * _INPUT_GAIN:g} % of its gain, about its value at the start"
    return WrongModel(Setup(_with_weaker_inputs(true)), words)


def _parameter_errors(true: Setup) -> Array:
    """The relative error of each parameter; all zero if none of the balances' moves the optimum.

    They are too high and too low by turns. Each is cut back until it alone moves the optimal
    inputs and the readings no further than allowed, and then all are until they do not together.
    """
    plant, point = true.plant, true.design_point
    symbols, optimizer = plant.symbols(), Optimizer(plant, spread=False)
    in_balances = ca.which_depends(plant.equations(*symbols).rates, symbols[3], 1, False)
    chosen = np.flatnonzero(np.logical_and(in_balances or False, point.p != 0))
    errors = np.zeros(len(point.p))
    if not len(chosen):
        return errors
    along_the_script = np.array([_seen(optimum) for optimum in true.profile.optima])
    # A signal that the script does not move has no scale but its size, or its noise.
    noise = np.array([sensor.noise for sensor in plant.sensors])
    readings = np.maximum(_OF_A_READING * np.abs(_seen(point)[len(point.u) :]), noise)
    least = np.r_[_OF_AN_INPUT * sizes(plant.inputs), readings]
    allowed = divisor(np.maximum(_OF_THE_SCRIPT * np.ptp(along_the_script, axis=0), least))
    effects = np.zeros((len(point.p), len(allowed)))
    with suppress(SolveError):
        nominal = optimizer.solve(point.d, point.p, point)
        for turn, index in enumerate(chosen):
            trial = point.p * (1 + _TRIAL * (np.arange(len(errors)) == index))
            with suppress(SolveError):
                moved = _seen(optimizer.solve(point.d, trial, nominal)) - _seen(nominal)
                effects[index] = moved / allowed / _TRIAL
                errors[index] = (-1) ** turn / max(1 / _LARGEST, _rms(effects[index]))
    together = _rms(errors @ effects)
    return np.asarray(errors / max(together, 1.0) * (together > _FELT))


def _rms(moves: Array) -> float:
    return float(np.sqrt(np.mean(moves**2)))


def _seen(optimum: Optimum) -> Array:
    """The inputs and the readings."""
    at = optimum.plant.equations(optimum.x, optimum.u, optimum.d, optimum.p)
    return np.asarray(np.r_[optimum.u, at.measurements.full().ravel()])


def _is_infeasible(setup: Setup) -> bool:
    return any(isinstance(optimum, LeastViolation) for optimum in setup.profile.optima)


def _with_weaker_inputs(true: Setup) -> Scenario:
    """A gain below 1 keeps what reaches the plant within the inputs' limits."""
    scenario, start = true.scenario, true.experiment.start.u
    x, u, d, p = symbols = scenario.plant.symbols()
    at = scenario.plant.equations(x, start + _INPUT_GAIN * (u - start), d, p)
    plant = replace(scenario.plant, function=function_like(scenario.plant, symbols, at))
    return replace(scenario, plant=plant)


def _listed(scenario: Scenario) -> str:
    model = {parameter.name: parameter.value for parameter in scenario.plant.parameters}
    parts = []
    for name, amount in scenario.document.mismatch.items():
        if isinstance(amount, Random):
            parts.append(f"{name} drawn for each run")
        elif model[name]:
            parts.append(f"{name} = {amount:g} ({100 * (amount / model[name] - 1):+.2g} %)")
        else:
            parts.append(f"{name} = {amount:g}")
    return ", ".join(parts)
