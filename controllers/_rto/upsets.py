"""Following the cost and the constraints between experiments, and noticing a disturbance."""

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.dynamics import LAGS_TO_SETTLE
from plantwide.controllers._rto.gradient_filter import TINY, gradient_covariance
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._rto.transients import Transients

_DEVIATIONS = 4.5  # of noise, beyond which a disturbance has come
_OWN = 2.0  # times what the model says of a move: the most that it explains
_FAR = 2.0  # probes
_NARROWER = 0.8  # what an undisturbed cycle makes of a band that has been widened
_REVERSALS = 3  # in a row, which one disturbance can cause; more are an oscillation
_DETUNING, _LEAST_PACE = 0.7, 0.15
_RECOVERY = 50.0  # settling times


class Upsets:
    """Filters what a prediction misses into `offsets`, and tells when these have left a band.

    The band is as wide as the noise, and `share` of the experiments' effect. Where upsets follow
    each other and the decision variables stay, it was too narrow, and doubles. Where a constraint
    keeps swinging out of it to both sides, the feedback on it is too quick, and its `pace` falls.
    It is `calm` from the end of a cycle to the first upset that no move from the cycle's place,
    `measured_at`, explains.

    `noise` is the declared standard deviation of one reading, and `step` the time between two.
    The methods take a block's state, and give new values for this class's part of it.
    """

    def __init__(
        self, model: RTOModel, transients: Transients, noise: tk.Array, step: float, share: float
    ) -> None:
        self._model, self._noise, self._share = model, noise, share
        self._step = step / transients.settling_time
        self._gains = np.maximum(transients.peaks, np.abs(model.gains))
        self._gains[0] += np.sqrt(np.diag(gradient_covariance(model)))
        self._fastest = np.minimum(2 * step / transients.filter_lags, 1.0)
        self.decay = np.exp(-step / transients.lags)
        """What is left of each transient after a step."""
        self.mean_decay = (1 - self.decay) * transients.lags / step
        """The mean of that during the step."""
        self.slowest_decay = np.exp(-LAGS_TO_SETTLE * self._step)

    def initial(self, offsets: pw.Expr, at: pw.Expr) -> dict[str, pw.Expr]:
        """With the decision variables `at` their first values."""
        return {
            "offsets": offsets,
            "reference": offsets,
            "variances": self._noise**2,
            "widths": np.ones(len(self._noise)),
            "sides": np.zeros(len(self._noise)),
            "upset_at": at,
            "unexplained": np.zeros(len(self._noise)),
            "calm": 0.0,
            "quiet": 0.0,
            "reversals": 0.0,
            "pace": 1.0,
        }

    def noise(self, state: pw.State) -> pw.Expr:
        """The variance of each reading: as seen, but as declared if more and not far more."""
        return ca.fmax(state["variances"], ca.fmin(self._noise**2, 100 * state["variances"]))

    def after_a_cycle(self, state: pw.State) -> dict[str, pw.Expr]:
        """After one without an upset."""
        return {"widths": ca.fmax(_NARROWER * state["widths"], 1), "unexplained": 0, "calm": 1}

    def watched(
        self,
        state: pw.State,
        missed: pw.Expr,
        variances: pw.Expr,
        at: pw.Expr,
        sizes: pw.Expr,
        probing: pw.Expr,
    ) -> tuple[dict[str, pw.Expr], pw.Expr]:
        """After one more reading; and whether there is an upset.

        The mean of `variances` is that of the white noise in `missed`. `sizes` are the probes'.
        """
        model = self._model
        swings = self._swings(sizes)
        # One step of a disturbance is no noise.
        variances = ca.fmin(variances, 10 * state["variances"] + swings**2)
        variances = state["variances"] + min(self._step, 0.1) * (variances - state["variances"])
        noise = ca.fmax(variances, self._noise**2)
        # The filter leaves about as much noise as the probes cause, if it has the time.
        weights = ca.fmin(ca.fmax(swings**2 / (noise + TINY), 4 * self._step), self._fastest)
        offsets = state["offsets"] + weights * (missed - state["offsets"])
        band = self._share * swings + _DEVIATIONS * ca.sqrt(2 * noise * weights / (2 - weights))
        away = (offsets - state["reference"]) * np.r_[1.0, model.gains[1:].any(axis=1)]
        sides = ca.densify(ca.sign(away) * (ca.fabs(away) > state["widths"] * band))
        upset, reversed_ = ca.logic_any(sides != 0), sides * state["sides"] < 0
        far = ca.logic_any(ca.fabs(at - state["upset_at"]) > _FAR * sizes)
        wider = state["widths"] * (1 + ca.if_else(probing, sides != 0, reversed_))
        # The block's own step upsets a plant that is slower or stronger than its model.
        unexplained = state["unexplained"] + away
        own = _OWN * self._swings(ca.fabs(at - state["measured_at"]) + sizes)
        calm = state["calm"] * ca.logic_all(ca.densify(sides * unexplained <= own))
        changes = {
            "unexplained": unexplained,
            "calm": calm,
            "reference": offsets,
            "widths": ca.if_else(far, 1, wider),
            "upset_at": at,
        }
        after = {name: ca.if_else(upset, value, state[name]) for name, value in changes.items()}
        after |= self._paced(state, sides, upset, ca.sum1(reversed_[1:, :]) > 0)
        return after | {"offsets": offsets, "variances": variances}, upset

    def _swings(self, sizes: pw.Expr) -> pw.Expr:
        """How far moves of these sizes may take the cost and each constraint."""
        swings = ca.mtimes(ca.SX(self._gains), sizes)
        swings[0] += ca.bilin(ca.DM(np.abs(self._model.curvature)), sizes, sizes)
        return swings

    def _paced(
        self, state: pw.State, sides: pw.Expr, upset: pw.Expr, reversal: pw.Expr
    ) -> dict[str, pw.Expr]:
        quiet = ca.if_else(upset, 0, state["quiet"] + self._step)  # in settling times
        reversals = (quiet < 1) * (state["reversals"] + reversal)
        detuned = ca.fmax(_DETUNING * state["pace"], _LEAST_PACE)
        recovered = ca.fmin(state["pace"] * (1 + (quiet >= 1) * self._step / _RECOVERY), 1)
        return {
            "sides": (quiet < 1) * ca.if_else(sides != 0, sides, state["sides"]),
            "quiet": quiet,
            "reversals": reversals,
            "pace": ca.if_else(reversal * (reversals > _REVERSALS), detuned, recovered),
        }
