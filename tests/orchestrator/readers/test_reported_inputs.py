"""Each row of the list of inputs that release 0.2.0 got wrong."""

import json
import re

import netCDF4
import numpy as np
import pytest

from orchestrator import InputError
from orchestrator.cli import main
from orchestrator.readers.loading import list_variables
from tests.processes import server
from tests.reference_files import SHARED, needs_shared

pytestmark = needs_shared

HERE = SHARED / "inputs/0.2.0"
P = {"tx_power_dbm": 30, "noise_dbm": -94}
LINE = {"stations": 4, "users": 5, "algorithm": "cluster"}
RINGS = ["ring.xlsx", "ring.edgelist", "ring.json", "ring.gml", "ring.graphml"]
RINGS += [
    f"ring_{name}.csv"
    for name in ("length", "a_b", "title", "latency", "matrix", "named", "from_one")
]


@pytest.fixture
def inspect(capsys, monkeypatch):
    """What it prints, and its readings."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def both(name):
        outputs = []
        for flags in ([], ["--json"]):
            assert main(["inspect", str(HERE / name), *flags]) == 0
            outputs.append(capsys.readouterr().out)
        found = json.loads(outputs[1])
        return outputs[0], [fit for row in found["variables"] for fit in row["layouts"]]

    return both


def ms(result):
    return 1e3 * result.backhaul["modelled_seconds"]


@pytest.mark.parametrize(
    ("name", "twin", "options", "wanted", "words"),
    [
        ("one_gap", "one_gap_right", {"speed_kmh": 3}, 0.6, "counts as the median"),
        ("core_capital", "core_lower", {"algorithm": "central"}, 10.2, "core is the switch 'Core'"),
        ("switch_case", "switch_case_right", {"speed_kmh": 3}, 0.4, "the least delay"),
        ("thousands_points", "thousands_right", {}, 4.54, "the switch 'hub'"),
    ],
)
def test_cables_are_read_as_their_corrected_twins(run, name, twin, options, wanted, words):
    result, right = (
        run("line", **LINE | options, topology=HERE / f"{n}.csv") for n in (name, twin)
    )
    assert ms(result) == pytest.approx(wanted, abs=0.01)
    assert (ms(result), result.rate["sum"]) == (ms(right), right.rate["sum"])
    assert words in " ".join(result.notes)


@pytest.mark.parametrize("name", RINGS)
def test_a_ring_has_the_same_delay_in_every_file_format(run, name):
    result = run("line", **LINE, topology=HERE / name)
    assert ms(result) == pytest.approx(1.4)
    said = {
        "length": "'length_km'",
        "matrix": "in ms",
        "edgelist": "in ms",
        "named": "AP0 to AP3",
        "one": "1 to 4",
    }
    assert all(words in " ".join(result.notes) for key, words in said.items() if key in name)


@pytest.mark.parametrize(
    ("name", "twin", "rate"), [("z_km", "z_m", 31.27), ("height_in_feet", "height_in_m", 26.13)]
)
def test_heights_have_their_units(run, name, twin, rate):
    for own in (name, twin):
        assert run(HERE / f"{own}.csv", **P).rate["sum"] == pytest.approx(rate, abs=0.01)


def test_stations_have_their_own_antennas_sectors_and_powers(run):
    assert run(HERE / "antenna_column.csv", **P).scenario["antennas"] == 32
    result = run(HERE / "sectors.csv", noise_dbm=-94, strongest=1)
    assert result.scenario["serving"] == [[0], [1], [2]]
    assert result.rate["power_limit"] == pytest.approx([39.81, 39.81, 0.2512], rel=1e-3)


def test_sites_alone_get_users_drawn_or_read(run):
    drawn = run(HERE / "sites_only.csv", **P, users=6).scenario
    read = run(HERE / "sites_only.csv", **P, user_positions=HERE / "users_only.csv").scenario
    assert [(own["stations"], own["users"]) for own in (drawn, read)] == [(3, 6), (3, 3)]
    # 0.0004 degrees north and 0.0008 east of the first site, at 48.1 degrees north.
    assert np.subtract(read["user_xy"][0], read["station_xy"][0]) == pytest.approx(
        [59.4, 44.5], abs=0.1
    )


@pytest.mark.parametrize("name", ["both_coordinates", "heights_of_stations", "kind_ru"])
def test_other_lists_of_two_stations_and_two_users(run, name):
    result = run(HERE / f"{name}.csv", **P)
    assert (result.scenario["stations"], result.scenario["users"]) == (2, 2)
    assert ("stand at 1.5 m" in " ".join(result.notes)) == name.startswith("heights")


def test_traces_age_by_their_own_steps(run):
    options = P | {"variable": "H", "layout": "time,ue,bs,bs_ant", "algorithm": "central"}
    for name, rate in (("fast", 6.04), ("still", 40.33)):
        found = run(HERE / f"trace_{name}.h5", **options, age_ms=1).over_time["sum"]
        assert found == pytest.approx(rate, rel=0.02)
    drawn = run(HERE / "trace_still.h5", **options | {"layout": "batch,ue,bs,bs_ant"}, blocks=3)
    assert any("`time`" in text for text in drawn.warnings)


@pytest.mark.parametrize("name", ["default_fill.nc", "valid_range.nc"])
def test_a_masked_link_is_absent(run, name):
    options = P | {"layout": "ue,bs", "gains": "db"}
    with pytest.raises(InputError, match="NaN"):
        run(HERE / name, **options)
    assert run(HERE / name, **options, nan="missing").scenario["links"] == 3


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_is_masked_as_its_own_library_masks_it(tmp_path, form):
    cases = [{}, {"valid_min": 2}, {"valid_max": 5}, {"valid_range": [2, 5], "scale_factor": -0.5}]
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        file.createDimension("n", 4)
        for kind in ("i1", "i2", "i4", "f4", "f8", *["u1", "u2", "i8"] * (form == "NETCDF4")):
            for number, attributes in enumerate(cases * 2):
                own = file.createVariable(
                    f"{kind}_{number}", kind, "n", fill_value=3 if number > 3 else None
                )
                own[:3] = 1, 3, 7
                own.setncatts(
                    {k: np.array(v, kind if "valid" in k else "f8") for k, v in attributes.items()}
                )
    with netCDF4.Dataset(path) as file:
        for variable in list_variables(path):
            wanted = file[variable.name][:].astype(float).filled(np.nan)
            assert np.array_equal(variable.load().array, wanted, equal_nan=True), variable.name


def test_received_power_counts_the_transmit_power_once(run, inspect):
    text, (fit,) = inspect("rsrp.csv")
    assert "received power" in text
    assert run(HERE / "rsrp.csv", **fit["options"]).rate["sum"] == pytest.approx(39.01, abs=0.01)
    text, fits = inspect("rss_watts.npz")
    assert "received power" in text
    # Watts arrive as they are from a transmitter of one watt.
    assert {(own["options"]["gains"], own["options"]["tx_power_dbm"]) for own in fits} == {
        ("linear", 30)
    }


def test_empty_subcarriers_are_named(run):
    options = P | {"layout": "ue,bs,bs_ant,subcarrier"}
    (advised,) = re.findall(r"--select (\S+)", " ".join(run(HERE / "guards.npy", **options).notes))
    assert advised == "subcarrier=6:32,33:59"
    assert run(HERE / "guards.npy", **options, select=advised).rate["sum"] == pytest.approx(
        42.79, abs=0.01
    )


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("site_xy.csv", "Positions of 4 stations"),
        ("site_xy.mat", "seems to be positions"),
        ("ring.csv", "4 cables"),
        ("ring.graphml", "4 cables"),
        ("ray_table.mat", "seems to be rays"),
        ("raw_pilots.hdf5", "seems to be raw samples"),
        ("rt_raw_paths.npz", "paths.cfr"),
        ("deepmimo_paths.mat", "its OFDM channels"),
        ("quadriga_mat_save.mat", "qd_channel.mat_load"),
    ],
)
def test_what_is_no_channel_is_named_and_not_offered(inspect, name, words):
    text, fits = inspect(name)
    assert (words in text, fits, "--layout" in text) == (True, [], False), text


def test_likely_readings_come_first(run, inspect):
    first = inspect("gain_over_noise.mat")[1][0]["options"]
    assert (first["layout"], first["gains"], first["noise_dbm"]) == ("bs,ue", "db", 0)
    uplink = inspect("uplink_sionna.npy")[1][0]["options"]
    assert uplink["layout"] == "drop,bs,bs_ant,ue,ue_ant,symbol,subcarrier"
    assert run(HERE / "uplink_sionna.npy", **uplink).rate["sum"] == pytest.approx(48.30, abs=0.01)
    (fit,) = inspect("unequal.npz")[1]
    facts = run(HERE / "unequal.npz", **fit["options"]).scenario
    assert (fit["layout"], facts["stations"], facts["antennas"]) == ("deepmimo", 2, 24)


def test_a_server_knows_uploaded_cables_too(tmp_path):
    with server("rzf", "serve", env={"RZF_DATA_DIR": str(tmp_path)}) as api:
        for name in ("ring.csv", "ring.graphml"):
            binary = {"content-type": "application/octet-stream"}
            sent = api.post(
                f"/uploads?name={name}", content=(HERE / name).read_bytes(), headers=binary
            )
            digest = re.search(r"[0-9a-f]{12,}", sent.json()["file"])[0]
            found = api.get(f"/uploads/{digest}/{name}").json()
            assert (found["seems"], found["cables"]) == ("cables", 4)
