"""Logs without a header or a time column, in words, and from LabVIEW."""

import numpy as np
import pytest

import plantwide as pw
from plantwide.logs import read_log

PLANT = """
import plantwide as pw


def plant():
    m = pw.Model("lag", time_unit="min")
    x = m.state("x", guess=1.0)
    u = m.input("u", guess=1.0, lower=-100, upper=100)
    d = m.disturbance("d", nominal=0.0)
    m.derivative(x, u + d - x)
    m.measure("y", x, noise=0.0)
    m.minimize((x - 1) ** 2)
    return m.build()
"""


@pytest.fixture
def read(tmp_path):
    def read(text, column, **options):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        return read_log(tmp_path / "log.csv", column, "s", **options)

    return read


def points(log):
    return list(zip(log.times.round(9).tolist(), log.values.tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5,9\n2,2,2\n4,3,9\n",
        "0;1,5;9\n2;2;2\n4;3;9\n",
        "0, 1.5, 9\n2, 2, 2\n4, 3, 9\n",
        "  0  1.5  ON\n  2  2  ON\n  4  3  OFF\n",
        "Test run\n\n0\t1,5\t9\n2\t2\t2\n4\t3\t9\nEnd\n",
        "Test run,,\n,,\n0,1.5,9\n2,2,2\n4,3,9\n",
        "08:00:00,1.5\n08:00:02,2\n08:00:04,3\n",
        "2024-01-31 08:00:01,1.5\n2024-01-31 08:00:03,2\n2024-01-31 08:00:05,3\n",
    ],
)
def test_no_header(read, text):
    log = read(text, 2)
    assert points(log) == [(0, 1.5), (2, 2), (4, 3)]
    assert "no header" in log.notes[0]


def test_a_remark_amid_the_rows_is_no_header(read):
    rows = [f"{n},{n % 3}\n" for n in range(12)]
    assert len(read("".join([*rows[:8], "paused,here\n", *rows[8:]]), 2).values) == 12


def test_columns_by_number_and_names_that_are_numbers(read):
    assert points(read("F,F,Step\n1,2,0\n3,4,1\n", 2, time_column=3)) == [(0, 2), (1, 4)]
    assert points(read("Time,3,F\n0,1,2\n1,5,6\n", "3")) == [(0, 1), (1, 5)]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("F\n1.5\n2\n3\n", "F"),
        ("F\n1,5\n2\n3\n", "F"),
        ("Feed\nF\nkg/h\n1.5\n2\n3\n", "F"),
        ("1.5\n2\n3\n", 1),
        ("T;F\n20;1,5\n21;2\n29;3\n", "F"),
        ("u,F\n%,m\n7,1.5\n7,2\n8,3\n", "F"),
        ("7,1.5\n7,2\n8,3\n", 2),
    ],
)
def test_no_time_column(read, text, column):
    log = read(text, column, sample_time="0.5 min")
    assert points(log) == [(0, 1.5), (30, 2), (60, 3)]
    assert "30 s apart" in log.notes[-1]


def test_a_missing_value_keeps_its_place_in_time(read):
    assert points(read("u,F\n7,Bad\n7,2\n8,\n8,3\n", "F", sample_time=5)) == [(5, 2), (15, 3)]


def test_a_time_column_goes_before_the_sample_time(read):
    log = read("time [s],F\n0,1\n2,3\n", "F", sample_time=5)
    assert points(log) == [(0, 1), (2, 3)] and "not from sample_time" in log.notes[0]


@pytest.mark.parametrize("words", ["OFF ON", "False TRUE", "closed Open", "FALSCH WAHR", "0 on"])
def test_words_for_two_states(read, words):
    off, on = words.split()
    for text in (f"t,F\n0,{off}\n1,{on}\n", f"Tag,t,Value\nF,0,{off}\nA,0,7\nF,1,{on}\n"):
        log = read(text, "F")
        assert points(log) == [(0, 0), (1, 1)] and f"{on!r} as 1" in log.notes[-1]


def test_such_a_word_among_numbers_is_a_missing_value(read):
    assert points(read("t,F\n0,80\n1,High\n2,90\n", "F")) == [(0, 80), (2, 90)]


def labview(names, *segments, dimension="Time"):
    text = "LabVIEW Measurement\t\nWriter_Version\t2\nTime\t09:54:07.28\n***End_of_Header***\t\n"
    for rows in segments:
        text += (
            "\t\nChannels\t2\t\t\nDate\t2024/01/31\t2024/01/31\t\nY_Unit_Label\tV\tbar\t\n"
            f"X_Dimension\t{dimension}\t{dimension}\t\nX0\t0.0E+0\t0.0E+0\t\n"
            f"Delta_X\t0.250\t0.250\t\n***End_of_Header***\t\t\t\n{names}\tComment\n{rows}"
        )
    return text


@pytest.mark.parametrize("marks", [{}, {".": ","}, {"\t": ","}])
@pytest.mark.parametrize(
    "segments",
    [
        ["0.000000\t7.000000\t1.500000\tstart\n0.250000\t7.000000\t3.000000\n"],
        ["\t7.000000\t1.500000\n\t7.000000\t3.000000\n"],
        ["\t7.000000\t1.500000\n", "\t7.000000\t3.000000\n"],
    ],
)
def test_labview(read, segments, marks):
    log = read(labview("X_Value\tA\tP", *segments).translate(str.maketrans(marks)), "P")
    assert (points(log), log.unit, log.notes) == ([(0, 1.5), (0.25, 3)], "bar", ())


def test_labview_with_a_time_for_each_channel(read):
    text = labview("X_Value\tA\tX_Value\tP", "0\t7\t0\t1.5\n1\t7\t2\t3\n")
    assert points(read(text, "P")) == [(0, 1.5), (2, 3)]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("0,1\n1,2\n", 3, "no column 3; give a name, or 1 to 2"),
        ("0,1\n1,2\n", "F", "choose from column 1, column 2"),
        ("PV,F\n5,1\n5,2\n4,2\n", "F", "no column looks like time; give the time between rows"),
        (labview("X_Value\tA\tP", "0\t1\t2\n", dimension="Frequency"), "P", "'Frequency'"),
        (labview("X_Value\tA\tP", "\t1\t2\n").replace("Delta_X", "X"), "P", "Delta_X"),
    ],
)
def test_refusals(read, text, column, message):
    with pytest.raises(pw.InputError, match=rf"log\.csv: .*{message}"):
        read(text, column)


@pytest.mark.parametrize(
    ("text", "options", "midway", "note"),
    [
        ("Time,F\n0,0\n60,0\n120,1\n600,1\n", 'column = "F"', 0, "'Time' is in min"),
        ("Time,F\n0,0\n60,0\n120,1\n600,1\n", 'column = "F", elapsed_unit = "s"', 0.5, None),
        ("t_s,F\n0,OFF\n90,OFF\n90,ON\n600,ON\n", "column = 2", 1, "Made a step"),
        ("0\n0\n1\n1\n", 'column = 1, sample_time = "60 s"', 0.5, "60 s apart"),
    ],
)
def test_a_scenario_reads_the_same(tmp_path, text, options, midway, note):
    (tmp_path / "lag.py").write_text(PLANT)
    (tmp_path / "d.csv").write_text(text)
    (tmp_path / "case.toml").write_text(
        'plant = "lag.py"\nduration = 3\nsample_time = 0.25\nstructures.hold = []\n'
        f'disturbances.d = {{ file = "d.csv", {options} }}\n'
    )
    result = pw.run(tmp_path / "case.toml", "hold", engine="reference")
    d = result.trajectory().set_index("time")["d"]
    assert d[[1.0, 1.5, 2.0]].tolist() == pytest.approx([0, midway, np.sign(midway)])
    said = " ".join(result.about["notes"])
    assert note in said if note else "Assumed" not in said
