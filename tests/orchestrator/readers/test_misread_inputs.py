"""Each row of the list of inputs that release 0.3.0 got wrong. The figures are that list's."""

import netCDF4
import numpy as np
import pytest

import orchestrator
from orchestrator import InputError
from orchestrator.figures import file_view
from orchestrator.readers.any_file import inspect_input
from orchestrator.readers.graph_file import read_graph
from tests.reference_files import SHARED, needs_shared

pytestmark = needs_shared

HERE = SHARED / "inputs/0.3.0"
P = {"tx_power_dbm": 30, "noise_dbm": -94}
LINE = {"stations": 4, "users": 8, "algorithm": "central"}


def sum_rate(result):
    return round(result.rate["sum"], 2)


def modelled_ms(result):
    return 1e3 * result.backhaul["modelled_seconds"]


def readings(path):
    """Return all that `rzf inspect` offers, with the likeliest variable's first."""
    found = inspect_input(path, path.name)
    variables = sorted(found["variables"], key=lambda row: row["name"] != found.get("likely"))
    return [reading for row in variables for reading in row["layouts"]]


def first_reading(path):
    return readings(path)[0]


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


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sea_level", "stands 320 m above the users"),
        ("two_cities", "too far apart for one flat map"),
        ("drive_test", "seem to be measurements"),
    ],
)
def test_a_doubtful_list_of_sites_gets_a_warning(run, name, words):
    assert words in " ".join(run(HERE / f"{name}.csv", **P).warnings)
    assert words in str(orchestrator.inspect(HERE / f"{name}.csv"))


@pytest.mark.parametrize(
    ("name", "wanted"),
    [("sites", 39.0), ("omni", 39.0), ("three_azimuths", 39.0), ("sea_level_right", 38.78)],
)
def test_a_sound_list_of_sites_gets_none(run, name, wanted):
    result = run(HERE / f"{name}.csv", **P)
    assert (sum_rate(result), result.warnings) == (wanted, [])
    assert ("give each azimuth its own row" in said(result)) == (name == "three_azimuths")


def test_a_site_at_zero_is_refused_by_its_line(run):
    with pytest.raises(InputError, match="line 6: the position 0, 0"):
        run(HERE / "zero_row.csv", **P)


def test_a_survey_with_a_column_for_each_station_is_offered_as_gains(run):
    path = HERE / "survey_named.csv"
    options = first_reading(path)["options"]
    assert options == {"layout": "ue,bs", "gains": "db", "tx_power_dbm": 0, "noise_dbm": -94}
    assert sum_rate(run(path, **options)) == 40.53


@pytest.mark.parametrize("header", ["Position_X_m,Position_y_m", "PositionX_m,PositionY_m"])
def test_titles_of_positions_may_have_a_word_before_and_a_unit_after(run, tmp_path, header):
    path = tmp_path / "sites.csv"
    path.write_text(f"{header}\n0,0\n300,40\n")
    assert run(path, **P).scenario["station_xy"] == [[0, 0], [300, 40]]


def test_advice_on_a_rate_without_a_unit_names_no_one_unit(run):
    note = said(run("line", **LINE, topology=HERE / "zoo.graphml"))
    assert "name it for the unit of its numbers: rate_mbps, rate_gbps" in note


def test_a_cable_without_a_length_is_said_to_take_no_time(run):
    result = run("line", **LINE, topology=HERE / "one_length_missing.csv")
    assert modelled_ms(result) == pytest.approx(0.2)
    assert "no delay for 1 of its cables" in said(result)
    assert "by default takes no time" in said(result)


def test_towns_name_the_stations(run):
    path = HERE / "towns.xlsx"
    result = run(path, topology=path, algorithm="central", **P)
    assert (sum_rate(result), modelled_ms(result)) == (39.0, pytest.approx(0.4))


def test_a_graphs_labels_go_before_its_serial_ids(run):
    labelled, right = (
        run(HERE / "numbered_sites.csv", topology=HERE / name, algorithm="central", **P)
        for name in ("numbered_star.gml", "numbered_star_right.graphml")
    )
    assert "The core is the switch 'core'" in said(labelled)
    assert labelled.backhaul["cables"] == right.backhaul["cables"]


def test_a_graphml_default_holds_for_edges_if_its_key_is_for_all(run):
    assert modelled_ms(run("line", **LINE, topology=HERE / "defaults.graphml")) == pytest.approx(10)


def test_a_graphml_default_holds_for_nodes(tmp_path):
    key = '<key id="k" for="node" attr.name="kind" attr.type="string"><default>bs</default></key>'
    path = tmp_path / "kinds.graphml"
    path.write_text((HERE / "defaults.graphml").read_text().replace("<graph ", key + "<graph "))
    assert read_graph(path).node_attributes["2"]["kind"] == "bs"


def test_o_is_west_beside_e_and_east_beside_w(run, tmp_path):
    def eastings_m(path):
        return [x for x, _ in run(path, **P).scenario["station_xy"]]

    assert eastings_m(HERE / "west.csv") == pytest.approx([-1420, 1420], abs=1)
    german = tmp_path / "german.csv"
    german.write_bytes((HERE / "west.csv").read_bytes().replace(b" E", b" W"))
    assert eastings_m(german) == pytest.approx([1420, -1420], abs=1)


@pytest.mark.filterwarnings("ignore:WARNING. valid_range not used")
def test_a_valid_range_that_the_type_cannot_hold_is_ignored_as_netcdf4_does(run):
    path = HERE / "range_of_floats.nc"
    with netCDF4.Dataset(path) as file:
        [variable] = file.variables.values()
        gains_db = np.array(variable[:], float)
    options = {"gains": "db", "layout": "ue,bs", **P}
    result = run(path, **options)
    assert result.rate["sum"] == pytest.approx(run(gains_db, **options).rate["sum"], rel=1e-5)
    assert "is ignored, since its type int16 cannot hold that" in said(result)


def test_cells_may_hold_real_and_imaginary_parts(run):
    assert sum_rate(run(HERE / "cells_re_im.mat", layout="bs,ue,re_im", beta=0.01)) == 6.8


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("polar.npz", "Save amplitude * exp(1j * phase)"),
        ("polar.csv", "Save amplitude * exp(1j * phase)"),
        ("unheard.csv", "The value 100 stands among gains below 0 dB"),
        ("complex_positions.mat", "This seems to be positions: APpositions."),
        ("cells_no_header.csv", "x and y, or lon and lat"),
        ("east_north_up.csv", "x and y, or lon and lat"),
    ],
)
def test_what_cannot_be_run_is_named_and_not_offered(name, words):
    assert not readings(HERE / name)
    assert words in str(orchestrator.inspect(HERE / name))


def test_a_mark_for_no_link_is_not_run_as_a_gain(run):
    options = {"gains": "db", "layout": "ue,bs", "tx_power_dbm": 0, "noise_dbm": -94}
    with pytest.raises(InputError, match=r"The value 100 .* --nan missing"):
        run(HERE / "unheard.csv", **options)
    assert sum_rate(run(HERE / "unheard_right.csv", **options, nan="missing")) == 47.46


def test_amplitudes_are_said_to_need_squaring(run):
    path = HERE / "amplitudes.mat"
    assert "Square it first" in str(orchestrator.inspect(path))
    assert "Square it first" in said(run(path, **first_reading(path)["options"]))
    right = run(HERE / "amplitudes_right.mat", **first_reading(path)["options"])
    assert (sum_rate(right), "Square it first" in said(right)) == (65.91, False)


@pytest.mark.parametrize(
    ("name", "reading", "powers", "wanted"),
    [
        ("planar_arrays.npz", {"layout": "ue,bs,bs_ant,bs_ant,batch"}, {"beta": 0.01}, 64.57),
        ("one_array.mat", {"layout": "bs_ant,ue,batch"}, P, 41.38),
        (
            "map_for_each_tx.npz",
            {"variable": "tx*", "layout": "bs,ue,ue", "gains": "linear"},
            P,
            67.31,
        ),
    ],
)
def test_the_right_reading_is_listed(run, name, reading, powers, wanted):
    assert reading | powers in [listed["options"] for listed in readings(HERE / name)]
    assert sum_rate(run(HERE / name, **reading, **powers)) == wanted


def test_a_slow_trace_is_listed_as_one(run):
    path = HERE / "slow_trace.npy"
    assert "--layout time,ue,bs,bs_ant " in str(orchestrator.inspect(path))
    result = run(path, layout="time,ue,bs,bs_ant", algorithm="central", **P)
    assert round(result.over_time["sum"], 2) == 47.83


def test_a_link_whose_row_has_a_nan_is_named_as_absent(run, tmp_path):
    path = tmp_path / "gains.csv"
    path.write_text("ue,bs,gain\n0,0,-80\n0,1,NaN\n1,0,-95\n1,1,-85\n")
    result = run(path, gains="db", tx_power_dbm=30, noise_dbm=-94)
    assert "So are those whose row has no number, as in line 3." in result.notes


def test_inspect_shows_the_sign_of_a_single_number(tmp_path):
    np.savez(tmp_path / "a.npz", h=np.full((2, 3, 4), -1 + 1j), noise_dbm=-94)
    text = file_view.as_text(orchestrator.inspect(tmp_path / "a.npz"), False)
    [line] = [line for line in text.splitlines() if line.startswith("noise_dbm")]
    assert line.split()[-3:-1] == ["-94", "-94"]
