import numpy as np
import pandas as pd
import pytest
from samples import lags, pi, scenario, step, write_tank

import plantwide as pw

STRUCTURES = {"hold": [], "control": [pi(gain=1.0, integral_time=1.0)]}
CASE = scenario(lags(1.0, noise=1.0), structures=STRUCTURES, disturbances=step(0.5))


def test_the_lead_flips_where_noise_costs_more_than_the_disturbance():
    swept = pw.sweep(CASE, "noise", [0, 0.3, 2, 4], runs=20)
    assert swept.flips.to_numpy().tolist() == [[0.3, 2.0, "control", "hold"]]
    losses = swept.table.query("structure == 'control'").set_index("value")["loss"]
    assert losses[0.3] == pw.compare(CASE, noise=0.3, runs=20).summary["loss"][0]


@pytest.mark.parametrize(
    ("key", "changes"),
    [
        ("mismatch.tau1", {"mismatch": {"tau1": 3}}),
        ("disturbances.d.1.step_to", {"disturbances": step(3)}),
        (
            "structures.control.1.gain",
            {"structures": {**STRUCTURES, "control": [pi(gain=3, integral_time=1.0)]}},
        ),
    ],
)
def test_any_number_can_be_swept(key, changes):
    table = pw.sweep(CASE, key, [1, 3], runs=4).table
    assert list(table.query("value == 3")["loss"]) == list(
        pw.compare(CASE | changes, runs=4).summary["loss"]
    )


def test_the_command(cli, tmp_path):
    write_tank(tmp_path)
    found = cli(
        "compare",
        "tank.toml",
        "--sweep",
        "noise.level=0:0.2:3",
        "--runs",
        4,
        "--out",
        "o",
        "--json",
    ).json
    assert [point["value"] for point in found["sweep"]] == [0, 0.1, 0.2]
    assert (tmp_path / "o/sweep.png").exists() and (tmp_path / "o/sweep.csv").exists()
    for sweep, message in {
        "noise.levl=1,2": "did you mean 'level'",
        "noise": "KEY=A,B,C",
        "structures.simc.2.gain=1,2": "unknown position '2'",
    }.items():
        outcome = cli("compare", "tank.toml", "--sweep", sweep)
        assert outcome.code == 2 and message in outcome.err


def test_a_tie_does_not_take_the_lead():
    def flips(*ranks):
        rows = [
            (v, n, r, False)
            for v, pair in enumerate(ranks)
            for n, r in zip("ab", pair, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["value", "structure", "rank", "ideal"])
        return pw.Sweep("k", table, {}).flips.to_numpy().tolist()

    assert flips((1, 1), (2, 1)) == []
    assert flips((2, 1), (1, 1), (1, 2)) == [[0, 2, "b", "a"]]


def test_a_stopped_sweep_resumes_and_loads_again(tmp_path):
    def stop(share):
        if share > 0.5:
            raise KeyboardInterrupt

    def swept(progress):
        return pw.sweep(CASE, "noise", np.arange(2), runs=3, out=tmp_path, progress=progress)

    with pytest.raises(KeyboardInterrupt):
        swept(stop)
    shares = []
    resumed, loaded = swept(shares.append), pw.load_results(tmp_path)
    assert min(shares) >= 0.5
    pd.testing.assert_frame_equal(resumed.table, pw.sweep(CASE, "noise", [0, 1], runs=3).table)
    pd.testing.assert_frame_equal(loaded.table, resumed.table)
    assert loaded.to_dict() == resumed.to_dict() and "control" in repr(loaded)
    assert loaded._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("key", "values", "options", "message"),
    [
        ("seed", [1, 2], {"seed": 3}, "given too"),
        ("structures.control.1.gain", [1, 2], {"structures": ["hold"]}, "none of the structures"),
        ("noise", [1, 1], {}, "different values"),
        ("noise", [1, "a"], {}, "give a number"),
    ],
)
def test_a_sweep_that_could_show_nothing_is_refused(key, values, options, message):
    with pytest.raises(pw.InputError, match=message):
        pw.sweep(CASE, key, values, **options)
