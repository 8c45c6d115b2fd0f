import pandas as pd
import pytest

import plantwide as pw


def test_figures_tables_and_checks(tmp_path):
    checks, folder = pw.figures("explicit-rto", out=tmp_path), tmp_path / "explicit-rto"
    differing = checks[checks["status"] == "differs"]
    assert len(differing) == 6 and differing["note"].all()
    assert not differing["item"].str.startswith(("invariant", "region tracking")).any()
    regions, steps = (pd.read_csv(folder / f"{name}.csv") for name in ("regions", "tracking"))
    assert regions["k1_to"].tolist() == [0.6895, 0.8254, 1.2]
    assert steps["regions"].tolist() == ["1", "1 2 3 2", "2 3", "3 2 1 2", "2 1"]
    assert steps["settled_after"].tolist() == pytest.approx([0, 136, 134, 12, 18], abs=0.6)
    assert len(list(folder.glob("*.png"))) == 3
