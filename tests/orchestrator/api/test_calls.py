import json
import os
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import orchestrator
from orchestrator import InputError, Result, channel, score, sweep
from orchestrator.api.options import Options
from orchestrator.spec import Spec
from tests.dense import TINY, rzf, small_channel
from tests.deploy.engine import sh
from tests.processes import ROOT
from tests.processes import rzf as command
from tests.reference_files import TRACE, needs_shared

JACOBI = ROOT / "examples/own_algorithm/jacobi.py"
FEW = {"stations": 4, "users": 3}
TUTORIALS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorials.md").read_text(), re.S)


def script(folder, code):
    (folder / "mine.py").write_text(code)
    return sh(sys.executable, "mine.py", cwd=folder, env=os.environ | {"MPLBACKEND": "agg"})


@pytest.mark.parametrize(
    "number",
    [
        0,
        1,
        pytest.param(2, marks=pytest.mark.slow),  # a frontier of all schemes; the next has a few
        3,
        pytest.param(4, marks=needs_shared),
    ],
)
def test_a_tutorial_is_short_and_ends_in_a_figure(number, tmp_path):
    assert len(TUTORIALS) == 5
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "trace.npy").symlink_to(TRACE)
    assert len([line for line in TUTORIALS[number].splitlines() if line]) <= 10
    script(tmp_path, TUTORIALS[number])
    (pdf,) = (path.read_bytes() for path in tmp_path.glob("*.pdf"))
    assert b"/MediaBox [ 0 0 252 " in pdf
    assert b"/Type3" not in pdf


def test_an_editor_knows_every_option():
    assert set(Options.__annotations__) == set(Spec.model_fields)


@pytest.mark.parametrize("power", ["common", "stream", "fractional"])
def test_ones_own_rzf_scores_as_ours(run, power):
    options = {"strongest": 12, "power": power, "csi_error": 0.01}
    given = channel("line", **options)
    found = score("line", rzf(given.known[0], np.eye(48), given.beta), **options)
    assert found["per_user"] == pytest.approx(
        run("line", **options, algorithm="central").rate["per_user"], rel=1e-5
    )
    with pytest.raises(InputError, match=r"\[1, 96, 48\]"):
        score("line", given.h)


def test_tables_go_into_pandas_and_views_into_a_notebook():
    h, reading = small_channel()
    table = orchestrator.sweep(
        h, {"beta": "0.1:0.3:0.1"}, layout=reading["layout"], seeds=2, jobs=1
    )
    results = orchestrator.compare("paper-small", ["bp", "mr"], on="inprocess", name="<b>", **TINY)
    assert pd.DataFrame(table).groupby("beta").size().to_dict() == {0.1: 2, 0.2: 2, 0.3: 2}
    assert pd.DataFrame(results.table)["sum_rate"].tolist() == [
        r.rate["sum"] for r in results.values()
    ]
    assert len(pd.DataFrame(results["bp"].table)) == len(results["bp"].rounds)
    html = results["bp"]._repr_html_()
    assert f"Sum rate {results['bp'].rate['sum']:.1f}" in html
    assert "<b>" not in html


def test_a_class_of_a_script_runs_on_daemons_and_its_parameter_is_swept(tmp_path):
    code = JACOBI.read_text().replace("self.g = np.zeros_like(site.s)", "self.g = start(site)")
    code += f"""
ZERO = 0.0
def start(site):
    print("hello from a station")
    return ZERO * site.s
from orchestrator import run, sweep
print(run("paper-small", algorithm=Jacobi, step=0.4, **{FEW}).status)
rows = sweep("paper-small", {{"step": [0.2, 0.4]}}, algorithm=Jacobi, seeds=1, **{FEW})
print(rows[0]["algorithm"], rows[0]["rounds"] > 1.5 * rows[1]["rounds"])
"""
    done = script(tmp_path, code)
    assert done.stdout.splitlines()[-2:] == ["converged", "Jacobi True"]
    assert "hello from a station" in done.stderr


@pytest.mark.parametrize("on", ["local", "inprocess"])
def test_a_file_is_named_on_the_command_line_and_may_print(tmp_path, on):
    (tmp_path / "mine.py").write_text(
        JACOBI.read_text().replace("self.inverse = None", "self.inverse = print('hello')")
    )
    flags = "run", "paper-small", "--stations", 4, "--users", 3, "--on", on, "--algorithm"
    done = command(*flags, "mine.py:Jacobi", "--params", "step=0.4", "--json", cwd=tmp_path)
    assert (json.loads(done.stdout)["status"], done.stderr.count("hello")) == ("converged", 4)


def test_mistakes_in_a_file_are_named(run, tmp_path):
    mine = shutil.copy(JACOBI, tmp_path / "mine.py")
    for options, words in (
        ({"algorithm": f"{mine}:Jakobi"}, "it has Jacobi"),
        ({"algorithm": f"{mine}:Jacobi", "params": {"stepp": 1}}, "did you mean 'step'"),
    ):
        with pytest.raises(InputError, match=words):
            run("paper-small", **options)
    mine.write_text("\n1 / 0")
    with pytest.raises(InputError, match=r"mine\.py, line 2: ZeroDivisionError"):
        run("paper-small", algorithm=f"{mine}:Jacobi")


@pytest.mark.parametrize("name", ["result.mat", "result.csv"])
def test_an_export_for_other_programs_is_not_read_back(run, tmp_path, name):
    run("paper-small", **FEW).save(tmp_path / name)
    with pytest.raises(InputError, match=r"save the result as \.npz too"):
        Result.load(tmp_path / name)


def test_axes_in_the_place_of_against_are_refused_in_words(run):
    result = run("paper-small", **FEW)
    with pytest.raises(InputError, match="give your own axes as ax="):
        result.plot("rates", result.plot())


def test_a_sweep_varies_an_option_by_its_second_name():
    table = sweep("line", {"block_correlation": [0.5, 0.9]}, **FEW, blocks=2, seeds=1, jobs=1)
    assert [row["aging"] for row in table] == [0.5, 0.9]
