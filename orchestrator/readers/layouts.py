"""Layouts: the user's statement of what the axes of an array are.

A layout names each axis in turn, as in `ue,bs,bs_ant`, or is one of `NAMED_LAYOUTS`. `ue` and `bs`
are users and stations, and `ue_ant` and `bs_ant` are their antennas. `re_im` holds a real and an
imaginary part, and `time` makes the array a trace. A product such as `bs*bs_ant` is one axis of
the array that holds two, of which the last runs fastest.
"""

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.readers.variable import Values, Variable, with_axes

# That of the code for the book "Foundations of User-Centric Cell-Free Massive MIMO".
BOOK_LAYOUT = "cell-free-book"
NAMED_LAYOUTS = {
    "sionna": "drop,ue,ue_ant,bs,bs_ant,symbol,subcarrier",
    "sionna-rt": "ue,ue_ant,bs,bs_ant,symbol,subcarrier",
    "deepmimo": "bs,ue,ue_ant,bs_ant,subcarrier",
    BOOK_LAYOUT: "bs*bs_ant,batch,ue",
}
CONJUGATED_LAYOUTS = {BOOK_LAYOUT}  # whose arrays hold the conjugate of our H
LINK_AXES = ("ue", "bs", "ue_ant", "bs_ant")
BATCH_AXES = ("batch", "drop", "symbol", "subcarrier")  # all are merged into one batch of channels
_ALL_AXES = (*LINK_AXES, *BATCH_AXES, "time", "re_im")

# For each axis of an array, the names of its factors: `ue,bs*bs_ant` is [[ue], [bs, bs_ant]].
ParsedLayout = list[list[str]]


def parse_layout(layout: str) -> ParsedLayout:
    """Return the factors of each axis, or raise `InputError` for an unknown name."""
    text = NAMED_LAYOUTS.get(layout.lower(), layout)
    text = text.lower().replace(" ", "").strip("[]")
    axes = [axis.split("*") for axis in text.split(",")]
    for name in factor_names(axes):
        if name not in _ALL_AXES:
            choices = list(_ALL_AXES)
            if len(axes) == 1:
                choices += NAMED_LAYOUTS
            raise InputError(f"unknown axis {name!r} in the layout{suggestion(name, choices)}")
    return axes


def format_layout(axes: ParsedLayout) -> str:
    """Return a layout as the user would write it."""
    return ",".join("*".join(factors) for factors in axes)


def factor_names(axes: ParsedLayout) -> list[str]:
    """Return the factors of all axes in one list."""
    names = []
    for factors in axes:
        names += factors
    return names


def is_row_or_column_of_cells(values: Values) -> bool:
    """Return whether blocks lie in cells [1, n] or [n, 1], which is MATLAB's form of a list."""
    return values.cell_axes == 2 and 1 in values.array.shape[:2]


def shape_with_axis_count(values: Values, count: int, from_matlab: bool) -> tuple[int, ...] | None:
    """Return the array's shape with `count` axes, or None if it does not have that many.

    MATLAB drops trailing axes of length 1, and has no array of fewer than two axes. So its arrays
    may gain or lose such axes.
    """
    shape = values.array.shape
    if from_matlab:
        if len(shape) > count and is_row_or_column_of_cells(values):
            shape = (shape[0] * shape[1], *shape[2:])
        shape = with_axes(shape, count)
        while len(shape) > count and shape[-1] == 1:
            shape = shape[:-1]
    if len(shape) != count:
        return None
    return shape


def fitted_shape(variable: Variable, values: Values, axes: ParsedLayout) -> tuple[int, ...]:
    """Return the array's shape with as many axes as the layout has, or raise `InputError`."""
    shape = shape_with_axis_count(values, len(axes), variable.from_matlab)
    if shape is None:
        raise InputError(
            f"{variable.name} has shape {list(values.array.shape)}, with {values.array.ndim} axes, "
            f"but the layout names {len(axes)} ({format_layout(axes)}); see `rzf inspect`"
        )
    return shape
