"""The stream of events behind the dashboard."""

from tests.processes import server


def test_a_proxy_is_told_not_to_hold_events_back(tmp_path):
    with server("rzf", "serve", env={"RZF_DATA_DIR": str(tmp_path)}) as api:
        response = api.get("/events", params={"seconds": 0})
    assert response.headers["content-type"].startswith("text/event-stream")
    assert response.headers["x-accel-buffering"] == "no"
