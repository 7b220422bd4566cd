"""Every option of a run, declared once, in groups. Flags, TOML keys and REST fields come from here.

A group is a small frozen value of its own, and `Spec` is all of them in one flat schema. This
module loads no NumPy, so that `--help` is quick.
"""

import contextlib
import json
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError

from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from bsnode.options import Method, StrictModel, describe_validation_error
from orchestrator.presets import PRESETS

MOST_STATIONS = 20_000
MOST_USERS = 100_000
MOST_TAPS = 64
LEAST_GOPS = 1e-6
MOST_GOPS = 1e9
# The options that name an input: a path, or over REST an upload.
FILE_OPTIONS = ("channel", "positions", "user_positions", "serving", "symbols", "topology")
# Second names for released options. `aging` misleads, since ageing is what a delay does to CSI.
ALIASES = {"block_correlation": "aging"}
TOPOLOGIES = ("mesh", "star", "ring", "chain", "tree")


def with_released_names(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the same options, with each second name replaced by the released one."""
    return {ALIASES.get(name, name): value for name, value in options.items()}


def names_file(option: str, value: Any) -> bool:
    """Return whether this value of this option is a path or an upload."""
    built_in = option == "topology" and value in TOPOLOGIES
    return option in FILE_OPTIONS and isinstance(value, str) and not built_in


def has_time_axis(layout: Any) -> bool:
    """Return whether a layout makes its file a trace."""
    return isinstance(layout, str) and "time" in re.findall(r"\w+", layout.lower())


def _listed(value: Any) -> Any:
    """Return a list from a single value, a list, an array, or text with commas."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        return value.split(",")
    if isinstance(value, list | tuple):
        return value
    return [value]


def _count_or_name(value: Any) -> Any:
    """Return text that is a whole number as that number. Other text names a file, and stays."""
    if isinstance(value, str) and value.removeprefix("-").isdecimal():
        return int(value)
    return value


def _texts(value: Any) -> Any:
    if isinstance(value, str):
        return [value]
    return value


def _from_json(value: Any) -> Any:
    if isinstance(value, str):
        return json.loads(value)
    return value


# These types take one value for all stations or users, or one value for each.
_Each = BeforeValidator(_listed)
Antennas = Annotated[list[Annotated[int, Field(ge=1, le=MAX_ANTENNAS)]], Field(min_length=1), _Each]
Betas = Annotated[list[Annotated[float, Field(ge=0, le=1e100)]], Field(min_length=1), _Each]
Dbm = Annotated[float, Field(ge=-300, le=300)]
Watts = Annotated[float, Field(ge=0, le=1e6)]
Dbms = Annotated[list[Dbm], Field(min_length=1), _Each]


class OptionGroup(StrictModel):
    """Some options that belong together. The docstring of each subclass heads them in `--help`."""

    model_config = ConfigDict(frozen=True)

    def changed(self, name: str) -> bool:
        """Return whether an option differs from its default."""
        field = type(self).model_fields[name]
        return bool(getattr(self, name) != field.get_default(call_default_factory=True))

    def but(self, **options: Any) -> Self:
        """Return a copy with these options, or raise `InputError` if they are not valid."""
        try:
            return self.model_validate(self.model_dump() | options)
        except ValidationError as error:
            raise InputError(describe_validation_error(error)) from None


class FileOptions(OptionGroup):
    """How channel files are read."""

    channel: str | None = Field(
        None, description="The file that holds the channel, or a table of gains."
    )
    layout: str | None = Field(
        None,
        max_length=200,
        description="Name the axes of the channel file in their order, as in time,ue,bs,bs_ant, "
        "or give sionna, sionna-rt, deepmimo or cell-free-book.",
    )
    variable: str | None = Field(
        None,
        description="The channel's name in the file. A pattern such as 'bs*' stacks several "
        "variables.",
    )
    imag_variable: str | None = Field(
        None, description="The name of the channel's imaginary part, if the file keeps it apart."
    )
    conjugate: bool | None = Field(
        None,
        description="Say that the file holds the conjugate of H, as it does if your downlink is "
        "h' * w.",
    )
    select: Annotated[list[str], BeforeValidator(_texts)] = Field(
        default_factory=list,
        description="Keep only part of an axis, as in subcarrier=0:12 or ue=0,3,5.",
    )
    nan: Literal["refuse", "missing"] = Field(
        "refuse", description="Refuse a NaN in the channel, or take its link to be missing."
    )
    r_variable: str | None = Field(
        None,
        description="The name of the users' antenna correlations R, shaped [ue, bs, ue_ant, "
        "ue_ant].",
    )
    t_variable: str | None = Field(
        None,
        description="The name of the stations' antenna correlations T, shaped [ue, bs, bs_ant, "
        "bs_ant]. For users of one antenna it needs no R.",
    )
    estimate_variable: str | None = Field(
        None, description="The name of the stations' estimate of the channel."
    )
    error_variable: str | None = Field(
        None,
        description="The name of the covariance of the estimate's error, which is shaped like T.",
    )
    serving_variable: str | None = Field(
        None,
        description="The name of a 0/1 matrix [ue, bs] that says which stations serve which users.",
    )
    gains: Literal["db", "linear", "loss-db"] | None = Field(
        None,
        description="Say that the file holds only power gains, in this unit. Fading is then "
        "drawn for them.",
    )
    subcarriers: int = Field(
        12,
        ge=1,
        le=100_000,
        description="The number of subcarriers into which a file's impulse response is turned.",
    )
    subcarrier_khz: float = Field(
        30.0,
        gt=0,
        le=1e6,
        description="The spacing of the subcarriers into which an impulse response is turned.",
    )
    positions: str | None = Field(
        None, description="A table with the positions of the stations, and perhaps of the users."
    )
    user_positions: str | None = Field(
        None, description="A table with the users' positions, if the stations' table lacks them."
    )

    @property
    def is_trace(self) -> bool:
        """Return whether the channel file has an axis of time."""
        return has_time_axis(self.layout)


class ModelOptions(OptionGroup):
    """How the network and its channels are drawn."""

    preset: str | None = Field(None, description=f"A named scenario: {', '.join(PRESETS)}.")
    model: Literal["kronecker", "hexagonal", "cell-free", "line", "hall"] | None = Field(
        None, description="The model from which stations, users and gains are drawn."
    )
    stations: int | None = Field(
        None, ge=1, le=MOST_STATIONS, description="The number of stations."
    )
    users: int | None = Field(
        None, ge=1, le=MOST_USERS, description="The number of users. Default: two for each station."
    )
    station_antennas: Antennas | None = Field(
        None, description="The number of antennas at a station: one count for all, or one for each."
    )
    user_antennas: Antennas | None = Field(
        None, description="The number of antennas at a user: one count for all, or one for each."
    )
    batch: int = Field(
        1,
        ge=1,
        le=100_000,
        description="The number of independent draws of the fading in each block.",
    )
    rings: int = Field(
        2, ge=0, le=80, description="The number of rings of hexagonal cells around the middle one."
    )
    sectors: int = Field(
        1, ge=1, le=6, description="The number of stations on each hexagonal site."
    )
    wrap_around: bool = Field(
        False, description="Join the opposite edges of the area, so that no cell lies at an edge."
    )
    spacing_m: float = Field(
        200.0, ge=1, le=1e6, description="The distance between neighbouring sites."
    )
    area_m: float = Field(
        1000.0,
        ge=1,
        le=1e6,
        description="The side of the square in which a cell-free network or a hall lies.",
    )
    height_m: float = Field(
        10.0, ge=0, le=1e6, description="The height of the stations above the users."
    )
    gain_at_1m_db: float = Field(
        -30.5, ge=-200, le=200, description="The channel's gain at a distance of one metre."
    )
    loss_per_decade_db: float = Field(
        36.7, ge=0, le=100, description="The path loss for each tenfold distance."
    )
    shadowing_db: float = Field(
        4.0, ge=0, le=30, description="The standard deviation of the shadowing."
    )
    horizon: int | None = Field(
        None,
        ge=1,
        description="Each user hears only this many of the nearest stations. Default: all, or 37 "
        "hexagonal sites.",
    )
    correlation: Literal["none", "exponential", "local-scattering", "local-scattering-3d"] = Field(
        "none", description="The model of the correlation between antennas."
    )
    correlation_rho: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The correlation of neighbouring antennas, for exponential correlation.",
    )
    angular_spread_deg: float = Field(
        15.0, ge=0, le=180, description="The spread of the paths' angles, for local scattering."
    )
    rician_k_db: float | None = Field(
        None, ge=-100, le=100, description="Add a line of sight with this Rician K-factor."
    )


class SignalOptions(OptionGroup):
    """Which powers, clusters and symbols the stations use."""

    beta: Betas | None = Field(
        None, description="The regularizer of RZF: one value for all users, or one for each."
    )
    tx_power_dbm: Dbms | None = Field(
        None, description="A station's power limit: one value for all, or one for each."
    )
    noise_dbm: Dbm | None = Field(
        None,
        description="The noise power at a user's antenna. Unless you give beta, it is the number "
        "of all streams times this, over the stations' total power.",
    )
    noise: float | None = Field(
        None,
        ge=1e-100,
        le=1e100,
        description="The noise variance as a plain number, where each station's power is 1.",
    )
    snr_db: float | None = Field(
        None,
        ge=-100,
        le=200,
        description="Set the noise so that the median user's best link has this SNR, at full power "
        "and with no array gain. Unless you give beta, it follows the noise.",
    )
    strongest: int | None = Field(
        None, ge=1, description="Each user is served by its N strongest stations."
    )
    layers: int | None = Field(
        None,
        ge=1,
        le=MAX_ANTENNAS,
        description="A user has at most N streams. Only its first N antennas send pilots and "
        "are known to the stations, and it receives with all. Default: one for each antenna.",
    )
    threshold_db: float | None = Field(
        None,
        ge=0,
        le=1000,
        description="Each user is served by the stations within this many dB of its strongest.",
    )
    serving: str | None = Field(
        None,
        description="A file with a 0/1 matrix [ue, bs] that says which stations serve which users.",
    )
    symbols: Annotated[int | str, BeforeValidator(_count_or_name)] = Field(
        1,
        description="The number of symbols in a block, or a file of them, shaped [streams], "
        "[streams, symbols] or [batch, streams, symbols].",
    )
    modulation: Literal["qpsk", "16qam", "64qam", "256qam", "gaussian"] = Field(
        "qpsk", description="The constellation of the symbols, and of the bit error rate."
    )
    seed: int = Field(
        0, ge=0, lt=1 << 63, description="The seed of everything that is drawn at random."
    )


class PilotOptions(OptionGroup):
    """How the stations estimate their channels."""

    pilots: int | None = Field(
        None,
        ge=1,
        le=10_000,
        description="Stations know only MMSE estimates, from this many orthogonal pilots.",
    )
    pilot_power_dbm: Dbm | None = Field(
        None,
        description="The pilot power of a user's antenna. Default: 20, or noise / beta if the "
        "powers are not in dBm.",
    )
    pilot_clusters: bool = Field(
        False,
        description="Each station serves the strongest user on each pilot, and every user whose "
        "strongest station it is.",
    )
    coherence_samples: int | None = Field(
        None,
        ge=2,
        description="The samples in a block, pilots included. Rates are cut by the pilots' share "
        "of them.",
    )
    predict: int | None = Field(
        None,
        ge=1,
        le=MOST_TAPS,
        description="Each station predicts its channels from this many of its last estimates.",
    )
    assumed_speed_kmh: float | None = Field(
        None,
        ge=0,
        le=1e5,
        description="The speed for which the stations' predictor is made. Default: the true one.",
    )

    @property
    def prelog(self) -> float:
        """Return the share of a block's samples that the pilots leave for data."""
        if not (self.pilots and self.coherence_samples):
            return 1.0
        return 1 - self.pilots / self.coherence_samples


class TimeOptions(OptionGroup):
    """How the channel changes over time."""

    blocks: int = Field(
        1,
        ge=0,
        le=1_000_000,
        description="The number of coherence blocks to run. A trace runs all its steps unless "
        "you give fewer.",
    )
    fading: Literal["markov", "jakes"] = Field(
        "markov",
        description="How drawn fading changes from block to block: as a first-order Markov "
        "process, or as one channel that moves, after Jakes.",
    )
    aging: float | None = Field(
        None,
        ge=0,
        le=1,
        description="The correlation of the fading from one block to the next. Default: 0.",
    )
    speed_kmh: float | None = Field(
        None,
        ge=0,
        le=1e5,
        description="The users' speed. CSI then ages from block to block, and while messages "
        "travel.",
    )
    carrier_ghz: float = Field(
        3.5,
        gt=0,
        le=1e4,
        description="The carrier frequency, which turns the speed into a Doppler shift.",
    )
    block_ms: float = Field(
        1.0,
        gt=0,
        le=1e6,
        description="The time from one block to the next. Each block has new CSI.",
    )
    tau: int | None = Field(
        None, ge=1, description="The channel's statistics change every N blocks."
    )
    recluster: int | None = Field(
        None,
        ge=1,
        description="Clusters, anchors and the tree are chosen anew every N blocks, to follow "
        "the users.",
    )
    csi_error: float = Field(
        0.0,
        ge=0,
        lt=1,
        description="The share of a channel's power that the stations' estimate misses.",
    )


class _Overrides(OptionGroup):
    """Properties of a cable, each of which replaces that of the backhaul's profile."""

    delay_ms: float | None = Field(
        None, ge=0, le=10_000, description="The one-way delay of a cable."
    )
    jitter_ms: float | None = Field(
        None,
        ge=0,
        le=10_000,
        description="Each message's delay varies uniformly by up to this much, either way.",
    )
    rate_mbps: float | None = Field(
        None, ge=1e-3, le=1e9, description="The rate of a cable, in each direction."
    )
    loss: float | None = Field(
        None, ge=0, le=0.9, description="The share of messages that are lost."
    )


class PairOverrides(_Overrides):
    """The properties of the connection between two stations, in both directions."""

    between: list[Annotated[int, Field(ge=0)]] = Field(min_length=2, max_length=2)


class BackhaulOptions(_Overrides):
    """What delay, rate and loss the backhaul has."""

    backhaul: Literal["ideal", "fronthaul", "fibre", "dsl", "wireless"] = Field(
        "ideal", description="The kind of the cables, which sets their delay and rate."
    )
    rate_factor: float = Field(
        1.0, ge=1e-6, le=1e6, description="Multiply the rate of every cable by this."
    )
    links: Annotated[list[PairOverrides], BeforeValidator(_from_json)] = Field(
        default_factory=list,
        description='Give single pairs of stations their own values, as in [{"between": [0, 1], '
        '"delay_ms": 30}].',
    )


class CableOptions(OptionGroup):
    """How the cables run, and which carrier their loads are for."""

    topology: str = Field(
        "mesh",
        description="How the stations are cabled: mesh (a cable for each pair), star, ring, "
        "chain, tree, or a file of cables.",
    )
    cable_order: Literal["path", "number"] = Field(
        "path",
        description="A ring or a chain follows a short path through the positions, or the "
        "stations' numbers.",
    )
    multicast: bool = Field(
        False, description="A message for several neighbours crosses each cable only once."
    )
    bandwidth_mhz: float = Field(20.0, gt=0, le=1e5, description="The bandwidth of the carrier.")
    precoder_khz: float = Field(
        360.0, gt=0, le=1e8, description="The width of the band that shares one precoder."
    )
    statistics_ms: float = Field(
        1000.0,
        gt=0,
        le=1e9,
        description="The time after which the statistics change, unless tau is given.",
    )


class CarrierOptions(OptionGroup):
    """How the delivered rate is found."""

    whole_carrier: bool = Field(
        False,
        description="Let the run stand for a whole carrier, and report its delay, the ageing of "
        "its CSI and the Mbit/s that it delivers.",
    )
    share_every: int = Field(
        1, ge=1, le=1_000_000, description="Stations share new CSI only every N blocks."
    )
    budget_mbps: float | None = Field(
        None, ge=0, le=1e12, description="Use at most this much of any cable."
    )
    rate_cap: float | None = Field(
        None,
        gt=0,
        le=1e3,
        description="The most bit/s/Hz that a stream can use. 256-QAM gives 7.4.",
    )
    delay_spread_ns: float = Field(
        0.0,
        ge=0,
        le=1e6,
        description="The channel's delay spread, by which it changes across one precoder's width.",
    )


class RadioOptions(OptionGroup):
    """What a real radio costs. Stations do not know of it, so it changes only the rates."""

    flight_times: bool = Field(
        False,
        description="Each signal takes its time to reach a user, which turns the links against "
        "each other across one precoder's width. It needs positions.",
    )
    phase_error_deg: float = Field(
        0.0,
        ge=0,
        le=360,
        description="The standard deviation of each station's phase, which all its antennas share.",
    )
    calibration_error_deg: float = Field(
        0.0, ge=0, le=360, description="The standard deviation of each antenna's own phase."
    )
    receiver: Literal["antenna", "mmse", "joint"] = Field(
        "antenna",
        description="A user decodes each stream from one antenna, from all its antennas by a "
        "linear MMSE filter, or all its streams jointly.",
    )
    gap_db: float = Field(
        0.0, ge=0, le=100, description="The distance of the channel code from Shannon's limit."
    )
    overhead: float = Field(
        0.0, ge=0, lt=1, description="The share of the downlink's samples that carry no data."
    )


class PowerModel(OptionGroup):
    """The constants of the network's power draw.

    They are from Demir, Masoudi, Björnson and Cavdar, "Cell-Free Massive MIMO in O-RAN", JSAC 2024.
    """

    processor_gops: float = Field(180.0, ge=1e-3, le=MOST_GOPS)  # of one unit; more are added
    processor_idle_w: Watts = 20.8  # of each unit that is in use
    processor_load_w: Watts = 74.0  # on top of that, at full load
    antenna_w: Watts = 6.8
    antenna_gops: float = Field(3.75, ge=0, le=1e6)  # for filtering and the FFT
    amplifier_factor: float = Field(4.0, ge=1, le=1e3)  # watts drawn for each that is radiated
    station_w: Watts = 7.7  # for its end of the backhaul
    core_w: float = Field(120.0, ge=1e-3, le=1e6)  # above 0, so that Mbit per joule are finite
    cooling_efficiency: float = Field(0.9, ge=1e-3, le=1)  # of the centre's processors


def _power_constants(value: Any) -> Any:
    """Return the constants, which may be given as a JSON text, or raise `ValueError`."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            value = json.loads(value)
    if not isinstance(value, dict | PowerModel):
        raise ValueError("give JSON, as in '{\"antenna_w\": 5}'")
    return value


class ComputingOptions(OptionGroup):
    """How fast the processors are, and what power the network draws."""

    gops: float | None = Field(
        None,
        ge=LEAST_GOPS,
        le=MOST_GOPS,
        description="Each station's processor does at most this many billion real operations a "
        "second. Default: no limit.",
    )
    centre_gops: float | None = Field(
        None,
        ge=LEAST_GOPS,
        le=MOST_GOPS,
        description="The same for the processor of a centre. Default: no limit.",
    )
    energy: Annotated[PowerModel, BeforeValidator(_power_constants)] = Field(
        default_factory=PowerModel,
        description='Change constants of the power draw, as in {"antenna_w": 5}. They are '
        f"{', '.join(PowerModel.model_fields)}.",
    )


def _no_path(value: Any) -> Any:
    """Refuse a file's name for the messages. The calls that write such a file take it out first."""
    if value is None:
        return False
    if not isinstance(value, bool):
        raise ValueError(
            "only `run`, `compare` and `Testbed.open` take a file's name, as a flag or a keyword. "
            "Over REST, give true, and fetch /runs/ID/messages"
        )
    return value


class RunOptions(OptionGroup):
    """How the run is carried out and rated."""

    name: str | None = Field(
        None, max_length=200, description="A label for the run in lists and figures."
    )
    daemons: int | None = Field(
        None,
        ge=1,
        le=512,
        description="Use at most this many daemons. Default: one for each station, or a few for "
        "more than 128 stations.",
    )
    min_daemons: int | None = Field(
        None,
        ge=1,
        le=512,
        description="Wait until this many daemons answer, or one for each station if that is "
        "fewer.",
    )
    deadline_ms: float | None = Field(
        None,
        gt=0,
        description="Also report the rate that is reached within this modelled time. With "
        "--radios, each radio gets its answer within this real time.",
    )
    radios: bool = Field(
        False,
        description="Let a radio at each daemon give its CSI, and get its weights. The run goes on "
        "until it is cancelled, and needs --deadline-ms.",
    )
    warm_up_blocks: int = Field(
        0,
        ge=0,
        description="The first N blocks only let a warm start settle. They get no rate, and do "
        "not count in the mean loads.",
    )
    survive: bool = Field(False, description="When a station is lost, go on without it.")
    age_ms: float | None = Field(
        None,
        ge=0,
        le=1e6,
        description="Take shared CSI to be this old, in place of the modelled delay. It needs a "
        "speed or a trace.",
    )
    bound: Literal["genie", "hardening"] = Field(
        "genie",
        description="Users know their effective channel (genie), or only its mean over the batch "
        "(hardening).",
    )
    rates: Literal["last", "rounds", "none"] = Field(
        "last",
        description="Find the users' rates for the last round, for every round, or not at all.",
    )
    save_messages: Annotated[bool, BeforeValidator(_no_path)] = Field(
        False,
        description="Keep every message with its measured times, for GET /runs/ID/messages.",
    )


# The options that release 0.3.0 lacked. A plug-in may have had an option of such a name before, and
# keeps it. They are also left out of what is sent to a server, unless they are used.
NEW_OPTIONS = frozenset(
    {
        "assumed_speed_kmh",
        "layers",
        "radios",
        "snr_db",
        "rate_factor",
        "save_messages",
        "warm_up_blocks",
        *RadioOptions.model_fields,
        *ComputingOptions.model_fields,
    }
)

GROUPS = (
    Method,
    RunOptions,
    FileOptions,
    SignalOptions,
    ModelOptions,
    PilotOptions,
    TimeOptions,
    BackhaulOptions,
    CableOptions,
    CarrierOptions,
    RadioOptions,
    ComputingOptions,
)


class FlatOptions(
    ComputingOptions,
    RadioOptions,
    CarrierOptions,
    CableOptions,
    BackhaulOptions,
    TimeOptions,
    PilotOptions,
    SignalOptions,
    FileOptions,
    ModelOptions,
    RunOptions,
    Method,
):
    """All groups in one, before presets and before the check that they go together."""

    model_config = ConfigDict(frozen=False)

    @property
    def data_share(self) -> float:
        """Return the share of all samples that carry data: those without pilots or overhead."""
        return self.prelog * (1 - self.overhead)

    @property
    def moves(self) -> bool:
        """Return whether CSI ages while messages travel."""
        return bool(self.speed_kmh) or self.is_trace

    @property
    def speaks_of_cables(self) -> bool:
        """Return whether any option of the cables, the processors or the carrier was given."""
        names = *BackhaulOptions.model_fields, *CableOptions.model_fields, "gops", "centre_gops"
        return any(map(self.changed, (*names, "whole_carrier", "share_every", "budget_mbps")))
