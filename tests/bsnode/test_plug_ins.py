"""No process, journal or repeat goes on with a plug-in whose code or data have changed."""

import hashlib
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

import orchestrator
from bsnode import plug_ins
from bsnode.algorithms import FROM_FILES
from bsnode.errors import PeerError
from orchestrator import InputError, Testbed
from orchestrator.studies.calls import SweepTable
from orchestrator.studies.sweep_grid import SweepGrid
from orchestrator.studies.workers import Workers

FEW = {"stations": 2, "users": 3}
PLUG_IN = """
import functools
from pathlib import Path
import numpy as np
from bsnode.algorithms import Beamformer, Contract, Option
from helper import FACTOR

AT_IMPORT = np.load(Path(__file__).with_name("early.npy"))

@functools.cache
def at_first_use():
    import parts.deep
    return np.load(Path(__file__).with_name("late.npy")) * parts.deep.FACTOR

class Learned(Beamformer):
    contract = Contract(pattern="nobody", power="fractional", options={"plain": Option(0.0)})

    def directions(self):
        site = self.site
        ridge = self.params["plain"] or 1 * FACTOR * AT_IMPORT * at_first_use()
        gram = site.heard.conj().swapaxes(1, 2) @ site.heard + ridge * site.eye_n
        return site.h @ np.linalg.inv(gram)[:, None]

if __name__ == "__main__":
    Path("trained").exists()
"""
FILES = ["learned.py", "helper.py", "early.npy", "late.npy", "parts/deep.py", "parts/deeper.py"]


def write(folder, name, factor):
    """Write one of the plug-in's files, with a factor of its ridge. The file's size stays."""
    path = folder / name
    if path.suffix == ".npy":
        np.save(path, factor)
    elif name == "learned.py":
        path.write_text(PLUG_IN.replace("or 1 *", f"or {factor} *"))
    elif name == "parts/deep.py":
        path.write_text(f"from .deeper import FACTOR\nFACTOR *= {factor}")
    else:
        path.write_text(f"FACTOR = {factor}")


def write_all(folder):
    (folder / "parts").mkdir(parents=True)
    for name in FILES:
        write(folder, name, 1)
    return f"{folder}/learned.py:Learned"


@pytest.fixture
def scheme(tmp_path):
    return write_all(tmp_path)


@pytest.fixture(scope="module")
def rate_at(run, tmp_path_factory):
    scheme = write_all(tmp_path_factory.mktemp("plain"))

    def rate(ridge):
        result = run("line", algorithm=scheme, plain=ridge, **FEW)
        return pytest.approx(result.rate["sum"], rel=1e-9)

    assert rate(1) != rate(2).expected
    return rate


@pytest.fixture(scope="module")
def sweep():
    """Give a sweep of one run, on a Dask worker that serves all tests of this file."""
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:

        def sweep(algorithm, out):
            grid = SweepGrid("line", FEW | {"algorithm": algorithm}, {}, seeds=1)
            rows = grid.run(out, Workers(scheduler=cluster.scheduler_address))
            return SweepTable(rows, grid.names, grid.notes)

        yield sweep


@pytest.mark.parametrize("where", ["run", "on_daemons"])
def test_a_lasting_process_follows_each_file(request, where, scheme, rate_at, tmp_path):
    runner = request.getfixturevalue(where)
    assert runner("line", algorithm=scheme, **FEW).rate["sum"] == rate_at(1)
    for edits, name in enumerate(FILES, start=1):
        write(tmp_path, name, 3)
        result = runner("line", algorithm=scheme, **FEW)
        assert result.rate["sum"] == rate_at(3**edits), name
    paths = [tmp_path / name for name in FILES]
    checksums = {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
    assert result.plug_in == {"files": checksums, "unseen": []}


def test_two_plug_ins_have_each_their_own_helper(rate_at, tmp_path):
    schemes = [write_all(tmp_path / name) for name in "ab"]
    write(tmp_path / "b", "helper.py", 9)
    found = orchestrator.compare("line", schemes, on="inprocess", **FEW)
    assert [result.rate["sum"] for result in found.values()] == [rate_at(1), rate_at(9)]
    assert "helper" not in sys.modules


@pytest.mark.parametrize("name", FILES)
def test_a_repeat_is_refused_after_a_change(scheme, tmp_path, name):
    with Testbed("inprocess") as testbed:
        first = testbed.run("line", algorithm=scheme, **FEW)
        write(tmp_path, name, 2)
        with pytest.raises(InputError, match=f"{name}, which Learned uses, has changed"):
            testbed.repeat(first)
        write(tmp_path, name, 1)
        again = testbed.repeat(first)
    assert (again.rate, again.warnings) == (first.rate, first.warnings)


def test_a_journal_gives_a_run_back_only_while_its_files_hold(sweep, scheme, rate_at, tmp_path):
    options = {"algorithm": scheme, "out": tmp_path / "out"}
    sweep(**options)
    resumed = sweep(**options)
    assert (tmp_path / "out/journal.jsonl").read_text().count("\n") == 1
    assert "came from the journal" in resumed.notes[0]
    write(tmp_path, "late.npy", 9)
    trained = sweep(**options)
    assert trained[0]["sum_rate"] == rate_at(9)
    assert trained.notes == ["Learned was run again, since late.npy changed."]


def test_what_cannot_be_seen_is_said_and_never_reused(sweep, scheme, rate_at, tmp_path):
    code = "from pathlib import Path\nFACTOR = 9 if Path(__file__ + '.trained').exists() else 1"
    (tmp_path / "helper.py").write_text(code)
    options = {"algorithm": scheme, "out": tmp_path / "out"}
    assert sweep(**options)[0]["sum_rate"] == rate_at(1)
    with Testbed("inprocess") as testbed:
        first = testbed.run("line", algorithm=scheme, **FEW)
        (tmp_path / "helper.py.trained").touch()
        assert "may have changed" in testbed.repeat(first).warnings[-1]
    again = sweep(**options)
    assert again[0]["sum_rate"] == rate_at(9)
    assert "cannot tell if it has changed, because it uses exists" in again.notes[0]


def test_a_study_does_not_mix_two_versions(run, scheme, tmp_path):
    first = run("line", algorithm=scheme, **FEW).data
    workers = Workers()
    workers._check_plug_in_files(first)
    write(tmp_path, "late.npy", 2)
    with pytest.raises(InputError, match=r"late\.npy changed while the study ran"):
        workers._check_plug_in_files(run("line", algorithm=scheme, **FEW).data)
    with pytest.raises(PeerError, match=r"late\.npy differs from yours"):
        Workers(scheduler="any")._check_plug_in_files(first)


def test_an_installed_plug_in_is_followed_too(run, rate_at, tmp_path, monkeypatch):
    packages = tmp_path / "site-packages"
    write_all(packages / "mine")
    code = PLUG_IN.replace("from helper", "from mine.helper").replace("parts.", "mine.parts.")
    (packages / "mine/__init__.py").write_text(code)
    (packages / "mine-1.dist-info").mkdir()
    (packages / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    entry_points = "[rzf.algorithms]\nmine = mine:Learned\n"
    (packages / "mine-1.dist-info/entry_points.txt").write_text(entry_points)
    monkeypatch.syspath_prepend(packages)
    monkeypatch.setitem(FROM_FILES, "mine", None)  # so that it is taken out afterwards
    monkeypatch.setattr(plug_ins, "_loaded", {})

    assert run("line", algorithm="mine", **FEW).rate["sum"] == rate_at(1)
    write(packages / "mine", "early.npy", 9)
    result = run("line", algorithm="mine", **FEW)
    assert result.rate["sum"] == rate_at(9)
    assert "installed:mine/parts/deeper.py" in result.plug_in["files"]


def test_a_log_that_a_plug_in_writes_is_no_input(run, scheme, tmp_path):
    code = "log = __file__ + '.log'\nwith open(log, 'a') as file: file.write('x')\n"
    code += "with open(log) as file: FACTOR = 1"
    (tmp_path / "helper.py").write_text(code)
    files = run("line", algorithm=scheme, **FEW).plug_in["files"]
    assert {Path(name).suffix for name in files} == {".py", ".npy"}
