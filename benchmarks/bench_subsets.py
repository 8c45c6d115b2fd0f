"""The best measurement subset: the search beside enumeration and beside the thesis's MIQP."""

import io
import math
import time
from contextlib import redirect_stdout
from itertools import combinations, islice

import casadi as ca
import numpy as np

import plantwide as pw
from benchmarks.timing import best_seconds, one_core, report

CASES = [("evaporator", 4), ("column-a", 4), ("column-a", 10), *(("kaibel", n) for n in (4, 5, 6))]
MIQP_LIMIT_S = 10
MOST_ENUMERATED = 1_000_000


def enumeration(local, size):
    """Seconds and the least loss; for many subsets, seconds scaled up from the first million."""
    rows = np.hstack([local.scaled_gains, local.F * local.Wd]) / local.Wn[:, None]
    n_u, total = len(local.inputs), math.comb(len(rows), size)
    prior, picked = (
        np.diag(np.arange(rows.shape[1]) >= n_u) + 1e-12 * np.eye(rows.shape[1]),
        np.eye(rows.shape[1], n_u),
    )
    subsets = islice(combinations(range(len(rows)), size), MOST_ENUMERATED)
    started, least = time.perf_counter(), math.inf
    while batch := list(islice(subsets, 5000)):
        chosen = rows[np.array(batch)]
        inverse = np.linalg.solve(prior + chosen.mT @ chosen, picked[None])
        losses = np.trace(inverse[:, :n_u], axis1=1, axis2=2) / 2
        least = min(least, losses[losses > 0].min(initial=math.inf))
    seconds = (time.perf_counter() - started) * max(total / MOST_ENUMERATED, 1)
    return seconds, least if total <= MOST_ENUMERATED else math.nan


def miqp(local, size, best):
    """Seconds, whether Bonmin proved its subset, and that subset's loss.

    It is min ‖H Y‖² with H Gy Juu^-½ = I and |H_ij| ≤ m σ_j. Knowing the `best` selection gives it
    a tighter m and a better scaling than a user would have.
    """
    gains, (n_y, n_u) = local.scaled_gains, local.Gy.shape
    weights = best.H[0].reindex(columns=local.measurements, fill_value=0.0).to_numpy()
    m = 1.5 * np.abs(np.linalg.solve(weights @ gains, weights)).max()
    H, used = ca.SX.sym("H", n_u, n_y), ca.SX.sym("used", n_y)
    spread = np.hstack([local.F * local.Wd, np.diag(local.Wn)])
    limit = ca.repmat(used.T, n_u, 1)
    equal = ca.vertcat(ca.vec(m * H @ gains - np.eye(n_u)), ca.sum1(used) - size)
    below = ca.vertcat(ca.vec(H - limit), ca.vec(-H - limit))
    problem = {
        "x": ca.vertcat(ca.vec(H), used),
        "f": ca.sumsqr(m * H @ ca.sparsify(ca.DM(spread))) / best.subsets["loss"].item(),
        "g": ca.vertcat(equal, below),
    }
    bonmin = {"time_limit": MIQP_LIMIT_S, "sb": "yes", "hessian_constant": "yes"}
    options = {"discrete": [False] * H.numel() + [True] * n_y, "print_time": False}
    with redirect_stdout(io.StringIO()):
        solver = ca.nlpsol("miqp", "bonmin", problem, options | {"bonmin": bonmin})
        started = time.perf_counter()
        found = solver(
            lbx=[-1] * H.numel() + [0] * n_y,
            ubx=1,
            lbg=[0] * equal.numel() + [-math.inf] * below.numel(),
            ubg=0,
        )
        seconds = time.perf_counter() - started
    names = [
        n for n, x in zip(local.measurements, found["x"].full()[-n_y:], strict=True) if x > 0.5
    ]
    loss = pw.select(local, only=names).subsets["loss"].item() if len(names) == size else math.nan
    return seconds, solver.stats()["return_status"] == "SUCCESS", loss


def compared(name, local, size):
    best = pw.select(local, size)
    seconds, loss = best_seconds(lambda: pw.select(local, size), 3), best.subsets["loss"].item()
    enumerated_s, least = enumeration(local, size)
    assert best.subsets["proven"].item() and not abs(least / loss - 1) > 1e-5
    miqp_s, proven, miqp_loss = miqp(local, size, best)
    return [
        *(name, size, seconds),
        *(enumerated_s, "run" if least > 0 else "scaled up", enumerated_s / seconds),
        *(miqp_s, "proven" if proven else "stopped", miqp_loss / loss),
    ]


def main():
    models = {name: pw.local_model(pw.optimize(pw.load_plant(name))) for name in dict(CASES)}
    models["evaporator"] = models["evaporator"].only(models["evaporator"].measurements[:10])
    headings = ["plant", "size", "search s", "enumeration s", "", "ratio", "MIQP s", ""]
    report(
        f"The proven best subset, on one core (the MIQP on Bonmin, for {MIQP_LIMIT_S} s at most)",
        [*headings, "its loss / best"],
        [compared(name, models[name], size) for name, size in CASES],
    )
    kaibel = models["kaibel"]
    times = {n: best_seconds(lambda n=n: pw.select(kaibel, n), 1) for n in range(4, 72)}
    slowest = max(times, key=times.get)
    report(
        "The Kaibel column, each size from 4 to 71 proven",
        ["slowest size", "its s", "all sizes s"],
        [[slowest, times[slowest], sum(times.values())]],
    )


if __name__ == "__main__":
    with one_core():
        main()
