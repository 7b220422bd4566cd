from orchestrator.rest import frontier_routes
from orchestrator.spec import Spec


def test_a_search_that_breaks_unexpectedly_does_not_stay_running(monkeypatch):
    def cannot_start_workers(*arguments, **keywords):
        raise OSError("no more processes")

    monkeypatch.setattr(frontier_routes, "search_frontiers", cannot_start_workers)
    request = frontier_routes.FrontierRequest(options=Spec(preset="line"))
    state = {"status": "running", "message": ""}
    frontier_routes._search(frontier_routes._query_of(request, set()), {}, state)
    assert state["status"] == "failed"
    assert "no more processes" in state["message"]
