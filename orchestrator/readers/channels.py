"""A user's channel, or table of gains, with what else its file offers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from bsnode.errors import InputError
from orchestrator.options.settings import ReadOptions
from orchestrator.readers import arranging, evidence, layouts
from orchestrator.readers.channel_steps import (
    _steps,
)
from orchestrator.readers.choosing import choose_variable
from orchestrator.readers.loading import Input, check_finite, list_variables
from orchestrator.readers.variable import Variable

RECEIVED_POWER_ADVICE = (
    "received power, which has the transmit power in it. So that this counts once, give "
    "--tx-power-dbm 0 for dBm or mW, and 30 for watts, with the noise on the same bandwidth."
)


@dataclass(frozen=True)
class FileChannel:
    h: Array  # [B, K, L, M, N]
    user_antennas: Array
    station_antennas: Array
    ccoi: tuple[Array, Array] | None  # [K, L, M, M] and [K, L, N, N]
    beta: list[float] | None
    notes: list[str]
    estimate: Array | None  # an estimate of h
    error_covariances: Array | None  # [K, L, N, N]
    serving: Array | None  # [K, L]
    step_count: int  # of a trace, whose first is `h`
    channel_at: Callable[[int], Array]


def read_channel(source: Input, options: ReadOptions) -> FileChannel:
    found = list_variables(source, options)
    notes: list[str] = []
    one_each = len(found) > 1 and all(len(variable.shape) == 4 for variable in found)
    if options.layout == "deepmimo" and not options.variable and one_each:
        options = options.but(variable="*")
        notes.append(
            "The file's arrays were taken as one per station, in the order of their names."
        )
    if options.layout == "deepmimo" and not options.variable:
        nested = [v.name for v in found if v.name.endswith(".user.channel")]
        options = options.but(variable=nested[0]) if len(nested) == 1 else options
    steps, arranged_at = _steps(found, options, notes)
    arranged = arranged_at(0)
    h = arranged.array
    if not np.iscomplexobj(h):
        notes.append(
            "The channel is real. For an imaginary part, use --imag-variable or re_im; if "
            "these are gains, --gains."
        )
    h = _without_nan(h, notes)
    ccoi, known, errors, serving = _ccoi(found, arranged, options), None, None, None
    if options.estimate_variable:
        known = _estimate(found, options, h)
    if options.error_variable:
        errors = _per_link(found, options.error_variable, arranged, options, h.shape[4])
    if options.serving_variable:
        serving = _serving(found, options.serving_variable, arranged, options)
    default = (options.layout or "").lower() in layouts.CONJUGATED_LAYOUTS
    conjugate = default if options.conjugate is None else options.conjugate

    def step(number: int) -> Array:
        h = _without_nan(arranged_at(number).array, [])
        return h.conj() if conjugate else h

    if conjugate:
        h, ccoi = h.conj(), ccoi and (ccoi[0].conj(), ccoi[1].conj())
        known = None if known is None else known.conj()
        errors = None if errors is None else errors.conj()
    if h.shape[3] > 8 and h.shape[3] > 2 * h.shape[4]:
        notes.append(
            f"Users have {h.shape[3]} antennas and stations {h.shape[4]}; "
            "are the axes in the right order?"
        )
    beta = None
    for variable in found:
        if (
            variable.name == "beta"
            and not variable.problem
            and np.prod(variable.shape) in (1, arranged.file_counts["ue"])
        ):
            values = variable.load().array.ravel()
            beta = (values if len(values) == 1 else values[arranged.selected["ue"]]).tolist()
    return FileChannel(
        h,
        arranged.antennas["ue"],
        arranged.antennas["bs"],
        ccoi,
        beta,
        notes,
        known,
        errors,
        serving,
        steps,
        step,
    )


def read_gains(source: Input, options: ReadOptions, notes: list[str]) -> Array:
    """[K, L] linear power gains. Zero, or an infinite loss, is a missing link."""
    found = list_variables(source, options)
    layout = choose_variable(found, options.variable).layout or options.layout
    names = [name for term in layouts.parse_layout(layout) for name in term] if layout else []
    if not {"ue", "bs"} & set(names) or set(names) - {"ue", "bs", *layouts.BATCH_AXES}:
        raise InputError(
            "say what the table's rows are: --layout ue,bs (users) or --layout bs,ue. Gains have "
            "no antennas, and may have an axis such as drop"
        )
    if evidence.is_received_power(chosen := choose_variable(found, options.variable)):
        notes.append(f"{chosen.title or chosen.name} seems to be {RECEIVED_POWER_ADVICE}")
    sizes = {"station_antennas": None, "user_antennas": None}
    tables = _arranged(found, options.but(**sizes), notes).array[..., 0, 0]
    if len(tables) > 1:
        raise InputError(
            f"the file has {len(tables)} sets of gains; choose one with --select batch=0, from 0"
        )
    if np.nan_to_num(tables.imag).any():
        raise InputError("the gains are complex; for a channel, leave --gains out")
    table = tables[0].real.astype(float)
    if options.gains == "linear":
        if (table < 0).any():
            raise InputError("linear gains cannot be negative; for decibels, use --gains db")
    else:
        table = table if options.gains == "db" else -table
        if (table > 300).any():
            raise InputError("the table has gains above 300 dB; are they linear?")
        table = 10 ** (table / 10)
    return np.where(np.isnan(table), 0, table)


def read_covariances(
    found: list[Variable], name: str, shape: tuple[int, ...], book: bool = False
) -> Array:
    """As `shape`, [ue, bs, ant, ant]. The book's are of the file's columns, with axes reversed."""
    array, stored = choose_variable(found, name).load().array, shape[::-1] if book else shape
    axes = "ant, ant, bs, ue" if book else "ue, bs, ant, ant"
    if array.shape + (1,) * (4 - array.ndim) != stored:
        raise InputError(f"{name} has shape {list(array.shape)}, not [{axes}] = {list(stored)}")
    matrices = array.reshape(stored).astype(complex)
    matrices = matrices.T if book else matrices
    check_finite(matrices, name)
    size = abs(matrices).max((-1, -2))
    hermitian = abs(matrices - adjoint(matrices)).max((-1, -2)) <= 1e-5 * size
    sound = hermitian & (np.linalg.eigvalsh(matrices)[..., 0] >= -1e-5 * size)
    for user, station in np.argwhere(~sound)[:1]:
        raise InputError(
            f"{name} of user {user} and station {station} is not Hermitian and positive "
            f"semidefinite; its axes must be {axes}"
        )
    return matrices


def _arranged(
    found: list[Variable], options: ReadOptions, notes: list[str]
) -> arranging.ArrangedChannel:
    return _steps(found, options, notes)[1](0)


def _without_nan(h: Array, notes: list[str]) -> Array:
    missing = np.isnan(h).any((0, 3, 4), keepdims=True)
    if not missing.any():
        return h
    notes.append(f"Links with a NaN, treated as missing: {missing.sum()}.")
    return np.where(missing, 0, h)


def _ccoi(
    found: list[Variable], arranged: arranging.ArrangedChannel, options: ReadOptions
) -> tuple[Array, Array] | None:
    """The variables named, or else R and T if the file has them in the right shapes."""
    m, n = arranged.array.shape[3:]
    if options.t_variable and not options.r_variable:
        if m > 1:
            raise InputError(f"users have {m} antennas, so t_variable needs r_variable too")
        t = _per_link(found, options.t_variable, arranged, options, n)
        r = np.einsum("klii->kl", t).real[..., None, None]
        return r + 0j, t * divide_or_zero(arranged.antennas["bs"][:, None, None], r)
    shapes = {variable.name: variable.shape for variable in found}
    counts = arranged.file_counts["ue"], arranged.file_counts["bs"]
    if not options.t_variable and (shapes.get("R"), shapes.get("T")) != (
        (*counts, m, m),
        (*counts, n, n),
    ):
        return None
    return (
        _per_link(found, options.r_variable or "R", arranged, options, m),
        _per_link(found, options.t_variable or "T", arranged, options, n),
    )


def _per_link(
    found: list[Variable],
    name: str,
    arranged: arranging.ArrangedChannel,
    options: ReadOptions,
    size: int,
) -> Array:
    """Covariances of the links that were selected."""
    wanted = arranged.file_counts["ue"], arranged.file_counts["bs"], size, size
    # Beside an R, the book's layout also takes the axes of all others.
    ours = options.r_variable or not (options.t_variable or options.error_variable)
    book = _is_book(options) and not (ours and choose_variable(found, name).shape == wanted)
    matrices: Array = read_covariances(found, name, wanted, book)[
        np.ix_(*arranged.selected.values())
    ]
    return matrices


def _estimate(found: list[Variable], options: ReadOptions, h: Array) -> Array:
    if options.imag_variable:
        raise InputError(
            "estimate_variable needs complex arrays; join the real and imaginary parts"
        )
    known = _arranged(found, options.but(variable=options.estimate_variable), []).array
    if known.shape != h.shape:
        raise InputError(
            f"the estimate has [batch, ue, bs, ue_ant, bs_ant] = {list(known.shape)}, and the "
            f"channel {list(h.shape)}; give two arrays of one shape"
        )
    return _without_nan(known, [])


def _serving(
    found: list[Variable], name: str, arranged: arranging.ArrangedChannel, options: ReadOptions
) -> Array:
    matrix, wanted = (
        choose_variable(found, name).load().array,
        (arranged.file_counts["ue"], arranged.file_counts["bs"]),
    )
    axes, stored = ("bs, ue", wanted[::-1]) if _is_book(options) else ("ue, bs", wanted)
    if matrix.shape != stored:
        raise InputError(f"{name} has shape {list(matrix.shape)}, not [{axes}] = {list(stored)}")
    kept: Array = (matrix.T if _is_book(options) else matrix)[np.ix_(*arranged.selected.values())]
    return kept


def _is_book(options: ReadOptions) -> bool:
    return (options.layout or "").lower() == "cell-free-book"
