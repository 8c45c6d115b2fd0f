"""The paper's two tables, and ours of the optima and the losses."""

import time
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

import plantwide as pw
from plantwide.controllers.gradients import ModelGradient
from plantwide.controllers.primal_dual import PrimalDual, PrimalDualSolver
from plantwide.scenarios.primal_dual import reactor, runs

PRINTED_SECONDS = {"C1": 4.4807e-2, "C2": 0.2406e-2, "C3": 1.4354e-2}
_CALLS = 200


def computing_times() -> pd.DataFrame:
    """Table 1: seconds per sample without the estimator, all in CasADi's interpreter."""
    optimum = reactor.optimum_at(*reactor.POINTS["nominal"])
    c2, c3 = (_keys(runs.APPROACHES[name][-1]) for name in ("C2", "C3"))
    seconds = {
        "C1": _nlp_seconds(optimum),
        "C2": _step_seconds(ModelGradient(), optimum) + _step_seconds(PrimalDual(**c2), optimum),
        "C3": _step_seconds(PrimalDualSolver(**c3), optimum),
    }
    rows = [(name, PRINTED_SECONDS[name], float(f"{s:.1g}")) for name, s in seconds.items()]
    return pd.DataFrame(rows, columns=["approach", "printed [s]", "here [s]"])


def tunings() -> pd.DataFrame:
    """Table 2, beside what the figures use. Dual gains are for constraints in K and mol/L."""
    columns = {}
    for name, approaches in {"printed": runs.PRINTED, "used": runs.APPROACHES}.items():
        c2, c3 = approaches["C2"][-1], approaches["C3"][-1]
        dual_gains = np.array(list(c2["dual_gains"].values())) * reactor.LIMITS**2
        numbers = [*dual_gains, *c2["dual_tau"].values(), *c2["gains"].values()]
        numbers += [c2["tau"], c2["tau"], c3["tau"]]
        pairing = "crossed" if "pairing" in c2 else "diagonal"
        columns[name] = [*(f"{number:.7g}" for number in numbers), pairing]
    settings = ["K_lambda1", "K_lambda2", "tau_lambda1 [s]", "tau_lambda2 [s]", "K_u1", "K_u2"]
    settings += ["tau_u1 [s]", "tau_u2 [s]", "tau_f [s]", "pairing"]
    return pd.DataFrame({"setting": settings, **columns})


def optima() -> pd.DataFrame:
    """The optimum at the middle and at both ends of the disturbances' ranges."""
    rows = []
    for name, feed in reactor.POINTS.items():
        optimum = reactor.optimum_at(*feed)
        rows.append(
            {"point": name, "CAin": feed[0], "CBin": feed[1], "active": " ".join(optimum.active)}
            | {**optimum.inputs, **optimum.states, "J": optimum.cost}
            | dict(optimum.multipliers.add_prefix("lambda_"))
        )
    return pd.DataFrame(rows).round(5)


def losses(study: pw.Comparison) -> pd.DataFrame:
    """Each approach's profit and losses, and its violations in K and mol/L."""
    summary, rows = study.summary.set_index("structure"), []
    violations = study.violations.set_index(["structure", "constraint"])
    for name in runs.APPROACHES:
        trajectory, raw = study.trajectory(name), summary["raw_loss"][name]
        best = -np.trapezoid(trajectory["optimal_cost"], trajectory["time"])
        row = {"approach": name, "profit": best - raw, "raw_loss": raw}
        row["loss"] = summary["loss"][name]
        for signal, limit in zip(("T", "CB"), reactor.LIMITS, strict=True):
            for kind in ("integral", "peak"):
                row[f"{signal}_{kind}"] = violations[kind][name, signal] * limit
        rows.append(row)
    return pd.DataFrame(rows).round(4)


def _keys(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != "block"}


def _step_seconds(block: pw.Block, optimum: pw.Optimum) -> float:
    """The time of one step of a block. Its tape has no branches, so the values do not matter."""
    derived = block.derive(optimum, 1.0)
    assert isinstance(derived, pw.Block)
    signals = {name: ca.SX.sym(name) for name in derived.reads()}
    state = {k: ca.SX.sym(k, ca.SX(v).numel()) for k, v in derived.initial(signals).items()}
    after, outputs = derived.step(state, signals, 1.0)
    given = ca.vertcat(*signals.values(), *state.values())
    step = ca.Function("step", [given], [ca.vertcat(*after.values(), *outputs.values())])
    return _shortest(step.map(_CALLS), ca.DM.ones(given.numel(), _CALLS)) / _CALLS


def _nlp_seconds(optimum: pw.Optimum) -> float:
    """The time that IPOPT takes from the last sample's optimum."""
    x, u, _, _ = optimum.plant.symbols()
    at = optimum.plant.equations(x, u, 1.001 * optimum.d)
    problem = {"x": ca.vertcat(x, u), "f": at.cost, "g": ca.vertcat(at.rates, at.constraints)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    lower = np.r_[np.zeros(len(optimum.x)), np.full(len(optimum.prices), -np.inf)]
    solver = ca.nlpsol("c1", "ipopt", problem, quiet)
    return _shortest(solver, x0=np.r_[optimum.x, optimum.u], lbg=lower, ubg=0)


def _shortest(function: ca.Function, *arguments: Any, **named: Any) -> float:
    timings = []
    for _ in range(7):
        started = time.perf_counter()
        function(*arguments, **named)
        timings.append(time.perf_counter() - started)
    return min(timings)
