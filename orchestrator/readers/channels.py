"""A user's channel or table of gains, with whatever else its file offers.

Beside the channel, a file may hold covariances, the stations' estimate and the covariance of its
error, a matrix of who serves whom, and the regularisation `beta`. In shapes, B is the batch, K and
L are the numbers of users and stations, and M and N are the most antennas that one of each has.

"The book" is the cell-free book, whose code saves its arrays with their axes in reverse order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from bsnode.errors import InputError
from orchestrator.options.settings import ReadOptions
from orchestrator.readers import evidence, layouts
from orchestrator.readers.arranging import ArrangedChannel
from orchestrator.readers.channel_steps import read_steps
from orchestrator.readers.choosing import choose_variable
from orchestrator.readers.loading import Input, check_finite, list_variables
from orchestrator.readers.variable import Variable, has_imaginary_part, with_axes

_COVARIANCE_TOLERANCE = 1e-5  # relative to a matrix's largest entry
_LARGEST_GAIN_DB = 300
_MANY_USER_ANTENNAS = 8


@dataclass(frozen=True)
class FileChannel:
    """A channel as it was read, for the selected users and stations. None is what the file lacks.

    Attributes:
        h: the channel [B, K, L, M, N]; of a trace, its first step. An absent link is zero.
        user_antennas: the number of antennas of each user [K].
        station_antennas: the number of antennas of each station [L].
        ccoi: the channel covariance information, R [K, L, M, M] and T [K, L, N, N].
        beta: the regularisation, as one number or one for each user.
        notes: for the user, what was assumed or looks wrong.
        estimate: the stations' estimate of `h`, in its shape.
        error_covariances: the covariances [K, L, N, N] of that estimate's error.
        serving: a matrix [K, L] that is nonzero where a station serves a user.
        step_count: the number of steps in time, which is 1 unless the file is a trace.
        channel_at: returns the channel at a step, in the shape of `h`.
    """

    h: Array
    user_antennas: Array
    station_antennas: Array
    ccoi: tuple[Array, Array] | None
    beta: list[float] | None
    notes: list[str]
    estimate: Array | None
    error_covariances: Array | None
    serving: Array | None
    step_count: int
    channel_at: Callable[[int], Array]


def read_channel(source: Input, options: ReadOptions) -> FileChannel:
    """Return the channel in a file or in arrays, or raise `InputError`."""
    variables = list_variables(source, options)
    notes: list[str] = []
    if options.layout == "deepmimo" and not options.variable:
        options = _with_deepmimo_variable(variables, options, notes)
    steps = read_steps(variables, options, notes)
    arranged = steps.at(0)
    notes += _notes_on_channel(arranged.array)
    h = _without_nan_links(arranged.array)

    ccoi = _read_ccoi(variables, arranged, options)
    estimate = None
    if options.estimate_variable:
        estimate = _read_estimate(variables, options, h.shape)
    error_covariances = None
    if options.error_variable:
        error_covariances = _read_selected_covariances(
            variables, options.error_variable, arranged, options, antennas=h.shape[4]
        )
    serving = None
    if options.serving_variable:
        serving = _read_serving(variables, options.serving_variable, arranged, _is_book(options))

    channel = FileChannel(
        h=h,
        user_antennas=arranged.antennas["ue"],
        station_antennas=arranged.antennas["bs"],
        ccoi=ccoi,
        beta=_read_beta(variables, arranged),
        notes=notes,
        estimate=estimate,
        error_covariances=error_covariances,
        serving=serving,
        step_count=steps.step_count,
        channel_at=lambda step: _without_nan_links(steps.at(step).array),
    )
    if _holds_conjugate(options):
        return _conjugated(channel)
    return channel


def read_gains(source: Input, options: ReadOptions, notes: list[str]) -> Array:
    """Return linear power gains [K, L], with zero for an absent link, and add to `notes`."""
    variables = list_variables(source, options)
    variable = choose_variable(variables, options.variable)
    _check_layout_of_gains(variable.layout or options.layout)
    if evidence.is_received_power(variable):
        notes.append(evidence.note_on_received_power(variable))

    # The antenna counts are for the fading that will be drawn. The table itself has no antennas.
    table_options = options.but(station_antennas=None, user_antennas=None)
    tables = read_steps(variables, table_options, notes).at(0).array[..., 0, 0]  # [B, K, L]
    if len(tables) > 1:
        raise InputError(
            f"the file has {len(tables)} sets of gains; choose one with --select batch=0, from 0"
        )
    if has_imaginary_part(tables):
        raise InputError("the gains are complex; for a channel, leave --gains out")
    table = tables[0].real.astype(float)
    if options.gains == "linear":
        notes += evidence.notes_on_amplitudes(variable)
    mark = evidence.mark_for_no_link(table)
    if options.gains == "db" and mark is not None:
        raise InputError(f"{evidence.note_on_mark(mark)} {evidence.ADVICE[evidence.MARKED_GAINS]}")
    gains = _as_linear_gains(table, options.gains)
    return np.where(np.isnan(gains), 0, gains)


def read_covariances(
    variables: list[Variable], name: str, shape: tuple[int, ...], reversed_axes: bool = False
) -> Array:
    """Return the variable `name` as checked covariances of this `shape`, [ue, bs, ant, ant].

    With `reversed_axes` the file has them as the book does, [ant, ant, bs, ue]. The book's are of
    column vectors where a user's channel is a row here, so each matrix is transposed too.
    """
    array = choose_variable(variables, name).load().array
    if reversed_axes:
        stored_shape = shape[::-1]
        stored_axes = "ant, ant, bs, ue"
    else:
        stored_shape = shape
        stored_axes = "ue, bs, ant, ant"
    if with_axes(array.shape, 4) != stored_shape:
        raise InputError(
            f"{name} has shape {list(array.shape)}, not [{stored_axes}] = {list(stored_shape)}"
        )
    matrices = array.reshape(stored_shape).astype(complex)
    if reversed_axes:
        matrices = matrices.T
    check_finite(matrices, name)

    tolerance = _COVARIANCE_TOLERANCE * abs(matrices).max((-1, -2))  # [K, L]
    hermitian = abs(matrices - adjoint(matrices)).max((-1, -2)) <= tolerance
    semidefinite = np.linalg.eigvalsh(matrices)[..., 0] >= -tolerance
    faulty = ~(hermitian & semidefinite)
    if faulty.any():
        user, station = np.argwhere(faulty)[0]
        raise InputError(
            f"{name} of user {user} and station {station} is not Hermitian and positive "
            f"semidefinite; its axes must be {stored_axes}"
        )
    return matrices


def _with_deepmimo_variable(
    variables: list[Variable], options: ReadOptions, notes: list[str]
) -> ReadOptions:
    """Return the options with the variable that holds DeepMIMO's channel, if it can be told."""
    if len(variables) > 1 and all(len(variable.shape) == 4 for variable in variables):
        notes.append(
            "The file's arrays were taken as one per station, in the order of their names."
        )
        return options.but(variable="*")
    nested = [variable for variable in variables if evidence.is_deepmimo_field(variable)]
    if len(nested) == 1:
        return options.but(variable=nested[0].name)
    return options


def _links_with_nan(h: Array) -> Array:
    """Return a mask [1, K, L, 1, 1] of the links that have a NaN anywhere."""
    return np.asarray(np.isnan(h).any((0, 3, 4), keepdims=True))


def _without_nan_links(h: Array) -> Array:
    """Return a channel [B, K, L, M, N] with zeros for each link that has a NaN."""
    missing = _links_with_nan(h)
    if not missing.any():
        return h
    return np.where(missing, 0, h)


def _notes_on_channel(h: Array) -> list[str]:
    """Return notes on what is unusual in a channel [B, K, L, M, N]."""
    notes = []
    if not np.iscomplexobj(h):
        notes.append(
            "The channel is real. If it has an imaginary part, name that with --imag-variable, or "
            "with an axis re_im in the layout. If these numbers are gains, give --gains."
        )
    missing_links = _links_with_nan(h).sum()
    if missing_links:
        notes.append(f"Links with a NaN, treated as missing: {missing_links}.")
    M, N = h.shape[3:]
    if M > _MANY_USER_ANTENNAS and M > 2 * N:
        notes.append(f"Users have {M} antennas and stations {N}; are the axes in the right order?")
    return notes


def _layout_name(options: ReadOptions) -> str:
    return (options.layout or "").lower()


def _is_book(options: ReadOptions) -> bool:
    return _layout_name(options) == layouts.BOOK_LAYOUT


def _holds_conjugate(options: ReadOptions) -> bool:
    """Return whether the file holds the conjugate of H, as the user says or else its layout."""
    if options.conjugate is not None:
        return options.conjugate
    return _layout_name(options) in layouts.CONJUGATED_LAYOUTS


def _conjugated(channel: FileChannel) -> FileChannel:
    """Return the channel with all its complex arrays conjugated."""
    stored_at = channel.channel_at
    channel = replace(channel, h=channel.h.conj(), channel_at=lambda step: stored_at(step).conj())
    if channel.ccoi is not None:
        r, t = channel.ccoi
        channel = replace(channel, ccoi=(r.conj(), t.conj()))
    if channel.estimate is not None:
        channel = replace(channel, estimate=channel.estimate.conj())
    if channel.error_covariances is not None:
        channel = replace(channel, error_covariances=channel.error_covariances.conj())
    return channel


def _links_in_file(arranged: ArrangedChannel) -> tuple[int, int]:
    """Return the numbers of users and stations in the file, before any were selected."""
    return arranged.file_counts["ue"], arranged.file_counts["bs"]


def _of_selected_links(array: Array, arranged: ArrangedChannel) -> Array:
    """Return the selected users and stations of an array [file's users, file's stations, ...]."""
    selected: Array = array[np.ix_(arranged.selected["ue"], arranged.selected["bs"])]
    return selected


def _read_ccoi(
    variables: list[Variable], arranged: ArrangedChannel, options: ReadOptions
) -> tuple[Array, Array] | None:
    """Return R and T from the variables that the options name, or from `R` and `T` if they fit."""
    M, N = arranged.array.shape[3:]
    if options.t_variable and not options.r_variable:
        if M > 1:
            raise InputError(f"users have {M} antennas, so t_variable needs r_variable too")
        covariances = _read_selected_covariances(
            variables, options.t_variable, arranged, options, N
        )
        # These include the links' gains. R takes each trace, and T is scaled to a trace of N.
        traces = np.einsum("klii->kl", covariances).real[..., None, None]
        station_antennas = arranged.antennas["bs"][:, None, None]
        return traces + 0j, covariances * divide_or_zero(station_antennas, traces)

    if not options.t_variable:
        shapes = {variable.name: variable.shape for variable in variables}
        links = _links_in_file(arranged)
        if shapes.get("R") != (*links, M, M) or shapes.get("T") != (*links, N, N):
            return None
    r = _read_selected_covariances(variables, options.r_variable or "R", arranged, options, M)
    t = _read_selected_covariances(variables, options.t_variable or "T", arranged, options, N)
    return r, t


def _read_selected_covariances(
    variables: list[Variable],
    name: str,
    arranged: ArrangedChannel,
    options: ReadOptions,
    antennas: int,
) -> Array:
    """Return the covariances [K, L, antennas, antennas] of the selected links."""
    shape = (*_links_in_file(arranged), antennas, antennas)
    reversed_axes = _is_book(options)
    # The book saves a T alone, and the covariances of the error. A pair of R and T is not the
    # book's, so even under its layout these are read in our order if their shape fits that.
    in_the_books_form = not options.r_variable and (options.t_variable or options.error_variable)
    if reversed_axes and not in_the_books_form:
        reversed_axes = choose_variable(variables, name).shape != shape
    return _of_selected_links(read_covariances(variables, name, shape, reversed_axes), arranged)


def _read_estimate(
    variables: list[Variable], options: ReadOptions, channel_shape: tuple[int, ...]
) -> Array:
    """Return the stations' estimate, which is read just as the channel is."""
    if options.imag_variable:
        raise InputError(
            "estimate_variable needs complex arrays; join the real and imaginary parts"
        )
    estimate_options = options.but(variable=options.estimate_variable)
    estimate = read_steps(variables, estimate_options, notes=[]).at(0).array
    if estimate.shape != channel_shape:
        raise InputError(
            f"the estimate has [batch, ue, bs, ue_ant, bs_ant] = {list(estimate.shape)}, and the "
            f"channel {list(channel_shape)}; give two arrays of one shape"
        )
    return _without_nan_links(estimate)


def _read_serving(
    variables: list[Variable], name: str, arranged: ArrangedChannel, reversed_axes: bool
) -> Array:
    """Return the serving matrix [K, L] of the selected links."""
    matrix = choose_variable(variables, name).load().array
    stored_shape = _links_in_file(arranged)
    stored_axes = "ue, bs"
    if reversed_axes:
        stored_shape = stored_shape[::-1]
        stored_axes = "bs, ue"
    if matrix.shape != stored_shape:
        raise InputError(
            f"{name} has shape {list(matrix.shape)}, not [{stored_axes}] = {list(stored_shape)}"
        )
    if reversed_axes:
        matrix = matrix.T
    return _of_selected_links(matrix, arranged)


def _read_beta(variables: list[Variable], arranged: ArrangedChannel) -> list[float] | None:
    """Return the variable `beta`, if it has one number or one for each of the file's users."""
    for variable in variables:
        if variable.name != "beta" or variable.problem:
            continue
        if math.prod(variable.shape) in (1, arranged.file_counts["ue"]):
            beta = variable.load().array.ravel()
            if len(beta) > 1:
                beta = beta[arranged.selected["ue"]]
            return list(beta.tolist())
    return None


def _check_layout_of_gains(layout: str | None) -> None:
    """Raise `InputError` unless a layout has users or stations, and otherwise only a batch."""
    names: set[str] = set()
    if layout:
        names = set(layouts.factor_names(layouts.parse_layout(layout)))
    link_axes = names - set(layouts.BATCH_AXES)
    if not link_axes or not link_axes <= {"ue", "bs"}:
        raise InputError(
            "say what the table's rows are: --layout ue,bs (users) or --layout bs,ue. Gains have "
            "no antennas, and may have an axis such as drop"
        )


def _as_linear_gains(table: Array, kind: str | None) -> Array:
    """Return linear gains for a table whose `kind` is "linear", "db" or "loss-db"."""
    if kind == "linear":
        if (table < 0).any():
            raise InputError("linear gains cannot be negative; for decibels, use --gains db")
        return table
    gains_db = table if kind == "db" else -table
    if (gains_db > _LARGEST_GAIN_DB).any():
        raise InputError(f"the table has gains above {_LARGEST_GAIN_DB} dB; are they linear?")
    return 10 ** (gains_db / 10)
