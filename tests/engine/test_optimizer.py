"""The kernel's NLP solver, against NumPy, closed forms and IPOPT."""

from dataclasses import dataclass, field
from itertools import islice

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import lags, scenario

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.engine.optimizer.basis import choose_basis
from plantwide.engine.optimizer.newton_step import newton_step
from plantwide.engine.row_operations import PIVOT, POSITIVE_PIVOT


def executed(operations, inputs):
    layout = operations.layout()
    cells, table = np.full(layout.n_cells, np.nan), iter(layout.cells)
    cells[: len(inputs) + 2] = [*inputs, 0.0, 1.0]

    def taken(count):
        return list(islice(table, count))

    for width, n_terms in layout.heads:
        if width in (PIVOT, POSITIVE_PIVOT):
            found = -1 / (cells[taken(1)] if width == PIVOT else abs(cells[taken(1)]))
        else:
            found = cells[taken(width)]
        for _ in range(n_terms):
            found += cells[taken(1)] * cells[taken(width)]
        cells[taken(len(found))] = found
    return cells[layout.results]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(0, 7), st.integers(0, 9), st.booleans())
def test_the_newton_step_solves_the_kkt_system_or_else_descends(seed, rows, free, convex):
    rng, n = np.random.default_rng(seed), rows + free + (rows + free == 0)
    jacobian = rng.normal(size=(rows, n)) * (rng.random((rows, n)) < 0.35)
    jacobian[range(rows), rng.permutation(n)[:rows]] += 4.0
    root = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.3)
    hessian = root @ root.T + np.eye(n) * (0.1 if convex else -1.234)
    c, r = rng.normal(size=rows) * convex, rng.normal(size=n)
    j, w = ca.sparsify(ca.DM(jacobian.reshape(rows, n))), ca.sparsify(ca.DM(np.tril(hessian)))
    basis = choose_basis(j.sparsity(), jacobian, np.arange(n) >= rows)
    operations = newton_step(j.sparsity(), w.sparsity(), basis)
    found = executed(operations, np.r_[j.nonzeros(), w.nonzeros(), c, r])
    if convex:
        kkt = np.block([[hessian, jacobian.T], [jacobian, np.zeros((rows, rows))]])
        assert found == pytest.approx(np.linalg.solve(kkt, -np.r_[r, c]), rel=1e-5, abs=1e-6)
    else:
        assert jacobian @ found[:n] == pytest.approx(0, abs=1e-6 * (1 + np.abs(found).max()))
        assert r @ found[:n] <= 1e-12


def problem(f, guess, g=lambda x, t: [], free=None, **bounds):
    """An NLP in the time t. The last `free` unknowns are its decisions, by default all."""
    x, t = ca.SX.sym("x", len(guess)), ca.SX.sym("t")
    bounds = {key: b(t) if callable(b) else b for key, b in bounds.items()}
    decisions = x[-(free or len(guess)) :]
    keys = {"guess": guess, "decisions": decisions, "typical": [0.0]}
    return tk.NLP(x=x, p=t, f=f(x, t), g=tk.column(g(x, t)), **keys, **bounds)


def problems():
    """Each with its solution at the time t, or None where there is none."""
    a = ca.SX.sym("a", 2)
    link = ca.Function("link", [a, ca.SX.sym("none", 0)], [(a[1] - a[0]) ** 2, ca.SX(0, 1)])
    x, t = ca.SX.sym("x", 3), ca.SX.sym("t")
    terms = [
        (link, tk.column(ends), []) for ends in [(0, x[0]), (x[0], x[1]), (x[2], x[1]), (x[2], t)]
    ]
    return {
        "valley": (
            problem(lambda x, t: (t - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, [-1.2, 1.0]),
            lambda t: [t, t**2],
        ),
        "near_a_maximum": (
            problem(lambda x, t: ca.cos(x[0]), [0.01], lbx=-4.0, ubx=4.0),
            lambda t: [np.pi],
        ),
        "linear": (
            problem(
                lambda x, t: -x[0] - (t + 0.5) * x[1],
                [0.2, 0.2],
                lambda x, t: [x[0] + x[1]],
                lbx=0.0,
                lbg=-np.inf,
                ubg=1.0,
            ),
            lambda t: [0, 1] if t else [1, 0],
        ),
        "moving_bound": (
            problem(lambda x, t: (x[0] - 1.5) ** 2, [0.0], ubx=lambda t: 3 * ca.fmod(t, 2)),
            lambda t: [1.5 * (t % 2)],
        ),
        "repeated_row": (
            problem(
                lambda x, t: x[0] ** 2 + x[1] ** 2,
                [1.0, 0.0],
                lambda x, t: [x[0] + x[1] - t, 2 * (x[0] + x[1] - t)],
                free=1,
            ),
            lambda t: [t / 2, t / 2],
        ),
        # No equality fixes the state, as none fixes a level, and Newton's step overshoots it.
        "free_state": (
            problem(
                lambda x, t: 0.1 * ca.sqrt(1e-3 + (x[0] - 1) ** 2) + (x[1] - 5) ** 2,
                [0.3, 0.0],
                free=1,
            ),
            lambda t: [1, 5],
        ),
        "sometimes_infeasible": (
            problem(
                lambda x, t: (x[1] - 1) ** 2,
                [1.0, 0.0],
                lambda x, t: [x[0] ** 2 - (t - 1.5) ** 2 + 1],
                free=1,
                lbx=0.0,
            ),
            lambda t: None if t in (1, 2) else [np.sqrt((t - 1.5) ** 2 - 1), 1],
        ),
        "chain": (
            tk.NLP(x=x, p=t, f=0, terms=terms, guess=0.0, decisions=x, typical=[0.0]),
            lambda t: [t / 4, t / 2, 3 * t / 4],
        ),
    }


@dataclass(frozen=True, kw_only=True)
class Solving(tk.NLPBlock):
    _problems: dict = field(default_factory=problems)

    def reads(self):
        return ["time"]

    def writes(self):
        counts = {name: nlp.x.numel() + 1 for name, (nlp, _) in self._problems.items()}
        return [f"{name}.{i}" for name, count in counts.items() for i in range(count)]

    def start(self, signals):
        return {}

    def decide(self, state, signals, solve):
        results = [solve(nlp, signals["time"]) for nlp, _ in self._problems.values()]
        values = tk.column(tk.column([found.success, found.x]) for found in results)
        return state, dict(zip(self.writes(), tk.entries(values), strict=True))


@pytest.mark.parametrize("solver", ["kernel", "ipopt"])
def test_each_kind_of_problem_is_solved_or_reported(solver):
    block = Solving(solver=solver)
    run = pw.run(scenario(lags(1.0), [block], duration=5, sample_time=1)).trajectory()
    for name, (nlp, solution) in block._problems.items():
        for t in range(5):
            success, *x = run.loc[t, [f"{name}.{i}" for i in range(nlp.x.numel() + 1)]]
            assert success == (solution(t) is not None), (name, t)
            assert not success or x == pytest.approx(solution(t), abs=1e-5), (name, t)


def test_a_problem_that_is_too_large_goes_to_ipopt():
    large = {"large": (problem(lambda x, t: ca.sumsqr(x - t), np.zeros(500)), None)}
    assert Solving().settings()["solver"] == "kernel"
    assert Solving(_problems=large).settings()["solver"] == "ipopt"


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"lbx": [0, 0, 0]}, "lbx has 3 entries; give 1 or 2"), ({"lbg": [0, 0]}, "lbg has 2")],
)
def test_bounds_of_the_wrong_size_are_refused(keys, message):
    with pytest.raises(pw.InputError, match=message):
        problem(lambda x, t: ca.sumsqr(x), [0.0, 0.0], **keys)
