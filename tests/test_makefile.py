"""Which Python `make` takes."""

import shutil
import subprocess
import sys

from tests.processes import ROOT, needs


def fake_python(path, minor):
    """Write a program that runs `-c CODE` as if it were Python 3.MINOR."""
    pretend = f"import sys; sys.version_info = (3, {minor}, 0)"
    path.write_text(f"#!{sys.executable}\n{pretend}\nexec(sys.argv[2])\n")
    path.chmod(0o755)


@needs("make")
def test_make_passes_over_a_python_that_is_too_new_or_says_which_will_do(tmp_path):
    def plan():
        command = [shutil.which("make"), "-n", "-f", ROOT / "Makefile", ".venv/bin/python"]
        env = {"PATH": str(tmp_path)}
        return subprocess.run(
            command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=60
        )

    fake_python(tmp_path / "python3", 15)
    refused = plan()
    assert refused.returncode
    assert "Python 3.11 to 3.14 is needed" in refused.stderr

    fake_python(tmp_path / "python3.12", 12)
    assert "python3.12 -m venv .venv" in plan().stdout
