"""The wheel, installed outside the checkout."""

import shutil
import site
import sys

import pytest

from tests.deploy.engine import sh
from tests.processes import ROOT, needs


def test_the_wheel_runs_and_has_the_dashboard(tmp_path):
    source = tmp_path / "source"
    for name in ("bsnode", "orchestrator"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    sh(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    sh(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, source)
    pip = sys.executable, "-m", "pip", "--python", tmp_path / "env"
    sh(*pip, "install", "--no-deps", *tmp_path.glob("*.whl"))
    shutil.rmtree(source)
    # The dependencies are borrowed. Their folder's own .pth files, and so the checkout, are not.
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    assert "converged" in sh(tmp_path / "env/bin/rzf", "run", "paper-small", cwd=tmp_path).stdout
    static = "orchestrator/rest/static"
    assert {p.name for p in (packages / static).iterdir()} == {
        p.name for p in (ROOT / static).iterdir()
    }


@pytest.mark.slow
@needs("git")
def test_a_git_url_installs_all_that_it_needs(tmp_path):
    sh(sys.executable, "-m", "venv", tmp_path)
    sh(tmp_path / "bin/pip", "install", f"git+file://{ROOT}")
    assert "converged" in sh(tmp_path / "bin/rzf", "run", "paper-small", cwd=tmp_path).stdout
