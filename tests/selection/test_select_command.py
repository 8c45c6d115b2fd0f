import struct

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

TOY = {
    "Gy": np.array([[11.0, 10], [10, 9], [1, 0], [0, 1]]),
    "Gyd": np.array([[10.0], [10], [0], [0]]),
    "Juu": np.array([[244.0, 222], [222, 202]]),
    "Jud": np.array([[198.0], [180]]),
    "Wd": np.array([1.0]),
    "Wn": np.full(4, 0.01),
}
NAMES = ["z1", "z2", "u1", "u 2"]


@pytest.mark.parametrize(
    ("file", "changes"),
    [
        ("toy.npz", {"names": NAMES}),
        ("toy.npz", {"names": NAMES, "Wn": 0.01 * np.eye(4), "Wd": 1, "Gyd": [10, 10, 0, 0]}),
        ("toy.mat", {"names": NAMES}),
        ("toy.mat", {"names": np.array(NAMES, dtype=object), "Wn": 0.01 * np.eye(4)}),
        ("toy.mat", {"names": NAMES, "Gyd": [10, 10, 0, 0], "Jud": [198, 180]}),
        ("toy.npz", {"names": NAMES, "unused": np.array([None])}),
    ],
)
def test_a_users_own_matrices(cli, file, changes):
    savemat(file, TOY | changes) if file.endswith("mat") else np.savez(file, **TOY | changes)
    (found,) = cli("select", file, "--size", 3, "--json").json["subsets"]
    assert (found["measurements"], found["proven"]) == (["z1", "u1", "u 2"], True)
    assert found["loss"] == pytest.approx(5.019e-4, 1e-3)
    assert np.array(found["H"]) @ [1, -9, 9] == pytest.approx([0, 0], abs=1e-2)  # near H F = 0


@pytest.mark.parametrize(
    ("variables", "loss"),
    [
        ({name.lower(): value for name, value in TOY.items()}, 1.0003),
        ({"model": TOY, "options": {"tolerance": 1}}, 1.0003),
        ({"Gy": [1, 2], "Gyd": [], "Juu": 2, "Jud": [], "Wd": [], "Wn": [1, 1]}, 0.25),
        ({"Gy": [1, 2], "Gyd": [1, 0], "Juu": 2, "Jud": -2, "Wd": 1, "Wn": [0, 0]}, 1.0),
        ({"Gy": 1, "Gyd": [1, 2], "Juu": 2, "Jud": [0, 0], "Wd": [1, 1], "Wn": 0}, 5.0),
    ],
    ids=["lower case", "struct", "no disturbance", "one input", "one measurement"],
)
def test_other_ways_to_save_in_matlab(cli, variables, loss):
    savemat("own.mat", variables)
    assert cli("select", "own.mat", "--json").json["subsets"][0]["loss"] == pytest.approx(
        loss, 1e-4
    )


def matlab_object(name):
    """A string array, as MATLAB writes one: its class, and a reference to data kept elsewhere."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    shape = element(5, struct.pack("<ii", 1, 1))
    reference = matrix(13, shape, element(1, b""), element(6, bytes(4)))
    return matrix(17, *(element(1, text) for text in (name, b"MCOS", b"string")), reference)


def test_matlab_objects_are_refused_only_where_they_are_needed(cli, tmp_path):
    savemat("toy.mat", TOY)
    plain = (tmp_path / "toy.mat").read_bytes()
    (tmp_path / "toy.mat").write_bytes(plain + matlab_object(b"title"))
    assert cli("select", "toy.mat").code == 0
    (tmp_path / "toy.mat").write_bytes(plain + matlab_object(b"names") + matlab_object(b"title"))
    assert "names is a MATLAB object" in cli("select", "toy.mat").err
    (tmp_path / "toy.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400))
    assert "format 7.3; use save(..., '-v7')" in cli("select", "toy.mat").err


def test_a_rule_says_what_it_has_not_proven(cli):
    np.savez("toy.npz", **TOY)
    assert "may lose less" in cli("select", "toy.npz", "--method", "singular-value").out
    assert "may lose less" not in cli("select", "toy.npz").out


def test_a_sensor_without_error_is_valid(cli):
    np.savez("toy.npz", **TOY | {"Wn": np.zeros(4)})
    losses = [row["loss"] for row in cli("select", "toy.npz", "--json").json["subsets"]]
    assert losses == pytest.approx([1.0, 0, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"Gyd": np.ones((3, 1))}, "", "toy.npz: Gyd has shape (3, 1), but Gy has 4 measurement"),
        ({"Jud": np.ones((2, 2))}, "", "Jud has shape (2, 2)"),
        ({"Wn": np.ones(3)}, "", "Wn has shape (3,)"),
        ({"Wn": np.ones((4, 4))}, "", "Wn is not diagonal"),
        ({"Wd": [-1.0]}, "", "Wd holds -1"),
        ({"Wd": [np.inf]}, "", "Wd holds infinity"),
        ({"Juu": [[1, np.nan], [0, 1]]}, "", "Juu holds NaN in row 1, column 2"),
        ({"Juu": [[1, 2], [2, 1]]}, "", "Juu is not positive definite"),
        ({"Juu": [[1, 0.5], [0, 1]]}, "", "Juu is not symmetric"),
        ({"Gy": [[1, 2]], "Gyd": [[1]], "Wn": [1]}, "", "Gy has 1 measurement(s) for 2"),
        ({"Gy": np.ones((4, 2))}, "", "Gy has a rank below 2"),
        ({"Gy": np.array(["a"])}, "", "Gy is not a matrix of real numbers"),
        ({"Jud": None}, "", "Jud missing among Gy, Gyd, Juu, Wd, Wn"),
        ({"Wd": None, "WD": 1, "wd": 2}, "", "both WD and wd could be Wd"),
        ({"names": np.array(NAMES, dtype=object)}, "", "names holds Python objects"),
        ({"names": ["a", "b"]}, "", "names: give 4"),
        ({"names": ["a", "b", "a", "c"]}, "", "'a' is there twice"),
        ({}, "--size 1", "size is 1; give 2 to 4"),
        ({}, "--size two", "--size two"),
        ({}, "--only y1", "1 measurement(s) cannot fix 2"),
        ({}, "--only y1,y5", "only: unknown measurement 'y5'"),
        ({}, "--size 2 --only y1,y2", "leave out size"),
        ({}, "--require y1 --exclude y1,y2", "no subset meets require y1 with exclude y1,y2"),
        ({}, "--size 2 --group y1..y3=3", "3 from the group y1..y3 with size 2"),
        ({}, "--group y1,y2=1 --group y2,y3=1 --group y1,y3=1", "group y2,y3 with 1 from"),
        ({}, "--group y1", "--group y1: write it as"),
        ({}, "--price *=2 --budget 3", "the budget of 3 with a size of at least 2"),
        ({}, "--price y1=2 --budget 3", "prices: 'y2' has none"),
        ({}, "--budget 3", "needs prices"),
        ({}, "--size 2 --method null-space", "H F = 0 needs"),
        ({}, "--method convex-1", "give its rows"),
        ({}, "--row y1", "rows: give 2 sets"),
        ({}, "--loops 1", "loops needs valves"),
        ({}, "--best 0", "best is 0"),
        ({}, "--set d=1", "--set needs a plant"),
        ({}, "--samples 3", "nonlinear check"),
    ],
)
def test_bad_input(cli, changes, arguments, message):
    np.savez("toy.npz", **{k: v for k, v in (TOY | changes).items() if v is not None})
    outcome = cli("select", "toy.npz", *arguments.split())
    assert outcome.code == 2 and message in outcome.err


@pytest.mark.parametrize("file", ["bad.npz", "bad.mat", "bad.csv"])
def test_a_file_that_cannot_be_read(cli, tmp_path, file):
    (tmp_path / file).write_text("1,2\n")
    outcome = cli("select", file)
    assert outcome.code == 2 and file in outcome.err


def test_a_plant_with_files_and_warnings(cli, tmp_path):
    outcome = cli("select", "evaporator", "--size", "2..3", "--best", 2, "--out", "here")
    assert "Size 3, rank 1:\nc1 = -6.267 F2 + F100" in outcome.out
    assert "warning: F2, F100, F200: infeasible at X1 = 4.75" in outcome.err
    assert pd.read_csv("here/subsets.csv")["rank"].tolist() == [1, 2, 1, 2]
    assert {p.name for p in (tmp_path / "here").iterdir()} >= {"H.csv", "loss.png", "nonlinear.csv"}


def test_set_moves_the_nominal_point(cli):
    arguments = ["--only", "T30,T12", "--set", "delta_T=13.5", "--no-check", "--json"]
    (found,) = cli("select", "column-a", *arguments).json["subsets"]
    assert found["measurements"] == ["T30", "T12"]
    assert found["loss"] == pytest.approx(0.362, abs=5e-4)
