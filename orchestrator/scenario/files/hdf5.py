"""HDF5, and MATLAB's v7.3 format on top of it."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, TooLargeError
from orchestrator.scenario.files.variable import MOST_CELLS, Values, Variable, numeric, stack_blocks
from orchestrator.scenario.network import check_size


def hdf5_variables(path: Path) -> list[Variable]:
    found = []

    def visit(name: str, item: Any) -> None:
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(
                f"{path.name} is in Octave's own HDF5 layout, whose axes would be read in "
                "reverse; save it with -v7"
            )
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        matlab_class = item.attrs.get("MATLAB_class")
        cell = h5py.check_dtype(ref=item.dtype) is not None
        if matlab_class == b"char" or "MATLAB_empty" in item.attrs:
            return
        if cell or item.dtype.kind in "biufc" or item.dtype.names:
            matlab = matlab_class is not None
            kind = "cell" if cell else "complex" if item.dtype.names else item.dtype.name
            found.append(
                Variable(
                    name.replace("/", ".") if matlab else name,
                    item.shape[::-1] if matlab else item.shape,
                    kind,
                    partial(_load, path, name),
                    matlab,
                )
            )

    with h5py.File(path, "r") as file:
        file.visititems(visit)  # follows hard links only, so it never leaves the file
    return found


def _load(path: Path, name: str) -> Values:
    with h5py.File(path, "r") as file:
        item = file[name]
        if h5py.check_dtype(ref=item.dtype) is None:
            return Values(numeric(_read(item)))
        if item.size > MOST_CELLS:
            raise TooLargeError(f"{name} has over {MOST_CELLS} cells")
        references = _read(item)
        cells = [file[reference] for reference in references.ravel()]
        if not all(isinstance(cell, h5py.Dataset) for cell in cells):
            raise InputError(f"the cells of {name} must hold numeric arrays")
        check_size(name, sum(cell.size for cell in cells))
        return stack_blocks([_read(cell) for cell in cells], references.shape)


def _read(item: Any) -> Array:
    if item.external or item.is_virtual:
        raise InputError(f"{item.name} keeps its data in other files; save it as one file")
    if item.dtype.itemsize > 32:
        raise InputError(f"{item.name} does not hold plain numbers")
    check_size(f"a chunk of {item.name}", *(item.chunks or ()))
    if "MATLAB_empty" in item.attrs:
        return np.zeros(0)
    array = np.asarray(item[()])
    # MATLAB is column-major, so HDF5 sees its axes reversed.
    return array.T if "MATLAB_class" in item.attrs else array
