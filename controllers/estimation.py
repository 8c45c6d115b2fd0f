"""Estimating states, disturbances and parameters from the sensors.

Estimates travel between blocks as the signals `estimate.NAME`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._kalman.constant_gain import constant_update
from plantwide.controllers._kalman.design import FilterDesign
from plantwide.controllers._kalman.prediction import FilterModel, substeps_for
from plantwide.controllers._kalman.sensor_delays import with_sensor_delays
from plantwide.controllers._keys import UNSET, positions, quantities_to_estimate
from plantwide.controllers._large_plants import MOST_STATES, is_large, slow_samples

_DRIFT_TIME = 100  # time constants of the plant
_EVENT = tk.EVENT + "estimate_held"


class _Filter:
    """All that an `EKF` derives. z is (x, θ), and w is z without the algebraic states.

    In `point`, the states of `plant` come after those that stand for the sensors' delays.
    `covariance` is that of w at the design point, before a measurement.
    """

    def __init__(
        self, plant: pw.Plant, design: FilterDesign, q: tk.Array, r: tk.Array, constant_gain: bool
    ) -> None:
        point, dt = design.point, design.dt
        self.plant, self.point, self.design, self.r = plant, point, design, r
        self.model = FilterModel(point, design.estimated, design.read)
        rough = constant_gain and is_large(plant)
        self.substeps = substeps_for(design.linear.poles * dt, rough=rough)
        self.predict = self.model.predictor(
            dt, self.substeps, with_jacobian=not constant_gain, rough=rough
        )
        self.observe = self.model.observer()
        self.z = np.r_[point.x, np.r_[point.d, point.p][design.estimated]]
        self.lower, self.upper = _physical_bounds(point, len(design.estimated))
        self.covariance = design.covariance(q, r)
        self.steady_response = design.steady_response(self.covariance, r)


@dataclass(frozen=True)
class EKF(pw.Block):
    """An extended Kalman filter for the states, and for the quantities named in `estimate`.

    These are disturbances or parameters, and are taken to be random walks. The default is all
    disturbances, less those that the sensors cannot tell from others (`not_estimated` in results).
    It writes `estimate.NAME` for every state, disturbance and parameter; what is not estimated
    keeps the model's value. It reads `sensors`, by default all, each only when it has a new
    sample. Its model has the dead times of the sensors and of the plant.

    `drift_time` is the time in which a quantity is expected to wander by half its range, or by a
    tenth of its value if it has none: shorter follows faster, and passes more noise. By default it
    is 100 time constants of the plant; on a large one, of their mean. The tables `Q` (by state or
    quantity) and `R` (by sensor) replace single variances per sample. R defaults to the sensors'
    declared noise and bias, plus the error of approximating the plant's dead times.

    `constant_gain` keeps the steady gain of the design point and carries no covariance. It is the
    default past 20 states and quantities. It updates once a `period`: at every sample, or on a
    large plant up to 50 samples apart. An update that is not finite is dropped, and counted as
    `estimate_held`.
    """

    estimate: tuple[str, ...] | None = None
    sensors: tuple[str, ...] | None = None
    drift_time: pw.Time | None = None
    Q: dict[str, float] = field(default_factory=dict)
    R: dict[str, float] = field(default_factory=dict)
    constant_gain: bool | None = None
    period: pw.Time | None = field(default=None, kw_only=True, metadata={"fixed": True})
    _samples: int = field(default=0, kw_only=True)
    _left_out: tuple[str, ...] = field(default=(), kw_only=True)
    _filter: _Filter = field(default=UNSET, repr=False, compare=False)

    def __post_init__(self) -> None:
        for key, table in {"Q": self.Q, "R": self.R}.items():
            for name, value in table.items():
                if not 0 < value < np.inf:
                    raise pw.InputError(f"{key}.{name} is {value:g}; give a variance above zero")

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        plant = optimum.plant
        estimate, estimated = quantities_to_estimate(plant, self.estimate)
        known = [sensor.name for sensor in plant.sensors]
        sensors = tuple(known) if self.sensors is None else self.sensors
        if not sensors:
            raise pw.InputError("sensors: there is none to estimate from; name or declare one")
        read = positions("sensor", sensors, known, "sensors")
        samples = slow_samples(optimum, self.period, dt)
        sample_time, dt = dt, dt * max(samples, 1)
        point = with_sensor_delays(optimum, read, dt)
        design = FilterDesign(point, estimated, read, dt, large=is_large(plant))
        if left_out := tuple(design.indistinct() if self.estimate is None else ()):
            estimate, estimated = quantities_to_estimate(
                plant, tuple(name for name in estimate if name not in left_out)
            )
            design = FilterDesign(point, estimated, read, dt, large=is_large(plant))
        if not design.names:
            raise pw.InputError("estimate: the plant has no dynamics; name a quantity to estimate")
        design.check_detectable()
        positions("state or estimated quantity", self.Q, design.names, "Q")
        positions("sensor", self.R, sensors, "R")

        drift_time = self.drift_time or _DRIFT_TIME * design.typical_time
        per_sample = design.random_walk**2 * sample_time / drift_time
        q = np.array(_overridden(design.names, per_sample, self.Q)) * max(samples, 1)
        inexact = design.approximation_variances(_DRIFT_TIME * design.typical_time)
        r = np.array(_overridden(sensors, design.sensor_variances() + inexact, self.R))
        large = len(design.names) > MOST_STATES
        constant_gain = large if self.constant_gain is None else self.constant_gain
        return replace(
            self,
            estimate=estimate,
            sensors=sensors,
            drift_time=drift_time,
            constant_gain=constant_gain,
            period=dt if samples else None,
            _samples=samples,
            _left_out=left_out,
            _filter=_Filter(plant, design, q, r, constant_gain),
        )

    def reads(self) -> Sequence[str]:
        sensors, inputs = self.sensors or (), tk.estimate_signals(self._filter.plant).u
        return (*inputs, *sensors, *(tk.FRESH + name for name in sensors))

    def writes(self) -> Sequence[str]:
        x, _, d, p = tk.estimate_signals(self._filter.plant)
        return (*x, *d, *p, _EVENT)

    def initial(self, signals: pw.Signals) -> pw.State:
        """Where the filter would settle at the first inputs and readings, to first order."""
        f = self._filter
        u, y, _ = self._read(signals)
        expected = f.observe(*self._split(ca.DM(f.z)), f.point.u)[0]
        z = f.z + ca.mtimes(ca.DM(f.steady_response), tk.column([u - f.point.u, y - expected]))
        state = {"z": tk.clip(z, f.lower, f.upper)}
        if self._samples:
            state |= {"held": 0.0, "u": (self._samples - 1) * u, "fresh": ca.SX.zeros(y.numel())}
        if not self.constant_gain:
            _, after = f.design.gain(f.covariance, f.r, np.ones(len(f.r), bool))
            state["P"] = _packed(ca.SX(after))
        return state

    def step(self, state: pw.State, signals: pw.Signals, dt: float) -> tuple[pw.State, pw.Signals]:
        f, (u, y, fresh) = self._filter, self._read(signals)
        if self._samples:
            held = state["held"]
            after = {**state, "held": 0.0, "u": state["u"] + u, "fresh": state["fresh"] + fresh}
        else:
            after, held = self._updated(state, u, y, fresh, dt)
        x, theta = self._split(after["z"])
        own = tk.entries(x)[x.numel() - len(f.plant.states) :]
        outputs = tk.entries(tk.column([*own, f.model.given(theta), held]))
        return after, dict(zip(self.writes(), outputs, strict=True))

    def slow_samples(self) -> int:
        return self._samples

    def slow_step(self, state: pw.State, signals: pw.Signals, dt: float) -> pw.State:
        """Predict with the period's mean inputs. `step` has summed them, and the new readings."""
        u, y, fresh = self._read(signals)
        mean, new = (state["u"] + u) / self._samples, state["fresh"] + fresh > 0
        after, held = self._updated(state, mean, y, new, dt)
        return {**after, "held": held, "u": -u, "fresh": -fresh}

    def settings(self) -> dict[str, Any]:
        left_out = {"not_estimated": self._left_out} if self._left_out else {}
        return super().settings() | {"substeps": self._filter.substeps} | left_out

    def _updated(
        self, state: pw.State, u: pw.Expr, y: pw.Expr, fresh: pw.Expr, dt: float
    ) -> tuple[dict[str, pw.Expr], pw.Expr]:
        """z and P a time `dt` later, and whether they had to be held."""
        f, (x, theta) = self._filter, self._split(state["z"])
        x, phi = f.predict(x, theta, u)
        expected, c, tangent = f.observe(x, theta, u)
        if self.constant_gain:
            move = constant_update(f.design, f.covariance, f.r, y - expected, fresh)
            z = tk.column([x, theta]) + move
            after, good = {}, tk.finite(z)
        else:
            default = [w**2 * dt / self.drift_time for w in f.design.random_walk.tolist()]
            given = {name: value * max(self._samples, 1) for name, value in self.Q.items()}
            q = ca.diag(tk.column(_overridden(f.design.names, default, given)))
            p = ca.mtimes([phi, _unpacked(state["P"]), phi.T]) + q
            move, p = _joseph_update(p, c, f.r, y - expected, fresh)
            z = tk.column([x, theta]) + ca.mtimes(tangent, move)
            after, good = {"P": _packed(p)}, tk.finite(z, ca.diag(p))  # variances bound the rest
        after["z"] = tk.clip(z, f.lower, f.upper)
        if self._samples and self.constant_gain:  # a diverged estimate would stay for good
            state = {"z": ca.if_else(ca.logic_or(tk.finite(x), 1 - tk.finite(u)), state["z"], f.z)}
        return {name: ca.if_else(good, new, state[name]) for name, new in after.items()}, 1 - good

    def _read(self, signals: pw.Signals) -> Sequence[pw.Expr]:
        """The inputs, the readings, and whether each of those is new."""
        ends = np.cumsum([0, len(self._filter.point.u), *[len(self._filter.r)] * 2]).tolist()
        return list(ca.vertsplit(tk.stacked(signals, self.reads()), ends))

    def _split(self, z: pw.Expr) -> Sequence[pw.Expr]:
        return list(ca.vertsplit(z, [0, len(self._filter.point.x), z.numel()]))


def _joseph_update(
    p: pw.Expr, c: pw.Expr, r: tk.Array, innovation: pw.Expr, fresh: pw.Expr
) -> tuple[pw.Expr, pw.Expr]:
    """The move of w and the new covariance, taking one sensor at a time.

    Joseph's form, (I − k c) P (I − k c)ᵀ + k r kᵀ, is the short form P − k c P plus a term that
    undoes its rounding. That matters only for the entries of w that the sensor sees, where an
    accurate reading cancels nearly all of P.
    """
    move = ca.SX(c.size2(), 1)
    for i, variance in enumerate(r.tolist()):
        p, row, seen = _symmetric(p), c[i, :], c[i, :].sparsity().get_col()
        cross_covariance = ca.mtimes(p, row.T)
        gain = cross_covariance * (fresh[i] / (ca.mtimes(row, cross_covariance) + variance))
        move = move + gain * (innovation[i] - ca.mtimes(row, move))
        p = _symmetric(p - ca.mtimes(gain, cross_covariance.T))
        p[:, seen] += ca.mtimes(gain * variance - ca.mtimes(p, row.T), gain[seen, :].T)
        p[seen, :] = p[:, seen].T
    return move, p


def _symmetric(matrix: pw.Expr) -> pw.Expr:
    """`matrix` with its upper triangle mirrored, so that the lower one is never computed."""
    return _unpacked(_packed(matrix))


def _packed(matrix: pw.Expr) -> pw.Expr:
    """The upper triangle alone, so that the covariance is symmetric by construction."""
    return tk.column(ca.triu(ca.densify(matrix)).nonzeros())


def _unpacked(packed: pw.Expr) -> pw.Expr:
    return ca.triu2symm(ca.SX(ca.Sparsity.upper(int((2 * packed.numel()) ** 0.5)), packed))


def _overridden(names: Sequence[str], defaults: Any, given: Mapping[str, float]) -> list[pw.Expr]:
    return [given.get(name, value) for name, value in zip(names, defaults, strict=True)]


def _physical_bounds(optimum: pw.Optimum, n_estimated: int) -> tuple[tk.Array, tk.Array]:
    """The bounds of z. One that is active at the optimum is a constraint, which can be crossed."""
    states, free = optimum.plant.states, np.full(n_estimated, np.inf)
    multipliers = optimum.bound_prices[: len(states)]
    lower = np.where(multipliers < 0, -np.inf, [state.lower for state in states])
    upper = np.where(multipliers > 0, np.inf, [state.upper for state in states])
    return np.r_[lower, -free], np.r_[upper, free]


BLOCKS = {"ekf": EKF}
