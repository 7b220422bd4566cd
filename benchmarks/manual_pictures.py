"""Draws the manual's pictures anew, into docs/images. `make bench ONLY=pictures` runs this.

Three others take long, and come from their own benchmarks: busiest-station.png from `scaling`,
frontier.png from `headlines`, and map.png from `computing_map`. model.svg is a drawing.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile

from playwright.sync_api import expect, sync_playwright

from benchmarks.release import ROOT
from benchmarks.shaped import shaped_testbed
from orchestrator import Testbed, compare, reproduce, sweep
from tests.processes import server

IMAGES = ROOT / "docs/images"


def pictures() -> None:
    for draw in (_dashboard, _ageing, _tracking, _learned, _paper_and_book, _shaped):
        draw()
    print(f"The pictures are in {IMAGES}. Hold the text beside each against the figures above.")


def _dashboard() -> None:
    """Three schemes on a fronthaul star, laid over one another."""
    carrier = {"topology": "star", "backhaul": "fronthaul", "whole_carrier": True}
    schemes = {
        "l-mmse": {},
        "central": {"strongest": 19, "precoder": True, "power": "stream", "codec": "bfp9"},
        "cluster": {"strongest": 19, "routing": "anchor", "codec": "floor"},
    }
    with (
        tempfile.TemporaryDirectory() as store,
        server("rzf", "serve", env={"RZF_DATA_DIR": store}) as api,
        Testbed(api.url) as testbed,
        sync_playwright() as playwright,
    ):
        for name, options in schemes.items():
            testbed.run("cellular-nr", algorithm=name, **carrier, **options)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1680, "height": 1150})
        page.goto(api.url)
        page.locator("#runs li", has_text="cluster").click()
        for name in ("central", "l-mmse"):
            page.locator("#runs li", has_text=name).locator("input").check()
            expect(page.locator("#table")).to_contain_text(name)
        page.wait_for_timeout(3000)  # for the charts
        page.screenshot(path=IMAGES / "dashboard.png")


def _ageing() -> None:
    schemes = ["central-stream", "central-stream predict=16", "team", "team predict=16"]
    schemes.append("l-mmse predict=16")
    options = {"speed_kmh": 3, "pilots": 76, "routing": "anchor"}
    table = sweep("cellular", {"age_ms": "0:24:4"}, algorithm=schemes, seeds=5, **options)
    print(table)
    table.plot("sum_rate", save=IMAGES / "ageing.png")


def _tracking() -> None:
    schemes = [f"bp rounds={rounds} tol=0" for rounds in (1, 2, 4)] + ["central"]
    moving = {"speed_kmh": 3, "fading": "jakes", "blocks": 60, "warm_start": True}
    results = compare("cellular", schemes, on="inprocess", precoder=True, power="stream", **moving)
    for name, result in results.items():
        share = result.over_time["sum"] / results["central"].over_time["sum"]
        print(f"{name} keeps {share:.1%} of exact RZF's rate")
    results.plot("rate_by_block", save=IMAGES / "tracking.png")


def _learned() -> None:
    """The tutorial's own two scripts, in a copy of their folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples/learned", ".", dirs_exist_ok=True)
        for script in ("train.py", "paper.py"):
            subprocess.run([sys.executable, script], check=True, timeout=1800)
        shutil.copy("out/snr/sum-rate.png", IMAGES / "rate-against-snr.png")


def _paper_and_book() -> None:
    reproduction = reproduce(book_seeds=6)
    print(reproduction)
    names = ["book-rates"]
    for size in ("small", "large"):
        names += [f"paper-{size}-{axis}" for axis in ("rounds", "bytes", "operations")]
    for name in names:
        reproduction.plot(name, save=IMAGES / f"{name}.png")


def _shaped() -> None:
    """Five schemes on a star whose cables the kernel shapes to 5 Mbit/s."""
    if os.geteuid() != 0:
        print("measured-against-modelled.png is left as it is, since shaping needs root")
        return
    schemes = ["bp", "pcg", "cluster", "central", "gram"]
    options = {"stations": 4, "users": 4, "batch": 64, "symbols": 14, "rounds": 4}
    with shaped_testbed("star", 4) as (_, testbed):
        results = testbed.compare("paper-small", schemes, **options)
    results.plot("measured_time", save=IMAGES / "measured-against-modelled.png")
