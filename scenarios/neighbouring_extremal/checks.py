"""What the paper prints, beside what the model gives."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

import plantwide as pw
from plantwide import toolkit as tk
from plantwide.controllers.neighbouring_extremal import NeighbouringExtremal
from plantwide.scenarios.neighbouring_extremal import study

_TWO_DECIMALS, _FOUR_DECIMALS = 5e-3, 5e-5
_TABLE_2 = ((0.57, 0.78), (0.54, 0.75), (0.57, 0.79), (0.53, 0.74))
_H = ((-11.69, -11.95, 0.29, 0.84, 0.24), (0.07, -0.71, -0.25, -0.27, 0.21))


def design(plant: pw.Plant) -> Iterator[pw.Check]:
    """Section 4: the nominal optimum, the local model, the weights and the gains."""
    nominal = pw.optimize(plant)
    local = pw.local_model(nominal)
    yield _rounded("u_n (45)", (0.56, 0.77), nominal.u)
    yield _rounded("y_n (45)", (0.058, 0.05, 0.78), nominal.x, (5e-4, 5e-3, 5e-3))
    yield _rounded("Juu (46)", ((18.17, -12.12), (-12.12, 9.71)), local.Juu)
    yield pw.Check(
        "Jud (46)",
        ((-0.17, -28.6), (-0.06, 22.9)),
        local.Jud,
        (5e-3, 5e-2),
        "the printed matrix is only the third of the four terms of (15), which is "
        f"{_text(_third_term(nominal))}; the printed gains belong to the whole",
    )
    yield _rounded("G (47)", ((0.54, -0.36), (-0.45, 0.36), (0.34, -0.28)), local.Gy)
    yield _rounded("Gd (47)", ((-0.06, 0.71), (-0.03, -0.73), (0.06, -0.71)), local.Gyd)
    yield from _weights(nominal, local)
    yield from _gains(nominal, local)


def cases(optima: pd.DataFrame) -> Iterator[pw.Check]:
    """Table 2."""
    inputs = optima[["q_A", "q_B"]].to_numpy()
    for case, printed, found in zip(study.CASES, _TABLE_2, inputs, strict=True):
        yield _rounded(f"table 2, case {case}: optimal q_A, q_B", printed, found)


def claims(losses: pd.DataFrame) -> Iterator[pw.Check]:
    """Section 4.3, which gives no numbers."""
    held, blind, aware = (losses[policy] for policy in study.POLICIES)
    quiet = losses["level"] == 0
    yield _claim(
        "without noise both designs beat open loop, and the noise-free design is best",
        ((blind < aware) & (aware < held))[quiet & (losses["reading"] == "A")],
        f"open loop loses at least {(held / aware)[quiet].min():.0f} times as much",
    )
    for reading, meaning in study.READINGS.items():
        noisy = ~quiet & (losses["reading"] == reading)
        ratio = (blind / aware)[noisy]
        yield _claim(
            f"reading {reading}: with noise, the noise-optimal design beats the noise-free one",
            ratio > 1,
            f"the noise-free design loses {ratio.min():.2f} to {ratio.max():.2f} times as much",
        )
        yield _claim(
            f"reading {reading}: with noise, the noise-optimal design beats open loop",
            (aware < held)[noisy],
            f"in this reading {meaning}",
        )


def _weights(nominal: pw.Optimum, local: pw.LocalModel) -> Iterator[pw.Check]:
    yield pw.Check("Wd", (0.1625, 0.0035), local.Wd / 2, _FOUR_DECIMALS)
    moves = np.linalg.solve(local.Juu, local.Jud) * local.Wd / 2
    yield pw.Check(
        "Wu",
        (0.0017, 0.0025),
        np.linalg.norm(moves, axis=1),
        _FOUR_DECIMALS,
        "the paper does not say how Wu follows from Wd; ours is the standard deviation of the "
        "optimal inputs, about ten times theirs. Wu has no effect on H or on the gains",
    )
    weights = {"Wn": ((0.0003, 0.0003, 0.0039), nominal.x), "Wdu": ((0.0028, 0.0038), nominal.u)}
    literal = _settings(nominal, **study.design(nominal, 0.1))["H"][0]
    note = f"the printed H belongs to 0.5 %; with 10 % its first row would be {_text(literal)}"
    for name, (printed, values) in weights.items():
        yield pw.Check(f"{name} as 0.5 % of nominal", printed, 0.005 * values, _FOUR_DECIMALS)
        item = f"{name} as the stated 10 % of nominal"
        yield pw.Check(item, printed, 0.1 * values, _FOUR_DECIMALS, note)


def _gains(nominal: pw.Optimum, local: pw.LocalModel) -> Iterator[pw.Check]:
    aware = _settings(nominal, **study.design(nominal))
    blind = _settings(nominal, noise_optimal=False)
    yield _rounded("H (48), with X as (33) implies", _H, aware["H"])
    as_printed = _estimator_of_equation_37(nominal, local)
    note = "(37) lets the input error into the known command, which (33) does not"
    yield pw.Check("H (48), with X as (37) prints it", _H, as_printed, _TWO_DECIMALS, note)
    yield _rounded("K_y (49)", ((-1.34, -0.66, 0.26), (-1.76, -0.49, 0.46)), aware["K_y"])
    implied = -np.linalg.solve(local.Juu, local.Jud) @ np.array(_H)[:, 3:]
    note = f"the printed sign is wrong: (42) with the printed H gives {_text(implied)}"
    yield pw.Check("K_u (49)", ((-0.35, 0.17), (-0.57, 0.32)), aware["K_u"], _TWO_DECIMALS, note)
    yield _rounded("K_y (50)", ((-0.87, -0.42, 0.86), (-1.21, -0.07, 1.21)), blind["K_y"])
    digits = ((5e-4, 5e-3), (5e-3, 5e-3))
    yield _rounded("K_u (50)", ((-0.015, 0.08), (0.22, -0.06)), blind["K_u"], digits)


def _settings(nominal: pw.Optimum, **keys: Any) -> dict[str, Any]:
    return NeighbouringExtremal(**keys).derive(nominal, 1.0).settings()


def _estimator_of_equation_37(nominal: pw.Optimum, local: pw.LocalModel) -> NDArray[np.float64]:
    g_u, w_d = np.r_[local.Gy, np.eye(2)], np.diag(local.Wd / 2)
    w_n, w_du = (np.diag(study.DESIGN_ERROR * values) for values in (nominal.x, nominal.u))
    own = np.pad(np.c_[local.Gyd @ w_d, w_n], ((0, 2), (0, 0)))
    x = np.c_[own, g_u * [0.0017, 0.0025], g_u @ w_du]
    return np.asarray(w_d @ np.linalg.pinv(x)[:2])


def _third_term(nominal: pw.Optimum) -> NDArray[np.float64]:
    """−F_uᵀ F_x⁻ᵀ L_xd, with L = J + λᵀF."""
    n_x, n_u = len(nominal.x), len(nominal.u)
    sensitivity = tk.ReducedModel(nominal, list(nominal.inputs.index)).sensitivity
    return np.asarray(sensitivity[:n_x].T @ tk.lagrangian_hessian(nominal)[:n_x, n_x + n_u :])


def _rounded(
    item: str, printed: ArrayLike, found: ArrayLike, tolerance: ArrayLike = _TWO_DECIMALS
) -> pw.Check:
    """A check whose note says so where the last printed digit is off."""
    gap, half_digit = np.abs(np.subtract(printed, found)), np.asarray(tolerance)
    off, cut = gap > half_digit, (np.abs(printed) < np.abs(found)) & (gap < 2 * half_digit)
    note = "cut off after the last printed digit, not rounded" if off.any() else ""
    if not cut[off].all():
        note = f"off by {gap.max():.3f} at most, probably from rounded intermediate results"
    return pw.Check(item, printed, found, tolerance, note)


def _claim(item: str, holds: "pd.Series[bool]", note: str) -> pw.Check:
    found = "always" if holds.all() else f"in {holds.sum()} of {len(holds)} cases and levels"
    return pw.Check(item, "always", found, note=note)


def _text(matrix: ArrayLike) -> str:
    rows = (", ".join(f"{number:.4g}" for number in row) for row in np.atleast_2d(np.array(matrix)))
    return f"({'; '.join(rows)})"
