"""Sweeps, their journals and workers, and the reproduction of the paper and the book."""

import csv
import json
import subprocess

import numpy as np
import pytest
from distributed import LocalCluster

import orchestrator
from bsnode.errors import PeerError
from orchestrator.studies import workers
from orchestrator.studies.confidence import mean_and_band
from orchestrator.studies.sweep_charts import user_rates_chart
from tests import families
from tests.dense import small_channel
from tests.families import LAYOUT
from tests.processes import all_gone, descendants, eventually, rzf, started


def table(folder):
    rows = csv.DictReader((folder / "sweep.csv").read_text().splitlines())
    return [{k: v for k, v in row.items() if k != "seconds"} for row in rows]


def test_a_killed_sweep_resumes_to_the_same_table(tmp_path):
    sweep = "sweep paper-small --stations 4 --users 4 --vary algorithm=bp,pcg --vary beta=0.01,0.1"
    sweep = [*sweep.split(), "--seeds", 3, "--delay-ms", 10, "--name", "=1+1", "--out"]
    journal = tmp_path / "cut/journal.jsonl"
    with started("rzf", *sweep, tmp_path / "cut") as process:
        eventually(lambda: journal.exists() and journal.read_text().count("\n") >= 3, 200)
        workers = descendants(process)
        process.kill()
    eventually(lambda: all_gone(workers))
    before = journal.read_text()
    assert before.count("\n") < 12
    journal.write_text(before + '{"version": 1, "ke')
    rzf(*sweep, tmp_path / "cut")
    rzf(*sweep, tmp_path / "whole")
    assert journal.read_text().startswith(before)
    assert journal.read_text().count("\n") == 12
    assert table(tmp_path / "cut") == table(tmp_path / "whole")
    assert table(tmp_path / "cut")[0]["name"] == "'=1+1"
    assert (tmp_path / "cut/user-rates.pdf").exists()


def test_diverged_runs_are_counted(tmp_path):
    np.save(tmp_path / "h.npy", families.hotspot(0)[0])
    flags = "--layout", families.LAYOUT, "--beta", 0.01, "--vary", "algorithm=bp,auto", "--seeds", 2
    rzf("sweep", tmp_path / "h.npy", *flags, "--out", tmp_path)
    assert [row["status"] for row in table(tmp_path)] == ["diverged"] * 2 + ["converged"] * 2
    assert "bp (2 of 2 diverged),bp,0.0" in (tmp_path / "sum-rate.csv").read_text()


def test_one_seed_has_no_band_and_a_cdf_is_for_one_power():
    vary = {"algorithm": ["central", "mr"], "tx_power_dbm": [10, 20, 30]}
    table = orchestrator.sweep("line", vary, seeds=1, jobs=1, stations=2, users=2)
    rows = [row | {"user_rates": [row["sum_rate"]]} for row in table]
    assert "central" in str(table)
    assert "±" not in str(table)
    chart = user_rates_chart(rows, list(vary))
    assert len(chart.series) == 2
    assert chart.title.endswith("at tx_power_dbm 20")


def test_the_confidence_band_is_by_students_t():
    assert mean_and_band([1, 2, 3]) == pytest.approx((2, 4.303 / 3**0.5), abs=1e-3)


@pytest.mark.parametrize("large", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_reproduce_judges_the_papers_claims_and_draws_its_figures_and_the_books(tmp_path, large):
    out = rzf("reproduce", "--seeds", 1, "--large-seeds", large, "--out", tmp_path).stdout
    verdicts = {line[:30]: line for line in out.splitlines()}
    assert "does not hold" in verdicts["AMP exchanges much less than B"]
    assert "holds" in verdicts["Message passing converges much"]
    assert len(list(tmp_path.glob("paper-*.png"))) == 3 + 3 * large
    assert (tmp_path / "paper-small-operations.png").exists()
    page = (tmp_path / "report.html").read_text()
    assert "falls as 1 / tau" in page
    assert "would be" in page.partition("By a count by hand")[2]
    book = {
        line.split()[0]: None
        for line in (tmp_path / "book/book-rates.csv").read_text().splitlines()[1:]
    }
    assert list(book) == ["MMSE", "P-MMSE", "P-RZF", "L-MMSE", "LP-MMSE", "MR"]
    rows = list(csv.reader((tmp_path / "paper-small-rounds.csv").read_text().splitlines()))
    assert {row[0] for row in rows[1:]} == {"BP", "AMP", "CCoI-aided AMP", "ADMM", "exact RZF"}
    assert float(rows[40][2]) == pytest.approx(float(rows[-1][2]), rel=1e-4)


def test_a_sweep_on_dask_survives_a_killed_worker(tmp_path):
    sweep = (
        "sweep paper-small --stations 4 --users 4 --vary algorithm=bp,pcg --seeds 8 --delay-ms 3"
    )
    about, journal = tmp_path / "scheduler.json", tmp_path / "dask/journal.jsonl"
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    here = (
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
        "--scheduler-file",
        about,
    )
    worker = "dask", "worker", *here, "--nthreads", 1, "--no-nanny"
    with (
        started("dask", "scheduler", *here, "--port", 0, **quiet),
        started(*worker, **quiet) as doomed,
    ):
        address = json.loads(eventually(lambda: about.exists() and about.read_text()))["address"]
        with started(
            "rzf", *sweep.split(), "--scheduler", address, "--out", journal.parent
        ) as client:
            eventually(lambda: journal.exists() and journal.read_text().count("\n") >= 2, 200)
            with started(*worker, **quiet):
                doomed.kill()
                assert journal.read_text().count("\n") < 16
                assert client.wait(200) == 0
    rzf(*sweep.split(), "--out", tmp_path / "local")
    assert table(tmp_path / "dask") == table(tmp_path / "local")


def test_a_run_beyond_a_dask_workers_memory_limit_is_refused(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, memory_limit="700MB", **local) as cluster:
        options = "--algorithm central --batch 20000 --seeds 1"
        there = "--scheduler", cluster.scheduler_address, "--out", tmp_path
        done = rzf("sweep", "paper-small", *options.split(), *there, status=2)
    assert "there are 0.7 GB" in done.stderr


def test_a_dask_worker_uses_the_clients_files_and_release_or_says_that_it_cannot(
    tmp_path, monkeypatch
):
    path, h = tmp_path / "h.npy", small_channel()[0]
    options = {"layout": LAYOUT, "beta": 0.1, "algorithm": "mr", "seeds": 1}
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:

        def rate(**more):
            return orchestrator.sweep(path, **options, **more)[0]["sum_rate"]

        there = {"scheduler": cluster.scheduler_address, "out": tmp_path / "out"}
        for scale in (1, 0.1):
            np.save(path, scale * h)
            assert rate(**there) == pytest.approx(rate())
        np.save(path, 2 * h)
        for name, other, words in (
            ("_digests", lambda specs: {str(path): "0"}, "differs from yours"),
            ("_digests", lambda specs: {str(tmp_path / "gone"): "0"}, "cannot read"),
            ("__version__", "9.9", "you have 9.9"),
        ):
            with monkeypatch.context() as patch:
                patch.setattr(workers, name, other)
                with pytest.raises(PeerError, match=words):
                    rate(**there)
        assert rate(**there) == pytest.approx(rate())
