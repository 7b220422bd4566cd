import io
import resource
import struct
import warnings
import zipfile
import zlib

import h5py
import hdf5storage
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from orchestrator import InputError
from orchestrator.readers.loading import explain_read_errors
from tests.dense import distance, flat, matrix_of, rzf, small_channel, timeline
from tests.families import LAYOUT, gaussian
from tests.processes import rzf as command
from tests.reference_files import CHANNELS, SIONNA, channel, needs_shared

H, OPTIONS = small_channel()
H = H.astype(np.complex64).astype(complex)  # so that single precision loses nothing


def save_v73(path, variables):
    with warnings.catch_warnings(action="ignore"):
        hdf5storage.savemat(str(path), variables, store_python_metadata=False)


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["group/h"] = array


def cells(blocks):
    array = np.empty((len(blocks), len(blocks[0])), object)
    for k, j in np.ndindex(array.shape):
        array[k, j] = blocks[k][j]
    return array


def matlab_text(array):
    return "\n".join(",".join(f"{z.real!r}{z.imag:+.17g}i" for z in row) for row in array.tolist())


FLAT = {"layout": "ue*ue_ant,bs*bs_ant", "users": 4, "station_antennas": 3}
CELLS = {"layout": "ue,bs,ue_ant,bs_ant"}
BLOCKS = cells(H.transpose(0, 2, 1, 3))
FORMS = {
    "fortran.npy": (lambda p: np.save(p, np.asfortranarray(H)), {}),
    "big-endian-single.npy": (lambda p: np.save(p, H.astype(">c8")), {}),
    "parts.npy": (
        lambda p: np.save(p, np.stack([H.real, H.imag], -1)),
        {"layout": LAYOUT + ",re_im"},
    ),
    "parts.npz": (
        lambda p: np.savez(p, a=H.real, b=H.imag),
        {"variable": "a", "imag_variable": "b"},
    ),
    "conjugated.npz": (lambda p: np.savez_compressed(p, h=H.conj(), n=3), {"conjugate": True}),
    "v5.mat": (lambda p: savemat(p, {"H": H, "note": "text", "n": 1}), {}),
    "struct.mat": (
        lambda p: savemat(p, {"sim": {"H": H}}, do_compression=True),
        {"variable": "sim.H"},
    ),
    "dropped-axis.mat": (lambda p: savemat(p, {"H": H}), {"layout": LAYOUT + ",subcarrier"}),
    "cells.mat": (lambda p: savemat(p, {"H": BLOCKS}), CELLS),
    "v73.mat": (lambda p: save_v73(p, {"H": H, "note": "text"}), {}),
    "cells-v73.mat": (lambda p: save_v73(p, {"H": BLOCKS}), CELLS),
    "plain.h5": (lambda p: save_hdf5(p, H), {}),
    "matlab.csv": (lambda p: p.write_text(matlab_text(flat(H))), FLAT),
    "numpy.csv": (lambda p: np.savetxt(p, flat(H), delimiter=","), FLAT),
    "numpy.txt": (lambda p: np.savetxt(p, flat(H)), FLAT),
    "spreadsheet.csv": (
        lambda p: p.write_text(
            "My channel\r\n\r\n" + matlab_text(flat(H)).replace(",", ";").replace(".", ","),
            "utf-16",
        ),
        FLAT,
    ),
    "deepmimo.npz": (
        lambda p: np.savez(p, **{f"bs{j + 8}": H[:, :, j, :, None] for j in range(5)}),
        {"layout": "deepmimo"},
    ),
    "users-on-two-axes.npy": (
        lambda p: np.save(p, H.reshape(2, 2, 2, 5, 3)),
        {"layout": "ue," + LAYOUT},
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_the_same_channel(tmp_path, name):
    save, options = FORMS[name]
    save(tmp_path / name)
    scenario = timeline(tmp_path / name, **OPTIONS | options).first
    assert np.array_equal(matrix_of(scenario), flat(H))
    assert scenario.h.shape == (1, 20, 2, 3)


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_cells_of_unequal_and_empty_blocks_give_one_channel(tmp_path, save):
    rng = np.random.default_rng(0)
    blocks = [[gaussian(rng, m, n) for n in (3, 1, 2)] for m in (2, 1)]
    blocks[1][0] *= 0
    wanted = np.block(blocks)
    blocks[1][0] = np.zeros((0, 0))
    save(tmp_path / "h.mat", {"H": cells(blocks)})
    assert np.array_equal(matrix_of(timeline(tmp_path / "h.mat", **OPTIONS | CELLS).first), wanted)


def test_the_cell_free_books_layout_is_conjugated():
    stored = gaussian(np.random.default_rng(0), 12, 5, 2)
    scenario = timeline(stored, layout="cell-free-book", stations=3, beta=1).first
    assert np.array_equal(matrix_of(scenario, entry=4), stored[:, 4].conj().T)
    with pytest.raises(InputError, match="give --stations or --station-antennas"):
        timeline(stored, layout="cell-free-book", beta=1)


def test_selection_and_the_order_of_the_batch():
    h = gaussian(np.random.default_rng(0), 2, 4, 1, 3, 2, 2, 6)
    scenario = timeline(h, layout="sionna", beta=1, select=["subcarrier=1:6:2", "ue=3,0"]).first
    assert len(scenario.h) == 2 * 2 * 3
    assert np.array_equal(matrix_of(scenario, entry=8), flat(h[1, [3, 0]][..., 0, 5]))
    with pytest.raises(InputError, match="from 6 entries"):
        timeline(h, layout="sionna", beta=1, select="subcarrier=0:12")


def test_a_tensor_goes_in_directly():
    class Tensor:
        def detach(self):
            return self

        def resolve_conj(self):
            return H

    assert np.array_equal(matrix_of(timeline(Tensor(), **OPTIONS).first), flat(H))


def test_ccoi_is_read_or_estimated_and_the_result_says_which():
    truth = timeline("paper-small", stations=1, users=1, batch=20_000, algorithm="ccoi").first
    options = {"layout": "batch,ue,ue_ant,bs_ant", "beta": 1, "algorithm": "ccoi"}
    estimated = timeline(truth.h, **options)
    assert "estimated from the file's 20000" in estimated.notes[0]
    assert distance(estimated.first.r, truth.r) < 0.02
    assert distance(estimated.first.t, truth.t) < 0.02
    read = timeline({"h": truth.h[:2], "R": truth.r[None], "T": truth.t[None]}, **options)
    assert "read from the file" in read.notes[0]
    assert np.array_equal(read.first.t, truth.t)


def test_a_nan_is_refused_with_its_place_or_taken_as_no_link():
    h = H.copy()
    h[2, 1, 4, 0] = np.nan
    with pytest.raises(InputError, match=r"NaN at \[2, 1, 4, 0\].*--nan missing"):
        timeline(h, **OPTIONS)
    scenario = timeline(h, **OPTIONS, nan="missing").first
    h[2, :, 4] = 0
    assert np.array_equal(matrix_of(scenario), flat(h))


def test_an_implausible_snr_is_warned_of():
    assert timeline(H, **OPTIONS).drop.warnings == []
    assert "includes path loss" in timeline(H * 1e-6, **OPTIONS).drop.warnings[0]
    physical = {"layout": LAYOUT, "tx_power_dbm": 40, "noise_dbm": -94}
    assert "no path loss" in timeline(H, **physical).drop.warnings[0]


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (H * 0, {}, "zero everywhere"),
        (H, {"layout": "sionna"}, "with 4 axes, but the layout names 7"),
        (H, {"layout": None}, "say what its axes are with --layout"),
        (H, {"layout": "ue,ue_ant,bs,bs_ants"}, "did you mean 'bs_ant'"),
        (H, {"beta": None}, "give --beta, or --tx-power-dbm"),
        (H, {"stations": 4}, "this layout finds 5"),
        ({"a": H, "b": H}, {}, "choose one with --variable"),
    ],
)
def test_what_cannot_be_read_names_the_cause(source, options, words):
    with pytest.raises(InputError, match=words):
        timeline(source, **OPTIONS | options)


@pytest.mark.parametrize(
    "name", ["fortran.npy", "parts.npz", "v5.mat", "struct.mat", "v73.mat", "plain.h5"]
)
@pytest.mark.parametrize("share", [0.002, 0.3, 0.9])
def test_a_truncated_file_is_called_truncated(tmp_path, name, share):
    save, options = FORMS[name]
    save(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        timeline(path, **OPTIONS | options)


def test_a_librarys_error_without_a_text_is_named_by_its_class(tmp_path):
    with pytest.raises(InputError, match=r"\(EOFError\)"), explain_read_errors(tmp_path / "h.npz"):
        raise EOFError


def test_nothing_is_unpickled_and_no_other_file_is_read(tmp_path):
    np.save(tmp_path / "objects.npy", BLOCKS)
    with pytest.raises(InputError, match="pickled"):
        timeline(tmp_path / "objects.npy", **OPTIONS)
    with h5py.File(tmp_path / "external.h5", "w") as file:
        file.create_dataset("h", (4, 4), "u1", external=[(str(tmp_path / "objects.npy"), 0, 16)])
    with pytest.raises(InputError, match="in other files"):
        timeline(tmp_path / "external.h5", layout="ue,bs", beta=1)


def test_octaves_hdf5_is_not_read_with_its_axes_reversed(tmp_path):
    with h5py.File(tmp_path / "octave.h5", "w") as file:
        file["H/type"], file["H/value"] = b"complex matrix", H.T
        file["H"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    with pytest.raises(InputError, match="save it with -v7"):
        timeline(tmp_path / "octave.h5", **OPTIONS)


@pytest.mark.parametrize("name", ["bomb.npz", "bomb.h5", "bomb.mat"])
def test_a_small_file_that_claims_a_huge_array_is_refused_from_its_header(tmp_path, name):
    shape, path = (2000, 20, 2000, 20), tmp_path / name
    if name == "bomb.npz":
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": "<c16", "fortran_order": False, "shape": shape}
        )
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("h.npy", header.getvalue() + bytes(1 << 20))
    elif name == "bomb.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("h", shape, complex, compression="gzip")
    else:
        savemat(path, {})
        body = zlib.compress(struct.pack("<II", 14, 0xF0000000) + bytes(1 << 20))
        path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(body)) + body)

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    done = command("run", path, "--layout", LAYOUT, "--beta", 1, status=2, preexec_fn=cap)
    assert "use a smaller part" in done.stderr


@needs_shared
def test_public_matlab_files_give_the_exact_rzf(run):
    for name, order in (("cran_4rrh_30ue.mat", (2, 1, 0)), ("ris_cellfree_5ap.mat", (3, 1, 2, 0))):
        path, options = channel(name)
        result = run(path, **options, tol=1e-9)
        stored = loadmat(path, variable_names=[options["variable"]])[options["variable"]]
        h = stored.conj().transpose(order).reshape(result.s.shape[1], -1)
        assert distance(result.x, rzf(h, result.s[0], options.get("beta", 8 * 1e-7 / 5))) < 1e-8


@needs_shared
@pytest.mark.parametrize("name", SIONNA)
def test_sionnas_channels_give_sionnas_own_precoder(run, on_daemons, name):
    path, options = channel(name)
    with np.load(CHANNELS / f"{name}.expected.npz") as file:
        wanted = dict(file)
    options |= {"beta": wanted["beta"], "symbols": wanted["s"], "algorithm": "bp"}
    result = on_daemons(path, **options, tol=1e-7)
    assert result.control["daemons"] == result.scenario["stations"]
    assert distance(result.x[0], wanted["x_unnormalized"]) < 1e-6
    precoder = run(
        path, **options, select="batch=0", precoder=True, unit_norm=True, routing="anchor", tol=1e-8
    )
    assert abs(precoder.G[0] - np.nan_to_num(wanted["G"])).max() < 1e-6
