"""When a structure counts as breaking a constraint."""

from collections.abc import Sequence

import numpy as np

from plantwide.analysis.derivatives import balance_jacobian, jacobian
from plantwide.analysis.linear.model import LinearModel, linear_model
from plantwide.analysis.steady.inventories import inventory_weights
from plantwide.engine.loop.timeline import Timeline
from plantwide.model.algebra import Array, row_sizes
from plantwide.model.plant import names, sizes
from plantwide.model.point import Optimum, SteadyState
from plantwide.study.scenario.script import Script

BOUND_TOLERANCE = 0.01
"""How far a state may leave its bounds, as a share of its size."""

_TAIL = 0.2  # of a segment: the end over which a constraint's mean is judged
_SHORT = 0.1  # of the longest segment
_TIME_CONSTANTS, _FEWEST_SAMPLES = 4, 40  # in which even a short segment has settled
_SHARE_OF_MOVEMENT = 0.02
_SHARE_OF_SIZE = 1e-3  # for a constraint that the disturbances do not move


class Segments:
    """The stretches between the events of a script, as ticks, and how each is judged.

    A segment is `restless` if a log, a sine or chance moves a signal in it. It has no end at which
    things have settled, so all of it counts. One too short to settle in is not `judged` at all.
    One that is `ramping` ends while a ramp goes on.
    """

    def __init__(self, script: Script, timeline: Timeline, start: SteadyState) -> None:
        self.edges = np.unique(timeline.tick_at(np.r_[script.segment_starts(), timeline.duration]))
        self.times = timeline.times[self.edges]
        lengths = np.diff(self.times)
        self.restless = np.array([script.restless(time) for time in self.times[:-1] + lengths / 2])
        self.ramping = np.array([script.ramping(t - 2 * timeline.slack) for t in self.times[1:]])
        tails = timeline.tick_at(self.times[1:] - np.where(self.restless, 1.0, _TAIL) * lengths)
        self.tails = np.clip(tails, self.edges[:-1], self.edges[1:] - 1)
        self.tail_lengths = self.times[1:] - timeline.times[self.tails]
        self.judged = lengths >= _SHORT * lengths.max()
        if start.plant.constraints and not self.judged.all():
            rates = np.abs(linear_model(start, to="").poles.real)
            settled = lengths * rates.min(initial=np.inf) >= _TIME_CONSTANTS
            self.judged |= settled & (lengths >= _FEWEST_SAMPLES * timeline.sample_time)

    def __len__(self) -> int:
        return len(self.tails)


def default_tolerances(start: Optimum, optima: Sequence[Optimum]) -> dict[str, float]:
    """Each constraint's own, or 2 % of its steady-state move at constant inputs and inventories.

    Each disturbance and parameter moves as far as it does among `optima`, and a disturbance at
    least half its declared range.
    """
    plant, signals = start.plant, [c.signal for c in start.plant.constraints]
    own = {c.name: c.tolerance for c in plant.constraints if c.tolerance is not None}
    if len(own) == len(signals):
        return own
    expected_move = np.abs([np.r_[o.d - start.d, o.p - start.p] for o in optima]).max(
        axis=0, initial=0.0
    )
    for index, variable in enumerate(plant.disturbances):
        if np.isfinite(span := variable.upper - variable.lower):
            expected_move[index] = max(expected_move[index], span / 2)
    rows = np.vstack([balance_jacobian(start, "xdp"), jacobian(start, signals, "xdp")])
    linear = LinearModel(*plant.state_space(np.nan_to_num(rows, posinf=0, neginf=0)))
    movement = np.abs(linear.D + linear.C @ _response(start, linear)) @ expected_move
    gains = np.nan_to_num(jacobian(start, signals, "xu"), posinf=0, neginf=0)
    size = np.abs(gains) @ sizes(plant.states + plant.inputs)
    tolerances = np.where(
        movement > 1e-9 * size, _SHARE_OF_MOVEMENT * movement, _SHARE_OF_SIZE * size
    )
    return dict(zip(names(plant.constraints), tolerances.tolist(), strict=True)) | own


def _response(point: SteadyState, linear: LinearModel) -> Array:
    """−A⁻¹B, with each inventory held: its total stays, and its imbalance is made up for."""
    n = point.plant.n_differential
    size = sizes(point.plant.states[:n])[:, None]
    totals = np.linalg.qr(inventory_weights(point)[:n] * size).Q
    a, b = linear.A * size.T / size, linear.B / size
    rows = np.block(
        [[a, totals * (np.abs(a).max(initial=0.0) or 1.0)], [totals.T, 0 * totals.T @ totals]]
    )
    changes = np.vstack([-b, 0 * totals.T @ b])
    return np.asarray(
        size * np.linalg.lstsq(rows / row_sizes(rows), changes / row_sizes(rows))[0][:n]
    )
