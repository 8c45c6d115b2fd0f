"""The closed loop as one program: disturbances, sensors, controllers, actuators, plant and loss."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from plantwide.engine.dynamics import Dynamics, Instant, is_finite
from plantwide.engine.integrate import settle
from plantwide.engine.ledger import Ledger
from plantwide.engine.program import Program, Record
from plantwide.engine.timeline import Sticking, Timeline, sensor_schedule
from plantwide.model.block import Block, HostBlock, marked_fields
from plantwide.model.plant import Plant, Sensor, names, sizes
from plantwide.model.point import SteadyState
from plantwide.model.structure import Structure
from plantwide.model.symbolic import Array, Expr, column, entries

_TICKS_PER_BOUNDS_CHECK = 16


class Conditions(NamedTuple):
    """The disturbances at one instant, and the steady-state optimum that belongs to them."""

    d: Expr
    optimal_cost: Expr
    prices: Expr
    optimal_inputs: Expr


class Surroundings(Protocol):
    """What drives a plant from outside."""

    @property
    def jumps(self) -> Array:
        """For each tick, whether a disturbance may jump at its start."""

    def attach(self, program: Program, p: Expr) -> Callable[[Expr], Conditions]:
        """Add what is needed to `program`, and give the conditions along a tick."""


@dataclass(frozen=True)
class Actuator:
    """An input moves at most `rate` per time unit, and follows with the time constant `lag`.

    `noise` is the standard deviation of an error, new each sample, that no controller sees.
    """

    rate: float = math.inf
    lag: float = 0.0
    noise: float = 0.0


@dataclass(frozen=True)
class Rig:
    """All of a closed loop but the controllers. `start` is a typical start of the true plant."""

    start: SteadyState
    timeline: Timeline
    surroundings: Surroundings
    actuators: Mapping[str, Actuator]
    sticking: Mapping[str, Sticking]
    tolerances: list[float]
    kappa: float
    settles: bool
    """Whether the plant comes to rest within each sample."""

    @property
    def plant(self) -> Plant:
        """The true plant."""
        return self.start.plant

    @property
    def lags(self) -> Array:
        """Each input's lag, or zero."""
        lags = [self.actuators.get(name, Actuator()).lag for name in names(self.plant.inputs)]
        return np.zeros(len(lags)) if self.settles else np.array(lags)


class ClosedLoop:
    """The program of one structure on a rig.

    A run's own numbers go into the slots `x.STATE`, `u.INPUT`, `p.PARAMETER`, `noise.SENSOR`,
    `bias.SENSOR` and `tuning.BLOCK.FIELD`. `recorded` names what the program can hand out.
    """

    def __init__(self, rig: Rig, blocks: Sequence[Block], integrate: Callable[[Dynamics], None]):
        self.rig, self.blocks = rig, tuple(blocks)
        plant, timeline, start = rig.plant, rig.timeline, rig.start
        self.program = program = Program(len(timeline))
        self.structure = Structure(plant, [self._lifted(i, b) for i, b in enumerate(blocks)])
        self._ledger = Ledger(program, plant, rig.tolerances)
        self._x = program.slots("x", dict(zip(names(plant.states), start.x, strict=True)))
        self._commands = program.slots("u", dict(zip(names(plant.inputs), start.u, strict=True)))
        self._p = program.slots("p", dict(zip(names(plant.parameters), start.p, strict=True)))
        self._conditions = rig.surroundings.attach(program, self._p)
        self.dynamics = dynamics = self._add_plant()

        residuals = dynamics.at(dynamics.x, 0).rates[dynamics.n_differential :, :]
        others = {symbol.element_hash() for symbol in ca.symvar(column([dynamics.x, self._p]))}
        driven = any(symbol.element_hash() not in others for symbol in ca.symvar(residuals))
        settle(dynamics, "disturbed", timeline.is_first | (rig.surroundings.jumps & driven))
        self.truth = plant.signals(
            self._x, self._inputs(dynamics.x), self._conditions(0).d, self._p
        )
        shown = self._add_control()
        settle(
            dynamics, "moved", timeline.is_sample & dynamics.depends_on(residuals, self._commands)
        )

        self._watch_bounds()
        loss = plant.cost_scale * (self._ledger.raw_loss + rig.kappa * self._ledger.charge)
        recorded = {**self.truth, "optimal_cost": self._conditions(0).optimal_cost, **shown}
        recorded["total.loss"] = loss
        self.recorded = list(recorded)
        program.stages.append(Record(column(recorded.values())))
        integrate(dynamics)

    def _lifted(self, index: int, block: Block) -> Block:
        """The block with its tunable numbers replaced by slots."""
        lifted = copy.copy(block)
        for name in () if isinstance(block, HostBlock) else marked_fields(type(block), "tunable"):
            if isinstance(value := getattr(block, name), int | float):
                object.__setattr__(lifted, name, self.program.slot(f"tuning.{index}.{name}", value))
        return lifted

    def _add_plant(self) -> Dynamics:
        """The plant's states behind those of the actuators that lag."""
        rig, plant, program = self.rig, self.rig.plant, self.program
        self._lagging = [i for i, lag in enumerate(rig.lags) if lag]
        lagging = [replace(plant.inputs[i], value=rig.start.u[i]) for i in self._lagging]
        positions = program.slots("position", {v.name: v.value for v in lagging})
        speeds = program.slots(
            "speed", {plant.inputs[i].name: 1 / rig.lags[i] for i in self._lagging}
        )
        commands = column(self._commands[i] for i in self._lagging)
        variables, n = (*lagging, *plant.states), len(lagging)
        self.state_names = names(variables)
        origin = program.slots("origin", {v.name: v.value for v in variables})
        program.assign(
            [(positions, commands), (origin, column([commands, self._x]))], rig.timeline.is_first
        )

        def at(x: Expr, s: Expr) -> Instant:
            now = self._conditions(s)
            equations = plant.equations(x[n:, :], self._inputs(x), now.d, self._p)
            rates = column([speeds * (commands - x[:n, :]), equations.rates])
            return Instant(
                rates, equations.cost - now.optimal_cost, equations.constraints, now.prices
            )

        return Dynamics(
            program=program,
            timeline=rig.timeline,
            ledger=self._ledger,
            x=column([positions, self._x]),
            origin=origin,
            n_differential=0 if rig.settles else n + plant.n_differential,
            size=sizes(variables),
            lower=np.array([v.lower for v in variables]),
            upper=np.array([v.upper for v in variables]),
            at=at,
        )

    def _watch_bounds(self) -> None:
        """Nothing holds a state within its bounds, so keep the worst case of one that left them."""
        timeline, slots = self.rig.timeline, self.program.slot
        worst, which = slots("beyond_bounds"), slots("beyond_state")
        new_worst, new_which = worst, which
        for number, (x, state) in enumerate(
            zip(entries(self._x), self.rig.plant.states, strict=True)
        ):
            if math.isfinite(state.lower) or math.isfinite(state.upper):
                beyond = ca.fmax(state.lower - x, x - state.upper) * (1 / state.size)
                new_which = ca.if_else(beyond > new_worst, number, new_which)
                new_worst = ca.fmax(beyond, new_worst)
        due = np.arange(len(timeline))[::-1] % _TICKS_PER_BOUNDS_CHECK == 1
        self.program.assign([(worst, new_worst), (which, new_which)], due)

    def _inputs(self, x: Expr) -> Expr:
        """What the plant receives: the commands, or the actuators' positions where they lag."""
        inputs = entries(self._commands)
        for position, index in enumerate(self._lagging):
            inputs[index] = x[position]
        return column(inputs)

    def _add_control(self) -> dict[str, Expr]:
        """Start and step the structure. Returns the slots that show its signals."""
        rig, program, structure = self.rig, self.program, self.structure
        timeline, dt, inputs = rig.timeline, rig.timeline.sample_time, names(rig.plant.inputs)
        commands = dict(zip(inputs, entries(self._commands), strict=True))
        outside = {f"true.{name}": value for name, value in self.truth.items()}
        optimal = entries(self._conditions(0).optimal_inputs)
        outside |= {f"optimal.{name}": value for name, value in zip(inputs, optimal, strict=True)}
        outside["time"] = program.column(timeline.times)
        hosts = [structure.blocks[index] for index in structure.hosts]
        given = {name: program.slot(f"host.{name}") for host in hosts for name in host.writes()}
        sensors = [sensor for sensor in rig.plant.sensors if sensor.name in structure.sensors]

        exact = {sensor.name: self.truth[sensor.name] for sensor in sensors}
        exact |= {f"fresh.{sensor.name}": 1.0 for sensor in sensors}
        initial = structure.start(outside | exact, commands, given, dt)
        memory = {
            name: self._matrix_slot(f"memory.{name}", value) for name, value in initial.items()
        }
        program.assign([(memory[name], initial[name]) for name in memory], timeline.is_first)

        shown = {f"measured.{s.name}": program.slot(f"measured.{s.name}") for s in sensors}
        for sensor in sensors:
            outside |= self._sense(sensor, shown[f"measured.{sensor.name}"])

        def actuate(name: str, command: Expr) -> Expr:
            return self._limited(name, self._slowed(name, command, memory[f"applied.{name}"]))

        after, signals, written = structure.step(memory, outside, given, dt, actuate)

        updates = [(memory[name], after[name]) for name in memory]
        updates += [(shown[f"measured.{s.name}"], outside[s.name]) for s in sensors]
        hosts_read = dict.fromkeys(name for host in hosts for name in host.reads())
        updates += [(program.slot(f"seen.{name}"), signals[name]) for name in hosts_read]
        read = {name.removeprefix("previous.") for name in structure.reads}
        self.watched = [name for name in written if name in read or name in inputs]
        for name in (n for n in written if n not in inputs and not n.startswith("event.")):
            shown[name] = program.slot(f"signal.{name}")
            updates.append((shown[name], written[name]))
        for name in (name for name in written if name.startswith("event.")):
            count = program.slot(name)
            updates.append((count, count + written[name]))
            if name in given:  # a host block's event counts once, not for as long as it is held
                updates.append((given[name], ca.SX(0)))

        # Limits and selectors hide NaN, so each output is checked before it reaches them.
        culprit = ca.SX(-1)
        for number, name in reversed(list(enumerate(self.watched))):
            culprit = ca.if_else(is_finite(written[name]), culprit, number)
        updates += self._ledger.fail(culprit >= 0, outside["time"], culprit)
        sound = ca.logic_and(self._ledger.alive, culprit < 0)
        for name, u in commands.items():
            updates.append(
                (u, ca.if_else(sound, self._delivered(name, after[f"applied.{name}"]), u))
            )
        program.assign(updates, timeline.is_sample)
        return shown

    def _sense(self, sensor: Sensor, standing: Expr) -> dict[str, Expr]:
        """A sensor's reading at a sample, given the `standing` one, and whether it is new."""
        program, timeline, name = self.program, self.rig.timeline, sensor.name
        sticking = self.rig.sticking.get(name, Sticking())
        schedule = sensor_schedule(sensor, sticking, timeline)
        reading = self.truth[name]
        if schedule.ring is not None:
            reading = program.delay(name, reading, *schedule.ring)
        if sensor.bias:
            reading = reading + program.slot(f"bias.{name}")
        if sensor.noise:
            normal = program.normal(f"noise.{name}", timeline.sample_number, schedule.fresh)
            reading = reading + program.slot(f"noise.{name}", sensor.noise) * normal
        if sticking.deadband:
            moves = ca.fabs(reading - standing) > program.slot(
                f"deadband.{name}", sticking.deadband
            )
            reading = ca.if_else(moves + program.column(timeline.is_first), reading, standing)
        always = np.array_equal(schedule.fresh, timeline.is_sample)
        fresh = ca.SX(1) if always else program.column(schedule.fresh)
        return {name: ca.if_else(fresh, reading, standing), f"fresh.{name}": fresh}

    def _slowed(self, name: str, command: Expr, standing: Expr) -> Expr:
        if math.isinf(rate := self.rig.actuators.get(name, Actuator()).rate):
            return command
        move = self.program.slot(f"move.{name}", rate * self.rig.timeline.sample_time)
        return ca.fmin(ca.fmax(command, standing - move), standing + move)

    def _limited(self, name: str, command: Expr) -> Expr:
        limits = next(variable for variable in self.rig.plant.inputs if variable.name == name)
        command = ca.fmax(command, self.program.slot(f"lower.{name}", limits.lower))
        return ca.fmin(command, self.program.slot(f"upper.{name}", limits.upper))

    def _delivered(self, name: str, command: Expr) -> Expr:
        if not (noise := self.rig.actuators.get(name, Actuator()).noise):
            return command
        timeline, stream = self.rig.timeline, f"noise.actuator.{name}"
        normal = self.program.normal(stream, timeline.sample_number, timeline.is_sample)
        return self._limited(name, command + self.program.slot(stream, noise) * normal)

    def _matrix_slot(self, name: str, like: Expr) -> Expr:
        slots = self.program.slots(name, {str(i): 0.0 for i in range(like.numel())})
        return ca.reshape(slots, *like.shape)
