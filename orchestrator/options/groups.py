"""Every option of a run, declared once, in groups. Flags, TOML keys and REST fields come from here.

A group is a small frozen value of its own, and `Spec` is all of them in one flat schema. This
module loads no NumPy, so that `--help` is quick.
"""

import json
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError

from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from bsnode.options import Method, StrictModel, describe_validation_error
from orchestrator.presets import PRESETS

MOST_STATIONS = 20_000
MOST_USERS = 100_000
MOST_TAPS = 64
# The options that name an input: a path, or over REST an upload.
FILE_OPTIONS = ("channel", "positions", "user_positions", "serving", "symbols", "topology")
# Better names for released fields. "Ageing" is what a delay does to CSI.
ALIASES = {"block_correlation": "aging"}
TOPOLOGIES = ("mesh", "star", "ring", "chain", "tree")


def names_file(option: str, value: Any) -> bool:
    """Return whether this value of this option is a path or an upload."""
    built_in = option == "topology" and value in TOPOLOGIES
    return option in FILE_OPTIONS and isinstance(value, str) and not built_in


def has_time_axis(layout: Any) -> bool:
    """Return whether a layout makes its file a trace."""
    return isinstance(layout, str) and "time" in re.findall(r"\w+", layout.lower())


def _listed(value: Any) -> Any:
    """One value for all, or one each: as a list, an array, or text with commas."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        return value.split(",")
    return value if isinstance(value, list | tuple) else [value]


def _count_or_name(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.removeprefix("-").isdecimal() else value


def _texts(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _from_json(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


_Each = BeforeValidator(_listed)
Antennas = Annotated[list[Annotated[int, Field(ge=1, le=MAX_ANTENNAS)]], Field(min_length=1), _Each]
Betas = Annotated[list[Annotated[float, Field(ge=0, le=1e100)]], Field(min_length=1), _Each]
Dbm = Annotated[float, Field(ge=-300, le=300)]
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
    """Channel files"""

    channel: str | None = Field(None, description="a channel file, or a table of gains")
    layout: str | None = Field(
        None,
        max_length=200,
        description="sionna, sionna-rt, deepmimo, cell-free-book, or axes: time,ue,bs,bs_ant",
    )
    variable: str | None = Field(
        None, description="the channel's name in the file; a pattern such as 'bs*' stacks several"
    )
    imag_variable: str | None = Field(None, description="the name of its imaginary part")
    conjugate: bool | None = Field(None, description="the file holds the conjugate of H")
    select: Annotated[list[str], BeforeValidator(_texts)] = Field(
        default_factory=list, description="keep part of an axis: subcarrier=0:12, ue=0,3,5"
    )
    nan: Literal["refuse", "missing"] = Field("refuse", description="what a NaN in a link means")
    r_variable: str | None = Field(None, description="CCoI: R as [ue, bs, ue_ant, ue_ant]")
    t_variable: str | None = Field(
        None, description="CCoI: T as [ue, bs, bs_ant, bs_ant]; alone, for users of one antenna"
    )
    estimate_variable: str | None = Field(None, description="the stations' estimate of the channel")
    error_variable: str | None = Field(
        None, description="the covariance of its error, shaped like T"
    )
    serving_variable: str | None = Field(None, description="a 0/1 matrix [ue, bs] in the same file")
    gains: Literal["db", "linear", "loss-db"] | None = Field(
        None, description="the file holds power gains alone; fading is drawn for them"
    )
    subcarriers: int = Field(
        12, ge=1, le=100_000, description="into which an impulse response is turned"
    )
    subcarrier_khz: float = Field(30.0, gt=0, le=1e6, description="their spacing")
    positions: str | None = Field(None, description="a table of stations, and maybe users")
    user_positions: str | None = Field(None, description="a table of users, beside one of stations")

    @property
    def is_trace(self) -> bool:
        """Return whether the channel file has an axis of time."""
        return has_time_axis(self.layout)


class ModelOptions(OptionGroup):
    """Network and channel model"""

    preset: str | None = Field(None, description=", ".join(PRESETS))
    model: Literal["kronecker", "hexagonal", "cell-free", "line", "hall"] | None = Field(
        None, description="how stations, users and gains are drawn"
    )
    stations: int | None = Field(None, ge=1, le=MOST_STATIONS, description="number of stations")
    users: int | None = Field(
        None, ge=1, le=MOST_USERS, description="number of users (default: two a station)"
    )
    station_antennas: Antennas | None = Field(None, description="one count, or one per station")
    user_antennas: Antennas | None = Field(None, description="one count, or one per user")
    batch: int = Field(1, ge=1, le=100_000, description="independent fading draws per block")
    rings: int = Field(2, ge=0, le=80, description="rings of hexagonal cells around the first")
    sectors: int = Field(1, ge=1, le=6, description="stations on each hexagonal site")
    wrap_around: bool = Field(False, description="join the opposite edges of the area")
    spacing_m: float = Field(200.0, ge=1, le=1e6, description="distance between sites")
    area_m: float = Field(1000.0, ge=1, le=1e6, description="side of the cell-free square or hall")
    height_m: float = Field(10.0, ge=0, le=1e6, description="height of stations above users")
    gain_at_1m_db: float = Field(-30.5, ge=-200, le=200, description="gain at one metre")
    loss_per_decade_db: float = Field(36.7, ge=0, le=100, description="slope of the path loss")
    shadowing_db: float = Field(4.0, ge=0, le=30, description="deviation of the shadowing")
    horizon: int | None = Field(
        None, ge=1, description="nearest stations that a user hears (default: all, or 37 sites)"
    )
    correlation: Literal["none", "exponential", "local-scattering", "local-scattering-3d"] = Field(
        "none", description="between antennas"
    )
    correlation_rho: float = Field(0.5, ge=0, le=1, description="for exponential correlation")
    angular_spread_deg: float = Field(15.0, ge=0, le=180, description="for local scattering")
    rician_k_db: float | None = Field(None, ge=-100, le=100, description="add a line of sight")


class SignalOptions(OptionGroup):
    """Power, clusters and symbols"""

    beta: Betas | None = Field(None, description="the regularizer: one, or one per user")
    tx_power_dbm: Dbms | None = Field(None, description="power limit: one, or one per station")
    noise_dbm: Dbm | None = Field(None, description="noise power; beta = M noise / total power")
    noise: float | None = Field(
        None, ge=1e-100, le=1e100, description="dimensionless noise variance, with unit powers"
    )
    strongest: int | None = Field(None, ge=1, description="each user's N strongest links cooperate")
    threshold_db: float | None = Field(
        None, ge=0, le=1000, description="links within this of a user's strongest cooperate"
    )
    serving: str | None = Field(None, description="a file with a 0/1 matrix [ue, bs]")
    symbols: Annotated[int | str, BeforeValidator(_count_or_name)] = Field(
        1, description="symbols per block, or a file: [M], [M, symbols] or [batch, M, symbols]"
    )
    modulation: Literal["qpsk", "16qam", "64qam", "256qam", "gaussian"] = Field(
        "qpsk", description="of drawn symbols"
    )
    seed: int = Field(0, ge=0, lt=1 << 63, description="of all that is drawn")


class PilotOptions(OptionGroup):
    """Channel estimation"""

    pilots: int | None = Field(
        None, ge=1, le=10_000, description="draw MMSE estimates from this many orthogonal pilots"
    )
    pilot_power_dbm: Dbm | None = Field(
        None, description="of a user's antenna (default 20; without dBm powers, noise / beta)"
    )
    pilot_clusters: bool = Field(
        False, description="a station serves the strongest user on each pilot, and its own users"
    )
    coherence_samples: int | None = Field(
        None, ge=2, description="of a block, pilots included; rates are cut by the pilots' share"
    )
    predict: int | None = Field(
        None,
        ge=1,
        le=MOST_TAPS,
        description="each station predicts its channels from this many of its last estimates",
    )

    @property
    def prelog(self) -> float:
        """Return the share of a block's samples that the pilots leave for data."""
        if not (self.pilots and self.coherence_samples):
            return 1.0
        return 1 - self.pilots / self.coherence_samples


class TimeOptions(OptionGroup):
    """Time"""

    blocks: int = Field(
        1, ge=0, le=1_000_000, description="coherence blocks; a trace runs all its steps"
    )
    fading: Literal["markov", "jakes"] = Field(
        "markov", description="drawn blocks: a first-order process, or one channel that moves"
    )
    aging: float | None = Field(
        None, ge=0, le=1, description="correlation of the fading from block to block (default 0)"
    )
    speed_kmh: float | None = Field(
        None, ge=0, le=1e5, description="or the users' speed; CSI then ages while messages travel"
    )
    carrier_ghz: float = Field(3.5, gt=0, le=1e4, description="for a speed")
    block_ms: float = Field(1.0, gt=0, le=1e6, description="time between blocks, each with new CSI")
    tau: int | None = Field(None, ge=1, description="the statistics change every TAU blocks")
    recluster: int | None = Field(
        None, ge=1, description="clusters, anchors and the tree follow the users every N blocks"
    )
    csi_error: float = Field(
        0.0, ge=0, lt=1, description="share of a channel's power that its estimate misses"
    )


class _Overrides(OptionGroup):
    delay_ms: float | None = Field(None, ge=0, le=10_000, description="one-way delay")
    jitter_ms: float | None = Field(None, ge=0, le=10_000, description="uniform, plus or minus")
    rate_mbps: float | None = Field(None, ge=1e-3, le=1e9, description="each way")
    loss: float | None = Field(None, ge=0, le=0.9, description="share of messages lost")


class PairOverrides(_Overrides):
    """What differs between two neighbours, in both directions."""

    between: list[Annotated[int, Field(ge=0)]] = Field(min_length=2, max_length=2)


class BackhaulOptions(_Overrides):
    """Emulated backhaul"""

    backhaul: Literal["ideal", "fronthaul", "fibre", "dsl", "wireless"] = Field(
        "ideal", description="a profile"
    )
    links: Annotated[list[PairOverrides], BeforeValidator(_from_json)] = Field(
        default_factory=list, description='single pairs: [{"between": [0, 1], "delay_ms": 30}]'
    )


class CableOptions(OptionGroup):
    """Cables, and loads for a carrier"""

    topology: str = Field(
        "mesh",
        description="mesh (a cable for each pair), star, ring, chain, tree, or a file of cables",
    )
    cable_order: Literal["path", "number"] = Field(
        "path", description="of a ring or chain: a short path through the positions, or by number"
    )
    multicast: bool = Field(
        False, description="a message for several neighbours crosses a cable once"
    )
    bandwidth_mhz: float = Field(20.0, gt=0, le=1e5, description="of the carrier")
    precoder_khz: float = Field(
        360.0, gt=0, le=1e8, description="the width that shares one precoder"
    )
    statistics_ms: float = Field(
        1000.0, gt=0, le=1e9, description="how often the statistics change, unless tau says"
    )


class CarrierOptions(OptionGroup):
    """What a network delivers"""

    whole_carrier: bool = Field(
        False, description="stand for the whole carrier: its delay, ageing and delivered Mbit/s"
    )
    share_every: int = Field(
        1, ge=1, le=1_000_000, description="shared CSI is renewed every N blocks"
    )
    budget_mbps: float | None = Field(
        None, ge=0, le=1e12, description="use at most this much of any cable"
    )
    rate_cap: float | None = Field(
        None, gt=0, le=1e3, description="bit/s/Hz that a stream can use; 256-QAM gives 7.4"
    )
    delay_spread_ns: float = Field(
        0.0, ge=0, le=1e6, description="the channel then changes across one precoder's width"
    )


class RunOptions(OptionGroup):
    """Run"""

    name: str | None = Field(None, max_length=200, description="a label for lists and figures")
    daemons: int | None = Field(
        None, ge=1, le=512, description="at most (default: one a station; a few, above 128)"
    )
    min_daemons: int | None = Field(
        None, ge=1, le=512, description="wait for this many, or for one a station if that is fewer"
    )
    deadline_ms: float | None = Field(
        None, gt=0, description="also report the rate reached within this modelled time"
    )
    survive: bool = Field(False, description="when a station is lost, go on without it")
    age_ms: float | None = Field(
        None,
        ge=0,
        le=1e6,
        description="with a speed: the age of shared CSI, in place of the modelled time",
    )
    bound: Literal["genie", "hardening"] = Field(
        "genie", description="users know their effective channel, or only its mean over the batch"
    )
    rates: Literal["last", "rounds", "none"] = Field(
        "last",
        description="find the users' rates for the last round, for every round, or not at all",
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
)


class FlatOptions(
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
    def moves(self) -> bool:
        """Return whether CSI ages while messages travel."""
        return bool(self.speed_kmh) or self.is_trace

    @property
    def speaks_of_cables(self) -> bool:
        """Return whether any option of the cables or the carrier was given."""
        names = *BackhaulOptions.model_fields, *CableOptions.model_fields
        return any(map(self.changed, (*names, "whole_carrier", "share_every", "budget_mbps")))
