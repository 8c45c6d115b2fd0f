"""What the feedback-optimizing blocks share: integrators, constraint loops and default tunings."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._feedback.constraint_loops import ConstraintLoop, constraint_loop
from plantwide.controllers._feedback.default_tuning import TimeScales, TuningSearch
from plantwide.controllers._feedback.linear_loop import Form, Tuning
from plantwide.controllers._feedback.local_problem import LocalProblem
from plantwide.controllers._feedback.problem import ReducedProblem
from plantwide.controllers._feedback.surroundings import Beneath
from plantwide.controllers._keys import UNSET, check_table, positions
from plantwide.controllers._large_plants import is_large
from plantwide.controllers._vectors import shortened

LONGEST_MOVE = 0.5  # of an input's span, in one time constant
_FASTEST = 1.5  # of an input's span, in a time constant of the plant
_SEPARATION = 4.0  # where the closed loop cannot tell


class Move(NamedTuple):
    """What a method asks of the inputs in one sample."""

    newton_step: pw.Expr
    """From the applied inputs to those that the method aims at."""
    valid: pw.Expr
    """Whether there is such a step."""
    state: pw.State
    """The method's own part of the next state."""


@dataclass(frozen=True, kw_only=True)
class FeedbackOptimizer(pw.Block):
    """The keys and the default tuning of a method whose `step` ends in `_move_inputs`."""

    inputs: tuple[str, ...] | None = None
    constraints: tuple[str, ...] | None = None
    held: dict[str, str] = field(default_factory=dict)
    inventories: dict[str, str] = field(default_factory=dict)
    setpoints: dict[str, str] = field(default_factory=dict)
    measured: dict[str, str] = field(default_factory=dict)
    tau: pw.Time | None = None
    tau_c: pw.Time | None = None
    separation: pw.Tunable | None = None
    rates: dict[str, float] = field(default_factory=dict)
    _problem: ReducedProblem = field(default=UNSET, repr=False, compare=False)
    _loops: tuple[ConstraintLoop, ...] = ()
    _dt: float = 0.0
    _as_given: "FeedbackOptimizer | None" = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.separation is not None and not 1 <= self.separation < np.inf:
            raise pw.InputError(f"separation is {self.separation:g}; give 1 or more")
        check_table("rates", self.rates, signed=False)

    def derive(self, optimum: pw.Optimum, dt: float) -> pw.Block:
        keys = self.inputs, self.constraints, self.held, self.inventories, self.measured
        problem = ReducedProblem(optimum, *keys, self.setpoints, dt)
        inputs, constraints = tuple(problem.inputs), tuple(problem.constraints)
        positions("input", self.rates, inputs, "rates")
        block = replace(self, inputs=inputs, constraints=constraints, _problem=problem, _dt=dt)
        block = block._with_defaults()
        if self.tau is None:
            return block
        # With tau it can run as it is, though `tune` may yet find better for what is left out.
        separation, times = self.separation or _SEPARATION, TimeScales(problem, dt)
        tuning = Tuning(self.tau, separation, self.tau_c or self.tau / separation)
        return replace(block._with_tuning(tuning, times), _as_given=block)

    def needs_tuning(self) -> bool:
        # Even with all keys given, waiting keeps this loop open while those before it are tuned.
        return True

    def tune(self, loops: pw.Loops) -> pw.Block:
        block, times = self._as_given or self, TimeScales(self._problem, self._dt)
        if len(candidates := block._candidates(times)) == 1:
            return self
        if block.tau is None:
            block = replace(block, rates=self._default_rates(times.time_constant) | self.rates)
        block = (
            replace(block, _loops=self._loops) if self._loops else block._with_loops(times.tau_cs)
        )
        forms, beneath = block._forms(), Beneath(self.inventories, self.setpoints)
        search = TuningSearch(self._problem, loops, beneath, times, self._step_weight())
        if found := search.best([form._linearised() for form in forms], candidates):
            return forms[found[0]]._with_tuning(found[1], times)
        if self.tau is None:
            raise pw.InputError(
                "no tau gives a well-damped loop at the optimum; list the loops that stabilise "
                "the plant before this block, choose another pairing, or give tau"
            )
        return self

    def reads(self) -> Sequence[str]:
        problem = self._problem
        readings = (name for reading in problem.readings for name in reading.signals)
        applied = (tk.APPLIED + name for name in problem.inputs)
        return list(dict.fromkeys([*self._model_signals(), *readings, *applied]))

    def writes(self) -> Sequence[str]:
        inputs, event = self._problem.inputs, tk.EVENT + "inputs_held"
        if len(inputs) < len(self._problem.plant.inputs):
            event += f".{inputs[0]}"  # several blocks can share a plant, but not a signal
        return (*inputs, *self._recorded(), event)

    def initial(self, signals: pw.Signals) -> pw.State:
        return self.steady_state(self._problem.nominal, signals) | {"started": 0.0}

    def steady_state(self, point: LocalProblem, signals: pw.Signals) -> dict[str, pw.Expr]:
        """The state with which the block would keep the plant at an optimum."""
        u, g = self._measurements(signals)
        states = (loop.initial(g, u, self.tau_c) for loop in self._loops)
        loops = {key: value for state in states for key, value in state.items()}
        waiting = [k.after is not None and point.free[k.after.input] for k in self._loops]
        selected = (
            float(point.active[k.constraint] and point.free[k.input] and not waits)
            for k, waits in zip(self._loops, waiting, strict=True)
        )
        return {**loops, "started": 1.0, "z": u, "selected": tk.column(selected)}

    def settings(self) -> dict[str, Any]:
        problem, given = self._problem, super().settings()
        sources = [", ".join(reading.signals) for reading in problem.readings]
        given["measured"] = dict(zip(problem.constraints, sources, strict=True))
        ratio = self.tau / self.tau_c if self.tau and self.tau_c else _SEPARATION
        given.setdefault("separation", ratio)
        if self._loops and self.tau_c:
            for loop in self._loops:
                loops = given.setdefault("handed_on" if loop.after else "loops", {})
                loops[problem.constraints[loop.constraint]] = loop.settings(self.tau_c)
        return given

    def _measurements(self, signals: pw.Signals) -> tuple[pw.Expr, pw.Expr]:
        """The applied inputs u and the constraints' measured values g."""
        u = tk.column(signals[tk.APPLIED + name] for name in self._problem.inputs)
        return u, tk.column(reading(signals) for reading in self._problem.readings)

    def _move_inputs(
        self, move: Move, recorded: pw.Expr, state: pw.State, u: pw.Expr, g: pw.Expr, dt: float
    ) -> tuple[pw.State, pw.Signals]:
        """The result of a step: integrators, then constraint loops' selectors, then the limits.

        Each integrator z goes toward u + the Newton step. While it is selected that is integral
        action; while it is not, it waits one step beside the applied input, and cannot wind up.
        """
        problem = self._problem
        valid = ca.logic_and(move.valid, tk.finite(move.newton_step, g))
        target = u + shortened(move.newton_step, self._longest_step())
        change = state["started"] * self._input_change(target - state["z"], dt)
        z = tk.clip(
            ca.if_else(valid, state["z"] + change, state["z"]), problem.lower, problem.upper
        )

        after, inputs, requests = {**move.state, "started": 1.0, "z": z}, tk.entries(z), []
        for loop in self._loops:
            memory, request = loop.step(state, g, u, self.tau_c, dt)
            after |= {k: ca.if_else(tk.finite(g), value, state[k]) for k, value in memory.items()}
            inputs[loop.input] = loop.select(inputs[loop.input], request)
            requests.append(request)
        outputs = tk.clip(tk.column(inputs), problem.lower, problem.upper)
        outputs = ca.if_else(ca.logic_and(state["started"], tk.finite(g)), outputs, u)
        pairs = zip(self._loops, requests, strict=True)
        after["selected"] = tk.column(outputs[loop.input] == request for loop, request in pairs)
        values = tk.entries(tk.column([outputs, recorded, ca.logic_not(valid)]))
        return after, dict(zip(self.writes(), values, strict=True))

    def _longest_step(self) -> pw.Expr:
        """How far ahead of each input its integrator may aim: the step keeps its direction."""
        return ca.fmin(LONGEST_MOVE * self._problem.span, self._tau * ca.DM(self._rates))

    @property
    def _rates(self) -> tk.Array:
        return np.array([self.rates.get(name, np.inf) for name in self._problem.inputs])

    def _default_rates(self, time_constant: float) -> dict[str, float]:
        """Far from the optimum, quick loops would overshoot while the plant lags."""
        if is_large(self._problem.on_open_plant.plant) and not self._problem.rows:
            return {}  # the gradients are settled, so nothing that the block reads lags
        rates = _FASTEST * self._problem.span / time_constant
        return {
            n: float(f"{rate:.3g}") for n, rate in zip(self._problem.inputs, rates, strict=True)
        }

    def _input_change(self, error: pw.Expr, dt: float) -> pw.Expr:
        """Δz = (Δt/τ) × error: integral action, which closes no more than the whole error."""
        return ca.fmin(dt / self._tau, 1) * error

    @abstractmethod
    def _with_defaults(self) -> Self:
        """A copy with all filled in that does not depend on the closed loop."""

    @abstractmethod
    def _pairs(self) -> Mapping[str, str]:
        """The constraints that have a loop of their own, each with its input."""

    @abstractmethod
    def _recorded(self) -> Sequence[str]:
        """The signals that the block writes for the record."""

    def _model_signals(self) -> Sequence[str]:
        """What the block reads of the plant's model."""
        return self._problem.gradient_signals

    @property
    def _tau(self) -> pw.Expr:
        """`tau` in a step, where it is a number or a symbol."""
        return self.tau

    def _separates_multipliers(self) -> bool:
        """Whether `separation` sets the speed of some multiplier."""
        return False

    def _forms(self) -> Sequence[Self]:
        """The variants of the method that the keys leave open, the usual one first."""
        return [self]

    def _linearised(self) -> Form:
        """A block that acts as this one does near an optimum."""
        return Form(self, settled=False)

    def _step_weight(self) -> float:
        """How much more a disturbance's step costs than the linear closed loop shows."""
        return 1.0

    def _taus(self, times: TimeScales) -> list[float]:
        """The values of `tau` to try."""
        return times.taus

    def _candidates(self, times: TimeScales) -> list[Tuning]:
        """All tunings that the keys leave open."""
        candidates = []
        for tau in [self.tau] if self.tau else self._taus(times):
            separations = [self.separation or _SEPARATION]
            if self._separates_multipliers() and not self.separation:
                separations = times.separations(tau)
            for separation in separations:
                tau_cs = [self.tau_c or tau / separation]
                if self._pairs() and not (self.tau_c or self.separation):
                    tau_cs = times.tau_cs
                candidates += [Tuning(tau, separation, tau_c) for tau_c in tau_cs]
        return candidates

    def _with_loops(self, tau_cs: Sequence[float]) -> Self:
        pairs = reversed(list(self._pairs().items()))
        loops = tuple(constraint_loop(self._problem, *pair, tau_cs, self._dt) for pair in pairs)
        return replace(self, _loops=loops)

    def _with_tuning(self, tuning: Tuning, times: TimeScales) -> Self:
        tau, separation, tau_c = tuning
        tabled = self._loops and tau_c in self._loops[0].tunings
        block = self if tabled else self._with_loops([tau_c, *times.tau_cs])
        used = separation if self._separates_multipliers() else self.separation
        return replace(block, tau=tau, separation=used, tau_c=tau_c if block._loops else None)
