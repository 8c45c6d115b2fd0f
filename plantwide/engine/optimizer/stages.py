"""The stages in which a block that solves NLPs makes its decision."""

import casadi as ca

from plantwide.engine.optimizer.interior_point import InteriorPoint
from plantwide.engine.program import Program
from plantwide.model.algebra import Array, Expr
from plantwide.model.block import Signals
from plantwide.model.nlp import TracedOptimizer, traced_decision
from plantwide.model.signals import stacked


def add_optimizer(
    program: Program,
    name: str,
    block: TracedOptimizer,
    *,
    signals: Signals,
    outputs: Signals,
    samples: Array,
    every: int,
    alive: Expr,
) -> None:
    """At `every` so many of the ticks `samples`, set the slots `outputs` from the `signals`."""
    decision = traced_decision(block, lambda key, count: program.vector(f"{name}.{key}", count))
    started = program.slot(f"{name}.started")
    with program.every(name, every, samples, alive) as due:
        program.assign([(decision.reads, stacked(signals, block.reads()))])
        state, written = decision.state, stacked(outputs, block.writes())
        program.assign([(state, ca.if_else(started, state, decision.first))])
        for number, request in enumerate(decision.requests):
            InteriorPoint(program, f"{name}.solver{number}", request).add_stages(due)
        results = [(state, decision.after), (written, decision.outputs)]
        updates = [(old, ca.if_else(due, new, old)) for old, new in results]
        program.assign([*updates, (started, 1)])
