"""Working back through static blocks, from what they should write to what they must read."""

from collections.abc import Sequence

import casadi as ca

from plantwide.model.algebra import Expr, column, finite, symbolic
from plantwide.model.block import Block, Signals
from plantwide.model.calls import checked_step, least_change
from plantwide.model.wiring import Wiring


def static_output(block: Block, signals: Signals, dt: float) -> Expr:
    """The one output of a static block."""
    (output,) = checked_step(block, {}, signals, dt)[1].values()
    return symbolic(output)


def inverted(
    block: Block, name: str, signals: Signals, wanted: Expr, dt: float, steps: int
) -> Expr:
    """The read `name` at which a static block writes `wanted`, starting from that in `signals`."""
    symbol = ca.SX.sym("read")
    miss = wanted - static_output(block, {**signals, name: symbol}, dt)
    return root(miss, symbol, symbolic(signals[name]), steps)


def root(miss: Expr, unknowns: Expr, guess: Expr, steps: int) -> Expr:
    """The `unknowns` that bring `miss` closest to zero, by damped Gauss-Newton steps."""
    gain = -ca.jacobian(miss, unknowns)
    parts = [ca.sumsqr(miss), least_change(gain, miss)]
    best, (size, step) = guess, ca.substitute(parts, [unknowns], [guess])
    if not ca.depends_on(gain, unknowns):
        return ca.if_else(finite(step), guess + step, guess)
    damping = 1.0
    for _ in range(steps):
        trial = best + damping * step
        trial_size, trial_step = ca.substitute(parts, [unknowns], [trial])
        # Any finite point is better than a guess at which the miss is not a number.
        better = ca.logic_and(finite(trial_size, trial_step), ca.logic_not(trial_size > size))
        best, size = ca.if_else(better, trial, best), ca.if_else(better, trial_size, size)
        step = ca.if_else(better, trial_step, step)
        damping = ca.if_else(better, 1.0, damping / 4)
    return best


def is_factor(wiring: Wiring, name: str, dt: float) -> bool:
    """Whether another controller loses its effect where `name` is zero, as in a product."""
    for index in (index for index in wiring.solved_for if name in wiring.relayed[index]):
        block = wiring.blocks[index]
        symbols = {read: ca.SX.sym("read") for read in block.reads()}
        output = static_output(block, symbols | {name: ca.SX(0)}, dt)
        others = column(symbols[read] for read in wiring.relayed[index] if read != name)
        if others.numel() and not ca.depends_on(output, others):
            return True
        passes_zero = ca.substitute(output, others, 0 * others).is_zero()
        if passes_zero and is_factor(wiring, block.writes()[0], dt):
            return True
    return False


def nearest(candidates: Sequence[Expr], value: Expr) -> Expr:
    """The one of `candidates` that is closest to `value`."""
    best = candidates[0]
    for candidate in candidates[1:]:
        best = ca.if_else(ca.fabs(candidate - value) < ca.fabs(best - value), candidate, best)
    return best
