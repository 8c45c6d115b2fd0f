"""The cheapest explicit method that is accurate enough for a case. The compiled peers share it."""

from dataclasses import dataclass
from functools import cache, cached_property

import casadi as ca
import numpy as np

from benchmarks.peers.case import ACCURACY, Case

_SHORT = 8000  # operations; up to here a whole sample is written out, and equal terms are shared


def euler(rhs, y, h):
    return y + h * rhs(y, 0.0)


def midpoint(rhs, y, h):
    return y + h * rhs(y + h / 2 * rhs(y, 0.0), 0.5)


def kutta(rhs, y, h):
    k1 = rhs(y, 0.0)
    k2 = rhs(y + h / 2 * k1, 0.5)
    return y + h / 6 * (k1 + 4 * k2 + rhs(y + h * (2 * k2 - k1), 1.0))


def runge_kutta(rhs, y, h):
    k1 = rhs(y, 0.0)
    k2 = rhs(y + h / 2 * k1, 0.5)
    k3 = rhs(y + h / 2 * k2, 0.5)
    return y + h / 6 * (k1 + 2 * (k2 + k3) + rhs(y + h * k3, 1.0))


_STAGES = {euler: 1, midpoint: 2, kutta: 3, runge_kutta: 4}
_LONGEST_STABLE = {euler: 2.0, midpoint: 2.0, kutta: 2.51, runge_kutta: 2.78}  # time constants


@dataclass(frozen=True)
class FixedStep:
    """`steps` of `method` in each sample.

    An algebraic state relaxes to its root within a step, and gets one Newton step at the sample.
    """

    case: Case
    method: object
    steps: int

    def __str__(self):
        return f"{self.method.__name__} × {self.steps}"

    def step(self, rhs, y, number):
        """y after the step of this number. `rhs(y, s)` is the case's, in any array library."""
        h, scale = self.case.dt / self.steps, 1.0
        if len(self.case.algebraic):
            scale = np.where(self.newton, self.newton / h, 1.0)
        return self.method(lambda y, part: rhs(y, (number + part) / self.steps) * scale, y, h)

    def settled(self, rhs, y):
        """y as the sensors find it at the end of a sample."""
        return y + rhs(y, 1.0) * self.newton if len(self.case.algebraic) else y

    @property
    def newton(self):
        """Minus one over each algebraic equation's own derivative, and zero elsewhere."""
        return _newton(self.case)

    @property
    def is_short(self):
        """Whether `sample` is one straight tape."""
        stages = self.steps * _STAGES[self.method]
        return stages * self.case.rhs.n_instructions() < _SHORT

    @cached_property
    def one_step(self):
        """(y, u, row, number) -> y."""
        y, u, row, number = self.case.rhs.mx_in()
        after = self.step(lambda y, s: self.case.rhs(y, u, row, s), y, number)
        return ca.Function("step", [y, u, row, number], [after])

    @cached_property
    def sample(self):
        """(state, row, normals) -> state, u, where the state is y and then the memory."""
        case, (y, memory, row, normals) = self.case, self.case.control.mx_in()
        u, remembered = case.control(y, memory, row, normals)
        after = self.one_step.fold(self.steps)(y, u, row, np.arange(self.steps)[None])
        after = self.settled(lambda y, s: case.rhs(y, u, row, s), after)
        inputs, outputs = [ca.vertcat(y, memory), row, normals], [ca.vertcat(after, remembered), u]
        function = ca.Function("sample", inputs, outputs)
        return function.expand("sample", {"cse": True}) if self.is_short else function

    def states(self, memories):
        """The states at the start, shape (state, runs)."""
        return np.vstack([np.tile(self.case.y0[:, None], memories.shape[1]), memories])

    @cached_property
    def error(self):
        """That of the loss and the inputs in run 0."""
        case, (memories, normals) = self.case, self.case.first_run
        run = self.sample.mapaccum(len(case.rows))
        states, inputs = run(self.states(memories), case.rows.T, normals[..., 0].T.astype(float))
        return case.error(float(states[len(case.y0) - 1, -1]), inputs.full().T)


@cache
def cheapest(case):
    """The method with the fewest stages a sample that meets the accuracy."""
    n = case.plant.n_differential
    fastest = np.abs(np.linalg.eigvals(_jacobian(case)[:n, :n])).max()
    counts = np.unique(np.round(1.15 ** np.arange(45)).astype(int))
    trials = [
        FixedStep(case, method, int(count))
        for method, longest in _LONGEST_STABLE.items()
        for count in counts[fastest * case.dt / counts < longest]
    ]
    trials.sort(key=lambda trial: trial.steps * _STAGES[trial.method])
    return next(trial for trial in trials if trial.error < ACCURACY)


@cache
def _jacobian(case):
    start = case.runner.setup.experiment.start
    jacobian = case.rhs.factory("jacobian", case.rhs.name_in(), ["jac:o0:i0"])
    return jacobian(case.y0, start.u, case.rows[0], 0).full()


def _newton(case):
    gains = np.zeros(len(case.y0))
    gains[case.algebraic] = -1 / np.diag(_jacobian(case))[case.algebraic]
    return gains
