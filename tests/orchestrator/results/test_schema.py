import json
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from orchestrator import Result
from orchestrator.results.schema import ResultData
from tests.dense import TINY
from tests.processes import ok, server


def check(data):
    """Validation drops an unknown field, so the document must come back whole."""
    text = json.dumps(data)
    assert TypeAdapter(ResultData).validate_json(text, strict=True) == json.loads(text)


@pytest.mark.parametrize("algorithm", ["auto", "central", "mr"])
def test_a_result_has_the_fields_of_its_schema_and_no_others(on_daemons, algorithm):
    options = {"delay_ms": 1, "deadline_ms": 5, "blocks": 2, "tol": 1e-2}
    check(on_daemons("line", **TINY, **options, algorithm=algorithm).data)


def test_a_result_of_the_first_release_fits_the_schema():
    check(Result.load(Path(__file__).parents[2] / "released/0.1.0/saved.npz").data)


@pytest.mark.parametrize(
    ("command", "path", "method", "schema", "field"),
    [
        ("rzf serve", "/runs/{run_id}", "get", "ResultData", "within_1_percent"),
        ("bsnode", "/runs/{run}/advance", "post", "Report", "figures"),
    ],
)
def test_openapi_shows_the_schemas(command, path, method, schema, field):
    with server(*command.split()) as client:
        document = ok(client.get("/openapi.json"))
    assert f"/schemas/{schema}" in json.dumps(document["paths"][path][method]["responses"]["200"])
    assert field in document["components"]["schemas"][schema]["properties"]
