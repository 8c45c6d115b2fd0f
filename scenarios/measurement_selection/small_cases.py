"""The toy problem of section 3.5, and the random cases of section 4.5."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import minimize

import plantwide as pw
from plantwide.scenarios.measurement_selection import common
from plantwide.scenarios.measurement_selection.common import number

RANDOM_CASES = 200

_ROWS = ("y1..y3", "y4..y6")
_METHODS = ("convex-1", "convex-2", "convex-3")
_DESIGNS = (*_METHODS, "random guesses")
_GUESSES = 10
_PRINTED_CASE = {
    "Gy": np.transpose(
        [
            [1.5815, 0.2926, -1.1876, 1.0759, -1.2974, -0.1218],
            [0.7408, -0.8407, -0.3495, 0.0296, 1.9524, 0.4590],
        ]
    ),
    "Gyd": np.transpose(
        [
            [-0.3993, -0.2254, -0.2803, 1.3067, -0.2844, -0.7917],
            [0.2406, -0.0946, 0.7932, 0.9594, 1.0871, 0.6472],
            [0.6326, 1.9033, -1.1600, -0.3473, -1.6951, 0.9194],
        ]
    ),
    "Juu": [[7.2120, -0.9842], [-0.9842, 0.9595]],
    "Jud": [[1.3803, 0.7609, -0.2084], [-0.9415, 0.2379, 0.0247]],
    "Wd": [0.5074, 0.3662, 0.2266],
    "Wn": [0.0535, 0.0290, 0.0068, 0.0085, 0.0068, 0.0410],
}


def reproduce(random_cases: int = RANDOM_CASES) -> pw.Reproduction:
    """Figure 3.4, and tables 4.1 and 4.2."""
    toy = pw.select(toy_plant(), check=False)
    one, many = _table_4_1(), _table_4_2(random_cases)
    return pw.Reproduction(
        checks=[*_toy_checks(toy), *_one_case_checks(one), *_many_cases_checks(many, random_cases)],
        figures={"figure-3.4": common.loss_plot("Toy problem", "-", {"": toy.subsets}, log=True)},
        tables={"figure-3.4": common.table([toy]), "table-4.1": one, "table-4.2": many},
    )


def toy_plant() -> pw.Plant:
    """Two outputs, two inputs and one disturbance, with the gain (10, 10) that the results need."""
    m = pw.Model("toy")
    u1, u2, d = m.input("u1", 0.0), m.input("u2", 0.0), m.disturbance("d", 0.0, lower=-1, upper=1)
    z1, z2 = 11 * u1 + 10 * u2 + 10 * d, 10 * u1 + 9 * u2 + 10 * d
    for name, value in {"z1": z1, "z2": z2, "u1": u1, "u2": u2}.items():
        m.measure(name, value, bias=0.01)
    m.minimize((z1 - z2) ** 2 + (z1 - d) ** 2)
    return m.build()


def _toy_checks(toy: pw.Selection) -> Iterator[pw.Check]:
    local, H = toy.local, toy.H[1]
    squares, vectors = np.linalg.eigh(local.Juu)
    root = vectors * np.sqrt(squares) @ vectors.T
    misprint = "a misprint: the printed Jud and H follow from (10, 10)"
    yield number("toy: gains of z1, z2 to d", "10 9", local.Gyd[:2], misprint)
    yield number("toy: Juu", "244 222 222 202", local.Juu)
    yield number("toy: Jud", "198 180", local.Jud)
    yield number("toy: Juu^1/2", "11.59 10.46 10.46 9.62", root)
    yield common.subset("toy: best three", "z1,u1,u2", H.columns)
    matched = root @ np.linalg.solve(H.to_numpy() @ local.only(list(H.columns)).Gy, H)
    yield number("toy: H of the best three", "1.02 0.40 0.28 0.76 2.06 1.98", matched)
    yield number(
        "toy: that H scaled, weights of u2", "-0.11 1.00", common.weights(H, "z1,u1", "u2")
    )


def _losses(case: dict[str, Any], generator: np.random.Generator) -> NDArray[np.float64]:
    """The loss of each of the four designs, shape (2, 4): as it comes, and polished."""
    found = [
        [pw.select(case, 6, rows=_ROWS, method=name, polish=polish) for name in _METHODS]
        for polish in (False, True)
    ]
    convex = [[common.loss(selection) for selection in row] for row in found]
    return np.column_stack([convex, _guessed(found[0][0].local, generator)])


def _guessed(local: pw.LocalModel, generator: np.random.Generator) -> tuple[float, float]:
    """The loss of the best of ten random H, and of the local minimum that it leads to."""
    gains, errors = local.scaled_gains, np.hstack([local.F * local.Wd, np.diag(local.Wn)])
    pattern = np.kron(np.eye(2), np.ones(3))

    def log_loss(weights: NDArray[np.float64]) -> float:
        H = pattern * weights
        return float(np.log(np.sum(np.linalg.solve(H @ gains, H @ errors) ** 2) / 2))

    guess = min(generator.normal(size=(_GUESSES, 6)), key=log_loss)
    return np.exp(log_loss(guess)), np.exp(minimize(log_loss, guess).fun)


def _table_4_1() -> pd.DataFrame:
    """‖M‖_F, which is what the thesis's table holds under the name of loss."""
    before, after = np.sqrt(2 * _losses(_PRINTED_CASE, np.random.default_rng(0)))
    return pd.DataFrame({"method": _DESIGNS, "norm": before, "norm_polished": after})


def _one_case_checks(table: pd.DataFrame) -> Iterator[pw.Check]:
    causes = {
        "0.1287": "matching column 2 in both rows gives it, but that does not minimise ‖H Y‖",
        "0.1313": "",
        "0.1328": "as printed, H = 0 solves method 3; we fix the diagonal of D at one",
        "0.8274": "the thesis's ten guesses are not given",
    }
    for row, (printed, cause) in zip(table.to_dict("records"), causes.items(), strict=True):
        yield number(f"table 4.1: {row['method']}", printed, row["norm"], cause)
        yield number(f"table 4.1: {row['method']}, polished", "0.1136", row["norm_polished"], cause)


def _random_case(generator: np.random.Generator) -> dict[str, Any]:
    """Our choice: the thesis does not say how it drew its cases."""
    shapes = {"Gy": (6, 2), "Gyd": (6, 3), "Jud": (2, 3), "Juu": (2, 2)}
    case = {name: generator.normal(size=shape) for name, shape in shapes.items()}
    case["Juu"] = np.abs(case["Juu"].T @ case["Juu"] + 0.1 * np.eye(2)) * [[1, -1], [-1, 1]]
    return case | {"Wd": generator.uniform(0, 1, 3), "Wn": generator.uniform(0, 0.1, 6)}


def _table_4_2(count: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    cases = [_random_case(generator) for _ in range(count)]
    before, after = np.stack([_losses(case, generator) for case in cases], axis=1)
    least = after.min(axis=1, keepdims=True)
    winners = np.argmax(before <= before.min(axis=1, keepdims=True) * (1 + 1e-9), axis=1)
    return pd.DataFrame(
        {
            "method": _DESIGNS,
            "best_percent": 100 * np.bincount(winners, minlength=len(_DESIGNS)) / count,
            "mean_excess": (before - least).mean(axis=0),
            "polished_best_percent": 100 * (after - least < 1e-3).mean(axis=0),
            "polished_mean_excess": (after - least).mean(axis=0),
        }
    )


def _many_cases_checks(table: pd.DataFrame, count: int) -> Iterator[pw.Check]:
    cause = f"the thesis does not give the generator of its 1000 cases; these are {count} of ours"
    printed = {
        "best_percent": ("% of cases in which it is best", "54 5 41 0"),
        "mean_excess": ("mean excess loss", "5.9215 17.3463 6.5061 19.5423"),
        "polished_best_percent": ("% at the best minimum after polishing", "82 75 77 12"),
        "polished_mean_excess": ("mean excess loss after polishing", "0.1800 0.2276 0.1926 0.0172"),
    }
    for column, (item, numbers) in printed.items():
        yield number(
            f"table 4.2, methods 1 to 3 and guesses: {item}", numbers, table[column], cause
        )
