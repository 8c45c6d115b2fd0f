import csv
import io
import sys
from datetime import date, datetime, time, timedelta
from itertools import accumulate

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plantwide.errors import InputError
from plantwide.logs import read_log, reader


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "feed.csv"

    def read(text, column="FI-101", saved_as="utf-8", **options):
        path.write_bytes(text.encode(saved_as))
        return read_log(path, column, "min", **options)

    return read


def timed(*stamps, header="Time"):
    return f"{header};FI-101\n" + "".join(f"{stamp};{n}\n" for n, stamp in enumerate(stamps))


def valued(*values, separator=";"):
    rows = [("Time", "FI-101"), *enumerate(values)]
    return "".join(f"{first}{separator}{second}\n" for first, second in rows)


def points(log):
    return list(zip(log.times.round(9).tolist(), log.values.tolist(), strict=True))


def said(log):
    return " ".join(log.notes)


@pytest.mark.parametrize(
    "text",
    [
        "t,FI-101\n0,1.5\n2,3\n",
        "t|FI-101\r\n0|1.5\r\n2|3",
        "t\t fi-101 \n\n0\t1,5\n \n2\t3\n\t\n",
        "sep=:\nt:FI-101\n0:1.5\n2:3\n",
        '"FI 101", "t",\n"1,5", "0",\n3, 2,\n',
        "Export of FI-101\nTag,FI-101\nInterval,60\n\nt,A,FI-101\n0,9,1.5\n2,9,3\nTotal,18,4.5\n",
        ",Feed,Top\nt,FI-101,TI-1\n0,1.5,9\n2,3,9\n",
        "# t FI-101\n0 1.5\n# paused\n2 3\n",
        "Run time    Top temp    FI-101\n       0          9       1.5\n  2    9    3\n",
        "Date Time FI-101\n2024-01-31 08:00:00 1,5\n2024-01-31 08:02:00 3\n",
        't,FI-101,Note\n0,1.5,"two\nlines, 2"\n2,3\n',
        "t,FI-101\n0,1.5\nt,FI-101\n2,3\n",
        "t,FI-101\n2,3\n0,1.5\n",
        ",t,FI-101\n0,0,1.5\n1,2,3\n",
        "Time,A,Time,FI-101\n0,9,5,1.5\n1,9,7,3\n",
        "Date,Time,FI-101\n31.01.2024,23:59,1.5\n01.02.2024,00:01,3\n",
        "Time,FI-101,Date\n11:59 PM,1.5,1/31/2024\n12:01 AM,3,2/1/2024\n",
        "Date,Time,FI-101\n45322,23:59:00,1.5\n45323,00:01:00,3\n",
        "Report, plant A, time range, last week\nTime,FI-101\n0,1.5\n2,3\n",
        "Time,101,FI-101\n0,9,1.5\n2,9,3\n",
        "t,T,h,FI-101\n0,300,1,1.5\n2,301,2,3\n",
        "Tag,Time,Value\nA,0,9\nFI-101,0,1.5\nA,2,9\nFI-101,2,3\n",
        "t,FI-101,Quality\n0,1.5,Good\n1,0,Bad\n2,3,Good\n",
        "Run time,FI-101\nminutes,%\n0,1.5\n2,3\n",
        "Sample,FI-101\n[min],[-]\n0,1.5\n2,3\n",
    ],
)
def test_layouts(read, text):
    assert points(read(text)) == [(0, 1.5), (2, 3)]


@pytest.mark.parametrize(
    "stamps",
    [
        ("2024-01-31T23:30:00Z", "2024-02-01T01:00:00.000Z"),
        ("2024-03-31T01:30+01:00", "2024-03-31T04:00+02:00"),
        ("2024-11-03 01:00 EDT", "2024-11-03 01:30 EST"),
        ("2024-01-31 08:00:00 -0330", "2024-01-31 13:00:00 UTC"),
        ("1/31/2024 11:30 PM", "2/1/2024 1:00 AM"),
        ("1/2/2024 11:00 a.m.", "1/2/2024 12:30 p.m."),
        ("31/01/24 23:30", "01/02/24 01:00"),
        ("24-01-30 23:30", "24-01-31 01:00"),
        ("01.02.2024 23.30.00", "02.02.2024 01.00.00"),
        ("31-JAN-24 23:30:00.0", "01-FEB-24 01:00:00.0"),
        ("Wed, January 31, 2024 11:30 PM", "Thu, February 1, 2024 1 AM"),
        ("31. Dez. 2023 23:30", "1. Januar 2024 01:00"),
        ("Wed Jan 31 23:30:00 2024", "Thu Feb  1 01:00:00 2024"),
        ("2024/1/31", "2024/1/31 1:30"),
        ("20240131233000", "20240201010000"),
        ("1706700000", "1706705400"),
        ("1706700000000", "1706705400000"),
        ("23:00:00", "24:30:00"),
        ("23:30:00", "01:00:00"),
        ("0 days 23:30:00", "1 days 01:00:00"),
        ("0:00", "1:30"),
        ("00:30.0", "90:30.0"),
        ("0 h", "1.5 h"),
    ],
)
def test_spellings_of_time(read, stamps):
    assert points(read(timed(*stamps))) == [(0, 0), (90, 1)]
    assert points(read(timed(*reversed(stamps)))) == [(0, 1), (90, 0)]


@pytest.mark.parametrize(
    ("header", "options", "minutes"),
    [
        ("Time", {}, 6),
        ("time [s]", {}, 0.1),
        ("Time (hours)", {}, 360),
        ("t_h", {}, 360),
        ("ElapsedSeconds", {}, 0.1),
        ("millis", {}, 1e-4),
        ("millis()", {}, 1e-4),
        ("timems", {}, 1e-4),
        ("Zeit / Sekunden", {}, 0.1),
        ("Time (in hours)", {}, 360),
        ("seconds_since_start", {}, 0.1),
        ("time [s]", {"elapsed_unit": "h"}, 360),
        ("Step", {"time_column": "step"}, 6),
    ],
)
def test_units_of_elapsed_time(read, header, options, minutes):
    log = read(timed(10, 16, header=header), **options)
    assert log.times == pytest.approx([0, minutes])
    assert ("Assumed that" in said(log)) == (header in ("Time", "Step"))


def test_excel_dates_as_numbers(read):
    assert read(timed(45322.33333, 45322.375, header="Timestamp")).times.tolist() == [0, 60]


@pytest.mark.parametrize(
    "text",
    [
        "t [s],FI-101 [m³/h]\n0,1\n60,2\n",
        "t,FI-101\n(s),(m³/h)\n0,1\n60,2\n",
        "t,FI-101\n,Feed to the first column\ns,m³/h\n0,1\n60,2\n",
    ],
)
@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "cp1252"])
def test_units(read, text, saved_as):
    log = read(text, saved_as=saved_as)
    assert (points(log), log.unit) == ([(0, 1), (1, 2)], "m³/h")


@pytest.mark.parametrize(
    ("texts", "options", "values"),
    [
        (("1,234", "2,5"), {}, [1.234, 2.5]),
        (("1,234", "0,567"), {}, [1.234, 0.567]),
        (("1,234", "2,000.5"), {}, [1234, 2000.5]),
        (("1.234", "1.234.567"), {}, [1234, 1234567]),
        (("1,234", "2"), {"decimal": "."}, [1234, 2]),
        (("1,234", "2"), {"decimal": ","}, [1.234, 2]),
        (("1\u00a0234,5", "1'000"), {}, [1234.5, 1000]),
        (("−1", "2-", "(3)", "-4,5E-1"), {}, [-1, -2, -3, -0.45]),
        (("12.5 %", "13 %"), {}, [12.5, 13]),
    ],
)
def test_spellings_of_numbers(read, texts, options, values):
    assert read(valued(*texts), **options).values.tolist() == values


def test_bad_cells_are_skipped_and_said(read):
    log = read(valued("Bad", 1, "I/O Timeout", "", "inf", "1e999", "#N/A", 2))
    assert points(log) == [(1, 1), (7, 2)]
    assert log.notes[1:] == ("Skipped 6 rows without a number (first on line 2: 'Bad').",)


def test_duplicates_and_gaps_are_said(read):
    log = read(timed(0, 1, 1, 2, 3, 50))
    assert points(log) == [(0, 0), (1, 2), (2, 3), (3, 4), (50, 5)]
    assert "1 row with a duplicate time replace the value before (line 4" in said(log)
    assert "1 gap of up to 2820 s" in said(log)


def test_late_rows_are_sorted_and_said(read):
    log = read(timed(*(f"2024-01-31 08:0{minute}" for minute in (0, 2, 1, 3))))
    assert points(log) == [(0, 0), (1, 2), (2, 1), (3, 3)]
    assert "1 row that came out of order (line 4" in said(log)


def test_day_first_settles_the_order(read):
    text = timed("01/02/2024", "01/03/2024")
    assert read(text, day_first=True).times[-1] == 29 * 1440
    assert read(text, day_first=False).times[-1] == 1440


def test_a_log_that_runs_over_midnight_shows_its_order(read):
    log = read(timed("01/02/2024 22:00", "01/02/2024 23:00", "02/02/2024 00:00"))
    assert log.times.tolist() == [0, 60, 120]
    assert "day/month" in said(log)


def local_stamps(start, zone, minutes):
    stamps = pd.date_range(start, periods=300 // minutes, freq=f"{minutes}min", tz=zone)
    return list(stamps.strftime("%Y-%m-%d %H:%M"))


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize(
    ("start", "zone"), [("2024-10-27", "Europe/Oslo"), ("2024-11-03", "America/Chicago")]
)
def test_a_repeated_hour(read, start, zone, minutes):
    stamps, expected = local_stamps(start, zone, minutes), list(range(0, 300, minutes))
    for order in (stamps, stamps[::-1], sorted(stamps)):
        assert read(timed(*order), timezone=zone).times.tolist() == expected
    detected = read(timed(*stamps))
    assert detected.times.tolist() == expected
    assert "end of daylight saving" in said(detected)


def test_a_skipped_hour(read):
    text = timed(*local_stamps("2024-03-31", "Europe/Oslo", 30))
    assert read(text, timezone="Europe/Oslo").times.tolist() == list(range(0, 300, 30))
    assert read(text).times[-1] == 330
    assert "may be the hour skipped" in said(read(text))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (timed("01/02/2024", "01/03/2024"), {}, "line 2: '01/02/2024'.*day_first = true"),
        (timed("13/01/2024", "01/14/2024"), {}, "line 3: '01/14/2024' is not a day/month"),
        (timed("13/01/2024"), {"day_first": False}, "line 2.*day_first = true"),
        (valued("998", "1,234"), {}, "line 3: '1,234'.*decimal = \",\""),
        (valued("998", "1.234"), {}, "line 3: '1.234'.*decimal"),
        (valued("998", "1.234", separator="\t"), {}, "line 3: '1.234'.*decimal"),
        (valued("1,5", "2,5", separator=","), {}, "line 2.*3 cells"),
        (valued("Bad", "Bad"), {}, "line 2: 'Bad' is not a good number"),
        (timed(45322.5, 45322.6), {}, "line 2.*Excel date.*elapsed_unit"),
        (timed(0, 1, 2, 0, 1), {}, "line 5: '0' goes back"),
        (timed(*["2024-01-30", "2024-01-31"] * 2), {}, "line 4.*another value"),
        (timed(0, 1, header="Time [weeks]"), {}, "'weeks'.*elapsed_unit"),
        (timed(0, 1, header="T1"), {}, 'time_column = "T1"'),
        (timed("2024-01-31 08:00Z", "2024-01-31 09:00"), {}, "line 3.*timezone"),
        (timed("2024-03-31 02:30"), {"timezone": "Europe/Oslo"}, "line 2.*never showed"),
        (timed("2024-01-31"), {"timezone": "Europe/Olso"}, "did you mean 'Europe/Oslo'"),
        (timed(0, 1), {"sheet": "Data"}, "has no sheets"),
        ("t,FI-102\n0,1\n", {}, "did you mean 'FI-102'"),
        ("t,FI-101,FI-101\n0,1,2\n", {}, "number 2.*number 3"),
        ('t,FI-101,Note\n0,1,"open\n1,2,ok\n', {}, "line 2 opens a quote"),
        ("Tag,Time,Value\nA,0,1\nB,0,2\n", {"column": "Value"}, 'column = "A"'),
        ("t,FI-101\n", {}, "no table"),
        ("", {}, "empty"),
        ("PK\x03\x04broken", {}, "not a readable Excel workbook"),
    ],
)
def test_refusals_name_the_file_and_the_fix(read, text, options, message):
    with pytest.raises(InputError, match=rf"feed\.csv: .*{message}"):
        read(text, **options)


def test_a_code_page_can_be_given(read):
    text = "Time;Průtok\n0;1\n"
    assert read(text, "Průtok", "cp1250", encoding="cp1250").values.tolist() == [1]
    with pytest.raises(InputError, match="encoding = "):
        read(text, "Průtok", "cp1250")


def test_a_file_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(reader, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="the limit is"):
        read(timed(0, 1))


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        (["Time"], [datetime(2024, 1, 31, 22, 30)], [datetime(2024, 2, 1)]),
        (["Date", "Time"], [date(2024, 1, 31), time(23)], [date(2024, 2, 1), time(0, 30)]),
        (["Time"], [timedelta(hours=23)], [timedelta(hours=24.5)]),
        (["t [h]"], [1.125], [2.625]),
    ],
)
def test_workbooks(tmp_path, header, first, second):
    rows = [["Feed"], [], [*header, "FI-101"], [*first, 1.234], [*second, "2,5"]]
    log = read_log(workbook(tmp_path / "a.xlsx", About=[["Plant A"]], Data=rows), "FI-101", "min")
    assert (points(log), log.notes) == ([(0, 1.234), (90, 2.5)], ())


def test_choosing_a_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", May=[["t", "F"], [0, 1]], June=[["t", "F"], [0, 2]])
    assert 'sheet = "June"' in said(read_log(path, "F", "h"))
    assert read_log(path, "F", "h", sheet="june").values.tolist() == [2]


def test_the_excel_extra_is_named(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"plantwide\[excel\]"):
        read_log(path, "F", "h")


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    samples=st.lists(st.tuples(st.integers(1, 10**5), st.integers(-(10**8), 10**8)), min_size=1),
    form=st.sampled_from(["%Y-%m-%dT%X", "%d.%m.%Y %X", "%m/%d/%y %I:%M:%S %p", "%d %b %Y %X"]),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([",.", ".,", " ,"]),
    saved_as=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    direction=st.sampled_from([1, -1]),
)
def test_any_saved_form_gives_the_same_log(
    read, samples, form, separator, marks, saved_as, direction
):
    seconds = list(accumulate((step for step, _ in samples[1:]), initial=0))
    values = [hundredths / 100 for _, hundredths in samples]
    start, local = datetime(2024, 5, 13), str.maketrans(",.", marks)
    rows = [
        ((start + timedelta(seconds=second)).strftime(form), f"{value:,.2f}".translate(local))
        for second, value in zip(seconds, values, strict=True)
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("Time", "FI-101 [°C]"), *rows[::direction]])
    log = read(text.getvalue(), saved_as=saved_as)
    assert log.times * 60 == pytest.approx(seconds)
    assert (log.values.tolist(), log.unit) == (values, "°C")


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.sampled_from([*'019,;.:-/ "\n\n', "2024-01-31", "1/2/24", "12:30", "Bad", "e"])))
def test_any_text_gives_a_sound_log_or_a_message(read, pieces):
    try:
        log = read("Time,FI-101\n" + "".join(pieces))
    except InputError:
        return
    assert len(log.times) == len(log.values) > 0
    assert (log.times[1:] > log.times[:-1]).all()
