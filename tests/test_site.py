"""The manual's site: it is complete, it reads offline, and a broken link fails its build."""

import re
import shutil
import subprocess

import pytest
from playwright.sync_api import sync_playwright
from sphinx.util.inventory import InventoryFile

import orchestrator
from bsnode import algorithms
from orchestrator.spec import Spec
from tests.processes import BIN, ROOT, needs

pytestmark = pytest.mark.xdist_group("site")


def build(source, site):
    """Run the Makefile's own command on another folder."""
    flags = re.search(r"sphinx-build (.*) \. out/site", (ROOT / "Makefile").read_text())[1]
    command = [BIN / "sphinx-build", *flags.split(), source, site]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    done = build(ROOT, folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_reference_has_every_option_function_and_class(site):
    index = InventoryFile.loads((site / "objects.inv").read_bytes(), uri="").data
    for name in Spec.model_fields:
        assert {name, "--" + name.replace("_", "-")} & set(index["std:cmdoption"])
    assert "rzf-frontier.--rank" in index["std:cmdoption"]

    described = {*index["py:function"], *index["py:class"]}
    missing = {name for name in orchestrator.__all__ if f"orchestrator.{name}" not in described}
    assert missing == {"__version__"}
    missing = {name for name in algorithms.__all__ if f"bsnode.algorithms.{name}" not in described}
    names_of_types = {"Array", "Asking", "Steps", "Traffic"}
    assert missing == {"ALGORITHMS", "InputError", *names_of_types}
    assert "orchestrator.Result.save" in index["py:method"]


def test_no_page_loads_anything_from_the_internet(site):
    pages = list(site.rglob("*.html"))
    assert len(pages) > 30
    for page in pages:
        assert not re.search(r'<(script|img|link)[^>]*="(https?:)?//', page.read_text()), page


@needs("chromium")
def test_search_and_equations_work_from_the_files_alone(site):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        page.goto((site / "index.html").as_uri())
        page.fill("input[name=q]", "rate-cap")
        page.press("input[name=q]", "Enter")
        page.click("#search-results a[href*='options.html#cmdoption-rate-cap']")
        assert "256-QAM gives 7.4" in page.inner_text("article")

        page.goto((site / "docs/algorithms.html").as_uri())
        base, exponent = page.locator("div.math msup").first.locator("mi").all()
        assert exponent.bounding_box()["y"] < base.bounding_box()["y"] - 3
        assert "\\beta" not in page.inner_text("article")


def test_broken_links_fail_the_build(tmp_path):
    source = tmp_path / "source"
    (source / "docs").mkdir(parents=True)
    shutil.copy(ROOT / "LICENSE", source)
    (source / "docs/unlisted.md").write_text("# Unlisted\n")
    links = "[a](LICENSE) [b](docs/gone.md) [c](docs/unlisted.md#nowhere) ![d](lost.png)"
    (source / "README.md").write_text(f"# Title\n\n{links}\n")
    done = build(source, tmp_path / "site")
    assert done.returncode != 0
    for broken in ("docs/gone", "nowhere", "lost.png", "unlisted.md: WARNING"):
        assert broken in done.stderr
    assert "LICENSE" not in done.stderr
