"""HDF5, and the formats on top of it: MATLAB v7.3 and NetCDF 4."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, TooLargeError
from orchestrator.readers.matlab_cells import (
    MOST_DEPTH,
    MatlabArray,
    MatlabCells,
    Node,
    NotNumeric,
    flatten,
)
from orchestrator.readers.netcdf import PACKING_ATTRIBUTES, unpack_numbers
from orchestrator.readers.variable import MOST_CELLS, Values, Variable, as_numeric
from orchestrator.shapes import check_size

_NUMBERS = {"double", "single", "logical", "cell", "struct", "canonical empty"}


def hdf5_variables(path: Path) -> list[Variable]:
    found: list[Variable] = []
    matlab: set[str] = set()

    def visit(name: str, item: Any) -> None:
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(
                f"{path.name} is in Octave's own HDF5 layout, whose axes would be read in "
                "reverse; save it with -v7"
            )
        if name.startswith("#") or any(name.startswith(f"{top}/") for top in matlab):
            return
        if "MATLAB_class" in item.attrs:
            matlab.add(name)
            found.extend(flatten(name.replace("/", "."), _node(path, item, [MOST_CELLS], 0)))
        elif _holds_numbers(item):
            kind = "complex" if item.dtype.names else item.dtype.name
            dims = tuple(
                axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in item.dims
            )
            load = partial(_load, path, name)
            found.append(Variable(name, item.shape, kind, load, axis_names=dims, load_slice=load))

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # follows hard links only, so it never leaves the file
    return found


def _holds_numbers(item: Any) -> bool:
    if not isinstance(item, h5py.Dataset) or item.shape is None or item.is_scale:
        return False
    return bool(item.dtype.kind in "biufc" or item.dtype.names)


def _node(path: Path, item: Any, budget: list[int], depth: int) -> Node:
    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    plain = kind in _NUMBERS or kind.removeprefix("u").startswith("int") or not kind
    if not plain or depth > MOST_DEPTH:
        return NotNumeric(kind.rpartition(".")[2])
    if "MATLAB_empty" in item.attrs:
        return MatlabCells((0,), [])
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
        return MatlabArray(shape, "sparse", partial(_sparse, path, item.name, shape))
    if isinstance(item, h5py.Group):
        # A struct array is a group whose fields each hold references, and so read as cells.
        own = [name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink)]
        return {name: _node(path, item[name], budget, depth + 1) for name in own}
    if h5py.check_dtype(ref=item.dtype) is None:
        kind = "complex" if item.dtype.names else item.dtype.name
        return MatlabArray(item.shape[::-1], kind, partial(_matlab_array, path, item.ref))
    budget[0] -= item.size
    if budget[0] < 0:
        raise TooLargeError(f"{path.name} has a variable of over {MOST_CELLS} cells")
    references = _read(item).T  # MATLAB is column-major, so HDF5 sees its axes reversed
    return MatlabCells(
        references.shape, [_node(path, item.file[r], budget, depth + 1) for r in references.ravel()]
    )


def _matlab_array(path: Path, reference: Any) -> Array:
    with h5py.File(path, "r") as file:
        return _read(file[reference]).T


def _sparse(path: Path, name: str, shape: tuple[int, int]) -> Array:
    check_size("a sparse matrix", *shape)
    with h5py.File(path, "r") as file:
        if "data" not in file[name]:
            return np.zeros(shape)
        data, rows, starts = (
            as_numeric(_read(file[name][part])).ravel() for part in ("data", "ir", "jc")
        )
    matrix = sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)
    matrix.check_format(full_check=True)
    return matrix.toarray()


def _load(path: Path, name: str, index: tuple[slice, ...] = ()) -> Values:
    with h5py.File(path, "r") as file:
        item = file[name]
        attributes = {key: item.attrs[key] for key in PACKING_ATTRIBUTES if key in item.attrs}
        is_netcdf = "_NCProperties" in file.attrs or "_Netcdf4Coordinates" in item.attrs
        return Values(unpack_numbers(as_numeric(_read(item, index)), attributes, is_netcdf))


def _read(item: Any, index: tuple[slice, ...] = ()) -> Array:
    if item.external or item.is_virtual:
        raise InputError(f"{item.name} keeps its data in other files; save it as one file")
    if item.dtype.itemsize > 32:
        raise InputError(f"{item.name} does not hold plain numbers")
    lengths = [len(range(n)[part]) for n, part in zip(item.shape, index, strict=False)]
    check_size(item.name, *lengths, *item.shape[len(index) :])
    check_size(f"a chunk of {item.name}", *(item.chunks or ()))
    return np.asarray(item[index])
