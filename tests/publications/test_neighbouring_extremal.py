import pandas as pd
import pytest

import plantwide as pw

# Open loop, noise-free and noise-optimal design in cases 1 and 4, from a separate simulation.
LOSSES = {
    ("A", 0): [167.9, 0.014, 1.04, 600.5, 0.063, 1.32],
    ("A", 5): [168, 4.71, 1.86, 600, 4.84, 2.12],
    ("A", 20): [168, 75.1, 14.2, 600, 76.5, 14.2],
    ("B", 5): [205, 42.8, 39.6, 630, 37.1, 34.4],
    ("B", 20): [760, 685, 620, 1082, 593, 532],
    ("C", 10): [168, 7511, 1323, 600, 7649, 1289],
}
DIFFERING = [
    "y_n (45)",
    "Jud (46)",
    "Wu",
    "Wn as the stated 10 % of nominal",
    "Wdu as the stated 10 % of nominal",
    "H (48), with X as (33) implies",
    "H (48), with X as (37) prints it",
    "K_y (49)",
    "K_u (49)",
    "K_y (50)",
    "K_u (50)",
    "table 2, case 4: optimal q_A, q_B",
    "reading C: with noise, the noise-optimal design beats open loop",
]


def test_figures_tables_and_checks(tmp_path):
    checks = pw.figures("neighbouring-extremal", out=tmp_path).set_index("item")
    folder = tmp_path / "neighbouring-extremal"
    assert {f"figure-{n}.png" for n in range(1, 6)} <= {path.name for path in folder.iterdir()}
    losses = pd.read_csv(folder / "mean-losses.csv", index_col=[0, 1, 2])
    for (reading, level), expected in LOSSES.items():
        found = losses.loc[[(reading, level, 1), (reading, level, 4)]].to_numpy().ravel()
        assert found == pytest.approx(expected, rel=0.06)
    differing = checks[checks["status"] == "differs"]
    assert differing.index.tolist() == DIFFERING
    assert differing["note"].all()
    assert "(-0.167, -28.59; -0.05594, 22.99)" in differing.loc["Jud (46)", "note"]
    assert differing["recomputed"].iloc[-1] == "in 2 of 12 cases and levels"
