"""Every option of a run, once. Flags, TOML keys, REST fields and Python keywords come from here.

This module loads no NumPy, so that `--help` is quick.
"""

import json
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from bsnode.options import Method, Strict, describe, suggestion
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
    built_in = option == "topology" and value in TOPOLOGIES
    return option in FILE_OPTIONS and isinstance(value, str) and not built_in


def _has_time(layout: Any) -> bool:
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


class FileOptions(Strict):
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


class ModelOptions(Strict):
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


class SignalOptions(Strict):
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


class PilotOptions(Strict):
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


class TimeOptions(Strict):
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


class _Overrides(Strict):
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


class CableOptions(Strict):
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


class CarrierOptions(Strict):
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


class RunOptions(Strict):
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

_SCENARIO_OPTIONS = {
    name
    for group in (FileOptions, SignalOptions, ModelOptions, PilotOptions, TimeOptions)
    for name in group.model_fields
} | {"topology"}  # its file is read with the others


# With the word none, a flag undoes what a scenario file gives for these.
_UNDONE = {
    name for group in GROUPS for name, field in group.model_fields.items() if field.default is None
}
_UNDONE -= {"name", "variable", *FILE_OPTIONS}


class Spec(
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
    """All options of a run."""

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = {ALIASES.get(key, key): value for key, value in values.items()}
        for key, value in values.items():
            field = cls.model_fields.get(key)
            if field and isinstance(value, bool) and "bool" not in str(field.annotation):
                raise ValueError(f"{key} takes no true or false")
            if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
                raise ValueError(f"{key}: {value!a} is not in UTF-8, which results need; rename it")
            if isinstance(value, str) and value == "none" and key in _UNDONE:
                values[key] = None
        if _has_time(values.get("layout")):
            values.setdefault("blocks", 0)  # all, once the file has told how many
        name = values.get("preset")
        if not isinstance(name, str):
            return values
        if name not in PRESETS:
            raise ValueError(f"unknown preset {name!r}{suggestion(name, list(PRESETS))}")
        preset = dict(PRESETS[name])
        # An option replaces those of the preset that say the same thing in another way.
        for given, replaced in (
            (("noise_dbm", "tx_power_dbm"), ("beta", "noise")),
            (("noise",), ("noise_dbm", "tx_power_dbm")),
            (("threshold_db", "serving"), ("strongest", "pilot_clusters")),
            (("strongest",), ("pilot_clusters",)),
            (("aging",), ("speed_kmh",)),
            (("backhaul",), ("delay_ms",)),
        ):
            if any(values.get(key) is not None for key in given):
                preset = {key: value for key, value in preset.items() if key not in replaced}
        if str(values.get("pilot_clusters")).lower() == "true":
            preset.pop("strongest", None)
        return preset | values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.model or self.channel or self.positions):
            raise ValueError("give a preset, a model, a channel or positions")
        if self.model and (self.channel or self.positions):
            raise ValueError("give a preset or model, or files, not both")
        if isinstance(self.symbols, int) and not 1 <= self.symbols <= 100_000:
            raise ValueError("symbols: give a count from 1 to 100000, or a file")
        if self.user_positions and not self.positions:
            raise ValueError("user_positions needs a table of stations beside it")
        own_powers = self.positions and self.tx_power_dbm is None
        if (self.tx_power_dbm is None) != (self.noise_dbm is None) and not own_powers:
            raise ValueError("tx_power_dbm and noise_dbm go together")
        for one, other in (("noise", "noise_dbm"), ("aging", "speed_kmh")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"give {one} or {other}, not both")
        if self.daemons and (self.min_daemons or 0) > self.daemons:
            raise ValueError("min_daemons is above daemons, which is the most that a run takes")
        if self.r_variable and not self.t_variable:
            raise ValueError("r_variable and t_variable go together")
        self._check_estimation()
        self._check_cables()
        self._check_time()
        if self.unit_norm and not self.precoder:
            raise ValueError("unit_norm needs precoder mode (--precoder)")
        if self.unit_norm and self.power not in (None, "common"):
            raise ValueError("unit_norm is a power rule of its own; leave power out")
        if (self.deadline_ms or self.rates == "rounds") and not self.trace:
            raise ValueError("deadline_ms and rates = rounds need every round's x: leave trace on")
        if self.changed("floor_step") and self.codec != "floor":
            raise ValueError("floor_step needs --codec floor")
        return self

    def _check_time(self) -> None:
        if self.age_ms is not None and self.speed_kmh is None and not self.is_trace:
            raise ValueError("age_ms needs --speed-kmh")
        if not (self.blocks or self.is_trace):
            raise ValueError("blocks: must be greater than or equal to 1")
        for name in ("fading", "aging", "tau", "gains") if self.is_trace else ():
            if self.changed(name):
                raise ValueError(f"a trace is the whole channel over time; leave {name} out")
        if self.predict and self.speed_kmh is None:
            raise ValueError("predict needs --speed-kmh, for which its filter is made")
        if self.predict and self.estimate_variable:
            raise ValueError("predict needs estimates that are drawn; leave estimate_variable out")
        if self.fading == "jakes" and self.speed_kmh is None:
            raise ValueError("--fading jakes needs --speed-kmh")

    def _check_cables(self) -> None:
        if self.changed("cable_order") and self.topology not in ("ring", "chain"):
            raise ValueError("cable_order is for --topology ring or chain")
        if self.precoder_khz > 1e3 * self.bandwidth_mhz:
            raise ValueError(
                "precoder_khz is wider than the carrier; lower it, or raise bandwidth_mhz"
            )
        for name in ("lossy_ms", "loss", "jitter_ms") if self.topology != "mesh" else ():
            if getattr(self, name):
                raise ValueError(f"{name} does not work on shared cables; use --topology mesh")

    def _check_estimation(self) -> None:
        for name in ("pilot_power_dbm", "pilot_clusters", "coherence_samples", "predict"):
            if self.changed(name) and not self.pilots:
                raise ValueError(f"{name} needs --pilots")
        if self.pilots and self.coherence_samples and self.pilots >= self.coherence_samples:
            raise ValueError("the pilots fill the whole block; raise coherence_samples")
        if self.pilot_power_dbm is not None and self.noise_dbm is None:
            raise ValueError("pilot_power_dbm needs tx_power_dbm and noise_dbm")
        from_file = self.estimate_variable or self.error_variable
        if self.csi_error and (self.pilots or from_file):
            raise ValueError("csi_error stands in for pilots or a file's estimate; give only one")
        if self.error_variable and self.pilots and not self.estimate_variable:
            raise ValueError("drawn estimates have their own error; leave error_variable out")
        if from_file and (self.blocks > 1 or self.is_trace):
            raise ValueError("a file's estimate is of one block; for more, draw them with --pilots")
        if self.serving and self.serving_variable:
            raise ValueError("give serving or serving_variable, not both")

    def changed(self, name: str) -> bool:
        """Whether an option differs from its default."""
        field = type(self).model_fields[name]
        return bool(getattr(self, name) != field.get_default(call_default_factory=True))

    @property
    def is_trace(self) -> bool:
        return _has_time(self.layout)

    @property
    def moves(self) -> bool:
        """Whether CSI ages while messages travel."""
        return bool(self.speed_kmh) or self.is_trace

    @property
    def speaks_of_cables(self) -> bool:
        """Or of a carrier. Only then do Mbit/s mean something to the user."""
        names = *BackhaulOptions.model_fields, *CableOptions.model_fields
        return any(map(self.changed, (*names, "whole_carrier", "share_every", "budget_mbps")))

    def scenario_key(self) -> str:
        """The same for all specs that give the same network, channels and symbols."""
        return self.model_dump_json(include=_SCENARIO_OPTIONS)

    def but(self, **options: Any) -> "Spec":
        return parse_spec(self.model_dump() | options)


def parse_spec(options: dict[str, Any]) -> Spec:
    try:
        return Spec.model_validate(options)
    except ValidationError as error:
        raise InputError(describe(error)) from None
