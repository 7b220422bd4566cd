import csv
import json
import os
import re
import shutil
import sys

import pytest

from tests.deploy.engine import sh
from tests.processes import BIN, ROOT, needs, rzf, server

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("name", ["from_sionna.py", "from_matlab.py"])
def test_scripts(name, tmp_path):
    out = sh(sys.executable, EXAMPLES / name, cwd=tmp_path).stdout
    assert float(re.search(r"differs from NumPy's by (\S+)", out)[1]) < 1e-5


def test_the_notebook(tmp_path):
    cells = json.loads((EXAMPLES / "notebook.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    in_a_loop = f"import asyncio\nasync def cell(): exec({code!r}, {{}})\nasyncio.run(cell())"
    done = sh(sys.executable, "-c", in_a_loop, cwd=tmp_path, env=os.environ | {"MPLBACKEND": "agg"})
    assert done.stdout.count("converged") == 3


def test_an_algorithm_of_ones_own_runs_on_daemons(tmp_path):
    source = shutil.copytree(EXAMPLES / "own_algorithm", tmp_path / "source")
    sh(sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", source)
    flags = "--stations", 4, "--users", 3, "--algorithm", "jacobi", "--json"
    done = rzf("run", "paper-small", *flags, env={"PYTHONPATH": str(tmp_path / "site")})
    assert json.loads(done.stdout)["status"] == "converged"
    with server("rzf", "serve", env={"PYTHONPATH": str(tmp_path / "site")}) as api:
        there = rzf("run", "paper-small", *flags, "--params", "step=0.4", "--on", api.url)
    assert json.loads(there.stdout)["spec"]["params"] == {"step": 0.4}


@pytest.mark.parametrize("name", ["campus.toml", "gains.toml"])
def test_scenario_files(run, name):
    assert run(EXAMPLES / name).status == "converged"


@needs("curl")
def test_the_curl_commands_of_the_rest_manual(tmp_path):
    script = "\n".join(
        re.findall(r"```sh\n(.*?)```", (ROOT / "docs/rest.md").read_text(), re.S)[1:]
    )
    with server("rzf", "serve", env={"RZF_DATA_DIR": str(tmp_path)}) as api:
        env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "no_proxy": "*"}
        script = script.replace("http://localhost:8000", api.url)
        out = sh("bash", "-euo", "pipefail", "-c", script, cwd=tmp_path, env=env).stdout
    assert out.count('"status":"converged"') >= 3


MANUAL = (ROOT / "docs/own-algorithm.md").read_text()


@pytest.mark.parametrize(("number", "name"), [(0, "jacobi"), (1, "relay"), (2, "smoothed")])
def test_the_manuals_schemes_are_the_examples_and_its_commands_run(number, name, tmp_path):
    code, command = (re.findall(rf"```{kind}\n(.*?)```", MANUAL, re.S) for kind in ("python", "sh"))
    assert (EXAMPLES / f"own_algorithm/{name}.py").read_text().endswith(code[number])
    shutil.copytree(EXAMPLES / "own_algorithm", tmp_path / "examples/own_algorithm")
    env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    done = sh("bash", "-ec", command[number], cwd=tmp_path, env=env)
    assert name.capitalize() in done.stdout
    assert "small case" not in done.stdout


@pytest.mark.slow
def test_the_tutorial_goes_from_training_to_a_figure_and_follows_new_weights(tmp_path):
    page = (ROOT / "docs/paper.md").read_text()
    shutil.copytree(EXAMPLES / "learned", tmp_path / "examples/learned")
    folder = tmp_path / "examples/learned"
    sources = "".join(path.read_text() for path in folder.glob("*.py"))
    assert all(code in sources for code in re.findall(r"```python\n(.*?)```", page, re.S))
    first, again = re.findall(r"```sh\n(.*?)```", page, re.S)
    env = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}

    def figures_after(commands, cwd):
        printed = sh("bash", "-ec", commands, cwd=cwd, env=env).stdout
        assert "Best: WMMSE" in printed
        rates = {}
        for row in csv.DictReader((folder / "out/snr/sweep.csv").read_text().splitlines()):
            rates[row["name"], float(row["snr_db"]), int(row["seed"])] = float(row["sum_rate"])
        points = json.loads((folder / "out/frontier/frontier.json").read_text())["points"]
        return rates, max(p["delivered_mbps"] for p in points if "Learned" in p["label"])

    trained, trained_mbps = figures_after(first, tmp_path)
    pdf = (folder / "rate-against-snr.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches
    check = (
        "import numpy as np, train; from orchestrator import channel; "
        "c = channel('line', **train.NETWORK, snr_db=20); "
        "print(train.sum_rate(c.h * np.sqrt(c.power[0] / c.noise[0]), np.load('weights.npz')))"
    )
    loss = float(sh(BIN / "python", "-c", check, cwd=folder).stdout)
    assert trained["Learned", 20, 0] == pytest.approx(loss)

    untrained, untrained_mbps = figures_after(again, folder)
    assert untrained_mbps < 0.9 * trained_mbps
    for case, rate in trained.items():
        assert untrained[case] < rate if case[0] == "Learned" else untrained[case] == rate


@pytest.fixture
def dependable(tmp_path):
    """Give the manual's scheme that swaps, as a plug-in."""
    code = re.search(r"```python\n(class Dependable.*?)```", MANUAL, re.S)[1]
    imports = "import numpy as np\nfrom bsnode.algorithms import Beamformer, Contract\n"
    (tmp_path / "mine.py").write_text(imports + code)
    return f"{tmp_path}/mine.py:Dependable"


def test_the_manuals_swap_sends_what_it_counts_by_hand(run, dependable):
    result = run("paper-small", stations=4, users=3, algorithm=dependable)
    assert result.backhaul["payload_bytes"] == 4 * 3 * 3 * 8 + 2 * 3 * 8 == 336
    assert result.rate["station_power"] == pytest.approx(result.rate["power_limit"])


def test_a_plug_in_that_talks_is_told_which_fractional_rule_it_gets(run, dependable):
    options = {"stations": 4, "users": 3, "power": "fractional"}
    mine = run("paper-small", **options, algorithm=dependable)
    assert any("each user's whole column" in note for note in mine.notes)
    # After the swap: a norm and a gain for each of 6 streams, and then one load.
    assert mine.backhaul["payload_bytes"] == 288 + 4 * 3 * (2 * 6 + 1) * 8
    assert not run("paper-small", **options, algorithm="p-mmse").notes
