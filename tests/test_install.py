"""The package works outside the checkout: from a wheel, and from a git URL."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from experiments import references

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "-q"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
SCRIPT = "import jaxmc, sys; print(jaxmc.__file__, file=sys.stderr); from jaxmc._cli.main import main; main()"


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_solves(route, tmp_path, pytestconfig):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(pytestconfig.rootpath / "jaxmc", source / "jaxmc")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(pytestconfig.rootpath / name, source)
    if route == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "-w", tmp_path, source], check=True)
        (package,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        author = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "-c",
            "commit.gpgsign=false",
        ]
        for arguments in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Add"]):
            subprocess.run(["git", *arguments], cwd=source, check=True)
        package = f"git+{source.as_uri()}"
    else:
        pytest.skip("needs git")
    subprocess.run([*PIP, "install", *OFFLINE, "--no-compile", "--target", site, package], check=True)
    assert (site / "jaxmc" / "py.typed").exists()
    assert "Kuo" in (site / "jaxmc" / "_particles" / "scheme" / "sobol_directions.LICENSE").read_text()
    assert list(site.glob("*/jaxmc*"))
    command = [sys.executable, "-c", SCRIPT, "solve", "kuramoto", "--json"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert str(site) in done.stderr
    assert json.loads(done.stdout)["value"] == pytest.approx(
        references.kuramoto().sqrt_one_plus_square, abs=1e-3
    )
