"""A Kalman filter that weighs the gradients of each cycle of experiments against earlier ones."""

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers._rto.model import RTOModel
from plantwide.controllers._uncertainty import expected_moves
from plantwide.controllers._vectors import ldl_factors, shortened

TINY = 1e-300
LONGEST_MOVE = 0.4  # of a decision variable's range, in one update
_MODEL_ERROR = 0.02  # of a decision variable's range: how far off the model's optimum may be
_GAIN_ERROR = 0.5  # of a constraint's gain, of its multiplier, and of the curvature
_LEAST_GAIN = 0.2  # of a constraint's largest: what its other gains may be, whatever the model says
_DRIFT = 0.01  # of the prior's covariance, in a cycle
_DEVIATIONS = 3.0  # beyond which an innovation shows that the gradient has changed
_RECENT = 0.15  # the weight of one innovation in their running mean
_GROWTH = 3.0  # of the covariance, in a cycle in which that mean is far beyond noise
_MOST_WEIGHT = 0.8  # of one cycle, so that a plant may curve more than its model
_REACH = 0.15  # of a decision variable's range: how far from its experiments a gain holds


def disturbance_moves(model: RTOModel) -> tk.Array:
    """Half the range of each disturbance."""
    return expected_moves(model.plant, range(len(model.optimum.d)))


def gradient_covariance(model: RTOModel) -> tk.Array:
    """That of the Lagrangian's gradient at the design point, over disturbances and model errors."""
    halves = disturbance_moves(model)
    by_disturbances = model.reduced.cross_hessian * halves / np.sqrt(3)  # uniform in their ranges
    by_the_model = model.curvature * _MODEL_ERROR * model.input_range
    return np.asarray(by_disturbances @ by_disturbances.T + by_the_model @ by_the_model.T)


class GradientFilter:
    """Estimates by how much the gradients of the cost and the constraints differ from a prediction.

    In place of the cost it estimates the Lagrangian, at the `multipliers` that the block keeps up
    to date: the error in that gradient is what moves the optimum. Its entries are correlated; a
    constraint's are not. `news` says that the last cycle differed from the estimate beyond noise.
    The methods take a block's state, and give new values for the filter's part of it.
    """

    def __init__(self, model: RTOModel) -> None:
        self._model = model
        by_multipliers = _GAIN_ERROR * model.gains[0]
        self._prior = gradient_covariance(model) + np.outer(by_multipliers, by_multipliers)
        gains = np.abs(model.gains[1:])
        self._movable = np.outer(gains.any(axis=1), np.ones(len(model.dof)))
        least = _LEAST_GAIN * tk.row_sizes(gains * model.input_range) / model.input_range
        self._gain_prior = (_GAIN_ERROR * np.maximum(gains, least)) ** 2

    def initial(self, at: pw.Expr) -> dict[str, pw.Expr]:
        """With the decision variables `at` their first values."""
        return {
            "measured_at": at,
            "multipliers": ca.SX(self._model.optimum.prices),
            "multipliers_then": ca.SX(self._model.optimum.prices),
            "correction": ca.SX.zeros(len(self._prior)),
            "innovations": ca.SX.zeros(len(self._prior)),
            "news": ca.SX(0),
            "covariance": ca.SX(self._prior),
            "gain_corrections": ca.SX.zeros(*self._gain_prior.shape),
            "gain_variances": ca.SX(self._gain_prior),
        }

    def corrections(self, state: pw.State, at: pw.Expr) -> pw.Expr:
        """What to add to the predicted gradients `at` a point: for the cost and each constraint."""
        constraints = self._nearness(state, at) * state["gain_corrections"]
        cost = state["correction"].T - ca.mtimes(state["multipliers_then"].T, constraints)
        return ca.vertcat(cost, constraints)

    def disturbed(self, state: pw.State, when: pw.Expr) -> dict[str, pw.Expr]:
        """An upset takes the covariances and the constraints' gains halfway back to the prior."""
        priors = {
            "covariance": self._prior,
            "gain_variances": self._gain_prior,
            "gain_corrections": 0.0,
        }
        return {key: state[key] + when / 2 * (prior - state[key]) for key, prior in priors.items()}

    def updated(
        self, state: pw.State, at: pw.Expr, found: pw.Expr, variances: pw.Expr, pattern: pw.Expr
    ) -> dict[str, pw.Expr]:
        """After experiments `at` a point have `found` these errors in the predicted gradients.

        The covariance of row i of `found` is `variances[i]` times the matrix `pattern`.
        """
        before = self.corrections(state, at)
        errors, weights = found - before, tk.column([1.0, state["multipliers"]])
        state = {**state, "correction": ca.mtimes(before.T, weights)}
        noise = ca.dot(weights**2, variances) * pattern
        lagrangian = self._lagrangian(state, at, ca.mtimes(errors.T, weights), noise)
        gains = self._gains(
            state, at, errors[1:, :], ca.mtimes(variances[1:, :], ca.diag(pattern).T)
        )
        return {"measured_at": at, "multipliers_then": state["multipliers"], **lagrangian, **gains}

    def _nearness(self, state: pw.State, at: pw.Expr) -> pw.Expr:
        """1 where the last experiments were made, and 0 far from there."""
        return ca.exp(-ca.sumsqr((at - state["measured_at"]) / (_REACH * self._model.input_range)))

    def _lagrangian(
        self, state: pw.State, at: pw.Expr, innovation: pw.Expr, noise: pw.Expr
    ) -> dict[str, pw.Expr]:
        model = self._model
        curvature, moved = ca.DM(model.curvature), at - state["measured_at"]
        inverse = ca.DM(np.linalg.inv(model.curvature))
        # The prediction for a move is only as good as the model's curvature.
        bent = _GAIN_ERROR**2 * ca.bilin(curvature, moved, moved) / len(model.dof) * curvature
        covariance = state["covariance"] + _DRIFT * self._prior + bent
        expected, likely = ldl_factors(covariance + noise), _DEVIATIONS**2 + len(model.dof)

        def surprise(change: pw.Expr) -> pw.Expr:
            return ca.fmax(ca.dot(change, ca.ldl_solve(change, *expected)) / likely, 1)

        # One outlier may be a disturbance that went unseen. Several to one side are a new gradient.
        limited = innovation / ca.sqrt(surprise(innovation))
        recent = state["innovations"] + _RECENT * (limited - state["innovations"])
        trend = recent * np.sqrt(2 / _RECENT - 1)
        at_stake = ca.trace(ca.mtimes(inverse, covariance)) / len(model.dof)
        covariance += _GROWTH * (1 - 1 / surprise(trend)) * at_stake * curvature
        gain = _MOST_WEIGHT * ca.ldl_solve(covariance, *ldl_factors(covariance + noise)).T
        step = ca.mtimes([inverse, gain, innovation])
        step = shortened(step, LONGEST_MOVE * model.input_range)
        return {
            "correction": state["correction"] + ca.mtimes(curvature, step),
            "news": ca.dot(innovation, ca.ldl_solve(innovation, *expected)) > 2 * len(model.dof),
            "innovations": recent - ca.mtimes(gain, recent),
            "covariance": ca.triu2symm(ca.triu(covariance - ca.mtimes(gain, covariance))),
        }

    def _gains(
        self, state: pw.State, at: pw.Expr, innovations: pw.Expr, noise: pw.Expr
    ) -> dict[str, pw.Expr]:
        kept = self._nearness(state, at)
        variances = kept**2 * state["gain_variances"] + (1 - kept**2 + _DRIFT) * self._gain_prior
        variances = ca.fmax(variances, innovations**2 / _DEVIATIONS**2 - noise)
        gain = _MOST_WEIGHT * variances / ca.fmax(variances + noise, TINY)
        gain *= self._movable
        return {
            "gain_corrections": kept * state["gain_corrections"] + gain * innovations,
            "gain_variances": (1 - gain) * variances,
        }
