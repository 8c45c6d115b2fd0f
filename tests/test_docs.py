"""The examples of the manual run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import plantwide as pw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        named = re.match(r"# (\S+\.(?:py|toml|csv))\n", code)
        path = Path(named[1] if named else "example.toml")
        if named or language == "toml":
            path.write_text(code, "utf-8")
        if language == "python" and not named:
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml" and re.search(r"^plant =", code, re.M):
            assert pw.load_scenario(path).structures


@each_page
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_architecture_lists_exactly_the_public_names():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    table = text.partition("| to | use |")[2].partition("\n\n")[0]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(pw.__all__)
