import pandas as pd
import pytest

from plantwide.scenarios.gradient_combinations import runs

DIFFERING = [
    "weights of c on (dJ/dF_B, dJ/dT_r) at F_A = 1.3",
    "steady-state loss with the printed weights at F_A = 1.3 [$/s]",
    "rate constant a2 [1/s]",
    "three units: weights of c2",
]


def test_figures_tables_and_checks(cli, tmp_path):
    (tmp_path / "checks.csv").write_text(
        "publication,item,printed,recomputed,status,note\nother,a,1,1,matches,\n"
    )
    assert cli("figures", "gradient-combinations", "--out", tmp_path).code == 0
    checks, folder = pd.read_csv(tmp_path / "checks.csv"), tmp_path / "gradient-combinations"
    assert set(checks["publication"]) == {"gradient-combinations", "other"}
    differing = checks[checks["status"] == "differs"]
    assert differing["item"].tolist() == DIFFERING
    assert differing["note"].notna().all()
    assert differing["recomputed"].iloc[0] == "(0.109205, 0.994019)"
    assert float(differing["recomputed"].iloc[1]) == pytest.approx(0.378, abs=5e-4)
    losses = pd.read_csv(folder / "steady-losses.csv").to_numpy()
    assert losses[0] == pytest.approx([1.0, 8.460, 0.732, 0.449, 0.184, 0.416, 0], abs=5e-4)
    assert losses[1] == pytest.approx([1.5, 0.0426, 0.0426, 0.206, 0.0886, 0.272, 0], abs=5e-4)
    assert {path.name for path in folder.glob("*.png")} == {"figure-1.png", "figure-2.png"}


@pytest.mark.parametrize(
    ("figure", "x_g", "x_a", "c"),
    [("figure-1", (0.075, 0.089), 0.12, 0.463), ("figure-2", (0.063, 0.084), 0.1109, 0.0)],
)
def test_the_closed_loop_runs(figure, x_g, x_a, c):
    rows = runs.closed_loop(*runs.CASES[figure]).iloc[1:]
    assert (rows["x_G"].min(), rows["x_G"].max()) == pytest.approx(x_g, abs=6e-4)
    assert rows[["x_A", "c"]].iloc[-1].tolist() == pytest.approx([x_a, c], abs=5e-4)
