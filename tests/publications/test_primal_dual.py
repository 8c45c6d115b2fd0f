import numpy as np
import pandas as pd
import pytest

from plantwide.scenarios._optima import boundary
from plantwide.scenarios.primal_dual import reactor

DIFFERING = [
    "equation 11: slope of the heating cost at the nominal optimum",
    "gain from Tin to T at the nominal optimum",
    "table 2: dual gain 1",
    "table 2: dual gain 2",
    "table 2: gradient gains",
    "diagonal RGA element of the Hessian",
    "accumulated profit of C2",
    "accumulated profit of C3",
    "C2 reaches the optimum in both regions, tuned as printed",
    "C3 reaches the optimum in both regions, tuned as printed",
]


def test_figures_tables_and_checks(cli, tmp_path):
    assert cli("figures", "primal-dual", "--out", tmp_path).code == 0
    checks, folder = pd.read_csv(tmp_path / "checks.csv"), tmp_path / "primal-dual"
    assert {path.stem for path in folder.glob("*.png")} == {f"figure-{i}" for i in range(1, 6)}
    differing = checks[checks["status"] == "differs"]
    timed = differing["item"].str.startswith("table 1")
    assert differing["item"][~timed].tolist() == DIFFERING
    assert differing["note"][~timed].notna().all()
    reached = checks[checks["item"].str.contains("reaches the optimum")]
    assert reached["recomputed"].tolist() == ["yes", "no", "yes", "no"]

    # From an independent implementation of the three approaches.
    losses = pd.read_csv(folder / "losses.csv")
    assert losses["profit"].tolist() == pytest.approx([31915.9, 31929.1, 31915.6], abs=1)
    assert losses["loss"].tolist() == pytest.approx([172, 1349, 1343], rel=0.1)
    assert losses["T_peak"].tolist() == pytest.approx([0.01, 3.29, 4.03], rel=0.1, abs=0.05)
    optima = pd.read_csv(folder / "optimum.csv")
    assert optima["F"].tolist() == pytest.approx([2.23070, 6.70030, 12.39352], rel=1e-4)
    assert optima["lambda_T"].tolist() == pytest.approx([0, 38.763, 96.635], abs=0.01)


def test_the_derivatives_at_the_nominal_optimum():
    g, h = reactor.gains(reactor.optimum_at(*reactor.POINTS["nominal"]))
    assert g == pytest.approx(np.array([[0.002180, -0.000068], [-0.003871, 0.044597]]), abs=2e-6)
    assert h == pytest.approx(np.array([[0.003940, -0.012243], [-0.012243, -0.120501]]), abs=2e-6)
    edge = boundary(reactor.PLANT.with_values({"CBin": 0.03}), "T", "CAin", 0.27, 0.33)
    assert edge + 0.03 == pytest.approx(0.319, abs=5e-4)
