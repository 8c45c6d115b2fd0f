"""The package as users install it."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    found = {
        ".".join([package, *path.parent.relative_to(ROOT / folder).parts])
        for package, folder in listed["package-dir"].items()
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(listed["packages"])


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(source, tmp_path):
    pip, wanted = (sys.executable, "-m", "pip", "--quiet"), f"git+{ROOT.as_uri()}"
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, wanted, cwd=tmp_path)
        (wanted,) = tmp_path.glob("*.whl")
    run(*pip, "install", *offline, "--target", "site", wanted, cwd=tmp_path)
    site, python = tmp_path / "site", (sys.executable, "-E")
    assert [path.name for path in site.glob("*/__init__.py")] == ["__init__.py"]
    assert run(*python, "-c", "import plantwide; print(plantwide.__file__)", cwd=site).startswith(
        str(site)
    )
    printed = run(*python, "-m", "plantwide", "compare", "williams-otto", "--runs", 4, cwd=site)
    assert "gradient-selector" in printed
