"""Each row of the list of inputs that release 0.3.0 got wrong. The figures are that list's."""

import pytest

import orchestrator
from orchestrator import InputError
from tests.reference_files import SHARED, needs_shared

pytestmark = needs_shared

HERE = SHARED / "inputs/0.3.0"
P = {"tx_power_dbm": 30, "noise_dbm": -94}
LINE = {"stations": 4, "users": 8, "algorithm": "central"}


def sum_rate(result):
    return round(result.rate["sum"], 2)


def modelled_ms(result):
    return 1e3 * result.backhaul["modelled_seconds"]


def said(result):
    return " ".join([*result.notes, *result.warnings])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sites.kml", "is a map in KML.* lon and lat"),
        ("sites.geojson", "is a map in GeoJSON.* lon and lat"),
        ("sites.csv.gz", "is compressed; unpack it"),
    ],
)
def test_a_format_that_we_do_not_read_is_named(run, name, words):
    with pytest.raises(InputError, match=words):
        orchestrator.inspect(HERE / name)
    with pytest.raises(InputError, match=words):
        run(HERE / name, **P)
    with pytest.raises(InputError, match=words):
        run("line", **LINE, topology=HERE / name)


def test_other_xml_is_not_called_damaged(run):
    with pytest.raises(InputError, match="is XML, but not GraphML"):
        run(HERE / "sites.csv", topology=HERE / "sndlib.xml", **P)
