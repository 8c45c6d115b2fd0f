import pandas as pd
import pytest

import plantwide as pw

DIFFERING = [
    "example: variable invariant 2, from the printed cost",
    "example: measurement invariant 1, from the printed equations",
    "example: measurement invariant 2, from the printed equations",
    "k1 between regions 1 and 2 [L/(mol h)]",
    "k1 between regions 2 and 3 [L/(mol h)]",
    "active constraints, with the heat equation as printed",
]


def test_figures_tables_and_checks(tmp_path):
    checks, folder = pw.figures("explicit-rto", out=tmp_path), tmp_path / "explicit-rto"
    differing = checks[checks["status"] == "differs"]
    assert differing["item"].tolist() == DIFFERING
    assert differing["note"].all()
    regions, steps = (pd.read_csv(folder / f"{name}.csv") for name in ("regions", "tracking"))
    assert regions["k1_to"].tolist() == [0.6895, 0.8254, 1.2]
    assert steps["regions"].tolist() == ["1", "1 2 3 2", "2 3", "3 2 1 2", "2 1"]
    assert steps["settled_after"].tolist() == pytest.approx([0, 136, 134, 12, 18], abs=0.6)
    assert len(list(folder.glob("*.png"))) == 3
