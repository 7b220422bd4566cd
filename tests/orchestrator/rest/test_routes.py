import contextlib
import io
import ssl

import numpy as np
import psutil
import pytest
import trustme

from bsnode.credentials import Credentials
from bsnode.wire import arrays
from orchestrator import InputError, Testbed
from tests.dense import TINY, distance, flat, rzf, small_channel
from tests.families import LAYOUT
from tests.processes import TOKEN, descendants, eventually, ok, server

SPEC = {"preset": "paper-small", **TINY}
ENDLESS = SPEC | {"tol": 0, "rounds": 100_000, "delay_ms": 2}
BINARY = {"content-type": "application/octet-stream"}
pytestmark = pytest.mark.xdist_group("rest")


@pytest.fixture(scope="module")
def api():
    with server("rzf", "serve", "--max-runs", 3) as client:
        yield client


def create(api, spec):
    return "/runs/" + ok(api.post("/runs", json=spec))["id"]


def x_of(api, path):
    found = ok(api.get(f"{path}/x"))
    return np.array(found["real"]) + 1j * np.array(found["imag"])


def npz(**named):
    np.savez(file := io.BytesIO(), **named)
    return file.getvalue()


def test_stepping_gives_the_x_of_a_run_straight_through(api, run):
    path = create(api, SPEC)
    assert [node["alive"] for node in ok(api.get("/nodes"))][:3] == [True] * 3
    ok(api.post(f"{path}/step"))
    state = ok(api.post(f"{path}/step", json={"rounds": 4}))
    assert (state["status"], state["rounds"]) == ("paused", 5)
    assert np.array_equal(x_of(api, path), run("paper-small", **TINY, rounds=5).x)
    assert [row["round"] for row in ok(api.get(f"{path}/rounds?after=3"))] == [4, 5]
    assert len(ok(api.get(f"{path}/backhaul"))["links"]) == 6
    assert ok(api.post(f"{path}/run", json={"tol": 1e-9}))["status"] == "converged"
    wanted = run("paper-small", **TINY, tol=1e-9).x
    assert np.array_equal(arrays.unpack(api.get(f"{path}/x?format=msgpack").content)["x"], wanted)
    assert api.post(f"{path}/step").status_code == 409
    again = "/runs/" + ok(api.post(f"{path}/repeat"))["id"]
    assert ok(api.post(f"{again}/run"))["status"] == "converged"
    assert api.delete(path).status_code == 204
    assert api.get(path).status_code == 404
    assert 'rzf_runs{status="converged"}' in api.get("/metrics").text


@pytest.mark.parametrize("trace", [True, False])
def test_pause_resume_reshape_and_cancel(api, run, trace):
    path = create(api, ENDLESS | {"trace": trace})
    for _ in range(3):
        before = ok(api.post(f"{path}/resume"))["rounds"]
        eventually(lambda before=before: ok(api.get(f"{path}/status"))["rounds"] > before)
        state = ok(api.post(f"{path}/pause"))
        assert state["status"] == "paused"
    assert ok(api.get(f"{path}/status?wait=0.2"))["rounds"] == state["rounds"]
    assert np.array_equal(
        x_of(api, path), run("paper-small", **TINY, tol=0, rounds=state["rounds"]).x
    )
    ok(api.put(f"{path}/backhaul", json={"delay_ms": 30}))
    ok(api.post(f"{path}/step"))
    assert ok(api.get(f"{path}/rounds"))[-1]["modelled_seconds"] == pytest.approx(0.03)
    ok(api.post(f"{path}/resume"))
    assert ok(api.post(f"{path}/cancel"))["status"] == "cancelled"


def test_new_symbols_csi_and_ccoi_in_a_live_run(api):
    h, options = small_channel()
    file = ok(api.post("/uploads?name=h.npz", content=npz(h=h), headers=BINARY))["file"]
    assert ok(api.get(file.replace("upload:", "/uploads/")))["variables"][0]["shape"] == [
        4,
        2,
        5,
        3,
    ]
    path = create(api, {"channel": file, "algorithm": "bp", "covariances": "statistics", **options})
    ok(api.post(f"{path}/step", json={"rounds": 3}))
    s, new = np.arange(8) - 2j, small_channel(1)[0]
    ccoi = {n: np.tile(one, (4, 5, 1, 1)) for n, one in (("R", 3 * np.eye(2)), ("T", np.eye(3)))}
    for part, body, channel in (
        ("symbols", {"json": {"s": {"real": s.real.tolist(), "imag": s.imag.tolist()}}}, h),
        ("csi", {"content": npz(h=new), "headers": BINARY}, new),
        (
            "ccoi",
            {"content": arrays.pack(ccoi), "headers": {"content-type": arrays.MSGPACK}},
            new,
        ),
    ):
        assert ok(api.put(f"{path}/{part}", **body))["status"] == "paused"
        assert ok(api.post(f"{path}/run"))["status"] == "converged"
        assert distance(x_of(api, path), rzf(flat(channel), s, 0.1)) < 1e-6
    blocks = ok(api.get(path))["blocks"]
    assert [b["by_class"]["statistics"]["messages"] > 0 for b in blocks] == [
        True,
        False,
        False,
        True,
    ]
    wrong = api.put(f"{path}/csi", params={"layout": LAYOUT}, content=npz(h=h[:2]), headers=BINARY)
    assert (wrong.status_code, "this run has [1, 4, 5, 2, 3]" in wrong.text) == (422, True)
    assert ok(api.get(f"{path}/status"))["status"] == "converged"


def test_runs_at_once_do_not_mix_and_are_limited(api, run):
    options = [{"seed": seed, "delay_ms": 2, "rounds": 30} for seed in range(3)]
    paths = [create(api, SPEC | each) for each in options]
    assert api.post("/runs", json=SPEC).status_code == 429
    for path in paths:
        ok(api.post(f"{path}/resume"))
    for path, each in zip(paths, options, strict=True):
        state = ok(api.get(f"{path}/status?wait=100"))
        alone = run("paper-small", **TINY, **each)
        assert state["message_bytes"] == alone.backhaul["message_bytes"]
        assert np.array_equal(x_of(api, path), alone.x)


@pytest.mark.parametrize("option", ["channel", "positions", "serving", "symbols"])
def test_a_client_cannot_name_a_path(api, tmp_path, option):
    np.save(tmp_path / "mine.npy", np.ones((3, 3)))
    for name in (str(tmp_path / "mine.npy"), f"upload:{'0' * 24}/../../mine.npy"):
        spec = {option: name} | ({} if option in ("channel", "positions") else SPEC)
        answer = api.post("/runs", json=spec)
        assert (answer.status_code, "reads no paths" in answer.text) == (422, True)


def test_the_python_client_uploads_what_it_needs(api, run):
    h, options = small_channel()
    blocks = [h[:, :, j, : 1 + j % 3, None] for j in range(5)]
    options |= {"layout": "deepmimo", "symbols": np.arange(8.0)}
    with Testbed(api.url) as testbed:
        assert np.array_equal(testbed.run(blocks, **options).x, run(blocks, **options).x)
        with pytest.raises(InputError, match="one per user"):
            testbed.run("paper-small", beta=[1, 2])


def test_a_labs_own_daemons_over_tls(run, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "c.pem"
    )
    flags = "--tls-cert", tmp_path / "c.pem", "--tls-ca", ca
    secure = {"token": TOKEN, "verify": ssl.create_default_context(cafile=ca)}
    with contextlib.ExitStack() as stack:
        urls = [stack.enter_context(server("bsnode", *flags, **secure)).url for _ in range(2)]
        api = stack.enter_context(
            server("rzf", "serve", *flags, "--nodes", ",".join(urls), **secure)
        )
        assert api.url.startswith("https://")
        with Testbed(api.url, credentials=Credentials(TOKEN, str(ca))) as testbed:
            for transport in ("websocket", "http"):
                result = testbed.run("paper-small", **TINY, transport=transport)
                assert {station["node"] for station in result.stations} == set(urls)
                assert np.array_equal(result.x, run("paper-small", **TINY).x)


@pytest.mark.parametrize(
    "count", [60, pytest.param(1000, marks=[pytest.mark.slow, pytest.mark.timeout(900)])]
)
def test_memory_and_open_files_stay_flat(count, tmp_path):
    with server("rzf", "serve", "--log-level", "error", env={"RZF_DATA_DIR": str(tmp_path)}) as api:

        def after(runs):
            for _ in range(runs):
                path = create(api, SPEC | {"stations": 2, "rounds": 5, "symbols": 200})
                assert ok(api.post(f"{path}/run"))["rounds"] == 5
            processes = [psutil.Process(api.process.pid), *descendants(api.process)]
            return np.array([(p.memory_info().rss / 1e6, p.num_fds()) for p in processes])

        warm = after(20 + count // 10)
        megabytes, files = (after(count) - warm).T
    print(f"growth over {count} runs: {megabytes.round(1)} MB, {files} files")
    assert megabytes.max() < 12
    assert files.max() <= 8


def test_team_pays_for_a_backhaul_that_slows_down_after_its_deployment(api):
    options = SPEC | {"algorithm": "team", "speed_kmh": 3, "real_time": False}
    changed, slow = create(api, options | {"delay_ms": 1}), create(api, options | {"delay_ms": 4})
    ok(api.put(f"{changed}/backhaul", json={"delay_ms": 4}))
    rates = []
    for path in (changed, slow):
        ok(api.post(f"{path}/resume"))
        rates.append(eventually(lambda path=path: ok(api.get(path))["rate"]))
    assert rates[0]["ageing"]["age_ms"] == pytest.approx(12)
    assert rates[0]["sum"] == pytest.approx(rates[1]["sum"])
