"""Closed loops with RTO or MPC on CasADi's own solvers, as one C function for a whole run."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

import plantwide as pw
from benchmarks.peers.case import Case
from benchmarks.peers.entry import Entry, Unsuited, timer
from benchmarks.peers.fixed_step import FixedStep, kutta
from benchmarks.peers.with_c import compiled
from plantwide.model.algebra import column, entries
from plantwide.model.signals import stacked

SAME_LOSS = 0.02
_SILENT = {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
_QUIET_QP = {"print_iter": False, "print_header": False, "print_info": False}
# As plantwide's, it stops after a step of 1e-3.
SQP = {
    "qpsol": "qrqp",
    "qpsol_options": _QUIET_QP | {"error_on_fail": False},
    "min_step_size": 1e-3,
    "max_iter_ls": 0,
    **dict.fromkeys(("print_header", "print_iteration", "print_status"), False),
}
FATROP = {
    "fatrop": {
        "print_level": 0,
        "tol": 1e-6,
        "mu_init": 1e-6,
        "bound_push": 1e-6,
        "bound_frac": 1e-6,
    }
}


@dataclass(frozen=True)
class _Mailbox(pw.Block):
    """Stands in for an optimizer. Its state has the outputs to hold, and then what it last read."""

    block: pw.Block

    def reads(self):
        return self.block.reads()

    def writes(self):
        return self.block.writes()

    def initial(self, signals):
        return {"box": ca.SX.zeros(len(self.writes()) + len(self.reads()))}

    def step(self, state, signals, dt):
        held = state["box"][: len(self.writes())]
        outputs = dict(zip(self.writes(), entries(held), strict=True))
        return {"box": column([held, stacked(signals, self.reads())])}, outputs


class OptimizingCase(Case):
    """A case whose last block is an optimizer. Its mailbox ends the memory."""

    @cached_property
    def optimizer(self):
        return self.simulator.loop.blocks[-1]

    @property
    def blocks(self):
        return [*self.simulator.loop.blocks[:-1], _Mailbox(self.optimizer)]

    @property
    def every(self):
        """The samples in a period."""
        return round(self.optimizer.period / self.dt)


def measure(case, plugin):
    """The entry of a whole run on the solver `plugin`, with one third-order step a sample."""
    period, start = _period(case, plugin)
    periods, method = len(case.rows) // case.every, FixedStep(case, kutta, 1)
    buffer, run = compiled(period.fold(periods), plugin).buffer()
    memories, normals = case.first_run
    arguments = [np.r_[method.states(memories)[:, 0], start], case.rows, normals.astype(float)]
    final = np.empty(period.numel_in(0))
    buffer.set_res(0, memoryview(final))
    for number, argument in enumerate(arguments):
        buffer.set_arg(number, memoryview(argument))
    run()
    error = abs(final[len(case.y0) - 1] / case.on(case.simulator)[0] - 1)
    if not error < SAME_LOSS:
        raise Unsuited(f"its loss is off by {error:.2g}")
    # The buffer holds only the addresses of the arrays.
    return Entry(plugin, error, timer(lambda keep=(buffer, arguments, final): run()))


def _period(case, plugin):
    """(state, rows, normals) -> state, over one period; and the start of what it adds."""
    decision, sample = case.optimizer._decision, FixedStep(case, kutta, 1).sample
    # Under MPC, the steady-state problem goes to SQP, which is the quicker at it.
    *first, last = decision.requests
    solvers = [*(_Solver(r.problem, "sqpmethod") for r in first), _Solver(last.problem, plugin)]
    sizes = [sample.numel_in(0), decision.state.numel(), 1, *(len(s.start) for s in solvers)]
    whole = ca.MX.sym("state", sum(sizes))
    loop, state, started, *starts = ca.vertsplit(whole, np.cumsum([0, *sizes]).tolist())
    rows, normals = (ca.MX.sym("data", sample.numel_in(i), case.every) for i in (1, 2))
    n_y, n_reads, n_writes = len(case.y0), decision.reads.numel(), decision.outputs.numel()

    y, memory, row, noise = case.control.sx_in()
    seen = case.control(y, memory, row, noise)[1][-n_reads:]
    reads = ca.Function("reads", [y, memory, row, noise], [seen])
    reads = reads(loop[:n_y], loop[n_y:], rows[:, 0], normals[:, 0])
    first = ca.Function("first", [decision.reads], [decision.first])(reads)
    symbols, known = [decision.reads, decision.state], [reads, ca.if_else(started, state, first)]
    for number, (request, solver) in enumerate(zip(decision.requests, solvers, strict=True)):
        p, when = ca.Function("request", symbols, [request.p, request.when])(*known)
        result, starts[number] = solver(p, starts[number])
        symbols.append(column(request.result))
        known.append(ca.vertcat(result, when))
    state, outputs = ca.Function("last", symbols, [decision.after, decision.outputs])(*known)
    loop = ca.vertcat(loop[: -n_reads - n_writes], outputs, loop[-n_reads:])
    loop = sample.slice("sample", [0, 1, 2], [0]).fold(case.every)(loop, rows, normals)
    period = ca.Function("period", [whole, rows, normals], [ca.vertcat(loop, state, 1, *starts)])
    return period, np.concatenate([np.zeros(sizes[1] + 1), *(s.start for s in solvers)])


class _Solver:
    """An NLP without its fixed unknowns. For fatrop, a horizon is laid out stage by stage."""

    def __init__(self, nlp, plugin):
        pairs = zip(entries(nlp.x), entries(nlp.lbx), entries(nlp.ubx), strict=True)
        fixed = {x.element_hash(): (x, low) for x, low, high in pairs if ca.is_equal(low, high, 3)}
        staged = plugin == "fatrop" and nlp.terms
        x, f, g, rows, copies = _staged(nlp) if staged else _as_it_is(nlp)
        x = column(symbol for symbol in entries(x) if symbol.element_hash() not in fixed)
        old, new = (column(pair[i] for pair in fixed.values()) for i in (0, 1))
        f, g, whole = ca.substitute([f, g, nlp.x], [old], [new])

        def for_x(values, of_copies):
            return ca.substitute([x], [nlp.x, copies[0]], [values, of_copies])[0]

        free = ca.SX(np.full(copies[0].numel(), np.inf))
        lbg, ubg = (column([bound, 0])[rows] for bound in (nlp.lbg, nlp.ubg))
        bounds = [for_x(nlp.lbx, -free), for_x(nlp.ubx, free), lbg, ubg]
        self._bounds = ca.Function("bounds", [nlp.p], bounds)
        guess = for_x(nlp.guess, ca.substitute(copies[1], nlp.x, nlp.guess))
        guess = ca.Function("guess", [nlp.p], [guess])(nlp.typical).full().ravel()
        self.start = np.r_[guess, np.zeros(x.numel() + g.numel())]
        options = SQP if plugin == "sqpmethod" else dict(FATROP)
        if staged:
            equal = [ca.is_equal(*pair, 3) for pair in zip(entries(lbg), entries(ubg), strict=True)]
            options |= {"structure_detection": "auto", "equality": equal}
        problem = {"x": x, "p": nlp.p, "f": ca.cse(f), "g": ca.cse(g)}
        self._solver = ca.nlpsol("solver", plugin, problem, _SILENT | options)
        multipliers = ca.SX.sym("multipliers", g.numel())
        own = multipliers[[rows.index(row) for row in range(nlp.n_rows)]]
        self._result = ca.Function("result", [x, multipliers, nlp.p], [column([whole, own])])

    def __call__(self, p, start):
        n, (lbx, ubx, lbg, ubg) = self._solver.numel_in(0), self._bounds(p)
        warm = {"x0": start[:n], "lam_x0": start[n : 2 * n], "lam_g0": start[2 * n :]}
        found = self._solver(p=p, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, **warm)
        result = self._result(found["x"], found["lam_g"], p)
        return result, ca.vertcat(found["x"], found["lam_x"], found["lam_g"])


def _as_it_is(nlp):
    """x, f and g; the NLP's row for each of g; and the copies among x, with their originals."""
    return nlp.x, *nlp.written_out(), list(range(nlp.n_rows)), (column([]), column([]))


def _staged(nlp):
    """Each interval starts from a copy of the last one's end. A row past the NLP's ties the two."""
    *intervals, last = nlp.all_terms
    known = {symbol.element_hash() for symbol in entries(nlp.x)}
    n = sum(entry.element_hash() not in known for entry in entries(intervals[0].x))
    starts = [term.x[:n] for term in intervals]
    unknowns = [term.x[n:] for term in intervals]
    ends = [*starts[1:], ca.substitute(starts[1], unknowns[0], unknowns[-1])]
    copies = [ca.SX.sym("start", n) for _ in range(len(intervals) + 1)]
    x, f, g, rows = [], ca.substitute(nlp.f, ends[-1], copies[-1]), [], []
    for k, term in enumerate(intervals):
        cost, own = term.function(column([copies[k], unknowns[k]]), term.p)
        x, f = [*x, copies[k], unknowns[k]], f + cost
        g += [copies[k + 1] - ends[k], *([] if k else [copies[0] - starts[0]]), own]
        rows += [nlp.n_rows] * (n if k else 2 * n)
        rows += range(k * own.numel(), (k + 1) * own.numel())
    assert not last.function.numel_out(1)
    return (
        column([*x, copies[-1]]),
        f,
        column(g),
        rows,
        (column(copies), column([starts[0], *ends])),
    )
