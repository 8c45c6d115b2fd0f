"""Why a plant cannot be designed for, and what it lacks."""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from plantwide.design.synthesis.gradient_loops import visible
from plantwide.design.synthesis.linear_loops import ClosedLoops
from plantwide.design.synthesis.loops import Limit, Loops, listed
from plantwide.design.synthesis.self_optimizing import Freedom
from plantwide.design.synthesis.switching import Switching
from plantwide.errors import InputError
from plantwide.model.plant import names
from plantwide.model.signals import TRUE

_UNSEEN = 1e-7


def check_setpoints(kept: Loops, limits: Iterable[Limit]) -> None:
    """Refuse a user's loop that holds its variable past a constraint."""
    for limit, loop in itertools.product(limits, kept):
        past = limit.sign * (loop.setpoint - limit.value) > 1e-6 * abs(limit.value)
        if loop.cv == limit.reading.signal and past and not (limit.equality or "." in limit.name):
            raise InputError(
                f"keep: the setpoint of {loop.cv}, {loop.setpoint:g}, is past the limit of "
                f"{limit.name}, {limit.value:g}; change it, or leave that loop out"
            )


def check_stabilised(best: ClosedLoops) -> None:
    """Name what is missing for a mode that the best loops that were found do not settle."""
    if not best.unsettled[0]:
        return
    window = best.model.window
    system, plant = window.system(best.model.anchor), window.plant
    poles, left, right = scipy.linalg.eig(system.A, left=True)
    states, everything = plant.states[: plant.n_differential], []
    rows = [system.outputs[TRUE + state.name] for state in states]
    for mode in np.flatnonzero(poles.real > -best.model.contour.decay):
        shape = np.abs(system.C[rows] @ right[:, mode]) / [state.size for state in states]
        everything.append(name := states[int(shape.argmax())].name)
        what = "is unstable" if poles[mode].real * window.dt > 1e-7 else "integrates"
        sensors, pushes = system.C[: len(plant.sensors)], system.B[:, : len(plant.inputs)]
        if np.all(np.abs(sensors @ right[:, mode]) <= _UNSEEN * np.abs(sensors).sum(axis=1)):
            raise InputError(
                f"the plant is unobservable: state {name!r} {what}, and no sensor sees it; "
                f'add one, as in m.measure("{name}", {name})'
            )
        if np.all(np.abs(left[:, mode].conj() @ pushes) <= _UNSEEN * np.abs(pushes).sum(axis=0)):
            raise InputError(
                f"state {name!r} {what}, and no input moves it; add one that does, with m.input"
            )
    if kept := [f"{loop.mv} on {loop.cv}" for loop in best.loops if loop.kept]:
        raise InputError(
            f"keep: with {listed(kept)} as given, no further loops make the plant settle; "
            "check the signs and the sizes of their gains"
        )
    pairs = listed([f"{loop.mv} on {loop.cv}" for loop in best.loops]) or "no loop at all"
    raise InputError(
        f"no PI loops were found that stabilise {listed(dict.fromkeys(everything))}, though the "
        f"sensors see them and the inputs move them. Every pair and cascade was tried; the best, "
        f"{pairs}, leaves {best.unsettled[0]} mode(s) unsettled. Shorten a dead time or a lag, "
        "or give a loop that works with --keep"
    )


def check_worth_designing(switching: Switching, regulatory: Loops) -> None:
    """Refuse a plant whose optimum no structure could follow."""
    window, expected = switching.window, switching.window.expected_move
    idle = [
        name
        for name in names(window.plant.inputs)
        if expected[name] and all(k.mv != name for k in regulatory)
    ]
    if not (idle or window.active or Freedom(switching, regulatory).free):
        used = [f"{loop.mv} must hold {loop.cv}" for loop in regulatory]
        fixed = [
            f"{name} has equal limits" for name in names(window.plant.inputs) if not expected[name]
        ]
        raise InputError(
            f"no freedom is left to optimise: {listed(used or fixed)}, and nothing that remains "
            "affects the cost at steady state; add an input, with m.input"
        )
    moves = np.ptp([optimum.u for optimum in window.corners], axis=0)
    least = 1e-6 * np.array([expected[name] for name in names(window.plant.inputs)])
    if np.any(moves > least) and not visible(switching, regulatory):
        varying = names(window.box.variables)
        raise InputError(
            f"the plant is unobservable: the optimum moves with {listed(varying)}, but no sensor "
            f'does; add one, as in m.measure("{varying[0]}", {varying[0]})'
        )
