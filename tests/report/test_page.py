"""The page and the figures of a comparison, also at their most awkward."""

import base64
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from samples import lags, pi, scenario, step

import plantwide as pw
from plantwide.report.page.diagram import Diagram
from plantwide.report.page.verdict import verdict
from plantwide.report.plots import to_html

MARKUP = "<script>alert(1)</script> & $x^$"
LONG = "a very long name " * 8
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# It runs in a copy of the page, and leaves what the browser laid out in the title.
PROBE = """<script>addEventListener("load", () => {
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2;
  const overlaps = all("svg").flatMap(svg => all(".wire text, rect", svg).flatMap((a, i, items) =>
    items.slice(0, i).filter(b => meet(a.getBoundingClientRect(), b.getBoundingClientRect()))
      .map(b => a.outerHTML + b.outerHTML)));
  document.title = btoa(encodeURIComponent(JSON.stringify({
    overlaps, diagrams: all("svg").length, scripts: all("script").length,
    pictures: all("img").map(picture => picture.naturalWidth),
    sideways: document.documentElement.scrollWidth > innerWidth,
    names: all(".ranking a").map(link => link.textContent),
  })));
})</script>"""


def awkward_scenario():
    """Tied, infeasible, failed and ideal structures, one of them with a dozen blocks."""
    tight = pi(gain=2.0, integral_time=4.0)
    estimates = [f"estimate.state_{n}" for n in range(40)]
    dozen = [
        {"block": "combination", "inputs": ["y", "x1"], "outputs": estimates, "H": [[1, 0]] * 40},
        {"block": "combination", "inputs": [*estimates, "previous.c1"], "outputs": [MARKUP]}
        | {"H": [[1 / 40] * 40 + [0]]},
        *(pi(cv=MARKUP, mv=f"c{n}", gain=0.5 + n / 10, integral_time=4.0) for n in range(4)),
        {"block": "min", "inputs": ["c0", "c1"], "output": LONG},
        {"block": "max", "inputs": ["c2", "c3", LONG], "output": "most"},
        pi(cv="x1", mv="limit", setpoint=5.0, gain=1.0, integral_time=1.0),
        {"block": "mid", "inputs": ["limit", "most", -40], "output": "rough"},
        {"block": "filter", "input": "rough", "output": "smooth", "time_constant": 0.2},
        {"block": "rate-limiter", "input": "smooth", "output": "u", "rate": 5},
    ]
    structures = {
        MARKUP: [tight],
        LONG: [tight],
        "_hold": [],
        "wrong sign": [pi(gain=-50.0, integral_time=1.0)],
        "peek": [pi(cv="true.y", gain=3.0, integral_time=4.0)],
        "dozen": dozen,
    }
    plant = lags(1, 4, lower=-1e30, upper=1e30, limit=0.5, noise=0.01)
    return scenario(plant, duration=60, disturbances=step(), structures=structures)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    pw.compare(awkward_scenario(), runs=16, out=folder)
    result = pw.load_results(folder)
    return result, pw.plot(result, folder)


def only(result, *names):
    summary = result.summary[result.summary["structure"].isin(names)]
    return replace(result, summary=summary)


@pytest.mark.parametrize(
    ("names", "sentence"),
    [
        ([MARKUP, LONG, "peek"], "tie for the least loss of the structures that can be built"),
        ([MARKUP, "dozen"], r"earns the most: it loses [\d.]+ in 60 s, [\d.]+ less than “dozen”"),
        (["dozen", "_hold"], "“dozen” is the only feasible one"),
        (["peek", "_hold"], "No structure that can be built is feasible"),
        (["_hold", "wrong sign"], "No structure keeps the constraints.*“_hold” loses least"),
        (["_hold"], "“_hold” is infeasible: high"),
        (["wrong sign"], "failed in 16 of 16 runs"),
        (["peek"], "The ideal reference “peek” is feasible"),
    ],
)
def test_the_verdict(awkward, names, sentence):
    assert re.search(sentence, verdict(only(awkward[0], *names)))


def test_the_page_is_one_file_in_which_names_stay_text(awkward):
    folder = awkward[0].folder
    page = (folder / "report.html").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:|#)|url\(', page)
    embedded = {base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)}
    assert embedded == {path.read_bytes() for path in folder.glob("*.png")} and len(embedded) == 3


def test_no_text_in_a_figure_meets_another_or_the_edge(awkward):
    for figure in awkward[1].values():
        renderer = FigureCanvasAgg(figure).get_renderer()
        texts = [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]
        boxes = [(text.get_text(), text.get_window_extent(renderer)) for text in texts]
        assert len(boxes) > 10
        assert [(a, b) for (a, x), (b, y) in combinations(boxes, 2) if x.overlaps(y)] == []
        assert [a for a, box in boxes if figure.bbox.count_contains(box.corners()) < 4] == []


def test_a_structure_that_diverges_does_not_flatten_the_others(awkward):
    assert max(max(map(abs, panel.get_ylim())) for panel in awkward[1]["trajectories"].axes) < 5


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH")
def test_the_page_in_chromium(awkward, tmp_path):
    page = (awkward[0].folder / "report.html").read_text("utf-8")
    probed = tmp_path / "probed.html"
    probed.write_text(re.sub(r"<meta http-equiv.*>", lambda _: PROBE, page), "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom window-size=800,600"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    dom = subprocess.run([*command, probed.as_uri()], capture_output=True, timeout=120, check=True)
    title = re.search(rb"<title>(.*?)</title>", dom.stdout)[1]
    assert json.loads(unquote(base64.b64decode(title))) == {
        "overlaps": [],
        "diagrams": 5,
        "scripts": 1,
        "pictures": [1100] * 3,
        "sideways": False,
        "names": list(awkward[0].summary["structure"]),
    }


def test_one_run_as_pdf_and_svg(tmp_path):
    result = pw.run(awkward_scenario(), "wrong sign")
    for format, start in (("pdf", b"%PDF"), ("svg", b"<?xml")):
        assert list(pw.plot(result, tmp_path, format=format)) == [
            "trajectories",
            "accumulated-loss",
        ]
        assert (tmp_path / f"trajectories.{format}").read_bytes().startswith(start)
    assert "“wrong sign” failed." in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(pw.InputError, match="unknown format 'jpg'"):
        pw.plot(result, format="jpg")


def test_a_local_loss_stands_beside_the_simulated_mean(awkward):
    result = only(awkward[0], "peek")
    tunings = {"peek": [{**result.about["tunings"]["peek"][0], "local_loss": 0.125}]}
    page = to_html(replace(result, about={**result.about, "tunings": tunings, "cost_scale": 0.5}))
    mean = float(re.search(r"local loss of 0.125.*\n.*mean is ([\d.]+\d)", page)[1])
    assert mean == pytest.approx(result.summary["loss"].iloc[0] / 30, rel=5e-3)


def test_results_of_the_first_format_in_a_page_and_in_a_notebook():
    result = pw.load_results(Path(__file__).parents[1] / "study" / "format_1" / "results")
    assert "Structures and tunings" in to_html(result)
    shown = result._repr_html_()
    assert "<table" in shown and "<img" in shown and "<body" not in shown


def test_an_optimum_and_a_figure_in_a_notebook():
    shown = pw.optimize(pw.load_plant("williams-otto"))._repr_html_()
    assert shown.count("<table") == 2 and "kg/s" in shown and "multiplier" in shown
    assert pw.panels(1)[0]._repr_png_().startswith(b"\x89PNG")


def test_wires_that_need_not_cross_do_not():
    links = [(["y1"], ["u2"]), (["y2"], ["a", "b"]), (["a"], ["u1"]), (["b"], ["u3"])]
    wiring = [{"block": "PI", "reads": reads, "writes": writes} for reads, writes in links]
    arrows = Diagram(wiring, ["y1", "y2"], ["u1", "u2", "u3"]).arrows
    y = {arrow.text: arrow.y for arrow in arrows}
    assert (y["u2"] < y["u1"]) == (y["u2"] < y["u3"]) == (y["y1"] < y["y2"])


@given(st.lists(st.sets(st.integers(0, 13), max_size=4), min_size=1, max_size=14))
def test_in_any_wiring_each_signal_is_drawn_and_no_boxes_meet(sources):
    def signal(reader, n):
        return "y" if n >= len(sources) else f"s{n}" if n < reader else f"previous.s{n}"

    wiring = [
        {"block": "PI", "reads": [signal(i, n) for n in read], "writes": [f"s{i}"]}
        for i, read in enumerate(sources)
    ]
    diagram = Diagram(wiring, ["y"], ["s0", f"s{len(sources) - 1}"])
    for a, b in combinations(diagram.boxes, 2):
        apart = abs(a.x - b.x) >= min(a.width, b.width)
        assert apart or a.y + a.height < b.y or b.y + b.height < a.y
    for index, box in enumerate(diagram.boxes):
        arrows = [arrow for arrow in diagram.arrows if arrow.wire.target == index]
        assert {s for arrow in arrows for s in arrow.wire.signals} == {*wiring[index]["reads"]}
        assert all(a.x == box.x and box.y < a.y < box.y + box.height for a in arrows)
        assert 0 < box.y < diagram.plant_y - box.height
