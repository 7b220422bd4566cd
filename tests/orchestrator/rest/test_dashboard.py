import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.dense import small_channel
from tests.processes import TOKEN, eventually, needs, server

SCRIPT = "<script>alert(1)</script>"
pytestmark = needs("chromium")


@pytest.fixture
def page(tmp_path):
    expect.set_options(timeout=90_000)
    with (
        server("rzf", "serve", token=TOKEN, env={"RZF_DATA_DIR": str(tmp_path)}) as api,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(http_credentials={"username": "any", "password": TOKEN})
        page.set_default_timeout(90_000)
        page.problems, requests = [], []
        page.on("console", lambda m: m.type == "error" and page.problems.append(m.text))
        page.on("pageerror", lambda error: page.problems.append(str(error)))
        page.on("dialog", lambda dialog: page.problems.append("a script ran"))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(api.url)
        expect(page.locator("[name=preset] option").first).to_have_text("paper-small")
        yield page
        browser.close()
    assert all(url.startswith((api.url, "data:", "blob:")) for url in requests)


def traces(page, panel):
    return page.evaluate("id => document.querySelector(`#${id} .plot`)?.data ?? []", panel)


def test_start_step_converge_and_overlay(page):
    page.fill("[name=name]", SCRIPT)
    page.fill("#more", "stations=6 users=6")
    page.click("#create")
    expect(page.locator("#status")).to_have_text("paused")
    expect(page.locator("#nodes")).to_have_text("6 of 6 daemons answer")
    loads = []
    for rounds in (1, 2):
        page.click("#step")
        eventually(lambda n=rounds: [len(t["y"]) for t in traces(page, "chart-throughput")] == [n])
        loads.append(traces(page, "map")[-1]["text"])
    assert loads[0] != loads[1]
    page.click("#resume")
    expect(page.locator("#status")).to_have_text("converged")
    expect(page.locator("#title")).to_have_text(SCRIPT)

    page.fill("[name=name]", "")
    page.select_option("[name=algorithm]", "amp")
    page.click("#start")
    expect(page.locator("#title")).to_have_text("amp on paper-small")
    expect(page.locator("#status")).to_have_text("converged")
    page.locator("#runs li", has_text=SCRIPT).locator("input").check()
    expect(page.locator("#chart-error .legendtext")).to_have_text(["amp", SCRIPT])
    expect(page.locator("#table")).to_contain_text(SCRIPT)
    assert [trace["name"] for trace in traces(page, "chart-latency")] == ["p50", "p95", "max"]
    page.select_option("#axis", "operations")
    expect(page.locator("#chart-error .xtitle")).to_have_text("Real operations of all processors")
    expect(page.locator("#chart-error .legendtext")).to_have_text(["amp", SCRIPT])
    assert page.problems == []


def test_upload_errors_pause_and_cancel(page, tmp_path):
    np.save(tmp_path / "h.npy", small_channel()[0])
    page.set_input_files("#file", tmp_path / "h.npy")
    expect(page.locator("#found")).to_contain_text("[4, 2, 5, 3]")
    page.click("#start")
    expect(page.locator("#problem")).to_contain_text("say what its axes are")
    page.select_option(
        "#readings",
        label="array: 5 stations of 3 antennas, 4 users of 2 antennas (ue,ue_ant,bs,bs_ant)",
    )
    expect(page.locator("[name=layout]")).to_have_value("ue,ue_ant,bs,bs_ant")
    page.fill("[name=beta]", "0.1")
    page.select_option("[name=backhaul]", "dsl")
    page.fill("#more", "tol=0 rounds=9999")
    page.click("#start")
    for button, status in (("#pause", "paused"), ("#resume", "running"), ("#cancel", "cancelled")):
        page.click(button)
        expect(page.locator("#status")).to_have_text(status)
    np.save(tmp_path / "other.npy", small_channel(shape=(3, 2, 5, 3))[0])
    page.set_input_files("#file", tmp_path / "other.npy")
    expect(page.locator("#found")).to_contain_text("[3, 2, 5, 3]")
    expect(page.locator("[name=beta]")).to_have_value("")


def test_cables_ageing_and_a_frontier(page, tmp_path):
    page.set_viewport_size({"width": 1366, "height": 768})
    page.select_option("[name=preset]", "line")
    page.fill("[name=deadline_ms]", "5")
    page.click("#start")
    expect(page.locator("#problem")).to_contain_text(
        "“Deadline (ms)” needs a backhaul that takes time: try “Backhaul”"
    )
    for name, value in (("algorithm", "team"), ("topology", "tree"), ("backhaul", "fronthaul")):
        page.select_option(f"[name={name}]", value)
    page.fill("[name=speed_kmh]", "3")
    # These options are not searched, which keeps the frontier short.
    fixed = "strongest=2 routing=anchor codec=complex64 power=stream layers=2 beta=1e-12"
    fixed += " share_every=1 precoder=false"
    page.fill("#more", f"stations=4 users=4 seed=7 {fixed}")
    page.click("#start")
    expect(page.locator("#status")).to_have_text("done")
    expect(page.locator("#headline")).to_contain_text("if fresh")
    expect(page.locator("#runs li").first).to_contain_text("seed 7")
    assert "switch" in [trace["name"] for trace in traces(page, "map")]
    assert page.evaluate(
        "(t = document.querySelector('#table').parentElement).scrollWidth <= t.clientWidth"
    )
    with page.expect_download() as saving:
        page.click("#export a >> text=mat")
    assert saving.value.suggested_filename.endswith(".mat")
    page.screenshot(path=tmp_path / "run.png", full_page=True)
    page.click("#search")
    expect(page.locator("#working")).to_contain_text("runs")
    expect(page.locator("#verdict")).to_contain_text("Cooperation gains")
    names = {trace["name"].split(",")[0] for trace in traces(page, "front-frontier-radio")}
    assert {"BP", "central"} <= names  # a curve's power rules follow the comma
    expect(page.locator("#front-frontier-radio .legend")).to_contain_text("cables: 10")
    [bars] = traces(page, "front-bars")
    assert len(bars["x"]) == page.locator("#front tr").count() - 1
    expect(page.locator("#front-bars .legend")).to_contain_text("sends nothing per block")
    expect(page.locator("#front-sections")).to_contain_text("The options of each scheme's best")
    page.screenshot(path=tmp_path / "frontier.png", full_page=True)


def test_a_live_run_over_time(page, tmp_path):
    page.set_viewport_size({"width": 1366, "height": 768})
    choices = {"preset": "line", "algorithm": "team", "topology": "chain", "fading": "jakes"}
    for name, value in choices.items():
        page.select_option(f"[name={name}]", value)
    page.fill("[name=speed_kmh]", "3")
    page.fill("[name=blocks]", "5000")
    page.fill("[name=gops]", "5000")
    page.fill("#more", "stations=5 users=6 whole_carrier=true share_every=4 rate_mbps=1200")
    page.click("#start")
    lengths = []
    for _ in range(2):
        eventually(
            lambda: (
                [len(t["y"]) for t in traces(page, "chart-rate_by_block")] > [max([20, *lengths])]
            )
        )
        lengths.append(len(traces(page, "chart-rate_by_block")[0]["y"]))
    page.click("#pause")
    expect(page.locator("#status")).to_have_text("paused")
    expect(page.locator("#headline")).to_contain_text("mean of")
    expect(page.locator("#headline")).to_contain_text("GOPS for 20 MHz (busiest station")
    expect(page.locator("#headline")).to_contain_text("Mbit/J")
    expect(page.locator("#chart-cables_by_block .legend")).to_contain_text("rate of")
    assert max(traces(page, "chart-cables_by_block")[0]["y"]) == pytest.approx(1200)
    on_map = traces(page, "map")
    assert "full" in [trace["name"] for trace in on_map]
    assert any("1,200 of 1,200 Mbit/s" in trace.get("text", []) for trace in on_map)
    for gone in ("rates", "throughput", "error"):
        expect(page.locator(f"#chart-{gone}")).to_be_hidden()
    page.screenshot(path=tmp_path / "time.png", full_page=True)
    assert page.problems == []
