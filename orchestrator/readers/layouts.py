"""From a file's axes to [batch, ue, bs, ue_ant, bs_ant]."""

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.readers.variable import Values, Variable

NAMED_LAYOUTS = {
    "sionna": "drop,ue,ue_ant,bs,bs_ant,symbol,subcarrier",
    "sionna-rt": "ue,ue_ant,bs,bs_ant,symbol,subcarrier",
    "deepmimo": "bs,ue,ue_ant,bs_ant,subcarrier",
    "cell-free-book": "bs*bs_ant,batch,ue",
}
CONJUGATED_LAYOUTS = {"cell-free-book"}
BATCH_AXES = ("batch", "drop", "symbol", "subcarrier")
LINK_AXES = ("ue", "bs", "ue_ant", "bs_ant")
AXES = (*LINK_AXES, *BATCH_AXES, "time", "re_im")


def parse_layout(layout: str) -> list[list[str]]:
    """Each axis as its factors, slowest first."""
    text = NAMED_LAYOUTS.get(layout.lower(), layout).lower().replace(" ", "").strip("[]")
    terms = [term.split("*") for term in text.split(",")]
    for name in (name for term in terms for name in term):
        if name not in AXES:
            known = [*AXES, *NAMED_LAYOUTS] if len(terms) == 1 else list(AXES)
            raise InputError(f"unknown axis {name!r} in the layout{suggestion(name, known)}")
    return terms


def fit_axes(values: Values, count: int, matlab: bool) -> tuple[int, ...] | None:
    """The array's shape with `count` axes, if MATLAB's habits explain the difference."""
    shape = values.array.shape
    if matlab and values.cell_axes == 2 and 1 in shape[:2] and len(shape) > count:
        shape = (shape[0] * shape[1], *shape[2:])  # a row or column of cells
    if matlab and len(shape) < count:
        shape += (1,) * (count - len(shape))
    while matlab and len(shape) > count and shape[-1] == 1:
        shape = shape[:-1]  # MATLAB has no array of fewer than two axes
    return shape if len(shape) == count else None


def fitted_shape(variable: Variable, values: Values, terms: list[list[str]]) -> tuple[int, ...]:
    if (shape := fit_axes(values, len(terms), variable.from_matlab)) is None:
        raise InputError(
            f"{variable.name} has shape {list(values.array.shape)}, with {values.array.ndim} axes, "
            f"but the layout names {len(terms)} ({','.join(map('*'.join, terms))}); see `rzf "
            "inspect`"
        )
    return shape
