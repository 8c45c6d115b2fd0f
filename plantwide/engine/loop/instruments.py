"""What stands between the plant and its controllers: sensors and actuators."""

import math

import casadi as ca
import numpy as np

from plantwide.engine.loop.experiment import Actuator, Experiment
from plantwide.engine.loop.timeline import Sticking, sensor_schedule
from plantwide.engine.program import Program
from plantwide.model.algebra import Expr, clip
from plantwide.model.plant import Sensor


class Instruments:
    """Adds the sensors and the actuators of an experiment to a program."""

    def __init__(self, experiment: Experiment, program: Program) -> None:
        self._experiment, self._program, self._timeline = experiment, program, experiment.timeline
        self.updates: list[tuple[Expr, Expr]] = []
        """What the actuators remember, to be assigned at each sample."""

    def sense(self, sensor: Sensor, truth: Expr, standing: Expr) -> tuple[Expr, Expr]:
        """A sensor's reading at a sample, given the `standing` one, and whether it is new."""
        program, timeline, name = self._program, self._timeline, sensor.name
        sticking = self._experiment.sticking.get(name, Sticking())
        schedule = sensor_schedule(sensor, sticking, timeline)
        reading = truth if schedule.ring is None else program.delay(name, truth, *schedule.ring)
        if sensor.bias:
            reading = reading + program.slot(f"bias.{name}")
        if sensor.noise:
            reading = reading + self._noise(f"noise.{name}", sensor.noise, schedule.fresh)
        if sticking.deadband:
            deadband = program.slot(f"deadband.{name}", sticking.deadband)
            moves = (ca.fabs(reading - standing) > deadband) + program.column(timeline.is_first)
            reading = ca.if_else(moves, reading, standing)
        always = np.array_equal(schedule.fresh, timeline.is_sample)
        fresh = ca.SX(1) if always else program.column(schedule.fresh)
        return ca.if_else(fresh, reading, standing), fresh

    def accept(self, name: str, command: Expr, standing: Expr) -> Expr:
        """What an input's rate and limits leave of a command. The controllers are told this."""
        if math.isfinite(rate := self._experiment.actuators.get(name, Actuator()).rate):
            move = self._program.slot(f"move.{name}", rate * self._timeline.sample_time)
            command = clip(command, standing - move, standing + move)
        return self._limited(name, command)

    def deliver(self, name: str, accepted: Expr) -> Expr:
        """What the plant gets for an accepted command."""
        program, actuator = self._program, self._experiment.actuators.get(name, Actuator())
        if actuator.deadband:
            taken = program.slot(f"taken.{name}")
            program.assign([(taken, program.slot(f"u.{name}"))], self._timeline.is_first)
            deadband = program.slot(f"deadband.actuator.{name}", actuator.deadband)
            accepted = ca.if_else(ca.fabs(accepted - taken) > deadband, accepted, taken)
            self.updates.append((taken, accepted))
        if not actuator.noise:
            return accepted
        error = self._noise(f"noise.actuator.{name}", actuator.noise, self._timeline.is_sample)
        return self._limited(name, accepted + error)

    def _noise(self, stream: str, size: float, when: Expr) -> Expr:
        normal = self._program.normal(stream, self._timeline.sample_number, when)
        return self._program.slot(stream, size) * normal

    def _limited(self, name: str, value: Expr) -> Expr:
        limits = next(u for u in self._experiment.plant.inputs if u.name == name)
        lower = self._program.slot(f"lower.{name}", limits.lower)
        upper = self._program.slot(f"upper.{name}", limits.upper)
        return clip(value, *map(self._program.never_nan, (lower, upper)))
