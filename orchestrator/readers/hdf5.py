"""HDF5 files, and the formats on top of it: MATLAB v7.3 and NetCDF 4.

Each dataset of numbers becomes a variable. An item with the attribute `MATLAB_class` is a MATLAB
variable, which may hold cells and structs, and is flattened by `matlab_cells`. No other file is
ever opened: links to one are not followed, and a dataset whose data lie in one is refused.
"""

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
    MatlabNode,
    NotNumeric,
    flatten,
)
from orchestrator.readers.netcdf import PACKING_ATTRIBUTES, notes_on_ignored, unpack_numbers
from orchestrator.readers.variable import (
    MOST_CELLS,
    WIDEST_NUMBER_BYTES,
    Slices,
    Values,
    Variable,
    as_numeric,
)
from orchestrator.shapes import check_size

# The MATLAB classes that can be read, beside the integers. "" is an item that names no class.
_READABLE_CLASSES = {"double", "single", "logical", "cell", "struct", "canonical empty", ""}


def hdf5_variables(path: Path) -> list[Variable]:
    """Return the variables in all groups of a file."""
    variables: list[Variable] = []
    matlab_names: set[str] = set()

    def visit(name: str, item: Any) -> None:
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(
                f"{path.name} is in Octave's own HDF5 layout, whose axes would be read in "
                "reverse; save it with -v7"
            )
        if name.startswith("#"):  # MATLAB's own groups, such as #refs# for the items of cells
            return
        if any(name.startswith(f"{parent}/") for parent in matlab_names):
            return  # it was read with its parent
        if "MATLAB_class" in item.attrs:
            matlab_names.add(name)
            node = _MatlabTreeReader(path).node(item, depth=0)
            variables.extend(flatten(name.replace("/", "."), node))
        elif _holds_numbers(item):
            variables.append(_dataset_variable(path, name, item))

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # follows hard links only, so it never leaves the file
    return variables


def _holds_numbers(item: Any) -> bool:
    """Return whether an item is a dataset of numbers or records, and not the labels of an axis."""
    if not isinstance(item, h5py.Dataset) or item.shape is None or item.is_scale:
        return False
    return bool(item.dtype.kind in "biufc" or item.dtype.names)


def _kind_of(dataset: Any) -> str:
    """Return the name of a dataset's dtype. Records are taken for real and imaginary parts."""
    if dataset.dtype.names:
        return "complex"
    return str(dataset.dtype.name)


def _dataset_variable(path: Path, name: str, dataset: Any) -> Variable:
    axis_names = []
    for axis in dataset.dims:
        if len(axis):  # NetCDF names an axis by attaching a dimension scale to it
            axis_names.append(axis[0].name.rpartition("/")[2])
        else:
            axis_names.append(axis.label)
    load = partial(_load_dataset, path, name)
    return Variable(
        name,
        dataset.shape,
        _kind_of(dataset),
        load,
        axis_names=tuple(axis_names),
        notes=notes_on_ignored(name, _attributes_of(dataset), dataset.dtype),
        load_slice=load,
    )


def _attributes_of(dataset: Any) -> dict[str, Any]:
    return {key: dataset.attrs[key] for key in PACKING_ATTRIBUTES if key in dataset.attrs}


class _MatlabTreeReader:
    """Describes one MATLAB variable as a tree of nodes, and limits the cells in the whole tree.

    MATLAB stores arrays by column, so HDF5 shows their axes in reverse. They are turned back here.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._cells_seen = 0

    def node(self, item: Any, depth: int) -> MatlabNode:
        """Return the node for a group or a dataset, with all that is inside it."""
        matlab_class = _matlab_class(item)
        is_integer = matlab_class.startswith(("int", "uint"))
        if not (is_integer or matlab_class in _READABLE_CLASSES) or depth > MOST_DEPTH:
            return NotNumeric(matlab_class.rpartition(".")[2])
        if "MATLAB_empty" in item.attrs:
            return MatlabCells((0,), [])
        if "MATLAB_sparse" in item.attrs:
            rows = int(item.attrs["MATLAB_sparse"])
            columns = item["jc"].size - 1
            load = partial(_load_sparse, self._path, item.name, (rows, columns))
            return MatlabArray((rows, columns), "sparse", load)
        if isinstance(item, h5py.Group):
            return self._struct(item, depth)
        if h5py.check_dtype(ref=item.dtype) is not None:
            return self._cells(item, depth)
        load = partial(_load_matlab_array, self._path, item.ref)
        return MatlabArray(item.shape[::-1], _kind_of(item), load)

    def _struct(self, group: Any, depth: int) -> dict[str, MatlabNode]:
        """Return a struct's fields. Those of a struct array hold references, as cells do."""
        fields = {}
        for name in group:
            if isinstance(group.get(name, getlink=True), h5py.HardLink):
                fields[name] = self.node(group[name], depth + 1)
        return fields

    def _cells(self, dataset: Any, depth: int) -> MatlabCells:
        """Return the cell array for a dataset of references to its items."""
        self._cells_seen += dataset.size
        if self._cells_seen > MOST_CELLS:
            raise TooLargeError(f"{self._path.name} has a variable of over {MOST_CELLS} cells")
        references = _read(dataset).T
        items = [self.node(dataset.file[reference], depth + 1) for reference in references.ravel()]
        return MatlabCells(references.shape, items)


def _matlab_class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    if isinstance(name, bytes):
        return name.decode()
    return str(name)


def _load_matlab_array(path: Path, reference: Any) -> Array:
    with h5py.File(path, "r") as file:
        return _read(file[reference]).T


def _load_sparse(path: Path, name: str, shape: tuple[int, int]) -> Array:
    """Return a MATLAB sparse matrix, which is stored as compressed columns, as a dense array."""
    check_size("a sparse matrix", *shape)
    with h5py.File(path, "r") as file:
        group = file[name]
        if "data" not in group:
            return np.zeros(shape)
        data = as_numeric(_read(group["data"])).ravel()
        row_indices = as_numeric(_read(group["ir"])).ravel().astype(int)
        column_starts = as_numeric(_read(group["jc"])).ravel().astype(int)
    matrix = sparse.csc_array((data, row_indices, column_starts), shape)
    matrix.check_format(full_check=True)  # `toarray` trusts the indices
    return matrix.toarray()


def _load_dataset(path: Path, name: str, slices: Slices = ()) -> Values:
    with h5py.File(path, "r") as file:
        dataset = file[name]
        is_netcdf = "_NCProperties" in file.attrs or "_Netcdf4Coordinates" in dataset.attrs
        stored = as_numeric(_read(dataset, slices))
        return Values(unpack_numbers(stored, _attributes_of(dataset), is_netcdf))


def _read(dataset: Any, slices: Slices = ()) -> Array:
    """Return a dataset or a slice of it, after checking that this is safe."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its data in other files; save it as one file")
    if dataset.dtype.itemsize > WIDEST_NUMBER_BYTES:
        raise InputError(f"{dataset.name} does not hold plain numbers")
    shape = list(dataset.shape)
    for axis, part in enumerate(slices):
        shape[axis] = len(range(shape[axis])[part])
    check_size(dataset.name, *shape)
    if dataset.chunks:  # HDF5 unpacks a whole chunk, however little of it is wanted
        check_size(f"a chunk of {dataset.name}", *dataset.chunks)
    return np.asarray(dataset[slices])
