"""The plant as a block sees it that moves the setpoints of other loops."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._keys import positions

_SPEED = 4.0  # of the stand-in loops, over that of the plant
_LEAST_SAMPLES = 10  # in their time constant


def _loop_positions(plant: pw.Plant, setpoints: Mapping[str, str]) -> list[int]:
    """Where the inputs in the key `setpoints` stand in u."""
    positions("sensor", setpoints, [sensor.name for sensor in plant.sensors], "setpoints")
    return positions("input", setpoints.values(), [v.name for v in plant.inputs], "setpoints")


def with_loops(
    optima: Sequence[pw.Optimum], setpoints: Mapping[str, str], dt: float | None = None
) -> list[pw.Optimum]:
    """The optima on a plant whose loops, each SENSOR = "INPUT", are closed.

    Each loop's input becomes a state, and those are listed first. Its place among the inputs goes
    to `setpoint.SENSOR`. A regulator with integral action stands in for the loops' own tuning, on
    which no steady state depends. Without `dt` there is none, and only steady states count.
    """
    if not setpoints:
        return list(optima)
    first, plant, sensors = optima[0], optima[0].plant, list(setpoints)
    columns, n_x = _loop_positions(plant, setpoints), len(first.x)
    span = input_spans(plant)[columns]
    reach = _reach(first, sensors, columns, span)
    gain = np.eye(len(columns) + plant.n_differential)[plant.n_differential :]
    if dt is not None:
        gain = _regulator(tk.linear_model(first, sensors), columns, span, dt)

    x, given, d, p = plant.symbols()
    moved, u = ca.SX.sym("moved", len(columns)), ca.SX(given)
    u[columns] = moved
    at = plant.equations(x, u, d, p)
    errors = tk.stacked(plant.signals(x, u, d, p), sensors) - given[columns]
    moves = -ca.sparsify(ca.DM(gain)) @ tk.column([at.rates[: plant.n_differential, :], errors])
    arguments = [tk.column([moved, x]), given, d, p]
    results = at._replace(rates=tk.column([moves, at.rates]))
    names = plant.function.name_in(), plant.function.name_out()

    inputs = list(plant.inputs)
    for j, (name, value), move in zip(columns, first.signals[sensors].items(), reach, strict=True):
        limits = {"lower": value - move, "upper": value + move, "least_size": move}
        inputs[j] = replace(inputs[j], name=f"{tk.SETPOINT}{name}", value=value, **limits)
    closed = replace(
        plant,
        states=(*(plant.inputs[j] for j in columns), *plant.states),
        n_differential=len(columns) + plant.n_differential,
        inputs=tuple(inputs),
        function=ca.Function("plant", arguments, results, *names),
    )

    def on_closed(optimum: pw.Optimum) -> pw.Optimum:
        u, prices = optimum.u.copy(), optimum.bound_prices.copy()
        u[columns], of_loops = optimum.signals[sensors], prices[n_x:][columns]
        prices[n_x:][columns] = 0.0
        x = np.r_[optimum.u[columns], optimum.x]
        return replace(optimum, plant=closed, x=x, u=u, bound_prices=np.r_[of_loops, prices])

    return [on_closed(optimum) for optimum in optima]


def on_closed_plant(
    plant: pw.Plant, setpoints: Mapping[str, str], x: pw.Expr, u: pw.Expr, d: pw.Expr, p: pw.Expr
) -> tuple[pw.Expr, pw.Expr]:
    """x and u as `with_loops` has them, if every sensor is at its setpoint."""
    if not setpoints:
        return x, u
    columns, given = _loop_positions(plant, setpoints), ca.SX(u)
    given[columns] = tk.stacked(plant.signals(x, u, d, p), setpoints)
    return tk.column([u[columns], x]), given


def input_spans(plant: pw.Plant) -> tk.Array:
    """The range of each input, or its size if it has none."""
    width = np.array([v.upper - v.lower for v in plant.inputs])
    return np.where((width > 0) & (width < np.inf), width, [v.size for v in plant.inputs])


def _reach(optimum: pw.Optimum, sensors: list[str], columns: list[int], span: tk.Array) -> tk.Array:
    """For each setpoint, the move that takes some loop's input across its `span`."""
    others = [v.name for j, v in enumerate(optimum.plant.inputs) if j not in columns]
    try:
        moves = tk.ReducedModel(optimum, sensors, others).sensitivity[len(optimum.x) :][columns]
    except pw.SolveError as error:
        raise pw.InputError(f"setpoints: {error}") from None
    reach = 1 / tk.row_sizes(moves.T / span).ravel()
    own = np.abs(tk.jacobian(optimum, sensors, "xu")) @ np.abs(np.r_[optimum.x, optimum.u])
    return np.where(own > 0, np.minimum(reach, own), np.minimum(reach, 1.0))  # a level moves none


def _regulator(linear: tk.LinearModel, columns: list[int], span: tk.Array, dt: float) -> tk.Array:
    """K of du/dt = −K (dx/dt, y − setpoint), by LQR. An error counts as the move that undoes it."""
    from scipy.linalg import solve_continuous_are

    time, (m, n) = max(linear.time_constant / _SPEED, _LEAST_SAMPLES * dt), linear.C.shape
    try:
        undoing = np.linalg.inv(linear.response(1j / time)[:, columns] * span)
        weight = np.linalg.cholesky((undoing.conj().T @ undoing).real).T
        a = np.block([[linear.A, np.zeros((n, m))], [weight @ linear.C, np.zeros((m, m))]]) * time
        b = np.vstack([linear.B[:, columns], weight @ linear.D[:, columns]]) * span
        cost = solve_continuous_are(a, b, np.diag(np.r_[np.zeros(n), np.ones(m)]), np.eye(m))
    except np.linalg.LinAlgError:
        raise pw.InputError(
            "setpoints: these inputs cannot hold these sensors; choose another pairing"
        ) from None
    gain = span[:, None] * (b.T @ cost) / time
    return np.asarray(np.c_[gain[:, :n], gain[:, n:] @ weight])
