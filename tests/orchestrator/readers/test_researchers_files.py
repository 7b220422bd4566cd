"""Files as researchers really saved them."""

import re
import shlex

import h5netcdf
import h5py
import hdf5storage
import numpy as np
import openpyxl
import pytest
from scipy import io, sparse

from orchestrator import InputError, channel
from orchestrator.cli import main
from orchestrator.readers.inspection import inspect_file
from tests.families import gaussian
from tests.reference_files import CHANNELS, SHARED, needs_shared

INPUTS = SHARED / "inputs"
P = {"tx_power_dbm": 30, "noise_dbm": -94}
G = P | {"layout": "ue,bs", "gains": "db"}
RNG = np.random.default_rng(0)


def fits(path):
    found = inspect_file(path, str(path))
    return found["command"], {
        fit["layout"]: fit for row in found["variables"] for fit in row["layouts"]
    }


def status(command, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return main(
        [*shlex.split(command)[1:], "--on", "inprocess", "--no-store", "--algorithm", "local"]
    )


@needs_shared
@pytest.mark.parametrize(
    ("name", "options", "skipped"),
    [
        ("gains_total_row", {}, "'Total'"),
        ("gains_id_column", {}, "'ue_id'"),
        ("gains_long", {}, "a row for each link"),
        ("pathloss_positive", {"gains": "loss-db"}, ""),
    ],
)
def test_totals_ids_long_form_and_losses_give_the_same_gains(run, name, options, skipped):
    result = run(INPUTS / f"{name}.csv", **G | options)
    assert np.array_equal(result.x, run(INPUTS / "gains_reference.csv", **G).x)
    assert skipped in " ".join(result.notes)


@needs_shared
def test_tables_with_an_index_gaps_losses_degrees_or_drops_are_read_or_explained(run):
    assert run(INPUTS / "gains_pandas_2bs.csv", **G).scenario["users"] == 4
    assert run(INPUTS / "gains_empty_cell.csv", **G, nan="missing").scenario["links"] == 11
    assert "loss-db" in run(INPUTS / "pathloss_positive.csv", **G, algorithm="mr").warnings[0]
    with pytest.raises(InputError, match="look like degrees"):
        run(INPUTS / "degrees.csv", **P)
    drops = P | {"layout": "drop,bs,ue", "gains": "linear"}
    assert run(INPUTS / "gains_drops.npz", **drops, select="drop=0").scenario["stations"] == 4
    with pytest.raises(InputError, match="--select batch=0"):
        run(INPUTS / "gains_drops.npz", **drops)


@needs_shared
def test_structs_nested_cells_netcdf_and_sparse_matrices_are_read(run):
    flat = {"layout": "ue,bs", "beta": 0.1}
    assert channel(INPUTS / "with_string.mat", variable="H", **flat).h.shape == (1, 3, 4)
    assert channel(
        INPUTS / "struct_array.mat", variable="ch.coeff", layout="ue,bs,ue_ant,bs_ant", beta=1
    ).h.shape == (1, 3, 8)
    with pytest.raises(InputError, match=r"--variable: ch\.coeff"):
        channel(INPUTS / "struct_array_and_other.mat", **flat)
    nested = io.loadmat(INPUTS / "deepmimo_nested.mat")["DeepMIMO_dataset"]
    block = nested[0, 1]["user"][0, 0][0, 0]["channel"][0, 0]
    found = channel(INPUTS / "deepmimo_nested.mat", layout="deepmimo", **P).h
    assert np.array_equal(found[:, : block.shape[0], block.shape[1] :], block.transpose(2, 0, 1))
    parts = flat | {"variable": "re", "imag_variable": "im"}
    assert np.allclose(
        channel(INPUTS / "packed.nc", **parts).h[0], np.load(INPUTS / "packed_true.npy"), atol=1e-3
    )
    assert np.iscomplex(channel(INPUTS / "classic.nc", **parts).h).all()
    book = {"layout": "cell-free-book", "variable": "H", "stations": 4, "beta": 1}
    assert (
        channel(
            INPUTS / "book_workspace.mat", **book, serving=INPUTS / "serving_sparse_v73.mat"
        ).serving.sum()
        == 7
    )


@needs_shared
def test_inspect_reasons_from_evidence():
    command, found = fits(INPUTS / "cell_ue_bs.mat")
    assert command is None
    assert {"ue,bs,ue_ant,bs_ant", "bs,ue,ue_ant,bs_ant"} <= set(found)
    assert not any("ant" in "".join(layout.split(",")[:2]) for layout in found)
    assert (
        fits(INPUTS / "samples_first.mat")[1]["batch,ue,bs"]["reading"]
        == "8 stations of 1 antenna, 3 users, 50 samples"
    )
    paired = fits(INPUTS / "real_imag.npz")[1]["ue,bs"]["options"]
    assert np.iscomplex(channel(INPUTS / "real_imag.npz", **paired).h).all()
    assert "--layout cell-free-book --stations 4" in fits(INPUTS / "book_workspace.mat")[0]


@needs_shared
def test_sionnas_impulse_response_becomes_subcarriers():
    path = INPUTS / "sionna_cir.npz"
    assert "--layout sionna" in fits(path)[0]
    with np.load(path) as file:
        a, tau = file["a"][0, :, 0, :, :, :, 0], file["tau"][0]
    wanted = (a * np.exp(2j * np.pi * 2 * 15e3 * tau)[:, :, None]).sum(3).reshape(3, 8)
    assert np.allclose(
        channel(path, layout="sionna", beta=1, subcarriers=4, subcarrier_khz=15).h[0], wanted
    )


@needs_shared
@pytest.mark.parametrize("folder", [INPUTS, CHANNELS, SHARED / "book"], ids=lambda path: path.name)
def test_every_command_that_inspect_prints_runs(folder, monkeypatch):
    files = [
        p
        for p in sorted(folder.iterdir())
        if p.is_file() and p.suffix not in (".md", ".json") and p.stem != "degrees"
    ]
    assert files
    for path in files:
        listed = [
            fit for row in inspect_file(path, str(path))["variables"] for fit in row["layouts"]
        ]
        for fit in listed[:: 1 + len(listed) // (24 if folder == INPUTS else 3)]:
            assert status(fit["command"], monkeypatch) == 0, fit["command"]


@needs_shared
@pytest.mark.parametrize(
    "command",
    [
        "gains_empty_cell.csv --layout ue,bs --gains db --beta 1e-9",
        "gains_drops.npz --layout drop,bs,ue --gains linear --beta 1e-9",
        "gains_reference.csv --layout ue,bs --gains linear --beta 1e-9",
        "gains_reference.csv --gains db --beta 1e-9",
    ],
)
def test_an_errors_advice_can_be_followed(command, monkeypatch, capsys):
    assert status(f"rzf run {INPUTS}/{command}", monkeypatch) == 2
    advice = re.search(r"--[a-z]+ [\w=,]*\w", capsys.readouterr().err)[0]
    assert status(f"rzf run {INPUTS}/{command} {advice}", monkeypatch) == 0


@pytest.mark.parametrize("seed", range(60))
def test_the_true_reading_is_listed_and_a_command_is_true(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = ["ue", "bs", *rng.permutation(["ue_ant", "bs_ant", "batch"])[: seed % 4]]
    names = rng.permutation(names).tolist()
    sizes = dict(zip(names, rng.integers(2, 9, len(names)).tolist(), strict=True))
    workspace = (
        {"K": sizes["ue"], "L": sizes["bs"], "N": sizes.get("bs_ant", 1)} if seed % 3 else {}
    )
    io.savemat(tmp_path / "h.mat", {"H": gaussian(rng, *sizes.values()), **workspace})
    command, found = fits(tmp_path / "h.mat")
    assert ",".join(names) in found
    assert command in (None, found[",".join(names)]["command"])
    assert command is None or workspace


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_quadrigas_struct_array_with_unequal_paths(tmp_path, version):
    links = np.zeros((2, 3), [("coeff", object), ("delay", object)])
    wanted = np.zeros((2, 3, 4), complex)
    for k, j in np.ndindex(2, 3):
        links[k, j] = gaussian(RNG, 1, 4, 2 + j), RNG.uniform(0, 1e-6, (2 + j, 1))
        wanted[k, j] = links[k, j][0][0] @ np.exp(2j * np.pi * 6 * 30e3 * links[k, j][1][:, 0])
    save = (
        io.savemat
        if version == "7"
        else lambda p, d: hdf5storage.savemat(str(p), d, store_python_metadata=False)
    )
    save(tmp_path / "c.mat", {"c": links})
    options = fits(tmp_path / "c.mat")[1]["ue,bs,ue_ant,bs_ant,batch,subcarrier"]["options"]
    assert np.allclose(channel(tmp_path / "c.mat", **options).h[0], wanted.reshape(2, 12))


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_nested_cells_of_unequal_blocks_give_one_channel(tmp_path, version):
    outer, blocks = (
        np.empty((1, 2), object),
        [[gaussian(RNG, 2, n) for n in (3, 5, 2)] for _ in range(2)],
    )
    for k in range(2):
        outer[0, k] = np.empty((3, 1), object)
        for j in range(3):
            outer[0, k][j, 0] = blocks[k][j]
    save = (
        io.savemat
        if version == "7"
        else lambda p, d: hdf5storage.savemat(str(p), d, store_python_metadata=False)
    )
    save(tmp_path / "h.mat", {"H": outer})
    assert np.array_equal(
        channel(tmp_path / "h.mat", layout="ue,bs,ue_ant,bs_ant", beta=1).h[0], np.block(blocks)
    )


def test_an_object_is_listed_with_its_remedy_and_never_passed_over(tmp_path):
    hdf5storage.savemat(
        str(path := tmp_path / "h.mat"), {"noise": gaussian(RNG, 2, 2)}, store_python_metadata=False
    )
    with h5py.File(path, "a") as file:
        file.create_dataset("gains", data=np.ones((1, 6), "u4")).attrs["MATLAB_class"] = np.bytes_(
            "table"
        )
    assert "table2array" in inspect_file(path, "")["variables"][0]["problem"]
    with pytest.raises(InputError, match="gains MATLAB table"):
        channel(path, layout="ue,bs", beta=1)
    io.savemat(path, {"s": {"H": sparse.csc_array(np.eye(2, 3) * 1j)}})
    assert np.array_equal(channel(path, layout="ue,bs", beta=1).h[0], np.eye(2, 3) * 1j)


def test_netcdf_names_its_axes_and_packs_its_numbers(tmp_path):
    with h5netcdf.File(tmp_path / "g.nc", "w") as file:
        file.dimensions = {"AP": 2, "user": 3}
        gains = file.create_variable("gain", ("AP", "user"), "i2", fillvalue=-1)
        gains[:], gains.attrs["scale_factor"], gains.attrs["add_offset"] = (
            [[0, 20, -1], [40, 60, 80]],
            0.5,
            -120,
        )
    command, found = fits(tmp_path / "g.nc")
    assert command == found["bs,ue"]["command"]
    h = channel(tmp_path / "g.nc", **found["bs,ue"]["options"], station_antennas=1, batch=3000).h
    assert (abs(h) ** 2).mean(0) == pytest.approx(
        np.array([[1e-12, 1e-10], [1e-11, 1e-9], [0, 1e-8]]), rel=0.1, abs=0
    )


@pytest.mark.parametrize(
    "rows",
    [
        [
            ["Gains"],
            [],
            [None, "UE", "AP 1", "AP 2", "Mean"],
            [None, 7, -80.5, -91, 0],
            [None, 9, -100, -75, 0],
            [None, "Average", 1, 2, 3],
        ],
        [
            ["AP", "Distance (m)", "Gain (dB)", "User ID"],
            ["ap10", 5, -75, 2],
            ["ap2", 5, -100, 2],
            ["ap10", 5, -91, 1],
            ["ap2", 5, -80.5, 1],
        ],
        [["ue", 1, 2], [1, -80.5, -91], [2, -100, -75]],
        [[1, -80.5, -91], [2, -100, -75]],
    ],
)
def test_a_workbook_gives_what_its_numbers_give(rows, tmp_path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.create_sheet("About").append(["Measured on the roof"])
    book.save(tmp_path / "gains.xlsx")
    assert np.array_equal(
        channel(tmp_path / "gains.xlsx", **G).h,
        channel(np.array([[-80.5, -91], [-100, -75]]), **G).h,
    )


def test_positions_in_degrees_and_an_implausible_layout(run, tmp_path):
    (tmp_path / "p.csv").write_text(
        "kind,Latitude,Longitude\nbs,60,10\nue,60.001,10\nue,60,10.002\n"
    )
    facts = run(tmp_path / "p.csv", **P).scenario
    assert np.subtract(facts["user_xy"], facts["station_xy"]) == pytest.approx(
        111.19 * np.eye(2)[::-1], abs=0.02
    )
    assert "1 station of 6" in run(gaussian(RNG, 3, 6), layout="ue,bs_ant", beta=1).warnings[0]


def test_the_size_limit_holds_from_a_netcdf_header(tmp_path):
    with h5netcdf.File(tmp_path / "huge.nc", "w") as file:
        file.dimensions = {"ue": 50_000, "bs": 10_000}
        file.create_variable("h", ("ue", "bs"), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match="the limit is"):
        channel(tmp_path / "huge.nc", layout="ue,bs", beta=1)


@pytest.mark.parametrize(
    "text",
    [
        "ue,bs,gain\nid,id,dB\n0,0,-80.5\n0,1,-91\n1,0,-100\n1,1,-75\n",
        "gain,ue,bs\n-80.5,0,0\n-91,0,1\n-100,1,0\n-75,1,1\n-346.5,Total,\n",
        "bs2,bs1\n-91,-80.5\n-75,-100\n",
    ],
)
def test_units_totals_and_the_order_of_columns_change_nothing(text, tmp_path):
    (tmp_path / "g.csv").write_text(text)
    plain = channel(np.array([[-80.5, -91], [-100, -75]]), **G).h
    assert np.array_equal(channel(tmp_path / "g.csv", **G).h, plain)


def test_a_total_without_a_label_is_questioned(run, tmp_path):
    (tmp_path / "g.csv").write_text("-80.5,-91\n-100,-75\n-180.5,-166\n")
    result = run(tmp_path / "g.csv", **G)
    assert "sum or mean of the others" in " ".join([*result.warnings, *result.notes])
