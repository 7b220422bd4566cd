"""What a file holds, and how it might be run."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np

from bsnode.errors import InputError
from orchestrator.scenario.files import layouts
from orchestrator.scenario.files.positions import has_positions, read_positions
from orchestrator.scenario.files.variable import Variable
from orchestrator.scenario.files.variables import variables

_FREE = {
    2: ["ue,bs", "ue*ue_ant,bs*bs_ant"],
    3: ["ue,bs,bs_ant", "bs_ant,bs,ue"],
    4: ["ue,ue_ant,bs,bs_ant", "ue,bs,ue_ant,bs_ant", "bs_ant,ue_ant,bs,ue"],
    5: ["batch,ue,ue_ant,bs,bs_ant"],
}
PATH_LOSS = 1e-2  # a median magnitude below this suggests physical units


def inspect_file(path: Path, shown_as: str) -> dict[str, Any]:
    command = ["rzf", "run", shown_as]
    physical = ["--tx-power-dbm", "30", "--noise-dbm", "-94"]
    if path.is_file() and has_positions(path):
        places = read_positions(path).geometry
        return {
            "positions": {"stations": len(places.sites), "users": len(places.users)},
            "variables": [],
            "command": shlex.join(command + physical),
        }
    found = variables(path)
    rows = [_describe(variable) for variable in found]
    likely = [row for row in rows if row["layouts"] and row["name"] not in ("R", "T")]
    if not likely:
        return {"variables": rows, "command": None}
    best = max(likely, key=_likeness)
    layout = best["layouts"][0]["layout"]
    command += ["--variable", best["name"]] * (len(rows) > 1) + ["--layout", layout]
    if layout == "ue,bs" and not best["complex"]:
        command += ["--gains", "db" if best["negative"] else "linear", *physical]
    elif not any(row["name"] == "beta" for row in rows):
        command += physical if best["median"] < PATH_LOSS else ["--beta", "0.01"]
    return {"variables": rows, "likely": best["name"], "command": shlex.join(command)}


def _likeness(row: dict[str, Any]) -> tuple[bool, bool, bool, int]:
    """To a channel: complex, named like one, not inside a struct, and large."""
    name = row["name"]
    return row["complex"], name[0] in "hH", "." not in name, int(np.prod(row["shape"]))


def _describe(variable: Variable) -> dict[str, Any]:
    row: dict[str, Any] = {"name": variable.name, "shape": variable.shape, "type": variable.kind}
    try:
        array = variable.load().array
    except InputError as error:
        return row | {"layouts": [], "problem": str(error)}
    sizes = abs(array[np.isfinite(array) & (array != 0)].astype(complex))
    usable = sizes.size and sum(length > 1 for length in array.shape) > 1
    return row | {
        "shape": array.shape,
        "complex": np.iscomplexobj(array),
        "negative": bool((array.real < 0).any()),
        "median": float(np.median(sizes)) if sizes.size else 0.0,
        "largest": float(sizes.max(initial=0)),
        "not_finite": int((~np.isfinite(array)).sum()),
        "layouts": _fitting(array.shape, variable.matlab) if usable else [],
    }


def _fitting(shape: tuple[int, ...], matlab: bool) -> list[dict[str, str]]:
    named = [name for name, axes in layouts.NAMED.items() if axes.count(",") + 1 == len(shape)]
    free = _FREE.get(len(shape), [])
    if len(shape) > 2 and matlab:
        free = free[::-1]  # MATLAB code tends to put the antennas first
    fits = []
    for layout in sorted(named + free, key=lambda name: "*" in (layouts.NAMED.get(name) or name)):
        axes = layouts.NAMED.get(layout, layout).split(",")
        reading = ", ".join(f"{length} {axis}" for length, axis in zip(shape, axes, strict=True))
        fits.append({"layout": layout, "reading": reading})
    return fits
