"""Every example in the README and the manual runs, and every link leads somewhere.

With JAXMC_DRAW=1, an example that is followed by a picture draws that picture again.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxmc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_RUNS = ("python -m experiments", "make ", "jaxmc run experiments/quick.toml --out")
CLAIM = re.compile(r"^print\((\w+)\)  # the true value is ([\d.]+)$", re.M)
STYLE = {"figure.figsize": (6.4, 3.2), "figure.constrained_layout.use": True}


def blocks(page, language):
    """Each block of code, with the picture that follows it, if one does."""
    pattern = rf"^```{language}\n(.*?)^```(?:\n\n!\[[^]]*\]\(([^)]*)\))?"
    return re.findall(pattern, page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


@pytest.mark.slow
@pages_with("python")
@pytest.mark.filterwarnings("error::jaxmc.ConvergenceWarning")
def test_python_examples_run_and_give_the_values_that_they_state(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    # The examples are a user's code, so they run under JAX's default settings.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), plt.rc_context(STYLE):
        for code, picture in blocks(page, "python"):
            exec(compile(code, page.name, "exec"), names)
            for name, truth in CLAIM.findall(code):
                low, high = names[name].interval(0.9999)
                assert low <= float(truth) <= high
            if picture and plt.get_fignums() and os.environ.get("JAXMC_DRAW"):
                plt.savefig(page.parent / picture, dpi=100)
            plt.close("all")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pages_with("sh")
def test_shell_examples_run(page, tmp_path):
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    script = "".join(code for code, _ in blocks(page, "sh"))
    if not (lines := [line for line in script.splitlines() if not line.startswith(LONG_RUNS)]):
        pytest.skip("its commands are long studies")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-ec", "\n".join(lines)], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def anchors(page):
    text = page.read_text("utf-8")
    titles = re.findall(r"^#+ (.*)", text, re.M)
    slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
    return slugs + re.findall(r"^::: (\S+)", text, re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_reference_has_every_public_name_and_model():
    listed = {*anchors(ROOT / "docs/api.md"), "jaxmc.models", "jaxmc.__version__"}
    assert listed >= {f"jaxmc.{name}" for name in jaxmc.__all__}
    assert set(anchors(ROOT / "docs/catalogue.md")) >= {f"jaxmc.models.{n}" for n in jaxmc.models.__all__}


def test_no_notebook_holds_a_path_of_the_machine_that_ran_it():
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        assert not re.search(r"site-packages|ipykernel_\d|[\s\"]/\w+/\w+/", notebook.read_text("utf-8"))
