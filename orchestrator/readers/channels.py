"""A user's channel, or table of gains, with what else its file offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from orchestrator.options.groups import MOST_STATIONS, MOST_USERS
from orchestrator.options.settings import ReadOptions
from orchestrator.readers import evidence, layouts
from orchestrator.readers.joining import complex_variable
from orchestrator.readers.loading import Input, check_finite, choose_variable, list_variables
from orchestrator.readers.traces import TraceSteps
from orchestrator.readers.variable import Values, Variable
from orchestrator.readers.vocabulary import axis_named

RECEIVED_POWER_ADVICE = (
    "received power, which has the transmit power in it. So that this counts once, give "
    "--tx-power-dbm 0 for dBm or mW, and 30 for watts, with the noise on the same bandwidth."
)
_NO_LINK = {"db": -np.inf, "loss-db": np.inf}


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
) -> layouts.ArrangedChannel:
    return _steps(found, options, notes)[1](0)


def _steps(
    found: list[Variable], options: ReadOptions, notes: list[str]
) -> tuple[int, Callable[[int], layouts.ArrangedChannel]]:
    """How many steps in time there are, and each one's array. Only a trace has more than one."""
    variable = choose_variable(found, options.variable)
    if variable.problem:
        raise InputError(variable.problem)
    notes += variable.notes
    if variable.empty_cell_error and options.nan != "missing":
        raise InputError(f"{variable.empty_cell_error}; --nan missing treats such a link as absent")
    if variable.layout:
        options = options.but(layout=_own_layout(variable, options.is_trace), nan="missing")
    if not variable.impulse_response and (
        options.changed("subcarriers") or options.changed("subcarrier_khz")
    ):
        raise InputError(
            f"{variable.name} is no impulse response; to keep some subcarriers, use --select"
        )
    if options.imag_variable:
        variable = complex_variable(variable, choose_variable(found, options.imag_variable))
    if options.layout and options.is_trace:
        terms = _terms(variable, options.layout, notes)
        steps = TraceSteps(variable, terms, options.select)

        def at(step: int) -> layouts.ArrangedChannel:
            named = replace(variable, name=f"step {steps.numbers[step]} of {variable.name}")
            return _checked(named, steps[step], terms, options)

        return len(steps.numbers), at
    values = variable.load()
    described = f"{variable.name} has shape {list(values.array.shape)}"
    if not values.array.size:
        raise InputError(f"{described}, so it is empty")
    if options.layout is None:
        fitting = [
            n
            for n, axes in layouts.NAMED_LAYOUTS.items()
            if axes.count(",") + 1 == values.array.ndim
        ]
        raise InputError(
            f"{described}; say what its axes are with --layout, as "
            f"{' or '.join([*fitting, 'names such as ue,ue_ant,bs,bs_ant'])} (see `rzf inspect`)"
        )
    arranged = _checked(variable, values, terms := _terms(variable, options.layout, notes), options)
    if not (options.gains or arranged.array.any((1, 2, 3, 4)).all()):
        notes += _empty_entries(
            values.array.reshape(layouts.fitted_shape(variable, values, terms)), terms
        )
    return 1, lambda _: arranged


def _empty_entries(array: Array, terms: list[list[str]]) -> Iterator[str]:
    """Such as guard bands."""
    for axis, (name, *merged) in enumerate(terms):
        used = np.moveaxis(array, axis, 0).any(tuple(range(1, array.ndim)))
        if name in layouts.BATCH_AXES and not merged and used.any() and not used.all():
            edges = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2)
            yield (
                f"{(~used).sum()} entries of the axis {name} are empty, and lower the mean rate. "
                f"--select {name}={','.join(f'{a}:{b}' for a, b in edges)} leaves them out."
            )


def _own_layout(variable: Variable, traced: bool) -> str:
    """Of a table, whose columns name its axes."""
    layout = str(variable.layout)
    if traced and layout.count("batch") != 1:
        raise InputError(f"a trace needs one column such as time; {variable.name} has {layout}")
    return layout.replace("batch", "time") if traced else layout


def _terms(variable: Variable, layout: str, notes: list[str]) -> list[list[str]]:
    terms = layouts.parse_layout(layout)
    axes = ",".join(map("*".join, terms))
    named = [axis_named(dim) for dim in variable.axis_names]
    if any(
        own in ("ue", "bs") and term in (["ue"], ["bs"]) and term != [own]
        for own, term in zip(named, terms, strict=False)
    ):
        notes.append(
            f"The file calls its axes {', '.join(variable.axis_names)}, but the layout says {axes}."
        )
    return terms


def _checked(
    variable: Variable, values: Values, terms: list[list[str]], options: ReadOptions
) -> layouts.ArrangedChannel:
    shape, axes = layouts.fitted_shape(variable, values, terms), ",".join(map("*".join, terms))
    checked = values.array.reshape(shape)
    if options.gains in _NO_LINK:
        checked = np.where(checked == _NO_LINK[options.gains], 0, checked)
    if options.nan == "missing":
        checked = np.where(np.isnan(checked), 0, checked)
    check_finite(checked, variable.name, axes, "; --nan missing treats such a link as absent")
    arranged = layouts.arrange(values, shape, terms, options)
    _, users, stations, m, n = arranged.array.shape
    if users > MOST_USERS or stations > MOST_STATIONS or max(m, n) > MAX_ANTENNAS:
        raise InputError(
            f"this layout gives {stations} stations of {n} antennas and {users} users of {m}, past "
            f"the limits: {MOST_STATIONS} stations, {MOST_USERS} users, {MAX_ANTENNAS} antennas"
        )
    return arranged


def _without_nan(h: Array, notes: list[str]) -> Array:
    missing = np.isnan(h).any((0, 3, 4), keepdims=True)
    if not missing.any():
        return h
    notes.append(f"Links with a NaN, treated as missing: {missing.sum()}.")
    return np.where(missing, 0, h)


def _ccoi(
    found: list[Variable], arranged: layouts.ArrangedChannel, options: ReadOptions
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
    arranged: layouts.ArrangedChannel,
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
    found: list[Variable], name: str, arranged: layouts.ArrangedChannel, options: ReadOptions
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
