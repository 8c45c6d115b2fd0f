"""A fitted transfer function: as text, and with its SIMC tunings."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from plantwide.analysis.identification.regression import Fit
from plantwide.analysis.linear.simc import simc
from plantwide.model.block import Process

TUNING_COLUMNS = ["controller", "gain", "integral_time", "derivative_time", "tau_c", "Ms"]


@dataclass(frozen=True)
class StepModel:
    """The fields of `StepFit` that make up its transfer function."""

    model: str
    gain: float
    lag: float
    second_lag: float
    delay: float
    damping_ratio: float | None
    lead: float

    @classmethod
    def of(cls, fit: Fit, index: int = 0) -> Self:
        """The model from one input of a fit."""
        path, ratio = fit.paths[index], None
        tau = float(path.time_constant)
        match path.form:
            case "first-order":
                lag, second_lag = tau, 0.0
            case "second-order":
                lag, second_lag = (each.real for each in path.lags())
            case "underdamped":
                lag, second_lag, ratio = tau, tau, path.damping_ratio
            case "integrating":
                lag, second_lag = math.inf, tau
        return cls(path.form, fit.gain(index), lag, second_lag, path.delay, ratio, fit.lead(index))

    def __str__(self) -> str:
        if self.damping_ratio is not None:
            below = [f"({self.lag**2:.4g} s² + {2 * self.damping_ratio * self.lag:.4g} s + 1)"]
        else:
            lags = filter(None, (self.lag, self.second_lag))
            below = ["s " if math.isinf(lag) else f"({lag:.4g} s + 1)" for lag in lags]
        denominator = below[0].strip() if len(below) == 1 else f"({''.join(below)})"
        zero = f" ({self.lead:.4g} s + 1)" if self.lead else ""
        delay = f" exp(-{self.delay:.4g} s)" if self.delay else ""
        return f"{self.gain:.4g}{zero}{delay} / {denominator}"

    def process(self, sample_time: float) -> Process:
        """The model in state space, where the last state is the output but for gain and zero."""
        rate = 1 / self.lag
        if self.damping_ratio is not None:
            a, b = rate * np.array([[-2 * self.damping_ratio, -1], [1, 0]]), np.array([rate, 0])
        elif self.second_lag:
            a = np.array([[-rate, 0], [1 / self.second_lag, -1 / self.second_lag]])
            b = np.array([rate or 1.0, 0])
        else:
            a, b = np.array([[-rate]]), np.array([rate or 1.0])
        c = self.gain * (np.eye(len(b))[-1] + self.lead * a[-1])
        return Process(a, b, c, 0.0, self.delay, sample_time)

    def tunings(self, tau_c: float | None, sample_time: float) -> pd.DataFrame:
        """A row for PI and, with a second lag, one for PID in series form."""
        rows = []
        for name in ("PI", "PID") if self.second_lag else ("PI",):
            t = simc(self.process(sample_time), tau_c, derivative=name == "PID")
            rows.append((name, t.gain, t.integral_time, t.derivative_time, t.tau_c, t.peak))
        return pd.DataFrame(rows, columns=TUNING_COLUMNS)
