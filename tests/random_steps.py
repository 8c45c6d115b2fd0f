"""Random step tests, simulated by SciPy, and how a fit to one is judged."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal

PROCESSES = ("lag", "two lags", "many lags", "oscillating", "inverse", "integrating")
INPUTS = ("step", "steps", "pulsed", "binary")
STARTS = ("rest", "earlier input", "settling", "running")
_FINE = 4  # simulation steps in a sample
# What the notes say that is no reason to distrust a fit.
_ASSUMED = (
    "Took ",
    "Another input moves",
    "Found no effect",
    "The log does not start at rest",
    "Left out the first dead time",
    "The process oscillates",
    "The process has an inverse response",
    "'y' drifts",
)


def response(numerator, denominator, delay, u, before=0.0):
    """The output at samples 1 s apart, from rest with the input at `before`."""
    b, a, _ = signal.cont2discrete((numerator, denominator), 1 / _FINE)
    late = np.r_[np.zeros(round(delay * _FINE)), np.repeat(u - before, _FINE)]
    return signal.lfilter(b.ravel(), a, late)[: _FINE * len(u) : _FINE]


@dataclass
class Case:
    table: pd.DataFrame
    numerator: np.ndarray
    denominator: np.ndarray
    delay: float

    @property
    def gain(self):
        return self.numerator[-1]

    def is_close(self, fit):
        """Whether the gain is within 20 %, and the frequency response within 35 % up to a lag
        of 120°, around which a loop has its crossover."""
        s = 1j * np.geomspace(4 / len(self.table), 1, 300)
        true = np.polyval(self.numerator, s) / np.polyval(self.denominator, s)
        true = true * np.exp(-self.delay * s)
        numerator, denominator = polynomials(fit)
        ratio = np.polyval(numerator, s) / np.polyval(denominator, s) * np.exp(-fit.delay * s)
        ratio = ratio / true
        phase = np.unwrap(np.angle(true / self.gain))
        fastest = 1 / max(fit.tunings["tau_c"][0] + fit.delay, 1)
        band = (phase > -2 * np.pi / 3) & (s.imag < fastest)
        band[0] = True
        settles = self.denominator[-1] != 0 and np.isfinite(fit.lag)
        is_gain_off = settles and abs(fit.gain / self.gain - 1) > 0.2
        return not is_gain_off and np.abs(ratio[band] - 1).max() < 0.35


def polynomials(fit):
    """The numerator and the denominator that the fields of a fit stand for."""
    first = [1, 0] if np.isinf(fit.lag) else [fit.lag, 1]
    denominator = np.polymul(first, [fit.second_lag, 1])
    if fit.damping_ratio is not None:
        denominator = [fit.lag**2, 2 * fit.damping_ratio * fit.lag, 1]
    return fit.gain * np.array([fit.lead, 1]), denominator


def doubts(fit):
    return [note for note in fit.notes if not note.startswith(_ASSUMED)]


def drawn_case(seed, **choices):
    """A `random_case` with each argument drawn from its `choices`, by default from all kinds."""
    random = np.random.default_rng([seed, 1])
    choices = {"process": PROCESSES, "input": INPUTS, "start": STARTS} | choices
    return random_case(seed, **{k: each[random.integers(len(each))] for k, each in choices.items()})


def random_case(seed, process, input, start, noise, *, lags=10.0, other=False, drift=0.0):
    """A test that lasts for some `lags`. `noise` and a random `drift` are shares of the range."""
    random = np.random.default_rng(seed)
    rows = int(random.integers(120, 400))
    numerator, denominator, delay = _process(random, process, rows / lags)
    u = _input(random, input, rows)
    lead_in = {"rest": 0, "earlier input": 0, "settling": rows // 8, "running": rows}[start]
    before = u[0] if start == "rest" else u[0] + random.choice([-1, 1]) * random.uniform(0.3, 1)
    if start == "running" and input in ("pulsed", "binary"):
        history = np.tile(u[:10], rows)[-lead_in:] if input == "pulsed" else u[::-1]
    else:
        history = np.full(lead_in, u[0])
    y = response(numerator, denominator, delay, np.r_[history, u], before)[lead_in:]
    table = pd.DataFrame({"time [s]": np.arange(rows), "u": 40 + 10 * u})
    if other:
        table["v"] = v = _input(random, "steps", rows)
        effect = response(*_process(random, "lag", rows / lags), v)
        y = y + effect * random.uniform(0.3, 1.5) * np.ptp(y) / np.ptp(effect)
    wander = random.normal(size=rows).cumsum() / np.sqrt(rows)
    table["y"] = 50 + 10 * (y + np.ptp(y) * (noise * random.normal(size=rows) + drift * wander))
    return Case(table, numerator, denominator, delay)


def _process(random, kind, lag):
    gain = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1)
    delay = round(random.uniform(0, 0.8) * lag * _FINE) / _FINE
    numerator, share = np.array([gain]), random.uniform(0.15, 0.5)
    two_lags = np.polymul([share * lag, 1], [(1 - share) * lag, 1])
    denominator = {
        "lag": [lag, 1],
        "two lags": two_lags,
        "many lags": np.poly(-1 / (lag * np.array([0.4, 0.3, 0.2, 0.1]))),
        "oscillating": [(lag / 3) ** 2, 2 * random.uniform(0.1, 0.7) * lag / 3, 1],
        "inverse": two_lags,
        "integrating": [1, 0],
    }[kind]
    if kind == "inverse":
        numerator = gain * np.array([-random.uniform(0.2, 1) * lag, 1])
    return numerator, np.array(denominator) / (denominator[-1] or 1), delay


def _input(random, kind, rows):
    samples, first = np.arange(rows), random.uniform(0.08, 0.25) * rows
    if kind == "step":
        return random.choice([-1.0, 1.0]) * (samples >= first)
    if kind == "pulsed":
        low, high = random.permutation([random.integers(1, 4), random.integers(6, 9)])
        return 1.0 * (samples % 10 < np.where(samples >= first, high, low))
    if kind == "binary":
        holds = random.integers(2, rows // 10, rows)
        return 1.0 * (np.searchsorted(np.cumsum(holds), samples, "right") % 2)
    times = first + np.array([0, 0.2, 0.4, 0.55]) * rows + random.uniform(0, 0.08 * rows, 4)
    sizes = random.choice([-1, 1], 4) * random.uniform(0.4, 1, 4)
    return (samples[:, None] >= times) @ sizes
