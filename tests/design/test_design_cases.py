"""The cases on which `benchmarks/bench_design.py` judges `design`."""

import plantwide as pw
from benchmarks.bench_design import CASES, PLAIN


def test_each_case_loads_and_has_a_textbook_structure_of_plain_blocks():
    assert CASES
    for name, path in CASES.items():
        blocks = pw.load_scenario(path).source["structures"]["expert"]
        assert {block["block"] for block in blocks} <= PLAIN, name
